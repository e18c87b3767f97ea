"""Files that real libraries wrote give those libraries' answers. See make.py."""

import lzma
import re
from pathlib import Path

import numpy as np
import pytest
from cubes import save_envi
from zoo_scene import SCALE, TILE, scene

from swath.export import export
from swath.export.segmentation.comparison import segment_each

FILES = Path(__file__).with_name("files")
NAMES = sorted(path.name.removesuffix(".onnx.xz") for path in FILES.glob("*.xz"))
QUICK = ("keras-upsampling-free", "sklearn-kmeans", "lightgbm")
EVERY = [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in NAMES]
# These pool over the whole image, normalise by it, attend to all of it, or align its corners.
NOT_LOCAL = (
    "segformer|upernet|scse|squeeze-excite|pspnet|deeplab|segresnet|monai-(attention-)?unet-[ds]"
)


def exported(name, folder, **options):
    path = folder / f"{name}.onnx"
    path.write_bytes(lzma.decompress((FILES / f"{name}.onnx.xz").read_bytes()))
    return export(path, folder / "model", scale=SCALE, tile=TILE, **options)


def flown(model, **choices):
    return segment_each(model, scene()[0][None], **choices)[0]


def test_the_zoo_is_whole():
    assert len(NAMES) >= 40 and set(QUICK) <= set(NAMES)
    assert sorted(path.stem for path in FILES.glob("*.npz")) == NAMES


@pytest.mark.parametrize("name", EVERY)
def test_it_gives_its_librarys_answer_and_flies_as_export_says(name, tmp_path):
    cube = save_envi(tmp_path, scene()[0].transpose(0, 2, 1))
    model = exported(name, tmp_path, calib=cube)
    answers = dict(np.load(FILES / f"{name}.npz"))
    exact = {"tiles": flown(model, mode="tiles", precision="fp32")}
    if model.continuous:
        exact["continuous"] = flown(model, mode="continuous", precision="fp32")
    if "pixels" in answers:
        inside = np.s_[2:-2, 2:-2]  # Beyond the edge, each layer of a patch network is padded.
        assert np.mean((exact["continuous"] == answers["pixels"])[inside]) >= 0.998
    else:
        assert np.mean(exact["tiles"] == answers["tiles"]) >= 0.998
        if not re.search(NOT_LOCAL, name):
            assert model.default_mode == "continuous", model.report.not_streamable
            assert np.mean(exact["continuous"] == answers["whole"]) >= 0.998
    if int8 := model.report.int8:
        for mode, by_backend in int8.agreement.items():
            backend = next(iter(by_backend))
            share = np.mean(flown(model, mode=mode, backend=backend) == exact[mode])
            assert share == pytest.approx(by_backend[backend], abs=0.005)
            assert share >= 0.98
    else:
        assert model.report.not_quantised
