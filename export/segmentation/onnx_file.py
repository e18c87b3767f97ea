"""Imports the user's own ONNX file, and compares the result with that file on ONNX Runtime."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...formats.errors import SwathError, first_line
from ...formats.normalisation import Floats, Normalisation, apply_exactly
from ..graph.classical.tree_scores import TIED, has_trees
from ..graph.foreign.conventions import Conventions, UnsupportedError
from ..graph.foreign.decision import enlarged
from ..graph.foreign.layouts import giving_nchw
from ..graph.foreign.plain import Plain, plain_graph
from ..graph.foreign.quantised import is_quantised
from ..graph.network import Network, Port
from ..graph.operators import compares_activations
from ..graph.probe import Size, logits, noise, open_session
from .comparison import as_nchw, check_logits, fitted, in_pieces

_PATCHES_ACROSS = 20
# A file in FP16 or INT8 rounds, and so settles near ties otherwise than float32 does.
_MIN_AGREEMENT, _MIN_IF_ROUNDED = 0.99, 0.8


@dataclass(frozen=True)
class OnnxFile:
    path: Path
    written: onnx.ModelProto
    plain: Plain
    rounds: bool

    @property
    def min_agreement(self) -> float:
        return _MIN_IF_ROUNDED if self.rounds else _MIN_AGREEMENT

    def as_given(self, stored: Floats) -> Floats:
        """Round values for a file that takes integers."""
        return stored if np.dtype(self.plain.input.port.dtype).kind == "f" else np.rint(stored)

    def agreement(self, network: Network, stored: Floats, normalisation: Normalisation) -> float:
        """Return the share of a tile's pixels on which the plain `network` and the file agree.

        `stored` is `[1, lines, samples, bands]`. Raises SwathError if rounding cannot explain it.
        """
        plain, stored = self.plain, self.as_given(stored)
        size = stored.shape[1:3]
        if plain.patch:
            size = tuple(side + _PATCHES_ACROSS - 1 for side in plain.patch)
        elif plain.only_size and not plain.in_pieces:
            size = plain.only_size
        stored = fitted(stored, size)
        ours = logits(network, as_nchw(normalisation.apply(stored))).argmax(1)
        try:
            share = self._share(ours, stored, normalisation)
        except Exception as error:  # ONNX Runtime's exceptions share no narrower base
            cause = f"does not run on ONNX Runtime as it is: {first_line(error)}"
            raise SwathError(self.path, cause, "Export it again in float32.") from error
        if share < self.min_agreement:
            cause = f"gives the class of Swath's form of it to only {share:.1%} of pixels"
            fix = "Export it in float32, ending in its scores; if it is so already, report it."
            raise SwathError(self.path, cause, fix)
        return share

    def share_allowed(
        self, classes: NDArray[Any], stored: Floats, normalisation: Normalisation
    ) -> float | None:
        """Return the share of some images' `classes` that are the file's own.

        It is None if the file does not take images of that size.
        """
        plain, size = self.plain, stored.shape[1:3]
        if plain.patch and np.any(np.less(size, plain.patch)):
            return None
        if plain.only_size and not (plain.in_pieces or size == plain.only_size):
            return None
        if plain.scores and plain.input.size("h") and size != (plain.tile, plain.tile):
            return None
        try:
            return self._share(classes, stored, normalisation)
        except Exception:  # ONNX Runtime's exceptions share no narrower base
            return None

    def _share(self, classes: NDArray[Any], stored: Floats, normalisation: Normalisation) -> float:
        plain = self.plain
        batch = as_nchw(apply_exactly(normalisation, stored))
        if plain.patch:
            found = [_patches(image, plain.patch) for image in batch]
            given = self._run(np.concatenate([each for each, _ in found]))
            ours = np.concatenate(classes[found[0][1]])
            tied = self._tied_votes(np.ascontiguousarray(_corner(batch, plain.patch)), found[0][1])
            return float(np.mean(self._allows(given, ours) | tied))
        if plain.in_pieces and plain.only_size:
            batch, classes = (in_pieces(each, plain.only_size) for each in (batch, classes))
        pairs = zip(self._run(batch), classes, strict=True)
        return float(np.mean([self._allows(given, ours) for given, ours in pairs]))

    def _tied_votes(self, batch: Floats, middles: Any) -> NDArray[np.bool_]:
        """Mark where a forest's vote is tied, so that the file's label rests on rounding."""
        if not has_trees(self.plain.network):
            return np.array(False)
        second, best = np.sort(np.moveaxis(logits(self.plain.network, batch), 1, 0), 0)[-2:]
        return np.concatenate((best - second < TIED)[middles])

    def _run(self, batch: Floats) -> NDArray[Any]:
        """Return the file's output for each item of `batch`, as a row."""
        source = self.plain.input
        model = onnx.ModelProto()
        model.CopyFrom(self.written)
        for port in *model.graph.input, *model.graph.output:
            port.type.tensor_type.ClearField("shape")
        del model.graph.value_info[:]
        session = open_session(model)
        count = self.plain.batch
        # An image fills a fixed batch with copies of itself, as it does in flight.
        step = count if self.plain.patch else 1
        parts = []
        for start in range(0, len(batch), step):
            items = batch.take(start + np.arange(count) % step, 0, mode="wrap")
            (result,) = session.run([self.plain.output], {source.port.name: source.arranged(items)})
            parts.append(result.reshape(count, -1)[:step])
        return np.concatenate(parts)[: len(batch)]

    def _allows(self, given: NDArray[Any], ours: NDArray[Any]) -> NDArray[Any]:
        """Mark the pixels where the file's output means our class, or ties with it."""
        plain, decision = self.plain, self.plain.decision
        if plain.head.class_axis is not None:
            factor = plain.scores.factor if plain.scores else 1
            ours = ours[::factor, ::factor]
            if labels := plain.head.labels:
                names = [each.decode() if isinstance(each, bytes) else each for each in labels]
                ours = np.array([names[each or 0] for each in decision.sources])[ours]
            return np.asarray(given.reshape(ours.shape) == ours)
        scores = (
            given.T.reshape(-1, *ours.shape) if plain.patch else self._as_image(given, ours.shape)
        )
        scores = -scores if decision.smallest_wins else scores
        limit = 0.5 if plain.head.decides else decision.limit  # A mask holds 0 and 1.
        floor = np.full(ours.shape, -np.inf if limit is None else limit)
        scores = np.stack([floor if each is None else scores[each] for each in decision.sources])
        return np.asarray(np.take_along_axis(scores, ours[None], 0)[0] == scores.max(0))

    def _as_image(self, given: NDArray[Any], size: tuple[int, ...]) -> NDArray[Any]:
        scores = self.plain.scores
        assert scores
        sizes = dict(zip("hw", np.floor_divide(size, scores.factor).tolist(), strict=True))
        given = given.reshape(
            [sizes.get(k, n) for k, n in zip(scores.layout, scores.shape, strict=True)]
        )
        port = Port("given", "float32", given.shape)
        network = giving_nchw(Network([], {}, [port], [port]), scores.layout)
        network = enlarged(network, scores.factor, self.plain.enlargement)
        return np.asarray(logits(network, given.astype(np.float32))[0])


def open_onnx_file(
    path: Path,
    written: onnx.ModelProto,
    network: Network,
    conventions: Conventions,
    *,
    tile: int | None,
    rounding: bool,
    bands: Callable[[], int | None],
) -> OnnxFile:
    """Bring a file's graph to Swath's form. `plain_graph` describes the arguments."""
    try:
        from_sklearn = written.producer_name == "skl2onnx"
        plain = plain_graph(network, conventions, tile, rounding, from_sklearn, bands)
    except SwathError:
        raise
    except UnsupportedError as error:
        raise SwathError(path, error.cause, error.fix) from error
    except Exception as error:  # A graph can be valid and still be shaped as no pass foresaw.
        cause = f"cannot be brought to Swath's form ({type(error).__name__}: {first_line(error)})"
        fix = "Export it with a float32 NCHW input and per-pixel logits, and report it."
        raise SwathError(path, cause, fix) from error
    if plain.rewritten:
        _check_rewriting(path, plain, *plain.rewritten)
    types = {value.dtype.name for value in network.constants.values()}
    return OnnxFile(path, written, plain, is_quantised(network) or "float16" in types)


def _corner(images: Floats, patch: Size) -> Floats:
    """Cut images, whose last axes are the lines and samples, to the patches that are compared."""
    return images[..., : patch[0] + _PATCHES_ACROSS - 1, : patch[1] + _PATCHES_ACROSS - 1]


def _patches(image: Floats, patch: Size) -> tuple[Floats, Any]:
    """Return each whole patch in a corner of an image, and the index of their middles."""
    windows = sliding_window_view(_corner(image, patch), (len(image), *patch))[0]
    middles = (
        slice(n // 2, n // 2 + count) for n, count in zip(patch, windows.shape, strict=False)
    )
    return windows.reshape(-1, len(image), *patch), (..., *middles)


def _check_rewriting(path: Path, plain: Plain, before: Network, after: Network) -> None:
    bands = int(before.inputs[0].shape[1])
    try:
        if plain.patch:
            image = noise(1, bands, plain.patch[0] + 1, plain.patch[1] + _PATCHES_ACROSS - 1)
            batch, inside = _patches(image[0], plain.patch)
            actual = logits(after, image)[inside]
            expected = logits(before, batch).T.reshape(actual.shape)
        elif plain.scores and plain.in_pieces:
            size, image = plain.scores.size, noise(1, bands, plain.tile, plain.tile)
            expected = logits(before, in_pieces(image, size))
            actual = in_pieces(logits(after, image), expected.shape[2:])
        else:
            image = noise(1, bands, *plain.only_size or (plain.tile,) * 2)
            actual, expected = logits(after, image), logits(before, image)
    except Exception as error:  # ONNX Runtime's exceptions share no narrower base
        cause = f"does not run on many pixels at once: {first_line(error)}"
        raise SwathError(
            path, cause, "Export it with a dynamic batch axis, and report it."
        ) from error
    jumps = compares_activations(before)
    check_logits(path, "its form as convolutions", actual, "its own layers", expected, jumps=jumps)
