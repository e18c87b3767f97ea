"""`swath demo`: train, export and fly a model on Indian Pines.

Each product gets its name only once it is whole, so a later call reuses whatever exists.
"""

import itertools
import json
import logging
import os
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...export import export
from ...formats.annotations.labels import open_labels
from ...formats.annotations.palette import class_colours
from ...formats.errors import SwathError
from ...formats.paths import PathLike
from ...metrics.semantic import Scores, score
from ...runtime import RunReport, run
from ..data.indian_pines import CLASS_NAMES, CREDIT, LabelledScene, load_indian_pines
from ..data.labels import LabelMap
from ..data.splits import Split, divide
from ..optimisation.recipe import Recipe
from ..segmentation.baselines import Baselines, GapScores
from ..segmentation.trainer import held_out_path, train
from .picture import draw_picture, false_colour

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
LINE_RATE = 250.0
RECIPE = Recipe(base_width=16)
SPLIT = Split("disjoint", 0.1, block=8)
"""Larger blocks would give it twice the labels."""
NOTES = {
    "disjoint": f"Trained on blocks of {SPLIT.block} x {SPLIT.block} pixels. Test pixels lie more "
    f"than {SPLIT.gap} pixels from them, and training saw neither their labels nor their spectra.",
    "random": "Release 0.1.0 trained this network on a random split, with most test pixels in its "
    "loss, so its score is no test. For one, give a new folder with -o.",
}
_MARKER, _CUBE, _TRUTH, _CHECKPOINT = "demo.json", "scene.hdr", "truth.npy", "unet.pt"
_MODEL, _PICTURE = "model", "demo.png"
_DATA = (_CUBE, "scene.img", _TRUTH)
_UNLABELLED = (238, 240, 243)


@dataclass(frozen=True)
class DemoReport:
    test: Scores
    line_rate: float
    paced: RunReport
    unpaced_lines_per_second: float
    run: str
    picture: str
    split: str
    baselines: tuple[GapScores, ...]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def _claim(folder: Path) -> Split:
    """Mark the folder as the demo's, unless that would put someone's files at risk.

    Returns the split that its network has, or will get.
    """
    marker = folder / _MARKER
    fix = "Give another folder with -o."
    first, content = (json.dumps({"swath_demo_format_version": n}) for n in (1, FORMAT_VERSION))
    if marker.is_file():
        found = marker.read_bytes().strip()
        if found not in (first.encode(), content.encode()):
            raise SwathError(marker, "was not written by this version's demo", fix)
        if found == first.encode():
            if (folder / _CHECKPOINT).exists():
                return Split("random", 0.1)
            marker.write_text(content + "\n", encoding="utf-8")
        return SPLIT
    if folder.exists() and not folder.is_dir():
        raise SwathError(folder, "is not a folder", fix)
    for name in (*_DATA, _CHECKPOINT, held_out_path(Path(_CHECKPOINT)).name, _MODEL, _PICTURE):
        if os.path.lexists(folder / name):
            raise SwathError(folder / name, "already exists, and the demo did not make it", fix)
    folder.mkdir(parents=True, exist_ok=True)
    marker.write_text(content + "\n", encoding="utf-8")
    return SPLIT


def _write_data(folder: Path, scratch: Path, scene: LabelledScene) -> None:
    scene.write(scratch / _CUBE, scratch / _TRUTH)
    for name in _DATA:
        if not (folder / name).exists():
            (scratch / name).rename(folder / name)


def _train(folder: Path, scratch: Path) -> None:
    log.info("Training a narrow U-Net-m (base width %s) on Indian Pines", RECIPE.base_width)
    trained = scratch / _CHECKPOINT
    train(
        folder / _CUBE,
        folder / _TRUTH,
        trained,
        arch="unet-m",
        recipe=RECIPE,
        split=SPLIT,
        class_names=CLASS_NAMES,
        baselines=False,  # They are set beside the flight's class map instead.
    )
    held_out_path(trained).replace(held_out_path(folder / _CHECKPOINT))
    trained.rename(folder / _CHECKPOINT)


def _draw(path: Path, scene: LabelledScene, prediction: LabelMap, report: DemoReport) -> None:
    colours = class_colours(len(CLASS_NAMES))
    colours[0] = _UNLABELLED
    predicted = colours[prediction]
    unscored = scene.labels == 0
    predicted[unscored] = 0.3 * predicted[unscored] + 0.7 * colours[0]
    paced, beside = report.paced, report.baselines[0]
    draw_picture(
        path,
        title=f"Indian Pines, line by line: {report.test.oa:.1%} of test pixels correct "
        f"(SVM {beside.svm:.1%}, nearest label {beside.nearest_label:.1%})",
        subtitle=f"U-Net-m at base width {RECIPE.base_width}, {paced.precision.upper()}, "
        f"{paced.mode} mode, {paced.samples} samples x {scene.values.shape[2]} bands, "
        f"replayed at {report.line_rate:g} lines/s",
        panels={
            "False colour (850, 650, 550 nm)": false_colour(scene.values, scene.wavelengths_nm),
            "Prediction (pale where there is no label)": predicted,
            "Ground truth": colours[scene.labels],
        },
        legend=dict(zip(CLASS_NAMES, colours[1:], strict=True)),
        footnote=f"{NOTES[report.split]}\n{CREDIT}",
    )


def demo(output: PathLike = "demo", *, line_rate: float = LINE_RATE) -> DemoReport:
    """Run the demo in the folder `output`. Of what is there, only its own picture is replaced."""
    folder = Path(output)
    scene = load_indian_pines()
    split = _claim(folder)
    checkpoint, model, cube = folder / _CHECKPOINT, folder / _MODEL, folder / _CUBE
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        scratch = Path(name)
        _write_data(folder, scratch, scene)
        if checkpoint.exists():
            log.info("Reusing %s", checkpoint)
        elif model.exists():
            raise SwathError(model, f"has lost {checkpoint}", "Remove it too, to start afresh.")
        else:
            _train(folder, scratch)
        if model.exists():
            log.info("Reusing %s", model)
        else:
            log.info("Exporting it to INT8")
            export(checkpoint, model, calib=cube)

        names = itertools.chain(["run"], (f"run-{n}" for n in itertools.count(2)))
        flight = next(folder / name for name in names if not os.path.lexists(folder / name))
        log.info("Replaying the scene at full speed, then at %g lines/s", line_rate)
        unpaced = run(model, cube, scratch / "unpaced")
        paced = run(model, cube, flight, line_rate=line_rate)
        prediction = open_labels(flight).values
        test = open_labels(held_out_path(checkpoint)).values
        picture = folder / _PICTURE
        log.info("Scoring an SVM on the same split")
        training = divide(scene.labels, split, spread=0, seed=RECIPE.seed)[0].labels
        baselines = Baselines(scene.for_training(), training, test.astype(np.uint8), split)
        report = DemoReport(
            test=score(prediction, test),
            line_rate=line_rate,
            paced=paced,
            unpaced_lines_per_second=unpaced.lines_per_second,
            run=str(flight),
            picture=str(picture),
            split=split.kind,
            baselines=baselines.beside(prediction),
        )
        _draw(scratch / _PICTURE, scene, prediction, report)
        (scratch / _PICTURE).replace(picture)
    return report
