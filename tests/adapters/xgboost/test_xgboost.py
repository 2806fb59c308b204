import json
import re
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_svmlight_file

import tcpr_plugins as tcpr
from tcpr_xgboost.scoring import is_dart, make_dmatrix
from tests.adapters.models import (
    ARRAY,
    FRAME,
    GAPPY,
    GAPPY_Y,
    GRADES,
    LABELLED,
    LABELLED_Y,
    QID,
    SPARSE,
    ZEROED,
    Y,
    fit_labelled,
    saved,
    xgboost_model,
)
from tests.messages import refuses, warns


@pytest.fixture(scope="module")
def named():
    return xgboost_model().fit(FRAME, Y)


@pytest.fixture(scope="module")
def labelled():
    return fit_labelled(xgboost_model)


@pytest.fixture(scope="module")
def stopped():
    model = xgboost_model(n_estimators=100, learning_rate=0.9, max_depth=6, early_stopping_rounds=5)
    return model.fit(ARRAY[:200], Y[:200], eval_set=[(ARRAY[200:], Y[200:])], verbose=False)


@pytest.mark.parametrize("convert", [np.array, xgboost.DMatrix])
@pytest.mark.parametrize("suffix", [".json", ".ubj"])
def test_the_best_iteration_is_used_on_every_route(stopped, convert, suffix, tmp_path):
    booster, path = stopped.get_booster(), saved(stopped, tmp_path, suffix)
    best, everything = stopped.predict(ARRAY), booster.inplace_predict(ARRAY)
    assert np.abs(best - everything).max() > 0.01
    for model in (stopped, booster):
        tcpr.check_adapter(model, convert(ARRAY), best, path=path)
        assert_allclose(tcpr.value_algorithm(model, iterations="all")(convert(ARRAY)), everything, atol=1e-6)
    assert tcpr.value_algorithm(path).details["rounds"] == stopped.best_iteration + 1


def test_a_bound_method_keeps_its_own_rounds(stopped):
    booster = stopped.get_booster()
    assert_array_equal(tcpr.value_algorithm(booster.predict)(ARRAY), booster.inplace_predict(ARRAY))
    assert_array_equal(tcpr.value_algorithm(stopped.predict)(ARRAY), stopped.predict(ARRAY))


def test_a_stale_best_iteration_is_reported_and_can_be_overridden(stopped):
    continued = xgboost.train({}, xgboost.DMatrix(ARRAY, Y), 7, xgb_model=stopped.get_booster())
    best = stopped.best_iteration + 1
    assert tcpr.value_algorithm(continued).description == f"XGBoost ({best} of {best + 12} rounds)"
    assert_array_equal(
        tcpr.value_algorithm(continued, iterations="all")(ARRAY), continued.inplace_predict(ARRAY)
    )


@pytest.mark.filterwarnings("ignore:.*booster=(dart|gblinear)` is deprecated")
def test_gblinear(tmp_path):
    model = xgboost_model(booster="gblinear", early_stopping_rounds=2)
    model.fit(FRAME, Y, eval_set=[(FRAME, -Y)], verbose=False)
    for X in (FRAME, ARRAY):
        tcpr.check_adapter(model, X, model.predict(FRAME), path=saved(model, tmp_path))
    with pytest.raises(tcpr.InputError, match="gblinear"):
        tcpr.value_algorithm(model, iterations=1)
    with pytest.raises(tcpr.InputError, match="inf"):
        tcpr.value_algorithm(model)(np.full((2, 4), np.inf))


def test_the_missing_value_is_forwarded(tmp_path):
    X = np.nan_to_num(GAPPY, nan=0.25)
    model = xgboost_model(missing=0.25).fit(X, GAPPY_Y)
    path, expected = saved(model, tmp_path), model.predict(X)
    assert np.abs(tcpr.value_algorithm(path)(X) - expected).max() > 1
    assert_array_equal(tcpr.value_algorithm(path, missing=0.25)(X), expected)
    for rows in (X, pd.DataFrame(X), xgboost.DMatrix(X, missing=0.25)):
        assert_array_equal(tcpr.value_algorithm(model)(rows), expected)
    with pytest.raises(tcpr.InputError, match=r"missing=0\.25"):
        tcpr.value_algorithm(model)(xgboost.DMatrix(X))
    with pytest.raises(tcpr.InputError, match="missing must be"):
        tcpr.value_algorithm(model, missing="NA")


def test_it_guesses_whether_training_saw_gaps():
    for X, expected in ((GAPPY, True), (SPARSE, True), (ZEROED, False)):
        details = tcpr.value_algorithm(xgboost_model().fit(X, GAPPY_Y)).details
        assert details["trained_with_missing"] is expected


def test_a_dmatrix_is_checked(named):
    algorithm = tcpr.value_algorithm(named)
    for X in (FRAME, ARRAY):
        assert_array_equal(algorithm(xgboost.DMatrix(X)), named.predict(FRAME))
    assert_array_equal(algorithm(xgboost.DMatrix(FRAME, base_margin=Y)), named.predict(FRAME, base_margin=Y))
    with pytest.raises(tcpr.InputError, match=r"width 3, but the model takes 4"):
        algorithm(xgboost.DMatrix(ARRAY[:, :3]))
    with pytest.raises(tcpr.InputError, match="name or order"):
        algorithm(xgboost.DMatrix(FRAME.iloc[:, ::-1]))
    with pytest.raises(tcpr.InputError, match="leave out the options"):
        tcpr.value_algorithm(named, absent="zero")(xgboost.DMatrix(FRAME))
    with warns("binned_rows"):
        algorithm(xgboost.QuantileDMatrix(FRAME))


def test_a_dmatrix_with_categories(labelled):
    def matrix(shop):
        return xgboost.DMatrix(LABELLED.assign(shop=shop), enable_categorical=True)

    shop = LABELLED["shop"].cat
    tcpr.check_adapter(
        labelled, matrix(shop.reorder_categories(["north", "west", "east"])), labelled.predict(LABELLED)
    )
    for wrong in (shop.codes, shop.rename_categories({"east": "deep"})):
        with refuses("unseen_labels"):
            tcpr.value_algorithm(labelled)(matrix(wrong))


def test_an_unseen_label_is_never_read_as_its_neighbour(labelled):
    with pytest.raises(tcpr.InputError, match=r"'shop'.*never saw.*'mid'"):
        tcpr.value_algorithm(labelled)(LABELLED.assign(shop="mid"))


def test_labels_beyond_ascii_are_matched_or_refused():
    frame = LABELLED.assign(shop=LABELLED["shop"].cat.rename_categories(["é", "a", "b"]))
    model = fit_labelled(xgboost_model, frame)
    tcpr.check_adapter(model, frame, model.predict(frame))
    rows = (frame["shop"] == "a").to_numpy()
    try:
        scores = tcpr.value_algorithm(model)(frame[rows].astype({"shop": str}))
    except tcpr.InputError as error:
        assert "garbled" in str(error)  # noqa: PT017
    else:
        assert_array_equal(scores, model.predict(frame)[rows])


SCRIPTS = [
    ["北京", "大阪", "東京"],
    ["北京市", "大阪府", "東京都"],
    ["Киев", "Омск", "Сочи"],
    ["Genève", "Köln", "Ulm"],
    ["Bern", "Zürich", "Genève"],
    ["éa", "b", "c"],
    ["🙂", "🙁", "😐"],
]


@pytest.mark.parametrize("labels", SCRIPTS, ids=lambda labels: labels[0].encode().hex())
def test_a_label_in_any_script_is_never_silently_scored_as_another(labels):
    frame = LABELLED.assign(shop=LABELLED["shop"].cat.rename_categories(labels))
    model = fit_labelled(xgboost_model, frame)
    codes = frame.apply(lambda column: column.cat.codes if column.dtype == "category" else column)
    expected = model.get_booster().inplace_predict(codes.to_numpy(), validate_features=False)
    for order in permutations(labels):
        for convert in (pd.DataFrame, partial(xgboost.DMatrix, enable_categorical=True)):
            X = convert(frame.assign(shop=frame["shop"].cat.reorder_categories(order)))
            try:
                with tcpr.collected_warnings() as advice:
                    scores = tcpr.value_algorithm(model)(X)
            except tcpr.InputError:
                assert list(order) != labels
                continue
            assert np.array_equal(scores, expected) or (advice and list(order) != labels)


@pytest.mark.parametrize(
    ("labels", "given"), [(["Genève", "Köln", "Ulm"], ["Genève", "Köln", "Uri"]), (["éa", "b", "c"], ["b"])]
)
def test_a_piece_of_a_garbled_label_is_not_taken_for_a_match(labels, given):
    frame = LABELLED.assign(shop=LABELLED["shop"].cat.rename_categories(labels))
    model = fit_labelled(xgboost_model, frame)
    rows = frame[: len(given)].assign(shop=given)
    try:
        with tcpr.collected_warnings() as advice:
            scores = tcpr.value_algorithm(model)(rows)
    except tcpr.InputError:
        return
    if not advice:  # A version that stores its labels whole.
        assert set(given) <= set(labels)
        assert_array_equal(scores, model.predict(rows.astype({"shop": frame["shop"].dtype})))


def test_labels_that_survive_garbling_are_matched_from_text():
    frame = LABELLED.assign(shop=LABELLED["shop"].cat.rename_categories(["Genève", "Köln", "Winterthur"]))
    model, rows = fit_labelled(xgboost_model, frame), (frame["shop"] != "Winterthur").to_numpy()
    scores = tcpr.value_algorithm(model)(frame[rows].astype({"shop": str}))
    assert_array_equal(scores, model.predict(frame)[rows])


@pytest.mark.parametrize("suffix", [".json", ".ubj"])
@pytest.mark.parametrize("shift", [50, -0.001])
def test_a_base_score_written_as_a_list_is_kept_for_older_versions(suffix, shift, tmp_path, monkeypatch):
    model = xgboost_model(base_score=shift).fit(ARRAY, Y)
    path = saved(model, tmp_path, suffix)
    if suffix == ".json":
        path.write_text(re.sub(r'(?<="base_score":")([^"[]+)', r"[\1]", path.read_text()))
    loaded, booster = [], xgboost.Booster
    monkeypatch.setattr(xgboost, "__version__", "2.1.1")
    monkeypatch.setattr(
        xgboost, "Booster", lambda model_file: loaded.append(model_file) or booster(model_file=model_file)
    )
    assert_array_equal(tcpr.load_model(path).inplace_predict(ARRAY), model.predict(ARRAY))
    assert not re.search(rb"(?s)base_score.{1,12}\[", loaded[0])


def test_a_model_trained_on_polars_categories():
    shop = LABELLED["shop"].cat.rename_categories(["é", "a", "b"])
    frame = pl.DataFrame(
        {"clicks": ARRAY[:, 0], "shop": pl.Series(list(shop), dtype=pl.Enum(["b", "é", "a"]))}
    )
    model = fit_labelled(xgboost_model, frame)
    for X in (frame, frame.cast({"shop": pl.String})):
        tcpr.check_adapter(model, X, model.predict(frame))


def test_a_model_without_recorded_labels_warns(tmp_path):
    model = xgboost_model().fit(LABELLED, LABELLED_Y)
    path = saved(model, tmp_path)
    document = json.loads(path.read_text())
    document["learner"]["gradient_booster"]["model"].pop("cats", None)
    path.write_text(json.dumps(document))
    for X in (LABELLED, xgboost.DMatrix(LABELLED, enable_categorical=True)):
        with warns("unrecorded_labels"):
            assert_array_equal(tcpr.value_algorithm(path)(X), model.predict(LABELLED))
    with refuses("unrecorded_labels"):
        tcpr.value_algorithm(path)(LABELLED.astype({"shop": str, "floor": int}))


def test_a_ranker_trained_with_a_qid_column_does_not_want_it():
    frame = FRAME.assign(qid=QID)
    ranker = xgboost_model("Ranker").fit(frame, GRADES)
    for X in (frame, FRAME, pl.from_pandas(frame)):
        assert_array_equal(tcpr.value_algorithm(ranker.get_booster())(X), ranker.predict(frame))


def test_columns_with_two_levels():
    frame = FRAME.set_axis(pd.MultiIndex.from_product([["a", "b"], ["min", "max"]]), axis="columns")
    model = xgboost_model().fit(frame, Y)
    assert_array_equal(tcpr.value_algorithm(model)(frame.iloc[:, ::-1]), model.predict(frame))


@pytest.mark.parametrize(
    ("params", "y"),
    [
        ({"objective": "multi:softmax", "num_class": 2}, GRADES > 0),
        ({}, ARRAY[:, :2]),
        ({"multi_strategy": "multi_output_tree"}, ARRAY[:, :2]),
        ({"objective": "reg:quantileerror", "quantile_alpha": [0.1, 0.9]}, Y),
    ],
)
def test_several_outputs_are_refused(params, y, tmp_path):
    model = xgboost_model(n_estimators=2, **params).fit(ARRAY, y)
    for form in (model, saved(model, tmp_path)):
        with pytest.raises(tcpr.InputError, match="2 outputs"):
            tcpr.value_algorithm(form)


def test_an_empty_booster_is_refused():
    with pytest.raises(tcpr.InputError, match="not fitted"):
        tcpr.value_algorithm(xgboost.Booster())


@pytest.mark.parametrize("suffix", [".json", ".ubj"])
@pytest.mark.parametrize(
    "params",
    [
        {"tree_method": "exact", "gamma": 8, "max_depth": 6, "enable_categorical": False},
        {"grow_policy": "lossguide", "max_leaves": 7},
        {"num_parallel_tree": 3, "subsample": 0.5},
        {"booster": "dart", "rate_drop": 0.3},
        {"booster": "gblinear"},
        {"min_child_weight": 1e9},
        {"n_estimators": 0},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*booster=(dart|gblinear)` is deprecated")
def test_every_kind_of_sound_file_is_read_whatever_its_name(params, suffix, tmp_path):
    model = xgboost_model(**params).fit(GAPPY, GAPPY_Y)
    path = saved(model, tmp_path, suffix).rename(
        tmp_path / ("other.ubj" if suffix == ".json" else "other.json")
    )
    assert_array_equal(tcpr.value_algorithm(path)(GAPPY), model.predict(GAPPY))
    assert is_dart(tcpr.load_model(path)) == (params.get("booster") == "dart")


def test_reformatted_json_is_read(named, tmp_path):
    path = saved(named, tmp_path)
    document = dict(reversed(json.loads(path.read_bytes()).items()))
    path.write_text("\n" + json.dumps(document, indent=2, ensure_ascii=False), encoding="utf-8")
    assert_array_equal(tcpr.value_algorithm(path)(FRAME), named.predict(FRAME))
    path.write_text(json.dumps(document), encoding="utf-8")  # Now with \u escapes in a column's name.
    assert_array_equal(tcpr.value_algorithm(path)(FRAME), named.predict(FRAME))


def test_the_retired_binary_format_is_named(tmp_path):
    (tmp_path / "old.model").write_bytes(b"binf" + bytes(200))
    with pytest.raises(tcpr.InputError, match="retired binary format"):
        tcpr.load_model(tmp_path / "old.model")


def test_a_reusable_dmatrix_scores_as_the_rows_do(named, labelled):
    infinite = FRAME.mask(FRAME > 0.9, np.inf).mask(FRAME < 0.1, -np.inf)
    for model, X in ((named, infinite), (labelled, LABELLED)):
        booster = model.get_booster()
        scores = booster.predict(make_dmatrix(booster, X.iloc[:, ::-1]), validate_features=False)
        assert_array_equal(scores, model.predict(X))
    assert np.isinf(infinite).any(axis=None)


def test_a_ranker_from_2018_reproduces_its_stored_predictions(data_folder):
    X, _ = load_svmlight_file(data_folder / "mq2008" / "mq2008.test", zero_based=True)
    expected = np.loadtxt(data_folder / "xgboost_mq2008" / "mq2008.test.pred")
    path = data_folder / "xgboost_mq2008" / "model.json.gz"
    # The predictions came from Booster.predict, which runs past the best iteration.
    assert tcpr.value_algorithm(path).description == "XGBoost (40 of 540 rounds)"
    algorithm = tcpr.value_algorithm(path, iterations="all")
    assert_allclose(algorithm(X[:, :46]), expected, atol=1e-5)
    assert np.abs(algorithm(X[:, :46].toarray()) - expected).max() > 0.01


def test_numbers_in_a_categorical_column_with_no_recorded_labels_get_a_warning():
    codes = np.arange(100.0)[:, None] % 4
    booster = xgboost.train(
        {}, xgboost.DMatrix(codes, codes[:, 0], feature_types=["c"], enable_categorical=True), 2
    )
    with warns("numbers_as_codes"):
        tcpr.value_algorithm(booster)(pd.DataFrame(codes))
