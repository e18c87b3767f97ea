"""Confidence: its scale, every backend and mode, and its place in a run."""

import threading
from contextlib import closing

import numpy as np
import pytest
import rasterio
import tiny
import torch
from choosing import choose
from fake_gpu import fake_gpu, own_copy

from swath.formats.annotations.labels import open_labels
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.formats.model.folder import open_model
from swath.runtime import run
from swath.runtime.backends.base import Job
from swath.runtime.backends.confidence import classes_with_confidence
from swath.runtime.geo import Navigation, georeference
from swath.runtime.monitor import write_summary
from swath.runtime.planning.options import InferenceGroup
from swath.runtime.planning.plan import open_segmenter
from swath.runtime.planning.segmenters import segment_image

SCENE = tiny.scene(32, 48)


def by_sorting(logits):
    second, best = np.sort(logits, axis=0)[-2:]
    return np.minimum(np.floor(32 * (best - second)) + 1, 255)


def rows_of(model, image=SCENE, **options):
    with closing(open_segmenter(open_model(model), image.shape[1], **options)) as segmenter:
        return segment_image(segmenter, image)


def test_it_is_the_margin_in_32nds_of_a_logit():
    logits = (4 * np.random.default_rng(0).normal(size=(7, 50, 50))).round(1).astype(np.float32)
    packed = classes_with_confidence(logits, 0)
    assert np.array_equal(packed & 255, logits.argmax(0))
    assert np.array_equal(packed >> 8, by_sorting(logits)) and {1, 255} < {*(packed >> 8).flat}
    assert (classes_with_confidence(logits[:1], 0) == 255 << 8).all()


@pytest.mark.parametrize("mode", ["tiles", "continuous"])
@pytest.mark.parametrize("backend", ["native", "openvino", "onnxruntime", "tensorrt"])
def test_every_backend_gives_the_networks_margin_and_the_same_classes(
    tiny_plain_model, tmp_path, monkeypatch, backend, mode
):
    image, model = SCENE[: tiny.TILE, : tiny.TILE], own_copy(tiny_plain_model, tmp_path)
    with torch.no_grad():
        bands = torch.from_numpy(image / np.float32(tiny.SCALE)).permute(2, 0, 1)
        expected = by_sorting(tiny.network(None)(bands[None])[0].numpy())
    with fake_gpu(monkeypatch, tmp_path / "cache"):
        plain, packed = (
            rows_of(model, image, backend=backend, mode=mode, precision="int8", confidence=wanted)
            for wanted in (False, True)
        )
    assert np.array_equal(packed & 255, plain)
    assert np.abs((packed >> 8) - expected).mean() < 0.25 * expected.std()


def test_the_native_engine_rates_as_numpy_does(tiny_plain_model):
    model = open_model(tiny_plain_model)
    choice = choose(model, "native", "tiles", "int8")
    lines = model.encoding(choice.graph).apply(SCENE[None, : tiny.TILE, : tiny.TILE])
    results = []
    for output in "rated", "logits":
        job = Job(model, choice.graph, 1, tiny.TILE, tiny.TILE, output)
        with closing(*choice.load(job)) as runner:
            results.append(runner.run({"lines": np.ascontiguousarray(lines)})[output])
    assert np.array_equal(results[0], classes_with_confidence(results[1], 1))
    assert len(np.unique(results[0])) > 9


def test_blended_tiles_are_no_surer_where_they_overlap(tiny_plain_model):
    options = {"backend": "onnxruntime", "precision": "fp32", "mode": "tiles"}
    blended, single = (
        rows_of(tiny_plain_model, overlap=n, confidence=True, **options) for n in (8, 0)
    )
    assert np.array_equal(blended & 255, rows_of(tiny_plain_model, overlap=8, **options))
    assert np.array_equal(blended[:8, :8], single[:8, :8])
    assert (blended >> 8).mean() == pytest.approx((single >> 8).mean(), rel=0.2)


def test_a_threshold_is_a_byte_or_a_share():
    assert [
        InferenceGroup(min_confidence=value).min_confidence_byte for value in (None, 0.5, 1, 255)
    ] == [0, 128, 1, 255]
    for value in -1, 256, np.nan:
        with pytest.raises(SwathError, match="--min-confidence"):
            _ = InferenceGroup(min_confidence=value).min_confidence_byte


def test_a_run_keeps_it_and_leaves_doubtful_pixels_out(tiny_plain_model, tmp_path):
    cube, options = tiny.scene(400, 48).swapaxes(1, 2), {"backend": "native", "strip": 8}
    cube[5, :, 7] = 0
    source = write_cube(tmp_path / "cube.hdr", cube, ignore_value=0)
    run(tiny_plain_model, source, tmp_path / "all", confidence=True, **options)
    classes, sure = (
        open_labels(tmp_path / "all" / n).values for n in ("classes.hdr", "confidence.hdr")
    )
    assert np.argwhere(sure == 0).tolist() == np.argwhere(classes == 0).tolist() == [[5, 7]]
    least, stop = int(np.median(sure)), threading.Event()
    options |= {"confidence": True, "min_confidence": least}
    cut = {"line_rate": 400, "stop": stop, "on_rows": lambda line, _: line > 100 and stop.set()}
    assert run(tiny_plain_model, source, tmp_path / "some", **cut, **options).status == "stopped"
    with pytest.raises(SwathError, match="was made with min_confidence"):
        run(
            tiny_plain_model,
            source,
            tmp_path / "some",
            resume=True,
            **options | {"min_confidence": 0},
        )
    assert run(tiny_plain_model, source, tmp_path / "some", resume=True, **options).resumed_at_line
    assert np.array_equal(open_labels(tmp_path / "some").values, classes * (sure >= least))
    assert np.array_equal(open_labels(tmp_path / "some/confidence.hdr").values, sure)
    assert 'class="confidence"' in write_summary(tmp_path / "all").read_text()

    rows = "".join(f"{t},{48 + t / 1e4},11,100,0,0,0\n" for t in range(-1, 42))
    (tmp_path / "log.csv").write_text(f"time,lat,lon,alt,roll,pitch,yaw\n{rows}")
    flight = Navigation(tmp_path / "log.csv", 30, 0, start_time=0, line_rate=10)
    maps = georeference(tmp_path / "some", navigation=flight, igm=tmp_path / "igm.img")
    with rasterio.open(maps.geotiff) as first, rasterio.open(maps.confidence) as second:
        assert np.array_equal(first.read(1) > 0, second.read(1) >= least) and first.read(1).any()
    assert (tmp_path / "igm.img").stat().st_size == 400 * 48 * 24
