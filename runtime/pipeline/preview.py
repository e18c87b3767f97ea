"""The small false-colour picture that a RUN keeps beside its results."""

from __future__ import annotations

import logging
import threading
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.cubes.envi import cube_fields
from ...formats.cubes.growing_image import GrowingImage
from ...formats.errors import SwathError
from ...formats.run.folder import PREVIEW, RunFolder
from ...formats.run.scene import Scene
from .strips import Strip

log = logging.getLogger(__name__)

_INFRARED_NM, _VISIBLE_NM = (850, 650, 550), (640, 550, 460)
_NEAR_NM = 60


def preview_bands(bands: int, wavelengths_nm: Sequence[float] | None) -> dict[int, str]:
    """Choose and name up to three bands, from red to blue: colour infrared if possible."""
    chosen = [0, 1, 2] if bands == 3 else [bands * sixths // 6 for sixths in (5, 3, 1)]
    if wavelengths_nm is None:
        return {band: f"band {band}" for band in chosen}
    for wanted in (_INFRARED_NM, _VISIBLE_NM):
        distance = np.abs(np.subtract.outer(wanted, wavelengths_nm))
        if distance.min(axis=1).max() <= _NEAR_NM:
            chosen = distance.argmin(axis=1).tolist()
            break
    return {band: f"{wavelengths_nm[band]:.0f} nm" for band in chosen}


class Preview:
    """Ingest calls `add_strip`, which never touches the disk; another thread calls `commit`.

    From a file, pictures could pile up between commits, so ingest then calls `flush`.

    It is a convenience, so a failure to write it is a warning and the flight goes on.
    """

    def __init__(
        self, folder: RunFolder, scene: Scene, bands: Sequence[int], z_scores: bool, keep: int
    ) -> None:
        self._step = scene.preview_step
        self._bands = np.resize(bands, 3)
        self._z_scores = z_scores
        width = scene.preview_samples
        self._kept = -(-keep // scene.preview_step)
        fields = cube_fields(width, 3, np.uint8, ignore_value=0) | {"interleave": "bip"}
        self._picture = folder.add_image(PREVIEW, 3 * width, fields, self._kept)
        self._waiting: deque[tuple[int, NDArray[Any]]] = deque()
        self._failed = self._warned = False
        self._writing = threading.Lock()

    def add_strip(self, strip: Strip) -> None:
        step = self._step
        first = max(-(-strip.first // step), self._kept)
        rows = slice(first * step - strip.first, strip.count, step)
        if rows.start < rows.stop and not self._failed:
            picture = self._as_bytes(strip.lines[rows, ::step][..., self._bands])
            picture *= strip.valid[rows, ::step, None]
            self._waiting.append((first, picture))

    def _as_bytes(self, values: NDArray[Any]) -> NDArray[np.uint8]:
        """Map values to 1..255 on a fixed scale. Whoever shows the picture stretches it."""
        if values.dtype.kind == "f":
            values = values * 32 + 128 if self._z_scores else np.sqrt(values.clip(0)) * 255
        elif values.dtype.kind == "i":
            values = values + np.int16(128)
        return np.ascontiguousarray(values.clip(1, 255), np.uint8)

    def flush(self) -> None:
        self._write(lambda image: None)

    def commit(self) -> None:
        self._write(GrowingImage.commit)

    def finish(self) -> None:
        self._write(GrowingImage.finish)

    def _write(self, end: Callable[[GrowingImage], None]) -> None:
        if self._failed:
            return
        try:
            with self._writing:
                for _ in range(len(self._waiting)):
                    self._picture.write(*self._waiting.popleft())
            end(self._picture)
        except SwathError as error:
            self.give_up(error.cause)

    def give_up(self, cause: str) -> None:
        self._failed = True
        if not self._warned:
            self._warned = True
            log.warning("%s: %s; going on without it", self._picture.path, cause)

    def try_again(self) -> None:
        """Go on after `give_up`. The lines in between stay blank."""
        self._failed = False
