"""What `calibrate_queries` and `predict` accept, refuse and warn about."""

import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tcpr_plugins as tcpr
from tests.messages import warns
from tests.queries.data import Data, ScorePlugin, calibrate, generate, predict

CAL, NEW = generate(0, 60, decimals=1), generate(1, 20, decimals=1)


def identity(X):
    return X


def bounds(result):
    return result.lower.tolist(), result.upper.tolist()


EXPECTED = bounds(predict(calibrate(CAL), NEW))


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda qid: qid.astype(np.float32) / 4,
        lambda qid: qid.astype(np.uint64) + np.uint64(2**63),
        lambda qid: qid.astype("datetime64[D]"),
        lambda qid: [f"q{code}" for code in qid],
        lambda qid: [("user", code % 7, code // 7) for code in qid.tolist()],
        lambda qid: [code // 2 if code % 2 else str(code // 2) for code in qid.tolist()],
        lambda qid: [uuid.UUID(int=code) for code in qid.tolist()],
        lambda qid: pd.Series(pd.Categorical(qid, categories=range(100))),
        lambda qid: pd.MultiIndex.from_arrays([qid % 7, qid // 7]),
        lambda qid: pl.Series(qid).cast(pl.String),
        pa.array,
    ],
)
def test_any_hashable_ids(convert):
    calibrator = tcpr.calibrate_queries(identity, CAL.scores, CAL.y, qid=convert(CAL.qid))
    assert bounds(calibrator.predict(NEW.scores, qid=convert(NEW.qid))) == EXPECTED


@pytest.mark.parametrize("convert", [list, np.int32, np.float64, pd.Series])
def test_group_sizes(convert):
    calibrator = tcpr.calibrate_queries(identity, CAL.scores, CAL.y, group=convert(np.bincount(CAL.qid)))
    assert bounds(calibrator.predict(NEW.scores, group=convert(np.bincount(NEW.qid)))) == EXPECTED


@pytest.mark.parametrize("score", ["rank", "value"])
def test_row_order_and_company_do_not_matter(score):
    rng, calibrator = np.random.default_rng(0), calibrate(CAL, score=score)
    assert calibrate(CAL.rows(rng.permutation(CAL.y.size)), score=score).thresholds == calibrator.thresholds
    whole = predict(calibrator, NEW)
    for rows in (rng.permutation(NEW.y.size), *NEW.queries()):
        assert bounds(predict(calibrator, NEW.rows(rows))) == (
            whole.lower[rows].tolist(),
            whole.upper[rows].tolist(),
        )


@pytest.mark.parametrize("score", ["RA", "VA"])
def test_equal_scores_get_equal_intervals_around_their_mid_rank(score):
    perfect = calibrate(Data(CAL.qid + np.arange(CAL.y.size), np.arange(CAL.y.size), CAL.qid), score=score)
    result = perfect.predict_from_scores([5, 1, 5, 9, 7], group=[4, 1])
    assert result.predicted_rank.tolist() == [2.5, 4, 2.5, 1, 1]
    assert bounds(result) == ([2, 4, 2, 1, 1], [3, 4, 3, 1, 1])


def test_y_is_rank():
    calibrator = calibrate(CAL._replace(y=3 - CAL.y), y_is_rank=True)
    result = predict(calibrator, NEW)
    assert bounds(result) == EXPECTED
    assert result.evaluate(3 - NEW.y).fcp == predict(calibrate(CAL), NEW).evaluate(NEW.y).fcp


@pytest.mark.parametrize(("ties", "scores"), [("model", np.zeros(4000)), ("random", np.arange(4000))])
def test_ties_are_broken_by_seeded_keys_and_never_by_position(ties, scores):
    def ranks(seed):
        result = calibrate(CAL, ties=ties, seed=seed).predict_from_scores(scores, group=[4] * 1000)
        return result.true_ranks(np.zeros(4000)).reshape(1000, 4)

    assert np.array_equal(np.sort(ranks(0)), np.tile([1, 2, 3, 4], (1000, 1)))
    assert ranks(0).mean(axis=0) == pytest.approx([2.5] * 4, abs=0.15)
    assert np.array_equal(ranks(0), ranks(0))
    assert not np.array_equal(ranks(0), ranks(1))


def test_queries_that_come_one_to_a_call_do_not_share_their_keys():
    calibrator = calibrate(CAL, ties="random")
    results = (calibrator.predict_from_scores([step, 0], group=[2]) for step in range(1, 201))
    assert np.mean([result.true_ranks([0, 0])[0] for result in results]) == pytest.approx(1.5, abs=0.12)


def test_ties_raise_looks_only_within_a_query():
    y = np.arange(20) // 2 + np.arange(20) % 2
    assert calibrate(Data(-y, -y, np.arange(20) // 2), ties="raise").thresholds == (0,)
    with pytest.raises(tcpr.InputError, match="ties='raise'"):
        calibrate(CAL, ties="raise")


def test_a_pool_level_algorithm_is_called_once_for_each_query():
    seen = []

    def rank(frame):
        seen.append(frame["qid"].unique().item())
        return frame["x"].rank(ascending=False)

    cal, new = (pd.DataFrame({"x": data.scores, "qid": data.qid}) for data in (CAL, NEW))
    calibrator = tcpr.calibrate_queries(
        tcpr.value_algorithm(rank, returns_ranks=True), cal, CAL.y, qid=CAL.qid
    )
    assert bounds(calibrator.predict(new, qid=NEW.qid)) == EXPECTED
    assert seen == [*range(60), *range(20)]


def test_rows_that_cannot_be_counted():
    calibrator = tcpr.calibrate_queries(lambda X: list(X), iter(CAL.scores), CAL.y, qid=CAL.qid)
    assert bounds(calibrator.predict(iter(NEW.scores), qid=NEW.qid)) == EXPECTED
    with pytest.raises(tcpr.InputError, match="cannot be split"):
        tcpr.calibrate_queries(tcpr.value_algorithm(identity, pool_level=True), iter([1]), [1], group=[1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, r"pass qid .* group=\[4\]"),
        ({"qid": [1, 1, 2, 2], "group": [2, 2]}, "only one"),
        ({"qid": [1, 1, 2]}, "qid has 3 rows but X has 4"),
        ({"qid": [1, None, 2, 2]}, "qid is missing at position 1"),
        ({"group": [1, 1, 2, 2]}, "add up to 6, but X has 4"),
        ({"group": [4, 0]}, "position 1 is 0"),
        ({"group": [5, -1]}, "position 1 is -1"),
        ({"group": [1.5, 2.5]}, "whole numbers"),
        ({"group": 4}, "group must be 1-D"),
        ({"group": [4], "y": [1, 2]}, "X has 4 rows but y has 2"),
        ({"group": [4], "y": [1, 2, np.nan, 0]}, "y has 1 missing"),
        ({"group": [4], "X": []}, "X is empty"),
        ({"group": [4], "delta": 0.5}, "delta=0.5 does not apply"),
        ({"group": [4], "method": "paper"}, "method='paper' does not apply"),
        ({"group": [4], "envelope": "linear"}, "envelope='linear' does not apply"),
        ({"group": [4], "simulations": 10}, "simulations=10 does not apply"),
        ({"group": [4], "score": "valeu"}, "Did you mean 'value'"),
        ({"group": [4], "alpha": 10}, "alpha must lie"),
        ({"qid_cal": [1, 1, 2, 2]}, "Unknown option 'qid_cal'"),
    ],
)
def test_bad_input_is_refused_before_any_scoring(arguments, message):
    with pytest.raises(tcpr.InputError, match=message):
        tcpr.calibrate_queries(pytest.fail, **{"X": [1, 2, 3, 4], "y": [0, 1, 0, 1], **arguments})


def test_default_options_can_be_passed_whole():
    assert bounds(predict(calibrate(CAL, **vars(tcpr.Options())), NEW)) == EXPECTED


@pytest.mark.parametrize("answer", [lambda ranks: ranks * np.nan, lambda ranks: 0.0])
def test_a_broken_plugin_score_is_refused(register, answer):
    class Broken(tcpr.ConformityScore):
        def __call__(self, ranks, items, pool):
            return answer(ranks)

    register(ScorePlugin(broken=Broken()))
    with pytest.raises(tcpr.InputError, match="Broken must return one number for each item"):
        calibrate(CAL, score="broken")


@pytest.mark.parametrize("score", ["rank", "value"])
@pytest.mark.parametrize(("confidence", "needed"), [(None, 9), (0.95, 19)])
def test_too_few_queries_give_the_full_range(score, confidence, needed):
    with pytest.warns(tcpr.CalibrationWarning) as caught:
        result = predict(calibrate(CAL.rows(CAL.qid < needed - 1), score=score, confidence=confidence), NEW)
    assert (caught[0].message.code, caught[0].message.fields["needed"]) == ("too_few_queries", needed)
    assert [warning.filename.endswith("data.py") for warning in caught] == [True]
    assert bounds(result) == ([1] * NEW.y.size, result.pool_size.tolist())


@pytest.mark.parametrize("score", ["rank", "value"])
def test_a_band_that_no_query_reaches_gives_the_full_range_there_alone(score):
    with warns("too_few_queries", bands={"0-0.02": 0}, needed=9):
        calibrator = calibrate(CAL, bands=[0.02], score=score)
    result = calibrator.predict_from_scores(-np.arange(100), group=[100])
    assert (result.upper - result.lower == 99).tolist() == [True] * 2 + [False] * 98


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (CAL._replace(y=-CAL.y), "reversed_labels"),
        (CAL._replace(y=CAL.qid), "constant_labels"),
        (CAL._replace(scores=CAL.qid), "constant_scores"),
        (CAL._replace(qid=np.arange(CAL.y.size)), "one_item_queries"),
    ],
)
def test_advice(data, code):
    with warns(code) as caught:
        calibrate(data)
    assert len(caught) == 1
