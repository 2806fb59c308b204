"""Small data, and real boosters fitted to it."""

import lightgbm
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xgboost
from sklearn.preprocessing import StandardScaler

ROWS = 400
_rng = np.random.default_rng(0)

ARRAY = _rng.random((ROWS, 4))
Y = ARRAY @ [3.0, -2.0, 1.0, 0.5] + _rng.normal(0, 0.3, ROWS)
GRADES = np.digitize(Y, np.quantile(Y, [0.4, 0.7, 0.9]))
QID = np.arange(ROWS) // 40
FRAME = pd.DataFrame(ARRAY, columns=["clicks", "dwell time", "age", "größe"])

LABELLED = FRAME[["clicks"]].assign(
    shop=pd.Categorical(_rng.choice(["west", "east", "north"], ROWS), ["west", "east", "north"]),
    floor=pd.Categorical(_rng.choice([5, 7, 9], ROWS)),
)
LABELLED_Y = ARRAY[:, 0] + 2 * (LABELLED["shop"] == "east") - (LABELLED["floor"] == 7)

# Negative and positive values, so that a zero and a gap fall on different sides of the splits.
GAPPY = np.where(_rng.random((ROWS, 4)) < 0.4, np.nan, ARRAY - 0.5)
GAPPY_Y = np.nan_to_num(GAPPY, nan=2.0) @ [3.0, -2.0, 1.0, 0.5]
ZEROED = np.nan_to_num(GAPPY)
SPARSE = scipy.sparse.csr_matrix(ZEROED)

# Old versions of scikit-learn know a polars frame by a protocol that new versions of polars have dropped.
SKLEARN_READS_POLARS = hasattr(StandardScaler().fit(pl.DataFrame({"a": [0.0, 1.0]})), "feature_names_in_")


def lightgbm_model(kind="Regressor", **params):
    small = {"n_estimators": 10, "num_leaves": 6, "min_child_samples": 5, "min_data_per_group": 5}
    return getattr(lightgbm, f"LGBM{kind}")(**{**small, "n_jobs": 1, "verbose": -1, **params})


def xgboost_model(kind="Regressor", **params):
    small = {"n_estimators": 10, "n_jobs": 1}
    if params.get("booster") != "gblinear":
        small |= {"max_depth": 3, "enable_categorical": True}
    return getattr(xgboost, f"XGB{kind}")(**{**small, **params})


def need_xgboost_labels():
    if not hasattr(xgboost.Booster, "get_categories"):
        pytest.skip("XGBoost records the labels of categories from 3.1 on")


def fit_labelled(make, X=LABELLED, **params):
    if make is xgboost_model:
        need_xgboost_labels()
    return make(**params).fit(X, LABELLED_Y)


def booster_of(model):
    return model.booster_ if isinstance(model, lightgbm.LGBMModel) else model.get_booster()


def margins(model, X, **options):
    """The wrapper's own raw scores."""
    raw = "raw_score" if isinstance(model, lightgbm.LGBMModel) else "output_margin"
    return model.predict(X, **{raw: True}, **options)


def saved(model, folder, suffix=None):
    path = folder / f"model{suffix or ('.txt' if isinstance(model, lightgbm.LGBMModel) else '.json')}"
    booster_of(model).save_model(path)
    return path
