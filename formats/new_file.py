"""Writing a file that appears whole or not at all, and never replaces another."""

import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import SwathError


def check_new(path: Path) -> None:
    """Fail now, before long work, if `path` is taken or could not be written."""
    if os.path.lexists(path):
        raise SwathError(path, "already exists", "Choose another name, or remove it first.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        cause = f"cannot be written, as {folder} is not a writable folder"
        raise SwathError(path, cause, "Choose another place.")


@contextmanager
def new_file(path: Path) -> Iterator[io.BytesIO]:
    """Collect the content in memory, so that a full disk is a plain OSError from here."""
    check_new(path)
    content = io.BytesIO()
    yield content
    with new_path(path) as partial, partial.open("xb") as file:
        file.write(content.getbuffer())


@contextmanager
def new_path(path: Path) -> Iterator[Path]:
    """Yield a name to write to, which then becomes `path`: for content too large for memory."""
    check_new(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        check_new(path)
        partial.rename(path)
    finally:
        partial.unlink(missing_ok=True)
