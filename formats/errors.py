"""The error that bad input raises, and the check for optional packages."""

import importlib
from types import ModuleType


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
    """The gist of a library's error, for use as a cause."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__
