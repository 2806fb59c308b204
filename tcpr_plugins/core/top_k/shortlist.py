"""The score above which a pool's true top k is kept, to a given expected recall."""

import math
from bisect import bisect_left
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.core.hypergeometric import count_law
from tcpr_plugins.core.levels import exact

_RANGE_SHARE = Fraction(1, 10)  # Of 1 - recall, spent on not knowing how many calibration items are top k.


def shortlist_cut(scores: FloatArray, m: int, k: int, recall: float) -> float:
    """Return the lowest score to keep, or -inf if the sample is too small to drop anything.

    `scores` are the calibration items' model scores, listed from the truly best to the worst.
    """
    counts = likely_counts(scores.size, m, k, recall)
    cut = math.inf
    # While the place stays the same, one more item can only lower the cut: only each run's end matters.
    places = [_place(count, recall) for count in counts]
    if places[0] < 1:
        return -math.inf
    for place, count in dict(zip(places, counts, strict=True)).items():
        cut = min(cut, float(np.partition(scores[:count], place - 1)[place - 1]))
    return cut


def smallest_certifiable_k(n: int, m: int, recall: float) -> int | None:
    """Return the least k for which `shortlist_cut` is finite, if there is one."""
    return _least(range(1, n + m + 1), lambda k: _certifies(n, m, k, recall))


def smallest_shortlist_sample(size: int, k: int, recall: float) -> int | None:
    """Return the least n for which `shortlist_cut` is finite in a pool of `size`, if there is one."""
    return _least(range(1, size), lambda n: _certifies(n, size - n, min(k, size), recall))


def _least(candidates: range, is_enough: Callable[[int], bool]) -> int | None:
    found = bisect_left(candidates, True, key=is_enough)
    return candidates[found] if found < len(candidates) else None


def _certifies(n: int, m: int, k: int, recall: float) -> bool:
    return _place(likely_counts(n, m, k, recall)[0], recall) >= 1


def likely_counts(n: int, m: int, k: int, recall: float) -> range:
    """Return an equal-tailed range for the number of calibration items in the top k."""
    tail = float((1 - exact(recall)) * _RANGE_SHARE / 2) * (1 - 1e-9)
    counts, mass = count_law(n, m, k)
    likely = counts[(np.cumsum(mass) > tail) & (np.cumsum(mass[::-1])[::-1] > tail)]
    return range(likely[0], likely[-1] + 1)


def _place(count: int, recall: float) -> int:
    return math.floor((1 - exact(recall)) * (1 - _RANGE_SHARE) * (count + 1))
