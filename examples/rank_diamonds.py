"""Train a LightGBM and an XGBoost ranker on diamonds, and ask where each new one could rank by price."""

import argparse
from pathlib import Path
from typing import Any

import lightgbm
import numpy as np
import xgboost
from diamonds import load_diamonds, relevance
from matplotlib.figure import Figure

import tcpr_plugins as tcpr

QUERY_SIZE = 20  # Training compares diamonds within random groups of this many.
DRAWN = 20
BAR, INSIDE, OUTSIDE = "#8FC3E3", "#222222", "#D55E00"


def train(X: Any, price: Any, trees: int) -> dict[str, Any]:
    """Fit both libraries' LambdaMART."""
    grades, groups = relevance(price), [QUERY_SIZE] * (len(price) // QUERY_SIZE)
    linear_gain = list(range(grades.max() + 1))  # The whole order matters here, not only the top.
    return {
        "LightGBM": lightgbm.LGBMRanker(n_estimators=trees, label_gain=linear_gain, verbose=-1).fit(
            X, grades, group=groups
        ),
        "XGBoost": xgboost.XGBRanker(n_estimators=trees, objective="rank:pairwise").fit(
            X, grades, group=groups
        ),
    }


def in_words(result: tcpr.RankIntervals, price: Any) -> str:
    """Give two diamonds' intervals, and check every interval against the prices."""
    true_ranks = result.true_ranks(price)
    lines = []
    for wanted in (1, 5000):
        row = np.abs(result.predicted_rank - wanted).argmin()
        lines.append(
            f"  The diamond at predicted rank {result.predicted_rank[row]:,.0f} could rank "
            f"{result.lower[row]:,} to {result.upper[row]:,}. Its true rank is {true_ranks[row]:,}."
        )
    held = ((result.lower <= true_ranks) & (true_ranks <= result.upper)).mean()
    width = (result.upper - result.lower + 1).mean()
    lines.append(
        f"  {held:.1%} of the intervals hold the true rank. They span {width:,.0f} ranks on average."
    )
    return "\n".join(lines)


def plot(result: tcpr.RankIntervals, price: Any, name: str) -> Figure:
    """Draw the intervals of a few diamonds, evenly spaced down the predicted order."""
    rows = np.argsort(result.predicted_rank)[np.linspace(0, price.size - 1, DRAWN).astype(int)]
    lower, upper, truth = result.lower[rows], result.upper[rows], result.true_ranks(price)[rows]
    lines, is_inside = np.arange(DRAWN), (lower <= truth) & (truth <= upper)
    held = 1 - result.evaluate(price).fcp

    figure = Figure(figsize=(7.2, 4.4), layout="constrained")
    ax = figure.subplots()
    ax.barh(lines, upper - lower, left=lower, height=0.7, color=BAR, label="interval")
    ax.scatter(truth[is_inside], lines[is_inside], s=16, color=INSIDE, label="true rank")
    if not is_inside.all():
        missed = truth[~is_inside], lines[~is_inside]
        ax.scatter(*missed, s=30, marker="x", color=OUTSIDE, label="true rank, missed")
    ax.set_yticks(lines, [f"{rank:,.0f}" for rank in result.predicted_rank[rows]], fontsize="small")
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set(
        title=f"Where {DRAWN} of {price.size:,} new diamonds could rank by price",
        xlabel="True rank (1 is the most expensive)",
        ylabel=f"Rank predicted by {name}",
        xlim=(-100, result.pool_size.max() + 100),
        ylim=(DRAWN - 0.3, -0.7),
    )
    ax.spines[["top", "right"]].set_visible(False)
    ax.text(
        0.03,
        0.04,
        f"Of all {price.size:,} intervals,\n{held:.1%} hold the true rank.",
        transform=ax.transAxes,
    )
    ax.legend(loc="upper right", frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
    parser.add_argument("--quick", action="store_true", help="train smaller models")
    args = parser.parse_args()

    X, price = load_diamonds()
    fit, cal, test = np.split(np.arange(20_000), [10_000, 12_000])
    models = train(X.iloc[fit], price[fit], trees=20 if args.quick else 200)

    print(
        f"Two rankers were trained on {fit.size:,} diamonds. The prices of {cal.size:,} more show how wrong",
        f"they can be. Each of {test.size:,} new diamonds then gets an interval: the ranks that it could",
        f"really have by price. Rank 1 is the most expensive of these {cal.size + test.size:,}.",
        "The guarantee: on average, at least 90% of the intervals hold the true rank.",
        sep="\n",
    )
    results = {}
    for name, model in models.items():
        # With bands, the guarantee also holds for the top of the list on its own.
        result = tcpr.rank_intervals(model, X.iloc[cal], price[cal], X.iloc[test], alpha=0.1, bands="auto")
        print(f"\n{name}\n{in_words(result, price[test])}")
        results[name] = result

    args.output.mkdir(parents=True, exist_ok=True)
    plot(results["LightGBM"], price[test], "LightGBM").savefig(args.output / "diamonds.png", dpi=110)
    print(f"\nWrote {args.output / 'diamonds.png'}")


if __name__ == "__main__":
    main()
