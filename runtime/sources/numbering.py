"""Turns a camera's own counter into line numbers that start at 0 and only rise."""

from __future__ import annotations

import logging

from ...formats.limits import MAX_GAP_LINES

log = logging.getLogger(__name__)

_LAST_SHORT_ID = 65535


class Numbering:
    def __init__(self, subject: str, *, wraps: bool = False) -> None:
        """With `wraps`, the counter may be GigE Vision's: 1 to 65535 and round again."""
        self._subject, self._wraps = subject, wraps
        self.last_count: int | None = None
        self.next_line = 0

    def gap(self, count: int) -> int | None:
        """How many lines were lost before `count`, or None if it cannot follow the last one."""
        if self.last_count is None:
            return 0
        gap = count - self.last_count - 1
        if gap < 0 and self._wraps and self.last_count <= _LAST_SHORT_ID:
            gap += _LAST_SHORT_ID + (count == 0)  # some cameras do not skip 0
            # More than half way round is likelier a step back.
            return gap if gap < _LAST_SHORT_ID // 2 else None
        return gap if 0 <= gap <= MAX_GAP_LINES else None

    def line(self, count: int) -> int:
        gap = self.gap(count)
        if gap is None:
            message = "%s: its counter went from %d to %d; taking that as a restart, at line %d"
            log.warning(message, self._subject, self.last_count, count, self.next_line)
        self.last_count, self.next_line = count, self.next_line + (gap or 0) + 1
        return self.next_line - 1
