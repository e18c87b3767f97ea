"""Each piece of advice in an export error is followed, and leads to the right classes."""

import ast
import itertools
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import onnx
import pytest
import tiny
import torch
from onnx_files import save_yolo
from written_graphs import noise

import swath.export
from swath.calib import through_profile
from swath.export import export
from swath.export.graph.foreign.reading import read_onnx
from swath.export.graph.network import Network, Node, Port
from swath.export.graph.probe import logits
from swath.export.graph.writer import GraphWriter
from swath.export.segmentation.comparison import segment_each
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.formats.sensor.profile import SensorProfile, save_profile
from swath.models import load_checkpoint, save_checkpoint
from swath.runtime import read_instances, run

WEIGHT = noise(3, 4)
SCENE = noise(16, 32, 4)
SCORES = SCENE @ WEIGHT.T
LARGEST = SCORES.argmax(-1)
FREE = ("n", 4, "h", "w")


def scores(g, x="x", weight=WEIGHT):
    return g("Conv", x, weight[:, :, None, None])


@dataclass(frozen=True)
class Try:
    """A file and the options for it. `build` returns an output, or several by name."""

    build: object = scores
    shape: tuple = FREE
    options: dict = field(default_factory=dict)
    dtype: str = "float32"
    inputs: int = 1

    def given(self, **options):
        return replace(self, options=self.options | options)

    def exported(self, folder):
        ports = [Port(name, self.dtype, self.shape) for name in "xz"[: self.inputs]]
        g = GraphWriter(Network.empty(*ports))
        made = self.build(g)
        for name, tensor in (made if isinstance(made, dict) else {"y": made}).items():
            g.graph.outputs.append(Port(g("Identity", tensor, output=name), "float32", ()))
        model = g.graph.to_onnx()
        for port in model.graph.output:
            port.ClearField("type")
        onnx.save(onnx.shape_inference.infer_shapes(model), folder / "net.onnx")
        options = {"no_normalisation": True} | self.options
        if "h" in self.shape:
            options = {"tile": 16} | options
        return export(folder / "net.onnx", folder / "model", **options)


def distances(g):
    return g("Sqrt", g("Add", g("Neg", scores(g)), 100.0))


def twins(g):
    return {"edges": scores(g, weight=-WEIGHT), "classes": scores(g)}


def decided(g):
    return g("ArgMax", scores(g), axis=1)


def for_any_patch(g):
    return g("Flatten", scores(g, g("GlobalAveragePool", "x")))


def tied_to_its_size(*size):
    """Its constant image keeps it from any other size, and does not change its classes."""
    return Try(lambda g: g("Add", scores(g), noise(*size)), (1, 4, *size))


def with_any_bands(g):
    return g("Slice", g("Relu", g("Add", "x", 9.0)), [0], [3], [1])


def quantised_on_the_fly(g):
    g.graph.nodes.append(Node("DynamicQuantizeLinear", ("x",), ("q", "s", "o")))
    return scores(g, g("DequantizeLinear", "q", "s", "o"))


def unpadded(g, pads=0):
    weight = np.pad(WEIGHT[:, :, None, None], [(0, 0), (0, 0), (4, 4), (4, 4)])
    return g("Conv", "x", weight, pads=[pads] * 4)


PLAIN = Try()
SUMMED = Try(lambda g: g("CumSum", g("MatMul", "x", np.diff(WEIGHT.T, prepend=0)), 1), ("n", 4))
ONE_SCORE = Try(lambda g: scores(g, weight=WEIGHT[:1]))
UNBATCHED = Try(lambda g: scores(g, g("Unsqueeze", "x", [0])), (4, 16, 16))
ANY_BANDS = Try(with_any_bands, ("n", "bands", "h", "w"))
WITH_A_SUM = Try(lambda g: {"label": g("Cast", g("Neg", y := scores(g)), to=7), "logits": y})
SPLIT = Try(lambda g: g("Reshape", scores(g), [1, 3, 2, 8, 16]), (1, 4, 16, 16))
BANDS_LAST = Try(lambda g: g("MatMul", "x", WEIGHT.T), (1, 16, 16, 4))
CASES = {
    # The advice: what draws it, what follows it, and then the classes if they are not LARGEST.
    "Add --calib CUBE": (
        PLAIN.given(precision="int8"),
        PLAIN.given(precision="int8", calib="cube.hdr"),
    ),
    "Choose from": (PLAIN.given(precision="int4"), PLAIN.given(precision="fp32")),
    "Choose one, as with --output-name": (Try(twins), Try(twins).given(output_name="classes")),
    "Give --output-name one of": (PLAIN.given(output_name="z"), PLAIN.given(output_name="y")),
    "or name them with --output-name": (WITH_A_SUM, WITH_A_SUM.given(output_name="logits")),
    "Export it with the bands as its only input": (Try(inputs=2), PLAIN),
    "leave that layer out and give --mean-std": (
        Try(lambda g: scores(g, g("Sub", "x", "z")), inputs=2),
        PLAIN.given(no_normalisation=False, mean_std="mean_std.json"),
        ((SCENE - 1) @ WEIGHT.T).argmax(-1),
    ),
    "Export its float scores": (Try(lambda g: g("Mul", g.as_float(decided(g)), 2.0)), PLAIN),
    "and check --input-layout": (BANDS_LAST.given(input_layout="nchw"), BANDS_LAST),
    "Export the float network": (Try(lambda g: g("Abs", "x"), dtype="int32"), PLAIN),
    "Give the float file that it was made from": (Try(quantised_on_the_fly), PLAIN),
    "Give --class-names one name for each": (
        PLAIN.given(class_names="ab"),
        PLAIN.given(class_names="abc"),
    ),
    "Export it again in float32": (
        Try(
            lambda g: g("Conv", "x", g.graph.constant(WEIGHT[:, :, None, None], "f8")),
            dtype="float64",
        ),
        PLAIN,
    ),
    "Merge classes": (Try(lambda g: scores(g, weight=noise(256, 4))), PLAIN),
    "Give --scores distances": (Try(distances), Try(distances).given(scores="distances")),
    "or else --scores exclusive": (
        Try(distances),
        Try(distances).given(scores="exclusive"),
        SCORES.argmin(-1),
    ),
    "--scores logits (over 0)": (
        ONE_SCORE.given(scores="exclusive"),
        ONE_SCORE.given(scores="logits"),
        SCORES[..., 0] > 0,
    ),
    "Give a probability": (
        ONE_SCORE.given(threshold=50),
        ONE_SCORE.given(threshold=0.5, scores="probabilities"),
        SCORES[..., 0] > 0.5,
    ),
    "Give a fraction": (PLAIN.given(min_agreement=98), PLAIN.given(min_agreement=0.98)),
    "Leave out --scores, --threshold": (Try(decided).given(scores="logits"), Try(decided)),
    "give the patch's side with --patch": (Try(for_any_patch), Try(for_any_patch).given(patch=1)),
    "Give a side of 1 to 255": (
        Try(for_any_patch).given(patch=0),
        Try(for_any_patch).given(patch=1),
    ),
    "Leave out --patch": (PLAIN.given(patch=5), PLAIN),
    "Leave out --fold-gates": (PLAIN.given(fold_gates=True), PLAIN),
    "Leave them out.": (PLAIN.given(max_detections=9), PLAIN),
    "Leave out --precision": (
        SUMMED.given(precision="fp16"),
        SUMMED,
    ),
    "Give n if it has a batch": (
        PLAIN.given(input_layout="NCHW"),
        PLAIN.given(input_layout="nchw"),
    ),
    "or chw if it has no batch axis": (UNBATCHED, UNBATCHED.given(input_layout="chw")),
    "Give --calib CUBE or --mean-std FILE": (
        ANY_BANDS,
        ANY_BANDS.given(calib="cube.hdr", precision="fp32"),
        SCENE[..., :3].argmax(-1),
    ),
    "Export it with scores for each pixel": (SPLIT, replace(SPLIT, build=scores)),
    "Pad its convolutions": (Try(unpadded), Try(lambda g: unpadded(g, 4))),
    "Give the training size with --tile": (
        tied_to_its_size(16, 16).given(tile=8),
        tied_to_its_size(16, 16).given(tile=16),
    ),
    "Leave out --tile.": (tied_to_its_size(8, 16).given(tile=8), tied_to_its_size(8, 16)),
    "Export it for a square input": (tied_to_its_size(14, 16), tied_to_its_size(16, 16)),
    "or use --precision fp32": (
        PLAIN.given(calib="cube.hdr", min_agreement=1),
        PLAIN.given(calib="cube.hdr", precision="fp32"),
    ),
}
# These need a checkpoint or a detector, or a file that is no graph. Their tests follow this one.
OTHERS = (
    "Check the path",
    "Copy it again",
    "Choose another name",
    "Leave them out, or export your own forward",
    "Give a --tile that its strides divide, like 64",
    "Bring it to the network's bands with --profile",
    "Export it for a square whose side",
    "Give --class-names, whose number settles it",
    "Export it with decoded boxes and no NMS",
    "Export it with both outputs",
    "Oriented boxes need the metadata task=obb",  # in detection/test_yolo_outlines.py
    "Export a model for the task",
)


@pytest.fixture(autouse=True)
def in_a_folder_with_a_cube(tmp_path, monkeypatch):
    monkeypatch.setattr("swath.export.steps.backends.CPU_NAMES", ("onnxruntime",))
    monkeypatch.chdir(tmp_path)
    Path("mean_std.json").write_text('{"mean": [1, 1, 1, 1], "std": [1, 1, 1, 1]}')
    write_cube(tmp_path / "cube.hdr", np.concatenate([SCENE, noise(64, 32, 4)]).swapaxes(1, 2))


def refused(advice, *arguments, **options):
    with pytest.raises(SwathError, match=re.escape(advice)):
        export(*arguments, **options)


@pytest.mark.parametrize("advice", CASES)
def test_advice_leads_to_the_right_classes(advice, tmp_path):
    before, after, *right = CASES[advice]
    with pytest.raises(SwathError, match=re.escape(advice)):
        before.exported(tmp_path)
    model = after.exported(tmp_path)
    classes = segment_each(model, SCENE[None], backend="onnxruntime")[0]
    assert np.mean(classes == (right[0] if right else LARGEST)) >= (
        0.98 if model.report.int8 else 1
    )


def test_advice_about_files_and_folders(tmp_path):
    model, options = PLAIN.exported(tmp_path), {"no_normalisation": True, "tile": 16}
    Path("cut.onnx").write_bytes(Path("net.onnx").read_bytes()[:-9])
    refused("Check the path", "nett.onnx", "again", **options)
    refused("Copy it again", "cut.onnx", "again", **options)
    refused("Choose another name", "net.onnx", "model", **options)
    assert export("net.onnx", "again", **options).checksums == model.checksums


def test_advice_about_a_checkpoint(tiny_files):
    known, scene = tiny_files / "plain.pt", tiny.scene(32, 32)
    refused("Leave them out, or export your own forward", known, "m", scale=4096, patch=5)
    refused("Give a --tile that its strides divide, like 64", known, "m", scale=4096, tile=15)
    named = replace(load_checkpoint(known), wavelengths_nm=tuple(range(450, 900, 80)))
    save_checkpoint(named, Path("named.pt"))
    backwards = write_cube("raw.hdr", scene[..., ::-1].swapaxes(1, 2), named.wavelengths_nm[::-1])
    options = {"scale": 4096, "tile": 16, "calib": backwards, "min_agreement": 0.9}
    refused("Bring it to the network's bands with --profile", "named.pt", "m", **options)
    ones, order = np.ones((6, 32), "f4"), np.eye(6, dtype="f4")[::-1]
    profile = SensorProfile(0 * ones, ones, order, 0 * order[0], output_nm=np.r_[450:900:80.0])
    save_profile(profile, Path("camera.npz"))
    with through_profile("camera.npz"):
        model = export("named.pt", "m", **options)
    with torch.no_grad():
        right = named.network.eval()(torch.tensor(scene / np.float32(4096)).permute(2, 0, 1)[None])
    assert np.mean(segment_each(model, scene[None]) == right.argmax(1).numpy()) > 0.9


@pytest.mark.parametrize(
    ("advice", "notes", "wrong", "right"),
    [
        ("Export it for a square whose side", {}, {"tile": 96}, {}),
        ("Export it with decoded boxes and no NMS", {"end2end": "True"}, {}, {}),
        ("Export it with both outputs", {"task": "segment"}, {}, {}),
        ("Export a model for the task", {"task": "pose"}, {}, {}),
        ("Give --class-names, whose number settles it", None, {}, {"class_names": "ab"}),
    ],
)
def test_advice_about_a_yolo(advice, notes, wrong, right):
    graph = read_onnx(save_yolo(Path("good.onnx")))
    if notes is None:  # With the boxes first, the fifth value may be a class or the objectness.
        g = GraphWriter(graph.extended())
        g.graph.outputs = [
            Port(g("Transpose", graph.outputs[0].name, perm=[0, 2, 1]), "float32", (1, 64, 6))
        ]
        onnx.save((graph := g.graph).to_onnx(), "good.onnx")
    onnx.helper.set_model_props(model := graph.to_onnx(), notes or {})
    onnx.save(model, "bad.onnx")
    refused(advice, "bad.onnx", "m", scale=255, **wrong)
    image = np.random.default_rng(0).integers(1, 255, (64, 3, 64), np.uint8)
    run(export("good.onnx", "m", scale=255, **right), write_cube("a.hdr", image), "run")
    table = logits(
        read_onnx(save_yolo(Path("own.onnx"))), image.swapaxes(0, 1)[None] / np.float32(255)
    )[0]
    best = max(read_instances("run"), key=lambda each: each.score)
    assert best.score == pytest.approx(table[4:].max(), abs=1e-3)
    assert best.category_id == 1 + table[4:].max(1).argmax()


FIXES = ("fix", "_FIX", "_LAYOUT_FIX", "_SCORES_FIX")


def advice_in(path):
    """Yield the words of each fix that a module gives to an error."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        fix = None
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) in FIXES:
            fix = node.value
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in (
            "SwathError",
            "UnsupportedError",
        ):
            fix = node.args[-1]
        parts = (
            (each.value for each in ast.walk(fix) if isinstance(each, ast.Constant)) if fix else ()
        )
        if words := "".join(each for each in parts if isinstance(each, str)):
            yield words


def test_no_advice_about_a_users_own_file_is_left_out():
    root = Path(swath.export.__file__).parent
    patterns = "exporter.py graph/foreign/*.py segmentation/onnx_file.py detection/single_stage.py"
    paths = itertools.chain(
        *map(root.glob, [*patterns.split(), "targets/cpu.py", "steps/light.py"])
    )
    # A fault in Swath itself has no remedy but a report.
    wanted = {each for path in paths for each in advice_in(path) if "report it" not in each}
    assert len(wanted) > 30
    assert [each for each in wanted if not any(k in each for k in (*CASES, *OTHERS))] == []
