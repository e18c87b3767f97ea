"""The sortie's camera: its exposures, and the link that delivers them when it can."""

import socket
from dataclasses import dataclass

import numpy as np

from ...runtime.sources.framed import framing
from .plan import Plan
from .truth import BANDS, LINE_RATE, SAMPLES

_LEVEL, _STAMP_ZERO, _STAMP_RATE = 2000, 777.0, 1.00004


@dataclass
class Session:
    """The exposures that went to one run: its line 0 is exposure `first`."""

    first: int
    stop: int
    landed: bool = False


class SortieCamera:
    """The first band is bright over grass, the second over a target."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        times = np.arange(0, plan.truth.seconds, 1 / LINE_RATE)
        self.times = times[~plan.during(times, "camera pause")]
        self.places = plan.truth.seen(self.times)
        self.targets = plan.truth.is_target(self.places)
        shape = len(self.times), BANDS, SAMPLES
        self.lines = np.random.default_rng(0).integers(100, 200, shape, np.uint16)
        self.lines[:, 0] += ~self.targets * np.uint16(_LEVEL)
        self.lines[:, 1] += self.targets * np.uint16(_LEVEL)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        self.address = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self._link: socket.socket | None = None
        self._unsent = bytearray()
        self._session: Session | None = None
        self.sessions: list[Session] = []

    def step(self, now: float) -> None:
        """Let a run connect, and send it the lines that have been taken by `now`."""
        try:
            if not self._link:
                self._link = self._listener.accept()[0]
                self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._link.sendall(framing.Greeting(SAMPLES, BANDS, self.lines.dtype).pack(True))
                self._link.setblocking(False)
            taken = int(np.searchsorted(self.times, now, "right"))
            if not self._session:
                if self._link.recv(1) != framing.START:
                    raise ConnectionError
                self._session = Session(taken, taken)
                self.sessions.append(self._session)
            if not self._plan.active("camera stall", now):
                self._queue(self._session, taken, now)
                del self._unsent[: self._link.send(self._unsent) if self._unsent else 0]
        except BlockingIOError:
            pass
        except OSError:
            self.hang_up()

    def _queue(self, session: Session, taken: int, now: float) -> None:
        for exposure in range(session.stop, taken):
            line = self.lines[exposure]
            stamp = (_STAMP_ZERO + _STAMP_RATE * self.times[exposure]) * self._plan.stamped
            number = exposure - session.first
            self._unsent += framing.RECORD.pack(framing.LINE, line.nbytes, number, int(stamp * 1e9))
            self._unsent += line.tobytes()
            session.stop = exposure + 1
        if now > self._plan.truth.seconds and not session.landed:
            self._unsent += framing.RECORD.pack(framing.DONE, 0, session.stop - session.first, 0)
            session.landed = True

    def hang_up(self) -> None:
        if self._link:
            self._link.close()
        self._link = self._session = None
        self._unsent.clear()

    def close(self) -> None:
        self.hang_up()
        self._listener.close()
