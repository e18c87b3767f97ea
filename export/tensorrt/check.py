"""Names the nodes that TensorRT would refuse, without TensorRT.

The rules are those of TensorRT 10.3, the oldest that Swath supports; later ones accept more.
"""

from collections.abc import Iterator

import numpy as np
import onnx
from onnx import TensorProto

from ...cpp_ext.gpu.kernels import PLUGIN_FEATURES
from ..graph.network import Network, Node
from .plugin_passes import PLUGIN_DOMAIN

UNSUPPORTED = frozenset(
    """AffineGrid Bernoulli BitCast BitShift BitwiseAnd BitwiseNot BitwiseOr BitwiseXor
    CenterCropPad Col2Im Compress ConcatFromSequence ConvInteger CumProd DFT DeformConv Det
    DynamicQuantizeLinear ImageDecoder MatMulInteger MaxRoiPool MaxUnpool MelWeightMatrix
    Multinomial NegativeLogLikelihoodLoss Optional OptionalGetElement OptionalHasElement
    QLinearConv QLinearMatMul RegexFullMatch SequenceAt SequenceConstruct SequenceEmpty
    SequenceErase SequenceInsert SequenceLength SequenceMap SoftmaxCrossEntropyLoss
    SplitToSequence StringConcat StringNormalizer StringSplit TfIdfVectorizer Unique""".split()  # noqa: SIM905
)
_NOT_IN_RTX = {"NonMaxSuppression", "NonZero", "RoiAlign"}
_ARITHMETIC = ("Add", "Conv", "Div", "Mul", "Sub")
_MAX_TOP_K = 3840
_FLOATS = (TensorProto.FLOAT, TensorProto.FLOAT16)
_NO_SUCH_TYPE = (TensorProto.INT16, TensorProto.UINT16, TensorProto.UINT32, TensorProto.UINT64)
Types = dict[str, int]


def refusals(network: Network, rtx: bool = False) -> list[str]:
    """List a sentence for each fault, naming the node. `rtx` adds TensorRT-RTX's own limits."""
    types = _types(network)
    producers = network.producers()
    ports = {port.name for port in (*network.inputs, *network.outputs)}
    found = []
    for node in network.nodes:
        reasons = [*_operator(node, network, rtx), *_tensors(node, types, ports)]
        if node.op in ("QuantizeLinear", "DequantizeLinear"):
            reasons += _grid(node, network, types, producers)
        found += [f"{node}: {reason}" for reason in reasons]
    return found


def _types(network: Network) -> Types:
    graph = onnx.shape_inference.infer_shapes(network.to_onnx()).graph
    tensors = (*graph.input, *graph.value_info, *graph.output)
    found = {each.name: each.type.tensor_type.elem_type for each in tensors}
    return found | {each.name: each.data_type for each in graph.initializer}


def _operator(node: Node, network: Network, rtx: bool) -> Iterator[str]:
    if node.domain == PLUGIN_DOMAIN and node.op in PLUGIN_FEATURES:
        if rtx:
            yield "TensorRT-RTX cannot build with plugins"
    elif node.domain not in ("", "ai.onnx") or node.op in UNSUPPORTED or not onnx.defs.has(node.op):
        yield "TensorRT has no such operator"
    elif rtx and node.op in _NOT_IN_RTX:
        yield "TensorRT-RTX has no such operator"
    elif node.op == "TopK" and np.any(network.constants.get(node.inputs[-1], 0) > _MAX_TOP_K):
        yield f"K is over {_MAX_TOP_K}"
    elif node.op == "MaxPool" and any(node.outputs[1:]):
        yield "it has an indices output"
    elif node.op.endswith("Pool") and any(step != 1 for step in node.attrs.get("dilations", ())):
        yield "pooling cannot be dilated"
    elif node.op == "Resize" and node.attrs.get("antialias"):
        yield "it is antialiased"
    elif node.op == "Resize" and "tf_crop_and_resize" in node.attrs.values():
        yield "it crops"


def _tensors(node: Node, types: Types, ports: set[str]) -> Iterator[str]:
    kinds = {name: types.get(name) for name in (*node.inputs, *node.outputs) if name}
    if wrong := [name for name, kind in kinds.items() if kind in _NO_SUCH_TYPE]:
        yield f"{wrong[0]!r} has a type that TensorRT lacks"
    if node.op in ("QuantizeLinear", "DequantizeLinear"):
        return
    if unsigned := [name for name, kind in kinds.items() if kind == TensorProto.UINT8]:
        if node.op != "Cast" or unsigned[0] not in ports:
            yield "uint8 is allowed only in a cast at the graph's input or output"
        elif not set(kinds.values()).intersection(_FLOATS):
            yield "uint8 can be cast only to and from FP32 and FP16"
    if TensorProto.INT8 in kinds.values() and node.op in (*_ARITHMETIC, "Where"):
        yield "int8 must be dequantised before it is used"
    if node.op in _ARITHMETIC and set(_FLOATS) <= set(kinds.values()):
        yield "it mixes FP32 and FP16"


def _grid(node: Node, network: Network, types: Types, producers: dict[str, Node]) -> Iterator[str]:
    stored = types.get(node.output if node.op == "QuantizeLinear" else node.inputs[0])
    if stored in (TensorProto.UINT8, TensorProto.INT32):
        yield f"it uses {TensorProto.DataType.Name(stored).lower()}; only int8 is quantised"
    scale, *zero_point = (network.constants.get(name) for name in node.inputs[1:] if name)
    if any(each is None or each.any() for each in zero_point):
        yield "its zero point is not a constant 0"
    source = node.inputs[0]
    if source in producers and producers[source].op == "QuantizeLinear":
        source = producers[source].inputs[0]
    if scale is None or not np.all((scale > 0) & np.isfinite(scale)):
        yield "its scale is not a positive constant"
    elif scale.size > 1 and source not in network.constants:
        yield "an activation must have one scale, not one for each channel"
    elif scale.size > 1 and node.attrs.get("axis", 1) != 0 and _feeds_a_conv(node, network):
        yield "a convolution's weights must be scaled by output channel, axis 0"


def _feeds_a_conv(node: Node, network: Network) -> bool:
    return any(user.op == "Conv" for user in network.consumers()[node.output])
