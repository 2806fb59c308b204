"""The plot of a training run's rank intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tcpr_plugins.results.plot_style import BLUE, GREY, ORANGE, RED, axes_or_new, tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES = (("tcpr_relative_length", "relative length", BLUE), ("tcpr_fcp", "FCP (measured)", ORANGE))


def plot_history(history: Sequence[Mapping[str, Any]], alpha: float, ax: Axes | None = None) -> Axes:
    """Draw the reports made in training, or all of them if none was, with a gap where the model diverged."""
    ax = axes_or_new(ax)  # First, since it explains a missing Matplotlib.
    from matplotlib.ticker import MaxNLocator

    entries = [entry for entry in history if entry.get("stage", "fit") == "fit"] or history
    unit, x = _positions(entries)
    diverged = np.array([entry["diverged"] for entry in entries])
    for name, label, colour in _CURVES:
        if any(name in entry for entry in entries):
            values = np.where(diverged, np.nan, [entry.get(name, np.nan) for entry in entries])
            ax.plot(x, values, color=colour, marker="o", markersize=3, label=label)
    ax.axhline(alpha, color=GREY, linewidth=0.8, linestyle="--", label=f"FCP bound (alpha = {alpha:g})")
    if diverged.any():
        ax.plot(x[diverged], np.zeros(diverged.sum()), "x", color=RED, clip_on=False, label="diverged")
    ax.set(xlabel=unit.capitalize(), ylabel="Share (of the pool's ranks; of the test items)", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.legend(fontsize="small", framealpha=0.85, edgecolor="none")
    tidy(ax)
    return ax


def _positions(entries: Sequence[Mapping[str, Any]]) -> tuple[str, Any]:
    """Return the first counter that tells the entries apart: epochs, say, unless an epoch has several."""
    for key in entries[0]:
        values = [entry.get(key) for entry in entries]
        if all(type(value) is int for value in values) and len(set(values)) == len(values):
            return key, np.array(values)
    return "report", np.arange(len(entries))
