import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tcpr_plugins as tcpr
from tests.messages import warns
from tests.pools import noisy

SCORES, LABELS = noisy(500)
GOOD = {"cal_scores": SCORES[:200], "y_cal": LABELS[:200], "test_scores": SCORES[200:]}


def spoiled(values, bad):
    return [*values[:7], bad, *values[8:]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cal_scores": spoiled(SCORES[:200], np.nan)}, "cal_scores has 1 missing.*position 7"),
        ({"test_scores": spoiled(SCORES[200:], -np.inf)}, r"test_scores has 1 .*\(-inf\)"),
        ({"y_cal": spoiled(LABELS[:200], None)}, "y_cal has 1 missing"),
        ({"y_cal": pd.array(spoiled(range(200), None), "Int64")}, "y_cal has 1 missing"),
        ({"y_cal": np.ma.masked_less(LABELS[:200], 0)}, "y_cal has masked"),
        ({"y_cal": ["good", "bad"] * 100}, "y_cal must hold real numbers"),
        ({"y_cal": pd.Series(["1", "2"] * 100, dtype=object)}, "position 0 is '1'"),
        ({"y_cal": 2**53 + np.arange(200)}, "become equal as floats"),
        ({"y_cal": None}, "y_cal is None"),
        ({"y_cal": LABELS[:199]}, "cal_scores has 200 rows but y_cal has 199"),
        ({"test_scores": []}, "test_scores is empty"),
        ({"test_scores": 0.5}, "must be 1-D but is a single float"),
        ({"test_scores": [[1], [2, 3]]}, "not a flat sequence"),
        ({"cal_scores": np.ones((200, 2))}, r"cal_scores must be 1-D but has shape \(200, 2\)"),
        ({"confidence": 95}, "For 95%, pass 0.95"),
        ({"alpha": 0}, "alpha must lie strictly between 0 and 1"),
        ({"alpha": float("nan")}, "alpha must lie strictly between 0 and 1"),
        ({"alpha": "0.1"}, "alpha must be a number"),
        ({"delta": 0.1}, "must be smaller"),
        ({"confidence": 0.98, "delta": 0.02}, r"confidence \+ delta must be below 1"),
        ({"method": "adaptiv"}, "Did you mean 'adaptive'"),
        ({"score": "ndcg"}, "Unknown score 'ndcg'. Choose from: rank, value"),
        ({"envelope": "quantil"}, "Did you mean 'quantile'"),
        ({"ties": "first"}, "Choose from: model, random, raise"),
        ({"ties": "raise", "y_cal": np.round(LABELS[:200])}, "are tied with another"),
        ({"aplha": 0.1}, "Unknown option 'aplha'. Did you mean 'alpha'"),
        ({"seed": -1}, "seed must be an integer of at least 0"),
        ({"y_is_rank": "no"}, "y_is_rank must be True or False"),
        ({"bands": (0.1, 0.02)}, "bands must increase"),
        ({"bands": (10, 10)}, "bands must increase"),
        ({"bands": (2.0, 10.0)}, "Write ranks as integers, and shares strictly between 0 and 1"),
        ({"bands": (0.5, 10)}, "do not mix the two"),
        ({"bands": (0, 10)}, "Each rank in bands must be an integer of at least 1"),
        ({"bands": True}, "bands must be"),
        ({"bands": "Auto"}, 'bands must be "auto", ranks'),
        ({"qid_cal": [1] * 200}, "qid_cal and qid_test go together"),
        ({"qid_cal": [1] * 200, "qid_test": [1] * 299}, "qid_test has 299 rows"),
        (
            {"qid_cal": spoiled(["a"] * 200, None), "qid_test": ["a"] * 300},
            "qid_cal is missing at position 7",
        ),
        ({"qid_cal": [[1]] * 200, "qid_test": [1] * 300}, "not hashable"),
        ({"cal_scores": np.zeros(1_000_001), "y_cal": np.zeros(1_000_001)}, "limit .* is 1,000,000"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(tcpr.InputError, match=message):
        tcpr.from_scores(**{**GOOD, **change})


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"y_cal": np.argsort(np.argsort(-LABELS[:200])) + 1}, "reversed_labels"),
        ({"y_is_rank": True}, "reversed_labels"),
        ({"y_cal": np.ones(200)}, "constant_labels"),
        ({"cal_scores": np.ones(200), "test_scores": np.ones(300)}, "constant_scores"),
        ({"test_scores": SCORES[200:] + 1}, "not_random"),
        ({"test_scores": SCORES}, "repeated_rows"),
        (
            {"cal_scores": pd.Series(SCORES[:200]), "y_cal": pd.Series(LABELS[:200], range(199, -1, -1))},
            "misaligned_index",
        ),
        ({"bands": (0.02,)}, "too_few_items"),
    ],
)
def test_doubtful_input_gets_one_warning_at_the_callers_line(change, code):
    with pytest.warns(tcpr.CalibrationWarning) as caught:
        tcpr.from_scores(**{**GOOD, **change})
    assert [(warning.message.code, warning.filename) for warning in caught] == [(code, __file__)]


def test_a_short_band_is_named_with_what_it_has_and_needs():
    with warns("too_few_items") as heard:
        tcpr.from_scores(**GOOD, bands=(0.02,))
    assert heard[0].fields["bands"] == {"top 2%": (np.sum(np.sort(SCORES)[-10] <= SCORES[:200]), 10)}


@pytest.mark.parametrize(("y_is_rank", "cure"), [(False, "pass y_is_rank=True"), (True, "drop it")])
def test_the_cure_for_reversed_labels_fits_the_call(y_is_rank, cure):
    with warns("reversed_labels") as heard:
        tcpr.from_scores(**GOOD | {"y_cal": LABELS[:200] * (1 if y_is_rank else -1), "y_is_rank": y_is_rank})
    assert cure in heard[0]


@pytest.mark.parametrize(("options", "needed"), [({}, 10), ({"delta": 0.02}, 12), ({"confidence": 0.9}, 22)])
def test_too_few_calibration_items_give_the_full_range_and_the_size_needed(options, needed):
    n = needed - 1
    with warns("too_few_items", needed=needed):
        result = tcpr.from_scores(SCORES[:n], LABELS[:n], SCORES[200:], **options)
    assert (set(result.lower), set(result.upper)) == ({1}, {n + 300})
    assert np.isfinite(
        tcpr.from_scores(SCORES[:needed], LABELS[:needed], SCORES[200:], **options)._pools[0].thresholds
    )


def test_heavy_ties_do_not_look_like_a_biased_sample():
    scores = (SCORES > 1).astype(float)
    assert tcpr.from_scores(np.sort(scores[:200]), np.sort(LABELS[:200]), scores[200:]).m == 300


@pytest.mark.parametrize(
    "convert", [list, pd.Series, pl.Series, pa.array, pd.DataFrame, lambda values: values[:, None]]
)
def test_scores_and_labels_in_any_container(convert):
    expected, result = tcpr.from_scores(**GOOD), tcpr.from_scores(*map(convert, GOOD.values()))
    assert np.array_equal(result.lower, expected.lower)


@pytest.mark.parametrize("change", [{"alpha": 5}, {"score": "x"}, {"envelope": "x"}, {"y_cal": LABELS[:3]}])
def test_bad_input_is_refused_before_the_model_runs(change):
    def model(X):
        pytest.fail("The model was called.")

    with pytest.raises(tcpr.InputError):
        tcpr.rank_intervals(
            model, **{"X_cal": SCORES[:200], "y_cal": LABELS[:200], "X_test": SCORES[200:], **change}
        )


def test_a_bad_model_output_names_the_rows_it_came_from():
    with pytest.raises(tcpr.InputError, match="X_test: The output of <lambda> has 1 missing"):
        tcpr.rank_intervals(lambda X: X, SCORES[:200], LABELS[:200], spoiled(SCORES[200:], np.nan))


def test_a_pool_level_algorithm_is_called_once_and_cannot_see_the_split():
    calls = []

    def ranker(rows):
        calls.append(rows["item"].to_numpy())
        return rows["score"].rank(ascending=False, method="first")

    table = pd.DataFrame({"item": np.arange(500), "score": SCORES})
    result = tcpr.rank_intervals(
        tcpr.value_algorithm(ranker, returns_ranks=True), table[:200], LABELS[:200], table[200:]
    )
    assert [sorted(call) for call in calls] == [list(range(500))]
    assert 50 < (calls[0][:200] < 200).sum() < 110
    assert np.array_equal(result.upper, tcpr.from_scores(**GOOD).upper)
    assert result.to_frame().index.equals(table.index[200:])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch])
def test_a_pool_level_algorithm_gets_frames_joined_by_name(frame):
    ranker = tcpr.value_algorithm(lambda rows: rows["score"].to_numpy(), pool_level=True)
    cal = frame({"score": SCORES[:200], "other": np.zeros(200)})
    result = tcpr.rank_intervals(
        ranker, cal, LABELS[:200], frame({"other": np.zeros(300), "score": SCORES[200:]})
    )
    assert np.array_equal(result.scores, SCORES[200:])
    for columns in ({"score": SCORES[200:]}, {"score": SCORES[200:], "another": SCORES[200:]}):
        with pytest.raises(tcpr.InputError, match="different columns"):
            tcpr.rank_intervals(ranker, cal, LABELS[:200], frame(columns))


def test_joining_keeps_categorical_columns():
    def ranker(rows):
        assert list(rows["kind"].cat.categories) == ["b", "a"]
        return rows["score"]

    cal, test = (
        pd.DataFrame({"score": part, "kind": pd.Categorical([kind] * part.size)})
        for part, kind in ((SCORES[:200], "b"), (SCORES[200:], "a"))
    )
    assert (
        tcpr.rank_intervals(tcpr.value_algorithm(ranker, pool_level=True), cal, LABELS[:200], test).m == 300
    )


def test_a_torch_checkpoint_is_explained(tmp_path):
    (path := tmp_path / "last.ckpt").write_bytes(b"PK")
    with pytest.raises(tcpr.InputError, match="load_from_checkpoint"):
        tcpr.value_algorithm(path)
