"""`run_images`: a detector over a folder of images, into one COCO results file and pictures."""

import logging
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...formats.annotations.coco import Dataset, ImageId, read_coco
from ...formats.annotations.instances import RESULTS, Instance, write_results
from ...formats.cubes.growing_image import writing
from ...formats.cubes.opening import Cube, cubes_in, open_cube, open_input
from ...formats.errors import SwathError, require
from ...formats.limits import check_loadable
from ...formats.model.folder import Model
from ...formats.paths import PathLike
from ...formats.progress import progress_bar
from ...formats.run.folder import RunFolder, check_new
from ...formats.sensor.profile import SensorProfile, open_profile
from ..backends import meant_by
from ..detection.band.flight import stream_image
from ..detection.band.heads import BandWorkers
from ..detection.options import adjusted, image_id
from ..detection.picture import draw
from ..detection.pieces import Window
from ..detection.stages import Array, detector_of, window_side
from ..detection.stitch import stitch_image
from ..detection.windows import checked_overlap, on_data
from ..detection.workers import WindowWorkers, open_workers
from ..inference.no_data import fill_no_data
from ..pipeline.ingest_setup import Camera, check_fit, plan_ingest, start_ingest
from ..pipeline.preview import preview_bands
from ..selection.trusted import trusted_choice

log = logging.getLogger(__name__)

PICTURES = "pictures"
_MANY = 1 << 10


@dataclass
class ImagesReport:
    """The content of run.json."""

    backend: str
    precision: str
    mode: str
    """`tiles`, `continuous`, or `whole` where each image is resized as its framework would."""
    categories: list[dict[str, Any]]
    status: str = "running"
    images: list[dict[str, Any]] = field(default_factory=list)
    objects: int = 0
    seconds: float = 0.0
    gpu_unusable: str | None = None

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def detect_image(workers: WindowWorkers, image: Array, overlap: int) -> list[Instance]:
    """The objects in a whole encoded image `[lines, samples, bands]`."""
    model, size = workers.staged.model, (image.shape[0], image.shape[1])
    rules, tile = workers.staged.detector.rules, model.tile
    if workers.any_size:
        return workers.detect(image, rules.resized(*size))
    if rules.resize:  # An engine has one shape, so it takes windows at the image's proper scale.
        tile = max(2, round(window_side(model) * max(size) / max(rules.resized(*size))))
    if isinstance(workers, BandWorkers):
        return stream_image(workers, image, tile, overlap * tile // model.tile)

    def detect(window: Window) -> list[Instance]:
        left, top, right, bottom = window.rect
        return workers.detect_window(image[top:bottom, left:right], tile)

    return stitch_image(size, tile, overlap * tile // model.tile, lambda w: workers.map(detect, w))


def _detect_cube(
    workers: WindowWorkers, cube: Cube, profile: SensorProfile | None, overlap: int
) -> tuple[list[Instance], Array]:
    """Also returns three of its bands, to draw on."""
    model, shape = workers.staged.model, (cube.lines, cube.samples)
    facts = cube.samples, cube.bands, cube.dtype, cube.wavelengths_nm, cube.ignore_value
    camera = Camera(str(cube.path), *facts, cube.bad_bands)
    check_fit(model, camera, profile)
    check_loadable(cube.path, cube.lines * (cube.line_bytes + 4 * cube.samples * model.bands))
    raw, plan = cube.read(0, cube.lines), plan_ingest(model, workers.encoding, camera, profile)
    image, valid = np.empty((*shape, model.bands), workers.encoding.dtype), np.empty(shape, bool)
    start_ingest(plan)(raw, image, valid)
    fill_no_data(image, valid, plan.encoding.apply(plan.fill))
    objects = detect_image(workers, image, overlap)
    shown = list(preview_bands(cube.bands, cube.wavelengths_nm))
    planes = raw[:, np.resize(shown, 3)].transpose(0, 2, 1)
    return objects if valid.all() else on_data(objects, valid), planes


def _listed(source: Path, dataset: Dataset | None) -> list[tuple[ImageId, str, Path]]:
    """Each image's id, name and file."""
    if dataset and source.is_dir() and dataset.images:
        return [(i.id, i.file_name, dataset.file_of(i, source)) for i in dataset.images]
    if not source.is_dir():
        return [(image_id(dataset, source), source.name, source)]
    return [(number, path.name, path) for number, path in enumerate(cubes_in(source), 1)]


def run_images(
    model: Model | PathLike,
    source: PathLike,
    output: PathLike,
    *,
    coco: PathLike | None = None,
    min_score: float | None = None,
    mode: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    overlap: int = 0,
    threads: int | None = None,
    profile: SensorProfile | PathLike | None = None,
) -> ImagesReport:
    """Detect in every image of the folder `source`, or with `coco` in those that it lists.

    `model` is a detector's MODEL folder and `output` a new RUN folder. `min_score`, `mode`,
    `backend`, `precision`, `overlap`, `threads` and `profile` are as for `run`. Raises SwathError
    if `output` is in use, or an image is missing or does not fit the model.
    """
    check_new(output)
    require("cv2", "detect", source)
    dataset = read_coco(coco) if coco else None
    model = adjusted(model, min_score, dataset)
    whole, overlap = bool(detector_of(model).rules.resize), checked_overlap(model.tile, overlap)
    sensor = (
        profile if profile is None or isinstance(profile, SensorProfile) else open_profile(profile)
    )
    files = _listed(Path(source), dataset)
    sizes = {image.id: (image.height, image.width) for image in dataset.images} if dataset else {}
    with open_cube(files[0][2]) as cube:  # The likeliest mistake must not leave a folder behind.
        check_fit(model, Camera(str(cube.path), cube.samples, cube.bands, cube.dtype), sensor)
    streams = all(each.streams_in_place for each in meant_by(backend))
    mode = mode or ("tiles" if whole and not streams else None)
    choice = trusted_choice(model, backend, mode, precision, any_width=True)
    stems = Counter(path.stem for *_, path in files)
    if choice.graph.mode == "continuous":
        workers: WindowWorkers = BandWorkers(model, choice, _MANY, threads)
    else:
        workers = open_workers(model, choice, 1 if whole else _MANY, threads, whole)
    listed = [{"id": key, "name": name} for key, name in model.categories.items()]
    mode, started = "whole" if workers.any_size else choice.graph.mode, time.perf_counter()
    report = ImagesReport(choice.backend, choice.graph.precision, mode, listed)
    report.gpu_unusable = choice.gpu_unusable
    log.info("backend %s, precision %s, mode %s", report.backend, report.precision, mode)

    def results(pictures: Path) -> Iterator[dict[str, Any]]:
        with progress_bar("detecting", len(files), "image") as bar:
            for number, (key, name, path) in enumerate(files, 1):
                with open_input(path) as cube:
                    size = cube.lines, cube.samples
                    if sizes.get(key, size) != size:
                        cause = f"has {size} lines and samples, but is annotated as {sizes[key]}"
                        raise SwathError(path, cause, "Give the annotations of these images.")
                    objects, planes = _detect_cube(workers, cube, sensor, overlap)
                picture = pictures / f"{path.stem}{f'.{number}' * (stems[path.stem] > 1)}.png"
                with writing(picture):
                    pictures.mkdir(exist_ok=True)
                    picture.write_bytes(draw(planes, objects, workers.staged.model.categories))
                report.images.append({"id": key, "file_name": name, "objects": len(objects)})
                for each in objects:
                    report.objects += 1
                    yield replace(each, id=report.objects).to_coco(key, *size)
                bar.update()

    with closing(workers), RunFolder(output, {"overlap": overlap}, resume=False) as folder:
        folder.write_report(report.to_json())
        report.status = "failed"
        try:
            write_results(folder.path / RESULTS, results(folder.path / PICTURES))
            report.status = "complete"
        finally:
            report.seconds = round(time.perf_counter() - started, 3)
            folder.write_report(report.to_json())
    return report
