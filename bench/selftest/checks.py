"""The result of one check in the selftest."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ...cpp_ext.gpu.kernels import KernelError
from ...formats.errors import SwathError
from ...runtime.isolation import ChildError


@dataclass(frozen=True)
class Check:
    group: str
    name: str
    status: str
    """`passed`, `failed` or `skipped`."""
    detail: str
    figures: dict[str, float] = field(default_factory=dict)


Outcome = tuple[bool | None, str, dict[str, float]]
"""Whether it passed (None if it could not tell), what was seen, and what was measured."""


@dataclass(frozen=True)
class Trial:
    """A check that has yet to run."""

    group: str
    name: str
    run: Callable[[], Outcome]

    def check(self) -> Check:
        """Run the trial. A fault fails this check and lets the others run."""
        try:
            passed, detail, figures = self.run()
        except (SwathError, ChildError, KernelError, OSError) as error:
            return Check(self.group, self.name, "failed", str(error))
        status = "skipped" if passed is None else "passed" if passed else "failed"
        return Check(self.group, self.name, status, detail, figures)


def skipped(group: str, name: str, reason: str) -> Trial:
    return Trial(group, name, lambda: (None, reason, {}))


def failed(group: str, name: str, reason: str) -> Trial:
    return Trial(group, name, lambda: (False, reason, {}))
