"""Bounds on the path S_1 < ... < S_n of the calibration items' pool ranks, and the chance that they hold.

The path is uniform on the increasing sequences in 1..N, where N = n + m. F(x) counts the r with S_r <= x.
"""

import math

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.jit import kernel

_NEGLIGIBLE = 1e-20  # Mass below this is dropped from the sweep, which can only lower the coverage.
_LAWS_KEPT = 16


def tighten(lower: IntArray, upper: IntArray, m: int) -> tuple[IntArray, IntArray]:
    """Cut from the bounds what no increasing path can use. Where lower then exceeds upper, no path fits."""
    places = np.arange(lower.size)
    return (
        np.maximum.accumulate(np.maximum(lower - places, 1)) + places,
        np.minimum.accumulate(np.minimum(upper - places, m + 1)[::-1])[::-1] + places,
    )


def bounds_from_counts(
    n: int, m: int, grid: IntArray, fewest: IntArray, most: IntArray
) -> tuple[IntArray, IntArray]:
    """Turn fewest <= F(x) <= most, for each x in `grid`, into tight bounds on the path."""
    lower, upper = np.empty(n, np.int64), np.empty(n, np.int64)
    _write_bounds(m, grid, fewest, most, lower, upper)
    return lower, upper


@kernel
def _write_bounds(
    m: int, grid: IntArray, fewest: IntArray, most: IntArray, lower: IntArray, upper: IntArray
) -> None:
    n = lower.size
    for r in range(n):
        lower[r], upper[r] = 0, n + m
    for j in range(grid.size):
        if fewest[j] > 0:
            upper[fewest[j] - 1] = min(upper[fewest[j] - 1], grid[j])
        if most[j] < n:
            lower[most[j]] = max(lower[most[j]], grid[j] + 1)
    low, high = 0, n + m + 1
    for r in range(n):
        low = lower[r] = max(low + 1, lower[r])
        high = upper[n - 1 - r] = min(high - 1, upper[n - 1 - r])


class PathLaw:
    """The law of the path at one pair of sizes, with the room to measure many bands. For one thread.

    Toss a coin with bias n / N for each rank: given n heads, the heads are a uniform path. So a band's
    coverage is P(the head count keeps its bounds and ends at n) / P(it ends at n).
    """

    def __init__(self, n: int, m: int) -> None:
        self._n, self._m = n, m
        self._states = np.empty(n + 1), np.empty(n + 1)
        self._taps = np.empty((_LAWS_KEPT, 2 * int(10 * math.sqrt(min(n, m)) + 40) + 1))
        self._kept = np.zeros((_LAWS_KEPT, 4), np.int64)
        least, start, _ = _binomial(n + m, n, m, self._taps[0])
        self._chance_of_n_heads = float(self._taps[0, start + n - least])

    def coverage(self, lower: IntArray, upper: IntArray, *, symmetric: bool = False) -> float:
        """Sweep the two halves of the pool from their own ends; for `symmetric` bounds one sweep serves."""
        n, m, total = self._n, self._m, self._n + self._m
        if np.count_nonzero(lower > upper):
            return 0.0
        if lower[-1] == n and upper[0] == m + 1:
            return 1.0
        first, front = self._sweep(lower, upper, total // 2)
        if symmetric or np.array_equal(lower, total + 1 - upper[::-1]):
            joint = _meet(front, front, n - 2 * first)
            if total % 2:  # The middle rank is in neither half.
                joint = (joint * m + _meet(front, front, n - 1 - 2 * first) * n) / total
        else:
            last, back = self._sweep(total + 1 - upper[::-1], total + 1 - lower[::-1], total - total // 2)
            joint = _meet(front, back, n - first - last)
        return min(1.0, joint / self._chance_of_n_heads)

    def _sweep(self, lower: IntArray, upper: IntArray, stop: int) -> tuple[int, FloatArray]:
        """Return (a, g), where g[i] = P(F(stop) = a + i and every bound holds up to `stop`) for tosses."""
        low, high, steps = _run_sweep(lower, upper, self._m, stop, *self._states, self._taps, self._kept)
        return low, self._states[steps % 2][low : max(low, high + 1)].copy()


def _meet(front: FloatArray, back: FloatArray, reach: int) -> float:
    """Return the sum of front[i] * back[reach - i]."""
    start, stop = max(0, reach + 1 - back.size), min(front.size, reach + 1)
    if start >= stop:
        return 0.0
    return float(front[start:stop].dot(back[reach + 1 - stop : reach + 1 - start][::-1]))


@kernel
def _run_sweep(
    lower: IntArray,
    upper: IntArray,
    m: int,
    stop: int,
    state: FloatArray,
    spare: FloatArray,
    taps: FloatArray,
    kept: IntArray,
) -> tuple[int, int, int]:
    """Return the least and greatest count left, and the number of steps: each swaps `state` and `spare`.

    It jumps from one binding bound to the next, so its cost does not grow with m. Jumps of one length
    recur, so their laws are kept in the rows of `taps`, and their lengths and layouts in those of `kept`.
    """
    n, steps = lower.size, 0
    state[0] = 1.0
    x = low = high = 0  # The state lives on the counts low..high.
    next_lower = next_upper = 0  # The first bounds that bind beyond x.
    fewest = most = 0  # The bounds on F(x).
    while x < stop and low <= high:
        # Go to the nearest bound beyond x that does not follow from its neighbour's.
        target = stop
        while next_lower < n:
            binds_at = lower[next_lower] - 1
            if binds_at > x and (next_lower == 0 or binds_at != lower[next_lower - 1]):
                target = min(target, binds_at)
                break
            next_lower += 1
        while next_upper < n:
            binds_at = upper[next_upper]
            if binds_at > x and (next_upper == n - 1 or binds_at != upper[next_upper + 1] - 1):
                target = min(target, binds_at)
                break
            next_upper += 1
        while most < n and lower[most] <= target:
            most += 1
        while fewest < n and upper[fewest] <= target:
            fewest += 1

        row = (target - x) % _LAWS_KEPT
        if kept[row, 0] != target - x:
            kept[row, 0] = target - x
            kept[row, 1], kept[row, 2], kept[row, 3] = _binomial(target - x, n, m, taps[row])
        least, start, width = kept[row, 1], kept[row, 2], kept[row, 3]
        new_low, new_high = max(fewest, low + least), min(most, high + least + width - 1)
        for a in range(new_low, new_high + 1):
            spare[np.uint64(a)] = 0.0
        for tap in range(width):
            shift, weight = least + tap, taps[row, start + tap]
            begin = max(new_low, low + shift)
            # Unsigned indices spare numba its wraparound test, and let the loop vectorise.
            into, out_of = np.uint64(begin), np.uint64(begin - shift)
            for i in range(np.uint64(max(0, min(new_high, high + shift) + 1 - begin))):
                spare[into + i] += weight * state[out_of + i]
        state, spare, x, low, high = spare, state, target, new_low, new_high
        while low <= high and state[low] < _NEGLIGIBLE:
            low += 1
        while low <= high and state[high] < _NEGLIGIBLE:
            high -= 1
        steps += 1
    return low, high, steps


@kernel
def _binomial(trials: int, n: int, m: int, taps: FloatArray) -> tuple[int, int, int]:
    """Write the law of Binomial(trials, n / N) into `taps`; return its least count, offset and width."""
    mode = min(trials, int((trials + 1) * (n / (n + m))))
    middle = taps.size // 2
    taps[middle] = mass = 1.0
    above = below = 0
    while mode + above < trials and above < middle and taps[middle + above] > _NEGLIGIBLE:
        count = mode + above
        taps[middle + above + 1] = taps[middle + above] * (float(trials - count) * n / ((count + 1.0) * m))
        above += 1
        mass += taps[middle + above]
    while below < mode and below < middle and taps[middle - below] > _NEGLIGIBLE:
        count = mode - below
        taps[middle - below - 1] = taps[middle - below] * (float(count) * m / ((trials - count + 1.0) * n))
        below += 1
        mass += taps[middle - below]
    for i in range(middle - below, middle + above + 1):
        taps[i] /= mass
    return mode - below, middle - below, below + above + 1
