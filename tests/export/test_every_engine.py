"""The real TensorRT-RTX builds every engine that a run can ask for."""

import itertools

import pytest
from detector_data import small_design, untrained, write_dataset
from fake_gpu import fake_gpu, own_copy
from gpu_tools import need_rtx

from swath.bench.selftest.run import selftest
from swath.export import export
from swath.export.engine import build_engine
from swath.formats.model.folder import MODES, PRECISIONS
from swath.models.detection.checkpoint import save_detector

pytestmark = pytest.mark.slow
OUTPUTS = {"classes": {}, "rated": {"confidence": True}, "logits": {"overlap": 4}}


def _built(model, **options):
    need_rtx()
    engine = build_engine(model, target="rtx-sm86", width=200, **options)
    assert all(each.plan.stat().st_size > 1000 for each in (engine, *engine.heads))
    return engine


@pytest.mark.parametrize(
    ("mode", "precision", "output"),
    [
        each
        for each in itertools.product(MODES, PRECISIONS, OUTPUTS)
        if (each[0], each[2]) != ("continuous", "logits")  # only tiles overlap
    ],
)
def test_of_a_segmentation_network(tiny_model, tmp_path, mode, precision, output):
    model = own_copy(tiny_model, tmp_path)
    engine = _built(model, mode=mode, precision=precision, **OUTPUTS[output])
    assert (engine.graph.mode, engine.graph.precision) == (mode, precision)
    assert engine.recipe.output == output


def _export(design, folder, precision):
    save_detector(untrained(design), folder / "detector.pt")
    write_dataset(folder / "cubes", [(128, 128)])
    # An untrained network has too many near ties for its objects to agree.
    int8 = {"calib": folder / "cubes", "min_agreement": 0.01} if precision == "int8" else {}
    return export(folder / "detector.pt", folder / "model", precision=precision, **int8).folder


@pytest.mark.timeout(900)
@pytest.mark.parametrize("exported", ["int8", "fp32"])
def test_of_a_detector_and_its_selftest_passes(tmp_path, monkeypatch, exported):
    model = _export(small_design(neck="ssfpn"), tmp_path, exported)
    precisions = ["int8", "fp16"] if exported == "int8" else ["fp32"]
    for mode, precision in itertools.product(MODES, precisions):
        engine = _built(model, mode=mode, precision=precision)
        assert (engine.graph.mode, engine.graph.precision) == (mode, precision)
        assert len(engine.heads) == 2
    with fake_gpu(monkeypatch, tmp_path / "cache"):
        checks = {check.name: check for check in selftest(model, width=128)}
    assert [check for check in checks.values() if check.status == "failed"] == []
    for mode, precision in itertools.product(MODES, precisions):
        assert checks[f"tensorrt, {mode}, {precision}"].status == "passed"
