"""AeroRIT's pre-training: a conditional GAN with an L1 term restores damaged crops."""

import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..data.whitening import project

L1_WEIGHT = 100.0
BETAS = (0.5, 0.999)
"""Both as in Isola et al., whose framework the paper takes."""
_HOLE, _HOLE_SHARE = 8, 0.25
_NOISE, _SPECKLE_SHARE = 0.25, 0.05


def torch_stream(random: np.random.Generator, device: torch.device) -> torch.Generator:
    """Seed a generator from the run's own, so that resuming has only that one to restore."""
    return torch.Generator(device).manual_seed(int(random.integers(2**62)))


def masked(pixels: Tensor, random: np.random.Generator) -> Tensor:
    """Cut square holes in every band, on a grid that moves."""
    count, _, height, width = pixels.shape
    hole = max(1, min(_HOLE, height // 4))
    cells = random.random((count, 1, height // hole + 2, width // hole + 2)) >= _HOLE_SHARE
    top, left = random.integers(hole, size=2)
    mask = cells.repeat(hole, 2).repeat(hole, 3)[..., top : top + height, left : left + width]
    return pixels * torch.from_numpy(mask).to(pixels.device)


def noisy(pixels: Tensor, random: np.random.Generator) -> Tensor:
    """Give each crop Gaussian noise or, as often, salt and pepper at its bands' extremes."""
    stream = torch_stream(random, pixels.device)
    crops = []
    for crop in pixels.permute(0, 2, 3, 1):
        spectra = crop.flatten(0, 1)
        low, high = spectra.amin(0), spectra.amax(0)
        if random.random() < 0.5:
            noise = torch.randn(crop.shape, generator=stream, device=crop.device)
            deviation = (spectra - spectra.mean(0)).square().mean(0).sqrt()
            crops.append(crop + _NOISE * deviation * noise)
        else:
            draws = torch.rand(crop.shape, generator=stream, device=crop.device)
            salted = torch.where(draws > 1 - _SPECKLE_SHARE / 2, high, crop)
            crops.append(torch.where(draws < _SPECKLE_SHARE / 2, low, salted))
    return torch.stack(crops).permute(0, 3, 1, 2)


DAMAGE = {"inpainting": masked, "denoising": noisy}


def _discriminator(channels: int, base: int) -> nn.Sequential:
    """Build five convolutions that judge each patch of a damaged crop and its restoration."""
    widths = [2 * channels, base, 2 * base, 4 * base, 8 * base]
    layers = nn.Sequential()
    for index, (inputs, outputs) in enumerate(itertools.pairwise(widths)):
        halving = index < 3
        conv = nn.Conv2d(inputs, outputs, 4 if halving else 3, 2 if halving else 1, 1, bias=False)
        layers.extend([conv, nn.BatchNorm2d(outputs), nn.LeakyReLU(0.2)])
    return layers.append(nn.Conv2d(widths[-1], 1, 3, padding=1))


class Restoration(nn.Module):
    """The network as generator, and its adversary. Both work on the components of `basis`."""

    basis: Tensor

    def __init__(self, network: nn.Module, basis: Tensor, base_width: int, task: str) -> None:
        super().__init__()
        self.register_buffer("basis", basis)
        # SegNet ends in a ReLU, so a last layer is added that can give negative values.
        last = nn.Conv2d(len(basis), len(basis), 1)
        nn.init.dirac_(last.weight)
        self.generator = nn.Sequential(network, last)
        self.discriminator = _discriminator(len(basis), base_width)
        self._damage = DAMAGE[task]

    def loss(
        self,
        pixels: Tensor,
        valid: Tensor,
        random: np.random.Generator,
        note: Callable[[str, float], None],
    ) -> Tensor:
        """Sum the generator's and the discriminator's losses. Each gets only its own gradient."""
        damaged = project(self._damage(pixels, random), self.basis)
        whole = project(pixels, self.basis)
        restored = self.generator(damaged)

        def error(images: Tensor, is_original: bool) -> Tensor:
            verdict = self.discriminator(torch.cat([damaged, images], 1)).float()
            return functional.softplus(-verdict if is_original else verdict).mean()

        self.discriminator.requires_grad_(False)
        generator_loss = error(restored, is_original=True)
        self.discriminator.requires_grad_(True)
        on_original = error(whole, is_original=True)
        discriminator_loss = (on_original + error(restored.detach(), is_original=False)) / 2
        distance = (restored - whole).float().abs().mean(1)[valid].mean()
        note("L1", distance.item())
        note("discriminator", discriminator_loss.item())
        total: Tensor = generator_loss + L1_WEIGHT * distance + discriminator_loss
        return total
