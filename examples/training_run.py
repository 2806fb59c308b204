"""What the three training examples share: their options, their split of the diamonds and their picture."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from diamonds import load_diamonds
from matplotlib.figure import Figure

import tcpr_plugins as tcpr

# With a confidence, the share of intervals that miss (FCP) is bounded for this run, not only on average.
LEVELS: dict[str, Any] = {"alpha": 0.1, "confidence": 0.95}


class Rows(NamedTuple):
    X: Any
    price: Any


class Split(NamedTuple):
    """The callback calibrates on `cal`. `fresh` is held out to calibrate the final model."""

    train: Rows
    cal: Rows
    fresh: Rows
    test: Rows


def parse_arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("output"), help="the folder for the picture")
    parser.add_argument("--quick", action="store_true", help="fewer rows and a shorter run")
    return parser.parse_args()


def split_diamonds(quick: bool) -> Split:
    X, price = load_diamonds()
    sizes = [4_000, 1_000, 1_000, 2_000] if quick else [20_000, 2_000, 2_000, 8_000]
    parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    return Split(*(Rows(X.iloc[rows], price[rows]) for rows in parts))


def conclude(name: str, model: Any, callback: tcpr.Monitor, split: Split, output: Path) -> None:
    """Calibrate the final model on rows that were not used to choose it, and plot the training run."""
    first, last = (callback.history[at]["tcpr_relative_length"] for at in (0, -1))
    worst = max(entry["tcpr_fcp"] for entry in callback.history)
    print(f"Relative length went from {first:.3f} to {last:.3f}; the largest FCP was {worst:.3f}.")
    final = tcpr.rank_intervals(model, *split.fresh, split.test.X, **LEVELS)
    print(f"Recalibrated on fresh rows: {final.guarantee}", final.evaluate(split.test.price), sep="\n")

    figure = Figure(figsize=(11, 4.6), layout="constrained")
    callback.plot_history(ax=figure.add_subplot(1, 2, 1)).set_title(f"{name} learning diamond prices")
    final.plot(split.test.price, ax=figure.add_subplot(1, 2, 2)).set_title("The final model, recalibrated")
    output.mkdir(parents=True, exist_ok=True)
    path = output / f"train_{name.lower()}.png"
    figure.savefig(path, dpi=120)
    print(f"Wrote {path}")
