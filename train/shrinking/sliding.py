"""Runs a PyTorch network with its gates on a sliding window, as continuous mode will.

This is export/streaming/gates.py over again, with gradients. A global pool gives one row for each
cell in place of one for each image, so the layers of any gate work on it unchanged. Where the
result meets an image, each row is spread over its cell.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ...formats.model.folder import GateWindow
from ...models.loading.look_ahead import LookAhead
from .pruning.calls import rows, tensors_in

_MEANS, _PEAKS = ("adaptive_avg_pool2d", "mean"), ("adaptive_max_pool2d", "amax")


def in_continuous_mode(network: nn.Module, look_ahead: LookAhead | None) -> nn.Module:
    """Wrap `network` so that its gates pool over a sliding window. The weights are shared."""
    return _Sliding(network, look_ahead.window) if look_ahead and look_ahead.window else network


class _Sliding(nn.Module):
    def __init__(self, network: nn.Module, window: GateWindow) -> None:
        super().__init__()
        self.network, self.window = network, window

    def forward(self, x: Tensor) -> Tensor:
        with _SlidingPools(self.window, x):
            logits: Tensor = self.network(x)
        return logits


class _SlidingPools(TorchFunctionMode):
    def __init__(self, window: GateWindow, image: Tensor) -> None:
        super().__init__()
        self._reach = window.reach
        self._cells = len(image), image.shape[2] // window.cell, image.shape[3] // window.cell
        # Tensors hash by identity.
        self._pooled: set[Tensor] = set()
        self._centred: dict[Tensor, Tensor] = {}
        self._squared: dict[Tensor, Tensor] = {}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = func.__name__.strip("_")
        kwargs = kwargs or {}
        given = [each for each in tensors_in(args) if not isinstance(each, nn.Parameter)]
        pooled = [each for each in given if each in self._pooled]
        images = [each for each in given if each.ndim == 4 and each not in self._pooled]
        if pooled and images:
            spread = {each: self._spread(each, images[0]) for each in pooled}
            result = func(
                *(spread.get(a, a) if isinstance(a, Tensor) else a for a in args), **kwargs
            )
            if name == "sub":
                self._centred[result] = images[0]
            return result
        result = func(*args, **kwargs)
        if pooled:
            self._pooled.update(tensors_in(result))
        elif images and name in _MEANS + _PEAKS and _is_one_per_channel(result, images[0]):
            result = rows(self._pool(images[0], name in _PEAKS)).reshape(-1, *result.shape[1:])
            self._pooled.add(result)
        elif name in ("mul", "square", "pow") and len({*given}) == 1 and given[0] in self._centred:
            self._squared[result] = self._centred[given[0]]
        return result

    def _pool(self, x: Tensor, peak: bool) -> Tensor:
        if (source := self._squared.get(x)) is not None:  # one window's variance, from moments
            mean_square = self._pool(source * source, peak=False)
            return (mean_square - self._pool(source, peak=False) ** 2).relu()
        cell = x.shape[2] // self._cells[1]
        side = 2 * self._reach + 1
        if peak:
            return functional.max_pool2d(
                functional.max_pool2d(x, cell), side, 1, padding=self._reach
            )
        cells = functional.avg_pool2d(x, cell)
        return functional.avg_pool2d(cells, side, 1, padding=self._reach, count_include_pad=False)

    def _spread(self, pooled: Tensor, image: Tensor) -> Tensor:
        cells = pooled.reshape(*self._cells, -1).permute(0, 3, 1, 2)
        spread: Tensor = functional.interpolate(cells, image.shape[2:])
        return spread


def _is_one_per_channel(result: Tensor, image: Tensor) -> bool:
    return result.shape[:2] == image.shape[:2] and result[0, 0].numel() == 1
