"""Average precision of boxes and masks, as COCO's own library computes it."""

import contextlib
import io
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.annotations.coco import Dataset, checked_box, checked_mask, damage, read_json, whole
from ..formats.annotations.coco_labels import read_objects
from ..formats.annotations.instances import RESULTS, InstanceReader, has_instances
from ..formats.errors import DAMAGE, SwathError, require
from ..formats.paths import PathLike
from ..formats.run.folder import read_report
from ..formats.run.scene import region_of
from .bootstrap import RankedDetections, intervals

Result = dict[str, Any]
RESAMPLES = 1000
_SIZES = ("small", "medium", "large")


def evaluate_instances(
    prediction: PathLike,
    truth: PathLike,
    *,
    max_detections: int = 100,
    categories: Sequence[str] | None = None,
    resamples: int = RESAMPLES,
) -> dict[str, Any]:
    """Score a detector's objects by COCO's average precision.

    Args:
        prediction: A detector's RUN folder, or COCO results.
        truth: COCO annotations, or a label map.
        max_detections: How many of one class in one image count.
        categories: Names or ids to score; by default those that the RUN knows.
        resamples: Draws of the images for the 95 % intervals: 100 to 100000, or 0 for none.

    Returns:
        What `swath eval --json` prints, in fractions. `intervals` holds [low, high] for
        `box_ap`, `box_ap50`, `mask_ap` and `mask_ap50`; it is None for a single image.

    Raises:
        SwathError: A file is damaged, the two are of different images, or there are no objects.
    """
    if max_detections < 1:
        raise SwathError("--max-detections", f"is {max_detections}", "Give 1 or more.")
    if not (resamples == 0 or 100 <= resamples <= 100_000):
        raise SwathError("--resamples", f"is {resamples}", "Give 100 to 100000, or 0 for none.")
    path = Path(prediction)
    dataset = read_objects(truth, prediction)
    if path.is_dir():
        results, known = _of_run(path, dataset)
    else:
        results, known = read_json(path, "COCO results"), list(dataset.categories)
    chosen = dataset.category_ids(categories) if categories else known
    if not isinstance(results, list):
        raise SwathError(
            path, "is not a list of results", "Give the results first, then the truth."
        )
    results = _checked(path, results, dataset)
    return score_instances(results, dataset, chosen, max_detections, resamples)


def _of_run(folder: Path, dataset: Dataset) -> tuple[Any, list[int]]:
    """Return the results, and the categories that the model has.

    A run knows its files and categories by name, so its ids need not be the annotations'.
    """
    report = read_report(folder)
    if has_instances(folder):
        log = InstanceReader(folder)
        listed = [i for i in dataset.images if i.id == log.image_id or len(dataset.images) == 1]
        held = region_of(folder)
        if listed and held and (listed[0].height, listed[0].width) != held.shape:
            fix = "Run the whole cube, or give annotations of only that part."
            raise SwathError(folder, f"holds only {held} of its cube", fix)
        if not listed or listed[0].width != log.samples:
            cause = f"is of an image {log.samples} wide that {dataset.path} does not single out"
            raise SwathError(folder, cause, "Run it with --coco and these annotations.")
        image = listed[0]
        names = log.categories
        results = [each.to_coco(image.id, image.height, image.width) for each in log.read()]
    elif "images" in report:
        results = read_json(folder / RESULTS, "a finished RUN folder")
        try:
            names = {each["id"]: each["name"] for each in report["categories"]}
            known = {image.base_name: image.id for image in dataset.images}
            known |= {image.file_name: image.id for image in dataset.images}
            ids = {each["id"]: known.get(each["file_name"]) for each in report["images"]}
            results = [each | {"image_id": ids[each["image_id"]]} for each in results]
        except DAMAGE as error:
            raise SwathError(folder, damage("it", error), "Copy the RUN folder again.") from error
        if missing := [i.file_name for i in dataset.images if i.id not in set(ids.values())]:
            cause = (
                f"did not run on {len(missing)} images of {dataset.path}, such as {missing[0]!r}"
            )
            raise SwathError(folder, cause, "Run them all, or score against fewer.")
        results = [each for each in results if each["image_id"] is not None]
    else:
        raise SwathError(
            folder, "is not a detector's run", "Score a class map against a label map."
        )
    by_name = {name: key for key, name in dataset.categories.items()}
    if not by_name.keys() & names.values():
        return results, [key for key in dataset.categories if key in names]
    keys = ((each, by_name.get(names.get(each.get("category_id", 0), ""))) for each in results)
    results = [each | {"category_id": key} for each, key in keys if key is not None]
    return results, [key for name, key in by_name.items() if name in names.values()]


def _checked(path: Path, results: Iterable[Any], dataset: Dataset) -> list[Result]:
    images = {image.id: image for image in dataset.images}
    checked = []
    for index, each in enumerate(results, 1):
        try:
            if (image := images.get(each["image_id"])) is None:
                cause = f"has results for image {each['image_id']!r}, which {dataset.path} lacks"
                raise SwathError(path, cause, "Run with --coco and these annotations.")
            if not math.isfinite(score := float(each["score"])):
                raise ValueError(f"its score is {score}")
            result = {"image_id": image.id, "category_id": whole(each["category_id"])}
            result |= {"score": score, "segmentation": checked_mask(each["segmentation"], image)}  # type: ignore[dict-item]
            checked.append(result | ({"bbox": checked_box(each["bbox"])} if "bbox" in each else {}))
        except DAMAGE as error:
            fix = "Each result has image_id, category_id, score and segmentation."
            raise SwathError(path, damage(f"result {index}", error), fix) from error
    return checked


def score_instances(
    results: Sequence[Result],
    dataset: Dataset,
    categories: Sequence[int],
    max_detections: int,
    resamples: int = RESAMPLES,
) -> dict[str, Any]:
    """Score results by COCO's measures, as fractions; None where the truth has no such object."""
    truth = dataset.to_json()
    counts = dict.fromkeys(sorted(categories), 0)
    for each in truth["annotations"]:
        if each["category_id"] in counts and not each["iscrowd"]:
            counts[each["category_id"]] += 1
    if not any(counts.values()):
        raise SwathError(dataset.path, "has no objects to score against", "Check the categories.")
    rows = [{"id": key, "name": dataset.categories[key], "objects": n} for key, n in counts.items()]
    scores: dict[str, Any] = {}
    spread: dict[str, list[float]] = {}
    for name, kind in ("box", "bbox"), ("mask", "segm"):
        scorer = _scorer(truth, results, kind, list(counts), max_detections)
        # Axes: IoU threshold, recall, category, size. Its summary gives -1 for any cap but 100.
        precision = scorer.eval["precision"][..., 0]
        images = len(dataset.images)
        if resamples and images > 1:
            matches = np.array(scorer.evalImgs, object).reshape(len(counts), -1, images)[:, 0]
            rankings = [RankedDetections(each) for each in matches.tolist() if any(each)]
            spread |= {f"{name}_{k}": v for k, v in intervals(rankings, images, resamples).items()}
        parts = {
            "ap": precision[..., 0],
            "ap50": precision[0, ..., 0],
            "ap75": precision[5, ..., 0],
        }
        for index, row in enumerate(rows):
            row |= {f"{name}_{key}": _mean(parts[key][..., index]) for key in ("ap", "ap50")}
        parts |= {f"ap_{size}": precision[..., k] for k, size in enumerate(_SIZES, 1)}
        scores |= {f"{name}_{key}": _mean(values) for key, values in parts.items()}
    totals = {"images": len(dataset.images), "objects": sum(counts.values())}
    totals |= {"detections": len(results), "max_detections": max_detections}
    return scores | totals | {"intervals": spread or None, "per_class": rows}


def _mean(precision: Any) -> float | None:
    return float(precision[precision > -1].mean()) if (precision > -1).any() else None


def _scorer(
    truth: dict[str, Any], results: Sequence[Result], kind: str, categories: list[int], cap: int
) -> Any:
    coco, evaluation, masks = (
        require(f"pycocotools.{name}", "detect", "COCO evaluation")
        for name in ("coco", "cocoeval", "mask")
    )
    # By number, as the library cannot sort a mixture of ids or tell a text from a list of them.
    numbers = {image["id"]: number for number, image in enumerate(truth["images"])}
    if not any(isinstance(key, str) for key in numbers):
        numbers = {key: key for key in numbers}
    found = []
    for index, each in enumerate(results, 1):
        box = each.get("bbox") or masks.toBbox(each["segmentation"]).tolist()
        area = box[2] * box[3] if kind == "bbox" else float(masks.area(each["segmentation"]))
        found.append(each | {"id": index, "bbox": box, "area": area, "iscrowd": 0})
    with contextlib.redirect_stdout(io.StringIO()):
        pair = coco.COCO(), coco.COCO()
        for side, listed in zip(pair, (truth["annotations"], found), strict=True):
            side.dataset = truth | {
                "images": [image | {"id": numbers[image["id"]]} for image in truth["images"]],
                "annotations": [each | {"image_id": numbers[each["image_id"]]} for each in listed],
            }
            side.createIndex()
        scorer = evaluation.COCOeval(*pair, kind)
        scorer.params.catIds = categories
        scorer.params.maxDets = [cap]
        scorer.evaluate()
        scorer.accumulate()
    return scorer
