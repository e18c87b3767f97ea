"""Small scenes of discs and bars with COCO annotations, and small detectors for them."""

import json
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import torch
from detector_weights import seeded_weights

from swath.formats.annotations import rle
from swath.formats.annotations.instances import Instance
from swath.formats.cubes.envi import write_cube
from swath.formats.normalisation import Normalisation
from swath.models.detection.checkpoint import DetectorCheckpoint
from swath.models.detection.design import BACKBONES, PRESETS, preset
from swath.models.detection.network import DetectorNetwork

BANDS, CELL = 5, 48
CATEGORIES = {3: "disc", 7: "bar"}
_SPECTRA = {0: [9, 9, 9, 9, 9], 3: [22, 18, 9, 6, 6], 7: [6, 7, 12, 20, 24]}


def scene(lines, samples, seed):
    """uint16 `[lines, bands, samples]`, and its objects: one somewhere in most cells of a grid."""
    random, (y, x) = np.random.default_rng(seed), np.mgrid[:lines, :samples]
    values, objects = np.zeros((lines, samples, BANDS)) + _SPECTRA[0], []
    for top, left in np.ndindex(lines // CELL, samples // CELL):
        if random.random() < 0.8:
            cy, cx = (np.array([top, left]) + 0.5) * CELL + random.uniform(-6, 6, 2)
            category, size = int(random.choice([3, 7])), random.uniform(11, 15)
            disc = np.hypot(y - cy, x - cx) < size
            mask = disc if category == 3 else (abs(y - cy) < 0.7 * size) & (abs(x - cx) < size)
            values[mask] = _SPECTRA[category]
            objects.append(instance(mask, category))
    values = 100 * values + random.normal(0, 60, values.shape)
    return values.astype(np.uint16).swapaxes(1, 2), objects


def instance(mask, category=3, score=0.9):
    """From a mask of a whole image."""
    patch, top, left = rle.mask_of(rle.runs_of(mask), *mask.shape)
    box = left, top, left + patch.shape[1], top + patch.shape[0]
    return Instance(category, score, box, patch, top, left, name=CATEGORIES.get(category, ""))


def write_dataset(folder, sizes, first_seed=0):
    """Cubes in `folder`, and the path of their annotations beside it."""
    folder.mkdir()
    images, annotations = [], []
    for seed, (lines, samples) in enumerate(sizes, first_seed):
        values, objects = scene(lines, samples, seed)
        write_cube(folder / f"{seed}.hdr", values)
        images.append(
            {"id": 100 + seed, "file_name": f"{seed}.hdr", "height": lines, "width": samples}
        )
        annotations += [each.to_coco(100 + seed, lines, samples) for each in objects]
    categories = [{"id": key, "name": name} for key, name in CATEGORIES.items()]
    path = folder.with_suffix(".json")
    path.write_text(
        json.dumps({"images": images, "annotations": annotations, "categories": categories})
    )
    return path


def small_design(**parts):
    design = preset("slim-mask-rcnn", **parts)
    rules = replace(design.rules, proposals=24, detections=6, sampling_ratio=0, finest_scale=12)
    return replace(design, channels=16, hidden=32, mask_convs=1, rules=rules)


@contextmanager
def small_preset(design):
    """Names `design` "small", and narrows the slim backbone. Its files load only within this."""
    narrow = replace(BACKBONES["slim"], blocks=(1, 1, 1, 1), widths=(16, 16, 32, 32))
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(BACKBONES, "slim", narrow)
        patch.setitem(PRESETS, "small", design)
        yield


def small_refining(head):
    """PointRend or QueryInst."""
    design = small_design().with_parts(head=head)
    # One step is skipped, one is whole and one is in part. Untrained masks are about 0.2.
    sizes = {"subdivisions": 3, "mask_points": 800, "mask_threshold": 0.2}
    if head == "queryinst":
        sizes = {"proposals": 6, "detections": 6, "box_stds": design.rules.box_stds[:2]}
        sizes |= {"mask_bins": 7, "finest_scale": 12}
    return replace(design, hidden=32, mask_convs=1, rules=replace(design.rules, **sizes))


def untrained(design, tile=64):
    network = DetectorNetwork(BANDS, len(CATEGORIES), design)
    layout = {key: list(value.shape) for key, value in network.state_dict().items()}
    network.load_state_dict({k: torch.tensor(v) for k, v in seeded_weights(layout).items()})
    normalisation = Normalisation(mean=(1000.0,) * BANDS, std=(500.0,) * BANDS)
    return DetectorCheckpoint(network.eval(), CATEGORIES, normalisation, tile)
