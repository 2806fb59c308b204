"""A rerank depth as a summary, a table and a plot."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.queries.rerank.facts import DepthFacts
from tcpr_plugins.queries.rerank.wording import baseline, guarantee, notes, targets_of
from tcpr_plugins.results.plot_style import BLUE, GREY, ORANGE, RED, axes_or_new, tidy
from tcpr_plugins.results.wording import Columns, html_summary, percent, text_summary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_LINEAR_DEPTHS = 30  # A longer curve gets a logarithmic axis.


class DepthReport(DepthFacts):
    """The ways to show a `RerankDepth`."""

    @property
    def guarantee(self) -> str:
        """What the depth promises, and on what conditions; or why there is none."""
        return guarantee(self)

    def to_frame(self) -> pd.DataFrame:
        """Return a pandas frame of the calibration queries' mean at each `depth`, and if it is `certified`.

        The mean is in the column `recall`, or in a column named after the metric. For a metric, the depths
        start at its cutoff, and the column `loss` compares each with reranking everything.
        """
        import pandas as pd

        return pd.DataFrame(self._columns(self._depths()), copy=True)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Plot the calibration queries' mean recall or metric against depth, and mark the certified depth."""
        ax, depths = axes_or_new(ax), self._depths()  # First, since it explains a missing Matplotlib.
        from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter

        ax.step(depths, self._at(depths), where="post", color=BLUE, label="calibration queries")
        if self.metric:
            ax.axhline(self._curve[-1], color=GREY, lw=0.8, label=baseline(self))
            wanted, title = f"goal: at most {self.max_loss:g} lower", f"Mean {self.metric}"
        else:
            ax.set_ylim(0, 1.02)
            wanted, title = f"goal: {percent(self._wanted)}", f"Mean recall of the {targets_of(self)}"
        ax.axhline(self._wanted, color=GREY, lw=0.8, linestyle="--", label=wanted)
        if self.missing:
            ax.axhline(1 - self.missing, color=RED, lw=0.8, linestyle=":", label="recall of the whole lists")
        if self.depth is not None:
            ax.plot(
                self.depth, self._at(self.depth), "o", color=ORANGE, label=f"certified depth: {self.depth:,}"
            )
        elif self.metric and (guess := self.estimated_depth):
            label = f"estimate, not certified: {guess:,}"
            ax.plot(guess, self._at(guess), "o", color=ORANGE, markerfacecolor="none", label=label)
        if depths[-1] > _LINEAR_DEPTHS * depths[0]:
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
            ax.xaxis.set_minor_formatter(NullFormatter())
        else:
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(xlabel="Depth (items reranked)", ylabel=title)
        ax.legend(loc="lower right", fontsize="small", framealpha=0.85, edgecolor="none")
        tidy(ax)
        return ax

    def __repr__(self) -> str:
        return text_summary(*self._summary())

    def _repr_html_(self) -> str:
        return html_summary(*self._summary())

    def _depths(self) -> IntArray:
        first = (self.metric and self.k) or 1
        return np.union1d(np.arange(first, self._curve.size + 1), [self.depth or first])

    def _columns(self, depths: IntArray) -> Columns:
        means = {self.metric or "recall": self._at(depths)}
        if self.metric:
            means["loss"] = self._curve[-1] - self._at(depths)
        return {"depth": depths, **means, "certified": depths >= (self.depth or math.inf)}

    def _summary(self) -> tuple[str, list[str], Columns]:
        title = (
            f"RerankDepth: {self.depth or 'none'}, from {self.calibration_queries:,} calibration queries "
            f"with {self.list_size:,.0f} items on average"
        )
        first, last = self._depths()[[0, -1]]
        middle = self.depth or self.estimated_depth or last
        table = self._columns(np.unique(np.clip([middle // 2, middle, 2 * middle], first, last)))
        digits = 4 if self.metric else 3
        rounded = {
            name: np.char.mod(f"%.{digits}f", each.round(digits) + 0)
            for name, each in table.items()
            if each.dtype.kind == "f"
        }
        return title, [self.guarantee, *notes(self)], {**table, **rounded}
