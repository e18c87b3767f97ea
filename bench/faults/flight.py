"""One `swath run` process of the campaign, watched from outside as an operator would."""

import contextlib
import math
import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...formats.errors import SwathError
from ...formats.run.folder import read_report
from ...runtime.pipeline.logbook.memory import memory_mb
from .audit import Audit, BreachError
from .camera import FaultyCamera
from .fake_machine import FakeMachine, process_tree

TIMEOUT = 240.0  # seconds for what takes an idle machine one or two
BACKLOG_BYTES = 3 << 29  # of recording not yet checked, beyond which the camera sends nothing
MEMORY_SLACK_MB, FILES_SLACK = 24.0, 2
_WARM_SAMPLES, _MIN_SAMPLES = 3, 6


@dataclass(frozen=True)
class ProcessOutcome:
    """How one process ended. Growth is from its first third to its last; None if too short."""

    ended: str
    seconds: float
    lines_identical: int
    lines_accounted: int
    lines_lost_in_kill: int
    lines_segmented: int
    peak_memory_mb: float
    memory_growth_mb: float | None
    open_files_growth: float | None


def growth(samples: Sequence[float]) -> float | None:
    steady = samples[_WARM_SAMPLES:]
    if len(steady) < _MIN_SAMPLES:
        return None
    third = len(steady) // 3
    return round(statistics.median(steady[-third:]) - statistics.median(steady[:third]), 1)


class FlightProcess:
    def __init__(
        self,
        machine: FakeMachine,
        folder: Path,
        camera: FaultyCamera,
        shape: tuple[int, int],
        words: Sequence[str],
    ) -> None:
        """Start the process. `words` are the arguments of `swath`, less the output."""
        self.folder = folder
        self._camera = camera
        self._began = time.monotonic()
        self.audit = Audit(folder, camera, *shape)
        self._log = folder.with_suffix(".log")
        self._memory: list[float] = []
        self._files: list[float] = []
        self._pids: list[int] = []
        self._sampled = 0.0
        command = *words, f"--output={folder}"
        with self._log.open("wb") as log:
            self.process = machine.start(*command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def report(self) -> dict[str, Any]:
        with contextlib.suppress(SwathError):  # not there yet
            return read_report(self.folder)
        return {}

    def wait(self, what: str, happened: Callable[[], object], timeout: float = TIMEOUT) -> None:
        """Audit the run until `happened()` is true. `what` completes "the run never ..."."""
        deadline = time.monotonic() + timeout
        while True:
            status = self.process.poll()
            if happened():
                return
            if status is not None:
                last = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise BreachError(f"the run ended with status {status}: {last}")
            if time.monotonic() > deadline:
                raise BreachError(f"the run never {what}")
            if not self.audit.advance():
                time.sleep(0.05)
            self._sample_usage()

    def idle(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        self.wait("flew", lambda: time.monotonic() >= end, math.inf)

    def fly(self, seconds: float) -> None:
        """Wait for `seconds`, and then until a line exposed after that has been recorded."""
        self.idle(seconds)
        serial = self._camera.serial
        self.wait("recorded again", lambda: self.audit.serial > serial)

    def _sample_usage(self) -> None:
        with contextlib.suppress(OSError):
            self._camera.held = self.audit.backlog() > BACKLOG_BYTES
            if self.audit.identical and time.monotonic() - self._sampled >= 1:
                self._sampled = time.monotonic()
                pids = self._pids = self._pids or process_tree(self.process.pid)
                # Not the resident size, which grows as load first touches the fixed buffers.
                memory = [memory_mb("VmData", pid) or 0 for pid in pids]
                if all(memory):
                    self._files.append(sum(len(os.listdir(f"/proc/{pid}/fd")) for pid in pids))
                    self._memory.append(sum(memory))

    def end(self, clock: float, landed: bool) -> ProcessOutcome:
        """Check all that the ended process left, and then delete it."""
        audit = self.audit
        report = self.report()
        status = self.process.returncode
        in_kill = audit.close(clock, landed)
        expected = ("died", -9)
        if landed:
            expected = ("failed", 1) if audit.events["unrecorded"] else ("complete", 0)
        if (report.get("status"), status) != expected:
            ending = f"{report.get('status')}, with exit status {status}"
            raise BreachError(
                f"the run shows as {ending}, not {expected[0]}: {report.get('error')}"
            )
        memory, files = growth(self._memory), growth(self._files)
        if (memory or 0) > MEMORY_SLACK_MB or (files or 0) > FILES_SLACK:
            raise BreachError(f"memory grew by {memory} MB, and the open files by {files}")
        shutil.rmtree(self.folder)
        self._camera.held = False
        return ProcessOutcome(
            ended="landed" if landed else "killed",
            seconds=round(time.monotonic() - self._began, 1),
            lines_identical=audit.identical,
            lines_accounted=audit.accounted,
            lines_lost_in_kill=in_kill,
            lines_segmented=report["lines_out"],
            peak_memory_mb=report["peak_memory_mb"],
            memory_growth_mb=memory,
            open_files_growth=files,
        )

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
