"""Progress bars: on standard error, and only when that is a terminal."""

from __future__ import annotations

from typing import NoReturn

from tqdm import tqdm


def progress_bar(what: str, total: int | None, unit: str = "step") -> tqdm[NoReturn]:
    """Use as a context manager and call `update(n)`."""
    return tqdm(desc=what, total=total, unit=unit, disable=None, leave=False)
