"""Models, wrappers and forms of input, crossed: each score is what the framework's own route gives."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestClassifier, VotingRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MaxAbsScaler, OneHotEncoder

import tcpr_plugins as tcpr
from tests.adapters.models import SKLEARN_READS_POLARS, lightgbm_model, need_xgboost_labels, xgboost_model

ROWS = 160
_rng = np.random.default_rng(12)
NUMBERS = pd.DataFrame(
    {
        "dwell time": _rng.normal(size=ROWS).astype(np.float32),
        "clicks": _rng.integers(0, 5, ROWS),
        "größe": _rng.normal(size=ROWS),
        "seen": _rng.random(ROWS) < 0.5,
    }
)
Y = NUMBERS.to_numpy(float) @ [1.0, 0.5, -1.0, 2.0] + _rng.normal(0, 0.3, ROWS)
_shops = pd.Categorical(_rng.choice(["west", "east", "north"], ROWS), ["west", "east", "north"])
DATA = {
    "frame": NUMBERS,
    "array": NUMBERS.to_numpy(float),
    "sparse": scipy.sparse.csr_matrix(NUMBERS.to_numpy(float)),
    "labels": NUMBERS.assign(shop=_shops),
}
TARGET = Y + 2 * (_shops == "east")

MODELS = {
    "LGBMRegressor": lightgbm_model,
    "LGBMRegressor, poisson": lambda: lightgbm_model(objective="poisson"),
    "LGBMRegressor, linear": lambda: lightgbm_model(linear_tree=True),
    "LGBMClassifier": lambda: lightgbm_model("Classifier"),
    "XGBRegressor": xgboost_model,
    "XGBRegressor, missing": lambda: xgboost_model(missing=2),
    "XGBRFRegressor": lambda: xgboost_model("RFRegressor"),
    "XGBClassifier": lambda: xgboost_model("Classifier"),
    "Ridge": Ridge,
    "HistGradientBoosting": lambda: HistGradientBoostingRegressor(
        max_iter=3, categorical_features="from_dtype"
    ),
    "LogisticRegression": LogisticRegression,
    "RandomForestClassifier": lambda: RandomForestClassifier(3, random_state=0),
}


def encoded(model):
    encode = make_column_transformer((OneHotEncoder(), ["shop"]), remainder="passthrough")
    return make_pipeline(encode, model)


def combined(model):
    if is_classifier(model):
        return CalibratedClassifierCV(model, cv=2)
    return VotingRegressor(
        [("only", TransformedTargetRegressor(model, func=np.sqrt, inverse_func=np.square))]
    )


WRAPPERS = {
    "bare": lambda model: model,
    "pipeline": lambda model: make_pipeline(FunctionTransformer(), "passthrough", make_pipeline(model)),
    "search": lambda model: GridSearchCV(make_pipeline(MaxAbsScaler(), model), {}, cv=2),
    "ensemble": combined,
    "encoded": encoded,
}

AS_FRAME = {
    "pandas": lambda X: X,
    "reordered, with more": lambda X: X.iloc[:, ::-1].assign(qid=1, note="text").set_axis(X.index[::-1]),
    "polars, reordered": lambda X: pl.from_pandas(X.iloc[:, ::-1]),
    "nullable": lambda X: X.convert_dtypes(),
    "arrow": pa.Table.from_pandas,
}
FORMS = {
    "frame": AS_FRAME,
    "labels": AS_FRAME,
    "array": {"array": np.array, "fortran": np.asfortranarray, "lists": np.ndarray.tolist},
    "sparse": {"csr": scipy.sparse.csr_matrix, "csc": scipy.sparse.csc_array, "coo": scipy.sparse.coo_matrix},
}


def applies(model, wrapper, data):
    if data == "labels":
        takes_labels = model.startswith(("LGBM", "XGB", "Hist"))
        return wrapper == "encoded" or (takes_labels and wrapper in ("bare", "pipeline"))
    return wrapper != "encoded" and not (data == "sparse" and model.startswith("Hist"))


CASES = [(model, wrapper, data) for model in MODELS for wrapper in WRAPPERS for data in DATA]


def can_be_read(form, model, wrapper):
    """scikit-learn gets a frame in the type that it came in, and has its limits."""
    if not form.startswith(("polars", "arrow")):
        return True
    bare_booster = wrapper == "bare" and model.startswith(("LGBM", "XGB"))
    return bare_booster or (SKLEARN_READS_POLARS and (form, wrapper) != ("arrow", "encoded"))


def own_route(fitted, X):
    """The method that a user would call for a score, and what it gives."""
    if is_classifier(fitted):
        return fitted.predict_proba, fitted.predict_proba(X)[:, 1]
    return fitted.predict, fitted.predict(X)


def through_link(margins, expected):
    """Undo whichever of the identity, logit and log links comes nearest."""
    candidates = margins, 1 / (1 + np.exp(-margins)), np.exp(margins)
    return min(candidates, key=lambda values: np.abs(values - expected).max())


@pytest.mark.filterwarnings("ignore::UserWarning:sklearn", "ignore::UserWarning:lightgbm")
@pytest.mark.parametrize(("model", "wrapper", "data"), [case for case in CASES if applies(*case)])
def test_scores_are_those_of_the_model_s_own_route(model, wrapper, data):
    if data == "labels" and model.startswith("XGB"):
        need_xgboost_labels()
    if (model, wrapper) == ("XGBClassifier", "ensemble") and sklearn.__version__ == "1.4.0":
        pytest.skip("this scikit-learn cannot calibrate float32 probabilities")
    estimator, X = WRAPPERS[wrapper](MODELS[model]()), DATA[data]
    y = np.median(TARGET) < TARGET if is_classifier(estimator) else TARGET - TARGET.min()
    method, expected = own_route(estimator.fit(X, y), X)
    whole, bound = tcpr.value_algorithm(estimator), tcpr.value_algorithm(method)
    assert np.unique(expected).size > 3
    for name, convert in FORMS[data].items():
        if not can_be_read(name, model, wrapper):
            continue
        rows = convert(X)
        assert_allclose(through_link(whole(rows), expected), expected, atol=1e-5, err_msg=name)
        # A pipeline's own predict hands LightGBM the frame, and it reads the categories of pandas alone.
        if isinstance(rows, pd.DataFrame) or (model[:4], wrapper, data) != ("LGBM", "pipeline", "labels"):
            assert_allclose(bound(rows), expected, atol=1e-5, err_msg=name)
    last = tcpr.take_rows(X, np.array([ROWS - 1]))
    assert_allclose(pickle.loads(pickle.dumps(bound))(last), expected[-1:], atol=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(whole))(last), whole(X)[-1:], atol=1e-5)
