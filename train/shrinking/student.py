"""Makes the copies of a teacher: first rough ones to choose from, then the one that is kept."""

import copy
import logging
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import nn

from ...formats.model.folder import Continuous
from ...models.loading.look_ahead import LookAhead
from ..data.unlabelled import grid_crops, random_crops
from .classifiers import ClassifierTeacher
from .distil import BATCH, distil
from .pruning.calls import tensors_in
from .pruning.channels import trace_channels
from .pruning.ladder import Candidate, kept_channels, width_ladder
from .pruning.prune import prune
from .pruning.saliency import ChannelRanking, rank_channels
from .refit import refit
from .sliding import in_continuous_mode
from .teachers import DistillationData

log = logging.getLogger(__name__)

WORTH_A_WINDOW = 0.002
"""The gain in agreement for which gates keep a window. Steady ones are faster, and wait less."""
_RANKING_TILES, _REFIT_TILES = 12, 32
_REFIT_PIXELS = 1 << 20  # Every layer's input is held for all of them at once.
_LESSON_REPEATS = 6  # how often, on average, distillation meets each crop
_LESSON_BYTES = 1 << 30
_WINDOW_TURNS = 3  # steps with the gates on their window, to one with them on the tile


class Students:
    def __init__(self, course: DistillationData, steps: int, seed: int) -> None:
        self._course, self._teacher, self._steps, self._seed = course, course.teacher, steps, seed
        teacher, side = course.teacher, course.teacher.loader.tile
        grid = grid_crops(course.seen, side)
        self.image = teacher.pixels(grid[:1])
        with torch.no_grad():
            size = 2 * sum(each.numel() for each in tensors_in(teacher.network(self.image)))
        lessons = min(steps * BATCH // _LESSON_REPEATS, _LESSON_BYTES // size)
        crops = random_crops(course.seen, side, max(lessons, _REFIT_TILES), seed)
        fitted = min(_REFIT_TILES, max(4, _REFIT_PIXELS // self.image[0, 0].numel()))
        self._crops = crops + grid[: len(crops)]
        self._sample = teacher.pixels(crops[:fitted])
        self.channels = trace_channels(teacher.network, self.image)

    @cached_property
    def _rankings(self) -> list[list[ChannelRanking]]:
        teacher, tiles = self._teacher, self._sample[:_RANKING_TILES]
        return rank_channels(teacher.network, self.channels, tiles, teacher.noise, self._seed)

    def ladder(self) -> list[Candidate]:
        return width_ladder(self.channels, self._rankings)

    def best_of(self, geometries: Sequence[Continuous]) -> Continuous:
        """Steady gates, or a window: whichever agrees better with the teacher on held-out regions
        once the gates alone are refitted."""
        teacher, course, best = self._teacher, self._course, (-1.0, geometries[0])
        for geometry in geometries if len(geometries) > 1 else ():
            assert isinstance(teacher, ClassifierTeacher)
            trial = copy.deepcopy(teacher.network)
            look_ahead = LookAhead.of(geometry)
            refit(trial, teacher.network, {}, self._sample, look_ahead, only_gates=True)
            share = teacher.continuous_agreement(trial, geometry, course.held_out or course.seen)
            message = "looking %d lines ahead, refitted gates agree on %.2f%%"
            log.info(message, geometry.delay, 100 * share)
            if share > best[0] + WORTH_A_WINDOW:
                best = share, geometry
        return best[1]

    def to_time(self, rung: Candidate | None, look_ahead: LookAhead | None) -> nn.Module:
        """A classifier's speed depends on its shape alone. A detector's heads work on what they
        find, so its layers are refitted."""
        return self._refitted(rung, look_ahead, rough=isinstance(self._teacher, ClassifierTeacher))

    def taught(self, rung: Candidate | None, look_ahead: LookAhead | None) -> nn.Module:
        student = self._refitted(rung, look_ahead)
        forms = [*[in_continuous_mode(student, look_ahead)] * _WINDOW_TURNS, student]
        if self._steps:
            # The first layers are the teacher's own, and on uncentred input a small step throws
            # them far off.
            distil(forms, self._teacher, self.channels.first, self._crops, self._steps, self._seed)
        return student

    def _refitted(
        self, rung: Candidate | None, look_ahead: LookAhead | None, rough: bool = False
    ) -> nn.Module:
        teacher, channels = self._teacher.network, self.channels
        kept = [block for group in channels.groups for block in group.blocks]
        if rung:
            kept = kept_channels(channels, self._rankings, rung.steps)
        student, outputs = prune(teacher, channels, kept)
        refit(student, teacher, outputs, self.image if rough else self._sample, look_ahead, rough)
        return student
