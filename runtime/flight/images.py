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
from ...formats.cubes.growing_image import replace_file, writing
from ...formats.cubes.opening import Cube, cubes_in, open_cube, open_input
from ...formats.errors import SwathError, require
from ...formats.limits import check_loadable
from ...formats.model.folder import Model
from ...formats.paths import PathLike
from ...formats.progress import progress_bar
from ...formats.run.folder import RunFolder, check_new_run
from ...formats.sensor.profile import SensorProfile
from ..detection.options import image_id, with_run_options
from ..detection.picture import draw
from ..detection.pieces import DetectionWindow
from ..detection.stages import Array, detector_of, window_side
from ..detection.stitch import stitch_image
from ..detection.streamed.detector import stream_image
from ..detection.streamed.heads import StreamedWorkers
from ..detection.windows import checked_overlap, on_data
from ..detection.workers import WindowWorkers, open_workers
from ..inference.no_data import fill_no_data
from ..options import InputKind, takes
from ..pipeline.ingest_setup import plan_ingest, start_ingest
from ..pipeline.preview import preview_bands
from ..planning.camera import Camera, check_fit
from ..planning.checks.trusted import checked_plan
from ..planning.plan import plan_run
from .options import RunOptions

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
    """Return the objects in a whole encoded image `[lines, samples, bands]`."""
    model = workers.staged.model
    size = (image.shape[0], image.shape[1])
    rules = workers.staged.rules
    tile = model.tile
    if workers.any_size:
        return workers.detect(image, rules.resized(*size))
    if rules.resize:  # An engine has one shape, so it takes windows at the image's proper scale.
        tile = max(2, round(window_side(model) * max(size) / max(rules.resized(*size))))
    if isinstance(workers, StreamedWorkers):
        return stream_image(workers, image, tile, overlap * tile // model.tile)

    def detect(window: DetectionWindow) -> list[Instance]:
        left, top, right, bottom = window.rect
        return workers.detect_window(image[top:bottom, left:right], tile)

    return stitch_image(size, tile, overlap * tile // model.tile, lambda w: workers.map(detect, w))


def _detect_cube(
    workers: WindowWorkers, cube: Cube, profile: SensorProfile | None, overlap: int
) -> tuple[list[Instance], Array]:
    """Return a cube's objects, and three of its bands to draw them on."""
    model = workers.staged.model
    shape = (cube.lines, cube.samples)
    camera = Camera(
        str(cube.path),
        cube.samples,
        cube.bands,
        cube.dtype,
        wavelengths_nm=cube.wavelengths_nm,
        ignore_value=cube.ignore_value,
        bad_bands=cube.bad_bands,
    )
    check_fit(model, camera, profile)
    check_loadable(cube.path, cube.lines * (cube.line_bytes + 4 * cube.samples * model.bands))
    raw = cube.read(0, cube.lines)
    plan = plan_ingest(model, workers.encoding, camera, profile)
    image = np.empty((*shape, model.bands), workers.encoding.dtype)
    valid = np.empty(shape, bool)
    start_ingest(plan)(raw, image, valid)
    fill_no_data(image, valid, plan.encoding.apply(plan.fill))
    objects = detect_image(workers, image, overlap)
    shown = list(preview_bands(cube.bands, cube.wavelengths_nm))
    planes = raw[:, np.resize(shown, 3)].transpose(0, 2, 1)
    return objects if valid.all() else on_data(objects, valid), planes


def _listed(source: Path, dataset: Dataset | None) -> list[tuple[ImageId, str, Path]]:
    """Return each image's id, name and file."""
    if dataset and source.is_dir() and dataset.images:
        return [(i.id, i.file_name, dataset.file_of(i, source)) for i in dataset.images]
    if not source.is_dir():
        return [(image_id(dataset, source), source.name, source)]
    return [(number, path.name, path) for number, path in enumerate(cubes_in(source), 1)]


def takes_as_images(model: Model, source: str, options: RunOptions) -> bool:
    """Tell whether `swath run` takes `source` image by image, and not as a flight line.

    One photograph counts too, where the model's framework would resize it.
    """
    if model.detector is None or options.follow:
        return False
    is_picture = source.lower().endswith((".png", ".jpg", ".jpeg", ".bmp"))
    as_a_whole = model.detector.rules.resize and not options.out_of_scope(InputKind.IMAGES)
    return Path(source).is_dir() or bool(is_picture and as_a_whole)


@takes(RunOptions, InputKind.IMAGES)
def run_images(
    model: Model | PathLike, source: PathLike, output: PathLike, **keywords: Any
) -> ImagesReport:
    """Detect in every image of a folder, or with `coco` in those that it lists.

    Args:
        model: A detector's MODEL folder.
        source: The folder.
        output: The RUN folder to make.

    Raises:
        SwathError: If `output` is in use, or an image is missing or does not fit the model.
    """
    options = RunOptions(**keywords)
    options.check(source, InputKind.IMAGES)
    check_new_run(output)
    require("cv2", "detect", source)
    dataset = read_coco(options.coco) if options.coco else None
    model = with_run_options(model, options.min_score, dataset, needed=True)
    whole = bool(detector_of(model).rules.resize)
    overlap = checked_overlap(model.tile, options.overlap)
    sensor = options.sensor_profile
    threads = options.threads
    files = _listed(Path(source), dataset)
    sizes = {image.id: (image.height, image.width) for image in dataset.images} if dataset else {}
    with open_cube(files[0][2]) as cube:  # The likeliest mistake must not leave a folder behind.
        camera = Camera(str(cube.path), cube.samples, cube.bands, cube.dtype, any_width=True)
    choice = checked_plan(plan_run(model, camera, options)).choice
    stems = Counter(path.stem for *_, path in files)
    if choice.graph.mode == "continuous":
        workers: WindowWorkers = StreamedWorkers(model, choice, _MANY, threads)
    else:
        workers = open_workers(model, choice, 1 if whole else _MANY, threads, whole)
    if workers.any_size and options.overlap:
        log.warning("--overlap: this model sees each image whole, so it has no effect")
    listed = [{"id": key, "name": name} for key, name in model.categories.items()]
    mode = "whole" if workers.any_size else choice.graph.mode
    started = time.perf_counter()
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
                    replace_file(picture, draw(planes, objects, workers.staged.model.categories))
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
