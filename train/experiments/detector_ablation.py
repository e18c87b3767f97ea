"""Trains small detectors with and without each part, and scores them on other ground.

    python -m swath.train.experiments.detector_ablation images annotations.json -o ablation

Every run of a study has the same split, steps and seeds. Finished runs are kept in the output
folder, so the same command goes on where it stopped, or adds seeds.
"""

import argparse
import itertools
import json
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from ...formats.annotations.coco import Dataset, read_coco, read_json
from ...formats.annotations.coco_labels import read_objects
from ...formats.errors import SwathError
from ...formats.model.versions import stored
from ...models.detection.checkpoint import DetectorCheckpoint, save_detector
from ...models.detection.design import Design, preset
from ...models.detection.network import DetectorNetwork
from ..detection import DetectorRecipe
from ..detection.data import Crops, Scenes, labels_digest, split, write_json
from ..detection.overlap import same_ground
from ..detection.scoring import score_detector
from ..detection.start import read_start
from ..detection.trainer import fit
from ..optimisation.loop import choose_device, seeded

MEASURES = "mask_ap", "mask_ap50", "box_ap"
TRAIN_FRACTION = 0.7
IMAGENET = "timm/resnet18.a1_in1k"


@dataclass(frozen=True)
class Variant:
    design: Design
    factors: tuple[str, ...]
    """What it has that the study's plainest variant lacks."""
    init: str | None = None


@dataclass(frozen=True)
class Study:
    recipe: DetectorRecipe
    variants: Mapping[str, Variant]


def _studies() -> dict[str, Study]:
    def small(name: str, detections: int, **sizes: Any) -> Design:
        design = preset(name)
        rules = replace(design.rules, zoom=0.5, proposals=3 * detections, detections=detections)
        return replace(design, rules=rules, **sizes)

    recipe = DetectorRecipe(
        steps=500, batch=8, crop=96, tile=512, zoom=0.5, rois=32, masks=2, bfloat16=True
    )
    slim, resnet = small("slim-mask-rcnn", 20), small("slim-mask-rcnn", 50, backbone="resnet18")
    panet = small("slim-panet", 50, backbone="resnet18", channels=32, hidden=128)
    swaps = {"csaf": "neck", "cau": "upsampler", "dss": "assigner"}
    mixes = (mix for count in (0, 2, 3, 1) for mix in itertools.combinations(swaps, count))
    necks = {"fpn": (), "pan": ("bottom-up path",), "ssfpn": ("bottom-up path", "cbam")}
    return {
        # CBAM pools over its window, which must then be a crop's size; so all three have that one.
        "necks": Study(
            replace(recipe, crop=128, tile=128),
            {name: Variant(slim.with_parts(neck=name), has) for name, has in necks.items()},
        ),
        "modules": Study(
            replace(recipe, steps=250, tile=1024, freeze=True),
            {
                "+".join(("panet", *mix)): Variant(
                    panet.with_parts(**{swaps[each]: each for each in mix}), mix, IMAGENET
                )
                for mix in mixes
            },
        ),
        "start": Study(
            replace(recipe, steps=200, learning_rate=1e-3),
            {"random": Variant(resnet, ()), "imagenet": Variant(resnet, ("imagenet",), IMAGENET)},
        ),
    }


STUDIES = _studies()


class Ablation:
    """One split of a data set, and the runs on it that `folder` holds."""

    def __init__(
        self, data: Path, labels: Path, folder: Path, categories: Sequence[str] | None = None
    ) -> None:
        dataset = read_objects(labels, data)
        self._names = {key: dataset.categories[key] for key in dataset.category_ids(categories)}
        if len(dataset.images) < 2:
            raise SwathError(labels, "lists too few images to hold any out", "Give two or more.")
        self._folder = folder
        self._scenes = Scenes(dataset, data)
        self._digest = labels_digest(dataset)
        self.training, self.held_out = self._split(dataset)
        self._normalisation = self._scenes.standardisation(self.training.images)

    def _split(self, dataset: Dataset) -> tuple[Dataset, Dataset]:
        saved = self._folder / "test.json"
        if saved.exists():
            held = {image.id for image in read_coco(saved).images}
            rest = {image.id for image in dataset.images} - held
            return dataset.of_images(rest), dataset.of_images(held)
        together = same_ground(dataset.images, self._scenes)
        shares = split(dataset, TRAIN_FRACTION, seed=0, together=together)
        for name, share in zip(("train.json", saved.name), shares, strict=True):
            write_json(self._folder / name, share.to_json())
        return shares

    def run(self, name: str, variant: Variant, recipe: DetectorRecipe) -> dict[str, Any]:
        path = self._folder / f"{name}.seed{recipe.seed}.json"
        given = stored([variant, recipe, list(self._names), self._digest])[0]
        settings = json.loads(json.dumps(given))
        if path.exists():
            earlier: dict[str, Any] = read_json(path, "a run's scores")
            if not isinstance(earlier, dict) or earlier.get("settings") != settings:
                raise SwathError(path, "is from other settings or labels", "Give a new folder.")
            return earlier
        scenes = self._scenes
        names = self._names
        started = time.process_time()
        with seeded(recipe.seed):
            network = DetectorNetwork(scenes.bands, len(names), variant.design)
        if variant.init:
            read_start(variant.init, variant.design).load_into(network, scenes.wavelengths_nm)
        crops = Crops(
            self.training,
            scenes,
            list(names),
            self._normalisation,
            side=recipe.crop,
            zoom=recipe.zoom,
            scales=recipe.multi_scale,
        )
        fit(network, crops, recipe, choose_device("auto"))
        seconds = time.process_time() - started
        tile = round(recipe.tile / recipe.zoom)
        trained = DetectorCheckpoint(network, names, self._normalisation, tile)
        scores = score_detector(trained, self.held_out, scenes, self._normalisation)
        if not path.with_suffix(".pt").exists():
            save_detector(trained, path.with_suffix(".pt"))
        result = {"settings": settings, "training_seconds": seconds} | scores
        write_json(path, result)
        return result

    def study(self, study: Study, seeds: Iterable[int]) -> dict[str, Any]:
        runs: dict[str, list[dict[str, Any]]] = {name: [] for name in study.variants}
        for seed, (name, variant) in itertools.product(seeds, study.variants.items()):
            runs[name].append(self.run(name, variant, replace(study.recipe, seed=seed)))
        factors = [study.variants[name].factors for name in runs for _ in runs[name]]
        every = [run for each in runs.values() for run in each]
        return {
            measure: {
                "runs": {name: [run[measure] for run in each] for name, each in runs.items()},
                "effects": effects(factors, [run[measure] for run in every]),
            }
            for measure in MEASURES
        }


def effects(
    factors: Sequence[Sequence[str]], scores: Sequence[float]
) -> dict[str, tuple[float, float | None]]:
    """Estimate what each factor adds, by least squares, and half the width of its 95 % interval.

    What the factors leave unexplained is taken as noise. With none left over there is no interval.
    """
    names = list(dict.fromkeys(name for each in factors for name in each))
    table = np.array([[*(name in each for name in names), True] for each in factors], float)
    inverse = np.linalg.inv(table.T @ table)
    fitted, freedom = inverse @ table.T @ scores, len(scores) - table.shape[1]
    if not freedom:
        return {name: (float(fitted[k]), None) for k, name in enumerate(names)}
    variance = np.square(scores - table @ fitted).sum() / freedom
    reach = stats.t.ppf(0.975, freedom) * np.sqrt(variance * inverse.diagonal())
    return {name: (float(fitted[k]), float(reach[k])) for k, name in enumerate(names)}


def _text(results: Mapping[str, Any]) -> str:
    lines = []
    for study, measures in results.items():
        for measure, found in measures.items():
            lines.append(f"{study}: {measure} in %, by seed; then each part's effect")
            for name, scores in found["runs"].items():
                lines.append(f"  {name:20}" + "".join(f"{100 * each:7.1f}" for each in scores))
            for name, (effect, reach) in found["effects"].items():
                spread = "" if reach is None else f" ± {100 * reach:.1f}"
                lines.append(f"  {name:20}{100 * effect:+7.1f}{spread}")
    return "\n".join(lines)


def main(words: Sequence[str] | None = None) -> int:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    add = parser.add_argument
    add("data", type=Path, help="a folder of images or cubes")
    add("labels", type=Path, help="their COCO annotations")
    add("-o", "--output", type=Path, required=True, help="a folder for the split and the runs")
    add("--categories", metavar="A,B,...", help="names or ids to learn (default: all)")
    add(
        "--studies",
        nargs="+",
        choices=STUDIES,
        default=list(STUDIES),
        help="studies to run (default: all)",
    )
    add(
        "--seeds",
        type=int,
        default=3,
        choices=range(1, 101),
        metavar="N",
        help="runs of each variant (default: 3)",
    )
    add("--steps", type=int, help="training steps in every run (default: each study's own)")
    add("--json", action="store_true", help="print the results as JSON")
    args = parser.parse_args(words)
    try:
        steps = {} if args.steps is None else {"steps": args.steps}
        recipes = {name: replace(STUDIES[name].recipe, **steps) for name in args.studies}
        categories = args.categories and args.categories.split(",")
        ablation = Ablation(args.data, args.labels, args.output, categories)
        results = {
            name: ablation.study(replace(STUDIES[name], recipe=recipe), range(args.seeds))
            for name, recipe in recipes.items()
        }
    except (SwathError, OSError) as error:
        print(error, file=sys.stderr)
        return 1
    print(json.dumps(results) if args.json else _text(results))
    return 0


if __name__ == "__main__":
    sys.exit(main())
