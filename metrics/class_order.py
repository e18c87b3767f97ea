"""Two maps may number the same classes differently: match them by name, or warn."""

import logging
import re
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..formats.annotations.feature_classes import name_key
from ..formats.annotations.labels import Labels, narrowed
from ..formats.limits import MAX_LABEL

log = logging.getLogger(__name__)

_MADE_UP = re.compile(r"(class )?\d*")
_UNLABELLED = re.compile(r"no ?data|unclassified|unlabell?ed|none|undefined")
_HINT_PIXELS = 1 << 20
_HINT_GAIN = 0.25  # in accuracy; a network that mixes up two small classes gains less


def renumber_to_truth(
    predicted: Labels, actual: Labels, ignore: int | None
) -> tuple[NDArray[Any], dict[int, str]]:
    """Renumber the prediction to match the truth's class names. Return it and the names."""
    ours, theirs = _by_name(predicted), _by_name(actual)
    moves = {label: theirs[name] for name, label in ours.items() if name in theirs}
    # A prediction's 0 is no data unless it counts from 0, which it shows by naming a real class.
    moves = {old: new for old, new in moves.items() if old or new}
    names = dict(enumerate(actual.names or predicted.names or (), 1))
    if ignore != 0 and actual.zero_name:
        names[0] = actual.zero_name
    if 0 in moves.values() and ignore == 0:
        message = "the truth's label 0 is the class %r, and is left out; give --ignore to score it"
        log.warning(message, actual.zero_name)
    if not moves and (actual.from_names or (ours and theirs)):
        listed = ", ".join(f"{k} = {name}" for k, name in list(names.items())[:12])
        log.warning("the two maps share no class name, so they are compared by number: %s", listed)
    if all(old == new for old, new in moves.items()):
        return predicted.values, names
    table = np.arange(MAX_LABEL + 1)
    taken = set(moves.values())
    present = {*np.unique(predicted.values).tolist()}
    used = {0, ignore, *present, *np.unique(actual.values).tolist(), *names}
    spare = (label for label in range(MAX_LABEL + 1) if label not in used)
    own = dict(enumerate(predicted.names or (), 1))
    # Once the order is seen to differ, a number alone says nothing.
    strays = [k for k in sorted(present) if k not in moves and k != ignore and (k or k in taken)]
    for label in strays:
        table[label] = next(spare, label)
        names[int(table[label])] = own.get(label, "no data" if label == 0 else f"class {label}")
    table[list(moves)] = list(moves.values())
    log.warning("the two maps number their classes differently; matching them by name")
    if lacking := [names[int(table[label])] for label in strays if label]:
        log.warning("the truth has no class named %s", ", ".join(lacking[:12]))
    return narrowed(table)[predicted.values], names


def _by_name(labels: Labels) -> dict[str, int]:
    """Map names to labels, leaving out names that say nothing or that two labels share."""
    keys = [name_key(name) for name in (labels.zero_name or "", *(labels.names or ()))]
    keys[0] = "" if _UNLABELLED.fullmatch(keys[0]) else keys[0]
    counts = Counter(keys[1:])
    return {key: k for k, key in enumerate(keys) if counts[key] < 2 and not _MADE_UP.fullmatch(key)}


def warn_if_misnumbered(predicted: NDArray[Any], actual: NDArray[Any], ignore: int | None) -> None:
    """Warn if the regions agree and only the numbers do not. A bare argmax counts from 0."""
    labelled = np.ones(actual.shape, bool) if ignore is None else actual != ignore
    step = -(-int(labelled.sum()) // _HINT_PIXELS)
    ours, theirs = (each[labelled][::step].astype(np.int64) for each in (predicted, actual))
    now = float((ours == theirs).mean())
    for shift, which in ((1, "prediction"), (-1, "truth")):
        if (share := float((ours + shift == theirs).mean())) > max(0.5, now + _HINT_GAIN):
            message = "with 1 added to the %s, %.1f %% would agree: output k is label k + 1"
            return log.warning(message, which, 100 * share)
    pairs, counts = np.unique(ours << 16 | theirs, return_counts=True)
    moves: dict[int, int] = {}
    agreeing = 0
    taken = set()
    for index in np.argsort(-counts)[:4096]:
        old, new = divmod(int(pairs[index]), 1 << 16)
        if old and old not in moves and new not in taken:
            moves[old] = new
            agreeing += int(counts[index])
            taken.add(new)
    if (share := agreeing / len(ours)) > max(0.7, now + _HINT_GAIN):
        listed = [f"{old} as {new}" for old, new in sorted(moves.items()) if old != new]
        message = (
            "with the prediction's %s, %.1f %% would agree: are the classes in the same order?"
        )
        log.warning(message, ", ".join(listed[:12]), 100 * share)
    return None
