"""Each guarantee, exactly by leaving one query out, and on fresh draws.

Of Q + 1 exchangeable queries, each is equally likely to be the new one. A mean over the Q + 1 ways to leave
one out is therefore the very probability that is promised, with no sampling error.
"""

import math
from fractions import Fraction
from itertools import combinations_with_replacement, permutations

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tests.queries.data import Data, RootScore, ScorePlugin, calibrate, generate, predict


def leave_one_out(data, **options):
    """Return each item's miss and predicted rank when its query is the new one."""
    missed, predicted = np.empty(data.y.size, bool), np.empty(data.y.size)
    for rows in data.queries():
        new = data.rows(rows)
        result = predict(calibrate(data.rows(data.qid != new.qid[0]), **options), new)
        truth = result.true_ranks(new.y)
        missed[rows], predicted[rows] = (truth < result.lower) | (truth > result.upper), result.predicted_rank
    return missed, predicted


def exact_fcps(missed, qid):
    return [Fraction(int(missed[qid == name].sum()), int((qid == name).sum())) for name in np.unique(qid)]


def swapped_pairs(count):
    """Queries of two items in the wrong order. Under the value score each is missed whole or not at all."""
    gaps = np.arange(1.0, count + 1)
    return Data(np.column_stack([gaps, 0 * gaps]).ravel(), np.tile([0, 1], count), np.arange(2 * count) // 2)


@pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")
@pytest.mark.parametrize("count", [4, 5, 6, 9, 10, 11, 15])
def test_both_guarantees_are_attained_so_no_index_can_be_off_by_one(count):
    data = swapped_pairs(count)
    for level in ("0.2", "0.3", "0.5"):
        allowed = math.floor(Fraction(level) * count)
        by_mean, _ = leave_one_out(data, score="value", alpha=float(level))
        by_chance, _ = leave_one_out(data, score="value", confidence=float(1 - Fraction(level)))
        assert sum(exact_fcps(by_mean, data.qid)) == sum(exact_fcps(by_chance, data.qid)) == allowed


@pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")
@pytest.mark.parametrize("levels", [{"alpha": 0.35}, {"alpha": 0.25, "confidence": 0.6}])
def test_every_set_of_four_queries_of_three_items(levels):
    for orders in combinations_with_replacement(permutations(range(3)), 4):
        data = Data(np.tile([0, 1, 2], 4), np.ravel(orders), np.arange(12) // 3)
        fcps = exact_fcps(leave_one_out(data, **levels)[0], data.qid)
        assert fcps.count(0) / 4 >= 0.6 if "confidence" in levels else sum(fcps) / 4 <= 0.35


@pytest.mark.parametrize("score", ["rank", "value", "root"])
@pytest.mark.parametrize(("graded", "decimals"), [(False, None), (True, None), (True, 0)])
def test_leave_one_out(register, score, graded, decimals):
    register(ScorePlugin(root=RootScore()))
    for seed in range(4):
        data = generate(seed, 10, graded=graded, decimals=decimals)
        fcps = exact_fcps(leave_one_out(data, alpha=0.2, score=score)[0], data.qid)
        assert 0 < sum(fcps) / 10 <= Fraction(1, 5)
        fcps = exact_fcps(leave_one_out(data, alpha=0.2, confidence=0.7, score=score)[0], data.qid)
        assert sum(fcp <= Fraction(1, 5) for fcp in fcps) >= 7


@pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")
@pytest.mark.parametrize("score", ["rank", "value"])
@pytest.mark.parametrize("confidence", [None, 0.7])
def test_leave_one_out_in_each_band(score, confidence):
    for seed in range(4):
        data = generate(seed, 24, (1, 16), graded=False)  # Most have no item in the top tenth.
        missed, predicted = leave_one_out(
            data, alpha=0.2, confidence=confidence, score=score, bands=(0.1, 0.5)
        )
        share = predicted / np.bincount(data.qid)[data.qid]
        for inside in (share <= 0.1, (share > 0.1) & (share <= 0.5), share > 0.5):
            fcps = exact_fcps(missed[inside], data.qid[inside])
            if confidence is None:
                assert sum(fcps) <= Fraction(1, 5) * len(fcps)
            else:
                assert sum(fcp <= Fraction(1, 5) for fcp in fcps) >= Fraction(7, 10) * len(fcps)


def test_bands_mend_the_top_that_the_average_hides():
    cal, new = (generate(seed, 1500, (20, 60), graded=False) for seed in (0, 1))
    plain = predict(calibrate(cal, score="value"), new).evaluate(new.y, slices=[0.05])
    banded = predict(calibrate(cal, score="value", bands=[0.05]), new).evaluate(new.y)
    assert plain.fcp < 0.115 < 0.13 < plain.slices[0].fcp
    assert [part.fcp for part in banded.slices] == pytest.approx([0.1, 0.1], abs=0.02)


@pytest.mark.parametrize("ties", ["model", "random"])
@pytest.mark.parametrize("score", ["rank", "value"])
def test_fresh_draws_with_calibration_rows_sorted_by_label(score, ties):
    means, chances = [], []
    for seed in range(120):
        cal, new = generate(2 * seed, 29, decimals=1), generate(2 * seed + 1, 40, decimals=1)
        cal, options = (
            cal.rows(np.argsort(-cal.y, kind="stable")),
            {"score": score, "ties": ties, "seed": seed},
        )
        means.append(predict(calibrate(cal, **options), new).evaluate(new.y).fcp)
        chances.append(predict(calibrate(cal, confidence=0.8, **options), new).evaluate(new.y).within_alpha)
    assert 0.04 < np.mean(means) <= 0.1 + 3 * np.std(means) / math.sqrt(120)
    assert 0.8 - 3 * np.std(chances) / math.sqrt(120) <= np.mean(chances) < 0.99


def test_long_easy_queries_do_not_drown_short_hard_ones():
    def mixed(seed):
        rng = np.random.default_rng(seed)
        qid = np.repeat(np.arange(1000), rng.choice([5, 200], 1000))
        scores = rng.normal(size=qid.size)
        return Data(scores, np.where(np.bincount(qid)[qid] == 5, rng.normal(size=qid.size), scores), qid)

    new = mixed(1)
    found = predict(calibrate(mixed(0)), new).evaluate(new.y)
    assert found.pooled_fcp < 0.01
    assert found.fcp == pytest.approx(0.1, abs=0.025)  # One calibration set: the promise is on average.


def test_a_pool_level_algorithm_cannot_profit_from_rows_sorted_by_label():
    by_position = tcpr.value_algorithm(lambda X: np.arange(1, len(X) + 1), returns_ranks=True)
    y, group = np.tile(np.arange(10, 0, -1), 200), [10] * 200
    assert tcpr.calibrate_queries(by_position, np.zeros(2000), y, group=group).thresholds[0] >= 0.6
