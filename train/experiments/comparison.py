"""`swath compare`: every architecture and every pre-training on Indian Pines, under one recipe.

Each training, export and timing is a cell: a folder that gets its name only once it is whole, so a
later call goes on where the last one stopped.
"""

import json
import logging
import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from ...formats.errors import SwathError
from ...formats.model.folder import open_model
from ...formats.paths import PathLike
from ...metrics.semantic import score
from ...models.catalogue import cost_of
from ...models.segmentation.architectures import ARCHITECTURES, architecture
from ...runtime.planning.checks.trusted import checked_plan
from ...runtime.planning.plan import plan_for_width
from ...runtime.planning.segmenters import segment_image
from ...runtime.planning.speed import time_plans
from ..data.indian_pines import CLASS_NAMES, load_indian_pines
from ..data.splits import KINDS, Split, divide
from ..optimisation.recipe import EarlierRecipe, Recipe, settings_of
from ..pretraining.pretrainer import pretrain
from ..segmentation.baselines import Baselines
from ..segmentation.start import Start
from ..segmentation.trainer import held_out_path, train
from ..shrinking.speed import TURN_SECONDS

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
TRAIN_FRACTION, SEEDS, SAMPLES = 0.1, (0, 1, 2), 1600
BLOCK = 8
"""Larger blocks would give the disjoint split twice the labels of the random one."""
RECIPE = EarlierRecipe(epochs=200, base_width=16, other_light=False)
"""It stays as it is, so that the cells of one folder can be compared whenever they were made."""
PRETEXTS = {"unet-m-se-prelu": ("inpainting", "denoising"), "hyperkon-small": ("contrastive",)}
_PRECISIONS, _ROUNDS = ("fp32", "int8"), 3
Result = dict[str, Any]


def _split(kind: str) -> Split:
    return Split(kind, TRAIN_FRACTION, block=BLOCK)


def _claim(folder: Path, recipe: Recipe) -> None:
    marker = folder / "comparison.json"
    content = json.dumps(
        {"format_version": FORMAT_VERSION, "recipe": settings_of(recipe, version=2)}
    )
    if marker.is_file():
        if marker.read_bytes().strip() != content.encode():
            fix = "Give the same --epochs and --base-width as before, or another folder."
            raise SwathError(
                folder, "holds a comparison with other settings or from another release", fix
            )
    elif os.path.lexists(folder) and (not folder.is_dir() or any(folder.iterdir())):
        raise SwathError(folder, "exists, and is not a comparison", "Give another folder with -o.")
    else:
        folder.mkdir(parents=True, exist_ok=True)
        marker.write_text(content + "\n", encoding="utf-8")


@dataclass(frozen=True)
class _Cells:
    folder: Path
    recipe: Recipe

    def once(self, name: str, make: Callable[[Path], Result]) -> Result:
        """Return the result in the cell `name`. If there is none, `make` fills a folder first."""
        cell = self.folder / name
        if not cell.exists():
            log.info("Making %s", cell)
            with tempfile.TemporaryDirectory(prefix=".partial-", dir=self.folder) as scratch:
                (draft := Path(scratch, "cell")).mkdir()
                text = json.dumps(make(draft), indent=1)
                (draft / "result.json").write_text(text, encoding="utf-8")
                draft.rename(cell)
        try:
            return dict(json.loads((cell / "result.json").read_bytes()))
        except (FileNotFoundError, ValueError, TypeError) as error:
            raise SwathError(cell, "is damaged", "Remove it, and it is made again.") from error

    @property
    def data(self) -> tuple[Path, Path]:
        def make(draft: Path) -> Result:
            scene = load_indian_pines()
            scene.write(draft / "scene.hdr", draft / "truth.npy")
            return {"bands": scene.values.shape[2]}

        self.once("data", make)
        return self.folder / "data" / "scene.hdr", self.folder / "data" / "truth.npy"

    def trained(self, name: str, kind: str, seed: int, **start: Any) -> Result:
        length_factor = Start(architecture(start["arch"])).length_factor if "arch" in start else 1
        recipe = replace(self.recipe, seed=seed, epochs=self.recipe.epochs * length_factor)
        recipe = replace(recipe, base_width=None) if "init" in start else recipe
        settings = {"recipe": recipe, "split": _split(kind), "baselines": False, **start}
        return self.once(
            f"{name}.{kind}.{seed}",
            lambda draft: train(*self.data, draft / "net.pt", **settings).to_json(),
        )

    def baselines(self, kind: str, seed: int) -> Result:
        def make(_: Path) -> Result:
            scene = load_indian_pines()
            split = _split(kind)
            training, _none, test = divide(scene.labels, split, self.recipe.spread, seed)
            baselines = Baselines(scene.for_training(), training.labels, test.labels, split)
            row = baselines.beside(test.labels)[0]
            return {"svm": row.svm, "nearest_label": row.nearest_label}

        return self.once(f"baselines.{kind}.{seed}", make)

    def accuracy(self, arch: str, kind: str) -> Result:
        """Score in tile mode on the flight runtime, with every layer of the INT8 graph in INT8."""
        from ...export import export  # Not at the top: training alone needs no ONNX.

        report = self.trained(arch, kind, seed=0, arch=arch)
        checkpoint = self.folder / f"{arch}.{kind}.0" / "net.pt"

        def make(draft: Path) -> Result:
            model = export(checkpoint, draft / "model", calib=self.data[0], unchecked=True)
            image = load_indian_pines().values
            truth = np.load(held_out_path(checkpoint))
            result = {}
            for precision in _PRECISIONS:
                plan = checked_plan(plan_for_width(model, image.shape[1], precision=precision))
                with closing(plan.open()) as flight:
                    result[precision] = score(segment_image(flight, image) + 1, truth).oa
            return result

        sizes = {"training_pixels": report["training_pixels"], "pixels": report["test"]["pixels"]}
        return self.once(f"{arch}.{kind}.export", make) | sizes

    def speed(self, arch: str) -> Result:
        def make(_: Path) -> Result:
            model = open_model(self.folder / f"{arch}.random.export" / "model")
            plans = {
                p: checked_plan(plan_for_width(model, SAMPLES, precision=p)) for p in _PRECISIONS
            }
            rates = time_plans(plans, _ROUNDS, TURN_SECONDS)
            return {p: median(rates[p]) for p in rates} | {"backend": plans["int8"].choice.backend}

        return self.once(f"{arch}.speed", make)

    def pretrained(self, arch: str, task: str, seed: int, freeze: bool) -> Result:
        name = f"{arch}.{task}"
        epochs = max(1, self.recipe.epochs // 3)
        recipe = replace(self.recipe, seed=seed, epochs=epochs, learning_rate=4e-3)
        if task == "contrastive":  # as many pixels a step, in more and smaller patches
            recipe = replace(recipe, tile=32, batch=16)

        def make(draft: Path) -> Result:
            report = pretrain(self.data[0], draft / "net.pt", arch=arch, task=task, recipe=recipe)
            return report.to_json()

        self.once(f"{name}.{seed}", make)
        init = self.folder / f"{name}.{seed}" / "net.pt"
        return self.trained(name + ".frozen" * freeze, "disjoint", seed, init=init, freeze=freeze)

    def starts(self, arch: str) -> list[Result]:
        runs = {"random": [self.trained(arch, "disjoint", seed, arch=arch) for seed in SEEDS]}
        for task in PRETEXTS[arch]:
            for freeze in (False, True) if task == "contrastive" else (False,):
                name = task + ", frozen" * freeze
                runs[name] = [self.pretrained(arch, task, seed, freeze) for seed in SEEDS]
        return [
            {"arch": arch, "start": name, "oa": [report["test"]["oa"] for report in reports]}
            for name, reports in runs.items()
        ]


def compare(
    output: PathLike,
    *,
    archs: Sequence[str] | None = None,
    epochs: int = RECIPE.epochs,
    base_width: int | None = RECIPE.base_width,
    speed: bool = True,
) -> Result:
    """Train, score and time architectures on Indian Pines, as `swath compare --json` does.

    Args:
        output: A folder, whose finished results a later call reuses.
        archs: Names from `list_models`; by default all that classify pixels.
        epochs: Of each training. SegNet gets three times as many.
        base_width: Channels of each first layer; None for the architecture's own.
        speed: Also measure lines a second.

    Raises:
        SwathError: A name is unknown, the folder holds other work, or the `demo` extra is missing.
    """
    archs = list(dict.fromkeys(archs or ARCHITECTURES))
    for arch in archs:
        architecture(arch)
    cells = _Cells(Path(output), replace(RECIPE, epochs=epochs, base_width=base_width))
    _claim(cells.folder, cells.recipe)
    rows = [{"arch": arch} | {k: cells.accuracy(arch, k) for k in KINDS} for arch in archs]
    starts = [row for arch in archs if arch in PRETEXTS for row in cells.starts(arch)]
    bands = load_indian_pines().values.shape[2]
    extras = [
        {
            "macs_per_pixel": cost_of(arch, bands, len(CLASS_NAMES), base_width).macs_per_pixel,
            "lines_per_second": cells.speed(arch) if speed else None,
        }
        for arch in archs
    ]
    seeds = {"disjoint": SEEDS if starts else (0,), "random": (0,)}
    return {
        "models": [a | b for a, b in zip(rows, extras, strict=True)],
        "pretraining": starts,
        "baselines": {
            kind: [cells.baselines(kind, seed) for seed in seeds[kind]] for kind in KINDS
        },
    }
