"""Native plans for the heads that are plain chains of convolutions. The rest stay on a library."""

from contextlib import closing, suppress
from dataclasses import replace

import numpy as np
import onnx

from ....cpp_ext.engine import instruction_sets
from ....formats.model.folder import Graph
from ....formats.model.native_plan import NativePlan, save_plan
from ....runtime.backends.native import open_plan
from ....runtime.detection.stages import Array, StagedModel
from ...graph.network import Network, Port
from ...graph.probe import open_session
from ...native.draft import NoKernelError
from ...native.lowering import native_plan
from ...steps.build import Build

_TOLERANCE = 0.02  # of each output's range, on average: ties in rounding fall either way


def add_head_plans(build: Build, staged: StagedModel) -> None:
    """Add a plan for each INT8 head of `staged`, where it gives what the head's graph does."""
    for head in staged.heads if instruction_sets() else ():
        graph = Network.from_onnx(onnx.load(staged.path(head)))
        if any(port.name == "regions" for port in graph.inputs):  # It reads the pyramid itself.
            continue
        with suppress(NoKernelError):
            layers = _layers(graph, head)
            plan = native_plan(_unshuffled(layers) if head == "mask" else layers)
            _check(staged, head, graph, plan)
            file = f"{head}.int8.npz"
            family = save_plan(plan, build.model.folder / file)
            build.add(Graph(file, "continuous", "int8", family, stage=head))


def _layers(graph: Network, head: str) -> Network:
    """Extract what `assemble.inline` put in as the head's own part, from bytes to one result."""
    own = [node for node in graph.nodes if node.output.startswith(f"{head}/")]
    made = {name for node in own for name in node.outputs}
    read = {name for node in graph.nodes if node.output not in made for name in node.inputs}
    sources = {name for node in own for name in node.inputs if name} - made - set(graph.constants)
    moves = {node.op for node in graph.nodes[: graph.nodes.index(own[0])]}
    _, rows, bins, channels = graph.inputs[0].shape
    flat = "Reshape" in moves
    if len(sources) != 1 or len(made & read) != 1 or moves - {"Reshape", "Transpose"}:
        raise NoKernelError("a head in float, or with several results")
    if flat == (head == "mask") or (not flat and rows != bins):
        raise NoKernelError("a head that rearranges its regions")
    depth = int(rows) * int(bins) * int(channels) if flat else channels
    source = Port(sources.pop(), "uint8", (1, depth, "y", "x"))
    result = Port((made & read).pop(), "float32", (1, "c", "y", "x"))
    return Network(own, graph.constants, [source], [result]).pruned()


def _unshuffled(layers: Network) -> Network:
    """Move the last 1 x 1 convolution before the doubling, once for each of its four phases."""
    producers = layers.producers()
    last = layers.nodes[-1]
    feeders = [producers.get(name) for name in last.inputs]
    dequantisers = [each for each in feeders if each and each.op == "DequantizeLinear"]
    shuffle = producers.get(dequantisers[0].inputs[0]) if len(dequantisers) == 3 else None
    if not shuffle or (shuffle.op, shuffle.attrs.get("mode", "DCR")) != ("DepthToSpace", "DCR"):
        raise NoKernelError(last)
    if (last.attrs.get("kernel_shape"), shuffle.attrs["blocksize"]) != ([1, 1], 2):
        raise NoKernelError(last)
    result = layers.extended()
    result.nodes[result.nodes.index(shuffle)] = replace(shuffle, op="Identity", attrs={})
    result.nodes[-1] = replace(last, attrs=last.attrs | {"group": 4})
    for name in (name for each in dequantisers[1:] for name in each.inputs):
        result.constants[name] = np.concatenate([layers.constants[name]] * 4)
    return result


def _check(staged: StagedModel, head: str, graph: Network, plan: NativePlan) -> None:
    if sum(node.op == "Conv" for node in graph.nodes) > sum("conv" in x.kind for x in plan.layers):
        raise NoKernelError("a head whose ending has layers of its own, as a mask's score does")
    count = staged.batch(head)
    random = np.random.default_rng(0)
    shape = count, *map(int, graph.inputs[0].shape[1:])
    pooled = random.normal(staged.detector.zero_point, 16, shape).clip(0, 255).astype(np.uint8)
    inputs: list[Array] = [
        pooled,
        (np.arange(count) % len(staged.model.classes)).astype(np.float32),
    ]
    feed = {port.name: values for port, values in zip(graph.inputs, inputs, strict=False)}
    wanted = open_session(graph.to_onnx()).run(None, feed)
    with closing(open_plan(staged.job(head), plan)) as runner:
        results = runner.run(feed)
    for port, values in zip(graph.outputs, wanted, strict=True):
        got = results[port.name]
        if got.shape != values.shape or np.abs(got - values).mean() > _TOLERANCE * np.ptp(values):
            raise NoKernelError("the head's ending")
