import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from tcpr_plugins.core.hypergeometric import count_law, lower_quantiles
from tcpr_plugins.core.levels import default_delta, order_statistic, smallest_calibration_size
from tests.pools import every_path


@pytest.mark.parametrize(("n", "m", "k"), [(100, 500, 93), (500, 500, 457), (2000, 8000, 1811)])
def test_order_statistic_at_the_papers_levels(n, m, k):
    assert order_statistic(n, m, 0.1, 0.73, 0.02) == k
    assert (
        stats.betabinom.cdf(m // 10, m, n + 1 - k, k)
        >= 0.75
        > stats.betabinom.cdf(m // 10, m, n + 2 - k, k - 1)
    )


def test_levels_are_read_as_decimals():
    assert math.ceil((1 - 0.1 + 0.02) * 25) == 23
    assert math.ceil((1 - 0.2 + 0.05) * 100) == 86  # Floating point overshoots 85.
    assert order_statistic(99, 10, 0.2, None, 0.05) == 85
    assert math.floor(0.29 * 100) == 28
    assert order_statistic(5000, 100, 0.29, 0.9, 0.01) == order_statistic(5000, 100, 0.291, 0.9, 0.01)


@pytest.mark.parametrize(("n", "m"), [(3, 1), (4, 4), (7, 5), (9, 3)])
@pytest.mark.parametrize("alpha", [0.1, 0.25, 0.5])
@pytest.mark.parametrize("confidence", [0.45, 0.7, 0.85])
def test_order_statistic_is_the_smallest_that_works(n, m, alpha, confidence):
    paths = every_path(n, m)
    target = Fraction(str(confidence)) + Fraction(1, 20)
    misses = m - (paths - np.arange(1, n + 1))  # Column k - 1: test scores above the k-th smallest.
    enough = [Fraction(int(count), len(paths)) >= target for count in (misses <= alpha * m).sum(axis=0)]
    assert order_statistic(n, m, alpha, confidence, 0.05) == [*enough, True].index(True) + 1


def test_a_huge_pool_approaches_the_beta_law():
    k = order_statistic(10_000, 10**10, 0.1, 0.9, 0.05)
    assert stats.beta.cdf(0.1, 10_001 - k, k) >= 0.95 > stats.beta.cdf(0.1, 10_002 - k, k - 1)


@pytest.mark.parametrize("confidence", [None, 0.73, 0.95])
@pytest.mark.parametrize("delta", [None, 0.02])
@pytest.mark.parametrize("m", [1, 9, 50, 4000])
def test_the_smallest_size_named_is_the_smallest_that_works(m, confidence, delta):
    def works(n):
        return order_statistic(n, m, 0.1, confidence, delta or default_delta(n, m, 0.1, confidence)) <= n

    smallest = smallest_calibration_size(m, 0.1, confidence, delta)
    assert works(smallest)
    assert not any(works(n) for n in range(1, smallest))


@pytest.mark.parametrize(("confidence", "method"), [(None, "paper"), (None, "adaptive"), (0.9, "adaptive")])
@pytest.mark.parametrize("n", [12, 40, 500])
def test_default_delta_keeps_the_levels_in_step(n, confidence, method):
    alphas = [step / 200 for step in range(1, 200)]
    pairs = [
        (d := default_delta(n, 300, a, confidence, method), order_statistic(n, 300, a, confidence, d))
        for a in alphas
    ]
    deltas, orders = zip(*(pair for pair in pairs if pair[1] <= n), strict=True)
    assert list(deltas) == sorted(deltas)
    assert list(orders) == sorted(orders, reverse=True)


@pytest.mark.parametrize(
    ("n", "m", "x"), [(5, 7, 0), (5, 7, 12), (5, 7, 9), (2000, 8000, 300), (900, 4, 500)]
)
def test_count_law_is_hypergeometric(n, m, x):
    counts, mass = count_law(n, m, x)
    assert np.allclose(mass, stats.hypergeom.pmf(counts, n + m, n, x), rtol=1e-9, atol=1e-30)
    assert stats.hypergeom.pmf(counts, n + m, n, x).sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(("n", "m"), [(1, 6), (6, 1), (30, 200), (300, 40)])
@pytest.mark.parametrize("gamma", [0.21, 1e-3, 1e-7])
def test_lower_quantiles_match_scipy(n, m, gamma):
    cdf = stats.hypergeom.cdf(np.arange(n + 1), n + m, n, np.arange(n + m + 1)[:, None])
    assert np.array_equal(lower_quantiles(n, m, gamma), (cdf > gamma).argmax(axis=1))
