"""The default method is so cautious that simulations miss real slips. Equality with its twin does not."""

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tests.pool.slow_method import solve
from tests.pools import every_split, noisy

# The part that binds: n, m, and the model's noise.
CASES = {
    "envelope": (120, 500, 5.0),
    "grid": (300, 700, 0.03),
    "screen": (400, 1200, 0.05),
    "failures": (400, 1200, 0.2),
}
LEVELS = [{}, {"confidence": 0.9}, {"alpha": 0.2, "delta": 0.04}]


@pytest.mark.parametrize("score", ["rank", "value"])
@pytest.mark.parametrize("levels", LEVELS, ids=str)
@pytest.mark.parametrize("part", CASES)
def test_the_call_equals_the_page(part, levels, score):
    n, m, noise = CASES[part]
    scores, labels = noisy(n + m, noise)
    result = tcpr.from_scores(scores[:n], labels[:n], scores[n:], score=score, **levels)
    expected = solve(scores, labels, n, score=score, **levels)
    assert {name: getattr(result, name).tolist() for name in expected} == expected


@pytest.mark.parametrize("part", CASES)
def test_each_part_binds_in_its_case(part):
    n, m, noise = CASES[part]
    pool = noisy(n + m, noise)
    assert solve(*pool, n, confidence=0.9, without=part) != solve(*pool, n, confidence=0.9)


@pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_mean_fcp_over_every_split_where_the_method_is_tight(seed):
    """With one test item the envelope costs almost nothing, so an order statistic one too low shows."""
    scores, labels = np.random.default_rng(seed).normal(size=(2, 60))
    fcps = [
        tcpr.from_scores(scores[cal], labels[cal], scores[test], alpha=0.101, delta=0.001, score="value")
        .evaluate(labels[test])
        .fcp
        for cal, test in every_split(60, 59)
    ]
    assert np.mean(fcps) <= 0.101
