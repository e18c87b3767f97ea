"""Programs written for any release keep working, and what it stored gives the same results."""

import json
import tarfile
from pathlib import Path

import interface
import numpy as np
import pytest
import results

RELEASES = {name: Path(__file__).with_name(name) for name in ("0.1.0", "0.2.0")}
RESULTS = {name: json.loads((at / "results.json").read_text()) for name, at in RELEASES.items()}
# INT8 arithmetic differs a little between processors. Boxes and areas are in pixels, and a
# map's corner is in metres.
SAME_CLASS = 0.99
TOLERANCES = {"box": {"abs": 1.5}, "area": {"rel": 0.05}, "corner": {"abs": 0.25}}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    for name, release in RELEASES.items():
        with tarfile.open(release / "files.tar.xz") as archive:
            archive.extractall(folder / name, filter="data")
    return folder


def assert_holds(recorded, now, key=None):
    """Today's result may have more keys."""
    if key == "map" and recorded is not None:
        before, after = (np.array([list(row) for row in rows]) for rows in (recorded, now))
        assert before.shape == after.shape and (before == after).mean() >= SAME_CLASS
    elif isinstance(recorded, dict):
        for name, value in recorded.items():
            assert_holds(value, now[name], name)
    elif isinstance(recorded, list):
        for pair in zip(recorded, now, strict=True):
            assert_holds(*pair, key)
    elif isinstance(recorded, float) or key in TOLERANCES:
        tolerance = TOLERANCES.get(key, {"rel": 1e-3, "abs": 1e-4})
        assert now == pytest.approx(recorded, **tolerance), key
    else:
        assert now == recorded, key


@pytest.mark.parametrize(("release", "name"), [(r, name) for r in RELEASES for name in RESULTS[r]])
def test_stored_files_give_their_recorded_results(cli, stored, monkeypatch, release, name):
    monkeypatch.chdir(stored / release)
    assert_holds(RESULTS[release][name], results.result(name))


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize("release", RELEASES)
def test_the_released_interface_stands(release):
    before = json.loads((RELEASES[release] / "interface.json").read_text())
    assert not list(interface.breaks(before, {name: interface.entry(name) for name in before}))


@pytest.mark.parametrize(
    ("changed", "found"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: 0, []),
        (lambda a, b=1: 0, ["f takes c: is gone"]),
        (lambda a, *, b=1, c=2: 0, ["f places b: is gone"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["f places b: was 1, is 2"]),
        (lambda a, b=1, *, c=2, d: 0, ["f: now needs d"]),
    ],
)
def test_the_checker_tells_a_break_from_an_addition(changed, found):
    before = interface._call(lambda a, b=1, *, c=2: 0)
    assert list(interface.breaks(before, interface._call(changed), "f")) == found
