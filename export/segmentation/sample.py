"""Stores the sample against which every backend is checked before it first runs the MODEL."""

import itertools

import numpy as np

from ...formats.model.sample import Sample, answer_key, write_sample
from ...formats.normalisation import Floats
from ...runtime.planning.checks.answers import CROP, expected_answer, synthetic_crops, tiles_of
from ...runtime.planning.checks.reference import as_written
from ..graph.probe import logits
from ..steps.build import Build
from .comparison import network_input

_MAX_TILES = 8


def add_sample(build: Build, tiles: Floats | None) -> None:
    """Store crops of real `tiles`, or made-up ones, with each graph's answer as it is written."""
    model = build.model
    tiles = tiles_of(model, synthetic_crops(model, _MAX_TILES)) if tiles is None else tiles
    crops = _most_varied(build, tiles[:_MAX_TILES])
    answers = {}
    for graph in model.graphs:
        if graph.family in ("any", "cpu", "tensorrt"):
            answers[answer_key(graph)] = expected_answer(model, as_written(graph), crops)
    write_sample(model, Sample(crops, answers))


def _most_varied(build: Build, tiles: Floats) -> Floats:
    """Pick the two crops with the evenest mix of classes: one class alone would prove little."""
    side = min(CROP, build.model.tile)
    classes = logits(build.network, network_input(build.model, tiles)).argmax(1)
    corners = range(0, build.model.tile - side + 1, max(side, build.model.tile // 4))
    places = [
        np.s_[index, top : top + side, left : left + side]
        for index, top, left in itertools.product(range(len(tiles)), corners, corners)
    ]
    counts = [np.bincount(classes[at].ravel(), minlength=classes.max() + 1) for at in places]
    pairs = itertools.combinations_with_replacement(range(len(places)), 2)
    best = max(
        pairs,
        key=lambda pair: (np.sqrt(counts[pair[0]] + counts[pair[1]]).sum(), pair[1] - pair[0]),
    )
    return np.stack([tiles[places[index]] for index in best]).astype(np.float32)
