"""How deep a model's list must go to hold a share of a pool's true top k, from a uniform sample alone.

docs/proofs/audits.md has the proof.
"""

from bisect import bisect_left
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.core.hypergeometric import count_law
from tcpr_plugins.core.top_k.recall import allowed_misses

_COUNT_SHARE = Fraction(1, 4)  # Of the risk, for not knowing how many sampled items are in the top k.
_SAFE = 1 - 1e-9  # Rounding may only ever make the depth deeper.


class DepthRule(NamedTuple):
    """Of the sample's `watched` truly best items, all but `spared` must lie within the depth."""

    watched: int
    spared: int


def depth_rule(size: int, n: int, k: int, recall: float, risk: Fraction) -> DepthRule | None:
    """Choose the rule from the sizes and levels alone. None if a sample of n is too small for any."""
    too_many = allowed_misses(k, recall) + 1
    counts, mass = count_law(n, size - n, too_many)
    # So few of `too_many` given items are sampled only with a chance within the risk's larger share.
    spared = int(counts[np.cumsum(mass) > float(risk * (1 - _COUNT_SHARE)) * _SAFE][0]) - 1
    if spared < 0:
        return None
    counts, mass = count_law(n, size - n, k - too_many)
    at_least = np.cumsum(mass[::-1])[::-1]
    others = int(counts[at_least > float(risk * _COUNT_SHARE) * _SAFE][-1])
    return DepthRule(min(others + spared + 1, n), spared)


def certified_pool_depth(last_ranks: IntArray, k: int, rule: DepthRule) -> int:
    """Apply the rule to the last predicted rank of each sampled item's ties, the truly best item first."""
    deepest_first = np.sort(last_ranks[: rule.watched])[::-1]
    return max(k, int(deepest_first[rule.spared]))


def smallest_depth_sample(size: int, k: int, recall: float, risk: Fraction) -> int:
    """Return the least n that has a rule, or `size` if no smaller one has."""
    return bisect_left(range(size), True, 1, key=lambda n: depth_rule(size, n, k, recall, risk) is not None)


def perfect_pass_chance(size: int, n: int, rule: DepthRule, max_depth: int) -> float:
    """Return the chance that a model with no errors or ties is certified to a depth within `max_depth`."""
    counts, mass = count_law(n, size - n, min(max_depth, size))
    return float(mass[counts >= rule.watched - rule.spared].sum())
