"""The fast code against its slow twins, and against cases worked by hand."""

import math

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.core.queries.ranks import RankedQueries, order_within
from tcpr_plugins.core.queries.scores import query_intervals
from tcpr_plugins.core.queries.thresholds import query_threshold, smallest_query_count
from tcpr_plugins.core.scores import RankScore
from tests.messages import warns
from tests.queries.data import (
    RootScore,
    ScorePlugin,
    calibrate,
    generate,
    predict,
    slow_conformity,
    slow_mid_ranks,
    slow_threshold,
    slow_true_ranks,
)


@pytest.mark.parametrize("seed", range(5))
def test_order_within_is_a_lexsort(seed):
    data = generate(seed, 60, decimals=0)
    assert np.array_equal(
        order_within(data.scores, np.bincount(data.qid)), np.lexsort((data.scores, data.qid))
    )


@pytest.mark.parametrize("queries", [255, 256, 257, 65_536, 65_537])
def test_layout_where_the_codes_change_width(queries):
    rng = np.random.default_rng(0)
    codes, scores = rng.permutation(np.arange(2 * queries) // 2), rng.normal(size=2 * queries)
    assert np.array_equal(RankedQueries.sort(scores, codes).rows, np.lexsort((-scores, codes)))


@pytest.mark.parametrize("confidence", [None, 0.5, 0.8])
def test_threshold_matches_its_twin(confidence):
    # Small sizes and few distinct scores make sums that land exactly on the budget.
    rng = np.random.default_rng(1)
    for _ in range(300):
        sizes = rng.choice([1, 2, 3, 5, 6, 10], rng.integers(1, 20))
        conformity, alpha = rng.integers(15, size=sizes.sum()) / 7, rng.choice([0.1, 0.2, 0.3, 0.5, 0.9])
        per_query = [part.tolist() for part in np.split(conformity, np.cumsum(sizes)[:-1])]
        expected = slow_threshold(per_query, alpha, confidence)
        assert query_threshold(conformity, sizes, alpha, confidence) == expected


@pytest.mark.parametrize("bands", [None, (0.2, 0.5)])
@pytest.mark.parametrize("confidence", [None, 0.7])
@pytest.mark.parametrize("score", ["rank", "value", "root"])
def test_whole_route_matches_its_twin(register, score, confidence, bands):
    register(ScorePlugin(root=RootScore()))
    cal, new = generate(2, 25, (1, 16), decimals=1), generate(3, 30, (1, 25), decimals=1)
    new = new.rows(np.random.default_rng(0).permutation(new.y.size))

    def bands_of(scores):
        return [sum(mid / len(scores) > cut for cut in bands or ()) for mid in slow_mid_ranks(scores)]

    per_band = [[] for _ in range(3 if bands else 1)]
    for rows in cal.queries():
        scores = cal.scores[rows].tolist()
        table, ranks = slow_conformity(score, scores), slow_true_ranks(scores, cal.y[rows])
        for band in set(member := bands_of(scores)):
            per_band[band].append([table[i][r - 1] for i, r in enumerate(ranks) if member[i] == band])
    thresholds = tuple(slow_threshold(per_query, 0.25, confidence) for per_query in per_band)

    calibrator = calibrate(cal, alpha=0.25, confidence=confidence, score=score, bands=bands)
    assert calibrator.thresholds == tuple(threshold for threshold, _ in thresholds)
    result = predict(calibrator, new)
    for rows in new.queries():
        scores = new.scores[rows].tolist()
        items = zip(
            rows, slow_conformity(score, scores), slow_mid_ranks(scores), bands_of(scores), strict=True
        )
        for row, by_rank, mid, band in items:
            inside = [r for r, value in enumerate(by_rank, 1) if value <= thresholds[band]]
            inside += [math.floor(mid), math.ceil(mid)]
            assert (result.lower[row], result.upper[row]) == (min(inside), max(inside))
            assert result.predicted_rank[row] == mid


def test_rank_reach_is_not_lost_or_gained_by_rounding():
    assert math.floor(15 / 22 * 22) == 14
    for size in range(2, 120):
        reach = np.arange(1, size)
        queries = RankedQueries.sort(np.tile(np.arange(size, 0.0, -1), size - 1), np.repeat(reach - 1, size))
        at = np.repeat(reach / size, size)
        assert np.array_equal(query_intervals(RankScore(), queries, at)[1][::size], 1 + reach)
        assert np.array_equal(query_intervals(RankScore(), queries, np.nextafter(at, 0))[1][::size], reach)


def test_the_last_step_is_taken_only_as_far_down_as_needed():
    # Every item of every query is one rank out. The budget, 0.5 * 10 - 1, pays for the last item of all
    # nine queries (9/4) but not for the last two (9/2).
    scores, y = [4, 3, 2, 1], [3, 4, 1, 2]
    calibrator = tcpr.QueryCalibrator.from_scores(scores * 9, y * 9, group=[4] * 9, alpha=0.5)
    result = calibrator.predict_from_scores(scores, group=[4])
    assert calibrator.thresholds == (0.25,)
    assert (result.lower.tolist(), result.upper.tolist()) == ([1, 1, 2, 4], [2, 3, 4, 4])


def test_value_ties_are_not_lost_by_rounding():
    assert 0.9 - (0.9 - 0.1) != 0.1
    scores, y = [0.9, 0.1, 0.1] * 10, [0, 2, 1] * 9 + [3, 2, 1]
    with warns("reversed_labels"):
        calibrator = tcpr.QueryCalibrator.from_scores(scores, y, group=[3] * 10, score="value")
    assert calibrator.thresholds == (0.9 - 0.1,)
    assert calibrator.predict_from_scores(scores, group=[3] * 10).evaluate(y).fcp == 0


def test_a_sum_that_floats_put_over_the_budget():
    # 39 queries of 10: the budget is 0.1 * 40 - 1 = 3, which is 30 misses, and thirty 0.1s exceed 3.
    assert np.cumsum([0.1] * 30)[-1] > 3
    assert query_threshold(np.arange(1.0, 391), np.full(39, 10), 0.1, None) == 360


def test_levels_that_floats_round_the_wrong_way():
    assert (math.floor(0.29 * 100), math.ceil(0.55 * 100)) == (28, 56)
    assert query_threshold(np.arange(1.0, 101), np.array([100]), 0.29, 0.5) == 71
    assert query_threshold(np.arange(1.0, 100), np.ones(99, int), 0.1, 0.55) == 55


@pytest.mark.parametrize(
    ("alpha", "confidence", "needed"), [(0.1, None, 9), (0.3, None, 3), (0.1, 0.95, 19), (0.1, 0.7, 3)]
)
def test_smallest_query_count_is_the_first_with_a_threshold(alpha, confidence, needed):
    assert smallest_query_count(alpha, confidence) == needed
    found = [query_threshold(np.ones(q), np.ones(q, int), alpha, confidence) for q in (needed - 1, needed)]
    assert found == [math.inf, 1]
