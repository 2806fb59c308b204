"""The columns of a file reach a saved model as they did in training."""

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb

import tcpr_plugins as tcpr

FEATURES = ["a", "b b", "c"]
LINE = "intervals pool.csv --model model --truth truth"


def train(library, X, y):
    """Save a model as "model", and return its own scores for X."""
    if library == "lightgbm":
        params = {"verbose": -1, "num_threads": 1, "min_data_per_group": 5, "cat_smooth": 1}
        booster = lgb.train(params, lgb.Dataset(X, y), 8)
        booster.save_model("model")
        return booster.predict(X)
    matrix = xgb.DMatrix(X, y, enable_categorical=True)
    booster = xgb.train({"nthread": 1}, matrix, 8)
    with open("model", "wb") as file:
        file.write(booster.save_raw("json"))
    return booster.predict(matrix)


def needs_recorded_categories(library, run):
    """An XGBoost that stores no labels cannot be matched by them, which the command must say."""
    if library == "xgboost" and xgb.__version__ < "3.1":
        assert {"unrecorded_labels", "numbers_as_codes"} & set(
            run.warned
        ) or "stores no categories" in run.err
        pytest.skip("XGBoost records its categories from 3.1")


def assert_scores(run, scores, pool):
    np.testing.assert_array_equal(run.table.score, scores[pool.truth.isna()])


@pytest.fixture(params=["lightgbm", "xgboost"])
def library(request):
    return request.param


def test_named_features_are_found_in_any_order_and_case(tcpr_run, pool, library):
    pool.loc[::7, "a"] = np.nan
    scores = train(library, pool[FEATURES], pool.score)
    pool.iloc[:, ::-1].rename(columns=str.upper).to_csv("pool.csv", index=False, sep=";", decimal=",")
    assert_scores(tcpr_run(LINE), scores, pool)
    pool.drop(columns="c").to_csv("pool.csv", index=False)
    assert "lacks these features of the model: c" in tcpr_run(LINE).refusal


def test_an_unnamed_model_never_reads_the_truth_the_id_or_an_index(tcpr_run, pool, library):
    scores = train(library, pool[FEATURES].to_numpy(), pool.score)
    pool[["truth", "a", "id", "b b", "c"]].to_csv("pool.csv")
    assert_scores(tcpr_run(LINE), scores, pool)
    pool[["truth", "a", "id"]].to_csv("pool.csv", index=False)
    assert "takes 3 features" in tcpr_run(LINE).refusal
    pool[["truth", "a", "c", "id"]].rename(columns={"id": "item_id"}).to_csv("pool.csv", index=False)
    assert "looks like an id" in tcpr_run(LINE).refusal


def test_features_name_an_unnamed_model_s_columns(tcpr_run, pool):
    scores = train("lightgbm", pool[["c", "a"]].to_numpy(), pool.score)
    assert "--features" in tcpr_run(LINE).refusal
    assert_scores(tcpr_run(f"{LINE} --features c,a"), scores, pool)
    assert "column of --truth" in tcpr_run(f"{LINE} --features c,truth").refusal


def test_a_model_that_was_trained_on_the_truth_is_refused(tcpr_run, pool):
    train("lightgbm", pool[["a", "truth"]], pool.score)
    assert "column of --truth" in tcpr_run(LINE).refusal


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    "labels",
    [["red", "NA", "blue"], [30, 10, 20], ["03", "1", "2"], [2, 0, 1]],
    ids=["text", "numbers", "digits", "codes"],
)
def test_categories_keep_their_meaning(tcpr_run, pool, library, labels, suffix):
    codes = np.arange(len(pool)) % 4 - 1
    pool["kind"], pool["flag"] = pd.Categorical.from_codes(codes, labels), pool.c > 0
    scores = train(
        library, pool[["a", "kind", "flag"]], pool.a + 5 * (codes == 1) - 3 * (codes == 0) + pool.flag
    )
    pool["kind"] = pool.kind.cat.reorder_categories(sorted(labels))
    getattr(pool, f"to_{suffix}")(f"pool.{suffix}")
    run = tcpr_run(LINE.replace("csv", suffix))
    needs_recorded_categories(library, run)
    assert_scores(run, scores, pool)
    assert "never saw" not in run.err


def test_ordered_text_categories(tcpr_run, pool, library):
    codes = np.arange(len(pool)) % 3
    pool["cut"] = pd.Categorical.from_codes(codes, ["poor", "fair", "good"], ordered=True)
    scores = train(library, pool[["a", "cut"]], pool.a + 3 * codes)
    pool.to_csv("pool.csv", index=False)
    run = tcpr_run(LINE)
    needs_recorded_categories(library, run)
    assert_scores(run, scores, pool)


def test_text_where_the_model_wants_numbers_is_refused(tcpr_run, pool, library):
    train(library, pool[FEATURES], pool.score)
    pool.assign(c="red").to_csv("pool.csv", index=False)
    assert "'c'" in tcpr_run(LINE).refusal
    pool.assign(c=["red", *pool.c[1:]]).to_csv("pool.csv", index=False)
    assert "line 2, column 'c': 'red'" in tcpr_run(LINE).refusal


def test_adapter_options(tcpr_run, pool):
    train("xgboost", pool[FEATURES], pool.score)
    gap = pool.a[pool.truth.isna()].iloc[0]
    expected = tcpr.value_algorithm("model", iterations=2, missing=gap)(pool)
    run = tcpr_run(f"{LINE} --iterations 2 --missing {gap} --model-option output=prediction")
    assert_scores(run, expected, pool)
    assert "2 of 8 rounds" in run.err
    assert "Did you mean 'output'" in tcpr_run(f"{LINE} --model-option outpt=margin").refusal
