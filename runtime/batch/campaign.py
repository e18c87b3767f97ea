"""`swath batch`: one Dask task for each flight line."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...formats.cubes.opening import open_cube
from ...formats.errors import SwathError, first_line, require
from ...formats.model.folder import Model, open_model
from ...formats.paths import PathLike
from ...formats.progress import progress_bar
from ...formats.run.recording import was_live
from ...formats.sensor.downwelling import MAX_BYTES, parse_readings
from ...formats.text.decoding import read_text
from ..backends import Choice
from ..backends.base import usable_cores
from ..flight.options import RunOptions
from ..flight.resume import with_earlier_choices
from ..light.options import LightGroup
from ..options import takes
from ..planning.checks.flight_answers import sample_shape
from ..planning.checks.trusted import checked_plan
from ..planning.options import InferenceGroup
from ..planning.plan import plan_for_width
from .inputs import flight_lines
from .line import Outcome, process

log = logging.getLogger(__name__)

CONNECT_SECONDS = 10
_LOOPBACK = "127.0.0.1"


@dataclass(frozen=True, kw_only=True)
class BatchOptions(InferenceGroup, LightGroup):
    """The options that every flight line of a campaign shares."""


@takes(BatchOptions)
def run_batch(
    model: PathLike,
    inputs: Sequence[PathLike],
    output: PathLike,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    maps: bool = False,
    **keywords: Any,
) -> list[Outcome]:
    """Segment a campaign's flight lines, all on one backend, as `swath batch` does.

    `threads` is for each flight line; by default the cores left over, or 1 on a cluster.
    Local workers are new processes, so call this from under `if __name__ == "__main__":`.

    Args:
        model: A MODEL folder.
        inputs: Cubes, or folders to search for them.
        output: The folder in which each cube gets a RUN folder. Unfinished ones are resumed.
        scheduler: The address of a Dask cluster whose workers see the same files.
        workers: How many local ones; by default one for each core.
        maps: Also write each run's GeoTIFF and GeoJSON, by its cube's map info.

    Returns:
        What became of each flight line. One that fails is reported here, and not raised.

    Raises:
        SwathError: If the MODEL, the profile, the cluster or every backend is unusable, or
            the `cluster` extra is missing.
    """
    if scheduler and workers:
        raise SwathError("--workers", "is only for local workers", "Leave it or --scheduler out.")
    opened = open_model(os.path.abspath(model))
    output = Path(output).absolute()
    given = BatchOptions(**keywords)
    options = replace(RunOptions(**keywords), profile=given.sensor_profile, resume=True)
    if given.downwelling:
        options = replace(options, downwelling=os.path.abspath(given.downwelling))
    for module in ("rasterio", "pyproj") if maps and not scheduler else ():
        require(module, "geo", "--maps")
    distributed = require("distributed", "cluster", "batch")
    lines = flight_lines([Path(each) for each in inputs], output)
    if options.downwelling and len(lines) > 1:
        path = Path(options.downwelling)
        if parse_readings(path, read_text(path, MAX_BYTES)).key == "line":
            cause = "counts scan lines, so it belongs to one flight line alone"
            raise SwathError(path, cause, "Run each cube with its own log, or give one with times.")
    workers = min(workers or max(usable_cores() // (given.threads or 1), 1), len(lines))
    threads = given.threads or (1 if scheduler else max(usable_cores() // workers, 1))
    options = with_earlier_choices(
        (output / name for name in lines), replace(options, threads=threads)
    )
    outcomes: dict[str, Outcome] = {}
    with (
        _client(distributed, scheduler, workers) as client,
        progress_bar("flight lines", len(lines), "file") as bar,
    ):
        # On a worker, which need not be a machine like this one.
        choosing = client.submit(_first_choice, opened, options, [*lines.values()], pure=False)
        choice = choosing.result()
        options = replace(options, backend=choice.backend, precision=choice.graph.precision)
        tasks = {
            name: (opened.folder, path, output / name, maps, options, choice.gpu_unusable)
            for name, path in lines.items()
        }
        output.mkdir(parents=True, exist_ok=True)
        # A file that kills its worker also counts against the tasks that were waiting there.
        # So those that Dask gives up on get one more turn each, alone.
        rounds = [list(tasks)]
        for names in rounds:
            futures = {client.submit(process, *tasks[name], pure=False): name for name in names}
            for future in distributed.as_completed(futures, loop=client.loop):
                name = futures[future]
                try:
                    outcomes[name] = future.result()
                except (Exception, CancelledError) as error:
                    killed = isinstance(error, distributed.KilledWorker)
                    if killed and len(names) > 1:
                        rounds.append([name])
                        continue
                    cause = _explain(lines[name], error, killed)
                    source, run = str(lines[name]), str(output / name)
                    outcomes[name] = Outcome(source, run, "failed", error=cause)
                bar.update()
    return [outcomes[name] for name in tasks]


def _explain(source: Path, error: BaseException, killed: bool) -> str:
    if killed:
        fix = "Check the workers' memory, or try it alone with swath run."
        return str(SwathError(source, "every worker that tried it died", fix))
    fix = "Check the scheduler, and that its workers have this version of Swath. Then run again."
    return str(SwathError(source, f"the cluster failed: {first_line(error)}", fix))


@contextlib.contextmanager
def _client(distributed: Any, scheduler: str | None, workers: int) -> Iterator[Any]:
    with contextlib.ExitStack() as stack:
        # Without a host for each of its servers, Dask would listen on every interface.
        address = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            fix = "Give the address that dask scheduler printed, such as tcp://HOST:8786."
            raise SwathError(address, f"cannot be reached: {first_line(error)}", fix) from error
        stack.callback(client.close)
        if not client.nthreads():
            log.warning("%s has no workers yet; waiting for one", address)
        yield client


def _first_choice(model: Model, options: RunOptions, files: list[Path]) -> Choice:
    """Choose one backend for every flight line. A GPU is timed at the width of the first."""
    samples = sample_shape(model).samples
    paced = False
    # If it does not open or does not fit, its own run will say why.
    with contextlib.suppress(SwathError, OSError), open_cube(files[0]) as cube:
        samples = cube.samples
        paced = was_live(cube.path)
    plan = plan_for_width(model, samples, paced=paced, **options.values(InferenceGroup))
    return checked_plan(plan).choice
