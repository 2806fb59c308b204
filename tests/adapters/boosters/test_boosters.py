"""What the LightGBM and XGBoost adapters have in common."""

import copy
import gzip
import pickle
from decimal import Decimal
from operator import itemgetter
from types import MethodType

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import tcpr_plugins as tcpr
from tests.adapters.models import (
    ARRAY,
    FRAME,
    GAPPY,
    GAPPY_Y,
    GRADES,
    LABELLED,
    LABELLED_Y,
    QID,
    ROWS,
    SPARSE,
    ZEROED,
    Y,
    booster_of,
    fit_labelled,
    lightgbm_model,
    margins,
    saved,
    xgboost_model,
)
from tests.adapters.pickles import private_names
from tests.messages import refuses, warns

FRAMES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
    "arrow-backed": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
}
each_frame = pytest.mark.parametrize("convert", FRAMES.values(), ids=FRAMES)


@pytest.fixture(scope="module", params=[lightgbm_model, xgboost_model], ids=["lightgbm", "xgboost"])
def make(request):
    return request.param


@pytest.fixture(scope="module")
def named(make):
    return make().fit(FRAME, Y)


@pytest.fixture(scope="module")
def unnamed(make):
    return make().fit(ARRAY, Y)


@pytest.fixture(scope="module")
def labelled(make):
    return fit_labelled(make)


def fit_ranker(make, X):
    return make("Ranker").fit(X, GRADES, group=np.bincount(QID))


def score(model, X, **options):
    return tcpr.value_algorithm(model, **options)(X)


@each_frame
def test_a_ranker_conforms(make, convert, tmp_path):
    ranker = fit_ranker(make, FRAME)
    tcpr.check_adapter(ranker, convert(FRAME), ranker.predict(FRAME), path=saved(ranker, tmp_path))


@pytest.mark.parametrize("convert", [np.array, np.asfortranarray, np.ndarray.tolist, scipy.sparse.csr_array])
def test_a_booster_conforms(unnamed, convert):
    tcpr.check_adapter(booster_of(unnamed), convert(ARRAY), unnamed.predict(ARRAY))


def test_it_describes_the_model(named, unnamed):
    algorithm = tcpr.value_algorithm(named, iterations=4)
    assert algorithm.description.endswith("(4 of 10 rounds)")
    assert (algorithm.details["rounds"], algorithm.details["total_rounds"]) == (4, 10)
    assert (algorithm.n_features, algorithm.feature_names[2:]) == (4, ("age", "größe"))
    assert tcpr.value_algorithm(unnamed).feature_names is None


@each_frame
def test_columns_are_matched_by_name(named, convert):
    shuffled = FRAME.iloc[:, ::-1].assign(qid=QID, note="text", seen=pd.Timestamp("2020-01-01"))
    for model in (named, booster_of(named), named.predict):
        assert_array_equal(score(model, convert(shuffled)), named.predict(FRAME))
    with refuses("missing_columns", missing=("age",)):
        score(named, convert(FRAME.drop(columns="age")))


def test_an_array_goes_by_position_into_a_named_model(named):
    assert_array_equal(score(named, ARRAY), named.predict(FRAME))


@each_frame
def test_a_frame_goes_by_position_into_an_unnamed_model_without_its_qid(unnamed, convert):
    with_qid = pd.concat([pd.DataFrame({"qid": QID}), FRAME], axis=1)
    assert_array_equal(score(unnamed, convert(with_qid)), unnamed.predict(ARRAY))


def test_qid_is_kept_when_it_is_a_feature(make):
    frame = FRAME.assign(qid=QID)
    model = make().fit(frame, Y + QID)
    assert_array_equal(score(model, frame.iloc[:, ::-1]), model.predict(frame))


def test_columns_named_by_numbers(make):
    frame = pd.DataFrame(ARRAY)
    model = make().fit(frame, Y)
    assert_array_equal(score(model, frame.iloc[:, ::-1]), model.predict(frame))


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (ARRAY[:, :3], "3 column.* takes 4"),
        (np.hstack([ARRAY, ARRAY]), "8 column.* takes 4"),
        (SPARSE[:, :3], "3 column.* takes 4"),
        (FRAME.iloc[:, :3], "3 column.* takes 4"),
        ([np.ones(3)], "3 column.* takes 4"),
        (ARRAY[0], "2-D"),
        ([1.0, 2.0, 3.0, 4.0], "2-D"),
        (FRAME[:0], "no rows"),
        ([[1, 2, 3, 4], [1]], "cannot be read as a table"),
        (ARRAY.astype(str), "real numbers"),
        (ARRAY.astype(complex), "real numbers"),
        (FRAME.assign(age="old"), "'age'"),
        (FRAME.assign(age=pd.Categorical(GRADES)), "'age'"),
        (FRAME.assign(age=pd.Timestamp("2020-01-01")), "'age'"),
        (pl.from_pandas(FRAME).lazy(), "lazy"),
        ("test.svm", "Read the file first"),
        (None, "NoneType"),
    ],
)
def test_bad_rows_are_refused(unnamed, X, message):
    with pytest.raises(tcpr.InputError, match=message):
        score(unnamed, X)


@each_frame
def test_nulls_are_missing_values(make, convert):
    plain = pd.DataFrame({"a": GAPPY[:, 0], "b": np.round(10 * GAPPY[:, 1]), "c": np.ceil(GAPPY[:, 2])})
    plain["d"] = np.round(GAPPY[:, 3], 2)
    model = make().fit(plain, GAPPY_Y)
    nullable = plain.astype({"a": "Float64", "b": "Int32", "c": "boolean"})
    nullable["d"] = [None if np.isnan(value) else Decimal(f"{value:.2f}") for value in plain["d"]]
    assert_array_equal(score(model, convert(nullable)), model.predict(plain))


def test_masked_entries_are_missing_values(make):
    model = make().fit(GAPPY, GAPPY_Y)
    assert_array_equal(score(model, np.ma.array(ZEROED, mask=np.isnan(GAPPY))), model.predict(GAPPY))


def test_infinite_features_are_scored_as_the_library_does(unnamed):
    X = np.where(ARRAY > 0.9, np.inf, ARRAY)
    assert_array_equal(score(unnamed, X), unnamed.predict(X))


@each_frame
def test_categories_are_matched_by_label(labelled, convert, tmp_path):
    rows = (LABELLED["shop"] != "west").to_numpy()
    other = LABELLED[rows].reset_index(drop=True).iloc[:, ::-1]
    other["shop"] = other["shop"].cat.set_categories(["north", "unused", "east"])
    if convert is pl.from_pandas:  # polars has no categories of integers.
        labelled = type(labelled)(**labelled.get_params()).fit(LABELLED.astype({"floor": int}), LABELLED_Y)
        other, expected = other.astype({"floor": int}), labelled.predict(LABELLED.astype({"floor": int}))
    else:
        other["floor"] = pd.Categorical(other["floor"].astype("int32"), np.int32([9, 5, 7]))
        expected = labelled.predict(LABELLED)
    for model in (labelled, saved(labelled, tmp_path)):
        assert_array_equal(score(model, convert(other)), expected[rows])
        assert_array_equal(score(model, convert(other.astype({"shop": str}))), expected[rows])


def test_a_model_with_categories_conforms_and_lists_them(labelled, tmp_path):
    path = saved(labelled, tmp_path)
    tcpr.check_adapter(labelled, LABELLED, labelled.predict(LABELLED), path=path)
    for model in (labelled, path):
        assert tcpr.value_algorithm(model).details["categories"] == {
            1: ["west", "east", "north"],
            2: [5, 7, 9],
        }


@pytest.mark.parametrize("dtype", ["category", "string", "string[pyarrow]", object, float])
def test_a_batch_may_have_no_label_at_all(labelled, dtype, tmp_path):
    gaps = LABELLED.assign(shop=LABELLED["shop"].where(np.arange(ROWS) >= 5))
    batch = gaps[:5].assign(shop=pd.Series([None] * 5, dtype=dtype))
    for model in (labelled, saved(labelled, tmp_path)):
        assert_array_equal(score(model, batch), labelled.predict(gaps)[:5])


def test_a_blank_column_does_not_hide_codes_in_place_of_labels(labelled):
    with pytest.raises(tcpr.InputError, match="categor"):
        score(labelled, LABELLED.assign(clicks=np.nan, shop=LABELLED["shop"].cat.codes))


def test_numbers_in_place_of_categories_are_refused(labelled):
    codes = LABELLED.assign(shop=LABELLED["shop"].cat.codes)
    for X in (codes, LABELLED.astype({"floor": int}), codes.astype(float).to_numpy()):
        with pytest.raises(tcpr.InputError, match="categor"):
            score(labelled, X)


@pytest.mark.parametrize("form", ["csr_matrix", "csr_array", "csc_matrix", "coo_array", "lil_matrix"])
def test_an_absent_entry_means_what_it_does_to_the_library(make, form):
    model = make().fit(GAPPY, GAPPY_Y)
    expected = {"zero": model.predict(ZEROED), "missing": model.predict(GAPPY)}
    assert np.abs(expected["zero"] - expected["missing"]).max() > 1
    X = getattr(scipy.sparse, form)(SPARSE)
    default = tcpr.value_algorithm(model)
    assert default.details["absent"] == ("zero" if make is lightgbm_model else "missing")
    assert_array_equal(default(X), model.predict(SPARSE))
    for absent in expected:
        assert_array_equal(score(model, X, absent=absent), expected[absent])


@pytest.mark.parametrize("absent", ["zero", "missing"])
def test_stored_zeros_are_values_in_every_block(make, absent, monkeypatch):
    for package in ("tcpr_lightgbm", "tcpr_xgboost"):
        monkeypatch.setattr(f"{package}.scoring._BLOCK_CELLS", 4 * 150)
    model, X = make().fit(GAPPY, GAPPY_Y), SPARSE.copy()
    X.data[::3] = 0
    dense = np.where(np.isnan(GAPPY), 0 if absent == "zero" else np.nan, X.toarray())
    assert_array_equal(score(model, X, absent=absent), model.predict(dense))


def test_integer_and_repeated_sparse_entries(make):
    counts = np.random.default_rng(0).integers(1, 9, ARRAY.shape)
    model = make().fit(2.0 * counts, counts @ [3, -2, 1, 1])
    once = scipy.sparse.csr_matrix(counts)
    twice = scipy.sparse.csr_matrix((once.data.repeat(2), once.indices.repeat(2), 2 * once.indptr))
    assert_array_equal(score(model, twice), model.predict(2.0 * counts))
    assert twice.nnz == 2 * once.nnz


def test_a_classifier_gives_margins(make):
    model = make("Classifier").fit(ARRAY, GRADES > 0)
    tcpr.check_adapter(model, ARRAY, margins(model, ARRAY))
    assert_allclose(score(model, ARRAY, output="prediction"), model.predict_proba(ARRAY)[:, 1])
    with pytest.raises(tcpr.InputError, match="gives labels"):
        tcpr.value_algorithm(model.predict)


def test_a_link_function_is_applied_on_request(make):
    model = make(objective="poisson" if make is lightgbm_model else "count:poisson").fit(ARRAY, GRADES)
    assert_allclose(np.exp(score(model, ARRAY)), model.predict(ARRAY), rtol=1e-5)
    assert_array_equal(score(model, ARRAY, output="prediction"), model.predict(ARRAY))
    assert_array_equal(score(model.predict, ARRAY), model.predict(ARRAY))


def test_a_custom_objective(make, tmp_path):
    model = make(objective=lambda y, scores: (scores - y, np.ones_like(y))).fit(ARRAY, Y)
    tcpr.check_adapter(model, ARRAY, margins(model, ARRAY), path=saved(model, tmp_path))


def test_multi_class_and_unfitted_models_are_refused(make, tmp_path):
    model = make("Classifier").fit(ARRAY, GRADES)
    for form in (model, booster_of(model), saved(model, tmp_path)):
        with pytest.raises(tcpr.InputError, match="4 outputs"):
            tcpr.value_algorithm(form)
    with pytest.raises(tcpr.InputError, match="not fitted"):
        tcpr.value_algorithm(make("Ranker"))


def test_an_overridden_predict_is_never_bypassed(make):
    class Reversed(type(make())):
        def predict(self, X):
            return -super().predict(X)

    model = make().fit(ARRAY, Y)
    expected = -model.predict(ARRAY)
    model.__class__ = Reversed
    with pytest.raises(tcpr.InputError, match=r"Pass model\.predict"):
        tcpr.value_algorithm(model)
    assert_array_equal(score(model.predict, ARRAY), expected)


@pytest.mark.parametrize("where", ["subclass", "instance", "library"])
@pytest.mark.parametrize(("kind", "name"), [("Regressor", "predict"), ("Classifier", "predict_proba")])
def test_an_override_is_seen_wherever_it_is_made(make, where, kind, name, monkeypatch):
    model = make(kind).fit(FRAME, GRADES > 0)
    original = getattr(type(model), name)

    def reverse(self, X):
        return 1 - original(self, X)

    if where == "subclass":
        model.__class__ = type("Reversed", (type(model),), {name: reverse})
    elif where == "instance":
        setattr(model, name, MethodType(reverse, model))
    else:
        monkeypatch.setattr(type(model), name, reverse, raising=False)
    for holder in (model, make_pipeline(model)):
        with pytest.raises(tcpr.InputError, match=rf"Pass model\.{name} "):
            tcpr.value_algorithm(holder)
    expected = reverse(model, FRAME).reshape(ROWS, -1)[:, -1]
    assert_array_equal(score(getattr(model, name), FRAME), expected)


def test_a_booster_s_own_subclass_is_never_bypassed(unnamed):
    booster = copy.copy(booster_of(unnamed))
    booster.__class__ = type("First", (type(booster),), {"predict": lambda self, X: X[:, 0]})
    with pytest.raises(tcpr.InputError, match=r"Pass model\.predict"):
        tcpr.value_algorithm(booster)
    assert_array_equal(score(booster.predict, ARRAY), ARRAY[:, 0])


def test_two_classes_with_an_output_each_give_the_second_s_probability(make):
    objective = "multiclass" if make is lightgbm_model else "multi:softprob"
    model = make("Classifier", objective=objective, num_class=2).fit(FRAME, GRADES > 0)
    assert_array_equal(score(model.predict_proba, FRAME), model.predict_proba(FRAME)[:, 1])


def test_a_pickle_names_no_private_class_and_keeps_the_options(make, named):
    pipeline = make_pipeline(StandardScaler(), make()).fit(FRAME, Y)
    for model in (named, named.predict, pipeline):
        algorithm = tcpr.value_algorithm(model, iterations=4)
        assert private_names(algorithm) == set()
        again = pickle.loads(pickle.dumps(algorithm))
        assert again.description == algorithm.description
        assert_array_equal(again(FRAME), algorithm(FRAME))


def test_starting_margins_come_from_a_function_of_the_rows(make):
    option = "init_score" if make is lightgbm_model else "base_margin"
    start = 5 * np.sin(np.arange(ROWS))
    model = make().fit(FRAME, Y + start, **{option: start})
    expected = (
        model.predict(FRAME) + start if option == "init_score" else model.predict(FRAME, base_margin=start)
    )
    tcpr.check_adapter(model, FRAME.assign(start=start), expected, **{option: itemgetter("start")})
    with pytest.raises(tcpr.InputError, match="must be a function"):
        tcpr.value_algorithm(model, **{option: start})
    with pytest.raises(tcpr.InputError, match=f"{option} has 3 rows"):
        score(model, FRAME, **{option: lambda X: [1, 2, 3]})


def test_a_count_of_rounds_gives_the_model_of_that_round(make, unnamed):
    tcpr.check_adapter(
        unnamed, ARRAY, make(n_estimators=4).fit(ARRAY, Y).predict(ARRAY), iterations=np.int8(4)
    )


@pytest.mark.parametrize(
    "options",
    [{"iterations": count} for count in (0, -1, 11, 2.0, True, "last")]
    + [{"absent": "nan"}, {"output": "raw"}, {"iteration": 3}],
    ids=str,
)
def test_bad_options_are_refused(unnamed, options):
    with pytest.raises(tcpr.InputError, match=next(iter(options))):
        tcpr.value_algorithm(unnamed, **options)


@pytest.mark.filterwarnings("ignore:.*booster=(dart|gblinear)` is deprecated")
def test_dart_is_predicted_in_full(make, tmp_path):
    dart = {"boosting_type": "dart"} if make is lightgbm_model else {"booster": "dart", "rate_drop": 0.3}
    model = make(**dart).fit(ARRAY, Y)
    path = saved(model, tmp_path)
    tcpr.check_adapter(model, ARRAY, model.predict(ARRAY), path=path)
    for form in (model, path):
        with warns("dart_cut_short"):
            tcpr.value_algorithm(form, iterations=3)


def test_a_file_is_known_by_its_content_even_gzipped(named, tmp_path):
    path = tmp_path / "no hint"
    path.write_bytes(gzip.compress(saved(named, tmp_path).read_bytes()))
    assert_array_equal(score(str(path), FRAME), named.predict(FRAME))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(tcpr.InputError, match="truncated or damaged"):
        tcpr.value_algorithm(path)


def test_tied_scores_get_equal_intervals_and_constant_ones_a_warning(make):
    stump = make(n_estimators=1).fit(ARRAY, Y)
    result = tcpr.rank_intervals(stump, ARRAY[:200], Y[:200], ARRAY[200:])
    scores = stump.predict(ARRAY[200:])
    assert len(set(zip(scores, result.lower, result.upper, strict=True))) == len(set(scores)) <= 8
    constant = make(min_child_weight=1e9).fit(ARRAY, Y)
    with warns("constant_scores"):
        tcpr.rank_intervals(constant, ARRAY[:200], Y[:200], ARRAY[200:])
