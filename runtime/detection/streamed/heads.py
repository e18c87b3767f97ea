"""Runs a detector's heads on windows of features, one window to a core."""

import numpy as np

from ....formats.annotations.instances import Instance
from ....formats.model.folder import Graph, Model
from ...backends import Choice
from ...backends.base import Arrays
from ..families import staged_model
from ..loading import LoadedStages, load_stages
from ..paste import BoxesAndMasks
from ..pieces import DetectionWindow, Rect
from ..stages import Array, StagedModel
from ..workers import WindowWorkers, checked_threads, streams_for
from .features import FeatureBuffer, FeatureWindow
from .trunk import Trunk, geometry_of, view_side


def heads_for(model: Model, streamed: Graph) -> StagedModel:
    """Return the stages of tile mode, whose heads follow a streamed trunk."""
    wanted = "trunk", streamed.precision, "tensorrt" if streamed.for_gpu else "cpu"
    trunk = next(g for g in model.graphs if (g.stage, g.precision, g.family) == wanted)
    side = view_side(model, geometry_of(model).multiple) if streamed.for_gpu else None
    return staged_model(model, trunk, side)


class StreamedWorkers(WindowWorkers):
    """A streamed trunk's `features`, and the heads that read them."""

    def __init__(
        self, model: Model, choice: Choice, windows: int = 1, threads: int | None = None
    ) -> None:
        """Load the trunk, and the heads for up to `windows` windows at once."""
        staged = heads_for(model, choice.graph)
        threads = checked_threads(threads)
        streams = streams_for(choice, windows, threads)
        super().__init__(staged, load_stages(staged, choice, streams, threads))
        self.features = FeatureBuffer(model, choice.graph, Trunk(model, choice, threads))

    def _outputs(self, view: FeatureWindow) -> Arrays:
        """Return a view's maps under the names that the trunk of tile mode gives them."""
        names = *self.staged.levels, *self.staged.outputs("trunk")
        return dict(zip(names, view.maps(), strict=True))

    def streaming(self, samples: int | None = None) -> LoadedStages:
        """Return stages whose trunk streams each image that it is given.

        With `samples`, the image is repeated across a line of so many, and the last copy is viewed.
        """

        def trunk(images: Array) -> Arrays:
            lines, width = images.shape[1:3]
            unit = geometry_of(self.staged.model).multiple
            left = max((samples or width) - width, 0) // unit * unit
            self.features.start(samples or width, scale=1)
            self.features.add(images[0][:, (np.arange(samples or width) - left) % width])
            self.features.end()
            return self._outputs(self.features.view(Rect(left, 0, left + width, lines)))

        return self.stages[0].with_trunk(trunk)

    def detect_view(self, view: FeatureWindow, window: DetectionWindow) -> list[Instance]:
        """Find the objects in and near the window's core, in the window's own pixels."""
        outputs = self._outputs(view)
        staged = self.staged
        corner = np.array(view.rect[:2] * 2)
        shape = 1, view.rect.bottom - view.rect.top, view.rect.right - view.rect.left, 0
        core = np.array(window.core) * view.scale - corner
        stages = self._idle.get()
        try:
            heads = stages.with_trunk(lambda _: outputs)
            found = staged.find(heads, np.empty(shape), view.seen, core)
        finally:
            self._idle.put(stages)
        left, top, right, bottom = window.rect
        size = bottom - top, right - left
        boxes = ((found.boxes + corner) / view.scale - (left, top) * 2).astype(np.float32)
        # A view is rounded outwards to the network's strides, so a box may pass the window's edge.
        inside = boxes.clip(0, size[::-1] * 2)
        found = found._replace(boxes=boxes if found.masks.shape[1] else inside)
        wanted = (inside[:, 2:] > inside[:, :2]).all(1)
        found = BoxesAndMasks(*(each[wanted] for each in found))
        return staged.paste(found, size, size, staged.rules, staged.model.categories)

    def close(self) -> None:
        super().close()
        self.features.close()
