"""What the live view costs in throughput.

    python -m swath.bench.view model

Runs a file through the model with no view, with a page open, and with clients that ask for
everything as fast as they can. The clients stand in for a browser on another machine.
"""

from __future__ import annotations

import argparse
import contextlib
import http.client
import json
import statistics
import sys
import tempfile
import threading
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

import numpy as np

from ..formats.envi import write_cube
from ..formats.model import Model, open_model
from ..runtime import run
from ..runtime.monitor import View
from ..runtime.timing import interleave
from . import standalone

_POLL_SECONDS = 0.25  # as the page's
_CASES = {"no view": None, "one page": (1, False), "8 greedy clients": (8, True)}


def _poll(url: str, greedy: bool, ended: threading.Event) -> None:
    held: dict[str, Any] = {}
    with contextlib.closing(http.client.HTTPConnection(urlsplit(url).netloc)) as link:
        while not ended.wait(0 if greedy else _POLL_SECONDS):
            with contextlib.suppress(OSError, http.client.HTTPException):
                link.request("GET", f"/update?{urlencode(held)}")
                body = link.getresponse().read()
                if not greedy and (news := json.loads(body))["run"]:
                    held |= {"run": news["run"], "row": news["end"]}
                    for record in news["health"]:
                        held["since"] = record["time"]


@contextlib.contextmanager
def _watched(folder: Path, clients: int, greedy: bool) -> Iterator[None]:
    ended = threading.Event()
    with View(folder, "0") as view:
        with contextlib.closing(http.client.HTTPConnection(urlsplit(view.url).netloc)) as link:
            link.request("GET", "/")
            link.getresponse()  # it has started, which a flight pays for once
        for _ in range(clients):
            threading.Thread(target=_poll, args=[view.url, greedy, ended], daemon=True).start()
        try:
            yield
        finally:
            ended.set()


def _rate(model: Model, cube: Path, case: tuple[int, bool] | None) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "run")
        with _watched(folder, *case) if case else contextlib.nullcontext():
            return run(model, cube, folder).lines_per_second


def view_cost(folder: str, samples: int, lines: int, rounds: int) -> dict[str, Any]:
    """For each case, lines a second in each round, and the median of the rounds' ratios."""
    model = open_model(folder)
    top = min(int(model.normalisation.scale or 4096), 65535)
    block = np.random.default_rng(0).integers(0, top + 1, (model.bands, samples), np.uint16)
    with tempfile.TemporaryDirectory() as scratch:
        cube = write_cube(Path(scratch, "cube.hdr"), np.broadcast_to(block, (lines, *block.shape)))
        _rate(model, cube, None)
        measures = {name: partial(_rate, model, cube, case) for name, case in _CASES.items()}
        rates = interleave(measures, rounds)
    return {
        name: {
            "lines_per_second": values,
            "ratio": round(statistics.median(np.divide(values, rates["no view"])), 3),
        }
        for name, values in rates.items()
    }


def _configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="MODEL")
    parser.add_argument("--samples", type=int, default=1600)
    parser.add_argument("--lines", type=int, default=2048)
    parser.add_argument("--rounds", type=int, default=7)


def _describe(result: dict[str, Any]) -> str:
    return "\n".join(
        f"{name:18}{statistics.median(case['lines_per_second']):7.0f} lines/s x {case['ratio']:.3f}"
        for name, case in result.items()
    )


if __name__ == "__main__":
    sys.exit(standalone.main(__doc__, _configure, view_cost, _describe))
