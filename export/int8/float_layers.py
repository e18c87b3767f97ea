"""Puts layers back into float until INT8 agrees with FP32, for any backend and kind of model."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...formats.normalisation import Floats
from ...formats.progress import progress_bar

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FloatLayerTrial:
    in_float: list[str]
    agreement: dict[str, float]
    """The share that agrees with FP32, by whatever was measured apart: a mode, or a backend."""

    @property
    def worst(self) -> float:
        return min(self.agreement.values(), default=0.0)


def fewest_in_float(
    choices: Iterable[list[str]],
    measure: Callable[[list[str]], Iterable[tuple[str, float]]],
    budget: float,
) -> FloatLayerTrial:
    """Return the first choice whose every agreement reaches `budget`, or else the best one.

    `measure` writes the graphs with the given layers in float, and gives their agreements by
    name. It is not asked for more once one has fallen short.
    """
    trials = []
    for in_float in choices:
        trials.append(trial := FloatLayerTrial(in_float, {}))
        for name, share in measure(in_float):
            trial.agreement[name] = share
            if share < budget:
                break
        else:
            return trial
        message = "With %d in float, INT8's agreement scores %.2f %%, under the budget of %.2f %%"
        log.info(message, len(in_float), 100 * trial.worst, 100 * budget)
    return max(trials, key=lambda trial: trial.worst, default=FloatLayerTrial([], {}))


def most_sensitive_first(
    layers: Sequence[str], start: list[str], error: Callable[[set[str]], Floats]
) -> Iterator[list[str]]:
    """Yield `start`, then about a quarter more of `layers` each time, and at last all but one.

    `error` gives the logits' error with the given layers in float. Layers are ranked by the harm
    that each does when it alone is quantised, and only if `start` was not enough.
    """
    yield start
    rest = [name for name in layers if name not in start]
    harm = {}
    count = len(start)
    with progress_bar("finding sensitive layers", len(rest), "layer") as bar:
        for name in rest:
            harm[name] = np.square(error(set(layers) - {name})).mean()
            bar.update()
    order = start + sorted(rest, key=lambda name: -harm[name])
    while count < len(order) - 1:
        count += 1 + min(count // 4, (len(order) - count - 1) // 2)
        yield order[:count]
