import json
from dataclasses import replace

import pytest
from PIL import Image

from swath.models import load_checkpoint
from swath.train.data import indian_pines
from swath.train.experiments import demo
from swath.train.segmentation import baselines

pytestmark = pytest.mark.slow


@pytest.fixture
def brief(monkeypatch):
    """The real steps, on a tenth of the bands and with little training."""
    scene = indian_pines.load_indian_pines()
    assert scene.values.shape == (145, 145, 200)
    few = replace(scene, values=scene.values[..., ::10], wavelengths_nm=scene.wavelengths_nm[::10])
    monkeypatch.setattr(demo, "load_indian_pines", lambda: few)
    monkeypatch.setattr(demo, "RECIPE", replace(demo.RECIPE, epochs=10, tile=32))
    monkeypatch.setattr(baselines, "TUNING_PIXELS", 100)
    monkeypatch.setattr(baselines, "_PENALTIES", baselines._PENALTIES[:1])


def test_survives_an_interruption_and_reuses_its_work(cli, tmp_path, brief, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "notes.txt").write_text("mine")
    with monkeypatch.context() as patch:
        patch.setattr(demo, "export", interrupt)
        assert cli("demo", "-o", tmp_path)[0] == 130
    monkeypatch.setattr(demo, "train", interrupt)
    status, out, _ = cli("demo", "-o", tmp_path, "--line-rate", 2000, "--json")
    report = json.loads(out)
    assert status == 0 and report["paced"]["precision"] == "int8"
    beside = report["baselines"][0]
    assert (beside["gap"], beside["pixels"]) == (4, 5504) == (4, report["test"]["pixels"])
    assert beside["nearest_label"] == pytest.approx(0.6515, abs=1e-4)
    assert beside["network"] == report["test"]["oa"] > 0.5  # the largest class alone gives 0.3
    assert load_checkpoint(tmp_path / "unet.pt").class_names == indian_pines.CLASS_NAMES
    with Image.open(report["picture"]) as picture:
        assert picture.width > 3 * 145

    monkeypatch.setattr(demo, "export", interrupt)
    status, out, _ = cli("demo", "-o", tmp_path, "--line-rate", 2000)
    assert status == 0 and f"{report['test']['oa']:.2%}" in out and "SVM" in out
    (tmp_path / "demo.json").write_text('{"swath_demo_format_version": 1}')
    assert "is no test" in cli("demo", "-o", tmp_path, "--line-rate", 2000)[1]
    assert (tmp_path / "run" / "notes.txt").read_text() == "mine"
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("name", ["demo.png", "demo.json", "unet.pt"])
def test_leaves_files_it_did_not_make(cli, tmp_path, name):
    (tmp_path / name).write_text("mine")
    status, _, err = cli("demo", "-o", tmp_path)
    assert status == 1 and "another folder" in err
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "mine")]
