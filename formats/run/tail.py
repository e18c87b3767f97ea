"""Text logs that one process adds to while others follow them."""

import contextlib
import os
from pathlib import Path

from ..cubes.growing_image import writing


def append(path: Path, lines: bytes) -> None:
    """Append lines, first ending any line that a crash cut short."""
    with writing(path), path.open("a+b") as file:
        last = os.pread(file.fileno(), 1, max(file.tell() - 1, 0))
        file.write(lines if last in (b"", b"\n") else b"\n" + lines)


class Tail:
    """Each `read` gives the whole lines added since the last. The file need not exist yet."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._offset = 0
        self._inode = 0
        self.afresh = False
        """Whether the last `read` began at the top, as it does once the file has been replaced."""

    def read(self) -> list[bytes]:
        self.afresh = False
        with contextlib.suppress(FileNotFoundError), self._path.open("rb") as file:
            if (inode := os.fstat(file.fileno()).st_ino) != self._inode:
                self._offset, self._inode, self.afresh = 0, inode, True
            file.seek(self._offset)
            *lines, rest = file.read().split(b"\n")
            self._offset = file.tell() - len(rest)
            return lines
        return []
