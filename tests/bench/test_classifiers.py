"""The benchmark of classifiers of single pixels."""

import sys

import numpy as np
import pytest
from zoo_scene import scene

from swath.bench.classifiers import comparison
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError


@pytest.fixture
def files(tmp_path):
    values, labels = (each[::4, ::4] for each in scene())
    return (
        write_cube(tmp_path / "cube.hdr", values.swapaxes(1, 2)),
        write_cube(tmp_path / "labels.hdr", labels[:, None].astype(np.uint8) + 1),
    )


@pytest.mark.slow
def test_a_forest_is_timed_beside_its_peers(files):
    result = comparison.measure(*files, ["forest"], 32, 1, 0.01, tl2cgen=False)
    rates = result["forest"]["lines_per_second"]
    assert list(rates) == ["its own library", "ONNX Runtime", "Swath"]
    assert all(each[0] > 0 for each in rates.values()) and result["forest"]["agreement"] == 1


def test_ratios_are_taken_round_by_round():
    rates = {"Swath": [10, 40, 30], "ONNX Runtime": [5, 10, 5]}
    text = comparison.describe({"svm": {"lines_per_second": rates, "agreement": 0.9995}})
    assert text.splitlines() == [
        "svm: 30 lines/s, the same class on 99.950%",
        "  4.0x (2.0 to 6.0) ONNX Runtime, at 5 lines/s",
    ]


def test_a_missing_library_is_named(files, monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(SwathError, match="lightgbm: is not installed"):
        comparison.measure(*files, ["lightgbm"], 32, 1, 0.01, tl2cgen=False)
