"""The `swath` command with a clock and a disk gauge that the campaign controls.

Only this process is deceived: the machine's clock is never set, and its disk is never filled.
"""

import shutil
import sys
import time
from importlib import import_module
from typing import Any

import numpy as np

CLOCK, FREE = 0, 1  # in the file of dials: seconds to add, and the most bytes to show as free


def main(path: str, *words: str) -> int:
    dials = np.memmap(path, np.float64, "r")
    true_time, true_usage = time.time, shutil.disk_usage

    def usage(folder: Any) -> Any:
        true = true_usage(folder)
        return true._replace(free=int(min(true.free, dials[FREE])))

    time.time = lambda: true_time() + float(dials[CLOCK])
    shutil.disk_usage = usage  # type: ignore[assignment]
    return int(import_module("swath.scripts.main").main(words))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
