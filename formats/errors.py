"""The error that bad input raises, and the checks for damaged files and optional packages."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

DAMAGE = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)
"""What code that takes values out of JSON raises if the JSON is damaged."""


class SwathError(Exception):
    """A fault the user can mend. It names its `subject` (usually a file), `cause` and `fix`."""

    def __init__(self, subject: object, cause: str, fix: str) -> None:
        super().__init__(str(subject), cause, fix)
        self.subject = str(subject)
        self.cause = cause
        self.fix = fix

    def __str__(self) -> str:
        return f"{self.subject}: {self.cause.rstrip('.')}. {self.fix}"


def require(module: str, extra: str, subject: object) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SwathError(
            subject,
            f"this needs the package {module}, which did not import ({error})",
            f"In the Swath checkout, run: pip install '.[{extra}]'",
        ) from error


def first_line(error: BaseException) -> str:
    """Return the gist of a library's error, for use as a cause."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__


def explain(error: Exception) -> str:
    """Say what is wrong with a file, given the error from parsing it."""
    return f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)


@contextmanager
def parsing(subject: object, fix: str) -> Iterator[None]:
    """Turn any of `DAMAGE` into a SwathError which says that `subject` is damaged."""
    try:
        yield
    except DAMAGE as error:
        raise SwathError(subject, f"is damaged: {explain(error)}", fix) from error


def check_version(subject: object, version: int, newest: int) -> None:
    """Raise SwathError if a file's format version is above the `newest` that Swath reads."""
    if version > newest:
        cause = f"has format version {version}; this Swath reads up to {newest}"
        raise SwathError(subject, cause, "Upgrade Swath.")
