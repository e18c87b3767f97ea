"""The sizes of a SOLO head."""

from dataclasses import dataclass, replace

from ....formats.model.grids import GRID_STRIDES, Grids


@dataclass(frozen=True)
class Towers:
    """One stack of convolutions scores the cells, and another serves their masks."""

    depth: int
    width: int
    groups: int = 32
    """Of the group norms."""
    feature_width: int = 128
    """Of SOLOv2's convolutions that merge the pyramid into one map."""
    feature_groups: int = 32
    kernel_length: int = 256
    """That map's channels."""
    object_sizes: tuple[tuple[float, float], ...] = (
        (1, 96),
        (48, 192),
        (96, 384),
        (192, 768),
        (384, 2048),
    )
    """For each level, the objects that it learns, by the root of their boxes' area."""

    def __post_init__(self) -> None:
        widths = self.width, self.groups, self.feature_width, self.feature_groups
        if not 0 < self.depth <= 64 or min(*widths, self.kernel_length) < 1:
            raise ValueError("a tower's depth or width is out of range")
        if len(self.object_sizes) != len(GRID_STRIDES):
            raise ValueError(f"the objects' sizes do not describe {len(GRID_STRIDES)} levels")


_PUBLISHED = {"solo": Towers(7, 256), "solov2": Towers(4, 512)}
_SLIM = Towers(
    depth=3,
    width=48,
    groups=6,
    feature_width=32,
    feature_groups=4,
    kernel_length=32,
    object_sizes=((1, 48), (24, 96), (48, 192), (96, 384), (192, 2048)),
)
_SLIM_SIDES = (20, 16, 12, 8, 6)


def solo_sizes(head: str, slim: bool) -> tuple[Towers, Grids]:
    """Return the sizes as published, or those for the slim backbone."""
    grids = Grids(predicted_kernels=head == "solov2")
    return (_SLIM, replace(grids, sides=_SLIM_SIDES)) if slim else (_PUBLISHED[head], grids)
