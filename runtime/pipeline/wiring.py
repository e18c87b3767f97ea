"""The stages of a run, their wiring, and what happens when one fails. See docs/faults.md.

    source -> intake -> ingest -> strips -> inference -> results -> writer
                     -> recorder
                     -> logbook

A stage that ends closes its output, so that later stages drain, and abandons its input, so that
earlier ones stop.
"""

from __future__ import annotations

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from ...cpp_ext.buffers import aligned_zeros
from ...formats.errors import SwathError
from ...formats.run.events import Event
from ...formats.run.folder import RunFolder
from ...formats.run.report import RunReport
from ..light.follower import NO_REPLAY, Replay
from ..planning.camera import Camera
from .intake import Intake
from .logbook.health import HealthLog
from .logbook.keeper import Logbook, Retried
from .logbook.latency import LookAheadNotice
from .logbook.outages import Outages
from .logbook.screening import LineScreen
from .policy import Policy
from .preview import Preview
from .recording.recorder import Recorder
from .recording.reserve import Reserve
from .segmentation import LoadedModel, Segmentation, no_figures
from .stage import Stage, StuckError
from .writer import NO_LISTENERS, Listeners, ResultWriter

log = logging.getLogger(__name__)

TICK = 0.25  # seconds between commits, and between looks at the stages
REPORT_TICKS = 4
_MAX_ERRORS = 100
_STRIP, _BRIDGE = 16, 256  # lines, for a run that has no network to set them


@dataclass(frozen=True)
class ResumeState:
    """What is known before the first line is read."""

    first_line: int = 0
    kept_rows: int = 0
    """How many rows of an interrupted run stay as they are."""
    outages: Sequence[Event] = ()
    """Those of the flight that is being run again."""
    recorded_live: bool = False
    gaps: Sequence[range] = ()
    """The lines that its recording lacks, and holds as zeros."""
    faults: Sequence[SwathError] = ()
    """Those at start-up, in spite of which the run records."""
    gpu_unusable: str | None = None
    """Why the machine's GPU is not doing the work."""
    light: Replay = NO_REPLAY
    """The corrections of the interrupted run, or of the flight that is being run again."""


class Pipeline:
    """Starts when made. Fill the room that `intake` gives, commit it to `outages`, and `finish`."""

    def __init__(
        self,
        camera: Camera,
        network: LoadedModel | None,
        folder: RunFolder | None,
        policy: Policy,
        resumed: ResumeState,
        preview: Preview | None = None,
        listeners: Listeners = NO_LISTENERS,
    ) -> None:
        """Start the stages, keeping the rows that `folder` holds.

        With no `network`, only record.
        """
        self._folder, self.policy, self._preview = folder, policy, preview
        self._samples = camera.samples
        self._kept = folder.classes.lines if folder else 0
        self._stages: dict[str, Stage] = {}
        self._errors: list[SwathError] = []
        self._drained, self._done = threading.Event(), threading.Event()
        self.counters: Callable[[], Mapping[str, int]] = dict
        self.finish_side_work: Callable[[Callable[[], None]], bool] = lambda tick: True
        """Called once the results are on the disk, with what to call now and then meanwhile.

        It returns whether that work is complete.
        """
        raw = folder.recording if folder else None
        # The camera goes on whatever becomes of the results, so they do too when they can.
        self._outlasts_faults = policy.live or (raw is not None and not policy.repeatable)
        self.intake = intake = Intake(
            (camera.bands, camera.samples),
            camera.dtype,
            strip=network.segmenter.strip if network else _STRIP,
            live=policy.live,
            record=raw is not None,
            zeros=network.zeros if network else aligned_zeros,
            first_line=resumed.first_line,
        )
        self._logbook = Logbook(folder, lambda: intake.next_line)
        self.events = events = self._logbook.events
        intake.on_batch = self._logbook.times.add
        intake.ingest.on_missed = partial(events.add_span, "skipped", "inference fell behind")
        bridge = network.segmenter.lookahead if network else _BRIDGE
        self._notice = LookAheadNotice(network.segmenter.lookahead if network else 0)
        self.outages = Outages(intake, events, bridge, resumed.outages, self._kept)
        self._writer = ResultWriter(camera.samples, folder, listeners, start=self._kept)
        self._retried: dict[str, Retried] = {}
        if self._outlasts_faults and self._writer.store:
            self._writer.store.keep_going(partial(events.add_span, "skipped", "the disk was full"))
            for part in "results", "recording", "report":
                recovery = f"the disk takes the {part} again"
                self._retried[part] = Retried(events, part, recovery, self._errors.append)
        self._recorder = self._segmentation = None
        if folder and raw:
            reserve = Reserve(folder.path, camera.samples, camera.lines, policy.reserve)
            on_fault = None if policy.repeatable else self._errors.append
            self._recorder = Recorder(raw, reserve, intake, events, on_fault)
        if network:
            live = policy.live or resumed.recorded_live
            screen = LineScreen(network.ingest.plan, events, live, resumed.gaps, self._kept)
            delay = policy.max_delay if policy.live else None
            self._segmentation = Segmentation(
                network,
                intake,
                screen,
                self._writer,
                preview,
                delay,
                self._logbook,
                camera.wavelengths_nm,
                resumed.light,
            )
            inference = self._segmentation.inference
            inference.on_fault = partial(self.note_fault, "backend")
            inference.on_skipped = partial(events.add_span, "skipped", "the backend failed")
        else:
            intake.detach(intake.ingest)
        self._open_log(camera.name, resumed)
        self._start_stages()

    def _open_log(self, source: str, resumed: ResumeState) -> None:
        folder = self._folder
        if folder and folder.earlier and folder.earlier.get("status") == "running":
            self.events.add("fault", "the process before this one died", self._kept, also_log=False)
        self.events.add("start", f"reading {source}", self._kept, also_log=False)
        self._gpu_unusable = resumed.gpu_unusable
        if resumed.gpu_unusable:  # The choice of the backend has warned of it already.
            self.events.add("gpu_unusable", resumed.gpu_unusable, self._kept, also_log=False)
        for error in resumed.faults:
            self._errors.append(error)
            self.events.add("fault", f"{error} Recording goes on.", part="start-up")
        if folder:
            folder.write_report(self.report().to_json())
            self._health = HealthLog(folder.path, self.report())

    def _start_stages(self) -> None:
        if segmentation := self._segmentation:
            self.add_stage("writer", segmentation.write, segmentation.results.abandon)
            self.add_stage(
                "inference",
                segmentation.inference.run,
                segmentation.strips.abandon,
                segmentation.results.close,
            )
            leave = partial(self.intake.detach, self.intake.ingest)
            self.add_stage("ingest", segmentation.assemble, leave, segmentation.strips.close)
        if self._recorder:
            leave = partial(self.intake.detach, self.intake.recorder)
            self.add_stage("recorder", self._recorder.record, leave)
            # Apart from the results' own, which a slow recording must not hold up.
            commit = partial(self._recorder.commit, self._logbook.commit)
            commit = partial(self._try, "recording", commit)
            self.add_stage("recorder sync", partial(self._each_tick, commit))
        if self._folder:
            commit = partial(self._try, "results", self._commit)
            self.add_stage("sync", partial(self._each_tick, commit))
            save = partial(self._try, "report", self._save)
            self.add_stage("report", partial(self._each_tick, save, ticks=REPORT_TICKS))
        threading.Thread(target=self._supervise, name="swath-supervisor", daemon=True).start()

    def add_stage(
        self, name: str, body: Callable[[Stage], None], *after: Callable[[], None]
    ) -> Stage:
        def release(stage: Stage) -> None:
            if stage.error:
                self._fail(stage.name, stage.error)
            for step in after:
                step()

        # Inference works in the backend's threads, so its own CPU time would say little.
        clock = time.monotonic if name == "inference" else time.thread_time
        self._stages[name] = Stage(name, body, release, clock)
        return self._stages[name].start()

    @property
    def error(self) -> SwathError | None:
        return self._errors[0] if self._errors else None

    def note_fault(self, part: str, kind: str, message: str, error: SwathError | None) -> None:
        """Log a fault or a recovery of a `part` that mends itself. An `error` fails the run."""
        self.events.add(kind, message, part=part)
        if error and len(self._errors) < _MAX_ERRORS:
            self._errors.append(error)

    def _try(self, part: str, step: Callable[[], None]) -> None:
        """Write to the disk. A refusal ends the run only if its lines can be read again."""
        self._retried.get(part, lambda step: step())(step)

    def _each_tick(self, step: Callable[[], None], stage: Stage, ticks: int = 1) -> None:
        while not self._drained.wait(ticks * TICK):
            with stage:
                step()

    def _commit(self) -> None:
        # These go first: a resumed run starts no later than where they end.
        self._logbook.commit()
        if self._preview:
            if self._recorder and self._recorder.reserve.is_half_spent():
                self._preview.give_up("the disk's last space is kept for the class map")
            elif self._outlasts_faults:
                self._preview.try_again()
            self._preview.commit()
        if self._writer.store:
            self._writer.store.retry()
        if self._folder:
            self._folder.commit(self._logbook.commit)

    def _save(self, status: str = "running") -> None:
        if self._folder:
            report = self.report(status)
            self._folder.write_report(report.to_json())
            self._health.add(report)

    def _supervise(self) -> None:
        while not self._done.wait(TICK):
            self.intake.flush()
            if self.policy.live and not self.intake.closed:
                self.outages.watch(TICK, self.policy.flush_after)
                self._notice.watch(self.intake.next_line)
            for stage in list(self._stages.values()):
                stage.watch(TICK, self.policy.timeout)

    def _fail(self, name: str, error: SwathError) -> None:
        self._errors.append(error)
        failed = [stage.name for stage in list(self._stages.values()) if stage.error]
        recording = self._recorder and "recorder" not in failed
        segmenting = self._segmentation and all("recorder" in each for each in failed)
        # A flight cannot be repeated, so whichever half still works carries on.
        if name == "source" or self.policy.repeatable or not (recording or segmenting):
            self.intake.close()
        goes_on = not self.intake.closed
        message = f"{error} {'Recording' if recording else 'Segmentation'} goes on."
        self.events.add("fault", message if goes_on else str(error), part=name, also_log=goes_on)

    def report(self, status: str = "running") -> RunReport:
        writer, recorder, segmentation = self._writer, self._recorder, self._segmentation
        seconds = (
            max(writer.last_write - segmentation.began, 0)
            if segmentation and segmentation.began
            else 0.0
        )
        busy = {name: round(stage.busy_seconds, 4) for name, stage in list(self._stages.items())}
        names = ["source", "ingest", "inference", "writer"] + (["recorder"] if recorder else [])
        rate = (writer.lines_out - self._kept) / seconds if seconds else 0.0
        return RunReport(
            status="failed" if self._errors and status != "running" else status,
            samples=self._samples,
            lines_in=max(self.intake.next_line, self._kept),
            lines_out=writer.lines_out,
            lines_dropped=writer.lines_dropped,
            lines_lost=self.intake.lines_lost,
            lines_recorded=recorder.lines if recorder else None,
            lines_per_second=round(rate, 2),
            seconds=round(seconds, 4),
            latency_ms=writer.latency.summary(),
            recent_latency_ms=writer.latency.recent(),
            busy_seconds={name: busy.get(name, 0.0) for name in names},
            resumed_at_line=self._kept or None,
            error=str(self.error) if self.error else None,
            outages=self.outages.count,
            fault=self.events.fault,
            gpu_unusable=self._gpu_unusable,
            counters={str(name): int(count) for name, count in self.counters().items()},
            **(segmentation.figures() if segmentation else no_figures()),
        )

    def finish(self, status: str) -> RunReport:
        """Flush everything received. Raises the first failure, if there was one."""
        self.intake.close()
        self._wait("source", "ingest", "inference", "writer", "recorder")
        self._drained.set()
        self._wait("sync", "recorder sync", "report")
        # The last steps touch the disk, the callback and the backend, so they are watched too.
        steps: dict[str, Callable[[], None]] = {
            "final write": self._close_rows,
            "final results": self._write_results,
            "final times": self._close_times,
        }
        if self._preview:
            steps = {"final preview": self._preview.finish} | steps
        if self._recorder:
            steps = {"final recording": partial(self._recorder.close, self._logbook.commit)} | steps
        self._take_steps({"final logbook": self._logbook.commit} | steps)
        if not self.finish_side_work(self._show_life):
            status = "stopped"
        steps = {
            "final events": partial(self._close_log, status),
            "final report": partial(self._close_folder, status),
        }
        if self._segmentation and not isinstance(self._stages["inference"].error, StuckError):
            steps["backend release"] = self._segmentation.segmenter.close
        self._take_steps(steps)
        self._done.set()
        for text in list(dict.fromkeys(map(str, self._errors)))[1:]:
            log.error("%s", text)
        if self._errors:
            raise next((e for e in self._errors if isinstance(e, StuckError)), self._errors[0])
        return self.report(status)

    def _take_steps(self, steps: Mapping[str, Callable[[], None]]) -> None:
        for name, step in steps.items():
            self.add_stage(name, partial(_once, step)).ended.wait()

    def _show_life(self) -> None:
        with contextlib.suppress(SwathError):  # the last report will say if the disk is full
            self._logbook.events.commit()
            self._save()

    def _wait(self, *names: str) -> None:
        for name in names:
            if name in self._stages:
                self._stages[name].ended.wait()

    def _close_rows(self) -> None:
        """Close the class map. A live run's reaches its last line, whatever became of inference."""
        writer = self._stages.get("writer")
        end = self.intake.next_line
        whole = self._outlasts_faults
        try:
            if whole and not (writer and writer.error):
                self._writer.blank_to(end)
        finally:
            self._writer.close(end if whole else 0)

    def _close_times(self) -> None:
        self._logbook.times.finish(self.intake.next_line)

    def _close_log(self, status: str) -> None:
        self.events.add("end", "failed" if self._errors else status, also_log=False)
        self.events.commit()

    def _write_results(self) -> None:
        if self._folder and self._folder.objects:
            self._folder.objects.finish(self._writer.next_line, self._stages["final results"].alive)

    def _close_folder(self, status: str) -> None:
        if self._folder:
            with self._folder:
                self._save(status)


def _once(step: Callable[[], None], stage: Stage) -> None:
    with stage:
        step()
