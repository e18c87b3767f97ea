"""Flies one sortie: starts the real processes, feeds them, and does the plan's faults to them."""

import contextlib
import math
import os
import pty
import random
import resource
import signal
import socket
import subprocess
import termios
import time
from dataclasses import dataclass, field
from pathlib import Path

from ...formats.run.track import TRACK
from ...runtime.downlink.datagram import MAX_BYTES, unseal
from ..faults.audit import BreachError
from ..faults.fake_clocks import CLOCK, EPOCH, FREE
from ..faults.fake_machine import FakeMachine, process_tree
from .autopilot import SortieAutopilot
from .camera import SortieCamera
from .plan import Fault, Plan
from .truth import FOV

TIMEOUT = 120.0  # real seconds, for a process to start or to end
_NAP = 0.001  # real seconds
_MODULES = {
    "navigator": b"position.process",
    "downlink": b"downlink.sender",
    "view": b"monitor.server",
    "backend": b"call_server",
}


@dataclass
class Flown:
    """What a sortie has left for the audit."""

    camera: SortieCamera
    runs: list[Path] = field(default_factory=list)
    """One for each of the camera's sessions."""
    status: int = 0
    """Of the last run."""
    flights: dict[int, Path] = field(default_factory=dict)
    """The RUN of each flight id that was seen on the downlink."""
    killed: str | None = None


class Flying:
    def __init__(self, plan: Plan, model: Path, folder: Path, speed: float) -> None:
        self._plan, self._model, self._folder, self._speed = plan, model, folder, speed
        self._stack = contextlib.ExitStack()
        self._origin = time.monotonic()
        self._zero = math.inf  # the fast clock's reading at the camera's start
        self._air, self._ground = (
            FakeMachine(folder / name, speed, self._origin) for name in ("aircraft", "station")
        )
        self._autopilot = SortieAutopilot(plan)
        self._flown = Flown(SortieCamera(plan))
        self._stack.callback(self._flown.camera.close)
        self._radio = self._stack.enter_context(_udp_socket())
        self._navigation, self._receiving = _free_ports()
        self._screen, self._terminal = pty.openpty()
        os.set_blocking(self._screen, False)
        for descriptor in self._screen, self._terminal:
            self._stack.callback(os.close, descriptor)
        self._log = self._stack.enter_context((folder / "output.log").open("ab", 0))
        self._begun: list[Fault] = []
        self._over: list[Fault] = []
        self._random = random.Random(0)

    def fly(self) -> Flown:
        """Fly to the end. Raises BreachError if a process does not start, or does not end."""
        with self._stack:
            self._set_clocks(0)
            self._start_receiver()
            self._start_run()
            camera = self._flown.camera
            deadline = time.monotonic() + TIMEOUT
            while not camera.sessions:
                camera.step(-1)
                self._pass_time(deadline, "start")
            self._zero = self._fast_time()
            self._set_clocks(self._zero)
            deadline = time.monotonic() + self._plan.truth.seconds / self._speed + TIMEOUT
            while not (camera.sessions[-1].landed and self._run.poll() is not None):
                self._step(self._fast_time() - self._zero)
                self._pass_time(deadline, "end")
            self._flown.status = self._run.returncode
            self._relay(math.inf)
            time.sleep(0.3)  # for the receiver to take the last datagrams
            self._receiver.terminate()
            try:
                self._receiver.wait(TIMEOUT)
            except subprocess.TimeoutExpired:
                raise BreachError("the receiver did not end") from None
        return self._flown

    def _fast_time(self) -> float:
        return (time.monotonic() - self._origin) * self._speed

    def _set_clocks(self, zero: float) -> None:
        """Make the fast clock's `zero` the sortie's. For the run, that is one more clock step."""
        for machine in self._air, self._ground:
            machine.controls[EPOCH] = self._plan.utc(-zero)
        self._air.controls[CLOCK] = self._plan.clock_error

    def _pass_time(self, deadline: float, goal: str) -> None:
        with contextlib.suppress(BlockingIOError):
            self._log.write(os.read(self._screen, 1 << 16))
        landed = self._flown.camera.sessions and self._flown.camera.sessions[-1].landed
        if self._run.poll() is not None and not landed:
            raise BreachError(f"the run ended early, with status {self._run.returncode}")
        if time.monotonic() > deadline:
            raise BreachError(f"the run did not {goal}")
        time.sleep(_NAP)

    def _step(self, now: float) -> None:
        if now >= self._plan.clock_set:
            self._air.controls[CLOCK] = 0
        self._flown.camera.step(now)
        for datagram in self._autopilot.due(now):
            self._radio.sendto(datagram, self._navigation)
        self._relay(now)
        for fault in self._plan.faults:
            if now >= fault.start and fault not in self._begun:
                self._begun.append(fault)
                self._switch(fault, True)
            if now >= fault.end and fault not in self._over:
                self._over.append(fault)
                self._switch(fault, False)

    def _relay(self, now: float) -> None:
        """Pass the downlink's datagrams on to the receiver, less those that the radio loses."""
        loss = self._plan.active("downlink loss", now)
        with contextlib.suppress(BlockingIOError):
            while datagram := self._radio.recv(MAX_BYTES):
                self._flown.flights.setdefault(
                    unseal(datagram, b"")[0].flight, self._flown.runs[-1]
                )
                lost = loss and self._random.random() < loss.size / 2
                if not (lost or self._plan.active("downlink cut", now)):
                    self._radio.sendto(datagram, self._receiving)
                if self._plan.active("other senders", now) and self._random.random() < 0.1:
                    self._radio.sendto(self._random.randbytes(80), self._receiving)

    def _switch(self, fault: Fault, on: bool) -> None:
        """Begin or end a fault of the computer. The camera and the links see to their own."""
        if fault.kind == "suspension":
            self._run.send_signal(signal.SIGSTOP if on else signal.SIGCONT)
        elif fault.kind == "blocked terminal":
            termios.tcflow(self._terminal, termios.TCOOFF if on else termios.TCOON)
        elif fault.kind == "full disk":
            self._fill_disk(on)
        elif fault.kind == "kill" and on:
            self._kill(self._plan.victim)

    def _fill_disk(self, full: bool) -> None:
        """Make the kernel refuse writes beyond the present end of the track, and a little more."""
        track = self._flown.runs[-1] / TRACK
        limit = (track.stat().st_size if track.exists() else 0) + 3000 if full else -1
        self._air.controls[FREE] = 0 if full else math.inf
        for pid in process_tree(self._run.pid):
            with contextlib.suppress(ProcessLookupError):
                if _MODULES["backend"] not in _command_of(pid):
                    resource.prlimit(pid, resource.RLIMIT_FSIZE, (limit, -1))

    def _kill(self, victim: str) -> None:
        self._flown.killed = victim
        if victim == "receiver":
            _end(self._receiver)
            self._start_receiver()
        elif victim == "run":
            # As a service manager does, which also ends what is left of the old one.
            _end(self._run)
            self._flown.camera.hang_up()
            self._start_run()
        else:
            pids = process_tree(self._run.pid)
            for pid in (each for each in pids if _MODULES[victim] in _command_of(each)):
                os.kill(pid, signal.SIGKILL)

    def _start_receiver(self) -> None:
        words = "receive", _address(self._receiving), "-o", self._folder / "ground" / "{time}"
        outputs = {"stdout": self._log, "stderr": self._log}
        self._receiver = self._ground.start(*words, stdin=subprocess.DEVNULL, **outputs)
        self._stack.callback(_end, self._receiver)

    def _start_run(self) -> None:
        plan = self._plan
        output = self._folder / f"air-{len(self._flown.runs) + 1}"
        self._flown.runs.append(output)
        words = ["run", self._model, self._flown.camera.address, "-o", output, "--record"]
        words += [
            "--backend=openvino",
            "--threads=1",
            "--reserve=1",
            "--timeout=3600",
            "--wait=3600",
        ]
        words += ["--view", "--listen=0", "--find=target", f"--fov={FOV}"]
        words += [f"--navigation={_address(self._navigation)}"]
        words += [] if plan.mavlink else [f"--ground-height={plan.truth.ground}"]
        words += [f"--downlink={_address(self._radio.getsockname())}"]
        words += [f"--downlink-kbps={plan.kbps}"]
        outputs = {"stdout": self._terminal, "stderr": self._terminal}
        self._run = self._air.start(*words, stdin=subprocess.DEVNULL, **outputs)
        self._stack.callback(_end, self._run)


def _end(process: "subprocess.Popen[bytes]") -> None:
    """Kill a process and its children, unless it has ended."""
    if process.poll() is None:
        for pid in process_tree(process.pid):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        process.wait()


def _command_of(pid: int) -> bytes:
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_bytes()
    return b""


def _udp_socket() -> socket.socket:
    link = socket.socket(type=socket.SOCK_DGRAM)
    link.bind(("127.0.0.1", 0))
    link.setblocking(False)
    return link


def _free_ports() -> tuple[tuple[str, int], tuple[str, int]]:
    with _udp_socket() as first, _udp_socket() as second:
        return first.getsockname(), second.getsockname()


def _address(place: tuple[str, int]) -> str:
    return f"udp://{place[0]}:{place[1]}"
