"""A test of a growing log that may be repeated at will. docs/proofs/depth.md has the proof."""

import numpy as np

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.jit import kernel

_STAKES = 6


def first_alarm(losses: FloatArray, allowed: float, least: float, false_alarm: float) -> int | None:
    """Return the position at which the losses, none below `least`, first show a mean above `allowed`."""
    stakes = np.array([0.5**bet / (2 * (allowed - least)) for bet in range(_STAKES)])
    position = _first_to_reach(losses - allowed, stakes, np.zeros(_STAKES), 1 / false_alarm)
    return position if position < losses.size else None


@kernel
def _first_to_reach(excess: FloatArray, stakes: FloatArray, wealth: FloatArray, goal: float) -> int:
    """Start a bet at each query t with the share 1/(t(t + 1)) of the money, so that a late change shows."""
    for position in range(excess.size):
        t, total = position + 1.0, 0.0
        for bet in range(stakes.size):
            wealth[bet] = (wealth[bet] + 1 / (t * (t + 1))) * (1 + stakes[bet] * excess[position])
            total += wealth[bet]
        if total / stakes.size + 1 / (t + 1) >= goal:
            return position
    return excess.size
