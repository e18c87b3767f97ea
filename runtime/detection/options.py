"""The options of `swath run` that change a detector for one run."""

import logging
from dataclasses import replace
from pathlib import Path

from ...formats.annotations.coco import Dataset, ImageId
from ...formats.errors import SwathError
from ...formats.model.folder import Model, open_model
from ...formats.paths import PathLike
from .stages import detector_of

log = logging.getLogger(__name__)


def with_run_options(
    model: Model | PathLike,
    min_score: float | None,
    dataset: Dataset | None,
    needed: bool = False,
) -> Model:
    """Return the model with another threshold, and with the annotations' category ids.

    Only a detector will do if either is given, or if one is `needed`.
    """
    model = model if isinstance(model, Model) else open_model(model)
    if min_score is None and dataset is None and not needed:
        return model
    detector = detector_of(model)
    if min_score is not None:
        if not 0 <= min_score <= 1:
            raise SwathError("--min-score", f"is {min_score}", "Give a fraction, like 0.5.")
        detector = replace(detector, rules=replace(detector.rules, min_score=min_score))
    if dataset:
        ids = {name: key for key, name in dataset.categories.items()}
        if len(set(model.classes) & ids.keys()) == len(model.classes):
            detector = replace(detector, category_ids=tuple(ids[name] for name in model.classes))
        elif len(dataset.categories) == len(model.classes):
            log.info("%s names its categories otherwise; taking them in order", dataset.path)
            detector = replace(detector, category_ids=tuple(sorted(dataset.categories)))
        else:
            log.warning("%s has other categories; keeping the model's own ids", dataset.path)
    return replace(model, detector=detector)


def image_id(dataset: Dataset | None, source: Path | None) -> ImageId:
    """Return a flight line's id in `dataset`. A header and its data file stand for each other."""
    if dataset is None:
        return 1
    for part in ("name", "stem") if source else ():
        wanted = getattr(source, part)
        fits = [each for each in dataset.images if getattr(Path(each.base_name), part) == wanted]
        if len(fits) == 1:
            return fits[0].id
    if len(dataset.images) != 1:
        cause = f"does not single out {source.name if source else 'a live source'} among its images"
        raise SwathError(dataset.path, cause, "Give the annotations of this source.")
    return dataset.images[0].id
