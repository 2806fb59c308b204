"""The screen's levels, and the misses that it allows: steps 6 and 8 of docs/guarantees.md.

A plan is made from the levels and sizes, never from a score or a label. The letters are those of the page.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from tcpr_plugins.core.hypergeometric import count_law
from tcpr_plugins.core.levels import order_statistic
from tcpr_plugins.core.threshold.delta_shares import Tuning

_UNUSUAL = 0.005  # The chance, on each side, that a band's count of calibration items is not planned for.
# Of the screen's share, the part that pays for not knowing which items of the pool are the worst ranked.
_CONFIDENT_TAIL, _MEAN_TAIL = 0.1, 0.05
_HIGHEST_LEVEL = 0.25  # The sign test needs a level below 1/2.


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


class Rung(NamedTuple):
    """With each item's own bounds at `level`, a threshold may leave `misses` calibration items outside."""

    level: float
    misses: int


class ScreenPlan(NamedTuple):
    """A threshold will do if the envelope alone allows at most `misses`, or if it passes all the `rungs`."""

    misses: int
    rungs: tuple[Rung, ...] = ()


class _UsualCounts(NamedTuple):
    """The range of a band's n that is planned for, and E[m; n in that range] over the largest m in it."""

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
    """Let at most K of the deciding items break their own bounds, by Markov's inequality."""
    most = _usual_counts(band).most
    planned = most + 1 - order_statistic(most, band.size - most, alpha, confidence, delta)
    deciding = band.n + 1 - order_statistic(band.n, band.m, alpha, confidence, delta)
    if deciding > planned:
        return None
    risk, slack = delta * tuning.screen_share, tuning.slack(band.expected_n)
    failures = math.floor(slack * _exposed(band, planned, -math.log(risk * _CONFIDENT_TAIL)))
    level = risk * (1 - _CONFIDENT_TAIL) * slack
    return ScreenPlan(deciding - 1, (Rung(level, deciding - 1 - failures),))


def _mean_plan(band: Band, alpha: float, delta: float, tuning: Tuning) -> ScreenPlan | None:
    """Set aside a part of alpha for the test items that are missed because own bounds break."""
    fewest, most, weight = _usual_counts(band)
    test_share = band.pool_m / (band.pool_n + band.pool_m)
    reserve = tuning.reserve(band.expected_n, test_share) * (alpha - 1 / (fewest + 1))
    if reserve <= 0 or not fewest <= band.n <= most:
        return None
    envelope_risk = delta * (1 - tuning.screen_share)
    near = math.floor((alpha - envelope_risk - reserve) * (band.n + 1)) - 1
    far = tuning.far_misses * alpha * (most + 1)  # Not rounded yet, so that no level falls as alpha grows.

    # Solve y + sqrt(2 y v) = budget, in a form that does not cancel. Then y (n + 1) items may fail.
    budget = reserve * weight
    half_v = (1 / (fewest + 1) + 1 / (band.size - most)) / 2
    failures = (fewest + 1) * (budget / (math.sqrt(budget + half_v) + math.sqrt(half_v))) ** 2

    log_odds = max(2, math.log((1 + math.sqrt(far) / 2) / (_MEAN_TAIL * failures)) - 1)
    exposed = _exposed(band, far, log_odds)
    near_level = min(tuning.near_share * failures / exposed, _HIGHEST_LEVEL)
    far_level = (1 - tuning.near_share - _MEAN_TAIL) * failures / band.expected_n
    return ScreenPlan(near, (Rung(near_level, near), Rung(far_level, math.floor(far))))


def _exposed(band: Band, count: float, log_odds: float) -> float:
    """Bound the mean n of B, which is the whole band or holds `count` but for a chance of exp(-log_odds)."""
    mean = count + log_odds + math.sqrt(log_odds**2 + 2 * count * log_odds)  # Chernoff's bound
    return min(band.expected_n, mean + 1)


def _usual_counts(band: Band) -> _UsualCounts:
    """Depends on the band's size, and not on how many of its items were sampled."""
    if band.size == band.pool_n + band.pool_m:
        return _UsualCounts(band.n, band.n, 1.0)
    counts, mass = count_law(band.pool_n, band.pool_m, band.size)
    start, stop = np.searchsorted(np.cumsum(mass), [_UNUSUAL, 1 - _UNUSUAL])
    most = min(int(counts[stop]), band.size - 1)
    fewest = min(int(counts[start]), most)
    usual = (fewest <= counts) & (counts <= most)
    test_items = float(mass[usual] @ (band.size - counts[usual]))
    return _UsualCounts(fewest, most, test_items / (band.size - fewest))
