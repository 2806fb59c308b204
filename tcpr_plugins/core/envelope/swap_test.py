"""Bounds on one item's rank from the calibration items that the model has swapped with it.

An item's true rank exceeds its predicted one by at most the number of items in the pool that are truly better
and predicted worse. The sample shows a hypergeometric share of those. For a model that is right to within a
few calibration items this bound is much tighter than the sign test's.
"""

import functools

import numpy as np

from tcpr_plugins.base.arrays import IntArray, frozen
from tcpr_plugins.base.jit import kernel

#: An item with this many swaps in the sample gets no bound from them: the sign test's is tighter by then.
MANY_SWAPS = 16


def sampled_swaps(keyed_ranks: IntArray) -> IntArray:
    """Count each item's swaps, up to `MANY_SWAPS`: in row 0 with truly worse items, in row 1 with better.

    `keyed_ranks` are distinct, and listed from the truly best item to the worst.
    """
    swaps = np.empty((2, keyed_ranks.size), np.int64)
    _count_swaps(keyed_ranks, np.empty(MANY_SWAPS + 1, np.int64), swaps)
    return swaps


@kernel
def _count_swaps(keyed_ranks: IntArray, worst: IntArray, swaps: IntArray) -> None:
    """`worst` keeps the worst predicted ranks so far, in falling order; its last entry is scratch."""
    n = keyed_ranks.size
    for upright in range(2):  # Row 0 comes from the list turned upside down.
        for seen in range(n):
            item = seen if upright else n - 1 - seen
            rank, place = keyed_ranks[item] if upright else -keyed_ranks[item], min(seen, worst.size - 1)
            while place > 0 and worst[place - 1] < rank:
                worst[place] = worst[place - 1]
                place -= 1
            worst[place], swaps[upright, item] = rank, place


@functools.lru_cache(maxsize=4096)
def most_swaps(n: int, m: int, level: float) -> IntArray:
    """For u = 0..MANY_SWAPS, the most marked items among n + m of which n could show as few as u.

    That is the largest K with P(Hypergeometric(n + m, K, n) <= u) > level. The last entry is no bound.
    """
    most = np.full(MANY_SWAPS + 1, n + m)
    _search_counts(n, m, level * (1 - 1e-9), min(n, MANY_SWAPS), most)  # Rounding may only ever accept more.
    return frozen(most)


@kernel
def _search_counts(n: int, m: int, level: float, counts: int, most: IntArray) -> None:
    """Gallop from each answer to the next, then bisect. No factorial cancels, at any size of pool."""
    accepted, stride = 0, 1
    for seen in range(counts):
        previous, rejected, step = accepted, m + seen + 1, stride
        while rejected - accepted > 1:
            marked = accepted + step if accepted + step < rejected else (accepted + rejected) // 2
            # The law's terms, relative to its first. Cutting the sum short only ever accepts more.
            count = marked - m if marked > m else 0
            term = head = total = 1.0
            while term > 1e-13 * total and head > level * total:
                term *= (n - count) * (marked - count + 0.0) / ((count + 1.0) * (m - marked + count + 1))
                count += 1
                total += term
                if count <= seen:
                    head = total
            if head > level * total:
                accepted, step = marked, 2 * step
            else:
                rejected = marked
        most[seen], stride = accepted, accepted - previous + 1
