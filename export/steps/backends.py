"""Runs a measurement on each CPU backend, none of which can take the export down."""

import logging
from collections.abc import Callable
from typing import TypeVar

from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ...runtime.backends import CPU_NAMES, Choice, candidates, unusable
from ...runtime.isolation import Child, ChildError, attempt

log = logging.getLogger(__name__)


T = TypeVar("T")


def on_each_backend(
    model: Model, mode: str, precision: str, measure: Callable[[Model, Choice], T]
) -> dict[str, T]:
    """Call `measure` on each installed CPU backend, and leave out any that crashes."""
    results = {}
    for choice in candidates(model, CPU_NAMES, mode, precision):
        with Child() as child:
            # The export rests on these two, and has loaded them long since.
            needed = choice.traits.is_own or choice.traits.defines_graphs
            call = attempt if needed else child.call
            try:
                if not call(unusable, choice.backend):
                    results[choice.backend] = call(measure, model, choice)
            except ChildError as error:
                if needed:
                    raise SwathError(
                        f"backend {choice.backend}", str(error), "Report it."
                    ) from error
                log.warning("%s %s on the %s %s graph", choice.backend, error, precision, mode)
    return results
