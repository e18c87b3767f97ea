"""Segments a source from its first line to its last."""

from __future__ import annotations

import logging
import signal
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

from ...formats.annotations.coco import read_coco
from ...formats.cubes.growing_image import committed_lines
from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ...formats.paths import PathLike
from ...formats.run.folder import CLASSES, RunFolder, check_new_run
from ...formats.run.report import RunReport
from ..detection.options import image_id, with_run_options
from ..options import InputKind, takes
from ..output import spooled_log
from ..pipeline.feeder import feed
from ..pipeline.policy import FaultGroup, Policy
from ..pipeline.writer import NO_LISTENERS, Listeners, ObjectsCallback, RowsCallback
from ..planning.camera import camera_of
from ..planning.checks.trusted import check_ahead
from ..signals import catching_signals
from ..sources import Source
from ..sources.opening import open_checked
from ..sources.options import SourceGroup
from .launch import Launch
from .light_replay import light_replay
from .options import RunOptions
from .preflight import Preflight
from .resume import check_same, keep_place, resume_state, source_inputs, with_earlier_choices
from .side_processes import SideProcesses

log = logging.getLogger(__name__)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended a run. Everything received has been flushed.

    `report` is the run's, and `signal_number` says which signal it was.
    """

    def __init__(self, report: RunReport, signal_number: int) -> None:
        super().__init__(signal.Signals(signal_number).name)
        self.report, self.signal_number = report, signal_number


@takes(RunOptions)
def run(
    model: Model | PathLike,
    source: Source | PathLike,
    output: PathLike,
    *,
    on_rows: RowsCallback | None = None,
    on_objects: ObjectsCallback | None = None,
    stop: threading.Event | None = None,
    faults: Sequence[SwathError] = (),
    **keywords: Any,
) -> RunReport:
    """Segment a source from its first line to its last, as `swath run` does.

    Args:
        model: A MODEL folder.
        source: A name that `open_source` takes, or an open source, which stays open.
        output: The RUN folder to make.
        on_rows: Called with the number of a line and the uint8 rows `[n, samples]` from there on.
            0 is no data, and k + 1 is class k.
        on_objects: Called with each list of objects that a detector completes.
        stop: Set it to end the run early.
        faults: What failed in the caller's own start-up. They are logged, and raised at the end.

    Returns:
        What run.json holds.

    Raises:
        SwathError: For input that does not fit, or after a fault, once all that could be kept is.
        Interrupted: After Ctrl-C or SIGTERM has ended the run in good order.
    """
    listeners = Listeners(on_rows, on_objects)
    return fly(model, source, output, RunOptions(**keywords), listeners, stop=stop, faults=faults)


def fly(
    model: Model | PathLike,
    source: Source | PathLike,
    output: PathLike,
    options: RunOptions,
    listeners: Listeners = NO_LISTENERS,
    *,
    stop: threading.Event | None = None,
    faults: Sequence[SwathError] = (),
    gpu_unusable: str | None = None,
) -> RunReport:
    """Do the work of `run`. `gpu_unusable` is from a caller that has chosen the backend itself."""
    kind = options.kind_of(source)
    options.check(source.name if isinstance(source, Source) else source, kind)
    if options.resume:
        options = with_earlier_choices([output], options)
    else:
        check_new_run(output)
    repeatable = is_repeatable(source, options)
    preflight = Preflight(options.record and not repeatable, faults)
    with ExitStack() as stack:
        stack.enter_context(spooled_log())
        # All this comes before the source opens, so that a camera is not kept waiting for it.
        loaded = dataset = None
        with preflight.optional("the model"):
            dataset = read_coco(options.coco) if options.coco else None
            needed = listeners.on_objects is not None
            loaded = with_run_options(model, options.min_score, dataset, needed)
        side_processes = SideProcesses(output, stack, preflight)
        side_processes.start_watching(options)
        usable = None
        with preflight.optional("the model"):
            if loaded and not repeatable and kind is not InputKind.OPEN:
                check_ahead(loaded, options)
            usable = loaded
        side_processes.start_downlink(options)
        side_processes.choose_finds(options, loaded, bool(options.downlink))
        if not options.resume:
            side_processes.start_navigator(options)
        if not isinstance(source, Source):
            if options.follow and options.wait is None:
                options = replace(options, wait=options.timeout)
            source = stack.enter_context(open_checked(source, options))
        if options.resume and source.path is None:
            fix = "Name a new folder. A recording (--record) can be run again as a file."
            raise SwathError(source.name, "is not a finished file, so it cannot be resumed", fix)
        policy = Policy(live=source.live, repeatable=repeatable, **options.values(FaultGroup))
        launch = Launch(camera_of(source, options.line_rate), policy, preflight)
        launch.gpu_unusable = gpu_unusable
        # Once the pipeline has started, it releases these.
        with ExitStack() as unstarted:
            unstarted.callback(launch.close)
            with preflight.optional("the model"):
                if usable:
                    image = image_id(dataset, source.path) if dataset else None
                    launch.load(usable, options, source.path)
                    launch.inputs |= {"image_id": image} if dataset else {}
            launch.inputs |= source_inputs(source)
            folder = unstarted.enter_context(RunFolder(output, launch.inputs, options.resume))
            keep_place(source, folder, launch.inputs)
            if folder.earlier and launch.network:
                check_same(folder, folder.earlier, launch.inputs)
                finished = _finished(folder, source)
                side_processes.resume_search(folder.earlier, complete=finished is not None)
                if finished:
                    log.info("%s is already complete", output)
                    return finished
            if side_processes.search:
                launch.inputs["finds"] = side_processes.search
            state = resume_state(folder, source, launch.network, launch.raw_line_bytes)
            if usable and launch.network:
                replay = light_replay(folder, source, launch.inputs, usable.bands, state.kept_rows)
                state = replace(state, light=replay)
            caught = stack.enter_context(catching_signals())
            pipeline = launch.start(folder, state, listeners)
            unstarted.pop_all()

        def interruptions() -> int:
            return len(caught) + bool(stop and stop.is_set())

        side_processes.attach(pipeline, options.resume, interruptions)
        report = feed(pipeline, source, lambda: interruptions() > 0)
    if caught:
        raise Interrupted(report, caught[0])
    return report


def is_repeatable(source: Source | PathLike, options: SourceGroup) -> bool:
    """Tell whether the lines are in files, which can be run again once a fault is mended."""
    if isinstance(source, Source):
        return source.path is not None
    return options.kind_of(source) in (InputKind.FILE, InputKind.FOLLOWED)


def _finished(folder: RunFolder, source: Source) -> RunReport | None:
    whole = committed_lines(folder.path / CLASSES, source.samples) == source.lines
    if whole and folder.earlier and folder.earlier.get("status") == "complete":
        with suppress(KeyError, TypeError):
            return RunReport.from_json(folder.earlier)
    return None
