"""Bounds adapted to the model: its own ranks pin down where the calibration items stand.

At a rank x, as many items of the pool cross x upwards (true rank <= x < predicted rank) as downwards. The
calibration items of the two kinds, U and V, follow from F(x), so a sign test on them bounds F(x).

`keyed_ranks` are always the calibration items' distinct predicted ranks in the pool, listed from the truly
best item to the worst.
"""

from collections.abc import Iterable, Iterator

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
    limits, accepted = most_heads(n // 2 + 1, delta / (2 * points)), np.empty((2, n + 1), np.int64)
    _accepted_counts(by_prediction, limits, np.empty(n, np.bool_), accepted)
    above = keyed_ranks[by_prediction].searchsorted(grid, side="right")
    return bounds_from_counts(n, m, grid, accepted[0][above], accepted[1][above])


def own_bounds(
    keyed_ranks: IntArray, m: int, tests: Iterable[tuple[float, float, int]]
) -> Iterator[tuple[IntArray, IntArray]]:
    """Yield bounds that a given sampled item breaks on a given side with probability at most `level`.

    Each of `tests` is (level, swap_share, spare). `swap_share` of the level goes to the swap test, and the
    rest to the sign test. That test cuts the pool just past the item for its upper bound, and just before it
    for its lower bound, so that the item's own presence in the sample never counts towards a rejection.

    With a `spare` of 1, an item that breaks its bound would fail with any one more item in the sample.
    """
    n, by_prediction = keyed_ranks.size, keyed_ranks.argsort()
    swaps = sampled_swaps(keyed_ranks)
    passed, accepted = np.empty(n, np.bool_), np.empty((2, n + 1), np.int64)
    for level, swap_share, spare in tests:
        limits = most_heads(n // 2 + 1 + spare, level * (1 - swap_share))[spare:]
        _accepted_counts(by_prediction, limits, passed, accepted)
        reach = most_swaps(n - 1 + spare, m - spare, level * swap_share)
        lower, upper = np.empty(n, np.int64), np.empty(n, np.int64)
        _write_own_bounds(keyed_ranks, by_prediction, accepted, swaps, reach, spare, n + m, lower, upper)
        yield lower, upper


@kernel
def _write_own_bounds(
    keyed_ranks: IntArray,
    by_prediction: IntArray,
    accepted: IntArray,
    swaps: IntArray,
    reach: IntArray,
    spare: int,
    size: int,
    lower: IntArray,
    upper: IntArray,
) -> None:
    """Write the first and last rank at which both tests accept each place.

    A cut with b items predicted above it lies from the b-th best keyed rank to just before the next.
    """
    n, many = keyed_ranks.size, reach.size - 1
    start = stop = 0  # The first b whose most reaches `place`, and the last whose fewest allows it.
    for place in range(n):
        while accepted[1, start] < place:
            start += 1
        while stop < n and accepted[0, stop + 1] <= place + 1:
            stop += 1
        first = keyed_ranks[by_prediction[start - 1]] + 1 if start else 1
        last = keyed_ranks[by_prediction[stop]] - 1 if stop < n else size
        lower[place] = max(first, keyed_ranks[place] - reach[min(swaps[0, place] + spare, many)])
        upper[place] = min(last, keyed_ranks[place] + reach[min(swaps[1, place] + spare, many)])


@kernel
def _accepted_counts(
    by_prediction: IntArray, limits: IntArray, passed: BoolArray, accepted: IntArray
) -> None:
    """For b = 0..n calibration items predicted above a cut, write the least and greatest F accepted there.

    `by_prediction` lists the items' true places (from 0) in predicted order. For a count a, V counts the
    first b items whose place is at least a, and U = V + a - b. Raising a never helps acceptance and raising b
    never harms it, so one pointer finds the greatest a for every b. The least is that of the reversed list.
    """
    n = by_prediction.size
    for upright in range(2):
        for place in range(n):
            passed[place] = False
        a = downwards = 0
        for b in range(n + 1):
            if b > 0:
                place = by_prediction[b - 1] if upright else n - 1 - by_prediction[n - b]
                passed[place] = True
                downwards += place >= a
            while a < n:
                fewer = downwards - passed[a]
                if fewer + a + 1 - b > limits[fewer]:
                    break
                a, downwards = a + 1, fewer
            accepted[upright, b if upright else n - b] = a if upright else n - a
