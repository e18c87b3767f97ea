"""INT8 keeps the class that the user flies for."""

import numpy as np
import pytest
from graphs import Builder

from swath.export import export
from swath.formats.errors import SwathError
from swath.runtime.planning.checks.reference import reference_classes

NAMES = ["ground", "aircraft"]


@pytest.fixture(autouse=True)
def one_backend(monkeypatch):
    monkeypatch.setattr("swath.export.steps.backends.CPU_NAMES", ("onnxruntime",))


def exported(folder, cube, *layers):
    """A per-pixel network of these matrices, whose last column is the bias."""
    b, x = Builder(2), "x"
    for rows in map(np.float32, layers):
        weight, bias = b.net.constant(rows[:, :2, None, None]), b.net.constant(rows[:, 2])
        x = b.op("Conv", x, weight, bias)
    (folder / "net.onnx").write_bytes(b.done(x).to_bytes())
    np.save(folder / "cube.npy", cube)
    options = {"scale": 65535, "tile": 16, "class_names": NAMES, "calib": folder / "cube.npy"}
    return export(folder / "net.onnx", folder / "model", **options)


def flight(aircraft=None):
    cube = np.random.default_rng(0).integers(100, 200, (320, 160, 2)).astype(np.uint16)
    if aircraft:
        cube[290:302, 130:142, 1] = aircraft
    return cube


def brighter_than(level):
    return [[0, 0, 0], [0, 655.35, -level / 100]]


SAME = [[1, 0, 0], [0, 1, 0]]


def kept(model, cube):
    """The least share of the aircraft that any INT8 graph finds."""
    graphs = [g for g in model.graphs if g.precision == "int8" and g.family in ("cpu", "tensorrt")]
    assert len(graphs) == 4
    return min(reference_classes(model, g, cube[None, 290:302, 130:142]).mean() for g in graphs)


def test_a_rare_class_beyond_the_backgrounds_range_survives(tmp_path):
    model = exported(tmp_path, cube := flight(900), SAME, brighter_than(500))
    assert kept(model, cube) == 1 and model.parity["int8"]["float_layers"] == []
    for record in model.parity["int8"], model.parity["tensorrt"]["int8"]:
        assert record["classes"][1]["class"] == "aircraft"
        assert record["classes"][1]["pixels"] >= 144 and record["classes"][1]["kept"] == 1


def test_a_class_that_never_occurred_is_named(tmp_path, caplog):
    model = exported(tmp_path, flight(), SAME, brighter_than(500))
    assert "'aircraft' never occurred" in caplog.text
    assert model.parity["calibration"]["absent_classes"] == ["aircraft"]


def test_a_layer_that_loses_only_the_rare_class_stays_in_float(tmp_path):
    # Beside a loud first channel the second rounds to nothing, and all is taken for ground.
    cube = flight(900)
    loud, back = [[5000, 0, 0], [0, 1, 0]], [[1 / 5000, 0, 0], [0, 1, 0]]
    model = exported(tmp_path, cube, loud, back, SAME, SAME, brighter_than(500))
    assert kept(model, cube) == 1 and "conv_1" in model.parity["int8"]["float_layers"]


def test_a_class_that_cannot_be_kept_is_refused_by_name(tmp_path):
    cube = flight(280)
    cube[..., 0] = 150
    cube[::8, 4:8] = 60000, 50000  # Bright ground makes the second band's step about 200.
    with pytest.raises(SwathError, match=r"keeps 0\.0% of FP32's pixels of 'aircraft'"):
        exported(tmp_path, cube, [[0, 0, 0], [-0.1, 0.1, -0.1 * 105 / 65535]])


def test_hot_pixels_cost_no_layer_and_no_agreement(tmp_path, caplog):
    cube = flight()
    cube[5::16, 7::16] = 65535
    model = exported(tmp_path, cube, SAME, SAME, brighter_than(149.5))
    for record in model.parity["int8"], model.parity["tensorrt"]["int8"]:
        assert record["float_layers"] == [] and min(c["kept"] for c in record["classes"]) > 0.97
    assert "hot or saturated" in caplog.text and max(model.calibrated_range[1]) < 200


def test_ranges_are_widened_before_any_layer_stays_in_float(tmp_path):
    # Class 1 is where the second band is the brighter, and either tile in turn is lit more.
    cube = np.tile(np.uint16([[190, 200], [200, 190]]), (32, 8, 1))
    found = []
    for name, bright in ("upper", np.s_[:16]), ("lower", np.s_[16:]):
        (folder := tmp_path / name).mkdir()
        lit = cube.copy()
        lit[bright] += 60
        record = exported(folder, lit, SAME, SAME, SAME).parity["int8"]
        assert record["float_layers"] == []
        found.append(record["headroom"])
    assert min(found) == 1 < max(found)
