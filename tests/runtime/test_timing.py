"""Rates and warm-ups, on a clock that the work itself turns."""

from types import SimpleNamespace

import numpy as np
import pytest

from swath.runtime.planning import speed
from swath.runtime.processes import describe_exit
from swath.runtime.timing import rate_of


@pytest.mark.parametrize(("seconds", "rate"), [(0, 8 / 1), (1.1, 40 / 2)])
def test_a_rate_covers_whole_steps_and_the_work_that_they_left(seconds, rate):
    spent = [70]

    def step():
        spent.append(0.25)
        assert len(spent) < 99
        return 8

    assert rate_of(step, seconds, lambda: sum(spent), lambda: spent.append(0.75)) == rate


@pytest.mark.parametrize(
    ("backend", "objects", "limit", "pushes"),
    [
        ("openvino", None, 99, 1),
        ("openvino", [], 99, 6),
        ("native", None, 99, 6),
        ("native", None, 2.5, 4),
    ],
)
def test_a_warm_up_passes_the_look_ahead_where_layers_idle_until_then(
    monkeypatch, backend, objects, limit, pushes
):
    strips = []
    monkeypatch.setattr(speed, "time", SimpleNamespace(perf_counter=lambda: 70 + len(strips)))
    segmenter = SimpleNamespace(backend=backend, strip=4, lookahead=20, push=strips.append)
    segmenter.encoding = SimpleNamespace(apply=lambda lines: lines)
    segmenter.take_objects, segmenter.catch_up = lambda: objects, lambda: None
    scene = np.arange(6).reshape(3, 2, 1)
    speed.SegmenterTimer(segmenter, 5, scene, limit)
    assert len(strips) == pushes and np.array_equal(strips[0], np.tile(scene, (2, 3, 1))[:4, :5])


def test_an_exit_is_told_by_its_status_or_its_signal():
    assert [describe_exit(0), describe_exit(3)] == ["exit status 0", "exit status 3"]
    assert describe_exit(-9).startswith("Killed")
