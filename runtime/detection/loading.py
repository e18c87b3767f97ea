"""Loads a detector's stages on any backend, and passes each one's results on to the next."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ...cpp_ext.boxes import Regions, roi_align
from ...formats.model.detector import POOLED_SCALES
from ..backends import Choice, for_stage
from ..backends.base import Arrays, Runner
from .decode import level_of
from .stages import Array, StagedModel

TrunkCall = Callable[[Array], Arrays]


class LoadedStages:
    """A GPU's heads pool from the pyramid themselves. The CPU's are fed by the native RoIAlign."""

    def __init__(
        self, staged: StagedModel, runners: dict[str, Runner], trunk: TrunkCall | None = None
    ) -> None:
        self._staged, self._runners = staged, runners
        self._trunk = trunk or (lambda image: runners["trunk"].run({"lines": image}))
        self._levels: Arrays = {}

    def with_trunk(self, trunk: TrunkCall) -> "LoadedStages":
        """The same heads, after a trunk whose outputs come from elsewhere."""
        return LoadedStages(self._staged, self._runners, trunk)

    def trunk(self, image: Array) -> Sequence[Array]:
        self._levels = {}  # so that their memory can serve for the next
        outputs = self._trunk(image)
        self._levels = {name: outputs[name] for name in self._staged.levels}
        return [outputs[name] for name in self._staged.outputs("trunk")]

    def pool(self, name: str, boxes: Array) -> Array:
        """On the CPU, for a head."""
        detector, bins = self._staged.detector, self._staged.bins(name)
        rules, count = detector.rules, detector.rules.pooled_levels
        level = np.tile(np.arange(count), len(boxes)) if count > 1 else level_of(boxes, rules)
        boxes, image = boxes.repeat(count, 0), np.zeros(len(level), np.int32)
        settings = POOLED_SCALES, (bins, bins), rules.sampling_ratio, rules.aligned
        levels = list(self._levels.values())
        zero = detector.zero_point if levels[0].dtype == np.uint8 else 0
        pooled = roi_align(levels, Regions(boxes, image, level, *settings), zero)
        return pooled.reshape(-1, count * bins, *pooled.shape[2:])

    def inputs(self, name: str, boxes: Array, labels: Array) -> Arrays:
        """What a head's graph is given for these boxes."""
        staged, rules = self._staged, self._staged.detector.rules
        levels = {level: self._levels[level] for level in staged.levels_read(name)}
        if not staged.on_cpu:
            return levels | {"regions": staged.regions(name, boxes, labels)}
        if not rules.grids:
            filled = np.minimum(np.arange(staged.batch(name)), len(boxes) - 1)
            boxes, labels = boxes[filled], labels[filled].astype(np.float32)
        if not (rules.grids or staged.refines(name)):
            pooled = {"pooled": self.pool(name, boxes)}
            return pooled | {"labels": labels} if name == "mask" else pooled
        features = {"pooled": self.pool(name, boxes)} if rules.queries else levels
        contiguous = {key: np.ascontiguousarray(values) for key, values in features.items()}
        return contiguous | {"regions": staged.regions(name, boxes, labels)}

    def head(self, name: str, boxes: Array, labels: Array) -> Sequence[Array]:
        outputs = self._runners[name].run(self.inputs(name, boxes, labels))
        return [outputs[each] for each in self._staged.outputs(name)]

    def close(self) -> None:
        self._levels = {}
        while self._runners:
            self._runners.popitem()[1].close()


def load_stages(
    staged: StagedModel,
    choice: Choice,
    streams: int = 1,
    threads: int | None = None,
    any_size: bool = False,
) -> list[LoadedStages]:
    """One set for each of `streams` windows at a time. A streamed trunk is not among them."""
    runners: dict[str, list[Runner]] = {}
    with ExitStack() as opened:
        for stage in staged.stages if choice.graph.mode == "tiles" else staged.detector.heads:
            own = for_stage(staged.model, choice, staged.graph(stage))
            job = replace(staged.job(stage), graph=own.graph, threads=threads, streams=streams)
            runners[stage] = own.load(replace(job, any_size=any_size))
            for runner in runners[stage]:
                opened.callback(runner.close)
        opened.pop_all()
    return [
        LoadedStages(staged, {stage: each[index] for stage, each in runners.items()})
        for index in range(streams)
    ]
