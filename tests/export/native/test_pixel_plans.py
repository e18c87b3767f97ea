"""Classifiers of single pixels in the native engine, against the library that made each."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from cubes import save_envi
from numpy.lib.stride_tricks import sliding_window_view
from onnx_files import BANDS, Net, imported, lively, save
from pixel_cases import oracle
from skl2onnx import to_onnx
from sklearn import ensemble, svm
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.nn import functional as F
from written_graphs import noise

from swath.export import export
from swath.export.graph.foreign.reading import read_onnx
from swath.export.graph.network import ML_DOMAIN, Network, Node, Port
from swath.export.graph.probe import open_session_for
from swath.export.native.draft import NoKernelError
from swath.export.native.pixels.blocks import dense_blocks
from swath.export.native.pixels.draft import PixelDraft
from swath.export.native.pixels.lowering import pixel_plan_for
from swath.export.native.pixels.trees import read_trees
from swath.export.segmentation.comparison import segment_each
from swath.export.targets import native
from swath.formats.errors import SwathError
from swath.formats.model.pixel_plan import load_pixel_plan
from swath.runtime import run

pytestmark = pytest.mark.filterwarnings("ignore")

PIXELS = noise(600, BANDS)
TRAINING = noise(200, BANDS)
KINDS = (TRAINING[:, :4] + noise(200, 4)).argmax(1)


def fitted(model, folder, labels=KINDS):
    graph = to_onnx(model.fit(TRAINING, labels), TRAINING[:1])
    (path := folder / "model.onnx").write_bytes(graph.SerializeToString())
    return path


def flown(model, folder, **options):
    cube = save_envi(folder, PIXELS.reshape(20, 30, BANDS).transpose(0, 2, 1))
    report = run(model, cube, folder / "run", **options)
    return report, np.fromfile(folder / "run" / "classes.img", np.uint8) - 1


def as_it_is(network):
    """Lower a classifier's own layers, as those of one that has no dense form are."""
    ports = [Port("image", "float32", (1, BANDS, 1, 1))]
    flatten = Node("Flatten", ("image",), (network.inputs[0].name,))
    return Network([flatten, *network.nodes], network.constants, ports, network.outputs)


def spectral(*layers):
    return nn.Sequential(nn.Unflatten(1, (1, BANDS)), *layers, nn.Flatten())


NETWORKS = {
    "mlp": nn.Sequential(nn.Linear(BANDS, 9), nn.BatchNorm1d(9), nn.Tanh(), nn.Linear(9, 3)),
    "activations": nn.Sequential(nn.LeakyReLU(0.2), nn.PReLU(BANDS), nn.Hardtanh(), nn.Sigmoid()),
    "softmaxes": nn.Sequential(nn.Softmax(1), nn.Linear(BANDS, 4, False), nn.LogSoftmax(1)),
    "softmax of channels": spectral(nn.Conv1d(1, 3, 2), nn.Softmax(1), nn.LogSoftmax(2)),
    "filters": spectral(
        nn.Conv1d(1, 4, 3, padding=2), nn.ReLU(), nn.Conv1d(4, 6, 2, 2, 1, dilation=3, groups=2)
    ),
    "pools": spectral(
        nn.Conv1d(1, 2, 3, padding=1, padding_mode="reflect"),
        nn.MaxPool1d(3, 2, 1, ceil_mode=True),
        nn.AvgPool1d(3, 1, 1, count_include_pad=False),
        nn.AvgPool1d(2, 1, 1),
    ),
    "global pools": spectral(
        nn.Conv1d(1, 3, 2), Net(lambda x: F.adaptive_avg_pool1d(x, 1) - x.amax(2, keepdim=True))
    ),
    "snv": Net(lambda x: (x - x.mean(1, keepdim=True)) / x.std(1, keepdim=True)),
    "norms": Net(lambda x: F.normalize(x, 1) - F.normalize(x) + x.amin(1, keepdim=True)),
    "powers": Net(lambda x: (-x) ** 3 + (x.abs() + 1).reciprocal().log() + (x > 0).float()),
    "moves": Net(lambda x: F.pad(torch.cat(x.split([2, 4], 1)[::-1], 1), (1, 2), value=3.0)),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_each_operator(name, tmp_path):
    network = lively(NETWORKS[name])
    path = save(network, (1, BANDS), tmp_path / "a.onnx", free=())
    plan = pixel_plan_for(as_it_is(read_onnx(path)))
    with torch.no_grad():
        np.testing.assert_allclose(oracle(plan, PIXELS).T, network(torch.tensor(PIXELS)), atol=2e-5)


@pytest.mark.parametrize(
    "function", [torch.sin, lambda x: x.abs() ** 1.5, lambda x: x.long().float(), lambda x: x.T @ x]
)
def test_an_operator_without_a_kernel_is_named(function, tmp_path):
    path = save(Net(function), (1, BANDS), tmp_path / "a.onnx", free=())
    with pytest.raises(NoKernelError, match=r"no kernel for (Sin|Pow|Cast|MatMul) node"):
        pixel_plan_for(as_it_is(read_onnx(path)))


def multiplications(matrix):
    blocks, total = dense_blocks(matrix), np.zeros_like(matrix)
    for rows, columns, weights in blocks:
        for each in zip(rows, columns, strict=True):
            total[np.ix_(*each)] += weights
    np.testing.assert_array_equal(total, matrix)
    return sum(len(b.rows) * b.weights.size for b in blocks), sum(b.weights.size for b in blocks)


def test_a_filter_along_the_bands_keeps_one_copy_of_its_weights():
    taps = noise(8, 5)
    matrix = np.concatenate([np.pad(taps, [(0, 0), (at, 99 - at)]) for at in range(100)])
    assert multiplications(matrix) == (100 * taps.size, taps.size)


def test_a_matrix_with_scattered_zeros_stays_whole():
    matrix = noise(40, 300) * (noise(300, 40).T > -1)
    assert multiplications(matrix) == (matrix.size, matrix.size)


def test_a_support_vector_is_multiplied_only_for_the_pairs_of_its_class(tmp_path):
    model = svm.SVC()
    labels = (noise(BANDS, 12).T @ TRAINING.T).argmax(0)
    plan = pixel_plan_for(imported(fitted(model, tmp_path, labels)).network)
    classes, vectors = len(model.classes_), len(model.support_)
    after_kernel = plan.steps[[step.operation for step in plan.steps].index("exp") + 1 :]
    sums = itertools.takewhile(lambda step: step.operation == "matrix", after_kernel)
    assert classes > 9 and sum(step.weights.size for step in sums) < 1.5 * classes * vectors
    assert oracle(plan, PIXELS).argmax(0).tolist() == model.predict(PIXELS).tolist()


def test_planes_are_used_again():
    draft = PixelDraft(4)
    values = draft.inputs
    for _ in range(50):
        values = draft.apply("add", values, 1.0)
    plan = draft.finish(np.concatenate([values, draft.inputs]))
    assert plan.planes == 4 + 2 + 2 * 4
    np.testing.assert_array_equal(oracle(plan, np.ones((1, 4), "f4")).T, [[51] * 4 + [1] * 4])


@pytest.mark.parametrize("missing", [0, 1])
@pytest.mark.parametrize("mode", [b"BRANCH_LEQ", b"BRANCH_LT", b"BRANCH_GT", b"BRANCH_GTE"])
def test_a_split_sends_equal_and_missing_values_where_onnx_runtime_does(mode, missing):
    attrs = {"n_targets": 2, "base_values": [0.5, 0.25], "nodes_treeids": [7, 7, 7, 3]}
    attrs |= {"nodes_nodeids": [0, 1, 2, 0], "nodes_modes": [mode, *[b"LEAF"] * 3]}
    attrs |= {"nodes_truenodeids": [2, 0, 0, 0], "nodes_falsenodeids": [1, 0, 0, 0]}
    attrs |= {"nodes_featureids": [1, 0, 0, 0], "nodes_values": [0.1, 0.0, 0.0, 0.0]}
    attrs |= {"nodes_missing_value_tracks_true": [missing, 0, 0, 0]}
    attrs |= {"target_treeids": [7, 7, 3], "target_nodeids": [1, 2, 0], "target_ids": [1, 1, 0]}
    attrs |= {"target_weights": [1.0, 2.0, 4.0]}
    node = Node("TreeEnsembleRegressor", ("x",), ("y",), attrs, domain=ML_DOMAIN)
    network = Network([node], {}, [Port("x", "float32", ("n", BANDS))], [Port("y", "float32", ())])
    pixels = np.float32([-1, 0.1, 1, np.nan, np.inf])[:, None].repeat(BANDS, 1)
    (expected,) = open_session_for(network, ["y"]).run(None, {"x": pixels})
    np.testing.assert_array_equal(oracle(pixel_plan_for(as_it_is(network)), pixels).T, expected)
    for change in {"nodes_modes": [b"BRANCH_EQ", *[b"LEAF"] * 3]}, {"aggregate_function": "MAX"}:
        with pytest.raises(NoKernelError, match="categories"):
            read_trees(Node(node.op, (), ("y",), attrs | change))


FORESTS = {
    "ties": (ensemble.RandomForestClassifier(10, random_state=0), KINDS),
    "two classes, with ties": (ensemble.ExtraTreesClassifier(30, random_state=0), KINDS % 2),
    "mixed leaves": (ensemble.RandomForestClassifier(9, max_depth=3, random_state=0), KINDS),
    "boosted": (ensemble.GradientBoostingClassifier(n_estimators=8), KINDS),
    "boosted, two classes": (ensemble.GradientBoostingClassifier(n_estimators=8), KINDS % 2),
    "behind a PCA": (
        make_pipeline(StandardScaler(), PCA(4), ensemble.RandomForestClassifier(7, random_state=0)),
        KINDS,
    ),
}


@pytest.mark.parametrize("name", FORESTS)
def test_trees_give_their_librarys_classes_and_probabilities(name, tmp_path):
    model, labels = FORESTS[name]
    exported = export(fitted(model, tmp_path, labels), tmp_path / "m", no_normalisation=True)
    report, classes = flown(exported, tmp_path, backend="native", confidence=True)
    assert (report.backend, report.precision) == ("native", "fp32")
    assert classes.tolist() == model.predict(PIXELS).tolist()
    logits = oracle(load_pixel_plan(exported.folder / "pixels.fp32.npz"), PIXELS).T
    shares = model.predict_proba(PIXELS)
    np.testing.assert_allclose(torch.tensor(logits).softmax(1), shares, atol=1e-3)
    second, best = np.log(np.sort(shares + 1e-4, 1)[:, -2:]).T
    confidence = np.fromfile(tmp_path / "run" / "confidence.img", np.uint8)
    np.testing.assert_allclose(confidence, np.minimum(1 + 32 * (best - second), 255), atol=1.5)


def test_tiles_overlap_and_give_the_same_classes(tmp_path):
    model = svm.SVC()
    exported = export(fitted(model, tmp_path), tmp_path / "m", no_normalisation=True, tile=16)
    _, classes = flown(exported, tmp_path, backend="native", overlap=4)
    assert classes.tolist() == model.predict(PIXELS).tolist()


def test_a_plan_that_computes_wrongly_is_left_out(tmp_path, monkeypatch):
    def reversed_classes(*given):
        plan = pixel_plan_for(*given)
        return replace(plan, scores=plan.scores[::-1])

    monkeypatch.setattr(native, "pixel_plan_for", reversed_classes)
    model = export(fitted(svm.LinearSVC(), tmp_path), tmp_path / "m", no_normalisation=True)
    assert not (model.folder / "pixels.fp32.npz").exists() and not model.unfit_backends
    with pytest.raises(SwathError, match="computed the tiles graph wrongly"):
        flown(model, tmp_path, backend="native")


def gated(x, first, last):
    features = first(x).relu()
    return last((features * features.mean((2, 3), keepdim=True).sigmoid()).flatten(1))


@pytest.mark.parametrize("patch", [(3, 3), (4, 5), (5, 2)])
def test_a_classifier_with_no_dense_form_runs_patch_by_patch(patch, tmp_path):
    layers = nn.Conv2d(BANDS, 4, 3, padding=1), nn.Linear(4 * patch[0] * patch[1], 3)
    network, image = lively(Net(gated, *layers)), PIXELS.reshape(20, 30, BANDS)
    path = save(network, (1, BANDS, *patch), tmp_path / "a.onnx")
    model = export(path, tmp_path / "m", no_normalisation=True, tile=10)

    def expected(part):
        padded = np.pad(part, [*((side // 2, (side - 1) // 2) for side in patch), (0, 0)])
        patches = sliding_window_view(padded, patch, (0, 1)).reshape(-1, BANDS, *patch)
        return network(torch.tensor(patches)).argmax(1).numpy().reshape(part.shape[:2])

    for strip in 1, 7:  # Two flight lines, so that the second starts with no state.
        found = segment_each(model, np.stack([-image, image]), backend="native", strip=strip)
        np.testing.assert_array_equal(found[1], expected(image))
    tiles = np.block([[expected(t) for t in np.split(row, 3, 1)] for row in np.split(image, 2)])
    np.testing.assert_array_equal(
        segment_each(model, image[None], backend="native", mode="tiles")[0], tiles
    )


def test_a_dense_form_that_costs_more_than_the_patches_is_not_taken(tmp_path):
    cubes = nn.Conv3d(1, 4, 3), nn.ReLU(), nn.Conv3d(4, 4, 3), nn.Flatten(), nn.Linear(4 * 56, 3)
    plain = imported(
        save(lively(nn.Sequential(*cubes)), (1, 1, 60, 5, 5), tmp_path / "a.onnx")
    ).plain
    assert plain.cost == 27 * 4 * 58 * 9 + 27 * 16 * 56 + 4 * 56 * 3
    dense = 9 * 60 * (4 * 58) + 9 * (4 * 58) * (4 * 56) + 4 * 56 * 3
    assert f"no dense form, since that would take {dense:,} multiply-adds" in plain.form
