"""Bounds on the path S_1 < ... < S_n of the calibration items' pool ranks, and the chance that they hold.

The path is uniform on the increasing sequences in 1..N, where N = n + m. F(x) counts the r with S_r <= x.
"""

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.jit import kernel

_NEGLIGIBLE = 1e-20  # Mass below this is dropped from the sweep, which can only lower the coverage.


@kernel
def tighten(lower: IntArray, upper: IntArray, m: int) -> tuple[IntArray, IntArray]:
    """Cut from the bounds what no increasing path can use. Where lower then exceeds upper, no path fits."""
    n = lower.size
    new_lower, new_upper = np.empty(n, np.int64), np.empty(n, np.int64)
    low, high = 0, n + m + 1
    for r in range(n):
        low = new_lower[r] = max(low + 1, lower[r])
        high = new_upper[n - 1 - r] = min(high - 1, upper[n - 1 - r])
    return new_lower, new_upper


@kernel
def bounds_from_counts(
    n: int, m: int, grid: IntArray, fewest: IntArray, most: IntArray
) -> tuple[IntArray, IntArray]:
    """Turn fewest <= F(x) <= most, for each x in `grid`, into tight bounds on the path."""
    lower, upper = np.zeros(n, np.int64), np.full(n, n + m, np.int64)
    for j in range(grid.size):
        if fewest[j] > 0:
            upper[fewest[j] - 1] = min(upper[fewest[j] - 1], grid[j])
        if most[j] < n:
            lower[most[j]] = max(lower[most[j]], grid[j] + 1)
    return tighten(lower, upper, m)


def path_coverage(lower: IntArray, upper: IntArray, m: int) -> float:
    """Return P(lower <= S <= upper at every r), exact up to rounding, for bounds that are tight.

    Toss a coin with bias n / N for each rank: given n heads, the heads are a uniform path. So the answer is
    P(the head count keeps its bounds and ends at n) / P(it ends at n). The two halves of the pool are swept
    from their own ends; for symmetric bounds one sweep serves both.
    """
    n = lower.size
    total = n + m
    if (lower > upper).any():
        return 0.0
    if lower[-1] == n and upper[0] == m + 1:
        return 1.0
    mirror_lower, mirror_upper = total + 1 - upper[::-1], total + 1 - lower[::-1]
    half = total // 2
    first, front = _sweep(lower, upper, m, half)
    if np.array_equal(lower, mirror_lower):
        last, back = first, front
        if total % 2:
            back = np.convolve(front, [m / total, n / total])
    else:
        last, back = _sweep(mirror_lower, mirror_upper, m, total - half)
    return min(1.0, _meet(first, front, last, back, n, m))


@kernel
def _meet(first: int, front: FloatArray, last: int, back: FloatArray, n: int, m: int) -> float:
    """Join the laws of the two halves' head counts, which start at the counts `first` and `last`."""
    joint = 0.0
    for i in range(front.size):
        j = n - first - i - last
        if 0 <= j < back.size:
            joint += front[i] * back[j]
    taps = np.empty(_tap_room(n, m))
    least, start, _ = _binomial(n + m, n, m, taps)
    return float(joint / taps[start + n - least])


@kernel
def _sweep(lower: IntArray, upper: IntArray, m: int, stop: int) -> tuple[int, FloatArray]:
    """Return (a, g), where g[i] = P(F(stop) = a + i and every bound holds up to `stop`) for coin tosses.

    It jumps from one binding bound to the next, so its cost does not grow with m.
    """
    n = lower.size
    state, spare = np.zeros(n + 1), np.zeros(n + 1)
    taps = np.empty(_tap_room(n, m))
    state[0] = 1.0
    x = low = high = 0  # The state lives on the counts low..high.
    next_lower = next_upper = 0  # The first bounds that bind beyond x.
    fewest = most = 0  # The bounds on F(x).
    while x < stop and low <= high:
        while next_lower < n and (
            lower[next_lower] - 1 <= x or (next_lower > 0 and lower[next_lower] == lower[next_lower - 1] + 1)
        ):
            next_lower += 1
        while next_upper < n and (
            upper[next_upper] <= x or (next_upper < n - 1 and upper[next_upper] == upper[next_upper + 1] - 1)
        ):
            next_upper += 1
        target = stop
        if next_lower < n:
            target = min(target, lower[next_lower] - 1)
        if next_upper < n:
            target = min(target, upper[next_upper])
        while most < n and lower[most] <= target:
            most += 1
        while fewest < n and upper[fewest] <= target:
            fewest += 1

        least, start, width = _binomial(target - x, n, m, taps)
        new_low, new_high = max(fewest, low + least), min(most, high + least + width - 1)
        for a in range(new_low, new_high + 1):
            spare[np.uint64(a)] = 0.0
        for tap in range(width):
            shift, weight = least + tap, taps[start + tap]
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
    return low, state[low : high + 1].copy()


@kernel
def _tap_room(n: int, m: int) -> int:
    return 2 * int(10 * np.sqrt(min(n, m)) + 40) + 1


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
