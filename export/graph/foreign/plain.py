"""The passes in order: from a file's graph to the plain one, with a record of what was assumed."""

from dataclasses import dataclass, field, replace

import numpy as np

from ....formats.errors import first_line
from ..affine import fold_affine
from ..dense.lowering import channels_first, dense_classifier
from ..dense.patchwise import patch_by_patch, patch_cost
from ..dense.views import NoDenseFormError
from ..network import ML_DOMAIN, Network, Port, image_port
from ..operators import multiply_adds
from ..probe import Values, open_probe, shapes
from .classical import standard_operators
from .conventions import Conventions, UnsupportedError
from .decision import Decision, decide, deciding, enlarged
from .layouts import InputLayout, giving_nchw, input_of, likely_output_layout, taking_nchw
from .outputs import OutputActivation, chosen_output, giving_scores, last_operator
from .quantised import dequantised, is_quantised
from .reading import in_float32
from .settling import settled, taken_branches, with_free_batch

DEFAULT_TILE = 64
_COSTLY = 2**21  # multiply-adds a pixel, at which the checks on whole tiles would take minutes
Size = tuple[int, int]


@dataclass
class Plain:
    """A plain graph in the making, and how it relates to the file."""

    network: Network
    input: InputLayout
    output: str = ""
    head: OutputActivation = field(default_factory=OutputActivation)
    decision: Decision = field(default_factory=lambda: Decision((), None, None, ""))
    tile: int = DEFAULT_TILE
    patch: Size | None = None
    """What a classifier takes for one pixel's class; None for a network of whole images."""
    layout: str = "nchw"
    """Of an image's scores in the file."""
    shape: tuple[int, ...] = ()
    """Theirs, for one tile."""
    factor: int = 1
    """By which they are enlarged."""
    enlargement: str = "bilinear"
    rewritten: tuple[Network, Network] | None = None
    """The scores' network before and after its layers were rewritten, if they were."""
    assumed: dict[str, str] = field(default_factory=dict)
    form: str | None = None
    """How a classifier, or a quantised network, is run."""
    cost: int | None = None
    """Multiply-adds a pixel, if they are not those of the plain graph's convolutions."""
    float_only: str | None = None
    """Why it has nothing to quantise."""


def plain_graph(
    network: Network, conventions: Conventions, tile: int | None, rounding: bool, from_sklearn: bool
) -> Plain:
    """Make the plain graph or raise UnsupportedError. `rounding` keeps a quantised file's."""
    found = input_of(network, conventions.input_layout)
    plain = Plain(taking_nchw(in_float32(network), found), found)
    lines, samples = conventions.patch or found.size("h"), conventions.patch or found.size("w")
    size = (lines, samples) if lines and samples else (tile or lines or DEFAULT_TILE,) * 2
    values = _add_scores(plain, conventions, size, rounding)
    shape = values[plain.network.outputs[0].name].shape
    last = last_operator(plain.network)
    if sum(count > 1 for count in shape) < 2:
        if not (lines and samples):
            fix = "If it classifies the middle of a patch, give the patch's side with --patch."
            raise UnsupportedError("gives one class for an image of any size", fix)
        plain.patch = size
        plain.tile = tile or max(DEFAULT_TILE, 2 * max(size))
        count = _from_classifier(plain, size, values)
        if (plain.cost or 0) > _COSTLY:
            plain.tile = tile or DEFAULT_TILE // 2
    elif conventions.patch:
        cause = f"gives {list(shape)} for a patch, not one pixel's scores"
        raise UnsupportedError(cause, "Leave out --patch, or give the size that it was made for.")
    else:
        plain.tile = tile or size[0]
        count = _from_images(plain, conventions, values if size == (plain.tile,) * 2 else None)
    plain.decision = decide(count, plain.head, last, conventions, linear=from_sklearn)
    decided = deciding(plain.network, plain.decision)
    if plain.rewritten or None in plain.decision.sources:
        decided = fold_affine(decided, shapes(decided, *plain.patch or (plain.tile,) * 2))
    port = image_port(decided.outputs[0].name, len(plain.decision.sources))
    plain.network = replace(decided, outputs=[port])
    plain.assumed["classes"] = plain.decision.description
    return plain


def _values(network: Network, size: Size, batch: int = 1) -> Values:
    blank = np.zeros((batch, int(network.inputs[0].shape[1]), *size), np.float32)
    try:
        return network.constants | open_probe(network, list(network.producers()))(blank)
    except Exception as error:  # ONNX Runtime's exceptions share no narrower base
        cause = f"does not run on {size[0]} x {size[1]} pixels: {first_line(error)}"
        fix = (
            "Give the training size with --tile (--patch for a patch classifier), and check "
            "--input-layout. Custom operators must be exported as standard ones."
        )
        raise UnsupportedError(cause, fix) from error


def _add_scores(plain: Plain, conventions: Conventions, size: Size, rounding: bool) -> Values:
    """Make `plain` a float network of standard operators, whose one output is the scores."""
    network = plain.network
    batch = plain.input.size("n") or 1
    values = _values(network, size, batch)
    port = chosen_output(network, values, conventions.output_name)
    others = [repr(each.name) for each in network.outputs if each != port]
    rest = f"; {', '.join(others)} left out (--output-name)" if others else ""
    plain.output, plain.assumed["output"] = port.name, f"{port.name!r}{rest}"
    plain.assumed["input"] = f"{plain.input.port.dtype}, axes {plain.input.layout} (--input-layout)"
    network = replace(network, outputs=[port]).pruned()
    while simpler := taken_branches(network, values):
        network = simpler
        values = _values(simpler, size, batch)
    network = settled(network, values)
    if batch > 1:
        network = with_free_batch(network, values, batch)
    if any(node.op == "SVMClassifier" for node in network.nodes):
        plain.float_only = "an SVM's votes rest on small differences of large sums"
    network, plain.head = giving_scores(network, values)
    if is_quantised(network):
        network = dequantised(network, rounding)
        kept = "its own rounding, in float" if rounding else "Swath's rounding in place of its own"
        plain.form = f"It is already quantised, and runs with {kept}"
    if any(node.domain == ML_DOMAIN for node in network.nodes):
        network = standard_operators(network, _values(network, size))
    values = _values(network, size)
    plain.network = settled(network, values)
    return values


def _reshaped(network: Network, shape: tuple[int, ...]) -> Network:
    """Return the network with its output in this shape, but for any batch."""
    result = network.extended()
    target = result.constant([-1, *shape[1:]], np.int64)
    result.outputs = [Port(result.add("Reshape", network.outputs[0].name, target), "float32", ())]
    return result


def _from_classifier(plain: Plain, patch: Size, values: Values) -> int:
    count = values[plain.network.outputs[0].name].size
    network = _reshaped(plain.network, (1, count))
    cost = patch_cost(network, patch)
    unit = "pixel" if patch == (1, 1) else "patch"
    try:
        plain.network = dense_classifier(network, patch)
    except NoDenseFormError as error:
        values = values | {network.outputs[0].name: np.zeros((1, count))}
        network = with_free_batch(network, values, batch=1)
        plain.network = patch_by_patch(network, patch, count)
        plain.cost, plain.float_only = cost, f"it runs {unit} by {unit}"
        price = f", at {cost:,} multiply-adds a pixel" if cost else ""
        form = f"It has no dense form, since {error}. It runs {unit} by {unit}{price}"
    else:
        form = "It runs as 1 x 1 convolutions over whole lines"
        if patch != (1, 1):
            dense = multiply_adds(plain.network, shapes(plain.network, 1, 1))
            form = (
                f"It runs as the equal dense network: {dense:,} multiply-adds a pixel, not {cost:,}"
            )
    if patch != (1, 1):
        plain.assumed["patch"] = (
            f"{patch[0]} x {patch[1]}, for the pixel at line {patch[0] // 2}, sample "
            f"{patch[1] // 2} of it; past the image's edge come zeros, "
            + ("in each layer" if plain.cost is None else "after normalisation")
        )
    plain.form = f"{plain.form}. {form}" if plain.form else form
    plain.rewritten = network, plain.network
    return count


def _from_images(plain: Plain, conventions: Conventions, values: Values | None) -> int:
    network, tile = plain.network, plain.tile
    shape = (values or _values(network, (tile, tile)))[network.outputs[0].name].shape
    if len(shape) == 3 and tile**2 in shape[1:] and plain.head.class_axis is None:
        at = shape.index(tile**2)  # Pixels in one row, as Keras models often end.
        shape = (*shape[:at], tile, tile, *shape[at + 1 :])
        network = _reshaped(network, shape)
    plain.shape = shape
    layout = conventions.output_layout or likely_output_layout(
        network, shape, plain.input, plain.head.class_axis
    )
    sizes = dict(zip(layout, shape, strict=False))
    gives = f"gives {list(shape)} for a tile of {tile} x {tile}"
    if (
        len(layout) != len(shape)
        or "w" not in sizes
        or np.prod(shape) != np.prod([sizes.get(k, 1) for k in "chw"])
    ):
        fix = "Export it with scores for each pixel, and name their axes with --output-layout."
        raise UnsupportedError(gives, fix)
    if sizes["h"] != sizes["w"] or tile % sizes["h"] or _crops(network, layout, tile, sizes["h"]):
        fix = "Pad its convolutions, give a --tile that its strides divide, or give --patch."
        raise UnsupportedError(f"{gives}, which is no whole fraction of it", fix)
    plain.layout, plain.factor = layout, tile // sizes["h"]
    plain.assumed["output"] = f"axes {layout} (--output-layout) of {plain.assumed['output']}"
    before = giving_nchw(network, layout)
    network = channels_first(before, tile)
    if [(n.op, n.output) for n in network.nodes] != [(n.op, n.output) for n in before.nodes]:
        network = settled(network, _values(network, (tile, tile)))
        plain.rewritten = before, network
    if plain.factor > 1:
        plain.enlargement = conventions.enlarge or ("nearest" if plain.head.decides else "bilinear")
        network = enlarged(network, plain.factor, plain.enlargement)
        plain.assumed["size"] = f"enlarged {plain.factor} times, {plain.enlargement} (--enlarge)"
    plain.network = network
    return int(sizes.get("c", 1))


def _crops(network: Network, layout: str, tile: int, side: int) -> bool:
    """Tell whether small scores cover only the middle of the tile, as unpadded layers give."""
    if side == tile:
        return False
    try:
        larger = _values(network, (2 * tile, 2 * tile))[network.outputs[0].name]
    except UnsupportedError:
        return False
    return bool(larger.shape[layout.index("h")] != 2 * side)
