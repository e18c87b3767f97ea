"""GenICam's monochrome pixel formats, unpacked to one integer a pixel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class PixelFormat:
    name: str
    bits: int
    """What a pixel takes up in the frame."""

    @property
    def saturation(self) -> int:
        """The largest value that a pixel can have, by the depth in the format's name."""
        return (1 << int("".join(filter(str.isdigit, self.name)))) - 1

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.uint8 if self.bits == 8 else np.uint16)

    def frame_bytes(self, pixels: int) -> int:
        return (pixels * self.bits + 7) // 8

    def unpack(self, frame: NDArray[np.uint8], out: NDArray[Any]) -> None:
        """Unpack `frame`, of at least `frame_bytes(out.size)` bytes, into the flat `out`."""
        if self.bits != 12:
            out[:] = frame[: out.nbytes].view(self.dtype)
            return
        # Two pixels share three bytes. Each lies within one unaligned 16-bit word.
        even, odd = out[::2], out[1::2]
        if odd.size:
            np.right_shift(np.ndarray(odd.size, "<u2", frame, 1, 3), 4, out=odd)
        words = np.ndarray(even.size, "<u2", frame, 0, 3)
        if self.name == "Mono12p":
            np.bitwise_and(words, 0xFFF, out=even)
        else:  # GigE Vision's older packing leads with the high eight bits
            words = words & 0xFFF
            even[:] = (words << 4 | words >> 8) & 0xFFF


PIXEL_FORMATS = {
    0x01080001: PixelFormat("Mono8", 8),
    0x01100003: PixelFormat("Mono10", 16),
    0x01100005: PixelFormat("Mono12", 16),
    0x01100025: PixelFormat("Mono14", 16),
    0x01100007: PixelFormat("Mono16", 16),
    0x010C0047: PixelFormat("Mono12p", 12),
    0x010C0006: PixelFormat("Mono12Packed", 12),
}
