"""The disk space that a recording leaves, so that the far smaller results can go on."""

from __future__ import annotations

import math
import os
import shutil
import tempfile
from pathlib import Path

from ....formats.run.scene import preview_step

RESERVE_LINES = 500_000  # whose results the default has room for: half an hour at 250 lines/s
DISK_SHARE = 0.25  # the most that the default takes
_FIXED_BYTES = 1 << 20  # for the logs and the report
_LINE_BYTES = 32  # for a line's times, and its share of the logs


class Reserve:
    def __init__(
        self, folder: Path, samples: int, lines: int | None, megabytes: float | None
    ) -> None:
        """Reserve `megabytes`, or by default enough for the results of `lines` of `samples`."""
        self._folder = folder
        if megabytes is None:
            count = min(lines or RESERVE_LINES, RESERVE_LINES)
            preview = math.ceil(3 * samples / preview_step(samples) ** 2)
            wanted = _FIXED_BYTES + count * (samples + preview + _LINE_BYTES)
            self.bytes = min(wanted, int(DISK_SHARE * self._disk()[0]))
        else:
            self.bytes = int(megabytes * 1e6)
        self._has_holes = _has_holes(folder)

    def allows(self, size: int, hole: int = 0) -> bool:
        """Tell whether `size` bytes may be written, `hole` bytes past the end of the file."""
        return self._disk()[1] - size - (0 if self._has_holes else hole) >= self.bytes

    def is_half_spent(self) -> bool:
        return self._disk()[1] < self.bytes / 2

    def _disk(self) -> tuple[int, float]:
        """Return the disk's size and free space. One that does not say is taken to have room."""
        try:
            usage = shutil.disk_usage(self._folder)
        except OSError:
            return 0, math.inf
        return usage.total, usage.free if usage.total else math.inf


def _has_holes(folder: Path) -> bool:
    """Tell whether files can be sparse. FAT and exFAT store every zero that a write skips."""
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            file.truncate(1 << 16)
            return os.fstat(file.fileno()).st_blocks * 512 < 1 << 16
    except OSError:
        return False
