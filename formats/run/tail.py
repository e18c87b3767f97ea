"""Text logs that one process adds to while others follow them."""

import contextlib
import os
from pathlib import Path

from ..cubes.growing_image import writing


def append(path: Path, lines: bytes, sync: bool = False) -> None:
    """Append all of `lines` or, if the disk refuses, none. A line that a crash cut is ended first.

    With `sync`, they are on the disk on return.
    """
    with writing(path), path.open("a+b", buffering=0) as file:
        size = file.tell()
        torn = os.pread(file.fileno(), 1, max(size - 1, 0)) not in (b"", b"\n")
        content = b"\n" * torn + lines
        done = 0
        try:
            while done < len(content):
                done += file.write(content[done:])
            if sync:
                os.fsync(file.fileno())
        except OSError:
            if os.fstat(file.fileno()).st_size == size + done:  # else another process has added
                file.truncate(size)
            raise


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
