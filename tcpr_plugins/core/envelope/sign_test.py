"""The test that the adapted envelope inverts."""

import math

import numpy as np

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.jit import kernel


def most_heads(most_tails: int, level: float) -> IntArray:
    """For V = 0..most_tails, the largest U that a one-sided sign test accepts beside V.

    That is the largest U with P(Binomial(U + V, 1/2) <= V) > level, for a level below 1/2.
    """
    level *= 1 - 1e-7  # Rounding in the recurrence may only ever accept more.
    limits = np.empty(most_tails + 1, np.int64)
    heads = max(0, math.ceil(-math.log2(level)) - 2)
    _walk_boundary(level, heads, 0.5**heads, limits)
    return limits


@kernel
def _walk_boundary(level: float, heads: int, mass: float, limits: IntArray) -> None:
    """Start from some heads that are accepted beside no tails, and their probability."""
    tail = mass  # They are P(Binomial(U + V, 1/2) <= V), and = V.
    for tails in range(limits.size):
        while tail - mass / 2 > level:
            tail -= mass / 2
            heads += 1
            mass *= (heads + tails) / (2 * heads)
        limits[tails] = heads
        mass *= (heads + tails + 1) / (2 * (tails + 1))
        tail += mass * (heads / (heads + tails + 1))
