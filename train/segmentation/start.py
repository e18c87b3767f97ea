"""The network a run starts from, fresh or from `--init`, and the one it hands back.

In between, the network reads whitened components; outside, plain bands.
"""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from ...formats.errors import SwathError
from ...formats.normalisation import Normalisation
from ...formats.paths import PathLike
from ...models.loading.checkpoint import Checkpoint
from ...models.loading.narrowing import rebuilt, removed_from
from ...models.segmentation.architectures import Architecture, architecture
from ...models.segmentation.res_unet import ResUNet
from ...models.segmentation.segnet import SegNet
from ..data.scene import TrainingScene, standardisation
from ..data.stretch import stretching, takes_stretched
from ..data.whitening import fold, whitening
from ..optimisation.loop import seeded
from ..optimisation.recipe import Recipe

log = logging.getLogger(__name__)

_SAME_BAND_NM = 5.0


@dataclass(frozen=True)
class Start:
    known: Architecture
    init: Checkpoint | None = None
    freeze: bool = False
    resumed_weights: Mapping[str, Tensor] | None = None
    """An interrupted run's weights. It keeps their sizes: release 0.1.0 had another RESSU."""
    inherited: Mapping[int, int] | None = None
    """For each output that `init` has too, its number there. By default they go by their count."""
    forgets_light: bool = False
    """Whether `init` is to read only what other light hardly changes, and lose the rest."""

    @property
    def is_coarse(self) -> bool:
        """Whether all that it sees must pass through its coarsest map, as in SegNet."""
        return self.known.last_key == architecture("segnet").last_key

    @property
    def length_factor(self) -> int:
        """How many times the usual steps it takes to converge."""
        return 3 if self.is_coarse and not self.init else 1

    def basis(
        self, scene: TrainingScene, normalisation: Normalisation, components: int, *kept: Tensor
    ) -> Tensor:
        """Return a whitening projection that also spans what `init` reads, and those `kept`."""
        state = self.init.network.state_dict() if self.init else {}
        read = [state[key] for key in self.known.input_keys if state]
        read += [projection[..., None, None] for projection in kept]
        return whitening(scene, normalisation, components, read)

    def network(self, basis: Tensor, classes: int, recipe: Recipe) -> nn.Module:
        """Build the network to train, in training mode but for a frozen encoder."""
        known, state = self.known, {}
        with seeded(recipe.seed):
            if self.init:
                state = self.init.network.state_dict()
                inverse = torch.linalg.pinv(basis.double()).float()
                state |= {key: fold(state[key], inverse) for key in known.input_keys}
                sizes = state | {known.last_key: torch.empty(classes)}
                network = rebuilt(known.sized_for, sizes, removed_from(self.init.network))
            else:
                network = known.new(len(basis), classes, recipe.base_width, recipe.groups)
                # If they are another network's, the journal says how the two runs differ.
                with suppress(KeyError):
                    network = (
                        known.sized_for(self.resumed_weights) if self.resumed_weights else network
                    )
            _initialise(network)
        only_encoder = self.init and self.init.pretext
        kept = {
            key: state[key]
            for key, fresh in network.state_dict().items()
            if key in state and state[key].shape == fresh.shape
            if known.in_encoder(key) or not only_encoder
        }
        if self.inherited is not None:
            own = network.state_dict()
            for key in _of_last_layer(own, known.last_key):
                kept[key] = own[key].clone()
                kept[key][list(self.inherited)] = state[key][list(self.inherited.values())]
        network.load_state_dict(kept, strict=False)
        self.set_training(network)
        return network

    def set_training(self, network: nn.Module) -> None:
        network.train()
        for name in self.known.encoder if self.freeze else ():
            network.get_submodule(name).eval().requires_grad_(False)

    def finished(self, network: nn.Module, basis: Tensor) -> nn.Module:
        """Return a copy that reads bands, on the CPU and in eval mode."""
        state = {key: tensor.cpu() for key, tensor in network.state_dict().items()}
        state |= {key: fold(state[key], basis.cpu()) for key in self.known.input_keys}
        if self.init and self.freeze:  # The way through the basis and back is not quite exact.
            state |= {key: self.init.network.state_dict()[key] for key in self.known.input_keys}
        with seeded(0):
            result = rebuilt(self.known.sized_for, state, removed_from(network))
        result.load_state_dict(state)
        return result.eval()

    def normalisation(self, scene: TrainingScene, scale: float | None) -> Normalisation:
        own = self.init.normalisation if self.init else None
        if scale and own not in (None, Normalisation(scale=scale)):
            log.warning("--init: using the scale you gave in place of its own normalisation")
        if not scale and self.init and takes_stretched(self.init):
            return stretching(scene)
        return Normalisation(scale=scale) if scale else own or standardisation(scene)

    def check_settings(self, path: object, recipe: Recipe, scale: float | None) -> None:
        if self.freeze and not self.init:
            fix = "Add --init with a file from swath pretrain."
            raise SwathError("--freeze", "would keep the encoder's random weights", fix)
        if self.init and (recipe.base_width or recipe.groups):
            fix = "Leave out --base-width and --groups."
            raise SwathError(path, "sets the size of the network", fix)
        if self.init and self.init.look_ahead:
            log.warning("%s: training loses its look-ahead; run swath shrink again after it", path)
        if self.init and not (self.init.normalisation or scale or takes_stretched(self.init)):
            fix = "Give --scale N (clip to 0..N and divide by N; AeroRIT uses 16384)."
            raise SwathError(path, "does not say how its input was normalised", fix)

    def check_bands(self, data: PathLike, bands: int, wavelengths: Sequence[float] | None) -> None:
        if self.init is None:
            return
        if bands != self.init.bands:
            cause = f"has {bands} bands, but the network of --init takes {self.init.bands}"
            raise SwathError(data, cause, "Give a cube with the bands it was trained on.")
        if wavelengths and self.init.wavelengths_nm:
            gap = np.abs(np.subtract(wavelengths, self.init.wavelengths_nm)).max()
            if gap > _SAME_BAND_NM:
                log.warning("%s: its bands are up to %.0f nm from those of --init", data, gap)


def _of_last_layer(state: Mapping[str, Tensor], last_key: str) -> list[str]:
    """List the tensors that have a row for each class."""
    layer = last_key.removesuffix("weight")
    return [key for key, tensor in state.items() if key.startswith(layer) and tensor.ndim]


def _initialise(network: nn.Module) -> None:
    """Draw Kaiming weights. PyTorch's own fade the signal in a decoder without batch norms."""
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d) and layer.kernel_size != (1, 1):
            nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    if isinstance(network, SegNet | ResUNet):
        network.ease_start()
