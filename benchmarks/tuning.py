"""The defaults for delta, its split, the grid and the screen, each against its neighbours.

An entry is the mean interval length with one choice changed, over the length with the defaults. Pools are
generated at five noise levels, from a nearly perfect model to a weak one.
The last column is the greatest ratio at any one size and noise level: the most that the default gains.
"""

import warnings
from typing import Any
from unittest.mock import patch

import numpy as np
from numpy.typing import NDArray

import tcpr_plugins as tcpr
from tcpr_plugins.core.levels import default_delta
from tcpr_plugins.core.threshold.delta_shares import ADAPTIVE

SIZES = [(100, 500, 40), (500, 500, 20), (2_000, 8_000, 8), (20_000, 40_000, 2)]  # n, m and repeats
NOISES = (0.01, 0.05, 0.2, 0.6, 2.0)
# For each `confidence`, the fields of `Tuning` to change. "delta" multiplies the default delta.
CHANGES: dict[float | None, dict[str, dict[str, Any]]] = {
    None: {
        "delta / 2": {"delta": 0.5},
        "delta * 2": {"delta": 2},
        "no screen": {"reserve_scale": 0},
        "reserve / 2": {"reserve_scale": 0.5},
        "reserve * 1.5": {"reserve_scale": 1.5},
        "tail * 0.8": {"tail_scale": 0.8},
        "tail * 1.3": {"tail_scale": 1.3},
        "main check's share 0.65": {"main_share": 0.65},
        "main check's share 0.9": {"main_share": 0.9},
        "no swap test": {"swap_share": 0, "backstop_swap_share": 0},
        "swap test's share 0.3 in both": {"swap_share": 0.3, "backstop_swap_share": 0.3},
    },
    0.9: {
        "delta / 2": {"delta": 0.5},
        "delta * 1.5": {"delta": 1.5},
        "no screen, delta in halves": {"grid_share": 0.5, "screen_share": 0},
        "no swap test": {"swap_share": 0},
        "shares 0.05, 0.10, 0.85": {"grid_share": 0.05, "screen_share": 0.85},
        "shares 0.25, 0.50, 0.25": {"grid_share": 0.25, "screen_share": 0.25},
        "no grid": {"grid_share": 0},
        "slack / 2": {"slack_scale": 0.5},
        "slack * 2": {"slack_scale": 2},
    },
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


def changed_lengths(
    n: int, m: int, repeats: int, confidence: float | None, delta: float = 1, **fields: Any
) -> NDArray[np.float64]:
    given = delta * default_delta(n, m, 0.1, confidence, "adaptive")
    with patch("tcpr_plugins.pool.calibration_set.ADAPTIVE", ADAPTIVE._replace(**fields)):
        return lengths(n, m, repeats, confidence=confidence, delta=given)


def main() -> None:
    warnings.simplefilter("ignore", tcpr.CalibrationWarning)
    sizes = " | ".join(f"n = {n:,}, m = {m:,}" for n, m, _ in SIZES)
    print(f"| confidence | change | {sizes} | greatest |")
    print("|---" * (len(SIZES) + 3) + "|")
    for confidence, changes in CHANGES.items():
        defaults = np.array([lengths(*size, confidence=confidence) for size in SIZES])
        for name, change in changes.items():
            ratios = np.array([changed_lengths(*size, confidence, **change) for size in SIZES]) / defaults
            figures = " | ".join(f"{ratio:.3f}" for ratio in (*ratios.mean(axis=1), ratios.max()))
            print(f"| {confidence} | {name} | {figures} |")


if __name__ == "__main__":
    main()
