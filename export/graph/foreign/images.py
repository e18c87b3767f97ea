"""Makes a network of whole images take any batch of NCHW tiles, and give NCHW scores."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..dense.lowering import channels_first
from ..network import Network, Port, image_port
from ..operators import NORMS, live_tensors
from ..probe import Size, shapes
from ..writer import GraphWriter
from .batches import for_any_batch, taking_batches
from .conventions import UnsupportedError
from .layouts import InputLayout, giving_nchw, likely_output_layout
from .settling import settled
from .trials import blank_values, output_or_none

_MAX_PIECES = 16  # of a fixed oblong size, in one square tile


@dataclass(frozen=True)
class ImageScores:
    """How a file gives the scores of one image."""

    size: Size
    """Of that image."""
    shape: tuple[int, ...]
    """Of the scores, with a batch axis and with the pixels on a grid."""
    layout: str
    factor: int
    """By which they are smaller than the image."""

    @property
    def count(self) -> int:
        return self.shape[self.layout.index("c")] if "c" in self.layout else 1


def reshaped(network: Network, shape: tuple[int, ...]) -> Network:
    """Return the network with its output in this shape, but for any batch."""
    result = network.extended()
    target = result.constant([-1, *shape[1:]], np.int64)
    result.outputs = [Port(result.add("Reshape", network.outputs[0].name, target), "float32", ())]
    return result


def with_nchw_scores(
    network: Network,
    given: tuple[int, ...],
    size: Size,
    source: InputLayout,
    class_axis: int | None,
    layout: str | None,
) -> tuple[Network, ImageScores]:
    """Put the output, which has the shape `given` for one image of `size`, into NCHW."""
    shape = given
    if not (layout.startswith("n") if layout else shape[0] == 1):
        shape, layout = (1, *shape), layout and f"n{layout}"
        class_axis = None if class_axis is None else class_axis + 1
        g = GraphWriter(network.extended())
        g.graph.outputs = [Port(g("Unsqueeze", network.outputs[0].name, [0]), "float32", ())]
        network = g.graph
    if len(shape) == 3 and math.prod(size) in shape[1:]:
        at = shape.index(math.prod(size))  # Pixels in one row, as Keras models often end.
        shape = (*shape[:at], *size, *shape[at + 1 :])
        class_axis = class_axis and class_axis + (class_axis > at)
        network = reshaped(network, shape)
    layout = layout or likely_output_layout(network, shape, source, class_axis, size)
    sizes = dict(zip(layout, shape, strict=False))
    gives = f"gives {list(given)} for a tile of {size[0]} x {size[1]}"
    named = math.prod(sizes.get(letter, 1) for letter in "chw")
    if len(layout) != len(shape) or "w" not in sizes or math.prod(shape) != named:
        fix = "Export it with scores for each pixel, and name their axes with --output-layout."
        raise UnsupportedError(gives, fix)
    network = giving_nchw(network, layout)
    factor = size[0] // sizes["h"]
    if (sizes["h"] * factor, sizes["w"] * factor) != size or _crops(network, size, factor):
        fix = (
            "Pad its convolutions, give a --tile that its strides divide, or give --patch; "
            "and check --input-layout."
        )
        raise UnsupportedError(f"{gives}, which is no whole fraction of it", fix)
    return network, ImageScores(size, shape, layout, factor)


def _crops(network: Network, size: Size, factor: int) -> bool:
    """Tell whether small scores cover only the middle of the tile, as unpadded layers give."""
    if factor == 1:
        return False
    blank = np.zeros((1, int(network.inputs[0].shape[1]), 2 * size[0], 2 * size[1]), np.float32)
    larger = output_or_none(network, blank)
    return larger is not None and larger.shape[2] not in (size[0] // factor, 2 * size[0] // factor)


def sees_whole_input(network: Network, size: Size) -> bool:
    """Tell whether it pools over its whole input, normalises by it, or attends to all of it.

    A pooled tensor does not grow with the image, and a map of attention grows faster.
    """
    small, large = shapes(network, *size), shapes(network, 2 * size[0], 2 * size[1])
    growths = (
        math.prod(large[name]) / max(math.prod(small[name]), 1)
        for name in live_tensors(network).intersection(small)
    )
    has_norms = any(node.op in NORMS for node in network.nodes)
    return has_norms or any(growth in (1, 16) for growth in growths)


def fits_a_square(size: Size) -> bool:
    return math.lcm(*size) ** 2 <= _MAX_PIECES * math.prod(size)


def as_it_is(network: Network, scores: ImageScores, tile: int) -> Network:
    """Return a network that has no canonical form, in NCHW where it can be, for a square tile."""
    size = scores.size
    form = channels_first(network, *size)
    form = settled(form, values := blank_values(form, size))
    if size[0] == size[1]:
        return form
    return _in_pieces(taking_batches(for_any_batch(form, values, size)), scores, tile)


def for_tiles(form: Network, scores: ImageScores, tile: int) -> Network:
    """Check that a network runs on a tile, and free its batch if that can be done."""
    values = blank_values(form, (tile, tile))
    shape = values[form.outputs[0].name].shape
    if np.any(np.multiply(shape[2:], scores.factor) != tile) or shape[:2] != (1, scores.count):
        cause = (
            f"gives {list(shape)} for a tile of {tile} x {tile}, which is no whole fraction of it"
        )
        raise UnsupportedError(cause, "Leave out --tile.")
    return for_any_batch(form, values, (tile, tile))


def _in_pieces(network: Network, scores: ImageScores, tile: int) -> Network:
    """Cut each square tile into the oblong pieces that are all the network takes."""
    (lines, samples), whole = scores.size, math.lcm(*scores.size)
    cause = f"runs only on {lines} x {samples} pixels, which"
    if not fits_a_square(scores.size):
        fix = "Export it for a square input."
        raise UnsupportedError(f"{cause} fill no square of a useful size", fix)
    if tile % whole:
        raise UnsupportedError(f"{cause} do not fill a tile of {tile}", "Leave out --tile.")
    g = GraphWriter(network.blank())
    bands, image = int(network.inputs[0].shape[1]), g.graph.fresh("tile")
    down, across, side = tile // lines, tile // samples, tile // scores.factor
    grid = g("Reshape", image, [-1, bands, down, lines, across, samples])
    pieces = g("Transpose", grid, perm=[0, 2, 4, 1, 3, 5])
    g("Reshape", pieces, [-1, bands, lines, samples], output=network.inputs[0].name)
    g.graph.nodes += network.nodes
    shape = [-1, down, across, scores.count, side // down, side // across]
    grid = g("Transpose", g("Reshape", network.outputs[0].name, shape), perm=[0, 3, 1, 4, 2, 5])
    result = g("Reshape", grid, [-1, scores.count, side, side])
    return replace(
        g.graph, inputs=[image_port(image, bands)], outputs=[Port(result, "float32", ())]
    )
