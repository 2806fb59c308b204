"""Interval length of the adaptive method against the paper's, with bands, and the shortlist.

The real pools are in the folder that TCPR_DATA names. Figures are means over random splits.
"""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from real_pools import QM8, read_pool

import tcpr_plugins as tcpr

Pool = tuple[NDArray[np.float64], NDArray[np.float64]]

N, SPLITS = 2_000, 40
REAL = ("diamonds_student_300x20", "food_lambdamart", "diamonds_price", "diamonds_student_50x5")
REAL += (QM8, "docking", "gpt4o_grades")
SETTINGS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "n = 300": {"n": 300},
    'score="value"': {"score": "value"},
    "confidence=0.73, delta=0.02": {"confidence": 0.73, "delta": 0.02},
}
BANDED = [(None, (0.02, 0.1)), (None, "auto"), (0.9, "auto")]  # confidence and bands
TOP = 0.02


def load_pools() -> dict[str, Pool]:
    pools = {}
    if os.environ.get("TCPR_DATA"):
        pools = {name: read_pool(name) for name in REAL}
    else:
        print("TCPR_DATA is not set, so only the generated pool is measured.\n")
    truth, noise = np.random.default_rng(0).normal(size=(2, 10_000))
    return pools | {"weak model (generated)": (truth + 3 * noise, truth)}


def results(
    pool: Pool, splits: int = SPLITS, n: int = N, **options: Any
) -> Iterator[tuple[tcpr.RankIntervals, Any]]:
    """Yield each split's result and test labels."""
    scores, truth = pool
    for seed in range(splits):
        cal, test = np.split(np.random.default_rng(seed).permutation(scores.size), [n])
        yield tcpr.from_scores(scores[cal], truth[cal], scores[test], **options), truth[test]


def print_lengths(pools: dict[str, Pool]) -> None:
    print("| setting | pool | oracle | paper | adaptive | adaptive FCP | adaptive / paper |")
    print("|---" * 7 + "|")
    for setting, options in SETTINGS.items():
        for name, pool in pools.items():
            paper = np.mean([one.relative_length for one, _ in results(pool, method="paper", **options)])
            found = [result.evaluate(truth) for result, truth in results(pool, **options)]
            oracle, adaptive, fcp = np.mean(
                [(one.relative_length / one.oracle_ratio, one.relative_length, one.fcp) for one in found], 0
            )
            figures = " | ".join(f"{value:.3f}" for value in (oracle, paper, adaptive, fcp, adaptive / paper))
            print(f"| {setting} | {name} | {figures} |")


def ranks_an_interval(pool: Pool, **options: Any) -> NDArray[np.float64]:
    """Return the mean number of ranks in an interval: over the whole list, and over its top."""
    rows = []
    for result, _ in results(pool, **options):
        lengths = result.upper - result.lower + 1
        rows.append((lengths.mean(), lengths[result.predicted_rank <= TOP * result.pool_size].mean()))
    return np.array(rows).mean(axis=0)


def print_bands(pools: dict[str, Pool]) -> None:
    print(f"\n| pool | confidence | bands | length / unbanded | top {TOP:.0%}: ranks unbanded | banded |")
    print("|---" * 6 + "|")
    for name in (name for name in REAL[:2] if name in pools):
        for confidence, bands in BANDED:
            (whole, top), (banded, banded_top) = (
                ranks_an_interval(pools[name], confidence=confidence, bands=cuts) for cuts in (None, bands)
            )
            figures = f"{banded / whole:.3f} | {top:,.0f} | {banded_top:,.0f}"
            print(f"| {name} | {confidence} | {bands} | {figures} |")


def print_shortlist(pool: Pool) -> None:
    rows = []
    for result, truth in results(pool, 100):
        kept, top = result.shortlist(300, recall=0.9), result.true_ranks(truth) <= 300
        rows.append((kept.size, top[kept].sum() / top.sum()))
    size, recall = np.mean(rows, axis=0)
    print(f"\nshortlist(300, 0.9) on food_lambdamart, 100 splits: {size:.0f} items, recall {recall:.3f}")


def main() -> None:
    pools = load_pools()
    print_lengths(pools)
    if "food_lambdamart" in pools:
        print_bands(pools)
        print_shortlist(pools["food_lambdamart"])


if __name__ == "__main__":
    main()
