"""The gradient that corrupts memory is never computed, and training gets the right one instead."""

import copy

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from swath.train.optimisation.loop import optimise, seeded


class RefuseUnsafeGradients(TorchDispatchMode):
    """The corruption is silent, so this stops the call that causes it before it runs."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is torch.ops.aten.convolution_backward.default:
            _, _, weight, _, stride, *_ = args
            narrow = weight.shape[2:] == (1, 1) and weight.shape[1] < 16
            assert not (narrow and max(stride) > 1), "this gradient writes past its buffer"
        return func(*args, **kwargs or {})


def network_and_input(channels, stride, groups):
    with seeded(0):
        shortcut = nn.Conv2d(channels, 6, 1, stride, groups=groups)
        network = nn.Sequential(nn.Conv2d(3, channels, 3, 2), shortcut, nn.Conv2d(6, 2, 1))
        return network, torch.randn(2, 3, 15, 21).contiguous(memory_format=torch.channels_last)


def test_plain_pytorch_would_compute_the_unsafe_gradient():
    network, x = network_and_input(4, 2, 1)
    with RefuseUnsafeGradients(), pytest.raises(AssertionError, match="past its buffer"):
        network(x).sum().backward()


@pytest.mark.parametrize(
    ("channels", "stride", "groups"),
    [(4, 2, 1), (15, 2, 1), (16, 2, 1), (24, 2, 2), (7, (1, 3), 1)],
)
def test_training_gets_the_same_gradient_safely(channels, stride, groups):
    network, x = network_and_input(channels, stride, groups)
    reference = copy.deepcopy(network).double()  # oneDNN has no float64 kernels.
    reference(x.double()).square().mean().backward()
    with RefuseUnsafeGradients():
        idle = [{"params": network.parameters(), "lr": 0}]
        optimise(idle, lambda: network(x).square().mean(), 1, "training", momentum=0)
    for got, wanted in zip(network.parameters(), reference.parameters(), strict=True):
        torch.testing.assert_close(got.grad, wanted.grad.float())
