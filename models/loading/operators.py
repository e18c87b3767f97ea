"""The operators that a stored graph may name: arithmetic on tensors, and nothing else."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

_NAMES = """
    _convolution _convolution_mode convolution conv1d conv2d conv3d conv_transpose1d
    conv_transpose2d conv_transpose3d linear addmm matmul mm bmm einsum
    batch_norm _native_batch_norm_legit_no_training instance_norm group_norm native_group_norm
    layer_norm native_layer_norm norm linalg_norm linalg_vector_norm frobenius_norm
    relu relu6 leaky_relu prelu elu selu celu gelu silu mish hardswish hardsigmoid hardtanh softplus
    sigmoid tanh softmax _softmax log_softmax _log_softmax dropout feature_dropout
    max_pool1d max_pool2d max_pool3d max_pool2d_with_indices avg_pool1d avg_pool2d avg_pool3d
    adaptive_avg_pool1d adaptive_avg_pool2d adaptive_avg_pool3d adaptive_max_pool1d
    adaptive_max_pool2d upsample_nearest2d _upsample_nearest_exact2d upsample_bilinear2d
    upsample_bicubic2d pixel_shuffle pixel_unshuffle pad constant_pad_nd reflection_pad2d
    replication_pad2d add sub rsub mul div floor_divide remainder neg abs sqrt rsqrt pow exp log
    log1p reciprocal square erf floor ceil clamp clamp_min clamp_max maximum minimum where
    eq ne lt le gt ge sum mean std var max min amax amin argmax cumsum
    view _unsafe_view reshape flatten unflatten squeeze unsqueeze permute transpose t contiguous
    clone detach alias expand expand_as view_as repeat flip cat concat stack split split_with_sizes
    chunk unbind slice select narrow index_select size sym_size to _to_copy type_as
    zeros_like ones_like lift_fresh_copy scaled_dot_product_attention
"""
ALLOWED = frozenset(_NAMES.split())
# A trace records PyTorch's inner forms of these, which its ONNX exporter does not take.
_RESPELT: dict[str, Callable[..., Any]] = {
    "_convolution": lambda *given: torch.convolution(*given[:9]),
    "_convolution_mode": lambda x, *rest: getattr(torch, f"conv{x.dim() - 2}d")(x, *rest),
}
ON_SIZES: dict[str, Callable[..., Any]] = {
    name: getattr(operator, name)
    for name in ("add", "sub", "mul", "floordiv", "truediv", "mod", "neg", "getitem")
}


class UnreadableError(Exception):
    """The file's forward holds something that is not plain arithmetic on tensors."""


@dataclass(frozen=True)
class Forward:
    """A file's own forward, as a list of operators that Swath calls one by one."""

    call: Callable[[torch.Tensor], Any]
    shape: tuple[int, ...] | None
    """Of the input that it was recorded with."""


def aten(name: str) -> Any:
    """Return all overloads of an allowed operator, in place or not."""
    if name.removesuffix("_") not in ALLOWED:
        raise UnreadableError(f"it uses the operator {name}")
    return _RESPELT.get(name) or getattr(torch.ops.aten, name)
