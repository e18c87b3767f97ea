"""`swath faults --sorties`: flies seeded sorties, and audits each against its truth."""

import shutil
import sys
import tempfile
import time
from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...formats.errors import SwathError, require
from ...formats.paths import PathLike
from ...formats.progress import progress_bar
from ..faults.audit import BreachError
from .audit import Tally, audit
from .flying import Flying
from .plan import Plan
from .truth import BANDS

SPEED, MAX_SPEED = 8.0, 20.0
MIN_PLACED = 0.95  # of the targets that were seen with good navigation
_NEEDED = {"onnx": "export", "pymavlink": "autopilot", "rasterio": "geo", "pyproj": "geo"}


@dataclass(frozen=True)
class SortiesResult:
    """What the sorties showed. `breaches` are the broken promises, whose evidence is `kept`."""

    passed: bool
    breaches: list[str]
    seed: int
    sorties: int
    seconds: float
    faults: dict[str, int]
    tally: Tally
    kept: str | None

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def fly_sorties(
    sorties: int, *, seed: int = 0, speed: float = SPEED, folder: PathLike | None = None
) -> SortiesResult:
    """Fly so many `sorties`, with the seeds from `seed` on, at `speed` times real time.

    Their files are made under `folder`, by default the temporary one.
    """
    parent = Path(folder or tempfile.gettempdir()).resolve()
    _check(speed, parent)
    work = Path(tempfile.mkdtemp(prefix="swath-sorties-", dir=parent))
    began = time.monotonic()
    tally, faults = Tally(), Counter[str]()
    breaches: list[str] = []
    try:
        model = export_model(work)
        with progress_bar("sorties", sorties, "sortie") as bar:
            for own_seed in range(seed, seed + sorties):
                plan = Plan(own_seed)
                faults.update(f.kind + f" {plan.victim}" * (f.kind == "kill") for f in plan.faults)
                own = work / f"seed-{own_seed}"
                own.mkdir()
                try:
                    audit(plan, Flying(plan, model, own, speed).fly(), own, tally)
                    shutil.rmtree(own)
                except BreachError as error:
                    breaches.append(f"seed {own_seed}: {error}")
                bar.update()
    finally:
        kept = str(work) if breaches else None
        if not kept:
            shutil.rmtree(work)
    if tally.targets_placed < MIN_PLACED * tally.targets_seen:
        breaches.append(f"only {tally.targets_placed} of {tally.targets_seen} targets were placed")
    seconds = round(time.monotonic() - began, 1)
    return SortiesResult(not breaches, breaches, seed, sorties, seconds, dict(faults), tally, kept)


def _check(speed: float, parent: Path) -> None:
    if sys.platform != "linux":
        raise SwathError("swath faults", "needs Linux", "Run it on the payload computer.")
    if not 1 <= speed <= MAX_SPEED:
        raise SwathError("--speed", f"is {speed:g}", f"Give 1 to {MAX_SPEED:g}.")
    if not parent.is_dir():
        raise SwathError(parent, "is not a folder", "Name one that exists.")
    for module, extra in _NEEDED.items():
        require(module, extra, "swath faults --sorties")


def export_model(folder: Path) -> Path:
    """Export a network that takes the brighter of two bands, and looks one line ahead."""
    from ...export.exporter import export
    from ...export.graph.network import Network, Port

    size = "lines", "samples"
    ports = Port("x", "float32", ("batch", BANDS, *size)), Port("y", "float32", ("batch", 2, *size))
    network = Network([], {}, [ports[0]], [ports[1]]).blank()
    weight = np.zeros((2, BANDS, 3, 3))
    weight[:, :2, 1, 1] = np.eye(2)
    network.add("Conv", "x", network.constant(weight, "f4"), output="y", pads=[1] * 4)
    (folder / "network.onnx").write_bytes(network.to_bytes())
    names = ["grass", "target"]
    return export(folder / "network.onnx", folder / "model", scale=4096, class_names=names).folder
