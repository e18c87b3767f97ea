"""Segments a source from its first line to its last."""

from __future__ import annotations

import logging
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ...formats.annotations.coco import read_coco
from ...formats.cubes.growing_image import committed_lines
from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ...formats.paths import PathLike
from ...formats.run.folder import CLASSES, RunFolder, check_new
from ..detection.options import adjusted, image_id
from ..pipeline.feeder import feed
from ..pipeline.ingest_setup import Camera
from ..pipeline.report import RunReport
from ..pipeline.wiring import Past
from ..pipeline.writer import ObjectsCallback, RowsCallback
from ..selection.trusted import check_ahead
from ..sources import Source, open_source
from ..sources.opening import kind_of
from .launch import Launch
from .options import FlightOptions, asked_for, policy_of, takes
from .preflight import Preflight, is_repeatable
from .rerun import recorded_gaps, recorded_outages, recorded_saturation, was_live
from .resume import as_before, check_same, identity, keep_place, restart_point
from .signals import Interrupted, catching_signals

if TYPE_CHECKING:
    from typing_extensions import Unpack

log = logging.getLogger(__name__)


@takes(FlightOptions)
def run(
    model: Model | PathLike,
    source: Source | PathLike,
    output: PathLike,
    *,
    line_rate: float | None = None,
    resume: bool = False,
    coco: PathLike | None = None,
    on_rows: RowsCallback | None = None,
    on_objects: ObjectsCallback | None = None,
    stop: threading.Event | None = None,
    faults: Sequence[SwathError] = (),
    **options: Unpack[FlightOptions],
) -> RunReport:
    """Segment a source from its first line to its last, as `swath run` does.

    Args:
        model: A MODEL folder.
        source: A name that `open_source` takes, or an open source, which stays open.
        output: The RUN folder to make.
        line_rate: Play a file at so many lines a second, as a camera would.
        resume: Finish the interrupted run in `output`, on the backend that it began with.
        coco: A COCO file from which a detector takes its image and category ids.
        on_rows: Called with the number of a line and the uint8 rows `[n, samples]` from there on.
            0 is no data, and k + 1 is class k.
        on_objects: Called with each list of objects that a detector completes.
        stop: Set it to end the run early.
        faults: What failed in the caller's own start-up. They are logged, and raised at the end.
        **options: The `FlightOptions`.

    Returns:
        What run.json holds.

    Raises:
        SwathError: For input that does not fit, or after a fault, once all that could be kept is.
        Interrupted: After Ctrl-C or SIGTERM has ended the run in good order.
    """
    if resume:
        options = as_before([output], options)
    else:
        check_new(output)
    preflight = Preflight(options["record"] and not is_repeatable(source), faults)
    dataset = loaded = None
    with preflight.optional("the model"):
        dataset = read_coco(coco) if coco else None
        model = adjusted(model, options["min_score"], dataset, needed=on_objects is not None)
        if not isinstance(source, Source):
            check_before(source, model, options)
        loaded = model
    with ExitStack() as stack:
        if not isinstance(source, Source):
            source = stack.enter_context(open_source(source, line_rate=line_rate))
        if resume and source.path is None:
            fix = "Name a new folder. A recording (--record) can be run again as a file."
            raise SwathError(source.name, "is not a finished file, so it cannot be resumed", fix)
        policy = policy_of(options, source.live, is_repeatable(source))
        launch = Launch(camera_of(source), policy, options["record"], preflight)
        screened = was_live(source.path)
        paced = is_paced(source.path, line_rate)
        # Once the pipeline has started, it releases these.
        with ExitStack() as unstarted:
            unstarted.callback(launch.close)
            with preflight.optional("the model"):
                if loaded:
                    image = image_id(dataset, source.path) if dataset else None
                    launch.load(loaded, options, paced)
                    launch.inputs |= {"image_id": image} if dataset else {}
            launch.inputs |= identity(source)
            folder = unstarted.enter_context(RunFolder(output, launch.inputs, resume))
            keep_place(source, folder, launch.inputs)
            first = keep = 0
            if folder.earlier and launch.network:
                check_same(folder, folder.earlier, launch.inputs)
                if finished := _finished(folder, source):
                    log.info("%s is already complete", output)
                    return finished
                segmenter = launch.network.segmenter
                first, keep = restart_point(
                    folder, segmenter, source.samples, launch.raw_line_bytes, screened
                )
                log.info("resuming at line %d", keep)
                source.seek(first)
            caught = stack.enter_context(catching_signals())
            past = Past(first, recorded_outages(source), screened, recorded_gaps(source))
            pipeline = launch.start(folder, past, keep, on_rows, on_objects)
            unstarted.pop_all()
        report = feed(pipeline, source, lambda: bool(caught or (stop and stop.is_set())))
    if caught:
        raise Interrupted(report, caught[0])
    return report


def check_before(source: PathLike, model: Model, options: FlightOptions) -> None:
    """A first check of the backends takes seconds, for which a camera must not be kept waiting.

    A file can wait, and is looked at first.
    """
    if kind_of(source) != "file":
        check_ahead(model, *asked_for(model, options))


def is_paced(file: Path | None, line_rate: float | None) -> bool:
    """Whether a source gets a camera's strip. `file` is None for a source that is no file.

    A flight's recording does, since the rows beside a gap depend on the strip.
    """
    return file is None or line_rate is not None or was_live(file)


def camera_of(source: Source) -> Camera:
    geometry = source.samples, source.bands, source.dtype
    bands = source.wavelengths_nm, source.ignore_value, source.bad_bands
    sensor = source.exposure, source.saturation or recorded_saturation(source.path), source.region
    return Camera(source.name, *geometry, *bands, source.map_info, source.lines, *sensor)


def _finished(folder: RunFolder, source: Source) -> RunReport | None:
    whole = committed_lines(folder.path / CLASSES, source.samples) == source.lines
    if whole and folder.earlier and folder.earlier.get("status") == "complete":
        with suppress(KeyError, TypeError):
            return RunReport.from_json(folder.earlier)
    return None
