"""An estimator's fingerprint follows its fit, and is None where it holds the user's code."""

from operator import itemgetter

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import (
    GradientBoostingRegressor,
    HistGradientBoostingRegressor,
    IsolationForest,
    RandomForestRegressor,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KernelDensity, KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, SplineTransformer, StandardScaler
from sklearn.svm import SVR

import tcpr_plugins as tcpr
from tests.adapters.fingerprints import digest, reloaded
from tests.adapters.models import (
    ARRAY,
    FRAME,
    GRADES,
    LABELLED,
    Y,
    lightgbm_model,
    xgboost_model,
)

TEXTS = np.array([f"the {'good ' * grade} item {row % 7}x" for row, grade in enumerate(GRADES)], object)
ENCODE = make_column_transformer((OneHotEncoder(), ["shop"]), remainder="passthrough")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:X does not have valid")
@pytest.mark.parametrize(
    ("pattern", "X", "y"),
    [
        (Ridge(), FRAME, Y),
        (SVR(), ARRAY, Y),
        (KNeighborsRegressor(), ARRAY, Y),
        (KernelDensity(), ARRAY, Y),
        (GaussianProcessRegressor(optimizer=None, alpha=0.1), ARRAY, Y),
        (MLPRegressor(hidden_layer_sizes=3, max_iter=2), ARRAY, Y),
        (RandomForestRegressor(2), ARRAY, Y),
        (IsolationForest(n_estimators=2), ARRAY, Y),
        (GradientBoostingRegressor(n_estimators=2), ARRAY, Y),
        (HistGradientBoostingRegressor(max_iter=2, categorical_features="from_dtype"), LABELLED, Y),
        (CalibratedClassifierCV(LogisticRegression(), method="isotonic", cv=2), ARRAY, GRADES > 0),
        (TransformedTargetRegressor(Ridge(), func=np.sinh, inverse_func=np.arcsinh), ARRAY, Y),
        (make_pipeline(TfidfVectorizer(stop_words=["the"]), Ridge()), TEXTS, Y),
        (make_pipeline(ENCODE, SplineTransformer(), Ridge()), LABELLED, Y),
        (make_pipeline(StandardScaler(), lightgbm_model()), ARRAY, Y),
        (GridSearchCV(Ridge(), {"alpha": [1, 2]}, cv=2), ARRAY, Y),
        (VotingRegressor([("a", lightgbm_model()), ("b", xgboost_model())]), ARRAY, Y),
        (StackingRegressor([("a", Ridge())], cv=2), ARRAY, Y),
    ],
    ids=lambda value: type(value).__name__,
)
def test_an_estimator_s_fingerprint_outlasts_use_and_follows_its_fit(pattern, X, y):
    model, other = clone(pattern).fit(X[:200], y[:200]), clone(pattern).fit(X[200:], y[200:])
    first, copy = digest(model), reloaded(model)
    for each in (model, copy):
        tcpr.value_algorithm(each)(X)
    assert digest(model) == digest(copy) == first
    assert len({first, digest(other)} - {None}) == 2


def test_the_method_and_a_setting_changed_after_fitting_count():
    classifier = LogisticRegression().fit(ARRAY, GRADES > 0)
    assert digest(classifier) != digest(classifier.predict_proba)
    neighbours = KNeighborsRegressor().fit(ARRAY, Y)
    first = digest(neighbours)
    assert digest(neighbours.set_params(n_jobs=2)) == first
    assert digest(neighbours.set_params(n_neighbors=3)) != first


def halve(X):
    return X / 2


class Subclassed(Ridge):
    pass


def test_nothing_vouches_for_files_that_the_rows_only_name(tmp_path):
    (tmp_path / "text").write_text("some words")
    model = make_pipeline(TfidfVectorizer(input="filename"), Ridge()).fit([tmp_path / "text"] * 2, [0, 1])
    assert digest(model) is None


def test_nothing_vouches_for_the_user_s_own_code(monkeypatch):
    patched = Ridge().fit(ARRAY, Y)
    patched.predict = itemgetter((slice(None), 0))
    unreadable = [
        halve,
        Subclassed().fit(ARRAY, Y),
        patched,
        make_pipeline(FunctionTransformer(halve), Ridge()).fit(ARRAY, Y),
        make_pipeline(FunctionTransformer(np.vectorize(halve)), lightgbm_model()).fit(ARRAY, Y),
        KNeighborsRegressor(weights=halve).fit(ARRAY, Y),
        tcpr.value_algorithm(lightgbm_model().fit(ARRAY, Y), init_score=halve),
        tcpr.value_algorithm(xgboost_model().fit(ARRAY, Y), base_margin=halve),
    ]
    assert list(map(digest, unreadable)) == [None] * len(unreadable)
    monkeypatch.setattr(Ridge, "predict", lambda self, X: X[:, 0], raising=False)
    assert digest(Ridge().fit(ARRAY, Y)) is None
