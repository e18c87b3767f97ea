import copy
import json
from contextlib import closing
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from fields import BANDS, fields, write_fields
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from swath.export import export
from swath.export.graph.foreign.reading import read_onnx
from swath.export.segmentation.default_mode import keep_look_ahead
from swath.export.steps.build import Build
from swath.formats.errors import SwathError
from swath.formats.model.folder import GateWindow
from swath.formats.normalisation import Normalisation
from swath.models import Checkpoint, UNetM, load_checkpoint
from swath.models.detection.checkpoint import DetectorCheckpoint, save_detector
from swath.models.detection.design import PRESETS
from swath.models.detection.importer import load_detector
from swath.models.detection.network import DetectorNetwork
from swath.models.loading.look_ahead import LookAhead
from swath.models.loading.narrowing import removed_from
from swath.runtime.planning.checks.trusted import checked_plan
from swath.runtime.planning.plan import open_segmenter
from swath.runtime.planning.segmenters import segment_image
from swath.train import Recipe, Split, train
from swath.train.data.scene import TrainingScene
from swath.train.data.unlabelled import Loader, random_crops
from swath.train.detection.start import read_start
from swath.train.shrinking import shrinker
from swath.train.shrinking.classifiers import ClassifierTeacher
from swath.train.shrinking.detectors import DetectorTeacher, Pyramid
from swath.train.shrinking.distil import distil
from swath.train.shrinking.pruning.channels import trace_channels
from swath.train.shrinking.search import CLOSE_ENOUGH, widest_that_meets
from swath.train.shrinking.speed import Speed

pytestmark = pytest.mark.slow


def macs(checkpoint):
    network = checkpoint.network
    network = Pyramid(network).eval() if isinstance(network, DetectorNetwork) else network
    return trace_channels(network, torch.zeros(1, checkpoint.bands, 64, 64)).macs_per_pixel


def narrow_fields():
    """32 lines x 160 samples, in which every region has every class.

    Among wide fields, the one region that is held out may be unlike all the others. The student's
    score there is then a matter of luck, which the CPU's rounding is enough to change.
    """
    return [np.concatenate(np.split(each, 4), 1) for each in fields(4 * 32, 40)]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A gated checkpoint, its cube and its labels."""
    folder = tmp_path_factory.mktemp("trained")
    cube, labels = write_fields(folder, *narrow_fields())
    recipe = Recipe(epochs=10, batch=3, tile=16, learning_rate=0.01, base_width=24, method="plain")
    train(
        cube,
        labels,
        folder / "net.pt",
        arch="unet-m-se-prelu",
        recipe=recipe,
        split=Split("random"),
    )
    return folder / "net.pt", cube, labels


@pytest.fixture(autouse=True)
def _few_tiles(monkeypatch):
    monkeypatch.setattr("swath.train.shrinking.student._REFIT_TILES", 12)
    monkeypatch.setattr("swath.train.shrinking.student._RANKING_TILES", 4)


@pytest.fixture
def timed_by_cost(monkeypatch):
    """A machine whose speed follows the multiply-adds, so that no test rests on a timing."""

    class Stopwatch:
        def __init__(self, *_):
            pass

        def export(self, checkpoint):
            return macs(checkpoint)

        def compare(self, original, other, rounds):
            return Speed("model", 100, 100 * original / other, original / other)

    monkeypatch.setattr(shrinker, "Stopwatch", Stopwatch)


@given(st.floats(1.01, 30), st.floats(0.3, 1))
def test_search_finds_a_candidate_that_is_just_fast_enough(target, efficiency):
    costs, asked = list(range(400, 19, -5)), []

    def speed_ratio(candidate):
        asked.append(candidate)
        return (costs[0] / costs[candidate]) ** efficiency / target

    candidate = widest_that_meets(costs, speed_ratio, 1 / target)
    assert candidate in asked and len(asked) <= 10
    assert speed_ratio(candidate) >= 1 or candidate == len(costs) - 1
    assert speed_ratio(candidate - 1) < CLOSE_ENOUGH


@pytest.mark.parametrize(
    ("budget", "cpu_flags"), [(("--speedup", 2), "avx2"), (("--line-rate", 200), "avx512_bf16")]
)
def test_meets_the_budget_and_reports_the_cost(
    cli, trained, tmp_path, timed_by_cost, monkeypatch, budget, cpu_flags
):
    """Distilling in float32 and in bfloat16, whichever this CPU would choose."""
    monkeypatch.setattr(
        "swath.train.shrinking.distil.processor_facts", lambda: {"flags": cpu_flags}
    )
    checkpoint, cube, labels = trained
    flags = ("--calib", cube, "--labels", labels, "--steps", 10, "--json")
    status, out, _ = cli("shrink", checkpoint, *budget, *flags, "-o", tmp_path / "small.pt")
    report, small = json.loads(out), load_checkpoint(tmp_path / "small.pt")
    assert status == 0 and report["met"] and 2 <= report["speed"]["speedup"] < 2.6
    assert report["agreement_held_out"] and report["agreement"] > 0.97
    assert report["accuracy"][1] > report["accuracy"][0] - 0.02
    assert macs(small) == report["macs_per_pixel"][1] and isinstance(small.network, UNetM)
    assert [*small.network.widths.encoder, *small.network.widths.decoder] == report["widths"][1]
    assert torch.load(tmp_path / "small.pt")["swath"]["format_version"] == 1
    assert (small.normalisation, small.tile) == (load_checkpoint(checkpoint).normalisation, 16)


def test_a_residual_network_shrinks_trains_on_and_shrinks_again(trained, tmp_path, timed_by_cost):
    _, cube, labels = trained
    first, small, tuned, smaller = (tmp_path / f"{n}.pt" for n in range(4))
    recipe = Recipe(epochs=9, batch=3, tile=16, learning_rate=0.01, method="plain")
    train(
        cube,
        labels,
        first,
        arch="res-unet-6",
        recipe=replace(recipe, base_width=12),
        split=Split("random"),
    )
    report = shrinker.shrink(first, small, calib=cube, speedup=1.6, steps=4)
    assert report.met and report.agreement > 0.97
    np.save(tmp_path / "two.npy", np.minimum(np.load(labels), 2))
    tuning = train(
        cube, tmp_path / "two.npy", tuned, init=small, recipe=recipe, split=Split("random")
    )
    assert tuning.test.oa > 0.9
    before, after = load_checkpoint(small), load_checkpoint(tuned)
    assert after.classes == 2 and removed_from(after.network) == removed_from(before.network) != {}
    assert shrinker.shrink(tuned, smaller, calib=cube, speedup=1.1, steps=0).agreement > 0.97
    assert macs(load_checkpoint(smaller)) < macs(after) / 1.1


def test_a_detector_learns_its_own_pyramid(cli, trained, tmp_path, timed_by_cost):
    torch.manual_seed(0)
    design, cube = replace(PRESETS["slim-mask-rcnn"], hidden=16), trained[1]
    design = replace(design, rules=replace(design.rules, proposals=8, detections=2))
    network = DetectorNetwork(BANDS, 1, design).eval()
    original = DetectorCheckpoint(network, {1: "field"}, Normalisation(scale=5000), 64)
    save_detector(original, tmp_path / "net.pt")
    x = torch.from_numpy(fields(64, 64)[0] / 5000).permute(2, 0, 1)[None]
    words, path = (
        ("shrink", tmp_path / "net.pt", "--calib", cube, "--speedup", 1.4),
        tmp_path / "s.pt",
    )
    status, _, err = cli(*words, "--steps", 2, "-o", path)
    assert status == 0 and "rests on only" in err
    small, wanted = load_detector(path), network.pyramid(x)[0]
    assert macs(small) < macs(original) / 1.4
    assert (small.network.pyramid(x)[0] - wanted).norm() < 0.15 * wanted.norm()
    assert all(map(torch.equal, small.network.head.parameters(), network.head.parameters()))

    fresh = DetectorNetwork(BANDS, 1, design).eval()
    read_start(path, design).load_into(fresh, None)
    assert torch.allclose(fresh.pyramid(x)[1], small.network.pyramid(x)[1], atol=1e-4)
    other = design.with_parts(neck="pan")
    with pytest.raises(SwathError, match="was shrunk"):
        read_start(path, other).load_into(DetectorNetwork(BANDS, 1, other), None)
    for flag in ("--labels", trained[2]), ("--look-ahead", 48):
        assert f"which {flag[0]} is not for" in cli(*words, *flag, "-o", tmp_path / "no.pt")[2]


@pytest.mark.parametrize("detects", [False, True])
def test_distilling_brings_a_student_nearer(detects):
    torch.manual_seed(0)
    values, labels = fields(32, 32)
    crops = random_crops([TrainingScene(values, labels > 0)], 8, 8, 0)
    loader = Loader(8, Normalisation(scale=2000), torch.device("cpu"))
    network = nn.Sequential(nn.Conv2d(BANDS, 8, 1), nn.ReLU(), nn.Conv2d(8, 3, 1))
    student, x = copy.deepcopy(network), loader.pixels(crops)
    with torch.no_grad():
        student[2].weight *= 1 + 0.05 * torch.randn(3, 8, 1, 1)
    teacher = ClassifierTeacher(Checkpoint(network, "", BANDS, 3), loader)
    if detects:
        loss = partial(DetectorTeacher.loss, None)
        teacher = SimpleNamespace(network=network, pixels=loader.pixels, loss=loss)
    before = teacher.loss([student(x)], [network(x)], crops)
    distil([student], teacher, ["0"], crops, 30, 0)
    assert teacher.loss([student(x)], [network(x)], crops) < before / 2
    assert torch.equal(student[0].weight, network[0].weight)


def test_a_bare_state_dict_needs_a_scale_and_keeps_it(cli, trained, tmp_path, timed_by_cost):
    network = load_checkpoint(trained[0]).network
    torch.save(network.state_dict(), tmp_path / "bare.pt")
    words = ("shrink", tmp_path / "bare.pt", "--calib", trained[1], "--line-rate", 50, "--tile", 32)
    assert "--scale N" in cli(*words, "-o", tmp_path / "out.pt")[2]
    status, out, err = cli(*words, "--scale", 8000, "-o", tmp_path / "out.pt")
    assert status == 0 and "already fast enough" in err and "too few to hold any out" in out
    kept = load_checkpoint(tmp_path / "out.pt")
    assert kept.normalisation == Normalisation(scale=8000)
    assert torch.equal(kept.network.final.weight, network.final.weight)


def test_bad_input(cli, trained, tmp_path, timed_by_cost):
    checkpoint, cube, _ = trained
    np.save(tmp_path / "other.npy", np.ones((8, 8, 2), np.float32))
    for calib, speedup, output, message in [
        (cube, 100, tmp_path / "out.pt", "cannot meet the budget"),
        (cube, 0.5, tmp_path / "out.pt", "above 1"),
        (tmp_path / "other.npy", 2, tmp_path / "out.pt", "has 2 bands"),
        (cube, 2, checkpoint, "already exists"),
    ]:
        status, _, err = cli(
            "shrink", checkpoint, "--calib", calib, "--speedup", speedup, "-o", output
        )
        assert status == 1 and message in err
    for flags, message in [((), "needs one budget"), (("--look-ahead", -1), "negative")]:
        assert message in cli("shrink", checkpoint, "--calib", cube, *flags, "-o", output)[2]
    assert not (tmp_path / "out.pt").exists()


def test_times_the_real_runtime(trained, tmp_path, monkeypatch):
    monkeypatch.setattr("swath.train.shrinking.speed.TURN_SECONDS", 0.01)
    checked = []

    def choose(*wishes):
        checked.append(checked_plan(*wishes))
        return checked[-1]

    monkeypatch.setattr("swath.train.shrinking.speed.checked_plan", choose)
    report = shrinker.shrink(
        trained[0], tmp_path / "out.pt", calib=trained[1], line_rate=1, width=40
    )
    assert report.met and report.speed.lines_per_second > 1
    assert checked and report.speed.backend == checked[-1].choice.backend


def test_gates_are_refitted_to_any_look_ahead_that_the_convolutions_allow(
    cli, trained, tmp_path, timed_by_cost
):
    checkpoint, cube, labels = trained
    words = "shrink", checkpoint, "--calib", cube, "-o", tmp_path / "out.pt", "--look-ahead"
    status, _, err = cli(*words, 21)
    assert status == 1 and "Give --look-ahead 22 or more" in err
    status, out, _ = cli(*words, 22, "--labels", labels, "--steps", 4, "--json")
    report = json.loads(out)["look_ahead"]
    assert status == 0 and (report["lines"], report["window"]) == ([102, 22], None)
    assert report["agreement"] > 0.97 and report["accuracy"] > 0.95
    assert torch.load(tmp_path / "out.pt")["swath"]["format_version"] == 2

    model = export(tmp_path / "out.pt", tmp_path / "model", quick=True)  # as shrink times it
    assert (model.continuous.delay, model.continuous.gate_window) == (22, None)
    assert model.default_mode == "continuous"
    graph = read_onnx(model.folder / "tiles.fp32.onnx")
    assert not {"Mul", "Sigmoid"} & {node.op for node in graph.nodes}

    again = shrinker.shrink(
        tmp_path / "out.pt", tmp_path / "small.pt", calib=cube, speedup=2, steps=2
    )
    small = load_checkpoint(tmp_path / "small.pt")
    assert again.look_ahead.lines == (22, 22) and small.look_ahead == LookAhead(22, None)
    assert not small.network.center.se_layer2.fc1.weight.any()


def test_a_window_reaches_every_graph(trained, tmp_path, timed_by_cost, monkeypatch):
    monkeypatch.setattr("swath.export.segmentation.task.time_modes", lambda _: None)
    monkeypatch.setattr("swath.train.shrinking.student.WORTH_A_WINDOW", -1)
    checkpoint, cube, labels = trained
    path, (values, truth) = tmp_path / "out.pt", narrow_fields()
    report = shrinker.shrink(checkpoint, path, calib=cube, labels=labels, look_ahead=60, steps=4)
    assert (report.look_ahead.lines[1], report.look_ahead.window) == (54, 12)
    np.save(tmp_path / "few.npy", values[:16, ::5])
    model = export(path, tmp_path / "model", calib=tmp_path / "few.npy", min_agreement=0)
    assert (model.continuous.delay, model.continuous.gate_window) == (54, GateWindow(4, 1))
    families = {graph.family for graph in model.graphs if graph.mode == model.default_mode}
    assert model.default_mode == "continuous" and {"native", "cpu", "tensorrt"} <= families
    assert model.parity["int8"]["agreement"]["continuous"]["native"] > 0.9
    with closing(open_segmenter(model, 160, backend="onnxruntime", precision="fp32")) as flight:
        assert np.mean(segment_image(flight, values) + 1 == truth) == report.look_ahead.accuracy
        assert flight.lookahead == 54 + 15

    with pytest.raises(SwathError, match="50 lines ahead, but gives 54"):
        keep_look_ahead(Build(model, None), 50, path)
    content = torch.load(path)
    content["swath"]["look_ahead"]["window"]["cell"] = 0
    torch.save(content, tmp_path / "damaged.pt")
    with pytest.raises(SwathError, match="damaged description"):
        load_checkpoint(tmp_path / "damaged.pt")
