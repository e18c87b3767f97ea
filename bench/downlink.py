"""A simulated flight, as it arrives on the ground through a relay that loses datagrams.

    python -m swath.bench.downlink model scene.hdr --kbps 56 --loss 0.1

The scene is mirrored to fill the swath, and a simulated autopilot sends MAVLink. Everything stays
on loopback. Delays run from a line's result in the pipeline to its being readable in a RUN folder.
"""

import argparse
import contextlib
import random
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.annotations.labels import open_labels
from ..formats.cubes.envi import write_cube
from ..formats.cubes.growing_image import committed_lines
from ..formats.run.finds import FindReader, read_finds
from ..formats.run.folder import CLASSES
from ..runtime import run
from ..runtime.downlink import Downlink, Receiver
from ..runtime.geo import Navigation
from ..runtime.position import Navigator
from ..runtime.position.addresses import Address
from ..runtime.position.simulator import simulated_autopilot
from . import standalone
from .confidence import mirrored_scene

_ANY_PORT = "udp://127.0.0.1:0"
_PACKET_BYTES, _WINDOW_SECONDS, _POLL_SECONDS = 28, 2.0, 0.01


class _Relay:
    """Relays datagrams, and notes when lines and finds appear."""

    def __init__(self, air: Path, ground: Path, samples: int) -> None:
        self._ground, self._samples = ground, samples
        self._readers = {"air": FindReader(air), "ground": FindReader(ground)}
        self.sent: list[tuple[float, int]] = []
        self.lost = 0
        self.arrived: list[float] = []
        self.found: dict[str, dict[int, float]] = {"air": {}, "ground": {}}

    @contextlib.contextmanager
    def relay(self, receiver: str, loss: float) -> Iterator[str]:
        generator = random.Random(0)
        ended = threading.Event()
        port = Address.parse(receiver).port

        def forward() -> None:
            while not ended.is_set():
                with contextlib.suppress(TimeoutError):
                    datagram = relay.recv(1 << 16)
                    self.sent.append((time.monotonic(), 8 * (len(datagram) + _PACKET_BYTES)))
                    if generator.random() < loss:
                        self.lost += 1
                    else:
                        relay.sendto(datagram, ("127.0.0.1", port))
                self._note_arrivals()

        with Address.parse(_ANY_PORT).listen() as relay, ThreadPoolExecutor(1) as pool:
            relay.settimeout(_POLL_SECONDS)
            work = pool.submit(forward)
            try:
                yield f"udp://127.0.0.1:{relay.getsockname()[1]}"
            finally:
                ended.set()
            work.result()

    def _note_arrivals(self) -> None:
        lines = committed_lines(self._ground / CLASSES, self._samples)
        now = time.monotonic()
        self.arrived += [now] * (lines - len(self.arrived) if lines > 1 else 0)
        for side, reader in self._readers.items():
            self.found[side] |= {find.id: now for find in reader.read()}


def measure(
    model: str,
    cube: str,
    samples: int,
    line_rate: float,
    seconds: float,
    kbps: float,
    loss: str,
    find: str | None,
    **options: Any,
) -> dict[str, Any]:
    results: list[float] = []

    def on_rows(_: int, rows: Any) -> None:
        results.extend([time.monotonic()] * len(rows))

    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        autopilot = f"udp://127.0.0.1:{probe.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        air, ground, path = (Path(scratch, name) for name in ("air", "ground", "swath.hdr"))
        write_cube(path, mirrored_scene(cube, round(seconds * line_rate), samples))
        watch = _Relay(air, ground, samples)
        stop = threading.Event()
        receiver = stack.enter_context(Receiver(_ANY_PORT, ground))
        receiving = stack.enter_context(ThreadPoolExecutor(1)).submit(receiver.receive, 60, stop)
        stack.callback(stop.set)
        with watch.relay(receiver.address, float(loss)) as relay:
            with (
                Downlink(air, relay, kbps),
                Navigator(air, autopilot, Navigation(fov=100), find=[find] if find else []),
                simulated_autopilot(autopilot, line_rate),
            ):
                report = run(model, path, air, line_rate=line_rate, on_rows=on_rows, **options)
            got = receiving.result()
        aboard, arrived = (open_labels(folder).values for folder in (air, ground))
        finds = read_finds(air)
    heard = np.flatnonzero(arrived.any(axis=1))
    times, bits = np.array(watch.sent).T
    ends = np.searchsorted(times, times + _WINDOW_SECONDS)
    return {
        "mode": report.mode,
        "equal_share": float((aboard[: len(arrived)] == arrived).sum() / aboard.size),
        "worst_delay": max(watch.arrived[line] - results[line] for line in heard),
        "mean_kbps": bits[:-1].sum() / np.ptp(times) / 1000,
        "peak_kbps": max(bits[k:end].sum() for k, end in enumerate(ends)) / _WINDOW_SECONDS / 1000,
        "datagrams": len(times),
        "datagrams_lost": watch.lost,
        "lines": f"{got.lines_exact} exact, {got.lines_coarse} coarse of {len(aboard)}",
        "finds": f"{len(finds)}, {sum(f.lat is not None for f in finds)} placed, {got.finds} came",
    } | {
        f"worst_find_delay_{side}": max(
            (seen[f.id] - results[f.last_line] for f in finds if f.id in seen), default=None
        )
        for side, seen in watch.found.items()
    }


def _configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL")
    add("cube", metavar="CUBE")
    add("--samples", type=int, default=640)
    for name, default in ("line-rate", 100), ("seconds", 30), ("kbps", 56):
        add(f"--{name}", type=float, default=default)
    add("--loss", default="0.1", help="the share of datagrams that the relay loses; may be 0")
    add("--find", metavar="CLASS")
    add("--mode")


def _describe(result: dict[str, Any]) -> str:
    return "\n".join(
        f"{name.replace('_', ' '):24}{round(value, 3) if isinstance(value, float) else value}"
        for name, value in result.items()
    )


if __name__ == "__main__":
    sys.exit(standalone.main(__doc__, _configure, measure, _describe))
