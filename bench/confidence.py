"""How well low confidence finds wrong pixels, and what `--confidence` costs in throughput.

    python -m swath.bench.confidence model scene.hdr test_labels.hdr

For the cost, the scene is mirrored to fill a swath, and whole runs from a file to the disk
alternate with and without it.
"""

import argparse
import itertools
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..formats.annotations.labels import open_labels
from ..formats.cubes.envi import write_cube
from ..formats.cubes.opening import open_cube
from ..formats.run.folder import CLASSES
from ..formats.run.layers import CONFIDENCE
from ..runtime import run
from . import standalone
from .ratios import describe_cost, measure_cost


def mirrored_scene(path: str, lines: int, samples: int) -> NDArray[Any]:
    """Mirror a cube to fill `[lines, bands, samples]`, staggered so that it compresses badly."""
    with open_cube(path) as cube:
        scene = cube.read(0, min(cube.lines, lines))[..., :samples]
    more = (0, lines - len(scene)), (0, 0), (0, samples - scene.shape[2])
    swath = np.pad(scene, more, "symmetric")
    width = scene.shape[2]
    for copy, left in enumerate(range(0, samples, width)):
        part = swath[..., left : left + width]
        part[:] = np.roll(part, copy * (len(scene) // 5), axis=0)
    return swath


def area_under_curve(confidence: NDArray[Any], wrong: NDArray[np.bool_]) -> float:
    """Return the chance that a wrong pixel is less sure than a right one. A tie counts half."""
    bad, good = (np.bincount(confidence[each], minlength=256) for each in (wrong, ~wrong))
    return float(good @ (bad.cumsum() - bad / 2) / (bad.sum() * good.sum()))


def measure(
    model: str, cube: str, labels: str, samples: int, lines: int, rounds: int, **options: Any
) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        folders = (Path(scratch, str(k)) for k in itertools.count())
        truth = open_labels(labels).values
        report = run(model, cube, scored := next(folders), confidence=True, **options)
        classes, sure = (
            open_labels(scored / name).values[truth > 0] for name in (CLASSES, CONFIDENCE.file)
        )
        wrong = classes != truth[truth > 0]
        swath = write_cube(Path(scratch, "swath.hdr"), mirrored_scene(cube, lines, samples))

        def rate(confidence: bool) -> float:
            flight = run(model, swath, next(folders), confidence=confidence, **options)
            return flight.lines_per_second

        cost = measure_cost(partial(rate, confidence=False), partial(rate, confidence=True), rounds)
    return cost | {
        "ran": f"{report.backend}, {report.precision}, {report.mode}",
        "pixels": len(wrong),
        "wrong": int(wrong.sum()),
        "auc": area_under_curve(sure, wrong),
    }


def _configure(parser: argparse.ArgumentParser) -> None:
    for name in "model", "cube", "labels":
        parser.add_argument(name, metavar=name.upper())
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--mode")
    for name, default in ("samples", 1600), ("lines", 512), ("rounds", 15):
        parser.add_argument(f"--{name}", type=int, default=default)


def _describe(result: dict[str, Any]) -> str:
    errors = "{ran}: AUC {auc:.3f} for {wrong} wrong of {pixels} pixels".format_map(result)
    return f"{errors}\n{describe_cost(result)}"


if __name__ == "__main__":
    sys.exit(standalone.main(__doc__, _configure, measure, _describe))
