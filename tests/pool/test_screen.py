"""The screen through the public call, where own bounds really decide the result."""

import itertools
import math

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.core.envelope.model_bounds import own_bounds
from tcpr_plugins.core.threshold.delta_shares import ADAPTIVE
from tcpr_plugins.core.threshold.screen_plans import Band, screen_plan
from tests.pools import every_split, noisy, split, swapped

pytestmark = pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")


def ranks_of(values):
    return np.argsort(np.argsort(-values)) + 1


@pytest.mark.parametrize(
    ("pool", "options"),
    [
        (swapped(12, 0.4), {"alpha": 0.9}),
        (noisy(12, 0.6), {"alpha": 0.9, "bands": (9,)}),
        ((np.round(2 * noisy(12, 0.6)[0]), np.round(3 * noisy(12, 0.6)[1])), {"alpha": 0.9}),
        (noisy(12, 0.3), {"alpha": 0.5, "confidence": 0.3, "delta": 0.55}),
    ],
)
def test_the_level_holds_over_every_split_where_own_bounds_decide(pool, options, monkeypatch):
    """In so small a pool they do so only under bolder constants than the defaults. The proof allows those."""
    bold = ADAPTIVE._replace(grid_share=1e-4, screen_share=0.999, reserve_scale=2, slack_scale=2.5)
    bold = bold._replace(swap_share=0.95, backstop_swap_share=0.95)
    monkeypatch.setattr("tcpr_plugins.pool.calibration_set.ADAPTIVE", bold)

    def outcomes():
        for seed, (cal, test) in enumerate(every_split(12, 7)):
            result = tcpr.from_scores(pool[0][cal], pool[1][cal], pool[0][test], seed=seed, **options)
            truth = result.true_ranks(pool[1][test])
            yield ((truth < result.lower) | (truth > result.upper)).mean(), result.relative_length

    fcps, lengths = np.transpose(list(outcomes()))
    if "confidence" in options:
        assert np.mean(fcps <= options["alpha"]) >= options["confidence"]
    else:
        assert fcps.mean() <= options["alpha"]
    monkeypatch.setattr("tcpr_plugins.pool.calibration_set.Sample._screens", lambda *_: ())
    plain = [length for _, length in itertools.islice(outcomes(), 200)]
    assert np.mean(lengths[:200] < plain) > 0.2


def lost_and_bound(pool, chosen, alpha):
    """Leave out each of the n + 1 chosen items in turn. Return how many are lost, and A + 1 + Z."""
    (scores, labels), size, n = pool, pool[0].size, chosen.size - 1
    predicted, truth, rest = ranks_of(scores), ranks_of(labels), np.setdiff1d(np.arange(size), chosen)
    chosen, lost = chosen[np.argsort(truth[chosen])], 0
    for item in chosen:
        cal = chosen[chosen != item]
        result = tcpr.from_scores(scores[cal], labels[cal], scores[[item, *rest]], alpha=alpha)
        holds = (result.calibration_lower <= truth[cal]) & (truth[cal] <= result.calibration_upper)
        lost += holds.all() and not result.lower[0] <= truth[item] <= result.upper[0]

    main, backstop = screen_plan(Band(n, size - n, n, size - n), alpha, None, result.delta, ADAPTIVE).checks
    tests = [(check.level, check.swap_share, 0) for check in (main, backstop)]
    first, second = (
        np.where(truth[chosen] > predicted[chosen], truth[chosen] > upper, truth[chosen] < lower)
        for lower, upper in own_bounds(predicted[chosen], rest.size, tests)
    )
    tail = np.argsort(-np.abs(truth - predicted))[: math.floor(ADAPTIVE.tail(n, alpha) * size)]
    in_tail = np.isin(chosen, tail)
    shortfall = max(0, backstop.misses - in_tail.sum()) if backstop.misses > main.misses else 0
    return lost, main.misses + 1 + first[in_tail].sum() + second.sum() + shortfall


def test_no_more_items_are_lost_than_the_proof_counts_and_sometimes_no_fewer():
    pools = [noisy(150, 0.3), noisy(150, 3), noisy(150, 10, seed=1), swapped(150, 0.3)]
    found = [
        lost_and_bound(pool, split(150, n + 1, seed)[0], 0.15)
        for seed, (pool, n) in enumerate(itertools.product(pools, (40, 90, 147, 149)))
    ]
    assert max(lost - bound for lost, bound in found) == 0
