"""The recording comes first: what goes wrong at start-up must not cost a flight."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ...formats.errors import SwathError, first_line


class Preflight:
    """A guard for start-up.

    If the run `must_record`, optional parts' faults are kept, not raised.
    """

    def __init__(self, must_record: bool, faults: Iterable[SwathError] = ()) -> None:
        self.must_record = must_record
        self.faults = list(faults)

    @contextmanager
    def optional(self, part: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self.must_record:
                raise
            if not isinstance(error, SwathError):
                subject = getattr(error, "filename", None) or part
                cause = getattr(error, "strerror", None) or first_line(error)
                error = SwathError(subject, cause, "Mend that, then segment the recording.")
            self.faults.append(error)
