"""Watches the float network on real tiles. One calibration serves every backend's INT8 graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...calib.int8.ranges import Moments, round_weights
from ...formats.normalisation import Floats
from ...formats.progress import progress_bar
from ..graph.folds import rescale_bands
from ..graph.network import Network, Node
from ..graph.operators import conv_parameters, has_float_weights, pooled_tensors
from ..graph.probe import open_probe

_PATCHES = 6144  # per layer: a few times the longest patch of a U-Net-m
_LONGEST_PATCH = 4608  # beyond this the covariance costs more than it gains
_MIN_VIEWS = 12
Rounded = tuple[NDArray[np.int8], Floats, Floats]


@dataclass(frozen=True, eq=False)
class Calibration:
    network: Network
    """The float network that the rest describes. It takes `normalised / band_scale`."""
    band_scale: Floats
    ranges: dict[str, tuple[float, float]]
    """Lowest and highest value of each tensor."""
    moments: dict[str, Moments]
    """By the name of a layer's output."""
    _rounded: dict[tuple[str, int], Rounded] = field(default_factory=dict)

    def widened(self, factor: float) -> "Calibration":
        """Return a copy with room for values `factor` times as large as were seen."""
        ranges = {name: (low * factor, high * factor) for name, (low, high) in self.ranges.items()}
        return replace(self, ranges=ranges)

    def weights(self, layer: Node, limit: int) -> Rounded:
        """Return a layer's integer weights within ±`limit`, their scales, and its float bias."""
        key = layer.output, limit
        if key not in self._rounded:
            weight, bias = conv_parameters(layer, self.network)
            self._rounded[key] = round_weights(weight, bias, limit, self.moments.get(layer.output))
        return self._rounded[key]


def quantisable_layers(network: Network) -> list[Node]:
    """List the convolutions over the image. Those in attention gates are tiny and stay float."""
    pooled = pooled_tensors(network)
    return [
        node
        for node in network.nodes
        if node.op == "Conv" and has_float_weights(node, network) and node.output not in pooled
    ]


def calibrate(
    network: Network,
    tiles: Floats,
    quick: bool = False,
    plain: bool = False,
    nearest: str = "",
    stretches: Sequence[Floats] = (),
    windowed: Callable[[Network], Network] = lambda network: network,
) -> Calibration:
    """Calibrate on normalised NCHW `tiles`. `quick` takes only ranges, and rounds to nearest.

    `plain` is for features rather than images: they keep one scale, and are not turned. Layers
    whose names begin with `nearest` round to nearest too, and so can still share weights.
    `stretches` are larger images, each CHW, for the `windowed` network of continuous mode.
    """
    # A dim band would get few of the 256 levels, so each band is given a scale of its own.
    band_scale = np.abs(tiles).max((0, 2, 3))
    band_scale = np.maximum(band_scale, max(1e-4 * band_scale.max(), 1e-12)).astype(np.float32)
    rescaled = None if plain else rescale_bands(network, band_scale)
    if rescaled is None:
        rescaled = network
        band_scale = np.ones_like(band_scale)
    views = [tile / band_scale[:, None, None] for tile in tiles]
    views = views if quick or plain else _augment(views)
    layers = [] if quick else [n for n in quantisable_layers(rescaled) if _fits(n, rescaled)]
    layers = [layer for layer in layers if not (nearest and layer.name.startswith(nearest))]
    tensors = list(rescaled.producers())
    on_tiles = open_probe(rescaled, tensors)
    passes = [(on_tiles, view, _PATCHES // len(views) + 1) for view in views]
    if stretches:
        streamed = windowed(rescaled)
        probe = open_probe(streamed, sorted(set(tensors).intersection(streamed.producers())))
        count = _PATCHES // 2 // len(stretches) + 1
        passes += [(probe, each / band_scale[:, None, None], count) for each in stretches]
    ranges: dict[str, tuple[float, float]] = {}
    patches: dict[str, list[Floats]] = {layer.output: [] for layer in layers}
    random = np.random.default_rng(0)
    with progress_bar("calibrating", len(passes) + len(layers)) as bar:
        for probe, view, count in passes:
            values = probe(np.ascontiguousarray(view[None]))
            for name, value in values.items():
                if value.dtype == np.float32 and value.size:
                    extend_range(ranges, name, value)
            for layer in layers:
                drawn = _patches(layer, values[layer.inputs[0]][0], count, random)
                patches[layer.output].append(drawn)
            bar.update()
        moments = {}
        for layer in layers:
            moments[layer.output] = Moments.of(np.concatenate(patches.pop(layer.output)))
            bar.update()
    return Calibration(rescaled, band_scale, ranges, moments)


def extend_range(ranges: dict[str, tuple[float, float]], name: str, values: Floats) -> None:
    """Widen the range of the tensor `name` to hold `values`."""
    low, high = ranges.get(name, (np.inf, -np.inf))
    ranges[name] = min(low, float(values.min())), max(high, float(values.max()))


def _fits(layer: Node, network: Network) -> bool:
    size = network.constants[layer.inputs[1]][0].size
    return bool(layer.attrs.get("group", 1) == 1 and size <= _LONGEST_PATCH)


def _augment(tiles: list[Floats]) -> list[Floats]:
    """Stretch a small sample with turned copies: an aircraft may cross a scene at any heading."""
    turns = min(4, -(-_MIN_VIEWS // len(tiles)))
    return [np.rot90(tile, turn, (1, 2)) for turn in range(turns) for tile in tiles]


def _patches(layer: Node, image: Floats, count: int, random: np.random.Generator) -> NDArray[Any]:
    top, left, bottom, right = layer.attrs["pads"]
    down, across = layer.attrs.get("dilations", [1, 1])
    height, width = layer.attrs["kernel_shape"]
    padded = np.pad(image, [(0, 0), (top, bottom), (left, right)])
    extent = (height - 1) * down + 1, (width - 1) * across + 1
    windows = sliding_window_view(padded, extent, (1, 2))[..., ::down, ::across]
    places = random.permutation(windows.shape[1] * windows.shape[2])[:count]
    rows, columns = np.divmod(places, windows.shape[2])
    drawn: NDArray[Any] = np.moveaxis(windows, 0, 2)[rows, columns].reshape(len(places), -1)
    return drawn
