"""Avoids a convolution whose gradient corrupts memory on x86.

For a strided 1 x 1 convolution of channels-last input, oneDNN gathers the pixels that it needs
into a buffer. With fewer channels than a vector holds, 8 in AVX2 and 16 in AVX-512, it writes past
that buffer's end. The gradient may be wrong, and the process may die much later, in sound code.
Seen in PyTorch 2.13; see https://github.com/uxlfoundation/oneDNN/issues/6035.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

MIN_SAFE_CHANNELS = 16


def guard_narrow_convolutions(parameters: Iterable[Tensor]) -> AbstractContextManager[Any]:
    """Return a context for the forward pass. It sees every call, so it is empty unless needed."""
    return _SubsampleFirst() if any(map(_is_narrow, parameters)) else nullcontext()


def _is_narrow(weight: Tensor) -> bool:
    return weight.is_cpu and weight.shape[2:] == (1, 1) and weight.shape[1] < MIN_SAFE_CHANNELS


class _SubsampleFirst(TorchFunctionMode):
    """Takes the stride as a slice of the input, which gives the same result."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        # nn.Conv2d passes all seven arguments by position, with its stride and padding as pairs.
        if func is torch.conv2d and len(args) == 7:
            x, weight, bias, stride, padding, *rest = args
            if _is_narrow(weight) and stride != (1, 1) and padding == (0, 0):
                args = x[..., :: stride[0], :: stride[1]], weight, bias, 1, 0, *rest
        return func(*args, **kwargs or {})
