"""`selftest`: every kernel and engine that this machine can run, against the CPU reference."""

import importlib.util
import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from ...formats.cubes.opening import open_cube
from ...formats.errors import SwathError
from ...formats.model.folder import Model, open_model
from ...formats.normalisation import Floats
from ...formats.paths import PathLike
from ...formats.progress import progress_bar
from ...runtime.isolation import Child
from ...runtime.planning.checks.answers import patches, value_range
from ...runtime.planning.checks.trusted import checked_plan
from ...runtime.planning.plan import plan_for_width
from .checks import Check, Outcome, Trial, skipped
from .engines import EngineTrials
from .ingest_forms import ingest_trials
from .kernels import kernel_trials

_TILES_ACROSS = 4


def selftest(
    model: PathLike | None = None, *, cube: PathLike | None = None, width: int | None = None
) -> list[Check]:
    """Run every check that this machine allows. The arguments are those of `swath selftest`."""
    with tempfile.TemporaryDirectory() as scratch, Child() as child:
        trials = [*kernel_trials(), *_engine_trials(model, cube, width, Path(scratch), child)]
        checks = []
        with progress_bar("checking", len(trials), "check") as bar:
            for trial in trials:
                checks.append(trial.check())
                bar.update()
    return checks


def _engine_trials(
    folder: PathLike | None, cube: PathLike | None, width: int | None, scratch: Path, child: Child
) -> Iterable[Trial]:
    if folder is not None:
        model = open_model(folder)
    elif cube is not None:
        raise SwathError(cube, "there is no MODEL to run on it", "Name one: swath selftest MODEL")
    elif importlib.util.find_spec("onnx"):
        from . import sample

        low = np.zeros(sample.BANDS, "f4")
        high = np.full(sample.BANDS, sample.SCALE, "f4")
        model = sample.sample_model(scratch, patches(2 * sample.TILE, 4 * sample.TILE, low, high))
    else:
        return [skipped("engines", "all", "there is no MODEL. Name one: swath selftest MODEL")]
    # The last row of tiles is a partial one.
    size = model.tile * 3 // 2, width or _TILES_ACROSS * model.tile
    scene = _read(cube, model, *size) if cube else patches(*size, *value_range(model))
    trials = [*EngineTrials(model, scene, child), *ingest_trials(model, scene, child)]
    auto = Trial("engines", "auto", partial(_auto, model, size[1]))
    return trials if folder is None else [*trials, auto]


def _auto(model: Model, samples: int) -> Outcome:
    """Choose a backend afresh, replacing the stored verdicts of earlier checks."""
    choice = checked_plan(plan_for_width(model, samples), afresh=True).choice
    return True, f"takes {choice.backend}, {choice.graph.mode}, {choice.graph.precision}", {}


def _read(path: PathLike, model: Model, lines: int, samples: int) -> Floats:
    """Read the cube's first lines, cut or mirrored to the width."""
    with open_cube(path) as cube:
        if cube.bands != model.bands:
            cause = f"has {cube.bands} bands, and the MODEL takes {model.bands}"
            raise SwathError(path, cause, "Name a cube in the MODEL's bands.")
        scene = cube.read(0, min(lines, cube.lines)).swapaxes(1, 2)[:, :samples].astype(np.float32)
    margin = [(0, 0), (0, samples - scene.shape[1]), (0, 0)]
    return np.pad(np.nan_to_num(scene), margin, mode="symmetric")
