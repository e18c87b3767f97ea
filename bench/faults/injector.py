"""The faults. Each waits for the run to answer it, so that no verdict depends on speed."""

import math
import random
import resource
from collections.abc import Sequence
from pathlib import Path

from ...formats.run.folder import RAW
from .audit import CLOCK_SLACK
from .camera import FaultyCamera
from .fake_clocks import CLOCK, FREE
from .fake_machine import FakeMachine
from .flight import TIMEOUT, FlightProcess, ProcessOutcome

FAULTS = ("kill", "disconnect", "restart", "pause", "clock step", "full disk", "refused write")
RESERVE_MB = 100


class Injector:
    def __init__(
        self, folder: Path, camera: FaultyCamera, shape: tuple[int, int], words: Sequence[str]
    ) -> None:
        """Start a run. `shape` is samples and bands; `words` are its MODEL and its options."""
        self._folder, self._camera, self._shape = folder, camera, shape
        self._machine = FakeMachine(folder / "machine")
        self._controls = self._machine.controls
        self._words = ["run", words[0], camera.address, *words[1:]]
        self._words += ["--record", f"--reserve={RESERVE_MB}"]
        self._words += [f"--timeout={2 * TIMEOUT}", f"--wait={TIMEOUT}"]
        self.outcomes: list[ProcessOutcome] = []
        self.flight = self._start_run()

    def inject(self, fault: str, seed: float) -> None:
        getattr(self, f"_{fault.replace(' ', '_')}")(random.Random(seed))

    def land(self) -> None:
        self._camera.land()
        self.flight.wait("ended", lambda: self.flight.process.poll() is not None)
        self.outcomes.append(self.flight.end(self._controls[CLOCK], landed=True))

    def _start_run(self) -> FlightProcess:
        folder = self._folder / f"run-{len(self.outcomes) + 1}"
        return FlightProcess(self._machine, folder, self._camera, self._shape, self._words)

    def _kill(self, _: random.Random) -> None:
        self.flight.kill()
        self._camera.restart(0)  # so that the next run's first line is its line 0
        self.outcomes.append(self.flight.end(self._controls[CLOCK], landed=False))
        self.flight = self._start_run()

    def _disconnect(self, generator: random.Random) -> None:
        self._camera.disconnect(generator.uniform(0.05, 3))

    def _restart(self, generator: random.Random) -> None:
        self._camera.restart(generator.uniform(0.05, 3))

    def _pause(self, generator: random.Random) -> None:
        flight = self.flight
        self._camera.pause(paused=True)
        flight.wait("finished its rows in a pause", flight.audit.has_caught_up)
        flight.idle(generator.uniform(1.5, 2.5))
        self._camera.pause(paused=False)

    def _clock_step(self, generator: random.Random) -> None:
        steps = self.flight.audit.events["clock"]
        self._controls[CLOCK] += generator.choice((-1, 1)) * generator.uniform(
            3 * CLOCK_SLACK, 86400
        )
        self.flight.wait("noticed the clock", lambda: self.flight.audit.events["clock"] > steps)

    def _full_disk(self, generator: random.Random) -> None:
        self._controls[FREE] = 0.9e6 * RESERVE_MB
        self._await_stop("are kept for the results", generator)
        self._controls[FREE] = math.inf

    def _refused_write(self, generator: random.Random) -> None:
        """Provoke a real error from the kernel, in the middle of a line."""
        pid, size = self.flight.process.pid, (self.flight.folder / RAW).stat().st_size
        limits = resource.prlimit(pid, resource.RLIMIT_FSIZE)
        resource.prlimit(
            pid, resource.RLIMIT_FSIZE, (size + generator.randrange(1 << 16), limits[1])
        )
        self._await_stop("cannot be written", generator)
        resource.prlimit(pid, resource.RLIMIT_FSIZE, limits)

    def _await_stop(self, words: str, generator: random.Random) -> None:
        flight = self.flight
        known = len(self.flight.audit.faults)
        logged = lambda: any(words in each for each in flight.audit.faults[known:])  # noqa: E731
        flight.wait("logged that it had stopped recording", logged)
        flight.wait("raised its fault flag", lambda: flight.report().get("fault"))
        flight.idle(generator.uniform(0, 2))
