"""The canonical form of a network of images: NCHW throughout, and tied to no size or batch.

All arithmetic on shapes is done at one size and folded away. What that leaves tied to the size is
then freed, and the result is tried at another size. So no rule need know how an exporter computes
a pad, a crop or a scale.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..affine import fold_affine
from ..dense.lowering import channels_first
from ..margins import add_crop, pad_in_pools
from ..network import Network, Node, image_port
from ..operators import ELEMENTWISE, has_float_weights, live_tensors, pooled_tensors
from ..patterns import Matcher, MismatchError, expect
from ..probe import Size, Values, all_tensors, logits, noise
from ..sizes import settle_sizes
from ..spellings import over_blocks, respell
from ..vectors import lift_vectors
from ..writer import GraphWriter
from .settling import settled
from .trials import is_close, output_or_none

Images = dict[tuple[int, ...], str]
"""The latest image of each shape: channels, lines and samples."""
_SWAP_BATCH = [1, 0, 2, 3]
_MIN_GLOBAL_KERNEL = 4  # A smaller window may cover the last level of a U-Net by chance.


def canonical_form(network: Network, size: Size, is_fixed: bool) -> Network | None:
    """Return the canonical form of an NCHW network that runs at `size`, or None if it has none.

    Unless the file `is_fixed` at that size, the form must equal it at another size too.
    """
    values = all_tensors(network, *size)
    form = lift_vectors(settled(network, values, sizes_too=True), values).pruned()
    form = channels_first(_with_dilations(form), *size)
    values = all_tensors(form, *size)
    for step in respell, settle_sizes, _with_true_averages, _freed:
        form = step(form, values).pruned()
    values = all_tensors(form, *size)
    form = settled(form, values)
    form = fold_affine(
        form, {name: value.shape for name, value in values.items()}, layers_too=False
    )
    _, classes, lines, samples = values[form.outputs[0].name].shape
    larger = noise(1, int(network.inputs[0].shape[1]), 2 * size[0], 3 * size[1])
    ours = output_or_none(form, larger)
    if ours is None or ours.shape != (1, classes, 2 * lines, 3 * samples):
        return None
    theirs = None if is_fixed else output_or_none(network, larger)
    is_evidence = theirs is not None and theirs.shape == ours.shape
    return None if is_evidence and not is_close(ours, theirs, network) else form


def _with_dilations(network: Network) -> Network:
    """Write TensorFlow's convolution between a SpaceToBatch and a BatchToSpace as a dilated one."""
    result, match = network.blank(), Matcher(network)

    def before_swap(name: str) -> str:
        swap = match.node(name, "Transpose")
        expect(swap.attrs.get("perm") == _SWAP_BATCH)
        return swap.inputs[0]

    for node in network.nodes:
        with suppress(MismatchError):
            expect(node.op == "DepthToSpace" and node.attrs.get("mode", "DCR") == "DCR")
            conv = match.node(before_swap(node.inputs[0]), "Conv")
            split = match.node(before_swap(conv.inputs[0]), "SpaceToDepth")
            rate = split.attrs["blocksize"]
            expect(rate == node.attrs["blocksize"] and has_float_weights(conv, network))
            expect(not any(conv.attrs.get("pads", ())) and "SAME" not in str(conv.attrs))
            expect(set(conv.attrs.get("strides", [1]) + conv.attrs.get("dilations", [])) == {1})
            inputs = result.add("Transpose", split.inputs[0], perm=_SWAP_BATCH), *conv.inputs[1:]
            dilated = result.fresh("dilated")
            attrs = conv.attrs | {"dilations": [rate] * 2}
            result.nodes.append(Node("Conv", inputs, (dilated,), attrs, conv.name))
            node = Node("Transpose", (dilated,), node.outputs, {"perm": _SWAP_BATCH})
        result.nodes.append(node)
    return result.pruned()


def _with_true_averages(network: Network, values: Values) -> Network:
    """Take out the division by which timm's pools leave their padding out of the average."""
    network = pad_in_pools(network)
    result, match = network.blank(), Matcher(network)
    for node in network.nodes:
        with suppress(MismatchError):
            expect(node.op == "Div")
            pool, shares = match.node(node.inputs[0], "AveragePool"), match.constant(node.inputs[1])
            source = image_port(pool.inputs[0], 1)
            alone = Network([pool], {}, [source], [image_port(pool.output, 1)], network.opset)
            inside = logits(alone, np.ones((1, 1, *values[source.name].shape[2:]), np.float32))
            expect(shares.shape[-2:] == inside.shape[2:] and np.allclose(shares, inside))
            attrs = pool.attrs | {"count_include_pad": 0}
            node = replace(pool, outputs=node.outputs, attrs=attrs)
        result.nodes.append(node)
    return result


def _freed(network: Network, values: Values) -> Network:
    """Rewrite each node whose constants hold the size of the image, so that they do not."""
    result = network.blank()
    known, live = network.constants | values, live_tensors(network)
    images = {values[port.name].shape[1:]: port.name for port in network.inputs}
    for node in network.nodes:
        is_image = node.output in live and known[node.output].ndim == 4
        is_set = node.output in live and live.isdisjoint(node.inputs[1:])
        if is_set and node.op in ("Reshape", "Expand"):
            _add_reshape(node, known, images, result)
        elif is_image and node.op == "Resize" and known[node.inputs[0]].shape[2:] == (1, 1):
            _add_spread(node, known, images, result)
        elif is_set and is_image and node.op == "Slice":
            _add_slice(node, known, result)
        elif is_image and node.op in ("AveragePool", "MaxPool") and _is_global(node, known):
            result.add(f"Global{node.op}", node.inputs[0], output=node.output)
        elif is_image and node.op in ELEMENTWISE:
            inputs = (_without_grid(name, node, known, result) for name in node.inputs)
            result.nodes.append(replace(node, inputs=tuple(inputs)))
        else:
            result.nodes.append(node)
        if is_image:
            images[known[node.output].shape[1:]] = node.output
    return result


def _add_reshape(node: Node, known: Values, images: Images, result: Network) -> None:
    """Take the batch from the input, and an image's size from an earlier image of that size."""
    g = GraphWriter(result)
    before, after = known[node.inputs[0]].shape, known[node.output].shape
    batch = 0 if node.op == "Reshape" else 1
    target: str | list[int] = [batch, *after[1:]]
    if before[:1] != (1,) or after[:1] != (1,):
        target = node.inputs[1]
    elif size := _size_like(after, images, g):
        target = g("Concat", [batch, after[1]], size, axis=0)
    elif node.op == "Reshape" and len(before) == 4 and min(before[2:]) > 1:
        is_flattened = after[-1] % (before[2] * before[3]) == 0
        target = [batch, *after[1:-1], -1] if is_flattened else target
    g(node.op, node.inputs[0], target, output=node.output)


def _size_like(shape: tuple[int, ...], images: Images, g: GraphWriter) -> str | None:
    """Add the lines and samples of the latest image that has those of `shape`, if one does."""
    alike = [name for own, name in images.items() if own[1:] == shape[2:] != (1, 1)]
    return g("Shape", alike[-1], start=2) if alike else None


def _add_spread(resize: Node, known: Values, images: Images, result: Network) -> None:
    """Spread a pooled vector over an image of any size. Any other single pixel keeps its scale."""
    g, source = GraphWriter(result), resize.inputs[0]
    is_pooled = source in pooled_tensors(result)
    if is_pooled and (size := _size_like(known[resize.output].shape, images, g)):
        sizes = g("Concat", g("Shape", source, end=2), size, axis=0)
        resize = replace(resize, inputs=(source, "", "", sizes))
    result.nodes.append(resize)


def _add_slice(node: Node, known: Values, result: Network) -> None:
    """Write a cut across the image as a crop, or as a window if it takes every so many pixels."""
    shape = known[node.inputs[0]].shape
    given: list[list[int]] = [known[name].tolist() if name else [] for name in node.inputs[1:]]
    starts, stops, axes, steps = [*given, [], []][:4]
    parts = [range(size) for size in shape]
    for k, axis in enumerate(axes or range(len(starts))):
        parts[axis] = parts[axis][starts[k] : stops[k] : steps[k] if steps else 1]
    down, across = parts[2:]
    strides = [down.step, across.step]
    is_spatial = parts[:2] == [range(size) for size in shape[:2]] and down and across
    if is_spatial and strides == [1, 1]:
        margins = down.start, across.start, shape[2] - down.stop, shape[3] - across.stop
        add_crop(result, node.inputs[0], np.array(margins), node.output)
    elif is_spatial and shape[2:] == (len(down) * down.step, len(across) * across.step):
        picks = np.zeros(strides)
        picks[down.start, across.start] = 1
        result.nodes.append(over_blocks(node, picks, shape[1], result))
    else:
        result.nodes.append(node)


def _is_global(pool: Node, known: Values) -> bool:
    kernel = tuple(pool.attrs["kernel_shape"])
    covers = kernel == known[pool.inputs[0]].shape[2:] and not any(pool.attrs["pads"])
    return covers and min(kernel) >= _MIN_GLOBAL_KERNEL and len(pool.outputs) == 1


def _without_grid(name: str, node: Node, known: Values, result: Network) -> str:
    """Shrink a constant image that is the same at every pixel, such as `zeros_like` leaves."""
    value = result.constants.get(name)
    if value is None or value.ndim < 2 or np.prod(value.shape[-2:]) <= 1:
        return name
    others = (known[each] for each in node.inputs if each and each not in result.constants)
    corner = value[..., :1, :1]
    is_spread = any(each.shape[-2:] == value.shape[-2:] for each in others)
    return result.constant(corner) if is_spread and (value == corner).all() else name
