"""Envelopes that need no simulation: bounds on the calibration items' pool ranks, from the sizes alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from tcpr_plugins.base.arrays import IntArray, refrozen
from tcpr_plugins.core.envelope.paths import PathLaw, bounds_from_counts, tighten
from tcpr_plugins.core.hypergeometric import lower_quantiles, near_lower_quantiles

_FULL_GRID_WORK = 2e7  # (n + m) * sqrt(min(n, m)) above which the exact envelope moves to a grid.
_UNSPENT = 2e-3  # The search stops once no more than this share of delta is left unused.
_STEP = math.log(2) / 2  # Of log gamma, in a quick search.


@dataclass(frozen=True, eq=False)
class Envelope:
    """Bounds on where the calibration items stand in the pool.

    Attributes:
        lower: `lower[r - 1]` is the best pool rank allowed to the r-th best calibration item.
        upper: The worst, likewise. Both are inclusive.
        coverage: The probability that all the bounds hold at once. A plugin leaves it out.

    >>> tcpr.envelope(100, 900, delta=0.02).coverage >= 0.98
    True
    """

    lower: IntArray
    upper: IntArray
    coverage: float = math.nan

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(refrozen(state))


def measured_envelope(lower: IntArray, upper: IntArray, m: int) -> Envelope:
    """Tighten integer bounds and attach their true coverage."""
    lower, upper = tighten(lower, upper, m)
    return Envelope(lower, upper, PathLaw(lower.size, m).coverage(lower, upper))


def linear_envelope(n: int, m: int, half_width: float) -> Envelope:
    """Return the band r + (m + 1)(r / n +- half_width), as whole ranks."""
    ranks = np.arange(1, n + 1)
    lower = np.ceil((m + 1) * (ranks / n - half_width)).astype(np.int64)
    upper = np.floor((m + 1) * (ranks / n + half_width)).astype(np.int64)
    return measured_envelope(ranks + lower, ranks + upper, m)


def theoretical_envelope(n: int, m: int, delta: float) -> Envelope:
    """Return the closed-form envelope of the paper's Proposition 4.1."""
    tau = n * m / (n + m)
    return linear_envelope(n, m, math.sqrt(math.log(4 * math.sqrt(2 * math.pi * tau) / delta) / tau))


def exact_envelope(n: int, m: int, delta: float, *, quick: bool = False) -> Envelope:
    """Return the gamma and 1 - gamma quantiles of each rank, at the largest gamma that covers 1 - delta.

    If `quick`, gamma is a power of the square root of 2. That is several times faster, and 1% wider.
    """
    total = n + m
    on_full_grid = total * math.sqrt(max(min(n, m), 400)) <= _FULL_GRID_WORK
    grid = np.arange(total + 1) if on_full_grid else _coarse_grid(n, m)
    law = PathLaw(n, m)
    measured: dict[int, Envelope] = {}

    def at(log_gamma: float) -> tuple[int, Envelope]:
        gamma = math.exp(log_gamma)
        if on_full_grid:
            fewest = lower_quantiles(n, m, gamma)
        else:
            fewest = near_lower_quantiles(n, m, grid, -NormalDist().inv_cdf(gamma))
        # The counts only rise with gamma, so their sum names the band. A small pool has few to choose from.
        if (name := int(fewest.sum())) not in measured:
            lower, upper = bounds_from_counts(n, m, grid, fewest, n - fewest[::-1])
            measured[name] = Envelope(lower, upper, law.coverage(lower, upper, symmetric=True))
        return name, measured[name]

    # Both guesses divide delta by about the number of the path's independent chances to leave the band.
    spread = math.log1p(n * m / total)
    if quick:
        return _narrowest_in_steps(at, delta, math.log(delta / (2 + spread**2 * math.sqrt(-math.log(delta)))))
    return _narrowest(at, delta, math.log(delta / (2 + 7 * spread)))


def _coarse_grid(n: int, m: int) -> IntArray:
    """Return a symmetric grid of ranks whose spacing is a fixed share of the envelope's width."""
    total = n + m
    steps = max(1000, 16 * math.isqrt(min(n, m)))
    half = (total * np.sin(np.linspace(0, math.pi / 4, steps)) ** 2).astype(np.int64)
    return np.unique(np.concatenate([half, total - half]))


def _narrowest_in_steps(at: Callable[[float], tuple[int, Envelope]], delta: float, guess: float) -> Envelope:
    """The steps are the same for every delta, so that a larger one never gets a wider envelope."""
    step = start = math.floor(guess / _STEP)
    while (best := at(step * _STEP)[1]).coverage < 1 - delta:
        step -= 1
    # Climb only while gamma stays below 1/2, and enough of delta is left to pay for a step.
    while start <= step < -3 and 1 - best.coverage < 0.75 * delta:
        if (trial := at((step + 1) * _STEP)[1]).coverage < 1 - delta:
            break
        step, best = step + 1, trial
    return best


def _narrowest(at: Callable[[float], tuple[int, Envelope]], delta: float, guess: float) -> Envelope:
    """Search log gamma for the last envelope whose coverage is at least 1 - delta.

    The log of the chance to miss is nearly linear in log gamma, so secant steps converge in a few sweeps.
    At small sizes it is a staircase instead, and bisection takes over. `at` also gives each envelope a
    number that rises with gamma, so that there is nothing to find between two whose numbers are adjacent.
    """
    safe, unsafe = -math.inf, math.log(0.5)
    best, safe_number, unsafe_number = None, -math.inf, math.inf
    point, slope, previous = min(guess, unsafe - 0.1), 0.9, None
    for step in range(200):
        number, envelope = at(point)
        miss = 1 - envelope.coverage
        if envelope.coverage >= 1 - delta:
            safe, safe_number, best = point, number, envelope
            if miss >= delta * (1 - _UNSPENT):
                break
        else:
            unsafe, unsafe_number = point, number
        if unsafe - safe < 1e-5 or unsafe_number - safe_number == 1:
            break
        gap = math.log(max(miss, delta * 1e-3) / (delta * (1 - _UNSPENT / 2)))
        if previous is not None:
            slope = min(2.0, max(0.4, (gap - previous[1]) / (point - previous[0])))
        previous, point = (point, gap), point - gap / slope
        if best is None:
            point -= max(0, step - 2)
        elif step >= 6 or not safe < point < unsafe:
            point = (safe + unsafe) / 2
    if best is None:
        raise ArithmeticError(f"No envelope reached a coverage of 1 - {delta}.")
    return best
