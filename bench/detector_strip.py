"""Lays annotated photographs out as one flight line, to time a detector on real objects.

    python -m swath.bench.detector_strip images test.json strip.hdr --bands 48 --widen a.pt b.pt

With more than three bands, each colour is repeated, and `--widen` writes a checkpoint whose first
layer averages the copies: the same detections, at the cost of a hyperspectral input.
`--untrained` writes a design with the random weights that training starts from. It fills every
window's quota of proposals and of objects, so it shows the heads' heaviest load.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..formats.annotations.coco import read_coco
from ..formats.cubes.envi import write_cube
from ..formats.cubes.opening import open_cube
from ..formats.new_file import check_new
from ..formats.normalisation import Normalisation

_TILE = 512


def mosaic(
    images: Path, annotations: Path, samples: int, categories: list[str] | None
) -> NDArray[Any]:
    """Shuffle the images that hold these categories into rows of a `[lines, 3, samples]` strip."""
    dataset = read_coco(annotations)
    wanted = set(dataset.category_ids(categories))
    shelves = []
    shelf = []
    for index in np.random.default_rng(0).permutation(len(dataset.images)):
        image = dataset.images[index]
        if any(each["category_id"] in wanted for each in dataset.annotations[image.id]):
            with open_cube(dataset.file_of(image, images)) as cube:
                shelf.append(cube.read(0, cube.lines))
        if sum(part.shape[2] for part in shelf) >= samples:
            lines = min(map(len, shelf))
            shelves.append(np.concatenate([part[:lines] for part in shelf], 2)[..., :samples])
            shelf = []
    return np.concatenate(shelves)


def widen(source: Path, target: Path, colours: NDArray[np.intp]) -> None:
    import torch

    from ..models.detection.checkpoint import save_detector
    from ..models.detection.importer import load_detector

    checkpoint = load_detector(source)
    network, normalisation = checkpoint.network, checkpoint.normalisation
    stem = network.backbone.conv1
    copies = torch.from_numpy(np.bincount(colours)[colours])
    stem.weight = torch.nn.Parameter(stem.weight[:, colours] / copies[:, None, None])
    network.bands = len(colours)
    if normalisation and normalisation.mean and normalisation.std:
        mean, std = (
            tuple(np.array(v)[colours].tolist()) for v in (normalisation.mean, normalisation.std)
        )
        normalisation = Normalisation(mean=mean, std=std)
    save_detector(replace(checkpoint, normalisation=normalisation), target)


def untrained(arch: str, target: Path, lines: NDArray[Any]) -> None:
    """Save a new detector, normalised for the first window of `[lines, bands, samples]`."""
    import torch

    from ..models.detection.checkpoint import DetectorCheckpoint, save_detector
    from ..models.detection.design import preset
    from ..models.detection.network import DetectorNetwork

    window = lines[:_TILE, :, :_TILE].swapaxes(1, 2).astype(np.float32)
    mean, std = (tuple(each.tolist()) for each in (window.mean((0, 1)), window.std((0, 1)) + 1))
    normalisation = Normalisation(mean=mean, std=std)
    torch.manual_seed(0)
    network = DetectorNetwork(lines.shape[1], 1, preset(arch))
    save_detector(DetectorCheckpoint(network.eval(), {1: "object"}, normalisation, _TILE), target)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for name in "images", "annotations", "output":
        parser.add_argument(name, type=Path)
    parser.add_argument("--categories", metavar="A,B,...")
    parser.add_argument("--samples", type=int, default=1500)
    parser.add_argument("--lines", type=int, help="maximum number of lines to keep")
    parser.add_argument("--bands", type=int, default=3)
    parser.add_argument("--widen", nargs=2, type=Path, metavar=("CHECKPOINT", "NEW"))
    parser.add_argument("--untrained", nargs=2, metavar=("ARCH", "NEW"))
    args = parser.parse_args(argv)
    for path in args.output, args.output.with_suffix(".img"):
        check_new(path)
    colours = np.arange(args.bands) * 3 // args.bands
    lines = mosaic(
        args.images, args.annotations, args.samples, args.categories and args.categories.split(",")
    )
    lines = lines[: args.lines].astype(np.uint16)[:, colours]
    write_cube(args.output, lines)
    if args.untrained:
        untrained(args.untrained[0], Path(args.untrained[1]), lines)
    if args.widen:
        widen(args.widen[0], args.widen[1], colours)


if __name__ == "__main__":
    main()
