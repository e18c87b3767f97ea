"""A small detector learns. One with stored weights goes from export to a scored flight."""

import json
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
from choosing import choices_for
from detector_data import CATEGORIES, scene, small_design, small_preset, write_dataset
from detector_trained import RECIPE, SIZES, stored_detector
from gpu_tools import need_rtx
from PIL import Image

from swath.bench import benchmark
from swath.bench.board.sensors import Sensors
from swath.bench.detector_grid import study
from swath.bench.suite import paced
from swath.bench.suite.cases import Case
from swath.bench.suite.load import Load
from swath.export import export
from swath.export.detection.agreement import agreement
from swath.export.graph.network import Network
from swath.formats.annotations.coco import read_coco
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.formats.model.folder import open_model
from swath.metrics import evaluate_instances
from swath.models.detection.checkpoint import save_detector
from swath.models.detection.importer import load_detector
from swath.runtime import Stream, run, run_images
from swath.runtime.backends import openvino, unusable
from swath.runtime.backends.profiling import recording_layers
from swath.runtime.detection import windows
from swath.runtime.planning.plan import open_segmenter
from swath.runtime.planning.segmenters import segment_image
from swath.train.detection import scoring, train_detector
from swath.train.detection.data import Scenes, split

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("detector")
    labels = write_dataset(folder / "cubes", SIZES)
    write_dataset(folder / "strip", [(300, 200)], first_seed=50)
    shares = split(read_coco(labels), 0.8, RECIPE.seed)  # as when the stored weights were trained
    for name, share in zip(("train", "test"), shares, strict=True):
        (folder / f"small.{name}.json").write_text(json.dumps(share.to_json()))
    with small_preset(small_design()):
        save_detector(stored_detector(), folder / "small.pt")
        yield folder


@pytest.fixture(scope="module")
def model(files):
    settings = {"calib": files / "cubes", "coco": files / "small.train.json", "max_detections": 12}
    return export(files / "small.pt", files / "model", **settings)


def test_it_learns(files, tmp_path):
    recipe = replace(RECIPE, steps=150, batch=3, learning_rate=4e-3)
    data, labels = files / "cubes", files / "cubes.json"
    report = train_detector(data, labels, tmp_path / "small.pt", arch="small", recipe=recipe)
    assert report.test["images"] == 2 and report.test["mask_ap50"] > 0.8
    for name in "small.train.json", "small.test.json":
        assert (tmp_path / name).read_text() == (files / name).read_text()
    saved, held_out = load_detector(report.checkpoint), read_coco(report.test_labels)
    scenes = Scenes(read_coco(labels), data)
    again = scoring.score_detector(saved, held_out, scenes, saved.normalisation)
    assert again["mask_ap"] == pytest.approx(report.test["mask_ap"])


def test_a_long_scoring_streams_and_a_failed_export_leaves_pytorch(files, monkeypatch, caplog):
    checkpoint, held_out = load_detector(files / "small.pt"), read_coco(files / "small.test.json")
    scenes = Scenes(read_coco(files / "cubes.json"), files / "cubes")
    given = checkpoint, held_out, scenes, checkpoint.normalisation, False
    calib = read_coco(files / "small.train.json").images
    exact = scoring.score_detector(*given, calib)
    monkeypatch.setattr(scoring, "WORTH_EXPORTING", 0)
    fast = scoring.score_detector(*given, calib)
    assert fast["scored_with"] == "INT8, continuous" != exact["scored_with"]
    assert fast["mask_ap"] == pytest.approx(exact["mask_ap"], abs=0.08)
    monkeypatch.setitem(sys.modules, "swath.export.detection.scoring", None)
    assert scoring.score_detector(*given, calib)["mask_ap"] == pytest.approx(exact["mask_ap"])
    assert "Scoring in PyTorch" in caplog.text


def test_int8_holds_on_every_backend(model):
    assert (
        min(model.parity["int8"]["agreement"].values()) >= 0.95
        and model.parity["int8"]["objects"] > 5
    )
    assert min(model.parity["tensorrt"][name]["agreement"] for name in ("int8", "fp16")) >= 0.95
    assert model.categories == CATEGORIES


@pytest.mark.parametrize(("precision", "dtype"), [("int8", "int8"), ("fp16", "float16")])
def test_every_gpu_stage_holds_the_pyramid_in_its_precision(model, precision, dtype):
    graphs = [g for g in model.graphs if g.precision == precision and "tensorrt" in g.family]
    networks = [Network.from_onnx(onnx.load(model.folder / graph.file)) for graph in graphs]
    ports = [p for each in networks for p in each.inputs + each.outputs if "level" in p.name]
    assert [port.dtype for port in ports] == [dtype] * 4 * 6


@pytest.mark.parametrize("detector", [True, False])
def test_openvino_runs_every_layer_on_integers(model, tiny_plain_model, monkeypatch, detector):
    if unusable("openvino"):
        pytest.skip("needs OpenVINO")
    assert not model.parity["int8"]["float_parts"]
    compiled, compile_for_cpu = [], openvino.compile_for_cpu

    def compile_and_keep(*arguments, **settings):
        compiled.append(compile_for_cpu(*arguments, **settings))
        return compiled[-1]

    monkeypatch.setattr(openvino, "compile_for_cpu", compile_and_keep)
    options = {"backend": "openvino", "mode": "tiles", "precision": "int8", "threads": 1}
    open_segmenter(model if detector else open_model(tiny_plain_model), 96, **options).close()
    assert len(compiled) == (3 if detector else 1)
    for each in compiled:
        layers = each.get_runtime_model().get_ops()
        kinds = [(layer.get_rt_info()["layerType"].astype(str), layer) for layer in layers]
        taken = {
            n.get_input_element_type(0).get_type_name() for k, n in kinds if k == "Convolution"
        }
        assert taken == {"u8"}


def test_a_flight_scores_alike_in_int8_and_fp32(model, files, tmp_path):
    scores = {}
    for precision in "int8", "fp32":
        folder, truth = tmp_path / precision, files / "strip.json"
        report = run(model, files / "strip" / "50.hdr", folder, precision=precision, coco=truth)
        scores[report.precision] = evaluate_instances(folder / "instances.json", truth)["mask_ap50"]
        assert evaluate_instances(folder, truth)["mask_ap50"] == scores[precision]
    assert scores["fp32"] > 0.8 and scores["int8"] > scores["fp32"] - 0.05


def test_it_streams_by_default_and_only_the_engine_and_tensorrt_do_so_unasked(model):
    def first(backend, precision=None, mode=None):
        choice = choices_for(model, backend, mode, precision)[0]
        return choice.backend, choice.graph.mode

    assert model.parity["continuous"]["agreement_with_tiles"] >= 0.95
    assert model.to_json()["format_version"] == 2  # The release would take it for windows.
    assert replace(model, default_mode="tiles").to_json()["format_version"] == 1
    assert [g.stage for g in model.graphs if "native" in g.family] == ["band", "box1", "mask"]
    assert first("auto") == first("tensorrt") == ("tensorrt", "continuous")
    assert first("native") == ("native", "continuous")
    assert {first(name)[1] for name in ("openvino", "onnxruntime")} == {"tiles"}
    assert first("auto", "fp32")[1] == first("auto", mode="tiles")[1] == "tiles"


@pytest.mark.parametrize("backend", ["native", "openvino", "onnxruntime"])
def test_a_streamed_flight_finds_the_objects_of_windows(model, files, backend):
    if unusable(backend):
        pytest.skip(f"needs {backend}")
    image, found = scene(300, 200, 50)[0].swapaxes(1, 2), {}
    for mode, name in ("tiles", "onnxruntime"), ("continuous", backend):
        with closing(open_segmenter(model, 200, mode=mode, backend=name)) as segmenter:
            assert len(segment_image(segmenter, image)) == 300
            found[mode] = [segmenter.take_objects()]
    share, count = agreement(*found.values())
    assert share >= 0.95 and count > 15


def test_a_resumed_streamed_run_has_the_same_bytes(model, tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "MAX_OBJECT_LINES", 128)
    write_cube(tmp_path / "long.hdr", scene(1900, 70, 1)[0])
    options = {"backend": "native", "overlap": 24}  # a strip that the strides do not divide
    assert run(model, tmp_path / "long.hdr", tmp_path / "run", **options).mode == "continuous"
    whole = {path: path.read_bytes() for path in tmp_path.glob("run/[ic]*s.[ij]*")}
    (tmp_path / "run" / "classes.img").write_bytes(whole[tmp_path / "run/classes.img"][: 1700 * 70])
    report = run(model, tmp_path / "long.hdr", tmp_path / "run", resume=True, **options)
    assert report.resumed_at_line > 1000 and len(whole) == 3 and report.objects > 20
    assert {path: path.read_bytes() for path in whole} == whole


def test_a_folder_gives_coco_results_and_pictures(cli, model, files, tmp_path):
    truth = files / "small.test.json"
    assert (
        cli("run", model.folder, files / "cubes", "-o", tmp_path / "run", "--coco", truth)[0] == 0
    )
    results = json.loads((tmp_path / "run" / "instances.json").read_text())
    listed = json.loads(truth.read_text())["images"]
    assert {each["image_id"] for each in results} == {image["id"] for image in listed}
    assert json.loads(cli("eval", tmp_path / "run", truth, "--json")[1])["mask_ap50"] > 0.8
    assert (
        "complete" in cli("info", tmp_path / "run")[1]
        and "detector" in cli("info", model.folder)[1]
    )
    # With no annotations, ids are its own and eval goes by name. At this score nothing is drawn.
    assert run_images(model, files / "cubes", tmp_path / "bare", min_score=1).objects == 0
    assert evaluate_instances(tmp_path / "bare", truth)["mask_ap"] == 0
    name = listed[0]["file_name"].replace("hdr", "png")
    drawn, bare = (
        np.array(Image.open(tmp_path / each / "pictures" / name)) for each in ("run", "bare")
    )
    assert 0.05 < (drawn != bare).any(2).mean() < 0.6


def test_moving_the_grid_gives_the_same_objects_once(model, files):
    rows = study(model.folder, files / "strip" / "50.hdr")["grids"]
    objects = len(json.loads((files / "strip.json").read_text())["annotations"])
    assert [(row["sure"], row["twice"]) for row in rows] == [(objects, 0)] * 5


def test_bench_has_peers_on_the_same_windows(model, files):
    inputs = {"data": files / "strip" / "50.hdr", "checkpoint": files / "small.pt"}
    result = benchmark(
        model, widths=[96], peers=True, threads=1, rounds=1, seconds=0.01, sustained=False, **inputs
    )
    names = {"PyTorch eager", "ONNX Runtime FP32", "ONNX Runtime INT8, uint8 per channel"}
    names |= set() if unusable("openvino") else {"OpenVINO INT8"}
    assert [row["mode"] for row in result["results"]] == ["tiles", "continuous"]
    assert all(names < set(row["times_peer"]) for row in result["results"])


def test_a_streamed_detectors_look_ahead_is_no_backlog(model, tmp_path, monkeypatch):
    """The camera here waits for the pipeline, so the flight keeps up on any machine."""
    with closing(open_segmenter(model, 96, backend="native", mode="continuous")) as segmenter:
        lookahead, strip = segmenter.lookahead, segmenter.strip
    push, pushed, deadline = Stream.push, [], time.monotonic() + 200

    def push_and_wait(stream, line):
        pushed.append(push(stream, line))
        while (report := stream.report()).lines_in - report.lines_out > lookahead + 1:
            assert time.monotonic() < deadline
            time.sleep(0.001)

    monkeypatch.setattr(Stream, "push", push_and_wait)
    # By this clock every line comes on time, a second after the one before.
    clock = SimpleNamespace(monotonic=lambda: len(pushed), sleep=lambda _: None)
    monkeypatch.setattr(paced, "time", clock)
    case = Case("native", "int8", "continuous", 96, None, 1)
    flight = paced.fly(Load(model, tmp_path, 96), case, 1, 0, Sensors())
    assert flight["kept_up"] and flight["lines"] == lookahead + 1 - strip + 4 * model.tile
    with pytest.raises(SwathError, match=r"--strip: .* Leave it out"):
        benchmark(model, strips=[8])


@pytest.mark.parametrize("backend", ["onnxruntime", "openvino"])
def test_the_times_of_layers_are_kept_apart_by_stage(model, backend):
    with recording_layers() as layers:
        open_segmenter(model, 96, backend=backend, mode="tiles").close()  # It warms every stage.
    assert {layer.name.split()[0] for layer in layers} == {"trunk", "box1", "mask"}


def test_tensorrt_rtx_builds_the_int8_stages(cli, model, tmp_path):
    need_rtx()
    status, out, _ = cli(
        "engine", model.folder, "--target", "rtx-sm86", "-o", tmp_path / "a.plan", "--json"
    )
    assert (
        status == 0
        and json.loads(out)["precision"] == "int8"
        and len(list(tmp_path.glob("*.plan"))) == 3
    )


def test_a_flight_needs_neither_torch_nor_the_coco_library(model, files, tmp_path):
    script = "import sys; sys.modules.update(torch=None, onnx=None, pycocotools=None, PIL=None)\n"
    script += "from swath.scripts.main import main; sys.exit(main())"
    words = "run", model.folder, files / "strip" / "50.hdr", "-o", tmp_path / "run", "--json"
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, check=True)
    assert json.loads(done.stdout)["objects"] > 10


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["strip/50.hdr", "--overlap", 60], "Give 1 to 48"),
        (["strip/50.hdr", "--mode", "continuous", "--strip", 7], "set by its window"),
        (["strip/50.hdr", "--min-score", 2], "a fraction"),
        (["cubes", "--resume"], "not a folder of images"),
        (["strip", "--coco", "cubes.json"], "which is not in"),
        (["."], "holds no image"),
    ],
)
def test_mistakes_get_one_clear_error(cli, model, files, tmp_path, monkeypatch, words, said):
    monkeypatch.chdir(files)
    status, _, error = cli("run", model.folder, *words, "-o", tmp_path / "run")
    assert status == 1 and said in error and not (tmp_path / "run").exists()


def test_export_refuses_calibration_data_with_other_bands(cli, files, tmp_path):
    write_cube(tmp_path / "other.hdr", np.ones((9, 2, 9), np.uint16))
    status, _, error = cli(
        "export", files / "small.pt", "-o", tmp_path / "m", "--calib", tmp_path / "other.hdr"
    )
    assert status == 1 and "has 2 bands" in error and not (tmp_path / "m").exists()
