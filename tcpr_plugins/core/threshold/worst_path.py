"""The most calibration items that any one path inside an envelope leaves outside their intervals."""

import numpy as np

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.jit import kernel

#: The best and the worst rank of each calibration item, from the truly best item to the worst.
Bounds = tuple[IntArray, IntArray]


def worst_path_misses(envelope: Bounds, intervals: Bounds, own: Bounds) -> int:
    """Return the most r with S_r outside its interval, over the increasing paths S in a tight envelope.

    A miss counts only on a side where the item's `own` bound is outside the interval too. To count them
    all, pass the envelope again.
    """
    return _climb(*envelope, *intervals, *own, 0, np.empty(envelope[0].size, np.int64))


def least_reach(envelope: Bounds, intervals: Bounds, own: Bounds, misses: int, low: int, high: int) -> int:
    """Return the fewest ranks from `low` to widen the intervals by for that few misses, or else `high`."""
    return _bisect(*envelope, *intervals, *own, misses, low, high, np.empty(envelope[0].size, np.int64))


@kernel
def _bisect(
    lower: IntArray,
    upper: IntArray,
    first: IntArray,
    last: IntArray,
    own_lower: IntArray,
    own_upper: IntArray,
    misses: int,
    low: int,
    high: int,
    steps: IntArray,
) -> int:
    reach = low  # Often enough already, when an earlier screen has set it.
    while low < high:
        if _climb(lower, upper, first, last, own_lower, own_upper, reach, steps) <= misses:
            high = reach
        else:
            low = reach + 1
        reach = (low + high) >> 1
    return high


@kernel
def _climb(
    lower: IntArray,
    upper: IntArray,
    first: IntArray,
    last: IntArray,
    own_lower: IntArray,
    own_upper: IntArray,
    reach: int,
    steps: IntArray,
) -> int:
    """Widen each interval by `reach` ranks on both sides, and write u = S_r - r, which never falls.

    The most misses so far on paths that end at or below u is a staircase: `base`, plus one for each entry
    of the sorted `steps[head:tail]` that is at most u.
    """
    base = head = tail = 0
    for r in range(lower.size):
        low, high = lower[r] - r, upper[r] - r
        start = first[r] - reach - r if own_lower[r] < first[r] - reach else low
        stop = last[r] + reach - r if own_upper[r] > last[r] + reach else high
        while head < tail and steps[head] <= low:
            base, head = base + 1, head + 1
        if stop < low or start > high:
            base += 1
            continue
        # Every u gains a miss, except that from `start` to `stop` the first step is put off.
        if start > low:
            base += 1
            at, end = head, tail
            while at < end:  # By hand, since np.searchsorted is slow to compile.
                middle = (at + end) >> 1
                if steps[middle] < start:
                    at = middle + 1
                else:
                    end = middle
            if at < tail and steps[at] <= stop:
                while at + 1 < tail and steps[at + 1] <= stop:
                    steps[at] = steps[at + 1]
                    at += 1
                steps[at] = stop + 1
                tail -= stop >= high
        elif stop < high:
            at = tail
            while at > head and steps[at - 1] > stop:
                steps[at] = steps[at - 1]
                at -= 1
            steps[at] = stop + 1
            tail += 1
    return base + tail - head
