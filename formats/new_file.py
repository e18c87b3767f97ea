"""Writing files that appear whole or not at all, and never replace another."""

from __future__ import annotations

import io
import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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
    """Collect the content in memory, so that a full disk is reported from here."""
    check_new(path)
    content = io.BytesIO()
    yield content
    with new_path(path) as partial, partial.open("xb") as file:
        file.write(content.getbuffer())


@contextmanager
def new_path(path: Path, together: NewFiles | None = None) -> Iterator[Path]:
    """Yield a name to write to, which then becomes `path`: for content too large for memory.

    With `together`, it becomes `path` only once all of those files are whole.
    """
    with ExitStack() as stack, storing(path):
        yield (together or stack.enter_context(NewFiles())).draft(path)


@contextmanager
def storing(path: Path) -> Iterator[None]:
    """Turn an OSError that names no other file into a SwathError: `path` cannot be written."""
    try:
        yield
    except OSError as error:
        if error.filename and path.name not in str(error.filename):
            raise
        cause = f"cannot be written: {error.strerror or error}"
        raise SwathError(path, cause, "Free some space, or check the disk.") from error


class NewFiles:
    """Files that belong together. When the context ends, all of them appear, or none."""

    def __init__(self) -> None:
        self._drafts: dict[Path, Path] = {}
        self._sidecars: set[Path] = set()

    def draft(self, path: Path, sidecar: bool = False) -> Path:
        """Return the name to write to. A `sidecar` replaces one that has outlived its file."""
        if sidecar:
            self._sidecars.add(path)
        else:
            check_new(path)
        if path in self._drafts:
            raise SwathError(path, "is named for two outputs", "Choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        self._drafts[path] = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
        return self._drafts[path]

    def __enter__(self) -> NewFiles:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None:
                self._publish()
        finally:
            for draft in self._drafts.values():
                draft.unlink(missing_ok=True)

    def _publish(self) -> None:
        for path, draft in self._drafts.items():
            with storing(path), draft.open("rb") as file:
                os.fsync(file.fileno())
        for path in self._drafts.keys() - self._sidecars:
            check_new(path)
        with ExitStack() as undo:
            # The main file is asked for first, and appears last.
            for path, draft in reversed(self._drafts.items()):
                with storing(path):
                    draft.rename(path)
                undo.callback(path.unlink, missing_ok=True)
            undo.pop_all()
