"""What the live view costs in throughput.

    python -m swath.bench.view model

One run goes as fast as it can, while windows with and without clients alternate. The clients ask
as the page does, or for everything as fast as they can. They stand in for a browser on another
machine. A view that nobody asks sleeps.
"""

import argparse
import contextlib
import http.client
import json
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

import numpy as np

from ..formats.model.folder import open_model
from ..runtime import Stream
from ..runtime.monitor import View
from . import standalone
from .ratios import describe_cost, measure_cost

_POLL_SECONDS = 0.25  # as the page's
_GREEDY_CLIENTS = 4
Watcher = Callable[[], contextlib.AbstractContextManager[object]]


def _poll(url: str, held: dict[str, Any] | None, ended: threading.Event) -> None:
    """Poll the view until `ended`. `held` says what the page has; None asks for everything."""
    with contextlib.closing(http.client.HTTPConnection(urlsplit(url).netloc)) as link:
        while not ended.is_set():
            link.request("GET", f"/update?{urlencode(held or {})}")
            body = link.getresponse().read()
            if held is not None:
                news = json.loads(body)
                held |= {"run": news["run"], "row": news["end"]}
                for record in news["health"]:
                    held["since"] = record["time"]
                ended.wait(_POLL_SECONDS)


@contextlib.contextmanager
def _clients(url: str, count: int, held: dict[str, Any] | None) -> Iterator[None]:
    ended = threading.Event()
    threads = [threading.Thread(target=_poll, args=[url, held, ended]) for _ in range(count)]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        ended.set()
        for thread in threads:
            thread.join()


def _watchers(url: str) -> dict[str, Watcher]:
    return {
        "one page": partial(_clients, url, 1, {}),
        f"{_GREEDY_CLIENTS} greedy clients": partial(_clients, url, _GREEDY_CLIENTS, None),
    }


def view_cost(folder: str, samples: int, seconds: float, rounds: int) -> dict[str, Any]:
    """Measure lines a second with and without each kind of client, and the ratio's quartiles."""
    model = open_model(folder)
    low, high = model.calibrated_range or (0, model.normalisation.scale or 1)
    values = np.random.default_rng(0).uniform(low, high, (16, samples, model.bands))
    block = np.ascontiguousarray(values.swapaxes(1, 2), np.float32)
    marks: list[tuple[float, int]] = []

    def rate(watcher: Watcher) -> float:
        with watcher():
            marks.clear()
            while len(marks) < 2 or marks[-1][0] - marks[0][0] < seconds:
                stream.push(block)
            (began, first), (ended, last) = marks[0], marks[-1]
        return (last - first) / (ended - began)

    def mark(first: int, rows: Any) -> None:
        marks.append((time.monotonic(), first + len(rows)))

    results = {}
    shape: dict[str, Any] = {"samples": samples, "bands": model.bands, "dtype": block.dtype}
    with (
        tempfile.TemporaryDirectory() as scratch,
        View(Path(scratch, "run"), "0") as view,
        Stream(model, **shape, live=False, output=Path(scratch, "run"), on_rows=mark) as stream,
    ):
        alone = partial(rate, contextlib.nullcontext)
        alone()
        for name, watcher in _watchers(view.url).items():
            results[name] = measure_cost(alone, partial(rate, watcher), rounds)
    return results


def _configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="MODEL")
    parser.add_argument("--samples", type=int, default=1600)
    parser.add_argument("--seconds", type=float, default=1.0, help="length of one timed window")
    parser.add_argument("--rounds", type=int, default=15)


def _describe(results: dict[str, Any]) -> str:
    return "\n".join(f"{name:18}{describe_cost(cost, width=6)}" for name, cost in results.items())


if __name__ == "__main__":
    sys.exit(standalone.main(__doc__, _configure, view_cost, _describe))
