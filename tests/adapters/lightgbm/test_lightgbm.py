import pickle

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal

import tcpr_plugins as tcpr
from tcpr_lightgbm.scoring import is_dart
from tests.adapters.models import (
    ARRAY,
    FRAME,
    GAPPY,
    GAPPY_Y,
    GRADES,
    LABELLED,
    LABELLED_Y,
    ROWS,
    Y,
    lightgbm_model,
    saved,
)
from tests.messages import warns


def stopped_early(**options):
    return lightgbm.train(
        {"learning_rate": 0.8, "min_data_in_leaf": 2, "verbose": -1},
        lightgbm.Dataset(ARRAY[:200], Y[:200]),
        valid_sets=[lightgbm.Dataset(ARRAY[200:], Y[200:])],
        callbacks=[lightgbm.early_stopping(5, verbose=False)],
        **options,
    )


def test_the_best_iteration_is_used_when_later_trees_remain(tmp_path):
    booster = stopped_early(keep_training_booster=True)
    best, everything = booster.predict(ARRAY), booster.predict(ARRAY, num_iteration=-1)
    assert np.abs(best - everything).max() > 0.01
    booster.save_model(tmp_path / "best.txt")
    booster.save_model(tmp_path / "all.txt", num_iteration=-1)
    tcpr.check_adapter(booster, ARRAY, best, path=tmp_path / "best.txt")
    tcpr.check_adapter(booster, ARRAY, everything, path=tmp_path / "all.txt", iterations="all")
    details = tcpr.value_algorithm(booster).details
    assert (details["rounds"], details["total_rounds"]) == (
        booster.best_iteration,
        booster.best_iteration + 5,
    )


def test_different_round_counts_never_share_a_booster():
    booster = lightgbm_model().fit(ARRAY, Y).booster_
    assert tcpr.value_algorithm(booster, iterations=3).function.booster is not booster


def test_names_that_differ_only_by_a_space_are_ambiguous():
    model = lightgbm_model().fit(FRAME, Y)
    with pytest.raises(tcpr.InputError, match=r"'dwell_time'.*ambiguous"):
        tcpr.value_algorithm(model)(FRAME.assign(dwell_time=0.0))


def test_large_integers_are_not_rounded():
    X = 2**40 + np.arange(ROWS)[:, None]
    model = lightgbm_model().fit(X.astype(float), np.arange(ROWS))
    tcpr.check_adapter(model, X, model.predict(X.astype(float)))


@pytest.mark.parametrize("convert", [np.int64, np.int32, np.ndarray.tolist])
def test_large_integers_are_rounded_if_they_were_in_training(convert, tmp_path):
    seconds = (1_700_000_000 + 1000 * ARRAY).astype(np.int64)
    model = lightgbm_model().fit(seconds[:100], Y[:100])
    expected = model.predict(seconds)
    assert np.abs(expected - model.predict(seconds.astype(float))).max() > 0.01
    tcpr.check_adapter(model, convert(seconds), expected, path=saved(model, tmp_path))


def test_an_unseen_label_is_missing_with_a_warning():
    model = lightgbm_model().fit(LABELLED, LABELLED_Y)
    X = LABELLED.assign(shop=LABELLED["shop"].cat.rename_categories({"east": "East"}))
    with warns("unseen_labels", column="shop"):
        scores = tcpr.value_algorithm(model)(X)
    assert_array_equal(
        scores, model.predict(LABELLED.assign(shop=LABELLED["shop"].cat.remove_categories("east")))
    )


def test_ordered_categories_keep_their_training_order(tmp_path):
    ordered = LABELLED.assign(shop=LABELLED["shop"].cat.as_ordered())
    model = lightgbm_model().fit(ordered, LABELLED_Y)
    tcpr.check_adapter(
        model, ordered.astype({"shop": str}), model.predict(ordered), path=saved(model, tmp_path)
    )
    assert tcpr.value_algorithm(model).details["categories"] == {}


def test_an_array_serves_when_labels_are_their_own_codes():
    frame = FRAME.assign(age=pd.Categorical(GRADES))
    model = lightgbm_model().fit(frame, Y)
    assert_array_equal(tcpr.value_algorithm(model)(frame.astype(float).to_numpy()), model.predict(frame))


def test_a_random_forest_gives_the_sum_of_its_trees(tmp_path):
    model = lightgbm_model(boosting_type="rf", subsample=0.5, subsample_freq=1).fit(ARRAY, Y)
    path = saved(model, tmp_path)
    assert_allclose(tcpr.value_algorithm(path)(ARRAY), 10 * model.predict(ARRAY))
    assert_allclose(tcpr.value_algorithm(path, output="prediction")(ARRAY), model.predict(ARRAY))


def test_what_cannot_be_scored_is_refused():
    algorithm = tcpr.value_algorithm(lightgbm_model().fit(ARRAY, Y))
    for X in (lightgbm.Dataset(ARRAY), xgboost.DMatrix(ARRAY)):
        with pytest.raises(tcpr.InputError, match=type(X).__name__):
            algorithm(X)
    with pytest.raises(tcpr.InputError, match="each fold"):
        tcpr.value_algorithm(lightgbm.CVBooster())
    with pytest.raises(tcpr.InputError, match="added to the margin"):
        tcpr.value_algorithm(algorithm.function.booster, init_score=len, output="prediction")


def test_a_file_of_folds_is_refused_as_such(tmp_path):
    rows = lightgbm.Dataset(ARRAY, GRADES)
    folds = lightgbm.cv({"verbose": -1}, rows, 2, nfold=2, return_cvbooster=True)["cvbooster"]
    folds.save_model(tmp_path / "folds.txt")
    with pytest.raises(tcpr.InputError, match="a model for each fold"):
        tcpr.value_algorithm(tmp_path / "folds.txt")


def test_a_wrapper_s_early_stopping_of_predictions_is_kept():
    cut_short = {"pred_early_stop": True, "pred_early_stop_freq": 1, "pred_early_stop_margin": 0.5}
    model = lightgbm_model("Classifier", **cut_short).fit(ARRAY, GRADES > 0)
    expected = model.predict(ARRAY, raw_score=True)
    assert np.abs(expected - model.booster_.predict(ARRAY, raw_score=True)).max() > 0.1
    tcpr.check_adapter(model, ARRAY, expected)


@pytest.mark.parametrize("alias", ["boosting", "boosting_type", "boost"])
def test_dart_is_known_by_every_alias(alias):
    assert is_dart({alias: "DART"})
    assert not is_dart({alias: "gbdt"})


@pytest.mark.parametrize(
    "params",
    [
        {"linear_tree": True},
        {"min_child_weight": 1e9},
        {"linear_tree": True, "min_child_weight": 1e9},
        {"monotone_constraints": [1, -1, 0, 0]},
        {"objective": "regression", "reg_sqrt": True},
        {"objective": "quantile", "alpha": 0.2},
        {"objective": "binary", "sigmoid": 1e-5},
        {"objective": "cross_entropy_lambda"},
        {"zero_as_missing": True},
        {"use_quantized_grad": True},
    ],
    ids=str,
)
def test_every_kind_of_sound_file_is_read(params, tmp_path):
    model = lightgbm_model(**params).fit(GAPPY, GAPPY_Y > 2)
    algorithm = tcpr.value_algorithm(saved(model, tmp_path), output="prediction")
    assert_array_equal(algorithm(GAPPY), model.predict(GAPPY))
    assert_array_equal(pickle.loads(pickle.dumps(algorithm))(GAPPY), model.predict(GAPPY))


def test_a_file_from_the_native_tool_has_no_categories_line(tmp_path):
    model = lightgbm_model().fit(ARRAY, Y)
    path = saved(model, tmp_path)
    path.write_bytes(path.read_bytes().partition(b"\npandas_categorical")[0])
    assert_array_equal(tcpr.value_algorithm(path)(ARRAY), model.predict(ARRAY))
