"""Steps 1 and 4 to 9 and the shortlist of docs/proofs/intervals.md, written slowly from that page.

Two things are shared with the library, and have tests of their own: the named envelope, and the random keys
for ties, which see no label.
"""

import functools
import math
from bisect import bisect_left
from fractions import Fraction

import numpy as np
from scipy import stats

from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.core.envelope.exact import exact_envelope
from tcpr_plugins.core.ranks import calibration_keyed_ranks


def order_statistic(n, m, alpha, confidence, delta):
    """Step 1."""
    alpha, delta = Fraction(str(alpha)), Fraction(str(delta))
    if confidence is None:
        return math.ceil((1 - alpha + delta) * (n + 1))
    chances = [stats.betabinom.cdf(math.floor(alpha * m), m, n + 1 - k, k) for k in range(1, n + 1)]
    return next((k for k, chance in enumerate(chances, 1) if chance >= confidence + delta), n + 1)


@functools.cache
def accepted(n, level):
    """u(V) for V = 0..n + 1."""
    heads = np.arange(4 * n + 200)
    return np.array([heads[stats.binom.cdf(v, heads + v, 0.5) > level].max() for v in range(n + 2)])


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


def sign_bounds(keyed, size, level, spare):
    """Step 6, the sign test."""
    u = accepted(keyed.size, level)[spare:]
    lower, upper = np.full(keyed.size, size + 1), np.zeros(keyed.size, int)
    for x in range(size + 1):
        up, down = crossers(keyed, x)
        upper[(down <= u[up])[1:]] = x
        lower = np.where((up <= u[down])[:-1], np.minimum(lower, x + 1), lower)
    return lower, upper


def swap_bounds(keyed, size, level, spare):
    """Step 6, the swap test."""
    n = keyed.size

    def most(seen):
        if seen + spare >= 16:
            return size
        chance = functools.partial(stats.hypergeom.cdf, seen + spare, size - 1, n - 1 + spare)
        return bisect_left(range(size), True, key=lambda marked: chance(marked) <= level) - 1

    most = functools.cache(most)
    lower = [keyed[r] - most((keyed[r:] < keyed[r]).sum()) for r in range(n)]
    upper = [keyed[r] + most((keyed[:r] > keyed[r]).sum()) for r in range(n)]
    return np.array(lower), np.array(upper)


def own_bounds(keyed, size, level, swap_share, spare, without=None):
    """Step 6, and the spare item of step 8."""
    spare = 0 if without == "spare" else spare
    tests = {
        "sign": sign_bounds(keyed, size, (1 - swap_share) * level, spare),
        "swap": swap_bounds(keyed, size, swap_share * level, spare),
    }
    lowers, uppers = zip(*(bounds for name, bounds in tests.items() if name != without), strict=True)
    return np.max(lowers, axis=0), np.min(uppers, axis=0)


def usual_range(n, size, members):
    """Step 9: the least and greatest count planned for, and w."""
    if members == size:
        return n, n, 1
    law = stats.hypergeom(size, n, members)
    low, high = (min(int(law.ppf(level)), members - 1) for level in (0.005, 0.995))
    return low, high, (law.cdf(high) - law.cdf(low - 1)) * (members - high) / (members - law.mean())


def confident_checks(n, size, members, a, alpha, confidence, delta):
    """Step 7, for a band with `a` calibration items: the misses allowed, the level, the swap share, spare."""
    _, high, _ = usual_range(n, size, members)
    planned, own = (c + 1 - order_statistic(c, members - c, alpha, confidence, delta) for c in (high, a))
    if own > planned:
        return {}
    tail = bisect_left(
        range(members), True, key=lambda x: stats.hypergeom.cdf(planned - 1, size, n, x) <= 0.06 * delta
    )
    slack = min(0.1, 1.3 / math.sqrt(n * members / size))
    return {"confident": (own - 1 - math.floor(slack * n * tail / size), 0.54 * delta * slack, 0.1, 0)}


def mean_checks(n, size, members, a, alpha, delta):
    """Step 8, likewise."""
    (low, high, w), expected = usual_range(n, size, members), n * members / size
    reserve = min(0.25, (2 / expected) ** (1 / 3)) * (1 - n / size) ** 0.25 * (alpha - 1 / (low + 1))
    if reserve <= 0 or not low <= a <= high:
        return {}
    beta, counts = min(1, 1.7 * alpha + 2 * math.sqrt(alpha / expected)), np.arange(n + 2)
    law = stats.hypergeom.pmf(counts, size, n + 1, math.floor(beta * members))
    affordable = 0.03 * w * reserve * (n + 1) * members / size
    in_tail = max(j for j in counts if law @ np.maximum(j - counts, 0) <= affordable)
    allowed = math.floor((alpha - 0.4 * delta - reserve) * (a + 1)) - 1
    return {
        "main": (allowed, 0.8 * w * reserve / beta, 0.1, 1),
        "backstop": (max(allowed, in_tail), 0.17 * w * reserve, 0.7, 1),
    }


def keyed_and_true_order(scores, labels, n, ties, seed):
    """Return the calibration items' keyed ranks, and list those items from the truly best."""
    first, last = (stats.rankdata(-scores, end)[:n].astype(np.int64) for end in ("min", "max"))
    keyed = calibration_keyed_ranks(first, last, seed)
    among_ties = keyed if ties == "model" else random_stream(seed, "label ties").random(n)
    return keyed, np.array(sorted(range(n), key=lambda item: (-labels[item], among_ties[item])))


def shortlist(scores, labels, n, k, recall, *, ties="model", seed=0):
    """Return the positions of the test items that are kept."""
    _, by_truth = keyed_and_true_order(scores, labels, n, ties, seed)
    delta, law = (1 - Fraction(str(recall))) / 10, stats.hypergeom(scores.size, n, k)
    cuts = []
    for j in range(n + 1):
        if min(law.cdf(j), law.sf(j - 1)) > delta / 2:
            cuts.append([-np.inf, *sorted(scores[by_truth[:j]])][math.floor(9 * delta * (j + 1))])
    return np.flatnonzero(scores[n:] >= min(cuts))


def worst_path(lower, upper, missed):
    """Step 4: the most misses on an increasing path. `missed[r, rank - 1]` says what counts as one."""
    ranks = np.arange(1, missed.shape[1] + 1)
    before = np.zeros(ranks.size)
    for r in range(lower.size):
        ending_here = np.where((lower[r] <= ranks) & (ranks <= upper[r]), before + missed[r], -np.inf)
        before = np.concatenate([[-np.inf], np.maximum.accumulate(ending_here)[:-1]])
    return ending_here.max()


def solve(
    scores,
    labels,
    n,
    *,
    alpha=0.1,
    confidence=None,
    delta=None,
    score="rank",
    bands=(),
    ties="model",
    seed=0,
    without=None,
):
    """Return the bounds of the first n items and the intervals of the others. `without` drops a part."""
    size, ranks = scores.size, np.arange(1, scores.size + 1)
    predicted, descending = stats.rankdata(-scores), np.sort(scores)[::-1]
    if score == "rank":
        conformity = np.abs(ranks - predicted[:, None])
    else:
        conformity = np.abs(descending - scores[:, None])
    conformity[np.abs(ranks - predicted[:, None]) < 1] = 0  # An interval holds the ranks around its mid-rank.
    if delta is None:
        delta = alpha * min(0.25, 1 / math.sqrt(n)) if confidence is None else (1 - confidence) / 2
    keyed, by_truth = keyed_and_true_order(scores, labels, n, ties, seed)
    keyed = keyed[by_truth]
    if without == "keys":  # The slip of ordering tied scores by their labels.
        for block in np.unique(scores[:n]):
            keyed[scores[by_truth] == block] = np.sort(keyed[scores[by_truth] == block])

    named = exact_envelope(n, size - n, 1e-9 if without == "envelope" else 0.25 * delta, quick=True)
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
            checks = mean_checks(n, size, members, a, alpha, delta)
        else:
            checks = confident_checks(n, size, members, a, alpha, confidence, delta)
        screens = [
            (*own_bounds(keyed, size, *test, without), allowed if without == "failures" else misses)
            for name, (misses, *test) in checks.items()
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
