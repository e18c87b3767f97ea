"""Finds how many bands a file takes whose input leaves that axis free."""

from dataclasses import replace

from ..network import Network
from ..operators import LAYERS, live_tensors
from ..probe import Size, noise
from .conventions import UnsupportedError
from .layouts import InputLayout, taking_nchw
from .trials import output_or_none


def with_bands(
    network: Network, found: InputLayout, size: Size, expected: int | None
) -> InputLayout:
    """Bind the band axis to `expected`, the bands of the user's data, or by the first weights."""

    def bound(bands: int) -> InputLayout:
        shape = list(found.port.shape)
        shape[found.layout.index("c")] = bands
        return replace(found, port=replace(found.port, shape=tuple(shape)))

    def runs(bands: int) -> bool:
        blank = noise(found.size("n") or 1, bands, *size)
        return output_or_none(taking_nchw(network, bound(bands)), blank) is not None

    if expected and runs(expected):
        return bound(expected)
    # One band is broadcast against any number, so it is tried last.
    for bands in filter(runs, sorted(_first_sizes(network), key=lambda size: size == 1)):
        if not runs(bands + 1):
            return bound(bands)
    cause = f"takes {list(found.port.shape)}, and its weights do not say how many bands that is"
    fix = "Give --calib CUBE or --mean-std FILE for this camera, and check --input-layout."
    raise UnsupportedError(cause, fix)


def _first_sizes(network: Network) -> list[int]:
    """List the sizes in the constants that the input meets, as far as the first layer."""
    live = live_tensors(network)
    sizes: list[int] = []
    for node in (each for each in network.nodes if each.output in live):
        fixed = [network.constants[name].shape for name in node.inputs if name in network.constants]
        if node.op == "Conv" and fixed:
            sizes.append(fixed[0][1] * node.attrs.get("group", 1))
        sizes += [size for shape in fixed for size in shape]
        if node.op in LAYERS:
            break
    return list(dict.fromkeys(sizes))
