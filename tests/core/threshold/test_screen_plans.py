"""The screen's plans, held against the worst that failures of the stated frequency can do."""

import itertools
from collections import Counter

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


def worst_mean(n, m, members, alpha, delta, tuning, weight):
    """The greatest mean of misses times `weight(test items)`, over every way for the items to be bad.

    The band is the first `members` items, worst ranked first. This is a linear programme: for each set of
    n + 1 items, choose at random which are bad at which level, so that none is bad more often than that.
    The first d + 1 can be lost if each check excuses enough of the first d.
    """
    sets = Counter(tuple(path[path < members].tolist()) for path in every_path(n + 1, m - 1) - 1)
    gains, set_of, bad, levels = [], [], [], {}
    for number, (chosen, repeats) in enumerate(sets.items()):
        a, chance = len(chosen) - 1, repeats / sets.total()
        if a < 0 or (plan := screen_plan(Band(n, m, a, members - a), alpha, None, delta, tuning)).misses < 0:
            continue
        levels.update(enumerate(check.level for check in plan.checks))
        for missed in range(plan.misses, a + 1 if plan.checks else plan.misses + 1):
            excused = [
                itertools.combinations(chosen[:missed], max(0, missed - c.misses)) for c in plan.checks
            ]
            for choice in itertools.product(*excused):
                gains.append(chance * (missed + 1) * m / (n + 1) * weight(members - a))
                set_of.append(number)
                bad.append([(check * members + i, chance) for check, some in enumerate(choice) for i in some])
    usage = sparse.lil_array((2 * members + len(sets), len(gains)))
    for column, (number, failures) in enumerate(zip(set_of, bad, strict=True)):
        for row, amount in [(2 * members + number, 1), *failures]:
            usage[row, column] = amount
    limits = [*np.repeat([levels[0], levels[1]], members) * (n + 1) / (n + m), *np.ones(len(sets))]
    return -optimize.linprog(-np.array(gains), A_ub=usage.tocsr(), b_ub=limits).fun


@pytest.mark.parametrize(
    ("n", "m", "members", "alpha"),
    [(4, 7, 11, 0.21), (4, 7, 11, 0.47), (5, 4, 9, 0.39), (6, 2, 8, 0.32), (6, 4, 8, 0.45), (7, 3, 8, 0.4)],
)
@pytest.mark.parametrize("tail_scale", [1, 0.5])  # With a short tail, the backstop is what binds.
def test_no_pattern_of_failures_breaks_the_mean_promise_over_every_split(n, m, members, alpha, tail_scale):
    delta, tuning = 0.001, ADAPTIVE._replace(tail_scale=tail_scale)
    within = alpha - 0.4 * delta  # The envelopes have the rest.
    assert 0.6 * alpha < worst_mean(n, m, members, alpha, delta, tuning, lambda left: 1 / left) <= within
    assert worst_mean(n, m, members, alpha, delta, tuning, lambda left: 1) <= within * members * m / (n + m)


@pytest.mark.parametrize(
    ("n", "m", "members"),
    [(100, 500, 600), (300, 10_000, 10_300), (5000, 100, 5100), (2000, 8000, 10_000), (2000, 8000, 600)],
)
@pytest.mark.parametrize("alpha", [0.03, 0.1, 0.4])
def test_the_mean_plan_is_within_alpha_by_the_exact_laws(n, m, members, alpha):
    """There are too many splits to list, so the proof's bound is worked out for the best of many tails."""
    size, delta = n + m, default_delta(n, m, alpha, None, "adaptive")
    counts = np.arange(max(0, members - m), min(n, members - 1) + 1)
    law = np.exp(stats.hypergeom.logpmf(counts, size, n, members))
    counts, law = counts[law > 1e-12], law[law > 1e-12]
    plans = [default_plan(Band(n, m, a, members - a), alpha) for a in counts.tolist()]
    shares = np.array([max(plan.misses + 1, 0) for plan in plans]) / (counts + 1)
    screened = [(a, plan.checks) for a, plan in zip(counts, plans, strict=True) if plan.checks]
    (_, (main, backstop)), most = screened[0], screened[-1][0]

    tails, few = np.linspace(1, members, 150).astype(int), np.arange(backstop.misses)
    short = np.exp(stats.hypergeom.logpmf(few, size, n + 1, tails[:, None])) @ (backstop.misses - few)
    short *= backstop.misses > main.misses
    extra = m * ((main.level * tails / size + short / (n + 1)).min() + backstop.level * members / size)
    within = (alpha - 0.4 * delta) * (1 + 1e-3)  # The tails are 150 of many.
    assert 0.6 * alpha < law @ shares + extra / (members - most) <= within
    assert law @ (shares * (members - counts)) + extra <= within * members * m / size


@pytest.mark.parametrize(("n", "m", "members"), [(400, 1200, 1600), (2000, 8000, 10_000), (2000, 8000, 900)])
def test_the_confident_plan_is_within_its_share_by_the_exact_laws(n, m, members):
    size, law = n + m, stats.hypergeom(n + m, n, members)
    a = int(law.ppf(0.995))
    plan = default_plan(Band(n, m, a, members - a), 0.1, 0.9)
    (check,), sizes = plan.checks, np.linspace(1, members, 200).astype(int)
    too_few = stats.hypergeom.cdf(plan.misses, size, n, sizes)
    too_many_fail = check.level * sizes * n / size / (plan.misses - check.misses + 1)
    assert (too_few + too_many_fail).min() <= 0.6 * 0.05


@pytest.mark.parametrize("confidence", [None, 0.9])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (12, 300), (40, 3), (500, 500), (10**6, 10**10)])
def test_a_larger_alpha_loosens_every_check_and_a_finite_oracle_has_a_finite_plan(n, m, confidence):
    checks = []
    for alpha in np.arange(1, 400, 1 if n < 1000 or confidence is None else 20) / 400:
        plan = default_plan(Band(n, m, n, m), alpha, confidence)
        k = order_statistic(n, m, alpha, confidence, default_delta(n, m, alpha, confidence, "adaptive"))
        assert (plan.misses >= 0) == bool(plan.checks) == (k <= n)
        checks += [plan.checks] * bool(plan.checks)
    assert not checks or (np.diff(checks, axis=0) >= 0).all()
