"""Bounds adapted to the model: its own ranks pin down where the calibration items stand.

At a rank x, as many items of the pool cross x upwards (true rank <= x < predicted rank) as downwards. The
calibration items of the two kinds, U and V, follow from F(x), so a sign test on them bounds F(x).

`keyed_ranks` are always the calibration items' distinct predicted ranks in the pool, listed from the truly
best item to the worst.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, IntArray
from tcpr_plugins.base.jit import kernel
from tcpr_plugins.core.envelope.paths import bounds_from_counts
from tcpr_plugins.core.envelope.sign_test import most_heads
from tcpr_plugins.core.envelope.swap_test import most_swaps, sampled_swaps


def adapted_bounds(keyed_ranks: IntArray, m: int, delta: float, points: int) -> tuple[IntArray, IntArray]:
    """Bound every item's pool rank at once, with probability 1 - delta, by tests at evenly spaced ranks."""
    n, by_prediction = keyed_ranks.size, keyed_ranks.argsort()
    grid = (np.arange(1, points + 1) * ((n + m) / (points + 1))).astype(np.int64)
    fewest, most = _accepted_counts(by_prediction, delta / (2 * points))
    above = keyed_ranks[by_prediction].searchsorted(grid, side="right")
    return bounds_from_counts(n, m, grid, fewest[above], most[above])


def own_bounds(
    keyed_ranks: IntArray, m: int, levels: Sequence[float], swap_share: float
) -> Iterator[tuple[IntArray, IntArray]]:
    """For each level, yield bounds that a given sampled item breaks on a given side at most that often.

    `swap_share` of the level goes to the swap test, and the rest to the sign test. That test cuts the pool
    just past the item for its upper bound, and just before it for its lower bound, so that the item's own
    presence in the sample never counts towards a rejection.
    """
    n, by_prediction = keyed_ranks.size, keyed_ranks.argsort()
    ascending = keyed_ranks[by_prediction]
    better, worse = sampled_swaps(keyed_ranks), sampled_swaps(-keyed_ranks[::-1])[::-1]
    for level in levels:
        fewest, most = _accepted_counts(by_prediction, level * (1 - swap_share))
        lower, upper = np.empty(n, np.int64), np.empty(n, np.int64)
        _invert_counts(fewest, most, ascending, n + m, lower, upper)
        swaps = most_swaps(n - 1, m, level * swap_share)
        yield np.maximum(lower, keyed_ranks - swaps[worse]), np.minimum(upper, keyed_ranks + swaps[better])


@kernel
def _invert_counts(
    fewest: IntArray, most: IntArray, ascending: IntArray, size: int, lower: IntArray, upper: IntArray
) -> None:
    """Write the first and last rank at which each place is accepted.

    A cut with b items predicted above it lies from the b-th of the `ascending` keyed ranks to just before
    the next.
    """
    n = ascending.size
    start = stop = 0  # The first b whose `most` reaches `place`, and the last whose `fewest` allows it.
    for place in range(n):
        while most[start] < place:
            start += 1
        while stop < n and fewest[stop + 1] <= place + 1:
            stop += 1
        lower[place] = ascending[start - 1] + 1 if start else 1
        upper[place] = ascending[stop] - 1 if stop < n else size


def _accepted_counts(by_prediction: IntArray, level: float) -> tuple[IntArray, IntArray]:
    """For b = 0..n calibration items predicted above a cut, return the accepted range of F at that cut.

    `by_prediction` lists the items' true places (from 0) in predicted order.
    """
    n = by_prediction.size
    limits = most_heads(n // 2 + 1, level)
    passed, most = np.zeros((2, n), np.bool_), np.empty((2, n + 1), np.int64)
    _most_above(by_prediction, limits, passed[0], most[0])
    _most_above(n - 1 - by_prediction[::-1], limits, passed[1], most[1])  # The list, upside down.
    return n - most[1, ::-1], most[0]


@kernel
def _most_above(by_prediction: IntArray, limits: IntArray, passed: BoolArray, most: IntArray) -> None:
    """For each b, write the largest accepted count a of calibration items truly above the cut.

    V counts the first b items whose place is at least a, and U = V + a - b. Raising a never helps acceptance
    and raising b never harms it, so one pointer serves every b.
    """
    n = by_prediction.size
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
