import functools
import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from tcpr_plugins.core.envelope.model_bounds import adapted_bounds, own_bounds
from tcpr_plugins.core.envelope.paths import tighten
from tcpr_plugins.core.envelope.sign_test import most_heads
from tcpr_plugins.core.envelope.swap_test import MANY_SWAPS, most_swaps, sampled_swaps
from tests.pools import every_path, split


@functools.cache
def accepts(heads, tails, level):
    return Fraction(sum(math.comb(heads + tails, i) for i in range(tails + 1)), 2 ** (heads + tails)) > level


def crossings(keyed, a, x):
    return int((keyed[:a] > x).sum()), int((keyed[a:] <= x).sum())


@pytest.mark.parametrize("level", [0.45, 0.1, 0.013, 1e-4, 1e-13])
def test_sign_test_limits_are_exact(level):
    limits = most_heads(600, level).tolist()
    assert (np.diff(limits) >= 1).all()
    for tails in [*range(40), 300, 600]:
        assert accepts(limits[tails], tails, level)
        assert not accepts(limits[tails] + 1, tails, level)


@pytest.mark.parametrize("seed", range(12))
def test_bounds_match_the_plain_loops(seed):
    rng, n, m, points, level = np.random.default_rng(seed), 30, 45, 7, 0.021
    keyed = (np.argsort(np.argsort(np.arange(n + m) + rng.normal(0, 3 * seed, n + m))) + 1)[
        split(n + m, n, seed)[0]
    ]

    lower, upper = np.ones(n, int), np.full(n, n + m)
    for x in (np.arange(1, points + 1) * (n + m) // (points + 1)).tolist():
        pairs = {a: crossings(keyed, a, x) for a in range(n + 1)}
        kept = [a for a, (u, v) in pairs.items() if accepts(u, v, level) and accepts(v, u, level)]
        upper[: kept[0]] = np.minimum(upper[: kept[0]], x)
        lower[kept[-1] :] = np.maximum(lower[kept[-1] :], x + 1)
    assert np.array_equal(adapted_bounds(keyed, m, 2 * points * level, points), tighten(lower, upper, m))

    ranks = range(1, n + m + 1)
    lower = [min(x for x in ranks if accepts(*crossings(keyed, r, x - 1), level)) for r in range(n)]
    upper = [max(x for x in ranks if accepts(*crossings(keyed, r + 1, x)[::-1], level)) for r in range(n)]
    (found,) = own_bounds(keyed, m, [(level, 0, 0)])
    assert np.array_equal(found, (lower, upper))


def small_pools():
    """Predicted rank by true rank, for 14 items."""
    ranks = np.arange(1, 15)
    shuffles = [np.random.default_rng(seed).permutation(ranks) for seed in range(3)]
    return [
        ranks[::-1],
        np.roll(ranks, 7),
        np.roll(ranks, 3),
        ranks.reshape(2, 7)[:, ::-1].ravel(),
        *shuffles,
    ]


@pytest.mark.parametrize(("delta", "points"), [(0.3, 1), (0.15, 1), (0.8, 3)])
@pytest.mark.parametrize("n", [4, 6])
def test_adapted_envelope_covers_over_every_split(n, delta, points):
    paths, failures = every_path(n, 14 - n), []
    for predicted in small_pools():
        bounds = np.array([adapted_bounds(predicted[path - 1], 14 - n, delta, points) for path in paths])
        failures.append(((paths < bounds[:, 0]) | (paths > bounds[:, 1])).any(axis=1).mean())
    assert 0 < max(failures) <= delta


@pytest.mark.parametrize(("n", "swap_share"), [(4, 0), (6, 0), (4, 0.5), (4, 1 - 1e-6), (10, 1 - 1e-6)])
def test_each_items_own_bound_covers_over_every_split(n, swap_share):
    paths, levels, worst = every_path(n, 14 - n), (0.3, 0.13), np.zeros(2)
    for predicted in small_pools():
        bounds = np.array(
            [
                list(own_bounds(predicted[path - 1], 14 - n, [(level, swap_share, 0) for level in levels]))
                for path in paths
            ]
        )
        lower, upper = bounds.transpose(2, 1, 0, 3)
        for rank, broken in itertools.product(range(1, 15), (paths < lower, paths > upper)):
            worst = np.maximum(worst, broken[:, paths == rank].mean(axis=1))
    assert (worst > 0).all()
    assert (worst <= levels).all()


@pytest.mark.parametrize("swap_share", [0, 0.1, 0.7, 1 - 1e-6])
@pytest.mark.parametrize("noise", [1, 10, 60])
def test_an_item_that_breaks_its_spare_bound_fails_with_any_one_more_item(noise, swap_share):
    rng, size, n = np.random.default_rng(noise), 300, 60
    predicted = np.argsort(np.argsort(np.arange(size) + noise * rng.standard_t(2, size))) + 1
    for seed in range(6):
        keyed = predicted[split(size, n + 1, seed)[0]]
        (whole,) = own_bounds(keyed, size - n - 1, [(0.4, swap_share, 0)])
        for item in range(n + 1):
            path = np.delete(split(size, n + 1, seed)[0], item) + 1
            ((lower, upper),) = own_bounds(np.delete(keyed, item), size - n, [(0.4, swap_share, 1)])
            inner_lower, inner_upper = np.delete(whole, item, axis=1)
            assert not ((path < lower) & (path >= inner_lower)).any()
            assert not ((path > upper) & (path <= inner_upper)).any()


@pytest.mark.parametrize("noise", [0, 3, 30])
def test_swaps_match_the_plain_count(noise):
    keyed = np.argsort(np.argsort(np.arange(200) + np.random.default_rng(0).normal(0, noise, 200)))
    plain = [((keyed[r:] < keyed[r]).sum(), (keyed[:r] > keyed[r]).sum()) for r in range(200)]
    assert np.array_equal(sampled_swaps(keyed).T, np.minimum(plain, MANY_SWAPS))


@pytest.mark.parametrize("level", [0.21, 1e-3, 1e-13])
@pytest.mark.parametrize(("n", "m"), [(0, 5), (5, 3), (20, 1), (99, 400), (5000, 40), (300, 10**5)])
def test_swap_limits_are_exact(n, m, level):
    most, seen = most_swaps(n, m, level), np.arange(min(n, MANY_SWAPS))
    assert (stats.hypergeom.cdf(seen, n + m, most[seen], n) > level).all()
    assert (stats.hypergeom.cdf(seen, n + m, most[seen] + 1, n) <= level).all()
    assert (most[seen.size :] == n + m).all()


@pytest.mark.parametrize(("n", "m"), [(2000, 10**10), (10**6, 10**12 - 10**6)])
def test_swap_limits_in_a_huge_pool_approach_the_binomial_ones(n, m):
    shares = most_swaps(n, m, 1e-5)[:-1] / (n + m)
    assert stats.binom.cdf(np.arange(MANY_SWAPS), n, shares) == pytest.approx(1e-5, rel=1e-3)
