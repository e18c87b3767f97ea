import json

import numpy as np
from fields import BANDS, fields

from swath.runtime.backends.catalogue import ONNXRUNTIME
from swath.train.data.indian_pines import LabelledScene
from swath.train.experiments import comparison


def test_the_tables_are_made_once_and_hold_what_was_measured(cli, tmp_path, monkeypatch):
    values, labels = fields(32, 96)
    wavelengths = tuple(500.0 + band for band in range(BANDS))
    scene = LabelledScene(values.astype(np.uint16), labels.astype(np.uint8), wavelengths)
    monkeypatch.setattr(comparison, "load_indian_pines", lambda: scene)
    monkeypatch.setattr("swath.runtime.backends.AUTOMATIC", (ONNXRUNTIME,))
    small = {"SEEDS": (0, 1), "SAMPLES": 64, "TURN_SECONDS": 0.01}
    for name, value in (small | {"PRETEXTS": {"unet-m": ("inpainting",)}}).items():
        monkeypatch.setattr(comparison, name, value)
    words = "compare", "-o", tmp_path / "out", "--arch", "unet-m", "--epochs", 2, "--base-width", 4
    status, out, _ = cli(*words, "--no-speed", "--json")
    (model,), starts, baselines = json.loads(out).values()
    assert status == 0 and model["lines_per_second"] is None
    for kind in ("random", "disjoint"):
        trained = json.loads((tmp_path / f"out/unet-m.{kind}.0/result.json").read_text())
        assert abs(model[kind]["fp32"] - trained["test"]["oa"]) < 0.01
    assert [(row["start"], len(row["oa"])) for row in starts] == [("random", 2), ("inpainting", 2)]
    assert [seed["svm"] for seed in baselines["disjoint"]] == [1, 1]

    status, out, err = cli(*words)
    assert status == 0 and err.count("Making") == 1 and "(onnxruntime) |" in out
    assert f"| {100 * model['random']['int8']:.1f} |" in out and "| `unet-m` | inpainting |" in out
    assert f"label | - | {100 * baselines['disjoint'][0]['nearest_label']:.1f} |" in out
    assert "other settings" in cli(*words, "--epochs", 3)[2]
    assert "is not a comparison" in cli("compare", "-o", tmp_path)[2]
