"""A simulated camera for benchmarks: raw lines, and the profile fitted to its own frames."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..calib.sensor.fitting import calibrate
from ..formats.cubes.envi import write_cube
from ..formats.model.folder import Model

LINES = 32  # played in a loop; at full size they outgrow the processor's caches
DEAD_SHARE = 0.001


def make_camera(model: Model, folder: Path, samples: int, bands: int) -> tuple[Path, Path]:
    """Write a 12-bit raw cube whose scene is within the model's range, and its sensor profile."""
    rng = np.random.default_rng(0)
    shape = (bands, samples)
    model_nm = np.array(model.wavelengths_nm or np.linspace(400, 900, model.bands))
    camera_nm = np.linspace(model_nm.min() - 5, model_nm.max() + 5, bands)
    mean = np.abs(model.normalisation.mean or (model.normalisation.scale or 1) / 2)
    typical = np.mean(model.calibrated_range, axis=0) if model.calibrated_range else mean
    typical = np.maximum(np.broadcast_to(typical, model.bands), 1e-6)
    scale = 2 * float(typical.max())
    dark = rng.normal(100, 4, shape)
    response = rng.uniform(3000, 3600, shape) * (rng.random(shape) > DEAD_SHARE)

    def record(name: str, light: NDArray[np.float64] | float, lines: int) -> Path:
        counts = np.empty((lines, *shape), np.uint16)
        for line in counts:
            line[:] = dark + response * light * rng.uniform(0.98, 1.02, samples)
        return write_cube(folder / f"{name}.hdr", counts, camera_nm.tolist())

    like = write_cube(folder / "like.hdr", np.zeros((1, model.bands, 1)), model_nm.tolist())
    black = record("dark", 0, 2)
    white = record("white", 1, 2)
    profile = folder / "camera.npz"
    fitted = calibrate(
        profile, model=model, like=like, dark=black, white=white, scale=scale, saturation=4095
    )
    # The spectrum nearest to flat that the profile turns into the model's typical one.
    spectrum = 0.25 + np.linalg.pinv(fitted.weights) @ (typical - 0.25 * scale)
    return record("scene", spectrum.clip(0, 1)[:, None], LINES), profile
