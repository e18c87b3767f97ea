"""Runs a MODEL's plain graph as PyTorch eager calls, since the folder holds no checkpoint.

These are the calls that the original module makes, less its batch norms, which export has folded.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ...export.graph.network import Network, Node
from ...formats.errors import first_line

_PLAIN: dict[str, Callable[..., Tensor]] = {
    "Add": torch.add,
    "GlobalAveragePool": lambda x: functional.adaptive_avg_pool2d(x, 1),
    "Identity": lambda x: x,
    "Mul": torch.mul,
    "PRelu": lambda x, slope: functional.prelu(x, slope.flatten()),
    "Relu": torch.relu,
    "Sub": torch.sub,
    "Div": torch.div,
    "Erf": torch.erf,
    "Tanh": torch.tanh,
    "HardSwish": functional.hardswish,
    "Sigmoid": torch.sigmoid,
    "Flatten": lambda x: x.flatten(1),
    "Reshape": lambda x, shape: x.reshape([n or x.shape[i] for i, n in enumerate(shape.tolist())]),
    "Unsqueeze": lambda x, axes: reduce(torch.unsqueeze, sorted(axes.tolist()), x),
}


def _call(node: Node, network: Network) -> Callable[..., Tensor]:
    attrs = node.attrs
    pads = attrs.get("pads", [0] * 4)
    window: dict[str, Any] = {"stride": attrs.get("strides", 1), "padding": pads[:2]}
    window["dilation"] = attrs.get("dilations", 1)
    if pads[:2] == pads[2:] and "auto_pad" not in attrs:
        if node.op == "Conv":
            return partial(functional.conv2d, groups=attrs.get("group", 1), **window)
        if node.op == "ConvTranspose":
            window |= {
                "groups": attrs.get("group", 1),
                "output_padding": attrs.get("output_padding", 0),
            }
            return lambda *args: functional.conv_transpose2d(*args, **window)
        if node.op == "MaxPool":
            return lambda x: functional.max_pool2d(x, attrs["kernel_shape"], **window)
    fixed = [network.constants.get(name) for name in node.inputs[1:]]
    known = all(name in network.constants for name in node.inputs[1:] if name)
    if node.op == "Clip" and known:
        ends = [None if each is None else each.item() for each in fixed]
        return lambda x, *_: torch.clamp(x, *ends)
    if node.op == "Resize" and known and len(fixed) == 2 and fixed[1] is not None:
        grid = attrs.get("coordinate_transformation_mode")
        options = {"scale_factor": fixed[1][2:].tolist()}
        if attrs.get("mode") == "linear":
            options |= {"mode": "bilinear", "align_corners": grid == "align_corners"}
        return lambda x, *_: functional.interpolate(x, **options)
    if node.op == "LeakyRelu":
        return partial(functional.leaky_relu, negative_slope=attrs.get("alpha", 0.01))
    if node.op == "DepthToSpace" and attrs.get("mode") == "CRD":
        return partial(functional.pixel_shuffle, upscale_factor=attrs["blocksize"])
    if node.op == "Concat":
        return lambda *parts: torch.cat(parts, attrs["axis"])
    if node.op == "Gemm" and attrs.get("transB"):
        return functional.linear
    if node.op in _PLAIN:
        return _PLAIN[node.op]
    raise NotImplementedError(f"no eager call for {node}")


def eager_network(network: Network, channels_last: bool) -> Callable[[Tensor], Tensor]:
    """Return a function from NCHW input to logits, or raise NotImplementedError for a node."""
    layout = torch.channels_last if channels_last else torch.contiguous_format
    constants = {name: torch.tensor(value) for name, value in network.constants.items()}
    constants |= {
        k: v.contiguous(memory_format=layout) for k, v in constants.items() if v.ndim == 4
    }
    calls = [(node, _call(node, network)) for node in network.nodes]
    last_reader = {name: node.output for node in network.nodes for name in node.inputs}

    @torch.no_grad()
    def forward(batch: Tensor) -> Tensor:
        values = constants | {network.inputs[0].name: batch.contiguous(memory_format=layout)}
        for node, call in calls:
            values[node.output] = call(*(values[name] for name in node.inputs if name))
            for name in node.inputs:  # free each tensor when a module's forward would
                if last_reader[name] == node.output:
                    values.pop(name, None)
        return values[network.outputs[0].name]

    return forward


def compiled_network(network: Network, batch: Tensor) -> Callable[[Tensor], Tensor]:
    """Compile the eager network for one shape, channels last and with frozen weights.

    Raises NotImplementedError where that does not work, as without a C++ compiler.
    """
    from torch._inductor import config
    from torch.fx.experimental.proxy_tensor import make_fx

    forward = eager_network(network, channels_last=True)
    try:
        with torch.no_grad(), config.patch(freezing=True, compile_threads=1):
            module = torch.compile(make_fx(forward)(batch), dynamic=False)
            module(batch)
    except Exception as error:  # its compiler's errors share no narrower base
        raise NotImplementedError(f"torch.compile failed: {first_line(error)}") from error
    return torch.no_grad()(module)
