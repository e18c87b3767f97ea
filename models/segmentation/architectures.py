"""The networks Swath knows by name, and how each is recognised in a checkpoint."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor, nn

from ...formats.errors import SwathError
from . import hyperkon, hyperkon_residual, res_unet, ressu, segnet, unet
from .blocks import Gate


@dataclass(frozen=True)
class Architecture:
    summary: str
    build: Callable[..., nn.Module]
    """A fresh network, given bands, classes, base width and, if it has them, groups."""
    sized_for: Callable[[Mapping[str, Tensor]], nn.Module]
    """A fresh network whose sizes are read from a state dict; KeyError if it lacks a weight."""
    mark: str
    """A key that tells the network's family from anything else in a file."""
    input_keys: tuple[str, ...]
    """The weights that read the bands, each `[outputs, bands, height, width]`."""
    last_key: str
    """The last layer's weight, `[classes, ...]`."""
    encoder: tuple[str, ...]
    """The modules that pre-training hands on."""
    multiple: int
    """Input height and width must be multiples of this."""
    base_width: int = unet.PAPER_WIDTH
    groups: int | None = None

    def new(
        self, bands: int, classes: int, base_width: int | None = None, groups: int | None = None
    ) -> nn.Module:
        """Build a fresh network. Sizes left as None are the architecture's own."""
        if groups and not self.groups:
            cause = "is for the grouped networks of RESSU and HyperKon only"
            raise SwathError("--groups", cause, "Leave it out.")
        grouping = [groups or self.groups] if self.groups else []
        return self.build(bands, classes, base_width or self.base_width, *grouping)

    def in_encoder(self, key: str) -> bool:
        return key.startswith(tuple(f"{module}." for module in self.encoder))


_UNET_INPUT = "conv1.conv1.0.weight"


def _unet_m(gate: Gate | None, summary: str) -> Architecture:
    return Architecture(
        summary,
        lambda bands, classes, base: unet.UNetM(bands, classes, gate, unet.Widths.of_base(base)),
        partial(unet.sized_for, gate=gate),
        mark=_UNET_INPUT,
        input_keys=(_UNET_INPUT,),
        last_key="final.weight",
        encoder=("conv1", "conv2", "center"),
        multiple=unet.UNetM.multiple,
    )


_UNET = Architecture(
    "U-Net, four poolings",
    unet.UNet,
    unet.UNet.sized_for,
    mark=_UNET_INPUT,
    input_keys=(_UNET_INPUT,),
    last_key="final.weight",
    encoder=("conv1", "conv2", "conv3", "conv4", "center"),
    multiple=16,
)


def _segnet(depths: tuple[int, ...], summary: str) -> Architecture:
    first = "down1.conv1.cbr_unit.0.weight"
    return Architecture(
        summary,
        partial(segnet.SegNet, depths=depths),
        partial(segnet.sized_for, depths=depths),
        mark=first,
        input_keys=(first,),
        last_key="up1.conv2.cbr_unit.1.weight",
        encoder=tuple(f"down{level + 1}" for level in range(len(depths))),
        multiple=2 ** len(depths),
    )


def _res_unet(blocks: int) -> Architecture:
    return Architecture(
        f"Res-U-Net, {blocks} residual blocks",
        partial(res_unet.ResUNet, blocks=blocks),
        partial(res_unet.sized_for, blocks=blocks),
        mark=f"model.{res_unet.FIRST_BLOCK}.conv_block.0.weight",
        input_keys=("model.0.weight",),
        last_key=f"{res_unet.last_layer(blocks)}.weight",
        encoder=tuple(f"model.{index}" for index in range(res_unet.FIRST_BLOCK + blocks)),
        multiple=4,
    )


def _ressu(attention: str, summary: str) -> Architecture:
    return Architecture(
        summary,
        partial(ressu.Ressu, attention=attention),
        partial(ressu.sized_for, attention=attention),
        mark="decoder.0.apart.0.weight",
        input_keys=("encoder.0.first.0.weight", "encoder.0.shortcut.0.weight"),
        last_key="heads.0.weight",
        encoder=("encoder",),
        multiple=2 ** (ressu.LEVELS - 1),
        groups=ressu.GROUPS,
    )


def _hyperkon(
    layout: hyperkon.HyperKonLayout, base_width: int, groups: int, summary: str
) -> Architecture:
    return Architecture(
        summary,
        partial(hyperkon.HyperKon, layout=layout),
        partial(hyperkon.sized_for, layout=layout),
        mark="backbone.stages.0.0.grouped.0.weight",
        input_keys=("backbone.stem.0.weight",),
        last_key="classifier.final.weight",
        encoder=("backbone", "projector"),
        multiple=16,
        base_width=base_width,
        groups=groups,
    )


def _residual_hyperkon(
    layout: hyperkon_residual.ResidualLayout, width: int, summary: str
) -> Architecture:
    return replace(
        _hyperkon(hyperkon.SMALL, width, 1, summary),
        build=partial(hyperkon_residual.ResidualHyperKon, layout=layout),
        sized_for=partial(hyperkon_residual.sized_for, layout=layout),
        mark="backbone.blocks.0.layers.0.conv.weight",
        multiple=1,
        groups=None,
    )


ARCHITECTURES = {
    "unet-m": _unet_m(None, "U-Net, two poolings"),
    "unet-m-se": _unet_m("relu", "U-Net-m with squeeze-and-excitation gates"),
    "unet-m-se-prelu": _unet_m("prelu", "U-Net-m with PReLU in its gates"),
    "unet": _UNET,
    "segnet": _segnet(segnet.DEPTHS, "SegNet, four poolings"),
    "segnet-m": _segnet(segnet.MINI_DEPTHS, "SegNet, two poolings"),
    "res-unet-6": _res_unet(6),
    "res-unet-9": _res_unet(9),
    "ressu": _ressu("both", "full-scale skips, spectral and spatial attention"),
    "ressu-no-spectral": _ressu("spatial", "RESSU without spectral attention (UnSA-RESS)"),
    "ressu-no-spatial": _ressu("spectral", "RESSU without spatial attention (UnSPA-RESS)"),
    "ressu-no-attention": _ressu("none", "RESSU without attention (RESTU)"),
    "hyperkon": _hyperkon(hyperkon.PAPER, 64, 32, "SE-ResNeXt of 33 blocks, and a classifier"),
    "hyperkon-small": _hyperkon(hyperkon.SMALL, 32, 4, "SE-ResNeXt of 4 blocks, and a classifier"),
}
VARIANTS = {
    "hyperkon-3d": _hyperkon(hyperkon.UNGATED, 128, 32, "HyperKon twice as wide, without gates"),
    "hyperkon-dsc": _residual_hyperkon(
        hyperkon_residual.SEPARABLE, 32, "2 gated blocks and a separable convolution, unpooled"
    ),
    "hyperkon-cbam": _residual_hyperkon(
        hyperkon_residual.CBAM, 64, "4 separable blocks with SE and CBAM, unpooled"
    ),
    "hyperkon-residual": _residual_hyperkon(
        hyperkon_residual.PLAIN, 64, "2 gated blocks of 3 convolutions, unpooled"
    ),
}
"""Those that HyperKon's authors tried and set aside. `swath compare` takes them only by name."""
KNOWN = ARCHITECTURES | VARIANTS


def architecture(name: str) -> Architecture:
    if name not in KNOWN:
        fix = f"Choose one of {', '.join(KNOWN)}."
        raise SwathError(name, "is not an architecture Swath knows", fix)
    return KNOWN[name]
