"""A model without feature names goes by position, so every call gives it both frames in one order."""

import dask.dataframe as dd
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost

import tcpr_dask
import tcpr_lightgbm
import tcpr_plugins as tcpr
import tcpr_xgboost

TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 3)), columns=list("abc"))
Y = TABLE["a"].to_numpy() + 0.2 * TABLE["b"].to_numpy()
CAL, TEST, REORDERED = TABLE[:500], TABLE[500:], TABLE[500:][list("cab")]


def first(rows):
    return np.asarray(rows)[:, 0]


def test_one_pool():
    assert np.array_equal(tcpr.rank_intervals(first, CAL, Y[:500], REORDERED).scores, TEST["a"])


def test_dask():
    pool = dd.from_pandas(REORDERED, npartitions=2)
    audit = tcpr_dask.audit({"first": first}, CAL, Y[:500], pool)
    for frame in (tcpr_dask.rank_intervals(first, CAL, Y[:500], pool), audit["first"].intervals):
        assert np.array_equal(frame["score"].compute(), TEST["a"])


def test_new_queries_also_after_loading(tmp_path):
    calibrated = tcpr.calibrate_queries(first, CAL, Y[:500], group=[10] * 50)
    calibrated.save(tmp_path / "saved")
    for each in (calibrated, tcpr.load(tmp_path / "saved").with_model(first)):
        assert np.array_equal(each.predict(REORDERED, group=[10] * 100).scores, TEST["a"])


@pytest.mark.parametrize("adapter", [tcpr_lightgbm, tcpr_xgboost])
def test_booster_callbacks(adapter):
    callback = adapter.RankIntervalCallback(CAL, Y[:500], REORDERED, verbose=False)
    X = TABLE.to_numpy()
    if adapter is tcpr_lightgbm:
        model = lightgbm.train({"verbose": -1}, lightgbm.Dataset(X, Y), 5, callbacks=[callback])
    else:
        model = xgboost.train({}, xgboost.DMatrix(X, Y), 5, callbacks=[callback])
    assert np.allclose(callback.intervals.scores, tcpr.value_algorithm(model)(X[500:]))
