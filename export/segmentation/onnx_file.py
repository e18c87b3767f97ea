"""Imports the user's own ONNX file, and compares the result with that file on ONNX Runtime."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...formats.errors import SwathError, first_line
from ...formats.normalisation import Floats, Normalisation, apply_exactly
from ..graph.foreign.conventions import Conventions, UnsupportedError
from ..graph.foreign.decision import enlarged
from ..graph.foreign.layouts import giving_nchw
from ..graph.foreign.plain import Plain, plain_graph
from ..graph.foreign.quantised import is_quantised
from ..graph.network import Network, Port
from ..graph.operators import compares_activations
from ..graph.probe import logits, noise, open_session
from .comparison import check_logits

_PATCHES_ACROSS = 20
# A file in FP16 or INT8 rounds, and so settles near ties otherwise than float32 does.
_MIN_AGREEMENT, _MIN_IF_ROUNDED = 0.99, 0.8


@dataclass(frozen=True)
class OnnxFile:
    path: Path
    written: onnx.ModelProto
    plain: Plain
    rounds: bool

    def agreement(self, network: Network, stored: Floats, normalisation: Normalisation) -> float:
        """Return the share of a tile's pixels on which the plain `network` and the file agree.

        `stored` is `[1, lines, samples, bands]`. Raises SwathError if rounding cannot explain it.
        """
        plain = self.plain
        inside = (slice(None), slice(None))
        if np.dtype(plain.input.port.dtype).kind != "f":
            stored = np.rint(stored)
        tile, batch = (
            np.ascontiguousarray(np.moveaxis(each, -1, 1))
            for each in (normalisation.apply(stored), apply_exactly(normalisation, stored))
        )
        if plain.patch:
            tile, _, inside = _patches(tile, plain.patch)
            batch = _patches(batch, plain.patch)[1]
        ours = logits(network, tile)[0].argmax(0)[inside]
        try:
            given = self._run(batch)
        except Exception as error:  # ONNX Runtime's exceptions share no narrower base
            cause = f"does not run on ONNX Runtime as it is: {first_line(error)}"
            raise SwathError(self.path, cause, "Export it again in float32.") from error
        share = float(np.mean(self._allows(given, ours)))
        if share < (_MIN_IF_ROUNDED if self.rounds else _MIN_AGREEMENT):
            cause = f"gives the class of Swath's form of it to only {share:.1%} of pixels"
            fix = "Export it in float32, ending in its scores; if it is so already, report it."
            raise SwathError(self.path, cause, fix)
        return share

    def _run(self, batch: Floats) -> NDArray[Any]:
        source = self.plain.input
        model = onnx.ModelProto()
        model.CopyFrom(self.written)
        for port in *model.graph.input, *model.graph.output:
            port.type.tensor_type.ClearField("shape")
        del model.graph.value_info[:]
        session = open_session(model)
        count = source.size("n") or min(len(batch), _PATCHES_ACROSS)
        parts = []
        for start in range(0, len(batch), count):
            part = source.arranged(batch.take(range(start, start + count), 0, mode="wrap"))
            (result,) = session.run([self.plain.output], {source.port.name: part})
            parts.append(result.reshape(count, -1) if self.plain.patch else result)
        return np.concatenate(parts)[: len(batch)]

    def _allows(self, given: NDArray[Any], ours: NDArray[Any]) -> NDArray[Any]:
        """Mark the pixels where the file's output means our class, or ties with it."""
        plain, decision = self.plain, self.plain.decision
        if plain.head.class_axis is not None:
            ours = ours[:: plain.factor, :: plain.factor]
            if labels := plain.head.labels:
                names = [each.decode() if isinstance(each, bytes) else each for each in labels]
                ours = np.array([names[each or 0] for each in decision.sources])[ours]
            return np.asarray(given.reshape(ours.shape) == ours)
        scores = given.T.reshape(-1, *ours.shape) if plain.patch else self._as_image(given)
        limit = 0.5 if plain.head.decides else decision.limit  # A mask holds 0 and 1.
        floor = np.full(ours.shape, -np.inf if limit is None else limit)
        scores = np.stack([floor if each is None else scores[each] for each in decision.sources])
        return np.asarray(np.take_along_axis(scores, ours[None], 0)[0] == scores.max(0))

    def _as_image(self, given: NDArray[Any]) -> NDArray[Any]:
        given = given.reshape(self.plain.shape)
        port = Port("given", "float32", given.shape)
        network = giving_nchw(Network([], {}, [port], [port]), self.plain.layout)
        network = enlarged(network, self.plain.factor, self.plain.enlargement)
        return np.asarray(logits(network, given.astype(np.float32))[0])


def open_onnx_file(
    path: Path,
    written: onnx.ModelProto,
    network: Network,
    conventions: Conventions,
    *,
    tile: int | None,
    rounding: bool,
) -> OnnxFile:
    """Bring a file's graph to Swath's form. With `rounding`, a quantised one keeps its own."""
    try:
        from_sklearn = written.producer_name == "skl2onnx"
        plain = plain_graph(network, conventions, tile, rounding, from_sklearn)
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


def _patches(tile: Floats, patch: tuple[int, int]) -> tuple[Floats, Floats, tuple[slice, slice]]:
    """Return a corner of the tile, each whole patch in it, and where their middles lie."""
    margins = [
        (0, max(0, side + _PATCHES_ACROSS - 1 - size))
        for side, size in zip(patch, tile.shape[2:], strict=True)
    ]
    tile = np.pad(tile, [(0, 0), (0, 0), *margins], "symmetric")
    tile = np.ascontiguousarray(
        tile[:, :, : patch[0] + _PATCHES_ACROSS - 1, : patch[1] + _PATCHES_ACROSS - 1]
    )
    windows = sliding_window_view(tile[0], (tile.shape[1], *patch))
    down, across = (slice(side // 2, side // 2 + _PATCHES_ACROSS) for side in patch)
    return tile, windows.reshape(-1, tile.shape[1], *patch), (down, across)


def _check_rewriting(path: Path, plain: Plain, before: Network, after: Network) -> None:
    image = noise(1, int(before.inputs[0].shape[1]), plain.tile, plain.tile)
    try:
        if plain.patch:
            image, batch, inside = _patches(image, plain.patch)
            actual = logits(after, image)[(..., *inside)][:, :, :2]
            expected = logits(before, batch[: 2 * _PATCHES_ACROSS]).T.reshape(actual.shape)
        else:
            actual, expected = logits(after, image), logits(before, image)
    except Exception as error:  # ONNX Runtime's exceptions share no narrower base
        cause = f"does not run on many pixels at once: {first_line(error)}"
        raise SwathError(path, cause, "Export it again with a dynamic batch axis.") from error
    jumps = compares_activations(before)
    check_logits(path, "its form as convolutions", actual, "its own layers", expected, jumps=jumps)
