"""Which classes a network that starts from `--init` has, and which of them that one knew."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...formats.annotations.feature_classes import name_key
from ...formats.errors import SwathError
from ...models import Checkpoint
from ..data.labels import MAX_CLASSES, LabelMap

log = logging.getLogger(__name__)

_UNNAMED = re.compile(r"class \d+")


@dataclass(frozen=True, eq=False)
class Classes:
    names: tuple[str, ...]
    truth: LabelMap
    """Numbered as `names` are."""
    inherited: dict[int, int] | None = None
    """For each output that `--init` has too, its number there. None if no name is in both."""


def matched_classes(
    init: Checkpoint | None, names: tuple[str, ...], truth: LabelMap, keep_order: bool
) -> Classes:
    """Keep the classes of `init` and their numbers, and add those of `names` that it lacks.

    With `keep_order` the `names` stay as they are. So they do if `init` has none of them.
    """
    if init is None or init.pretext:
        return Classes(names, truth)
    theirs = init.class_names or tuple(f"class {k + 1}" for k in range(init.classes))
    known = {name_key(name): k for k, name in enumerate(theirs) if not _UNNAMED.fullmatch(name)}
    if not known.keys() & set(map(name_key, names)):
        is_other_task = bool(known) and not all(map(_UNNAMED.fullmatch, names))
        _warn_of_dropped(theirs if is_other_task else theirs[len(names) :])
        return Classes(names, truth)
    if not keep_order:
        labelled = [names[k - 1] for k in np.unique(truth[truth > 0])]
        kept = (*theirs, *(name for name in labelled if name_key(name) not in known))
        if len(kept) > MAX_CLASSES:
            cause = f"would have {len(kept)} classes with those of the labels"
            raise SwathError("--init", cause, "List the ones to keep in --class-names.")
        numbers = {name_key(name): k for k, name in enumerate(kept, 1)}
        truth = np.array([0, *(numbers.get(name_key(name), 0) for name in names)], np.uint8)[truth]
        names = kept
    keys = list(map(name_key, names))
    _warn_of_dropped([name for name in theirs if name_key(name) not in keys])
    places = {name_key(name): k for k, name in enumerate(theirs)} if not keep_order else known
    inherited = {k: places[key] for k, key in enumerate(keys) if key in places}
    return Classes(names, truth, inherited)


def _warn_of_dropped(names: Sequence[str]) -> None:
    if names:
        message = (
            "--init: dropping its classes %s. Classes are kept where the labels have its names"
        )
        log.warning(message, ", ".join(names))
