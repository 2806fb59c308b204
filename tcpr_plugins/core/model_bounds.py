"""Bounds adapted to the model: its own ranks pin down where the calibration items stand.

At a rank x, as many items of the pool cross x upwards (true rank <= x < predicted rank) as downwards. The
calibration items of the two kinds, U and V, follow from F(x), so a sign test on them bounds F(x).

`keyed_ranks` are always the calibration items' distinct predicted ranks in the pool, listed from the truly
best item to the worst.
"""

import math
from typing import NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.jit import kernel
from tcpr_plugins.core.paths import bounds_from_counts
from tcpr_plugins.core.sign_test import most_heads

_TAIL_SHARE = 0.1  # Of the screen's delta, spent on not knowing which items of the pool are the worst ranked.


class Screen(NamedTuple):
    """Bounds for one item at a time. Of the items that decide a threshold, `failures` may break theirs."""

    lower: IntArray
    upper: IntArray
    failures: int


def adapted_bounds(keyed_ranks: IntArray, m: int, delta: float, points: int) -> tuple[IntArray, IntArray]:
    """Bound every item's pool rank at once, with probability 1 - delta, by tests at evenly spaced ranks."""
    n = keyed_ranks.size
    grid = np.unique((np.arange(1, points + 1) * ((n + m) / (points + 1))).astype(np.int64))
    predicted, fewest, most = _accepted_counts(keyed_ranks, delta / (2 * grid.size))
    above = np.searchsorted(predicted, grid, side="right")
    return bounds_from_counts(n, m, grid, fewest[above], most[above])


def screen(keyed_ranks: IntArray, m: int, k: int, delta: float, slack: float) -> Screen:
    """Bound each item by a test at its own rank, which needs no union bound over a grid.

    Only the n + 1 - k items with the highest true scores decide whether a threshold reaches the k-th, and
    each can hide a miss on one side only. With probability 1 - delta, at most `failures` of them do, which
    is about the share `slack` of them.
    """
    n = keyed_ranks.size
    deciding, log_odds = n + 1 - k, -math.log(delta * _TAIL_SHARE)
    # Chernoff: they lie in a fixed part of the pool that holds this many calibration items on average.
    exposed = min(n, deciding + log_odds + math.sqrt(log_odds**2 + 2 * deciding * log_odds) + 1)
    # Markov: P(more than slack * exposed fail) <= level / slack.
    lower, upper = itemwise_bounds(keyed_ranks, m, level=delta * (1 - _TAIL_SHARE) * slack)
    return Screen(lower, upper, math.floor(slack * exposed))


def itemwise_bounds(keyed_ranks: IntArray, m: int, level: float) -> tuple[IntArray, IntArray]:
    """Return bounds that any given item, once it is sampled, breaks on a given side with chance <= level.

    The test cuts the pool just past the item for its upper bound, and just before it for its lower bound,
    so that the item's own presence in the sample never counts towards a rejection.
    """
    n = keyed_ranks.size
    predicted, fewest, most = _accepted_counts(keyed_ranks, level)
    reaches = np.concatenate([[0], predicted, [n + m + 1]])  # The first cut with b items predicted above it.
    places = np.arange(n)
    lower = reaches[np.searchsorted(most, places)] + 1
    upper = reaches[np.searchsorted(fewest, places + 1, side="right")] - 1
    return lower, upper


def _accepted_counts(keyed_ranks: IntArray, level: float) -> tuple[IntArray, IntArray, IntArray]:
    """Return the sorted ranks and, for b = 0..n of them above a cut, the accepted range of F at that cut."""
    n = keyed_ranks.size
    limits = most_heads(n // 2 + 1, level)
    by_prediction = np.argsort(keyed_ranks)
    fewest = n - _most_above(n - 1 - by_prediction[::-1], limits)[::-1]
    return keyed_ranks[by_prediction], fewest, _most_above(by_prediction, limits)


@kernel
def _most_above(by_prediction: IntArray, limits: IntArray) -> IntArray:
    """For b = 0..n calibration items predicted above a cut, the largest accepted count a truly above it.

    `by_prediction` lists the items' true places (from 0) in predicted order. V counts the first b of them
    whose place is at least a, and U = V + a - b. Raising a never helps acceptance and raising b never harms
    it, so one pointer serves every b.
    """
    n = by_prediction.size
    passed = np.zeros(n, np.bool_)
    most = np.empty(n + 1, np.int64)
    a = downwards = 0
    for b in range(n + 1):
        if b > 0:
            passed[by_prediction[b - 1]] = True
            downwards += by_prediction[b - 1] >= a
        while a < n:
            fewer = downwards - passed[a]
            if fewer + a + 1 - b > limits[fewer]:
                break
            a, downwards = a + 1, fewer
        most[b] = a
    return most
