"""A small Mask R-CNN with stored weights, which finds the objects of `detector_data`.

Training magnifies the rounding that differs between CPUs, so every machine would train a different
detector. Tests that count objects need the same one everywhere. To train and store it again:

    .venv/bin/python tests/support/detector_trained.py
"""

import tempfile
from pathlib import Path

import numpy as np
import torch
from detector_data import BANDS, CATEGORIES, small_design, small_preset, write_dataset

from swath.formats.normalisation import Normalisation
from swath.models.detection.checkpoint import DetectorCheckpoint
from swath.models.detection.importer import load_detector
from swath.models.detection.network import DetectorNetwork
from swath.train.detection import DetectorRecipe, train_detector

WEIGHTS = Path(__file__).with_suffix(".npz")
RECIPE = DetectorRecipe(500, 4, crop=64, tile=96, learning_rate=5e-3, rois=16, masks=2)
SIZES = [(96, 144)] * 8


def stored_detector():
    """Call this within `small_preset`, whose backbone the weights are for."""
    with np.load(WEIGHTS) as file:
        state = {key: torch.from_numpy(values) for key, values in file.items()}
    mean, std = (tuple(state.pop(key).tolist()) for key in ("mean", "std"))
    network = DetectorNetwork(BANDS, len(CATEGORIES), small_design())
    network.load_state_dict(state)
    normalisation = Normalisation(mean=mean, std=std)
    return DetectorCheckpoint(network.eval(), CATEGORIES, normalisation, RECIPE.tile)


def train_and_store(folder):
    labels = write_dataset(folder / "cubes", SIZES)
    report = train_detector(folder / "cubes", labels, folder / "a.pt", arch="small", recipe=RECIPE)
    trained = load_detector(folder / "a.pt")
    state = {key: tensor.half().numpy() for key, tensor in trained.network.state_dict().items()}
    mean, std = trained.normalisation.mean, trained.normalisation.std
    np.savez_compressed(WEIGHTS, mean=mean, std=std, **state)
    print(f"Stored {WEIGHTS}, with a mask AP of {report.test['mask_ap']:.2f} on held-out images")


if __name__ == "__main__":
    with small_preset(small_design()), tempfile.TemporaryDirectory() as scratch:
        train_and_store(Path(scratch))
