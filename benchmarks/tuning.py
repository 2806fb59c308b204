"""The defaults for delta, its split, the grid and the screen, each against its neighbours.

An entry is the mean interval length with one choice changed, over the length with the defaults. Pools are
generated at five noise levels, from a nearly perfect model to a weak one; no real data set has a say.
"""

import warnings
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
from numpy.typing import NDArray

import tcpr_plugins as tcpr
from tcpr_plugins.core.delta_shares import Tuning, tuning
from tcpr_plugins.core.levels import default_delta

SIZES = [(100, 500, 40), (500, 500, 20), (2_000, 8_000, 8), (20_000, 40_000, 2)]  # n, m and repeats
NOISES = (0.01, 0.05, 0.2, 0.6, 2.0)
CHANGES: dict[str, Callable[[Tuning], Tuning]] = {
    "no screen, delta in halves": lambda plan: plan._replace(grid_share=0.5, screen_share=0),
    "shares 0.05, 0.85, 0.10": lambda plan: plan._replace(grid_share=0.05, screen_share=0.85),
    "shares 0.25, 0.25, 0.50": lambda plan: plan._replace(grid_share=0.25, screen_share=0.25),
    "grid / 4": lambda plan: plan._replace(grid_points=plan.grid_points // 4),
    "grid * 4": lambda plan: plan._replace(grid_points=plan.grid_points * 4),
    "slack / 2": lambda plan: plan._replace(slack=plan.slack / 2),
    "slack * 2": lambda plan: plan._replace(slack=plan.slack * 2),
}


def lengths(n: int, m: int, repeats: int, **options: Any) -> NDArray[np.float64]:
    """Return the mean length at each noise level; the noise is by turns normal and heavy-tailed."""
    found = np.empty((repeats, len(NOISES)))
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        truth = rng.normal(size=n + m)
        errors = rng.normal(size=n + m) if seed % 2 else 0.7 * rng.standard_t(3, size=n + m)
        for column, noise in enumerate(NOISES):
            scores = truth + noise * errors
            found[seed, column] = tcpr.from_scores(
                scores[:n], truth[:n], scores[n:], **options
            ).relative_length
    return found.mean(axis=0)


def ratios(n: int, m: int, repeats: int) -> dict[str, float]:
    rows = {}
    for confidence, factors in ((None, (0.5, 2)), (0.9, (0.5, 1.5))):
        base, delta = lengths(n, m, repeats, confidence=confidence), default_delta(n, m, 0.1, confidence)
        for factor in factors:
            changed = lengths(n, m, repeats, confidence=confidence, delta=factor * delta)
            rows[f"delta * {factor}, confidence={confidence}"] = float((changed / base).mean())
    for name, change in CHANGES.items():
        with patch("tcpr_plugins.pool.calibration_set.tuning", return_value=change(tuning(n, screened=True))):
            rows[name] = float((lengths(n, m, repeats, confidence=0.9) / base).mean())
    return rows


def main() -> None:
    warnings.simplefilter("ignore", tcpr.CalibrationWarning)
    columns = [ratios(*size) for size in SIZES]
    print("| change | " + " | ".join(f"n = {n:,}, m = {m:,}" for n, m, _ in SIZES) + " |")
    print("|---" * (len(SIZES) + 1) + "|")
    for name in columns[0]:
        print(f"| {name} | " + " | ".join(f"{column[name]:.3f}" for column in columns) + " |")


if __name__ == "__main__":
    main()
