"""The configurations that a benchmark sweeps."""

import itertools
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial

from ...formats.errors import SwathError
from ...formats.model.folder import MODES, Model
from ...runtime.backends.catalogue import BY_NAME
from ...runtime.planning.checks.trusted import checked_plan
from ...runtime.planning.plan import Plan, plan_for_width


@dataclass(frozen=True)
class Case:
    backend: str
    precision: str
    mode: str
    samples: int
    strip: int | None
    threads: int | None

    @property
    def on_cpu(self) -> bool:
        return not BY_NAME[self.backend].on_gpu

    def plan(self, model: Model) -> Plan:
        """Plan this case's run, on a backend that has passed its check."""
        return checked_plan(plan_for_width(model, **asdict(self)))


def sweep(
    model: Model,
    widths: Sequence[int],
    backends: Sequence[str],
    precisions: Sequence[str],
    modes: Sequence[str],
    strips: Sequence[int],
    threads: int | None,
) -> tuple[list[Case], list[str]]:
    """List every combination that the MODEL holds, and why the others were left out."""
    modes = modes or [mode for mode in MODES if any(graph.mode == mode for graph in model.graphs)]
    cases, errors = [], []
    for width, backend, precision, mode in itertools.product(
        widths, backends, precisions or [""], modes
    ):
        heights: Sequence[int | None] = strips if strips and mode == "continuous" else [None]
        plan = partial(plan_for_width, model, width, backend=backend, mode=mode, threads=threads)
        try:
            plans = [plan(precision=precision or None, strip=strip) for strip in heights]
            # A GPU's engine is built for one shape, so it is checked at one that will be measured.
            choice = checked_plan(plans[0]).choice
        except SwathError as error:
            if error.subject != str(model.folder):  # a missing backend, not a missing graph
                raise
            errors.append(error)
            continue
        cases += [
            Case(choice.backend, choice.graph.precision, mode, width, strip, threads)
            for strip in heights
        ]
    if not cases:
        raise errors[0]
    skipped = list(dict.fromkeys(f"a case for which the MODEL {error.cause}" for error in errors))
    if strips and not any(case.strip for case in cases):
        skipped.append("--strip, which is for continuous mode")
    return list(dict.fromkeys(cases)), skipped
