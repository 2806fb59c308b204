"""Steps 1 and 4 to 7 of docs/guarantees.md, written slowly from that page, for a pool with no ties.

Nothing is shared with the library but the named envelope, which has tests of its own.
"""

import functools
import math
from bisect import bisect_left
from fractions import Fraction

import numpy as np
from scipy import stats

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


def own_bounds(keyed, size, level):
    """Step 6, one item."""
    u = accepted(keyed.size, level)
    lower, upper = np.full(keyed.size, size + 1), np.zeros(keyed.size, int)
    for x in range(size + 1):
        up, down = crossers(keyed, x)
        upper[(down <= u[up])[1:]] = x
        lower = np.where((up <= u[down])[:-1], np.minimum(lower, x + 1), lower)
    return lower, upper


def screen(keyed, size, k, delta):
    """Step 6, the deciding items: the own bounds, and K."""
    n = keyed.size
    deciding, ell, slack = n + 1 - k, math.log(10 / delta), min(0.1, 1.3 / math.sqrt(n))
    mu = deciding + ell + math.sqrt(ell**2 + 2 * deciding * ell)
    return *own_bounds(keyed, size, 0.9 * delta * slack), math.floor(slack * min(n, mu + 1))


def worst_path(lower, upper, missed):
    """Step 4: the most misses on an increasing path. `missed[r, rank - 1]` says what counts as one."""
    ranks = np.arange(1, missed.shape[1] + 1)
    before = np.zeros(ranks.size)
    for r in range(lower.size):
        ending_here = np.where((lower[r] <= ranks) & (ranks <= upper[r]), before + missed[r], -np.inf)
        before = np.concatenate([[-np.inf], np.maximum.accumulate(ending_here)[:-1]])
    return ending_here.max()


def solve(scores, labels, n, *, alpha=0.1, confidence=None, delta=None, score="rank", without=None):
    """Return the bounds of the first n items and the intervals of the others. `without` drops a part."""
    size, ranks = scores.size, np.arange(1, scores.size + 1)
    predicted, descending = stats.rankdata(-scores).astype(int), np.sort(scores)[::-1]
    if score == "rank":
        conformity = np.abs(ranks - predicted[:, None])
    else:
        conformity = np.abs(descending - scores[:, None])
    if delta is None:
        delta = alpha * min(0.25, 2.5 / math.sqrt(n)) if confidence is None else (1 - confidence) / 2
    k = order_statistic(n, size - n, alpha, confidence, delta)
    by_truth = np.argsort(-labels[:n])
    keyed = predicted[by_truth]

    named = tcpr.envelope(n, size - n, 1e-9 if without == "envelope" else 0.25 * delta)
    lower, upper = named.lower, named.upper
    if without != "grid":
        adapted = adapted_envelope(keyed, size, 0.15 * delta)
        both = tightened(np.maximum(lower, adapted[0]), np.minimum(upper, adapted[1]))
        lower, upper = both if (both[0] <= both[1]).all() else (lower, upper)
    own_lower, own_upper, failures = screen(keyed, size, k, 0.6 * delta)
    failures = {"screen": n, "failures": 0}.get(without, failures)

    def enough(threshold):
        missed = conformity[by_truth] > threshold
        first, last = (~missed).argmax(axis=1) + 1, size - (~missed)[:, ::-1].argmax(axis=1)
        too_good = (ranks < first[:, None]) & (own_lower < first)[:, None]
        too_bad = (ranks > last[:, None]) & (own_upper > last)[:, None]
        screened = worst_path(lower, upper, too_good | too_bad) + failures
        return min(worst_path(lower, upper, missed), screened) <= n - k

    candidates = np.unique(conformity[:n])
    threshold = np.inf if k > n else candidates[bisect_left(candidates, True, key=enough)]
    inside, place = conformity[n:] <= threshold, np.argsort(by_truth)
    return {
        "calibration_lower": lower[place].tolist(),
        "calibration_upper": upper[place].tolist(),
        "lower": (inside.argmax(axis=1) + 1).tolist(),
        "upper": (size - inside[:, ::-1].argmax(axis=1)).tolist(),
    }
