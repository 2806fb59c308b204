"""The screen's levels, and the misses that it allows: steps 7 to 9 of docs/proofs/intervals.md.

A plan is made from the levels and sizes, never from a score or a label. Only the misses allowed may depend
on how many of a band's items were sampled. The letters are those of the page.
"""

import functools
import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from tcpr_plugins.core.hypergeometric import count_law
from tcpr_plugins.core.levels import order_statistic
from tcpr_plugins.core.threshold.delta_shares import Tuning

_UNUSUAL = 0.005  # The chance, on each side, that a band's count of calibration items is not planned for.
_SHORT_TAIL = (
    0.1  # With a confidence: the share of the screen's risk that pays for a tail with too few items.
)
_SHORTFALL = 0.03  # On average: the share of the reserve that does.


class Band(NamedTuple):
    """The numbers of calibration and test items in a pool, and in one band of it, which may be all of it."""

    pool_n: int
    pool_m: int
    n: int
    m: int

    @property
    def size(self) -> int:
        return self.n + self.m

    @property
    def expected_n(self) -> float:
        """The mean of n over all samples of the pool."""
        return self.pool_n * self.size / (self.pool_n + self.pool_m)


class Check(NamedTuple):
    """With each item's own bounds, a threshold may leave `misses` calibration items outside.

    The other fields are the arguments of `own_bounds`.
    """

    misses: int
    level: float
    swap_share: float
    spare: int


class ScreenPlan(NamedTuple):
    """A threshold will do if the envelope alone allows at most `misses`, or if it passes all the `checks`."""

    misses: int
    checks: tuple[Check, ...] = ()


class _UsualCounts(NamedTuple):
    """The range of a band's n that is planned for, and the part w of the reserve that may be spent."""

    fewest: int
    most: int
    weight: float


@functools.lru_cache(maxsize=4096)
def screen_plan(
    band: Band, alpha: float, confidence: float | None, delta: float, tuning: Tuning
) -> ScreenPlan:
    """Return the plan for a band. Its `misses` are negative if the band has too few calibration items."""
    unscreened = ScreenPlan(band.n - order_statistic(band.n, band.m, alpha, confidence, delta))
    if unscreened.misses < 0 or band.m == 0 or not tuning.screen_share:
        return unscreened
    if confidence is None:
        return _mean_plan(band, alpha, delta, tuning) or unscreened
    return _confident_plan(band, alpha, confidence, delta, tuning) or unscreened


def _confident_plan(
    band: Band, alpha: float, confidence: float, delta: float, tuning: Tuning
) -> ScreenPlan | None:
    """Let at most K items of the tail break their own bounds, by Markov's inequality."""
    most = _usual_counts(band).most
    planned = most + 1 - order_statistic(most, band.size - most, alpha, confidence, delta)
    deciding = band.n + 1 - order_statistic(band.n, band.m, alpha, confidence, delta)
    if deciding > planned:
        return None
    risk, slack = delta * tuning.screen_share, tuning.slack(band.expected_n)

    def holds_them(tail: int) -> bool:
        counts, mass = count_law(band.pool_n, band.pool_m, tail)
        return bool(mass[counts < planned].sum() <= risk * _SHORT_TAIL)

    tail = bisect_left(range(band.size), True, key=holds_them)
    failures = math.floor(slack * band.expected_n * tail / band.size)
    check = Check(deciding - 1 - failures, risk * (1 - _SHORT_TAIL) * slack, tuning.swap_share, spare=0)
    return ScreenPlan(deciding - 1, (check,))


def _mean_plan(band: Band, alpha: float, delta: float, tuning: Tuning) -> ScreenPlan | None:
    """Set aside a part of alpha for the test items that are missed because own bounds break."""
    fewest, most, weight = _usual_counts(band)
    test_share = band.pool_m / (band.pool_n + band.pool_m)
    reserve = tuning.reserve(band.expected_n, test_share) * (alpha - 1 / (fewest + 1))
    if reserve <= 0 or not fewest <= band.n <= most:
        return None
    allowed = math.floor((alpha - delta * (1 - tuning.screen_share) - reserve) * (band.n + 1)) - 1
    budget, tail = reserve * weight, tuning.tail(band.expected_n, alpha)

    # The proof adds one test item to the sample. Entry i of the sums is E[(J - Y)+] for J = counts[i] + 1.
    counts, mass = count_law(band.pool_n + 1, band.pool_m - 1, math.floor(tail * band.size))
    shortfall = _SHORTFALL * budget * band.expected_n * (1 + 1 / band.pool_n)
    in_tail = int(counts[0] + mass.cumsum().cumsum().searchsorted(shortfall, side="right"))

    rest = 1 - tuning.main_share - _SHORTFALL
    main = Check(allowed, tuning.main_share * budget / tail, tuning.swap_share, spare=1)
    backstop = Check(max(allowed, in_tail), rest * budget, tuning.backstop_swap_share, spare=1)
    return ScreenPlan(allowed, (main, backstop))


def _usual_counts(band: Band) -> _UsualCounts:
    """Depends on the band's size, and not on how many of its items were sampled."""
    if band.size == band.pool_n + band.pool_m:
        return _UsualCounts(band.n, band.n, 1.0)
    counts, mass = count_law(band.pool_n, band.pool_m, band.size)
    start, stop = np.searchsorted(np.cumsum(mass), [_UNUSUAL, 1 - _UNUSUAL])
    most = min(int(counts[stop]), band.size - 1)
    fewest = min(int(counts[start]), most)
    usual = float(mass[(fewest <= counts) & (counts <= most)].sum())
    mean_m = band.pool_m * band.size / (band.pool_n + band.pool_m)
    return _UsualCounts(fewest, most, usual * (band.size - most) / mean_m)
