"""What other light does to a network, whether a run notices, and what `--match-light` gives back.

    python -m swath.bench.light unet.pt scene.hdr labels.hdr --scale 16384 --dark 1000

The network is calibrated on each half of the scene in turn, and flown over the other half under
simulated changes. For the cost, the scene is mirrored to fill a swath, and whole runs alternate
with and without `--match-light --novelty`.
"""

import argparse
import itertools
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..export import export
from ..formats.annotations.labels import open_labels
from ..formats.cubes.envi import write_cube
from ..formats.cubes.opening import open_cube
from ..formats.model.folder import Model
from ..formats.run.events import read_events
from ..metrics.semantic import score
from ..runtime import run
from ..runtime.light.changes import BandAxis, Change
from ..runtime.output import errors_only
from . import standalone
from .confidence import mirrored_scene
from .ratios import describe_cost, measure_cost

GAINS = 0.7, 0.8, 0.9, 0.95, 0.97, 1.03, 1.05, 1.1, 1.2, 1.4
TILTS = -0.15, -0.1, -0.05, -0.03, 0.03, 0.05, 0.1, 0.15
HARMFUL_POINTS = 10


def _changed(
    scene: NDArray[Any], axis: BandAxis, dark: float
) -> Iterator[tuple[str, str, NDArray[Any]]]:
    """Yield each change's kind and name, and the scene under it."""
    unit = 1 if axis.unit == "nm" else 0.1
    changes = [("unchanged", "", Change())]
    changes += [("smooth", f"gain {gain}", Change(gain=gain)) for gain in GAINS]
    changes += [("smooth", f"tilt {tilt:+}", Change(tilt=tilt)) for tilt in TILTS]
    changes += [
        ("shift", f"{s * unit:+g} {axis.unit}", Change(shift=s * unit)) for s in (-2, -1, 1, 2)
    ]
    for kind, name, change in changes:
        yield kind, name, change.apply(scene, axis, dark)
    light = scene.astype(np.float32) - dark
    skies = {"blue sky": 0.75 * (1 + 0.5 * axis.sky), "low sun": 0.8 * (1 - 0.4 * axis.sky**0.5)}
    for name, gains in skies.items():
        yield "sky", name, light * gains + dark
    lines, samples = np.indices(scene.shape[:2]) / np.reshape(scene.shape[:2], (2, 1, 1))
    shadows = {"one side": samples < 0.4, "most": samples < 0.7, "start": lines < 0.4}
    shadows["a cloud"] = np.hypot(lines - 0.5, samples - 0.5) < 0.35
    for (name, where), depth in itertools.product(shadows.items(), (0.3, 1)):
        shaded = Change(shadow=depth).apply(scene, axis, dark)
        yield "shadow", f"{name}, depth {depth}", np.where(where[..., None], shaded, scene)


def _fly(
    model: Model, cube: Path, truth: NDArray[Any], folder: Path, **options: Any
) -> dict[str, Any]:
    run(model, cube, folder, **options)
    lines = [event.line for event in read_events(folder) if event.kind == "light"]
    return {
        "oa": 100 * score(open_labels(folder).values, truth).oa,
        "event": min(lines, default=None),
    }


def measure(
    checkpoint: str,
    cube: str,
    labels: str,
    scale: float | None,
    dark: str,
    samples: int,
    lines: int,
    rounds: int,
) -> dict[str, Any]:
    with open_cube(cube) as opened:
        scene = opened.read(0, opened.lines).transpose(0, 2, 1)
        wavelengths = opened.wavelengths_nm
    truth = open_labels(labels).values
    axis = BandAxis(scene.shape[2], wavelengths)
    down, across = len(scene) // 2, scene.shape[1] // 2
    halves: tuple[Any, ...] = np.s_[:down], np.s_[down:], np.s_[:, :across], np.s_[:, across:]
    flights = []
    with tempfile.TemporaryDirectory() as scratch, errors_only():
        names = (Path(scratch, str(k)) for k in itertools.count())

        def stored(values: NDArray[Any], name: str) -> Path:
            return write_cube(Path(scratch, name), values.transpose(0, 2, 1), wavelengths)

        for index, half in enumerate(halves):
            known = stored(scene[halves[index ^ 1]], "known.hdr")
            model = export(checkpoint, next(names), scale=scale, calib=known)
            for kind, name, values in _changed(scene[half], axis, float(dark)):
                flown = stored(values.astype(np.float32), "flown.hdr")
                plain = _fly(model, flown, truth[half], next(names))
                matched = _fly(model, flown, truth[half], next(names), match_light=True)
                about = {"half": index, "kind": kind, "change": name}
                flights.append(about | plain | {"matched": matched["oa"]})
        brighter = Change(gain=1.2).apply(
            mirrored_scene(cube, lines, samples).transpose(0, 2, 1), axis, float(dark)
        )
        swath = stored(brighter.astype(scene.dtype), "swath.hdr")

        def rate(**options: Any) -> float:
            return run(model, swath, next(names), **options).lines_per_second

        cost = measure_cost(rate, partial(rate, match_light=True, novelty=True), rounds)
    return cost | {"flights": flights}


def _configure(parser: argparse.ArgumentParser) -> None:
    for name in "checkpoint", "cube", "labels":
        parser.add_argument(name, metavar=name.upper())
    parser.add_argument("--scale", type=float, help="as for swath export")
    parser.add_argument("--dark", default="0", help="the scene's value where there is no light")
    for name, default in ("samples", 1600), ("lines", 1024), ("rounds", 15):
        parser.add_argument(f"--{name}", type=int, default=default)


def _describe(result: dict[str, Any]) -> str:
    flights = result["flights"]
    usual = {each["half"]: each["oa"] for each in flights if each["kind"] == "unchanged"}
    lines = [f"{'':28}  as it is  matched  noticed"]
    for (kind, name), group in _grouped(flights).items():
        scores = " ".join(f"{mean(each[key] for each in group):8.1f}" for key in ("oa", "matched"))
        noticed = sum(each["event"] is not None for each in group)
        lines.append(f"{kind:9} {name:18}  {scores}  {noticed} of {len(group)}")
    for kind in "smooth", "shift", "sky", "shadow":
        own = [each for each in flights if each["kind"] == kind]
        harmful = [each for each in own if each["oa"] <= usual[each["half"]] - HARMFUL_POINTS]
        noticed = sum(each["event"] is not None for each in harmful)
        plain = mean(each["oa"] for each in own)
        lines.append(
            f"{kind}: {noticed} of {len(harmful)} that cost "
            f"{HARMFUL_POINTS} points were noticed; mean {plain:.1f} as it is, "
            f"{mean(each['matched'] for each in own):.1f} matched; matching cost at most "
            f"{max(0, *(each['oa'] - each['matched'] for each in own)):.1f}"
        )
    return "\n".join([*lines, f"--match-light --novelty: {describe_cost(result)}"])


def _grouped(flights: list[dict[str, Any]]) -> dict[tuple[str, str], list[dict[str, Any]]]:
    groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for each in flights:
        groups.setdefault((each["kind"], each["change"]), []).append(each)
    return groups


if __name__ == "__main__":
    sys.exit(standalone.main(__doc__, _configure, measure, _describe))
