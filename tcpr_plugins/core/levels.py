"""From the levels that the user asks for to the order statistic that delivers them."""

import functools
import math
from bisect import bisect_left
from fractions import Fraction

from tcpr_plugins.core.hypergeometric import count_law

#: Below this, rounding in the computed coverage of an envelope would no longer be negligible.
SMALLEST_DELTA = 1e-9

_ROUNDING = 1e-11  # A generous bound on the error of a probability from `count_law`.
_EXACT_POOL = 5_000  # Up to this many items, a close call is settled in integers.


@functools.lru_cache(maxsize=4096, typed=True)
def exact(level: float) -> Fraction:
    """Return the decimal that `level` was written as, so that 0.1 is one tenth."""
    return Fraction(str(level))


@functools.lru_cache(maxsize=4096)
def order_statistic(n: int, m: int, alpha: float, confidence: float | None, delta: float) -> int:
    """Return k: the threshold must reach the k-th smallest of the n calibration errors.

    The answer is n + 1 when no finite threshold gives the guarantee.
    """
    if confidence is None:
        return _mean_order_statistic(n, alpha, delta)
    target = exact(confidence) + exact(delta)
    allowed = math.floor(exact(alpha) * m)
    return bisect_left(range(1, n + 1), True, key=lambda k: _reaches(n, m, k, allowed, target)) + 1


@functools.lru_cache(maxsize=4096)
def default_delta(n: int, m: int, alpha: float, confidence: float | None, method: str = "paper") -> float:
    """Choose the envelope's failure probability from the levels and sizes alone.

    It never falls as alpha grows, and never takes back from k what a larger alpha gives. The paper's
    method gets the most, so its delta bounds the adaptive method's.
    """
    if confidence is None:
        return _mean_delta(n, alpha, method)
    affordable = Fraction(_chance(n, m, n, math.floor(exact(alpha) * m))) - exact(confidence)
    return _settled_delta((1 - exact(confidence)) / 2, affordable)


# A promise on the mean does not depend on m, so queries of many sizes share these two.
@functools.lru_cache(maxsize=4096)
def _mean_order_statistic(n: int, alpha: float, delta: float) -> int:
    return math.ceil((1 - exact(alpha) + exact(delta)) * (n + 1))


@functools.lru_cache(maxsize=4096)
def _mean_delta(n: int, alpha: float, method: str) -> float:
    scale = 2.5 if method == "paper" else 1.0  # The adaptive method leans on its screen instead.
    preferred = exact(alpha) * Fraction(min(0.25, scale / math.sqrt(max(n, 1))))
    return _settled_delta(preferred, affordable=exact(alpha) - Fraction(1, n + 1))


def _settled_delta(preferred: Fraction, affordable: Fraction) -> float:
    """A small sample gives up some of delta if that is what keeps its threshold finite."""
    affordable -= 2 * Fraction(_ROUNDING)
    delta = min(preferred, affordable) if affordable >= SMALLEST_DELTA else preferred
    return max(math.floor(delta * 10**12) / 10**12, SMALLEST_DELTA)


def smallest_calibration_size(m: int, alpha: float, confidence: float | None, delta: float | None) -> int:
    """Return the least n that gives a finite threshold with m test items."""
    spent = Fraction(SMALLEST_DELTA + 2 * _ROUNDING) if delta is None else exact(delta)
    if confidence is None:
        return math.ceil(1 / max(exact(alpha) - spent, Fraction(SMALLEST_DELTA))) - 1
    allowed = math.floor(exact(alpha) * m)

    def enough(n: int) -> bool:
        return _reaches(n, m, n, allowed, exact(confidence) + spent)

    limit = 1
    while not enough(limit) and limit < 2**40:
        limit *= 2
    return bisect_left(range(1, limit + 1), True, key=enough) + 1


def _chance(n: int, m: int, k: int, allowed: int) -> float:
    """P(at most `allowed` test errors exceed the k-th smallest calibration error).

    The count is BetaBinomial(m, n + 1 - k, k). It is at most `allowed` just when the highest
    allowed + n + 1 - k errors include at least n + 1 - k calibration errors.
    """
    counts, mass = count_law(n, m, allowed + n + 1 - k)
    return float(mass[counts >= n + 1 - k].sum())


def _reaches(n: int, m: int, k: int, allowed: int, target: Fraction) -> bool:
    margin = _chance(n, m, k, allowed) - float(target)
    if abs(margin) > _ROUNDING or n + m > _EXACT_POOL:
        return margin > _ROUNDING
    x = allowed + n + 1 - k
    ways = sum(math.comb(n, a) * math.comb(m, x - a) for a in range(n + 1 - k, min(n, x) + 1))
    return ways >= target * math.comb(n + m, x)
