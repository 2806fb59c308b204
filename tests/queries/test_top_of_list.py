"""Bands in ranks, `relevant`, and the views of the head of a list."""

import math
import pickle
import zlib
from fractions import Fraction
from itertools import combinations_with_replacement, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import tcpr_plugins as tcpr
from tcpr_plugins.base.streams import CALIBRATION, random_stream
from tests.messages import warns
from tests.queries import data as slow
from tests.queries.data import Data, calibrate, generate, predict
from tests.queries.test_guarantees import exact_fcps, leave_one_out

SAMPLES = Path(__file__).parents[1] / "samples"
CAL, NEW = generate(0, 80, (5, 25)), generate(1, 20, (5, 25))
SOME_EQUAL = CAL._replace(y=CAL.y * (CAL.qid % 3 > 0))
FIVE_QUERIES = {"top 3": 5, "ranks 4-10": 5, "ranks 11-22": 4}
quiet = pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")


def label_keys(cal):
    """The keys of ties="random", drawn query after query from the highest score down."""
    order, keys = np.lexsort((-cal.scores, cal.qid)), np.empty(cal.y.size)
    stream = random_stream(0, f"{CALIBRATION} label ties", zlib.crc32(cal.scores[order].tobytes()))
    keys[order] = stream.random(keys.size)
    return keys


def slow_intervals(cal, scores, score, cuts, relevant, alpha, confidence, ties):
    """One new query's intervals, as docs/queries.md states them."""
    thresholds, edges = {}, list(pairwise([0, *cuts, math.inf]))
    for start, stop in edges:
        per_query = []
        for rows in cal.queries():
            query, keys = cal.rows(rows), label_keys(cal)[rows] if ties == "random" else None
            table = slow.slow_conformity(score, query.scores)
            items = (
                slow.slow_true_ranks(query.scores, query.y, keys),
                slow.slow_mid_ranks(query.scores),
                query.y,
            )
            per_query.append(
                [
                    row[rank - 1]
                    for row, rank, mid, label in zip(table, *items, strict=True)
                    if start < mid <= stop and (relevant is None or label >= relevant)
                ]
            )
        thresholds[stop] = slow.slow_threshold([query for query in per_query if query], alpha, confidence)
    for row, mid in zip(slow.slow_conformity(score, scores), slow.slow_mid_ranks(scores), strict=True):
        limit = next(thresholds[stop] for _, stop in edges if mid <= stop)
        inside = [rank for rank, error in enumerate(row, 1) if limit == math.inf or error <= limit]
        yield min([*inside, math.floor(mid)]), max([*inside, math.ceil(mid)])


@quiet
@pytest.mark.parametrize("score", ["rank", "value"])
@pytest.mark.parametrize("confidence", [None, 0.7])
@pytest.mark.parametrize(("bands", "relevant"), [((2, 6), None), ("auto", None), (None, 2), ((4,), 1)])
def test_the_intervals_equal_the_slow_twin(score, confidence, bands, relevant):
    cuts = (3, 10, 30) if bands == "auto" else bands or ()
    for seed, (decimals, ties) in enumerate([(None, "model"), (0, "model"), (0, "random")]):
        cal, new = generate(seed, 16, (1, 16), decimals=decimals), generate(seed + 9, 1, (14, 18), decimals=1)
        options = {
            "score": score,
            "relevant": relevant,
            "alpha": 0.25,
            "confidence": confidence,
            "ties": ties,
        }
        result = predict(calibrate(cal, bands=bands, **options), new)
        expected = slow_intervals(cal, new.scores, cuts=cuts, **options)
        assert list(zip(result.lower, result.upper, strict=True)) == list(expected)


@quiet
@pytest.mark.parametrize("confidence", [None, 0.7])
@pytest.mark.parametrize(("bands", "relevant"), [("auto", None), (None, 2), ((4,), 1)])
def test_leave_one_out(confidence, bands, relevant):
    cuts = (3, 10) if bands == "auto" else bands or ()
    for seed in range(3):
        data = generate(seed, 24, (1, 16))
        missed, predicted = leave_one_out(
            data, alpha=0.2, confidence=confidence, bands=bands, relevant=relevant
        )
        for start, stop in pairwise([0, *cuts, math.inf]):
            inside = (start < predicted) & (predicted <= stop) & (data.y >= (relevant or 0))
            fcps = exact_fcps(missed[inside], data.qid[inside])
            if confidence is None:
                assert sum(fcps) <= Fraction(1, 5) * len(fcps)
            else:
                assert sum(fcp <= Fraction(1, 5) for fcp in fcps) >= Fraction(7, 10) * len(fcps)


@quiet
@pytest.mark.parametrize("options", [{"relevant": 1}, {"bands": (1,)}])
def test_every_set_of_four_queries_of_three_items(options):
    """The lists have one length, so the bands' promises hold for the whole list too."""
    kinds = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 2), (1, 0, 2)]
    for labels in combinations_with_replacement(kinds, 4):
        data = Data(np.tile([2, 1, 0], 4), np.ravel(labels), np.arange(12) // 3)
        counted = data.y >= options.get("relevant", 0)
        fcps = exact_fcps(leave_one_out(data, alpha=0.4, **options)[0][counted], data.qid[counted])
        assert sum(fcps) <= Fraction(2, 5) * len(fcps)


def test_relevant_mends_the_items_that_the_average_hides():
    cal, new = (generate(seed, 1500, (20, 40), graded=False) for seed in (0, 1))
    cal, new = (data._replace(y=(data.y > 1.8).astype(int)) for data in (cal, new))
    with warns("equal_labels", relevant=1):
        plain = predict(calibrate(cal), new).evaluate(new.y)
    result = predict(calibrate(cal, relevant=1), new)
    found = result.evaluate(new.y)
    assert plain.fcp < 0.11 < 0.2 < plain.by_label[1]
    assert found.fcp == pytest.approx(0.1, abs=0.02)
    assert found.pooled_fcp == found.by_label[1]
    assert sorted(found.query_fcp) == np.unique(new.qid[new.y == 1]).tolist()
    assert result.calibration_queries == np.unique(cal.qid[cal.y == 1]).size < 1500
    assert "90% of a new query's items labelled 1 or more. Queries with no such items" in result.guarantee
    assert np.isnan(result.evaluate(0 * new.y).fcp)


def test_relevant_and_by_label_follow_y_is_rank():
    expected = predict(calibrate(CAL, relevant=1), NEW)
    result = predict(calibrate(CAL._replace(y=3 - CAL.y), relevant=2, y_is_rank=True), NEW)
    assert result.upper.tolist() == expected.upper.tolist()
    by_grade = expected.evaluate(NEW.y).by_label
    assert result.evaluate(3 - NEW.y).by_label == {3 - grade: share for grade, share in by_grade.items()}
    assert "labelled 2 or better" in result.guarantee


def test_the_guarantee_says_what_holds_for_the_whole_list():
    assert "the whole list too, if each band has the same number" in calibrate(CAL, bands=(3,)).guarantee
    assert ("whole list, the probability is at least 80%") in calibrate(
        CAL, bands=(3,), confidence=0.9
    ).guarantee
    assert "does not apply to the whole list" in calibrate(CAL, bands="auto", confidence=0.9).guarantee


def test_slices_are_in_ranks_and_the_head_is_shown():
    result = predict(calibrate(CAL), NEW)
    assert [part.name for part in result.evaluate(NEW.y).slices] == ["top 3", "ranks 4-10", "ranks 11-24"]
    assert [part.items for part in result.evaluate(NEW.y, slices=[1]).slices] == [20, NEW.y.size - 20]
    with pytest.raises(tcpr.InputError, match="slices must increase"):
        result.evaluate(NEW.y, slices=[5, 2])
    banded = predict(calibrate(CAL, bands="auto"), NEW)
    ax = banded.plot(NEW.y, ax=Figure().subplots(), log=True, title="Head")
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_title()) == ("log", "log", "Head")
    assert "ranks 4-10" in ax.texts[0].get_text()
    assert "bands at ranks 3, 10, 30" in repr(banded)
    assert [line.split()[3] for line in repr(banded).splitlines()[-6:-1]] == list("12345")


def test_auto_gives_the_full_range_beyond_the_calibration_lists():
    result = calibrate(CAL, bands="auto").predict_from_scores(-np.arange(40), group=[40])
    assert (result.upper - result.lower == 39).tolist()[30:] == [True] * 10
    assert result.upper[0] < 20


@pytest.mark.parametrize(
    ("data", "options", "code", "fields"),
    [
        (CAL, {"bands": (24,)}, "too_few_queries", {"bands": {"rank 25": 3}, "needed": 9}),
        (CAL.rows(CAL.qid < 5), {"bands": "auto"}, "too_few_queries", {"bands": FIVE_QUERIES}),
        (CAL, {"relevant": 3}, "too_few_queries", {"count": 0}),
        (SOME_EQUAL, {}, "equal_labels", {"count": 27, "relevant": 1}),
        (SOME_EQUAL._replace(y=1 + SOME_EQUAL.y), {"ties": "random"}, "equal_labels", {"relevant": 2}),
        (CAL._replace(y=CAL.y - 1), {}, "unjudged_label", {"label": -1}),
    ],
)
def test_advice(data, options, code, fields):
    with warns(code, **fields) as caught:
        calibrate(data, **options)
    assert len(caught) == 1


@pytest.mark.parametrize("wrong", ["y", "qid"])
def test_an_index_in_another_order_is_noticed_in_every_call(wrong):
    scores, y, qid = map(pd.Series, generate(0, 30, (15, 20), graded=False))
    calibrator, found = (
        kind.from_scores(scores, y, qid=qid) for kind in (tcpr.QueryCalibrator, tcpr.RerankDepth)
    )
    result, turned = calibrator.predict_from_scores(scores, qid=qid), {"y": y, "qid": qid}[wrong]
    turned.index = turned.index[::-1]
    calls = [
        lambda: tcpr.calibrate_queries(np.exp, scores, y, qid=qid),
        lambda: tcpr.rerank_depth(np.exp, scores, y, qid=qid),
        lambda: calibrator.from_scores(scores, y, qid=qid),
        lambda: found.from_scores(scores, y, qid=qid),
        lambda: found.evaluate(scores, y, qid=qid),
    ]
    if wrong == "y":
        calls += [lambda: result.evaluate(y), lambda: result.true_ranks(y)]
    else:
        calls += [
            lambda: calibrator.predict(scores, qid=qid, model=np.exp),
            lambda: calibrator.predict_from_scores(scores, qid=qid),
            lambda: found.keep(scores, qid=qid),
        ]
    for call in calls:
        with warns("misaligned_index") as heard:
            call()
        assert heard[0].fields["names"][1] == wrong


@pytest.mark.parametrize("ids", [[2**63 + 1, 2**63 + 2], [2**63 + 1, -1], [2**70, 1], ["007", "7"], [1, "1"]])
def test_ids_come_back_exactly(tmp_path, ids):
    def typed(values):
        return [(type(value), value) for value in values]

    calibrate(CAL).predict_from_scores([1, 2], qid=ids).save(tmp_path / "result")
    result = tcpr.load(tmp_path / "result")
    found = tcpr.RerankDepth.from_scores(CAL.scores, CAL.y, qid=CAL.qid, relevant=1)
    assert typed(result.to_frame().qid.tolist()) == typed(ids)
    assert typed(result.evaluate([1, 1]).query_fcp) == typed(ids)
    assert typed(found.evaluate([1, 2], [1, 1], qid=ids).query_recall) == typed(ids)


def version_2():
    labels = [2, 0, 1, 0, 0, 0] * 9 + [0, 1, 0, 0, 0, 2] * 9
    with tcpr.collected_warnings():
        calibrator = tcpr.QueryCalibrator.from_scores(
            -np.arange(108), labels, group=[6] * 18, relevant=1, bands="auto", alpha=0.2
        )
    return calibrator, calibrator.predict_from_scores([6, 5, 4, 3, 2, 1], qid=["q"] * 6)


def test_the_version_2_files_open():
    calibrator, result = (
        tcpr.load(SAMPLES / f"query_{kind}_v2.tcpr") for kind in ("calibrator", "intervals")
    )
    again = pickle.loads(pickle.dumps(calibrator)).predict_from_scores(result.scores, group=[6])
    for each in (result, again, version_2()[1]):
        assert (each.relevant, each.options.bands, each.calibration_queries) == (1, "auto", 18)
        assert (each.lower.tolist(), each.upper.tolist()) == ([1, 1, 2, 1, 1, 1], [2, 3, 4, 6, 6, 6])
