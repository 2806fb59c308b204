"""Steps 1 and 4 to 7 and the bands of docs/guarantees.md, written slowly from that page.

The pool has no ties. Nothing is shared with the library but the named envelope, which has tests of its own.
"""

import functools
import math
from bisect import bisect_left
from fractions import Fraction

import numpy as np
from scipy import optimize, stats

import tcpr_plugins as tcpr


def order_statistic(n, m, alpha, confidence, delta):
    """Step 1."""
    alpha, delta = Fraction(str(alpha)), Fraction(str(delta))
    if confidence is None:
        return math.ceil((1 - alpha + delta) * (n + 1))
    chances = [stats.betabinom.cdf(math.floor(alpha * m), m, n + 1 - k, k) for k in range(1, n + 1)]
    return next((k for k, chance in enumerate(chances, 1) if chance >= confidence + delta), n + 1)


@functools.cache
def accepted(n, level):
    """u(V) for V = 0..n."""
    heads = np.arange(4 * n + 200)
    return np.array([heads[stats.binom.cdf(v, heads + v, 0.5) > level].max() for v in range(n + 1)])


def crossers(keyed, x):
    """U and V for each a = 0..n that F(x) might be. `keyed` is in true order."""
    up = np.concatenate([[0], np.cumsum(keyed > x)])
    down = np.concatenate([np.cumsum((keyed <= x)[::-1])[::-1], [0]])
    return up, down


def adapted_envelope(keyed, size, delta):
    """Step 5."""
    n = keyed.size
    cuts = [int(i * (size / (n // 4 + 1))) for i in range(1, n // 4 + 1)]
    u = accepted(n, delta / (2 * len(cuts)))
    lower, upper = np.ones(n, int), np.full(n, size)
    for x in cuts:
        up, down = crossers(keyed, x)
        possible = np.flatnonzero((up <= u[down]) & (down <= u[up]))
        upper[: possible.min()] = np.minimum(upper[: possible.min()], x)
        lower[possible.max() :] = np.maximum(lower[possible.max() :], x + 1)
    return lower, upper


def tightened(lower, upper):
    """The same paths, within bounds that some path reaches."""
    lower, upper = lower.copy(), upper.copy()
    for r in range(1, lower.size):
        lower[r] = max(lower[r], lower[r - 1] + 1)
        upper[-r - 1] = min(upper[-r - 1], upper[-r] - 1)
    return lower, upper


def sign_bounds(keyed, size, level):
    """Step 6, the sign test."""
    u = accepted(keyed.size, level)
    lower, upper = np.full(keyed.size, size + 1), np.zeros(keyed.size, int)
    for x in range(size + 1):
        up, down = crossers(keyed, x)
        upper[(down <= u[up])[1:]] = x
        lower = np.where((up <= u[down])[:-1], np.minimum(lower, x + 1), lower)
    return lower, upper


def swap_bounds(keyed, size, level):
    """Step 6, the swap test."""
    n = keyed.size

    def most(seen):
        if seen >= 16:
            return size
        chance = functools.partial(stats.hypergeom.cdf, seen, size - 1, n - 1)
        return bisect_left(range(size), True, key=lambda marked: chance(marked) <= level) - 1

    most = functools.cache(most)
    lower = [keyed[r] - most((keyed[r:] < keyed[r]).sum()) for r in range(n)]
    upper = [keyed[r] + most((keyed[:r] > keyed[r]).sum()) for r in range(n)]
    return np.array(lower), np.array(upper)


def own_bounds(keyed, size, level, without=None):
    """Step 6, own bounds."""
    tests = {"sign": sign_bounds(keyed, size, 0.9 * level), "swap": swap_bounds(keyed, size, 0.1 * level)}
    lowers, uppers = zip(*(bounds for name, bounds in tests.items() if name != without), strict=True)
    return np.max(lowers, axis=0), np.min(uppers, axis=0)


def mean_in_b(count, ell, expected):
    """Step 6, the worst ranked items: b."""
    return min(expected, count + ell + math.sqrt(ell**2 + 2 * count * ell) + 1)


def usual_range(n, size, members):
    """Step 8, bands: the least and greatest count planned for, and w."""
    if members == size:
        return n, n, 1
    law = stats.hypergeom(size, n, members)
    low, high = (min(int(law.ppf(level)), members - 1) for level in (0.005, 0.995))
    return low, high, sum(law.pmf(a) * (members - a) for a in range(low, high + 1)) / (members - low)


def confident_rungs(n, size, members, a, alpha, confidence, delta):
    """Step 6, with a confidence, for a band with `a` calibration items: levels and the misses allowed."""
    _, high, _ = usual_range(n, size, members)
    planned, own = (c + 1 - order_statistic(c, members - c, alpha, confidence, delta) for c in (high, a))
    expected, risk = n * members / size, 0.6 * delta
    slack = min(0.1, 1.3 / math.sqrt(expected))
    failures = math.floor(slack * mean_in_b(planned, math.log(10 / risk), expected))
    return {"confident": (0.9 * risk * slack, own - 1 - failures)} if own <= planned else {}


def mean_rungs(n, size, members, a, alpha, delta):
    """Step 6, on average, likewise."""
    (low, high, w), expected = usual_range(n, size, members), n * members / size
    reserve = min(0.25, 2.5 / math.sqrt(expected)) * (1 - n / size) ** 0.25 * (alpha - 1 / (low + 1))
    if reserve <= 0 or not low <= a <= high:
        return {}
    v = 1 / (low + 1) + 1 / (members - high)
    x = (low + 1) * optimize.brentq(lambda y: y + math.sqrt(2 * y * v) - w * reserve, 0, 1, xtol=1e-18)
    far = 1.6 * alpha * (high + 1)
    b = mean_in_b(far, max(2, math.log((20 + 10 * math.sqrt(far)) / x) - 1), expected)
    near = math.floor((alpha - 0.4 * delta - reserve) * (a + 1)) - 1
    return {"near": (min(0.25, 0.75 * x / b), near), "far": (0.2 * x / expected, math.floor(far))}


def worst_path(lower, upper, missed):
    """Step 4: the most misses on an increasing path. `missed[r, rank - 1]` says what counts as one."""
    ranks = np.arange(1, missed.shape[1] + 1)
    before = np.zeros(ranks.size)
    for r in range(lower.size):
        ending_here = np.where((lower[r] <= ranks) & (ranks <= upper[r]), before + missed[r], -np.inf)
        before = np.concatenate([[-np.inf], np.maximum.accumulate(ending_here)[:-1]])
    return ending_here.max()


def solve(scores, labels, n, *, alpha=0.1, confidence=None, delta=None, score="rank", bands=(), without=None):
    """Return the bounds of the first n items and the intervals of the others. `without` drops a part."""
    size, ranks = scores.size, np.arange(1, scores.size + 1)
    predicted, descending = stats.rankdata(-scores).astype(int), np.sort(scores)[::-1]
    if score == "rank":
        conformity = np.abs(ranks - predicted[:, None])
    else:
        conformity = np.abs(descending - scores[:, None])
    if delta is None:
        delta = alpha * min(0.25, 1 / math.sqrt(n)) if confidence is None else (1 - confidence) / 2
    by_truth = np.argsort(-labels[:n])
    keyed = predicted[by_truth]

    named = tcpr.envelope(n, size - n, 1e-9 if without == "envelope" else 0.25 * delta)
    lower, upper = named.lower, named.upper
    if without != "grid":
        adapted = adapted_envelope(keyed, size, 0.15 * delta)
        both = tightened(np.maximum(lower, adapted[0]), np.minimum(upper, adapted[1]))
        lower, upper = both if (both[0] <= both[1]).all() else (lower, upper)

    def threshold(band):
        members, a, counted = int(band.sum()), int(band[:n].sum()), band[by_truth, None]
        allowed = a - order_statistic(a, members - a, alpha, confidence, delta)
        if allowed < 0:
            return np.inf
        if confidence is None:
            rungs = mean_rungs(n, size, members, a, alpha, delta)
        else:
            rungs = confident_rungs(n, size, members, a, alpha, confidence, delta)
        screens = [
            (*own_bounds(keyed, size, level, without), allowed if without == "failures" else misses)
            for name, (level, misses) in rungs.items()
            if without not in (name, "screen")
        ]

        def enough(trial):
            missed = conformity[by_truth] > trial
            first, last = (~missed).argmax(axis=1) + 1, size - (~missed)[:, ::-1].argmax(axis=1)

            def passes(own_lower, own_upper, misses):
                too_good = (ranks < first[:, None]) & (own_lower < first)[:, None]
                too_bad = (ranks > last[:, None]) & (own_upper > last)[:, None]
                return worst_path(lower, upper, (too_good | too_bad) & counted) <= misses

            if screens and all(passes(*screen) for screen in screens):
                return True
            if screens and confidence is None:
                return False
            return worst_path(lower, upper, missed & counted) <= allowed

        candidates = np.unique(conformity[:n][band[:n]])
        return candidates[bisect_left(candidates, True, key=enough)]

    band_of = np.searchsorted(bands, predicted)
    thresholds = np.array([threshold(band_of == band) for band in range(len(bands) + 1)])
    inside, place = conformity[n:] <= thresholds[band_of[n:], None], np.argsort(by_truth)
    return {
        "calibration_lower": lower[place].tolist(),
        "calibration_upper": upper[place].tolist(),
        "lower": (inside.argmax(axis=1) + 1).tolist(),
        "upper": (size - inside[:, ::-1].argmax(axis=1)).tolist(),
    }
