"""Fields of a few crops under one sky, and a stand-in MODEL that knows their spectra."""

from dataclasses import replace

import numpy as np
from flight import make_model

from swath.calib.light.describing import describe
from swath.formats.cubes.envi import write_cube
from swath.formats.model.folder import open_model, write_manifest
from swath.formats.model.spectra import Tolerance, write_spectra
from swath.runtime.light.changes import BandAxis, Change

BANDS, DARK, CROPS = 24, 20.0, 6
WAVELENGTHS = tuple(np.linspace(500, 730, BANDS).tolist())
AXIS = BandAxis(BANDS, WAVELENGTHS)
TOLERANCE = Tolerance((0.05, 0.05), (0.05, 0.05), (0.03, 0.03), (1.0, 1.0), shadow=0.8)
_SKY = (
    200
    * (1 - 0.4 * np.sin(np.arange(BANDS) * 0.4) ** 2)
    * (1 - np.exp(-(((np.arange(BANDS) - 7) / 2) ** 2)))
)
_WAVES = np.cos(np.outer(np.arange(1, 7), AXIS.position + 1) * 1.4)
_CROPS = 0.45 + np.random.default_rng(1).normal(0, 0.04, (CROPS + 1, 6)) @ _WAVES
_CROPS[CROPS] += 0.06 * np.sin(np.arange(BANDS) * 0.9)  # the stranger


def ground(lines, samples=40, crops=range(CROPS), seed=0):
    """Return `[lines, samples, bands]` in fields of 8 x 8, and each pixel's crop."""
    random = np.random.default_rng(seed)
    shape = -(-lines // 8), -(-samples // 8)
    fields = np.kron(np.arange(np.prod(shape)).reshape(shape), np.ones((8, 8), int))
    fields = fields[:lines, :samples]
    kinds = random.choice(list(crops), fields.max() + 1)
    own = _CROPS[kinds] + random.normal(0, 0.002, (len(kinds), 6)) @ _WAVES
    light = own[fields] * random.normal(1, 0.015, (lines, samples, 1)) * _SKY
    return DARK + light + random.normal(0, 0.6, light.shape), kinds[fields]


def relit(values, **change):
    return Change(**change).apply(values, AXIS, DARK)


def known_spectra(tolerance=TOLERANCE):
    pixels = ground(160, seed=100)[0].reshape(-1, BANDS).astype(np.float32)
    return replace(describe(pixels), tolerance=tolerance)


def make_lit_model(folder, spectra=None):
    model = make_model(folder, BANDS, wavelengths_nm=WAVELENGTHS)
    write_spectra(model, spectra or known_spectra())
    write_manifest(model)
    return open_model(folder)


def save(path, values, wavelengths=WAVELENGTHS, **header):
    return write_cube(path, values.transpose(0, 2, 1).astype(np.float32), wavelengths, **header)
