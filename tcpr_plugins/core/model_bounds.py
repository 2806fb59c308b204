"""Bounds adapted to the model: its own ranks pin down where the calibration items stand.

At a rank x, as many items of the pool cross x upwards (true rank <= x < predicted rank) as downwards. The
calibration items of the two kinds, U and V, follow from F(x), so a sign test on them bounds F(x).

`keyed_ranks` are always the calibration items' distinct predicted ranks in the pool, listed from the truly
best item to the worst.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.jit import kernel
from tcpr_plugins.core.paths import bounds_from_counts
from tcpr_plugins.core.sign_test import most_heads
from tcpr_plugins.core.swap_test import most_swaps, sampled_swaps


def adapted_bounds(keyed_ranks: IntArray, m: int, delta: float, points: int) -> tuple[IntArray, IntArray]:
    """Bound every item's pool rank at once, with probability 1 - delta, by tests at evenly spaced ranks."""
    n = keyed_ranks.size
    grid = np.unique((np.arange(1, points + 1) * ((n + m) / (points + 1))).astype(np.int64))
    predicted, fewest, most = _accepted_counts(keyed_ranks, delta / (2 * grid.size))
    above = np.searchsorted(predicted, grid, side="right")
    return bounds_from_counts(n, m, grid, fewest[above], most[above])


def own_bounds(
    keyed_ranks: IntArray, m: int, levels: Sequence[float], swap_share: float
) -> Iterator[tuple[IntArray, IntArray]]:
    """For each level, yield bounds that a given sampled item breaks on a given side at most that often.

    `swap_share` of the level goes to the swap test, and the rest to the sign test.
    """
    better, worse = sampled_swaps(keyed_ranks), sampled_swaps(-keyed_ranks[::-1])[::-1]
    for level in levels:
        lower, upper = sign_bounds(keyed_ranks, m, level * (1 - swap_share))
        most = most_swaps(keyed_ranks.size - 1, m, level * swap_share)
        yield np.maximum(lower, keyed_ranks - most[worse]), np.minimum(upper, keyed_ranks + most[better])


def sign_bounds(keyed_ranks: IntArray, m: int, level: float) -> tuple[IntArray, IntArray]:
    """Return the own bounds that the sign test gives, which need no union bound over a grid.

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
