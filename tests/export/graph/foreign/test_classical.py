"""scikit-learn's models, through skl2onnx, against their own `predict`."""

import numpy as np
import pytest
from onnx_files import BANDS, IMAGE, imported, scores_of
from skl2onnx import to_onnx
from sklearn import ensemble, linear_model, preprocessing, svm
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier

from swath.export.graph.classical.thresholds import with_firm_thresholds
from swath.formats.errors import SwathError
from swath.formats.normalisation import Normalisation, unchanged

pytestmark = pytest.mark.filterwarnings("ignore")

PIXELS = IMAGE[0].reshape(BANDS, -1).T
TRAINING = np.random.default_rng(0).normal(size=(90, BANDS)).astype(np.float32)
KINDS = TRAINING[:, :3].argmax(1)
LABELS = {
    "gaps": np.array([1, 4, 2])[KINDS],
    "two": KINDS // 2,
    "words": np.array(["soil", "hay", "é"])[KINDS],
}
# name: (model, whether it is convolutions alone)
MODELS = {
    "pipeline": (
        make_pipeline(preprocessing.StandardScaler(), PCA(4), linear_model.LogisticRegression()),
        True,
    ),
    "normalised lda": (
        make_pipeline(preprocessing.Normalizer(), LinearDiscriminantAnalysis()),
        True,
    ),
    "linear svc": (svm.LinearSVC(), True),
    "ridge": (linear_model.RidgeClassifier(), True),
    "sgd": (linear_model.SGDClassifier(random_state=0), True),
    "mlp": (MLPClassifier(8, max_iter=30, learning_rate_init=0.05, random_state=0), True),
    **{
        kernel: (svm.SVC(kernel=kernel, coef0=0.3), True)
        for kernel in ("rbf", "poly", "sigmoid", "linear")
    },
    "bayes": (GaussianNB(), True),
    "forest": (ensemble.RandomForestClassifier(5, random_state=0), False),
    "boosting": (ensemble.GradientBoostingClassifier(n_estimators=4), False),
    "neighbours": (KNeighborsClassifier(1), False),
}


def converted(model, path, dtype=np.float32):
    path.write_bytes(to_onnx(model, TRAINING[:1].astype(dtype)).SerializeToString())
    return path


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("name", MODELS)
def test_the_class_is_the_label(name, labels, tmp_path):
    model, dense = MODELS[name]
    expected = model.fit(TRAINING, LABELS[labels]).predict(PIXELS)
    result = imported(converted(model, tmp_path / "model.onnx"))
    found = scores_of(result.network).argmax(0).ravel()
    found = np.array(result.class_names)[found] if labels == "words" else found
    assert len(set(expected)) > 1 and found.tolist() == expected.tolist()
    assert dense == all(node.op != "Scan" for node in result.network.nodes)
    stored = np.moveaxis(IMAGE, 1, -1)
    assert result.file.agreement(result.network, stored, unchanged(BANDS)) == 1


def test_a_linear_pipeline_in_float64_is_one_convolution(tmp_path):
    model = make_pipeline(preprocessing.StandardScaler(), linear_model.LogisticRegression())
    model.fit(TRAINING, KINDS)
    network = imported(converted(model, tmp_path / "model.onnx", np.float64)).network
    assert [node.op for node in network.nodes] == ["Conv"]
    assert scores_of(network).argmax(0).ravel().tolist() == model.predict(PIXELS).tolist()


def test_a_regression_with_one_score_must_be_told_where_classes_part(tmp_path):
    model = PLSRegression(2).fit(TRAINING, LABELS["two"][:, None])
    path = converted(model, tmp_path / "model.onnx")
    with pytest.raises(SwathError, match="Give --scores probabilities"):
        imported(path)
    found = scores_of(imported(path, scores="probabilities").network).argmax(0).ravel()
    assert found.tolist() == (model.predict(PIXELS).ravel() > 0.5).tolist()


def test_a_count_on_a_threshold_goes_the_way_it_was_trained_to(tmp_path):
    normalisation = Normalisation(mean=(2944.1316,) * BANDS, std=(371.3,) * BANDS)
    counts = np.arange(2000, 2400)[:, None].repeat(BANDS, 1)
    exact = ((counts - 2944.1316) / 371.3).astype(np.float32)
    tree = DecisionTreeClassifier(random_state=0).fit(exact[::2], np.arange(200) % 2)
    network = imported(converted(tree, tmp_path / "tree.onnx")).network
    image = np.ascontiguousarray(normalisation.apply(counts).T[None, :, None])
    assert np.mean(scores_of(network, image).argmax(0) == tree.predict(exact)) < 0.95
    firm = with_firm_thresholds(network, normalisation)
    assert scores_of(firm, image).argmax(0)[0].tolist() == tree.predict(exact).tolist()
