"""Loads a detector's stages on any backend, and passes each one's results on to the next."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace

from ..backends import Choice, for_stage
from ..backends.base import Arrays, Runner
from .stages import Array, StagedModel

TrunkCall = Callable[[Array], Arrays]


class LoadedStages:
    """A runner for each stage, and the pyramid of the window that the trunk saw last."""

    def __init__(
        self, staged: StagedModel, runners: dict[str, Runner], trunk: TrunkCall | None = None
    ) -> None:
        self._staged = staged
        self._runners = runners
        self._trunk = trunk or (lambda image: runners["trunk"].run({"lines": image}))
        self._levels: Arrays = {}

    def with_trunk(self, trunk: TrunkCall) -> "LoadedStages":
        """Return the same heads, after a trunk whose outputs come from elsewhere."""
        return LoadedStages(self._staged, self._runners, trunk)

    def trunk(self, image: Array) -> Sequence[Array]:
        self._levels = {}  # so that their memory can serve for the next
        outputs = self._trunk(image)
        self._levels = {name: outputs[name] for name in self._staged.levels}
        return [outputs[name] for name in self._staged.outputs("trunk")]

    def pool(self, name: str, boxes: Array) -> Array:
        return self._staged.pool(name, boxes, self._levels)

    def inputs(self, name: str, boxes: Array, labels: Array) -> Arrays:
        return self._staged.inputs(name, boxes, labels, self._levels)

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
    """Load a set of stages for each of `streams` windows at a time, but no streamed trunk."""
    runners: dict[str, list[Runner]] = {}
    with ExitStack() as opened:
        for stage in staged.stages if choice.graph.mode == "tiles" else staged.heads:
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
