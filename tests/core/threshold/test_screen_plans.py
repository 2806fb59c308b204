"""The screen's plans, held against the worst that failures of the stated frequency can do."""

import itertools
import math

import numpy as np
import pytest
from scipy import optimize, sparse, stats

from tcpr_plugins.core.levels import default_delta, order_statistic
from tcpr_plugins.core.threshold.delta_shares import ADAPTIVE
from tcpr_plugins.core.threshold.screen_plans import Band, screen_plan
from tests.pools import every_path


def default_plan(band, alpha, confidence=None):
    delta = default_delta(band.pool_n, band.pool_m, alpha, confidence, "adaptive")
    return screen_plan(band, alpha, confidence, delta, ADAPTIVE)


def worst_mean(n, m, members, alpha, delta, loss):
    """The greatest mean loss, over every split and every way for the items to fail that the levels allow.

    The band is the first `members` items, worst ranked first. This is a linear programme: for each split,
    choose at random which items fail on which rung, so that none fails more often than its level. A
    threshold can miss d calibration items if each rung excuses enough of the first d.
    """
    paths = every_path(n, m) - 1
    splits, repeats = zip(*((key, len(list(same))) for key, same in _by_band(paths, members)), strict=True)
    gains, split_of, failing, levels = [], [], [], {}
    for number, (split, repeat) in enumerate(zip(splits, repeats, strict=True)):
        a, chance = len(split), repeat / len(paths)
        plan = screen_plan(Band(n, m, a, members - a), alpha, None, delta, ADAPTIVE)
        if plan.misses < 0 or a == members:
            continue
        levels.update(enumerate(rung.level for rung in plan.rungs))
        for missed in range(plan.misses, a + 1 if plan.rungs else plan.misses + 1):
            test_missed = (*split, members)[missed] - missed
            excused = [itertools.combinations(split[:missed], max(0, missed - r.misses)) for r in plan.rungs]
            for choice in itertools.product(*excused):
                gains.append(chance * loss(test_missed, members - a))
                split_of.append(number)
                failing.append(
                    [(rung * members + i, chance) for rung, some in enumerate(choice) for i in some]
                )
    usage = sparse.lil_array((2 * members + len(splits), len(gains)))
    for column, (number, failures) in enumerate(zip(split_of, failing, strict=True)):
        for row, amount in [(2 * members + number, 1), *failures]:
            usage[row, column] = amount
    limits = [*np.repeat([levels[0], levels[1]], members) * n / (n + m), *np.ones(len(splits))]
    return -optimize.linprog(-np.array(gains), A_ub=usage.tocsr(), b_ub=limits).fun


def _by_band(paths, members):
    return itertools.groupby(sorted(tuple(path[path < members].tolist()) for path in paths))


@pytest.mark.parametrize(
    ("n", "m", "members", "alpha"),
    [(4, 8, 12, 0.27), (4, 8, 12, 0.49), (5, 4, 9, 0.39), (6, 2, 8, 0.33), (6, 4, 8, 0.45), (7, 3, 8, 0.4)],
)
def test_no_pattern_of_failures_breaks_the_mean_promise_over_every_split(n, m, members, alpha):
    delta = 0.001
    within = alpha - 0.4 * delta  # The envelopes have the rest.
    share = worst_mean(n, m, members, alpha, delta, lambda missed, test_items: missed / test_items)
    assert 0.6 * alpha < share <= within
    count = worst_mean(n, m, members, alpha, delta, lambda missed, test_items: missed)
    assert count <= within * members * m / (n + m)


@pytest.mark.parametrize(("n", "m"), [(1, 9), (3, 12), (6, 6), (9, 2), (12, 1)])
@pytest.mark.parametrize("drift", [0.1, 0.5, 2])
def test_the_bound_on_a_run_of_gaps_over_every_split(n, m, drift):
    gaps = np.diff(every_path(n, m), prepend=0, append=n + m + 1) - 1
    mean = m / (n + 1)
    assert gaps.var() <= mean**2 * (n + 1) * (1 / (n + 1) + 1 / m)
    best_runs = np.cumsum(gaps - mean - drift, axis=1).max(axis=1, initial=0)
    assert best_runs.mean() <= gaps.var() / (2 * drift)


@pytest.mark.parametrize(("n", "m"), [(100, 500), (300, 10_000), (2000, 8000), (5000, 100)])
@pytest.mark.parametrize("alpha", [0.03, 0.1, 0.4])
def test_the_mean_plan_is_within_alpha_by_the_exact_laws(n, m, alpha):
    """Where B is not the whole pool there are too many splits to list, so its best size is searched for."""
    delta, (near, far) = (
        default_delta(n, m, alpha, None, "adaptive"),
        default_plan(Band(n, m, n, m), alpha).rungs,
    )
    sizes, counts = np.linspace(1, n + m, 60).astype(int), np.arange(far.misses)
    short = np.exp(stats.hypergeom.logpmf(counts, n + m, n, sizes[:, None])) @ (far.misses - counts)
    extra = (near.level * sizes * n / (n + m) + short).min() + far.level * n
    spread = stats.betabinom.std(m, 1, n) * (n + 1) / m
    assert (near.misses + 1 + extra + spread * math.sqrt(2 * extra)) / (n + 1) + 0.4 * delta <= alpha


@pytest.mark.parametrize(("n", "m", "members"), [(400, 1200, 1600), (2000, 8000, 10_000), (2000, 8000, 900)])
def test_the_confident_plan_is_within_its_share_by_the_exact_laws(n, m, members):
    size, law = n + m, stats.hypergeom(n + m, n, members)
    a = int(law.ppf(0.995))
    plan = default_plan(Band(n, m, a, members - a), 0.1, 0.9)
    ((level, misses),), sizes = plan.rungs, np.linspace(1, members, 200).astype(int)
    too_few = stats.hypergeom.cdf(plan.misses, size, n, sizes)
    too_many_fail = level * sizes * n / size / (plan.misses - misses + 1)
    assert (too_few + too_many_fail).min() <= 0.6 * 0.05


@pytest.mark.parametrize(("n", "m"), [(1, 1), (12, 300), (40, 3), (500, 500), (10**6, 10**10)])
def test_a_larger_alpha_loosens_every_rung_and_a_finite_oracle_has_a_finite_plan(n, m):
    rungs = []
    for alpha in np.arange(1, 400) / 400:
        plan, delta = default_plan(Band(n, m, n, m), alpha), default_delta(n, m, alpha, None, "adaptive")
        assert (plan.misses >= 0) == bool(plan.rungs) == (order_statistic(n, m, alpha, None, delta) <= n)
        rungs += [plan.rungs] * bool(plan.rungs)
    assert (np.diff(rungs, axis=0) >= 0).all()
