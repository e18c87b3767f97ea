"""Makes the copies of a teacher: first rough ones to choose from, then the one that is kept."""

import copy
import logging
from collections.abc import Sequence
from dataclasses import replace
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
_CROP_REPEATS = 6  # how often, on average, distillation meets each crop
_TEACHER_OUTPUT_BYTES = 1 << 30
_WINDOW_TURNS = 3  # steps with the gates on their window, to one with them on the tile


class Students:
    def __init__(self, data: DistillationData, steps: int, seed: int) -> None:
        self._data, self._steps, self._seed = data, steps, seed
        self._teacher = teacher = data.teacher
        side = teacher.loader.tile
        grid = grid_crops(data.seen, side)
        self.image = teacher.pixels(grid[:1])
        with torch.no_grad():
            size = 2 * sum(each.numel() for each in tensors_in(teacher.network(self.image)))
        cached_crops = min(steps * BATCH // _CROP_REPEATS, _TEACHER_OUTPUT_BYTES // size)
        crops = random_crops(data.seen, side, max(cached_crops, _REFIT_TILES), seed)
        crops = [replace(crop, light=number) for number, crop in enumerate(crops)]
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
        """Choose steady gates or a window, by held-out agreement with only the gates refitted."""
        teacher = self._teacher
        best = -1.0, geometries[0]
        for geometry in geometries if len(geometries) > 1 else ():
            assert isinstance(teacher, ClassifierTeacher)
            trial = copy.deepcopy(teacher.network)
            look_ahead = LookAhead.of(geometry)
            refit(trial, teacher.network, {}, self._sample, look_ahead, only_gates=True)
            share = teacher.continuous_agreement(trial, geometry, self._data.scored)
            message = "looking %d lines ahead, refitted gates agree on %.2f%%"
            log.info(message, geometry.delay, 100 * share)
            if share > best[0] + WORTH_A_WINDOW:
                best = share, geometry
        return best[1]

    def for_timing(self, candidate: Candidate | None, look_ahead: LookAhead | None) -> nn.Module:
        """Make a copy to time. Only a detector's speed needs all its layers to be refitted."""
        return self._refitted(
            candidate, look_ahead, rough=isinstance(self._teacher, ClassifierTeacher)
        )

    def distilled(self, candidate: Candidate | None, look_ahead: LookAhead | None) -> nn.Module:
        student = self._refitted(candidate, look_ahead)
        forms = [*[in_continuous_mode(student, look_ahead)] * _WINDOW_TURNS, student]
        if self._steps:
            # The first layers are the teacher's own, and on uncentred input a small step throws
            # them far off.
            distil(forms, self._teacher, self.channels.first, self._crops, self._steps, self._seed)
        return student

    def _refitted(
        self, candidate: Candidate | None, look_ahead: LookAhead | None, rough: bool = False
    ) -> nn.Module:
        teacher, channels = self._teacher.network, self.channels
        kept = [block for group in channels.groups for block in group.blocks]
        if candidate:
            kept = kept_channels(channels, self._rankings, candidate.steps)
        student, outputs = prune(teacher, channels, kept)
        tiles = self.image if rough else self._sample
        refit(student, teacher, outputs, tiles, look_ahead, only_gates=rough)
        return student
