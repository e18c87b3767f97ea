"""`swath receive`: from datagrams to an ordinary RUN folder."""

from __future__ import annotations

import contextlib
import logging
import select
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from ...formats.errors import SwathError
from ...formats.paths import PathLike
from ...formats.run.folder import REPORT, RunFolder, check_new_run, read_report
from ..position.addresses import Address
from ..signals import catching_signals
from .datagram import MAP, MAX_BYTES, BadDatagramError, read_key, unseal
from .gate import OTHER_FLIGHT, ReplayFilter
from .ground import TOO_LARGE, GroundRun
from .notes import parse_notes
from .pieces import parse_piece
from .tally import Reception

log = logging.getLogger(__name__)

MAX_AGE, MAX_SIZE = 60.0, 8000.0
COMMIT_SECONDS = 0.1
LINGER_SECONDS = 0.5  # after the flight's end, for datagrams that it overtook
GIVE_WAY_SECONDS = 5.0  # of silence, after which another flight means that this one is over
_BUFFER_BYTES = 1 << 22
_OVER = "of a flight that has ended"
_MAX_EARLY = 1 << 13
_INPUTS = {"model": None, "source": None, "record": False}


class Receiver:
    """Listens for one flight's `Downlink`. Use it as a context manager, or call `close`.

    Args:
        address: `udp://ADDRESS:PORT`, the only place where it listens. Port 0 takes a free one,
            which the attribute `address` then gives.
        output: The RUN folder to make, or one that an earlier receiver left unfinished.
        key_file: Holds the sender's secret. Datagrams that are forged or replayed are then ignored.
        max_age: With a key, a flight is taken up only from a datagram that was sent within so many
            seconds, by the two computers' clocks.
        max_size: Megabytes that the RUN may reach.

    Raises:
        SwathError: If `output` holds anything else, or the address or the key will not do.
    """

    def __init__(
        self,
        address: str,
        output: PathLike,
        *,
        key_file: PathLike | None = None,
        max_age: float = MAX_AGE,
        max_size: float = MAX_SIZE,
    ) -> None:
        self._key = read_key(key_file)
        self._output = Path(output)
        self._filter = ReplayFilter(max_age if self._key else None)
        self._tally = Reception()
        self._max_bytes = int(max_size * 1e6)
        self._ground: GroundRun | None = None
        self._early: deque[bytes] = deque(maxlen=_MAX_EARLY)  # datagrams of the next flight
        self._handed_over: deque[bytes] = deque()
        self._ended = set[int]()  # the ids of earlier flights
        self._resume_or_check_new()
        with contextlib.ExitStack() as stack:
            self._socket = stack.enter_context(Address.parse(address).listen())
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            self._socket.setblocking(False)
            self._folder = RunFolder(output, _INPUTS, resume=bool(self._filter.flight))
            stack.callback(lambda: self._folder.close())
            self._resources = stack.pop_all()
        host, port = self._socket.getsockname()[:2]
        self.address = f"udp://[{host}]:{port}" if ":" in host else f"udp://{host}:{port}"

    def _resume_or_check_new(self) -> None:
        report = read_report(self._output) if (self._output / REPORT).exists() else {}
        try:
            link = report["downlink"]
            flight = int(link["flight"], 16), int(report["samples"]), int(link["classes"])
            if not link["ended"]:
                self._filter = ReplayFilter(self._filter.max_age, flight, int(link["newest"]))
                self._tally.datagrams = int(link["datagrams"])
                return
        except (KeyError, TypeError, ValueError):
            pass
        try:
            check_new_run(self._output)
        except SwathError as error:
            raise SwathError(self._output, error.cause, "Name a new folder.") from None

    def receive(
        self, timeout: float | None = None, stop: threading.Event | None = None
    ) -> Reception:
        """Receive until the flight ends, `stop` is set, Ctrl-C, or `timeout` seconds of silence.

        Raises SwathError if nothing came at all, or the RUN reached its greatest size.
        """
        with catching_signals() as caught:

            def stopping() -> bool:
                return bool(caught or (stop and stop.is_set()))

            self._listen(timeout, stopping)
            self._check_received(stopping())
        return self._tally

    def receive_flights(
        self,
        name_next: Callable[[], PathLike],
        timeout: float | None = None,
        stop: threading.Event | None = None,
    ) -> Iterator[tuple[Path, Reception]]:
        """Receive one flight after another, and yield the folder and the figures of each.

        `name_next` gives a new folder for each flight after the first. It goes on until `stop` is
        set, Ctrl-C, or `timeout` seconds of silence. Raises SwathError as `receive` does.
        """
        with catching_signals() as caught:

            def stopping() -> bool:
                return bool(caught or (stop and stop.is_set()))

            self._listen(timeout, stopping)
            self._check_received(stopping())
            while self._ground and self._filter.flight:
                yield self._output, self._tally
                ended = self._tally.ended
                if stopping() or not (ended or self._early):
                    return
                self._ended |= {self._filter.flight[0]} if ended else set()
                self._begin_next(Path(name_next()))
                self._listen(timeout, stopping)
                if self._ground:
                    self._check_received(stopping())
        with contextlib.suppress(OSError):
            self._output.rmdir()  # no flight came for it

    def _listen(self, timeout: float | None, stopping: Callable[[], bool]) -> None:
        """Receive one flight, and leave its folder finished."""
        log.info("listening on %s", self.address)
        heard = saved = time.monotonic()
        unsaved = full = False
        while not stopping():
            reason = self._receive_one()
            now = time.monotonic()
            if reason == "":
                heard = now
                unsaved = True
            if unsaved and now - saved >= COMMIT_SECONDS:
                self._commit()
                saved = time.monotonic()
                unsaved = False
            allowed_silence = timeout if self._tally.status == "running" else LINGER_SECONDS
            full = full if reason is None else reason == TOO_LARGE
            if full or (reason == OTHER_FLIGHT and self._tally.status == "running"):
                allowed_silence = GIVE_WAY_SECONDS
            if allowed_silence is not None and now - heard > allowed_silence:
                break
        self._tally.ended = self._tally.status != "running"
        self._tally.status = self._tally.status if self._tally.ended else "stopped"
        self._commit()

    def _check_received(self, stopped: bool) -> None:
        if not self._tally.ended and TOO_LARGE in self._tally.ignored:
            raise SwathError(self._output, "has reached its greatest size", "Raise --max-size.")
        if not self._ground and not stopped:
            cause = "; ".join(f"{n} datagrams were {why}" for why, n in self._tally.ignored.items())
            fix = "Check the sender's --downlink and key. Each flight needs its own folder."
            raise SwathError(self.address, f"received no flight{cause and ': '}{cause}", fix)

    def _begin_next(self, output: Path) -> None:
        folder = RunFolder(output, _INPUTS, resume=False)
        self._folder.close()
        self._folder = folder
        self._output = output
        self._filter = ReplayFilter(self._filter.max_age)
        self._tally = Reception()
        self._ground = None
        self._handed_over = deque(self._early)
        self._early.clear()

    def _receive_one(self) -> str | None:
        """Wait briefly for a datagram. Return what `_take` does, or None if none came."""
        if self._handed_over:
            return self._take(self._handed_over.popleft())
        if select.select([self._socket], [], [], COMMIT_SECONDS / 2)[0]:
            with contextlib.suppress(BlockingIOError):
                return self._take(self._socket.recv(MAX_BYTES + 1))
        return None

    def _take(self, datagram: bytes) -> str:
        """Apply a datagram. Return why it was ignored, or "" if it was used."""
        try:
            header, body = unseal(datagram, self._key)
            if header.flight in self._ended:
                return _OVER
            self._filter.check(header)
            content = parse_piece(header, body) if header.kind == MAP else parse_notes(body)
            if not self._ground:
                self._filter.flight = header.flight, header.samples, header.classes
                self._ground = GroundRun(
                    self._folder, header.samples, header.classes, self._tally, self._max_bytes
                )
                self._commit()
            if isinstance(content, list):
                self._ground.add_notes(content, header.number > self._filter.newest)
            else:
                self._ground.add_piece(content)
        except BadDatagramError as error:
            reason = str(error)
            if reason == OTHER_FLIGHT:
                self._early.append(datagram)
            ignored = self._tally.ignored
            if reason not in ignored:
                log.warning("ignoring datagrams that are %s", reason)
            ignored[reason] = ignored.get(reason, 0) + 1
            return reason
        self._filter.admit(header)
        self._tally.datagrams += 1
        return ""

    def _commit(self) -> None:
        if self._ground and self._filter.flight:
            flight, _, classes = self._filter.flight
            link = {"flight": f"{flight:016x}", "classes": classes, "newest": self._filter.newest}
            self._ground.commit(link)

    def close(self) -> None:
        """Stop listening, and let go of the folder."""
        self._resources.close()

    def __enter__(self) -> Receiver:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
