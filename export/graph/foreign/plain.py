"""The passes in order: from a file's graph to the plain one, with a record of what was assumed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..affine import fold_affine
from ..classical.operators import standard_operators
from ..dense.lowering import dense_classifier
from ..dense.patchwise import patch_by_patch, patch_cost
from ..dense.views import NoDenseFormError
from ..network import ML_DOMAIN, Network, image_port
from ..operators import multiply_adds
from ..probe import Size, Values, shapes
from .bands import with_bands
from .batches import batch_to_try, for_any_batch, for_one_item, taking_batches
from .canonical import canonical_form
from .conventions import Conventions, UnsupportedError
from .decision import Decision, decide, deciding, enlarged
from .images import (
    ImageScores,
    as_it_is,
    fits_a_square,
    for_tiles,
    reshaped,
    sees_whole_input,
    with_nchw_scores,
)
from .layouts import InputLayout, input_of, taking_nchw
from .outputs import OutputActivation, chosen_output, giving_scores, is_minimised, last_operator
from .quantised import dequantised, is_quantised
from .reading import in_float32
from .score_kinds import full_scale, rises_with_distance
from .settling import settled, taken_branches
from .trials import blank_values

DEFAULT_TILE = 64
_COSTLY = 2**18  # multiply-adds a pixel, at which the checks on whole tiles would take minutes
_CUTTING_COST = 16  # multiply-adds that take as long as copying one value into a patch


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
    scores: ImageScores | None = None
    """How the file gives those of a whole image."""
    only_size: Size | None = None
    """The one size at which the file runs, where the plain graph takes others."""
    in_pieces: bool = False
    """Whether each tile is cut into pieces of that size."""
    batch: int = 1
    """How many items the file is given at once."""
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
    network: Network,
    conventions: Conventions,
    tile: int | None,
    rounding: bool,
    from_sklearn: bool,
    bands: Callable[[], int | None] = lambda: None,
) -> Plain:
    """Make the plain graph or raise UnsupportedError.

    `rounding` keeps a quantised file's own. `bands` is asked if the file leaves their number free.
    """
    found = input_of(network, conventions.input_layout)
    network = in_float32(network)
    lines, samples = conventions.patch or found.size("h"), conventions.patch or found.size("w")
    size = (lines, samples) if lines and samples else (tile or lines or DEFAULT_TILE,) * 2
    if not found.size("c"):
        found = with_bands(network, found, size, bands())
    plain = Plain(taking_nchw(network, found), found)
    values = _add_scores(plain, conventions, size, rounding)
    shape = values[plain.network.outputs[0].name].shape
    last = last_operator(plain.network)
    kinds = full_scale(plain.network), rises_with_distance(plain.network)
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
        count = _from_images(plain, conventions, size, shape, tile)
    plain.decision = decide(
        count, plain.head, last, conventions, from_sklearn, plain.output, *kinds
    )
    decided = deciding(plain.network, plain.decision)
    if plain.patch or None in plain.decision.sources:
        decided = fold_affine(decided, shapes(decided, *plain.patch or (plain.tile,) * 2))
    port = image_port(decided.outputs[0].name, len(plain.decision.sources))
    plain.network = replace(decided, outputs=[port])
    plain.assumed["classes"] = plain.decision.description
    return plain


def _add_scores(plain: Plain, conventions: Conventions, size: Size, rounding: bool) -> Values:
    """Make `plain` a float network of standard operators, whose one output is the scores."""
    network = plain.network
    plain.batch = batch = plain.input.size("n") or batch_to_try(network, size)
    values = blank_values(network, size, batch)
    port = chosen_output(network, values, conventions.output_name)
    are_distances = is_minimised(network, port)
    others = [repr(each.name) for each in network.outputs if each != port]
    rest = f"; {', '.join(others)} left out (--output-name)" if others else ""
    plain.output, plain.assumed["output"] = port.name, f"{port.name!r}{rest}"
    plain.assumed["input"] = f"{plain.input.port.dtype}, axes {plain.input.layout} (--input-layout)"
    network = replace(network, outputs=[port]).pruned()
    while simpler := taken_branches(network, values):
        network = simpler
        values = blank_values(simpler, size, batch)
    network = settled(network, values)
    if any(node.op == "SVMClassifier" for node in network.nodes):
        plain.float_only = "an SVM's votes rest on small differences of large sums"
    network, head = giving_scores(network, values)
    plain.head = replace(head, smallest_wins=head.smallest_wins or are_distances)
    if batch > 1:
        network = for_one_item(network, values, size, batch)
    if is_quantised(network):
        network = dequantised(network, rounding)
        kept = "its own rounding, in float" if rounding else "Swath's rounding in place of its own"
        plain.form = f"It is already quantised, and runs with {kept}"
    if any(node.domain == ML_DOMAIN for node in network.nodes):
        network = standard_operators(network, blank_values(network, size))
    values = blank_values(network, size)
    plain.network = settled(network, values)
    return values


def _from_classifier(plain: Plain, patch: Size, values: Values) -> int:
    count = values[plain.network.outputs[0].name].size
    network = reshaped(plain.network, (1, count))
    cost = patch_cost(network, patch)
    unit = "pixel" if patch == (1, 1) else "patch"
    try:
        plain.network = dense_classifier(network, patch)
        dense = multiply_adds(plain.network, shapes(plain.network, 1, 1))
        values_cut = math.prod(patch) * int(network.inputs[0].shape[1])
        if patch != (1, 1) and dense > cost + _CUTTING_COST * values_cut:
            raise NoDenseFormError(f"that would take {dense:,} multiply-adds a pixel")
    except NoDenseFormError as error:
        values = values | {network.outputs[0].name: np.zeros((1, count))}
        network = for_any_batch(network, values, patch)
        plain.network = patch_by_patch(taking_batches(network), patch, count)
        plain.cost, plain.float_only = cost, f"it runs {unit} by {unit}"
        price = f", at {cost:,} multiply-adds a pixel" if cost else ""
        form = f"It has no dense form, since {error}. It runs {unit} by {unit}{price}"
        if network.inputs[0].shape[0] == 1:
            form += ", and one at a time: with a free batch axis it would be faster"
    else:
        form = "It runs as 1 x 1 convolutions over whole lines"
        if patch != (1, 1):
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


def _from_images(
    plain: Plain, conventions: Conventions, size: Size, shape: tuple[int, ...], tile: int | None
) -> int:
    before, scores = with_nchw_scores(
        plain.network, shape, size, plain.input, plain.head.class_axis, conventions.output_layout
    )
    is_fixed = bool(plain.input.size("h"))
    canonical = canonical_form(before, size, is_fixed)
    has_own_oblong = size[0] != size[1] and fits_a_square(size) and not tile
    if canonical and has_own_oblong and sees_whole_input(canonical, size):
        canonical = None  # Its answer on a square would not be the file's own.
    plain.in_pieces = not canonical and size[0] != size[1]
    plain.only_size = size if is_fixed and (canonical or plain.in_pieces) else None
    plain.tile = tile or (size[0] if canonical else math.lcm(*size))
    network = for_tiles(canonical or as_it_is(before, scores, plain.tile), scores, plain.tile)
    if plain.in_pieces:
        plain.assumed["pieces"] = f"each tile runs as pieces of {size[0]} x {size[1]}, its one size"
    plain.scores, plain.rewritten = scores, (before, network)
    plain.assumed["output"] = f"axes {scores.layout} (--output-layout) of {plain.assumed['output']}"
    if scores.factor > 1:
        plain.enlargement = conventions.enlarge or ("nearest" if plain.head.decides else "bilinear")
        network = enlarged(network, scores.factor, plain.enlargement)
        plain.assumed["size"] = f"enlarged {scores.factor} times, {plain.enlargement} (--enlarge)"
    plain.network = network
    return scores.count
