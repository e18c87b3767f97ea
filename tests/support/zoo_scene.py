"""The made-up scene on which the zoo's models are trained, and their answers recorded."""

from functools import cache

import numpy as np

LINES, SAMPLES, BANDS, CLASSES = 128, 192, 12, 5
TILE, SCALE = 64, 4096


@cache
def scene():
    """Return counts `[lines, samples, bands]` and labels from 0: fields with soft edges."""
    random = np.random.RandomState(25)  # NumPy promises that this generator never changes.
    places = np.moveaxis(np.indices((LINES, SAMPLES)), 0, -1)[:, :, None]
    apart = np.linalg.norm(places - random.rand(45, 2) * (LINES, SAMPLES), axis=-1)
    weights = np.exp((apart.min(-1, keepdims=True) - apart) / 1.5)
    crops = np.arange(45) % CLASSES
    along = np.linspace(0, 1, BANDS)
    waves = np.sin(random.uniform(3, 9, (CLASSES, 1)) * along + random.uniform(0, 6, (CLASSES, 1)))
    fields = (1500 + 600 * waves)[crops] * random.uniform(0.85, 1.15, (45, 1))
    values = weights @ fields / weights.sum(-1, keepdims=True)
    values += random.normal(0, 60, values.shape)
    return np.rint(values).astype(np.uint16), crops[apart.argmin(-1)]


def normalised():
    return (scene()[0] / SCALE).astype(np.float32)


def crops(random, count=4, side=TILE):
    """Draw training crops, bands last, with their labels."""
    corners = random.randint(0, (LINES - side + 1, SAMPLES - side + 1), (count, 2))
    places = [np.s_[top : top + side, left : left + side] for top, left in corners]
    values, labels = normalised(), scene()[1]
    return np.stack([values[at] for at in places]), np.stack([labels[at] for at in places])


def in_tiles(classify):
    """Put together what `classify` makes of each tile, bands last."""
    values = normalised()
    rows = np.split(values, LINES // TILE)
    return np.block([[classify(each) for each in np.split(r, SAMPLES // TILE, 1)] for r in rows])


def patches(side):
    """Return the patch around each pixel, `[pixels, side, side, bands]`, with zeros outside."""
    padded = np.pad(normalised(), [(side // 2, (side - 1) // 2)] * 2 + [(0, 0)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, (side, side, BANDS))
    return windows.reshape(-1, side, side, BANDS)
