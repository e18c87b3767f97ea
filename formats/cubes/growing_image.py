"""An ENVI image that can be opened at any moment while it is written, or after a crash."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..errors import SwathError

# The line count leads the header, padded to a fixed width. Updating it overwrites a few bytes of
# one sector, which a power cut cannot tear and which needs no free space.
_LEAD = b"ENVI\nlines = "
_WIDTH = 12
_sync = getattr(os, "fdatasync", os.fsync)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"cannot be written: {error.strerror or error}"
        fix = "Free some space or check the disk. --resume then finishes a run from a file."
        raise SwathError(path, cause, fix) from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file that then replaces `path`. After a crash it is the old or the new one, whole."""
    draft = draft_of(path)
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            _sync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def replace_file(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def write_at(file: IO[bytes], content: memoryview, offset: int) -> None:
    """Write all of `content`, although one system call may take only a part."""
    while content:
        done = os.pwrite(file.fileno(), content, offset)
        content, offset = content[done:], offset + done


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.draft")


def committed_lines(data: Path, line_bytes: int) -> int:
    """Return how many lines an earlier writer got safely to disk."""
    try:
        with data.with_suffix(".hdr").open("rb") as header:
            count = re.match(re.escape(_LEAD) + rb"(\d+)", header.read(len(_LEAD) + _WIDTH))
        return min(int(count[1]), data.stat().st_size // line_bytes) if count else 0
    except FileNotFoundError:
        return 0


class GrowingImage:
    """An image being written. One thread may `write` while another calls `commit`.

    Lines that were never written read as zeros.
    """

    def __init__(self, data: Path, line_bytes: int, fields: str, keep: int = 0) -> None:
        """Open `data`, keeping its first `keep` lines. `fields` is the header after the count."""
        self.path = data
        self._line_bytes = line_bytes
        self.lines = self._committed = keep
        header = data.with_suffix(".hdr")
        with writing(data), contextlib.ExitStack() as stack:
            self._data = stack.enter_context(open(data, "r+b" if data.exists() else "xb", 0))
            if not header.exists():
                self.resize(keep)
            # GDAL refuses an image of no lines, so an empty one shows one blank line.
            replace_file(header, _LEAD + self._count() + b"\n" + fields.encode())
            self._header = stack.enter_context(open(header, "r+b", 0))
            _sync_folder(data.parent)
            self.resize(keep)
            self._files = stack.pop_all()

    def write(self, first: int, lines: NDArray[Any]) -> None:
        self.put(first, lines)
        self.lines = first + len(lines)

    def put(self, first: int, lines: NDArray[Any]) -> None:
        """Write without changing the count of lines."""
        with writing(self.path):
            write_at(self._data, lines.data.cast("B"), first * self._line_bytes)

    def resize(self, lines: int) -> None:
        with writing(self.path):
            self._data.truncate(max(lines, 1) * self._line_bytes)
        self.lines = lines

    def commit(self, companion: Callable[[], None] | None = None) -> None:
        """Sync the data, and whatever `companion` syncs, and only then update the header."""
        lines = self.lines
        if lines == self._committed:
            return
        if companion:
            companion()
        with writing(self.path):
            _sync(self._data.fileno())
            self._committed = lines
            os.pwrite(self._header.fileno(), self._count(), len(_LEAD))
            _sync(self._header.fileno())

    def sync(self) -> None:
        """Sync lines that `put` has changed since they were committed."""
        with writing(self.path):
            _sync(self._data.fileno())

    def finish(self) -> None:
        """Cut off whatever a failed write left of a line, and commit."""
        self.resize(self.lines)
        self.commit()

    def forget(self) -> None:
        """Drop committed lines from the page cache, which a long recording would fill."""
        if hasattr(os, "posix_fadvise") and self._committed:
            length = self._committed * self._line_bytes
            os.posix_fadvise(self._data.fileno(), 0, length, os.POSIX_FADV_DONTNEED)

    def close(self) -> None:
        self._files.close()

    def _count(self) -> bytes:
        return str(max(self._committed, 1)).ljust(_WIDTH).encode()


def read_lines(path: Path, lines: range, line_bytes: int) -> NDArray[np.uint8]:
    """Read lines, with zeros past the end. It maps nothing, as a resumed run shortens files."""
    out = np.zeros((len(lines), line_bytes), np.uint8)
    if len(lines) and path.exists():
        with path.open("rb", buffering=0) as file:
            for line, part in zip(lines, [out] if lines.step == 1 else out, strict=False):
                os.preadv(file.fileno(), [part.data], line * line_bytes)
    return out
