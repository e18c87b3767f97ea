"""When continuous mode becomes a detector's default, with its objects given by hand."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from swath.export.detection.calibration import SampleWindows
from swath.export.detection.streamed import default_mode
from swath.export.steps.build import Build
from swath.formats.annotations.instances import Instance
from swath.formats.model.folder import Continuous, Graph, Model
from swath.formats.normalisation import unchanged


def chosen(monkeypatch, streamed, moved, tiles=100, windows=8, macs=1):
    """Each way of running finds the first so many of 100 objects, and then others."""
    scenes = []

    def segmenter_for(model, choice, shape):
        pushed = []

        def take_objects():
            scene, valid = map(np.concatenate, zip(*pushed, strict=True))
            shift = int(valid.any(1).argmax())
            scenes.append((scene[shift:, shift:, 0], shift))
            same = streamed if choice.graph.mode == "continuous" else moved if shift else 100
            one = np.ones((1, 1), bool)
            return [
                Instance(1 + (k >= same), 0.9, (0, 0, 0, 0), one, k + shift, shift)
                for k in range(tiles)
            ]

        return SimpleNamespace(
            strip=32,
            push=lambda lines, top, valid: pushed.append((lines, valid)),
            finish=list,
            close=list,
            take_objects=take_objects,
        )

    def candidates(model, names, mode, precision):
        return [SimpleNamespace(graph=Graph("a", mode, precision, "cpu"))]

    monkeypatch.setattr(default_mode, "segmenter_for", segmenter_for)
    monkeypatch.setattr(default_mode, "candidates", candidates)
    model = Model(Path("model"), "any", 1, None, unchanged(1), ("a", "b"), 40, ())
    build = Build(replace(model, continuous=Continuous(8, 4, 20), macs_per_pixel=macs), None)
    fit = [np.full((40, 40, 1), k, np.float32) for k in range(windows)]
    sample = SampleWindows(fit, [each + 100 for each in fit], [], []) if windows else None
    default_mode.choose_mode(build, sample, 0.95)
    return build.model, scenes


@pytest.mark.parametrize(
    ("streamed", "moved", "mode"),
    [(95, 99, "continuous"), (79, 80, "continuous"), (77, 80, "tiles")],
)
def test_it_must_meet_the_budget_or_do_as_well_as_a_moved_grid(monkeypatch, streamed, moved, mode):
    model, scenes = chosen(monkeypatch, streamed, moved)
    report = model.report.continuous
    assert (model.default_mode, report.agreement_with_tiles) == (mode, streamed / 100)
    assert report.agreement_of_moved_tiles == (0.8 if streamed < 95 else None)
    assert [shift for _, shift in scenes[2:]] == ([16] if streamed < 95 else [])


@pytest.mark.parametrize("lack", [{"tiles": 0}, {"windows": 0}])
def test_nothing_to_compare_proves_nothing(monkeypatch, lack):
    assert chosen(monkeypatch, 100, 100, **lack)[0].default_mode == "tiles"


@pytest.mark.parametrize(("affordable", "side"), [(999, 4), (10, 3), (1, 2)])
def test_the_scene_is_a_square_of_the_best_windows_that_can_be_afforded(
    monkeypatch, affordable, side
):
    _, scenes = chosen(monkeypatch, 100, 100, macs=default_mode._SCENE_MACS / 40**2 / affordable)
    scene = scenes[0][0]
    assert scene.shape == (40 * side, 40 * side) and len(np.unique(scene)) == side**2
