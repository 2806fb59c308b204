"""The plot of rank intervals against predicted rank."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.core.ranks import Cuts, in_ranks
from tcpr_plugins.results.evaluation import Evaluation
from tcpr_plugins.results.plot_style import BLUE, GREY, PALE_BLUE, RED, tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKS = 10_000  # A larger pool is drawn from a sample; the figures beside it count every item.
_FEW_RANKS = 60  # Up to this many distinct predictions, a band would invent values between them.


def plot_intervals(
    ax: Axes,
    predicted: FloatArray,
    bounds: tuple[IntArray, IntArray],
    sizes: IntArray,
    true_ranks: IntArray | None,
    bands: Cuts,
    *,
    log: bool,
) -> None:
    """Draw each item's interval and, if given, its true rank.

    Pools of unequal size share a 0-1 scale, unless the axes are logarithmic or the bands are in ranks.
    """
    rows, longest = _drawn_rows(predicted, log), int(sizes.max())
    one_size = bool((sizes == longest).all())
    ranked = one_size or log or in_ranks(bands)
    scale, extent = (1, longest) if ranked else (sizes[rows], 1)
    x, lower, upper = (values[rows] / scale for values in (predicted, *bounds))

    spans = np.unique(np.column_stack([x, lower, upper]), axis=0)
    distinct = np.unique(x).size
    if one_size and distinct == len(spans) > _FEW_RANKS:
        at, low, high = spans.T
        ax.fill_between(at, low, high, step="mid", color=BLUE, alpha=0.25, linewidth=0, label="interval")
    else:
        # However many bars overlap, they stay pale, and beneath the true ranks.
        alpha = 1.0 if distinct == len(spans) else 0.4
        ax.vlines(*spans.T, color=PALE_BLUE, alpha=alpha, lw=3, zorder=0, label="interval")
    diagonal = [1 if log else 0, extent]
    ax.plot(diagonal, diagonal, color=BLUE, linewidth=0.8, label="predicted rank")
    if in_ranks(bands) or one_size or not ranked:  # Otherwise a share is at another rank in each pool.
        for cut in bands:
            ax.axvline(cut if in_ranks(bands) else cut * extent, color=GREY, linewidth=0.6, linestyle=":")
    if true_ranks is not None:
        truth = true_ranks[rows] / scale
        missed = (truth < lower) | (truth > upper)
        # A logarithmic axis leaves more room for each mark at the top of the list.
        crowding = rows.size * (x / x.max()) * 4 if log else np.full(rows.size, rows.size)
        area = np.clip(12_000 / crowding, 1.5, 14)
        for part, colour, label in (
            (~missed, GREY, "true rank, inside interval"),
            (missed, RED, "true rank, outside interval"),
        ):
            dots = x[part], truth[part], area[part]
            ax.scatter(*dots, color=colour, linewidths=0, label=label, rasterized=True)

    unit = "1 is the best" if ranked else "share of the query, best first"
    ax.set(xlabel=f"Predicted rank ({unit})", ylabel="True rank")
    limits = (0.8, extent * 1.1) if log else (0, extent * 1.01)
    if log:
        ax.set(xscale="log", yscale="log")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter("{x:,.0f}")
            axis.set_minor_formatter(_minor_label if extent < 100 else "")
    ax.set(xlim=limits, ylim=limits)
    legend = ax.legend(loc="upper left", fontsize="small", framealpha=0.85, edgecolor="none")
    for handle in legend.legend_handles[2:]:
        handle.set_sizes([16])  # type: ignore[union-attr]
    tidy(ax)


def _minor_label(rank: float, position: float) -> str:
    return f"{rank:g}" if rank in (2, 5, 20, 50) else ""


def _drawn_rows(predicted: FloatArray, log: bool) -> IntArray:
    if predicted.size <= _MOST_MARKS:
        return np.arange(predicted.size)
    # Evenly along the axis, so that a logarithmic one shows all of the top of the list.
    keys = random_stream(0, "plot").random(predicted.size) * (predicted if log else 1)
    sample = np.argpartition(keys, _MOST_MARKS)[:_MOST_MARKS]
    return np.append(sample, [predicted.argmin(), predicted.argmax()])


def add_coverage(ax: Axes, evaluation: Evaluation) -> None:
    """List the coverage of each slice in a corner."""
    shares = [("all", evaluation.fcp), *((part.name, part.fcp) for part in evaluation.slices)]
    ax.text(
        0.98,
        0.02,
        "\n".join(["Coverage by predicted rank", *(f"{name} {1 - fcp:>6.1%}" for name, fcp in shares)]),
        transform=ax.transAxes,
        ha="right",
        va="bottom",
        fontsize="x-small",
        family="monospace",
        bbox={"facecolor": "white", "alpha": 0.85, "edgecolor": "none"},
    )
