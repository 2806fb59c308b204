"""The law of F(x), the number of calibration items among x given items of the pool."""

import math

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.jit import kernel


def count_law(n: int, m: int, x: int) -> tuple[IntArray, FloatArray]:
    """Return the counts that F(x) takes and their probabilities, leaving out less than 1e-30 in all.

    The cost is of the order of sqrt(n) whatever the pool's size, and no large factorials cancel.
    """
    total = n + m
    mode = (x + 1) * (n + 1) // (total + 2)
    reach = 6 * math.isqrt(min(n, m, x, total - x)) + 12  # Hoeffding's inequality
    least = max(0, x - m, mode - reach)
    counts = np.arange(least, min(n, x, mode + reach) + 1)
    mass = np.empty(counts.size)
    _write_law(n, m, x, least, mode - least, mass)
    return counts, mass


@kernel
def _write_law(n: int, m: int, x: int, least: int, mode: int, mass: FloatArray) -> None:
    """Work outwards from the entry `mode`, which is the largest, so that nothing overflows."""
    mass[mode] = total = 1.0
    for i in range(mode, mass.size - 1):
        a = float(least + i)
        mass[i + 1] = mass[i] * ((n - a) * (x - a) / ((a + 1) * (m - x + a + 1)))
        total += mass[i + 1]
    for i in range(mode, 0, -1):
        a = float(least + i)
        mass[i - 1] = mass[i] * (a * (m - x + a) / ((n - a + 1) * (x - a + 1)))
        total += mass[i - 1]
    for i in range(mass.size):
        mass[i] /= total


def lower_quantiles(n: int, m: int, gamma: float) -> IntArray:
    """For x = 0..n+m, the smallest count a with P(F(x) <= a) > gamma, by one walk along that boundary."""
    counts = np.zeros(n + m + 1, np.int64)
    _walk_quantiles(n, m, gamma, counts)
    return counts


@kernel
def _walk_quantiles(n: int, m: int, gamma: float, counts: IntArray) -> None:
    total = n + m
    a, mass, tail = 0, 1.0, 1.0  # P(F(x) = a) and P(F(x) <= a)
    for x in range(total):
        share = mass / (total - x)
        tail -= share * (n - a)
        if a < n and (tail <= gamma or x - a == m):
            mass = share * ((n - a) * (x + 1.0) / (a + 1))
            tail += mass
            a += 1
        else:
            mass = share * ((m - x + a) * (x + 1.0) / (x + 1 - a))
        counts[x + 1] = a


@kernel
def near_lower_quantiles(n: int, m: int, grid: IntArray, z: float) -> IntArray:
    """Approximate `lower_quantiles` on an increasing grid of x, at the level of the normal deviate -z.

    It inverts the likelihood-ratio statistic with a continuity correction, at a cost free of m.
    """
    counts = np.zeros(grid.size, np.int64)
    a = 0
    for j in range(grid.size):
        x = grid[j]
        a = max(a, x - m)
        while a + 0.5 < x * (n / (n + m)) and _deviance(n, m, x, a + 0.5) >= z * z:
            a += 1
        counts[j] = a
    return counts


@kernel
def _deviance(n: int, m: int, x: int, a: float) -> float:
    total = float(n + m)
    rest = total - x
    return 2 * (
        a * math.log(a * total / (float(n) * x))
        + (n - a) * math.log((n - a) * total / (n * rest))
        + (x - a) * math.log((x - a) * total / (float(m) * x))
        + (m - x + a) * math.log((m - x + a) * total / (m * rest))
    )
