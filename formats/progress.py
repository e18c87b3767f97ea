"""Progress bars: on standard error, and only when that is a terminal."""

from __future__ import annotations

import threading
from typing import Any, NoReturn

from tqdm import tqdm


def progress_bar(
    what: str, total: int | None, unit: str = "step", file: Any = None
) -> tqdm[NoReturn]:
    """Make a bar. Use it as a context manager and call `update(n)`. `file` is its stream."""
    # Work on another thread, such as a batch's task, is part of something with a bar of its own.
    hidden = None if threading.current_thread() is threading.main_thread() else True
    return tqdm(desc=what, total=total, unit=unit, disable=hidden, leave=False, file=file)
