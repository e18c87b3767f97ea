"""`swath faults`: flies a MODEL through seeded faults, and accounts for every line."""

import math
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...formats.cubes.opening import open_cube
from ...formats.errors import SwathError, require
from ...formats.limits import check_geometry
from ...formats.model.folder import Model, open_model
from ...formats.paths import PathLike
from ...formats.progress import progress_bar
from ...runtime.sources.framed import framing
from ..soak_camera import make_camera
from .audit import BreachError
from .camera import FaultyCamera
from .flight import BACKLOG_BYTES, ProcessOutcome
from .injector import FAULTS, RESERVE_MB, Injector

MAX_GAP = 20.0  # seconds between faults, on average
_MIN_SAMPLES, _MIN_BANDS = 32, 16


@dataclass(frozen=True)
class CampaignResult:
    """What a campaign found. It `passed` unless there is a `breach`, the first broken promise.

    `faults` counts those injected with this `seed` in so many `seconds`, and `runs` has the figures
    of each process. Of the `lines_exposed` by the camera, `lines_sent` went to a run. After a
    breach, `kept` is the folder that holds the evidence.
    """

    passed: bool
    breach: str | None
    seed: int
    seconds: float
    faults: dict[str, int]
    lines_exposed: int
    lines_sent: int
    runs: list[ProcessOutcome]
    kept: str | None

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def fault_campaign(
    model: PathLike | None = None,
    *,
    minutes: float = 30,
    seed: int = 0,
    line_rate: float = 250,
    samples: int = 1600,
    bands: int = 372,
    folder: PathLike | None = None,
    backend: str = "auto",
    threads: int | None = None,
) -> CampaignResult:
    """Fly the MODEL folder `model`, or a small sample network, through every fault at least once.

    A camera of `samples` by `bands` sends `line_rate` lines a second for at least `minutes`, and
    `seed` sets the faults' order and sizes. The runs are made under `folder`, by default the
    temporary one, with `backend` and `threads` as for `run`. Raises SwathError if it cannot start.
    """
    _check(minutes, line_rate, samples, bands)
    opened = None if model is None else open_model(model)
    parent = Path(folder or tempfile.gettempdir()).resolve()
    _check_room(parent, minutes * 60 * line_rate, samples, bands)
    work = Path(tempfile.mkdtemp(prefix="swath-faults-", dir=parent))
    faults = Counter[str]()
    breach = None
    with ExitStack() as stack:
        stack.callback(lambda: None if breach else shutil.rmtree(work))
        opened = opened or _sample_model(work)
        scene, profile = make_camera(opened, work, samples, bands)
        with open_cube(scene) as cube:
            greeting = framing.Greeting(samples, bands, cube.dtype, cube.wavelengths_nm)
            camera = FaultyCamera(cube.read(0, cube.lines), greeting, line_rate)
        stack.enter_context(closing(camera))
        words = [str(opened.folder.resolve()), f"--profile={profile}", f"--backend={backend}"]
        words += [f"--threads={threads}"] if threads else []
        injector = Injector(work, camera, (samples, bands), words)
        began = time.monotonic()
        stack.callback(lambda: injector.flight.kill())
        try:
            _fly(injector, 60 * minutes, seed, faults)
        except BreachError as error:
            breach = f"{injector.flight.folder.name}: {error}"
    return CampaignResult(
        passed=not breach,
        breach=breach,
        seed=seed,
        seconds=round(time.monotonic() - began, 1),
        faults=dict(faults),
        lines_exposed=camera.serial,
        lines_sent=len(camera.sent),
        runs=injector.outcomes,
        kept=str(work) if breach else None,
    )


def plan(
    seed: int, seconds: float, elapsed: Callable[[], float]
) -> Iterator[tuple[float, str, float]]:
    """Yield the wait before each fault, the fault and its seed, in shuffled rounds of every kind.

    Kills stop half way, so that the last process lives long enough to show a leak.
    """
    generator = random.Random(seed)
    gap = min(seconds / (3 * len(FAULTS)), MAX_GAP)
    first = True
    while first or elapsed() < seconds:
        for fault in generator.sample(FAULTS, len(FAULTS)):
            step = gap * generator.uniform(0.5, 1.5), fault, generator.random()
            if first or elapsed() < (seconds / 2 if fault == "kill" else seconds):
                yield step
        first = False


def _fly(injector: Injector, seconds: float, seed: int, faults: Counter[str]) -> None:
    injector.flight.fly(0)
    began = last_kill = time.monotonic()
    with progress_bar("faults", math.ceil(seconds), "s") as bar:
        for gap, fault, own_seed in plan(seed, seconds, lambda: time.monotonic() - began):
            injector.flight.fly(gap)
            injector.inject(fault, own_seed)
            faults[fault] += 1
            injector.flight.fly(0)
            last_kill = time.monotonic() if fault == "kill" else last_kill
            bar.update(int(min(time.monotonic() - began, seconds)) - bar.n)
        injector.flight.fly(last_kill + seconds / 3 - time.monotonic())
        injector.land()


def _check(minutes: float, line_rate: float, samples: int, bands: int) -> None:
    if sys.platform != "linux":
        raise SwathError("swath faults", "needs Linux", "Run it on the payload computer.")
    if not (0 < minutes <= 24 * 60 and 10 <= line_rate <= 10_000):
        cause = f"cannot fly for {minutes:g} minutes at {line_rate:g} lines/s"
        raise SwathError("swath faults", cause, "Give up to a day, at 10 to 10,000 lines/s.")
    if samples < _MIN_SAMPLES or bands < _MIN_BANDS:
        fix = f"Give at least {_MIN_SAMPLES} samples and {_MIN_BANDS} bands."
        raise SwathError("swath faults", f"cannot use a camera of {samples} x {bands}", fix)
    check_geometry("swath faults", lines=1, samples=samples, bands=bands, itemsize=2)


def _check_room(parent: Path, lines: float, samples: int, bands: int) -> None:
    if not parent.is_dir():
        raise SwathError(parent, "is not a folder", "Name one that exists.")
    recording = min(lines * samples * bands * 4, 1.5 * BACKLOG_BYTES)
    needed = recording + 2 * lines * samples + 2e6 * RESERVE_MB
    if shutil.disk_usage(parent).free < needed:
        cause = f"has less than the {needed / 1e9:.1f} GB free that the campaign may need"
        raise SwathError(parent, cause, "Free some space, or give another --folder.")


def _sample_model(folder: Path) -> Model:
    require("onnx", "export", "swath faults without a MODEL")
    from ..selftest import sample

    shape = 2 * sample.TILE, 4 * sample.TILE, sample.BANDS
    (folder / "sample").mkdir()
    scene = np.random.default_rng(0).uniform(0, sample.SCALE, shape).astype(np.float32)
    return sample.sample_model(folder / "sample", scene)
