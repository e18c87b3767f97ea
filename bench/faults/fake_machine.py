"""The `swath` command with a clock and a disk gauge that the campaign controls.

Only this process sees them: the machine's clock is never set, and its disk is never filled.
"""

import shutil
import sys
import time
from importlib import import_module
from typing import Any

import numpy as np

CLOCK, FREE = 0, 1  # in the file of controls: seconds to add, and the cap on free bytes


def main(path: str, *words: str) -> int:
    controls = np.memmap(path, np.float64, "r")
    true_time, true_usage = time.time, shutil.disk_usage

    def usage(folder: Any) -> Any:
        true = true_usage(folder)
        return true._replace(free=int(min(true.free, controls[FREE])))

    time.time = lambda: true_time() + float(controls[CLOCK])
    shutil.disk_usage = usage  # type: ignore[assignment]
    return int(import_module("swath.scripts.main").main(words))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
