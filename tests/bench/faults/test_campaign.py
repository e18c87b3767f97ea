"""The campaign's audit must catch what it looks for. `.ci/run` flies the campaign itself."""

from array import array
from itertools import count

import numpy as np
import pytest
from flight import BANDS, SAMPLES, TIMEOUT, make_cube, make_model, use_stand_in

from swath.bench.faults.audit import Audit, BreachError
from swath.bench.faults.camera import MARK, FaultyCamera, mark_of
from swath.bench.faults.campaign import plan
from swath.bench.faults.flight import growth
from swath.bench.faults.injector import FAULTS
from swath.runtime import Stream
from swath.runtime.sources.framed.framing import Greeting

LOST = range(40, 43)


@pytest.fixture
def flown(tmp_path, monkeypatch):
    """A hundred lines, of which three were lost, with a restart before line 70."""
    use_stand_in(monkeypatch.setattr)
    scene, folder = make_cube(tmp_path / "cube.hdr", 8)[1], tmp_path / "run"
    camera = FaultyCamera(scene, Greeting(SAMPLES, BANDS, scene.dtype), 100)
    camera.close()
    camera.serial, camera.sent, camera.restarts = 0, array("q", range(100)), [70]
    audit = Audit(folder, camera, SAMPLES, BANDS)
    keywords = {"live": False, "output": folder, "record": True, "timeout": TIMEOUT}
    with Stream(make_model(tmp_path / "model"), samples=SAMPLES, bands=BANDS, **keywords) as stream:
        for serial in sorted({*range(100)} - {*LOST}):
            line = scene[serial % 8].copy()
            line.ravel()[:MARK] = mark_of(serial)
            outage = "restart" if serial == 70 else None
            stream.push(line, number=serial, stamp=camera._epoch + camera._due, outage=outage)
    return folder, camera, audit


def test_a_sound_run_passes_and_its_recording_is_discarded(flown):
    folder, _, audit = flown
    assert audit.close(0, landed=True) == 0
    assert (audit.identical, audit.accounted) == (97, 3)
    assert not np.fromfile(folder / "raw.img", np.uint8).any()


def drop_events(folder, kind):
    path = folder / "events.jsonl"
    path.write_text(
        "".join(each for each in path.read_text().splitlines(True) if f'"{kind}"' not in each)
    )


@pytest.mark.parametrize(
    ("damage", "breach"),
    [
        ("bit", "line 20 is not what was sent"),
        ("twice", "line 21 is not what was sent"),
        ("lost", "line 40 is not what was sent"),
        ("outage", "outage before line 70"),
        ("tail", "the last 5 lines"),
        ("row", "row 9 has no classes"),
        ("time", "1 line times"),
    ],
)
def test_the_audit_catches(flown, damage, breach):
    folder, camera, audit = flown
    raw = np.memmap(folder / "raw.img", np.uint16).reshape(100, -1)
    if damage == "bit":
        raw[20, -1] ^= 1
    elif damage == "twice":
        raw[21] = raw[20]
    elif damage == "tail":
        camera.sent.extend(range(100, 105))
    elif damage == "row":
        np.memmap(folder / "classes.img")[9 * SAMPLES] = 0
    elif damage == "time":
        np.memmap(folder / "times.img", np.float64)[10] -= 3600
    else:
        drop_events(folder, damage)
    with pytest.raises(BreachError, match=breach):
        audit.close(0, landed=True)


def test_growth_ignores_the_start_and_a_spike():
    assert growth([1, 50, 90, *[100] * 8, 400, 100, 100]) == 0
    assert growth(list(range(63))) == 40 and growth([1] * 8) is None


def test_a_seed_fixes_the_plan_and_every_fault_comes_however_slow_the_machine():
    def faults(seed, pace):
        return list(plan(seed, 600, count(0, pace).__next__))

    assert faults(1, 5) == faults(1, 5) != faults(2, 5)
    assert sorted(fault for _, fault, _ in faults(1, 1e6)) == sorted(FAULTS)
    names = [fault for _, fault, _ in faults(1, 5)]
    assert names.count("kill") > 1 and "kill" not in names[-2 * len(FAULTS) :]


def test_bad_options_are_refused_before_anything_is_made(cli, tmp_path):
    for words, cause in [(["--bands", 2], "at least"), (["--minutes", 1e6], "up to a day")]:
        status, _, errors = cli("faults", "--folder", tmp_path, *words)
        assert status == 1 and cause in errors and not list(tmp_path.iterdir())
