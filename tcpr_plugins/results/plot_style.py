"""What every plot shares."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#D55E00", "#555555"
PALE_BLUE = "#BFDCEC"


def axes_or_new(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure, which a notebook then shows."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need Matplotlib. Install the extra: tcpr-plugins[plot].") from error
    return plt.subplots(figsize=(6.4, 5.2), layout="constrained")[1]


def tidy(ax: Axes) -> None:
    """Drop the box around a plot."""
    ax.spines[["top", "right"]].set_visible(False)
