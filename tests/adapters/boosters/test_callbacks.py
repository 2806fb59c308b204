import pickle
from types import SimpleNamespace

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb
from sklearn.base import clone

import tcpr_lightgbm
import tcpr_plugins as tcpr
import tcpr_xgboost
from tests.adapters.models import need_xgboost_labels
from tests.adapters.pickles import private_names
from tests.messages import refuses
from tests.training.data import POOL, assert_same_intervals

LGB = {"objective": "regression", "verbosity": -1, "n_jobs": 1, "num_leaves": 7, "min_data_in_leaf": 5}
XGB = {"nthread": 1, "max_depth": 3, "eta": 0.1}
GRADES = np.digitize(POOL.y_train, [0.25, 0.5, 0.75])
NOISE = np.random.default_rng(0).random(201)


def train_lightgbm(rounds, *callbacks, X=POOL.X_train, y=POOL.y_train, start=None, **params):
    return lgb.train(LGB | params, lgb.Dataset(X, y), rounds, callbacks=list(callbacks), init_model=start)


def train_xgboost(rounds, *callbacks, X=POOL.X_train, y=POOL.y_train, start=None, **params):
    matrix = xgb.DMatrix(X, y, enable_categorical=True)
    return xgb.train(XGB | params, matrix, rounds, callbacks=list(callbacks), xgb_model=start)


def stop_lightgbm(*callbacks, y=NOISE, sets=1):
    """Early stopping on the test rows' error, which by default cannot go on improving."""
    valid = [lgb.Dataset(POOL.X_test, y) for _ in range(sets)]
    callbacks = [lgb.early_stopping(5, verbose=False), *callbacks]
    return lgb.train(
        LGB, lgb.Dataset(POOL.X_train, POOL.y_train), 200, valid, callbacks=callbacks
    ).best_iteration


def stop_xgboost(*callbacks, y=NOISE, sets=1):
    evals = [(xgb.DMatrix(POOL.X_test, y), f"set{number}") for number in range(sets)]
    matrix, options = (
        xgb.DMatrix(POOL.X_train, POOL.y_train),
        {"early_stopping_rounds": 5, "verbose_eval": False},
    )
    return xgb.train(XGB, matrix, 200, evals=evals, callbacks=list(callbacks), **options).best_iteration + 1


LIGHTGBM = SimpleNamespace(
    Callback=tcpr_lightgbm.RankIntervalCallback,
    train=train_lightgbm,
    stop=stop_lightgbm,
    dump=lgb.Booster.model_to_string,
    dart={"boosting_type": "dart", "drop_rate": 0.5, "skip_drop": 0},
    other={"boosting": "rf", "bagging_freq": 1, "bagging_fraction": 0.5},
    sampling={"bagging_freq": 1, "bagging_fraction": 0.5},
    classes={"objective": "multiclass", "num_class": 4},
)
XGBOOST = SimpleNamespace(
    Callback=tcpr_xgboost.RankIntervalCallback,
    train=train_xgboost,
    stop=stop_xgboost,
    dump=xgb.Booster.save_raw,
    dart={"booster": "dart", "rate_drop": 0.5},
    other={"num_parallel_tree": 3, "subsample": 0.5},
    sampling={"subsample": 0.5},
    classes={"objective": "multi:softmax", "num_class": 4},
)
both = pytest.mark.parametrize("library", [LIGHTGBM, XGBOOST], ids=["lightgbm", "xgboost"])


def rounds_of(callback):
    return [entry["round"] for entry in callback.history]


def assert_describes(callback, model, rows=POOL.unlabelled, **options):
    expected = tcpr.rank_intervals(model, *rows, **options)
    np.testing.assert_allclose(callback.intervals.scores, expected.scores, atol=1e-5)
    assert_same_intervals(callback.intervals, expected)


@both
@pytest.mark.parametrize("kind", ["sampling", "dart", "other"])
def test_each_report_is_of_that_rounds_model_and_training_is_unchanged(library, kind, tmp_path):
    params = getattr(library, kind)
    callback = library.Callback(*POOL.labelled, folder=tmp_path)
    model = library.train(25, callback, **params)
    assert rounds_of(callback) == [10, 20, 25]
    assert library.dump(model) == library.dump(library.train(25, **params))
    for entry in callback.history:
        saved = SimpleNamespace(intervals=tcpr.load(tmp_path / f"round={entry['round']}.npz"))
        assert_describes(saved, library.train(entry["round"], **params))
        assert entry["tcpr_fcp"] == saved.intervals.evaluate(POOL.y_test).fcp


@both
def test_a_reused_callback_starts_afresh_and_counts_the_earlier_rounds(library):
    callback = library.Callback(*POOL.unlabelled, period=4)
    start = library.train(6, callback)
    model = library.train(6, callback, start=start)
    assert rounds_of(callback) == [8, 12]
    assert_describes(callback, model)


@both
def test_early_stopping_is_left_alone_and_its_last_round_is_seen(library):
    callback = library.Callback(*POOL.labelled, period=1)
    best = library.stop(callback, y=POOL.y_test)
    assert best == library.stop(y=POOL.y_test)
    assert rounds_of(callback)[-1] == best + 5


@both
@pytest.mark.parametrize("sets", [0, 1, 2])
def test_joined_early_stopping_follows_the_length_round_by_round(library, sets):
    every_round = library.Callback(*POOL.unlabelled, period=1)
    library.train(60, every_round)
    lengths = [entry["tcpr_relative_length"] for entry in every_round.history]
    expected = next(
        np.argmin(lengths[:end]) + 1 for end in range(1, 60) if end - np.argmin(lengths[:end]) > 5
    )
    joined = library.Callback(*POOL.unlabelled, period=10, join_early_stopping=True)
    assert library.stop(joined, y=POOL.y_test, sets=sets) == expected > 1
    assert len(joined.history) <= (expected + 5) // 10 + 1
    assert joined.intervals.relative_length == lengths[expected + 4]


@both
def test_frames_are_matched_by_name_with_their_categories(library):
    if library is XGBOOST:
        need_xgboost_labels()

    def frame(X, order):
        table = pd.DataFrame(X, columns=list("abcde"))
        return table.assign(a=pd.Categorical(np.where(table["a"] > 0, "up", "down"), order))

    X_cal, X_test = (frame(X, ["up", "down"]).iloc[:, ::-1] for X in (POOL.X_cal, POOL.X_test))
    callback = library.Callback(X_cal, POOL.y_cal, X_test)
    model = library.train(10, callback, X=frame(POOL.X_train, ["down", "up"]))
    assert_describes(
        callback, model, (frame(POOL.X_cal, ["down", "up"]), POOL.y_cal, frame(POOL.X_test, ["down", "up"]))
    )


@both
def test_partly_judged_queries_are_pools_of_their_own(library):
    ids = {"qid_cal": np.arange(150) % 2, "qid_test": np.arange(201) % 2}
    callback = library.Callback(*POOL.labelled, **ids)
    assert_describes(callback, library.train(10, callback), **ids)
    assert callback.intervals.upper.max() <= 176


@both
def test_unseen_queries_are_calibrated_on_whole_ones(library):
    qid_cal, qid_test = np.arange(150) // 5, 100 + np.arange(201) // 5
    callback = library.Callback(*POOL.labelled, qid_cal=qid_cal, qid_test=qid_test)
    calibrated = tcpr.calibrate_queries(library.train(10, callback), POOL.X_cal, POOL.y_cal, qid=qid_cal)
    expected = calibrated.predict(POOL.X_test, qid=qid_test)
    assert_same_intervals(callback.intervals, expected)
    assert callback.history[-1]["tcpr_fcp"] == expected.evaluate(POOL.y_test).fcp


@both
def test_bad_input(library):
    with pytest.raises(tcpr.InputError, match="period"):
        library.Callback(*POOL.labelled, period=0)
    with pytest.raises(tcpr.InputError, match=r"X_test: .* 4 column"):
        library.train(1, library.Callback(POOL.X_cal, POOL.y_cal, POOL.X_test[:, :4]))
    with pytest.raises(tcpr.InputError, match="multi-class"):
        library.train(1, library.Callback(*POOL.labelled), y=GRADES, **library.classes)


@both
def test_the_rerank_depth_and_bands_at_the_head_are_those_of_the_final_model(library):
    ids = {"qid_cal": np.arange(150) // 10, "qid_test": 100 + np.arange(201) // 10}
    for bands in ((3,), "auto"):
        callback = library.Callback(*POOL.labelled, **ids, top_k=2, recall=0.8, bands=bands, alpha=0.3)
        model = library.train(10, callback)
        found = tcpr.rerank_depth(model, POOL.X_cal, POOL.y_cal, qid=ids["qid_cal"], k=2, recall=0.8)
        assert callback.history[-1]["tcpr_depth"] == callback.rerank_depth.depth == found.depth < 10
        calibrated = tcpr.calibrate_queries(
            model, POOL.X_cal, POOL.y_cal, qid=ids["qid_cal"], bands=bands, alpha=0.3
        )
        assert_same_intervals(callback.intervals, calibrated.predict(POOL.X_test, qid=ids["qid_test"]))


@both
def test_relevant_reaches_the_intervals_and_the_depth(library):
    ids = {"qid_cal": np.arange(150) // 10, "qid_test": 100 + np.arange(201) // 10}
    callback = library.Callback(*POOL.labelled, **ids, top_k=2, recall=0.8, relevant=0.5, alpha=0.3)
    library.train(10, callback)
    assert callback.intervals.relevant == callback.rerank_depth.relevant == 0.5


@both
@pytest.mark.parametrize("bands", [(100,), "auto"], ids=str)
def test_a_pool_takes_bands_in_ranks(library, bands):
    callback = library.Callback(*POOL.labelled, bands=bands)
    assert_describes(callback, library.train(10, callback), bands=bands)


@both
@pytest.mark.parametrize("sets", [0, 1, 2])
def test_two_joined_callbacks_keep_a_series_each(library, sets):
    pair = [
        library.Callback(*POOL.unlabelled, period=1, alpha=a, join_early_stopping=True) for a in (0.1, 0.3)
    ]
    log = {}
    if library is LIGHTGBM:
        stop_lightgbm(*pair, lgb.record_evaluation(log), sets=sets)
    else:
        rows = xgb.DMatrix(POOL.X_train, POOL.y_train)
        evals = [(rows, f"set{number}") for number in range(sets)]
        xgb.train(XGB, rows, 5, evals=evals, callbacks=pair, evals_result=log, verbose_eval=False)
    first, second = ([entry["tcpr_relative_length"] for entry in each.history] for each in pair)
    assert log["tcpr"] == {"tcpr_relative_length": first, "tcpr_relative_length_2": second}
    assert first != second


@both
def test_labels_cannot_be_swapped_under_the_rows(library):
    with refuses("fixed_rows"):
        library.Callback(*POOL.labelled).set_rows(POOL.X_cal[::-1], POOL.y_cal[::-1], POOL.X_test)


@both
def test_a_pickled_callback_names_no_private_class(library):
    ids = {"qid_cal": np.arange(150) // 5, "qid_test": 100 + np.arange(201) // 5}
    callback = library.Callback(*POOL.labelled, **ids, top_k=2)
    library.train(2, callback)
    assert private_names(callback) == set()
    assert pickle.loads(pickle.dumps(callback)).rerank_depth.depth == callback.rerank_depth.depth


def test_xgboost_reads_gaps_as_the_wrapper_does():
    X_train, X_cal, X_test = (np.where(X > 1, -999, X) for X in (POOL.X_train, POOL.X_cal, POOL.X_test))
    callback = XGBOOST.Callback(X_cal, POOL.y_cal, X_test)
    ranker = xgb.XGBRanker(n_estimators=10, n_jobs=1, missing=-999, callbacks=[callback])
    assert_describes(callback, ranker.fit(X_train, GRADES, group=[128, 128]), (X_cal, POOL.y_cal, X_test))


def test_a_wrapper_whose_callback_holds_matrices_pickles_and_trains_again():
    cal, test = (
        xgb.DMatrix(np.where(X > 1, np.nan, X.round()), base_margin=X[:, 0])
        for X in (POOL.X_cal, POOL.X_test)
    )
    model = xgb.XGBRegressor(n_estimators=10, n_jobs=1, callbacks=[XGBOOST.Callback(cal, POOL.y_cal, test)])
    copy = pickle.loads(pickle.dumps(model.fit(POOL.X_train, POOL.y_train)))
    assert copy.callbacks[0].history == model.callbacks[0].history
    for again in (copy, clone(model)):
        again.fit(POOL.X_train, -(POOL.y_train**2) + POOL.y_train * 3)
        assert_describes(again.callbacks[0], again, (cal, POOL.y_cal, test))


def test_an_older_xgboost_that_keeps_callbacks_in_a_set_runs_ours_before_later_ones():
    callback = XGBOOST.Callback(*POOL.unlabelled)
    others = [xgb.callback.EarlyStopping(rounds=1) for _ in range(40)]
    for start in range(30):
        order = list({others[start], callback, *others[start + 1 : start + 2 + start % 8]})
        assert order[: order.index(callback)] in ([], [others[start]])


def test_cross_validation_is_refused():
    with pytest.raises(tcpr.InputError, match=r"lightgbm\.cv"):
        lgb.cv(LGB, lgb.Dataset(POOL.X_train, GRADES), 2, callbacks=[LIGHTGBM.Callback(*POOL.labelled)])
    with pytest.raises(tcpr.InputError, match=r"xgboost\.cv"):
        xgb.cv(XGB, xgb.DMatrix(POOL.X_train, GRADES), 2, callbacks=[XGBOOST.Callback(*POOL.labelled)])


def test_lightgbm_ranker():
    callback = LIGHTGBM.Callback(*POOL.labelled)
    ranker = lgb.LGBMRanker(n_estimators=20, n_jobs=1, verbosity=-1)
    assert_describes(callback, ranker.fit(POOL.X_train, GRADES, group=[128, 128], callbacks=[callback]))
    assert pickle.loads(pickle.dumps(callback)).history == callback.history


def test_lightgbm_predicts_each_tree_once_on_the_threads_of_training(monkeypatch):
    calls, predict = [], lgb.Booster.predict

    def spy(booster, X, **options):
        calls.append((options["start_iteration"], options["num_iteration"], options["num_threads"]))
        return predict(booster, X, **options)

    monkeypatch.setattr(lgb.Booster, "predict", spy)
    train_lightgbm(25, LIGHTGBM.Callback(*POOL.labelled), num_threads=1)
    assert calls[::2] == [(0, 10, 1), (10, 10, 1), (20, 5, 1)]


def test_lightgbm_rounds_that_grow_no_tree():
    callback = LIGHTGBM.Callback(*POOL.labelled)
    model = train_lightgbm(40, callback, min_gain_to_split=1)
    assert model.current_iteration() < 30
    assert rounds_of(callback) == [10, 20, 30, 40]
    assert_describes(callback, model)


def test_offsets_are_added_to_the_scores():
    def offset(X):
        return 0.3 * X[:, 0]

    callback = LIGHTGBM.Callback(*POOL.labelled, init_score=offset)
    rows = lgb.Dataset(POOL.X_train, POOL.y_train, init_score=offset(POOL.X_train))
    assert_describes(
        callback, tcpr.value_algorithm(lgb.train(LGB, rows, 20, callbacks=[callback]), init_score=offset)
    )
    callback = XGBOOST.Callback(*POOL.labelled, base_margin=offset)
    rows = xgb.DMatrix(POOL.X_train, POOL.y_train, base_margin=offset(POOL.X_train))
    assert_describes(
        callback, tcpr.value_algorithm(xgb.train(XGB, rows, 20, callbacks=[callback]), base_margin=offset)
    )


def test_xgboost_ranker_clones_and_pickles_with_its_callback():
    X_train, X_cal, X_test = (np.where(X > 1, -999, X) for X in (POOL.X_train, POOL.X_cal, POOL.X_test))
    callback = XGBOOST.Callback(X_cal, POOL.y_cal, X_test, missing=-999)
    ranker = clone(xgb.XGBRanker(n_estimators=20, n_jobs=1, missing=-999, callbacks=[callback]))
    ranker = pickle.loads(pickle.dumps(ranker.fit(X_train, GRADES, qid=np.arange(256) // 128)))
    assert callback.history == []
    assert_describes(ranker.callbacks[0], ranker, (X_cal, POOL.y_cal, X_test))


def test_xgboost_takes_a_dmatrix_and_a_linear_booster():
    callback = XGBOOST.Callback(xgb.DMatrix(POOL.X_cal), POOL.y_cal, xgb.DMatrix(POOL.X_test))
    model = xgb.train(
        {"booster": "gblinear", "nthread": 1}, xgb.DMatrix(POOL.X_train, GRADES), 12, callbacks=[callback]
    )
    assert rounds_of(callback) == [10, 12]
    assert_describes(callback, model)


@pytest.mark.skipif(xgb.__version__ < "3.2", reason="callbacks do not run in list order")
@pytest.mark.parametrize("save_best", [False, True])
def test_xgboost_reports_the_returned_model_after_an_earlier_callback_stops(save_best):
    callback, stopping = (
        XGBOOST.Callback(*POOL.labelled),
        xgb.callback.EarlyStopping(rounds=3, save_best=save_best),
    )
    evals = [(xgb.DMatrix(POOL.X_test, POOL.y_test), "valid")]
    model = xgb.train(
        XGB, xgb.DMatrix(POOL.X_train, POOL.y_train), 200, evals=evals, callbacks=[stopping, callback]
    )
    assert rounds_of(callback)[-1] == model.num_boosted_rounds() < 200
    assert_describes(callback, tcpr.value_algorithm(model, iterations="all"))


def test_the_joined_metric_is_recorded_unrounded_and_can_be_named():
    callback, log = XGBOOST.Callback(*POOL.unlabelled, period=1, join_early_stopping=True), {}
    stopping = xgb.callback.EarlyStopping(rounds=5, data_name="tcpr", metric_name="tcpr_relative_length")
    rows = xgb.DMatrix(POOL.X_train, POOL.y_train)
    model = xgb.train(XGB, rows, 200, callbacks=[callback, stopping], evals_result=log)
    lengths = [entry["tcpr_relative_length"] for entry in callback.history]
    assert log == {"tcpr": {"tcpr_relative_length": lengths}}
    assert model.best_iteration == np.argmin(lengths)

    callback = LIGHTGBM.Callback(*POOL.unlabelled, period=1, join_early_stopping=True)
    train_lightgbm(5, lgb.record_evaluation(log), callback)
    assert log == {
        "tcpr": {"tcpr_relative_length": [entry["tcpr_relative_length"] for entry in callback.history]}
    }
