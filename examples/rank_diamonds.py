"""Train a LightGBM and an XGBoost ranker on diamonds, and ask where each new stone could rank by price."""

import argparse
from pathlib import Path
from typing import Any

import lightgbm
import matplotlib.pyplot as plt
import numpy as np
import xgboost
from diamonds import load_diamonds, relevance

import tcpr_plugins as tcpr

QUERY_SIZE = 20  # Training compares stones within random groups of this many.


def train(X: Any, price: Any, trees: int) -> dict[str, Any]:
    """Fit both libraries' LambdaMART."""
    grades, groups = relevance(price), [QUERY_SIZE] * (len(price) // QUERY_SIZE)
    linear_gain = list(range(grades.max() + 1))  # The whole order matters here, not only its head.
    return {
        "LightGBM": lightgbm.LGBMRanker(n_estimators=trees, label_gain=linear_gain, verbose=-1).fit(
            X, grades, group=groups
        ),
        "XGBoost": xgboost.XGBRanker(n_estimators=trees, objective="rank:pairwise").fit(
            X, grades, group=groups
        ),
    }


def in_words(result: tcpr.RankIntervals, price: Any) -> str:
    """Give two diamonds' ranges, and check all of them against the prices."""
    true_ranks = result.true_ranks(price)
    lines = []
    for wanted in (1, 5000):
        row = np.abs(result.predicted_rank - wanted).argmin()
        lines.append(
            f"  A diamond that it ranks {result.predicted_rank[row]:,.0f} could rank "
            f"{result.lower[row]:,} to {result.upper[row]:,}. Its true rank is {true_ranks[row]:,}."
        )
    held = ((result.lower <= true_ranks) & (true_ranks <= result.upper)).mean()
    width = (result.upper - result.lower + 1).mean()
    lines.append(
        f"  {held:.1%} of the intervals hold the true rank. They span {width:,.0f} ranks on average."
    )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    parser.add_argument("--quick", action="store_true", help="train smaller models")
    args = parser.parse_args()

    X, price = load_diamonds()
    fit, cal, test = np.split(np.arange(20_000), [10_000, 12_000])
    models = train(X.iloc[fit], price[fit], trees=20 if args.quick else 200)

    print(
        f"Two rankers learnt from {fit.size:,} diamonds. The prices of {cal.size:,} more show how far off",
        f"they can be. Each of {test.size:,} new diamonds then gets an interval: the ranks that it could",
        f"really have by price, 1 being the dearest of these {cal.size + test.size:,}.",
        "The promise: on average, at least 90% of the intervals hold the true rank.",
        sep="\n",
    )
    figure, axes = plt.subplots(1, 2, figsize=(13, 5.4), layout="constrained")
    for (name, model), ax in zip(models.items(), axes, strict=True):
        # Bands make the promise hold at the head of the list too, and not only over all of it.
        result = tcpr.rank_intervals(model, X.iloc[cal], price[cal], X.iloc[test], alpha=0.1, bands="auto")
        print(f"\n{name}\n{in_words(result, price[test])}")
        result.plot(
            price[test], ax=ax, log=True, title=f"{name}: {test.size:,} new diamonds, ranked by price"
        )

    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "diamonds.png", dpi=100)
    print(f"\nWrote {args.output / 'diamonds.png'}")


if __name__ == "__main__":
    main()
