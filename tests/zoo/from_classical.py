"""scikit-learn through skl2onnx, and LightGBM and XGBoost through onnxmltools."""

import onnxmltools
from lightgbm import LGBMClassifier
from onnxmltools.convert.common.data_types import FloatTensorType
from skl2onnx import to_onnx
from sklearn import cluster, ensemble, mixture, preprocessing
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC, LinearSVC
from xgboost import XGBClassifier
from zoo_scene import BANDS, LINES, SAMPLES, normalised, scene

SEED = {"random_state": 0}
TREES = {"n_estimators": 8, "max_depth": 4, **SEED}
MODELS = {
    "sklearn-kmeans": cluster.KMeans(5, **SEED),
    "sklearn-mixture": mixture.GaussianMixture(5, **SEED),
    "sklearn-lda": LinearDiscriminantAnalysis(),
    "sklearn-qda": QuadraticDiscriminantAnalysis(tol=1e-8),
    "sklearn-bayes": GaussianNB(),
    "sklearn-neighbours": KNeighborsClassifier(3),
    "sklearn-forest": ensemble.RandomForestClassifier(**TREES),
    "sklearn-boosting": ensemble.GradientBoostingClassifier(**TREES),
    "sklearn-one-vs-rest": OneVsRestClassifier(LinearSVC(**SEED)),
    "sklearn-svm": make_pipeline(preprocessing.StandardScaler(), SVC()),
    "sklearn-mlp": make_pipeline(
        preprocessing.RobustScaler(), MLPClassifier(16, max_iter=600, **SEED)
    ),
    "sklearn-normalizer-pca": make_pipeline(
        preprocessing.Normalizer(), PCA(6, whiten=True), LogisticRegression()
    ),
    "lightgbm": LGBMClassifier(verbose=-1, **TREES),
    "lightgbm-binary": LGBMClassifier(verbose=-1, **TREES),
    "xgboost": XGBClassifier(**TREES),
    "xgboost-binary": XGBClassifier(**TREES),
}
CONVERTERS = {"lightgbm": onnxmltools.convert_lightgbm, "xgboost": onnxmltools.convert_xgboost}


def entries(wanted):
    pixels, labels = normalised().reshape(-1, BANDS), scene()[1].ravel()
    for name, model in MODELS.items():
        if not wanted(name):
            continue
        model.fit(pixels[::61], labels[::61] % 2 if "binary" in name else labels[::61])
        if convert := CONVERTERS.get(name.split("-")[0]):
            graph = convert(model, initial_types=[("input", FloatTensorType([None, BANDS]))])
        else:
            graph = to_onnx(model, pixels[:1])
        yield name, graph, {"pixels": model.predict(pixels).reshape(LINES, SAMPLES)}
