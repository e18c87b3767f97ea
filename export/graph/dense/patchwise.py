"""Runs a classifier that has no dense form on a patch around each pixel, a line at a time."""

import math
from dataclasses import replace

import numpy as np

from ..network import Network, Port, image_port
from ..probe import all_tensors
from ..writer import GraphWriter


def patch_by_patch(classifier: Network, patch: tuple[int, int], classes: int) -> Network:
    """Turn a classifier from `[n, bands, *patch]` to `[n, classes]` into a network of images.

    A convolution stacks the lines of each patch as channels, and a Scan does the rest for one line
    after another. So it streams like any window, and only one line's patches are ever in memory.
    """
    source, lines = classifier.inputs[0], patch[0]
    bands = int(source.shape[1])
    result = Network([], {}, [replace(source, name="image")], [], classifier.opset)
    stacked = "image"
    if lines > 1:
        picks = np.tile(np.eye(lines, dtype=np.float32), (bands, 1))[:, None, :, None]
        pads = [lines // 2, 0, (lines - 1) // 2, 0]
        stacked = result.add("Conv", stacked, result.constant(picks), group=bands, pads=pads)
    body = _one_line(classifier, patch, classes).as_body("patch")
    axes = {"scan_input_axes": [2], "scan_output_axes": [2]}
    scores = result.add("Scan", stacked, output=None, body=body, num_scan_inputs=1, **axes)
    result.outputs = [image_port(scores, classes)]
    return result


def _one_line(classifier: Network, patch: tuple[int, int], classes: int) -> Network:
    """Build the Scan's body, from `[batch, bands * lines, samples]` to scores for each sample."""
    source, samples = classifier.inputs[0], patch[1]
    body = classifier.blank()
    g = GraphWriter(body)
    line = body.fresh("line")
    size = g("Shape", line)
    batch, width = (g("Gather", size, [axis]) for axis in (0, 2))
    if samples > 1:
        starts = g("Unsqueeze", g("Range", 0, g("Squeeze", width), 1), [1])
        wide = g("Pad", line, [0, 0, samples // 2, 0, 0, (samples - 1) // 2])
        windows = g("Gather", wide, g("Add", starts, list(range(samples))), axis=2)
        pixels = g("Transpose", windows, perm=[0, 2, 1, 3])
    else:
        pixels = g("Transpose", line, perm=[0, 2, 1])
    g("Reshape", pixels, [-1, int(source.shape[1]), *patch], output=source.name)
    body.nodes += classifier.nodes
    scores = g("Reshape", classifier.outputs[0].name, g("Concat", batch, width, [classes], axis=0))
    scores = g("Transpose", scores, perm=[0, 2, 1])
    body.inputs = [Port(line, "float32", ())]
    body.outputs = [Port(scores, "float32", ("line_batch", classes, "line_width"))]
    return body


def patch_cost(classifier: Network, patch: tuple[int, int]) -> int:
    """Count one patch's multiply-adds in convolutions, matrix products and recurrent layers."""
    values = classifier.constants | all_tensors(classifier, *patch)
    total = 0
    for node in classifier.nodes:
        if node.op == "Conv":
            total += values[node.output].size * math.prod(values[node.inputs[1]].shape[1:])
        elif node.op in ("Gemm", "MatMul"):
            total += values[node.output].size * values[node.inputs[0]].shape[-1]
        elif node.op in ("RNN", "GRU", "LSTM"):
            steps = math.prod(values[node.inputs[0]].shape[:2])
            total += steps * sum(values[name].size for name in node.inputs[1:3])
    return total
