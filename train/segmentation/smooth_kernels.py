"""Training a network's 3 x 3 kernels as a local mean and a difference from it.

Nine free taps let a network recognise a training field by the very pattern of its noise. These two
have no direction and cannot. They are multiplied out afterwards, so the checkpoint is as usual.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

_CONTRAST = 0.5


class _Profiles(nn.Module):
    """A kernel as a weighted sum of `[count, height, width]` profiles."""

    profiles: Tensor

    def __init__(self, profiles: Tensor, blurred: bool) -> None:
        super().__init__()
        self.blurred = blurred
        self.register_buffer("profiles", profiles, persistent=False)

    def forward(self, shares: Tensor) -> Tensor:
        with torch.autocast(shares.device.type, enabled=False):
            kernel: Tensor = torch.tensordot(shares, self.profiles, 1)
        return kernel.contiguous(memory_format=torch.channels_last)

    def right_inverse(self, kernel: Tensor) -> Tensor:
        if not self.blurred:
            nearest: Tensor = kernel.flatten(2) @ torch.linalg.pinv(self.profiles.flatten(1))
            return nearest
        shares = kernel.new_zeros(*kernel.shape[:2], len(self.profiles))
        shares[..., 0] = kernel.sum((2, 3))  # It answers an even field as before.
        return shares


@contextmanager
def smooth_kernels(network: nn.Module, blurred: bool = True, sharp: bool = False) -> Iterator[None]:
    """Reparametrise the network's kernels inside the block, so that they have no pattern.

    They start as local means or, unless `blurred`, as near as they can to what they were. If
    `sharp`, the centre takes the mean's place, so that fine detail passes from the start.
    """
    mean = torch.full((3, 3), 1 / 9)
    centre = torch.eye(9)[4].reshape(3, 3)
    forms = {
        (nn.Conv2d, (3, 3)): torch.stack(
            [centre, _CONTRAST * (mean - centre)] if sharp else [mean, _CONTRAST * (centre - mean)]
        ),
        (nn.ConvTranspose2d, (2, 2)): torch.ones(1, 2, 2),
    }
    layers = [
        (layer, forms[form].to(layer.weight.device))
        for layer in network.modules()
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d)
        if (form := (type(layer), layer.kernel_size)) in forms
    ]
    for layer, profiles in layers:
        parametrize.register_parametrization(
            layer, "weight", _Profiles(profiles, blurred), unsafe=True
        )
    yield
    for layer, _ in layers:
        parametrize.remove_parametrizations(layer, "weight")
