"""What was found about a rerank depth: in words, as a table, as a plot and as stored."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, frozen
from tcpr_plugins.base.checks import check_integer, check_level
from tcpr_plugins.io.saved.stored import Stored
from tcpr_plugins.options import Options
from tcpr_plugins.queries.targets import check_targets, targets_name
from tcpr_plugins.results.plot_style import BLUE, GREY, ORANGE, RED, axes_or_new, tidy
from tcpr_plugins.results.wording import Columns, html_summary, percent, text_summary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_STORED_OPTIONS = ("confidence", "ties", "y_is_rank", "seed")
_LINEAR_DEPTHS = 30  # A longer curve gets a logarithmic axis.


@dataclass(frozen=True, eq=False, repr=False)
class DepthReport(Stored):
    """The attributes of a `RerankDepth`, which describes them, and the ways to show and store them."""

    depth: int | None
    k: int | None
    relevant: float | None
    recall: float
    options: Options
    calibration_queries: int
    queries_left_out: int
    queries_needed: int | None
    list_size: float
    missing: float
    missing_targets: int
    _curve: FloatArray

    _KIND, _VERSION = "rerank_depth", 1

    def __post_init__(self) -> None:
        frozen(self._curve)

    @property
    def confidence(self) -> float | None:
        """The probability with which the guarantee holds, or None if it holds on average."""
        return self.options.confidence

    @property
    def guarantee(self) -> str:
        """What the depth promises, in one sentence; or why there is none."""
        if self.depth is None:
            return f"No depth is certified, so keep every item: {self._obstacle()}."
        promise = f"at least {percent(self.recall)} of its {self._targets_name}"
        if self.relevant is not None:
            promise += " (where it has any)"
        if self.confidence is None:
            claim = f"on average that keeps {promise}"
            # No mean can answer for lists that lack too much. A confidence does: it then finds no depth.
            held = (
                "whole lists hold well over that share" if self.missing else "its whole list holds them all"
            )
            terms = f"{held}, new and calibration queries are drawn alike,"
        else:
            claim = f"with {percent(self.confidence)} confidence, that keeps on average {promise}"
            terms = "new and calibration queries are drawn independently from one source"
        return (
            f"Rerank the first {self.depth:,} of each new query's items: {claim}, provided {terms} and the "
            "model never trained on either."
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the calibration queries' mean recall at each depth, and whether that depth is certified."""
        import pandas as pd

        return pd.DataFrame(self._columns(), copy=True)

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the calibration queries' mean recall against depth, with the certified point."""
        from matplotlib.ticker import MaxNLocator, StrMethodFormatter

        ax = axes_or_new(ax)
        ax.step(self._columns()["depth"], self._curve, where="post", color=BLUE, label="calibration queries")
        ax.axhline(self.recall, color=GREY, lw=0.8, linestyle="--", label=f"wanted: {percent(self.recall)}")
        if self.missing:
            ax.axhline(1 - self.missing, color=RED, lw=0.8, linestyle=":", label="in the lists at all")
        if self.depth is not None:
            point = self.depth, self._curve[self.depth - 1]
            ax.plot(*point, "o", color=ORANGE, label=f"certified depth: {self.depth:,}")
        if self._curve.size > _LINEAR_DEPTHS:
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        else:
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(xlabel="Depth (items reranked)", ylabel=f"Mean recall of the {self._targets_name}")
        ax.set_ylim(0, 1.02)
        ax.legend(loc="lower right", fontsize="small", framealpha=0.85, edgecolor="none")
        tidy(ax)
        return ax

    def __repr__(self) -> str:
        return text_summary(*self._summary())

    def _repr_html_(self) -> str:
        return html_summary(*self._summary())

    @property
    def _targets_name(self) -> str:
        return targets_name(self.k, self.relevant, self.options)

    def _obstacle(self) -> str:
        count, wanted = self.calibration_queries, f"a recall of {percent(self.recall)}"
        if self.confidence is not None:
            wanted += f" with {percent(self.confidence)} confidence"
        if count == 0:
            return f"no calibration query has any {self._targets_name}; check relevant and the labels"
        lacking = f"the lists lack {self.missing:.1%} of the {self._targets_name} at any depth"
        if self.queries_needed is None and self.missing:
            cure = f"ask for a recall well below {1 - self.missing:.1%}, or retrieve longer lists"
            return f"{lacking}, which rules out {wanted}; {cure}"
        if self.queries_needed is None:
            return f"{wanted} would take many millions of queries; lower the recall"
        have = f"{count:,} calibration {'query is' if count == 1 else 'queries are'} too few for {wanted}"
        enough = f"{self.queries_needed:,} would do"
        if self.queries_left_out:
            enough += (
                f", not counting those that have no {self._targets_name} ({self.queries_left_out:,} here)"
            )
        return f"{have}, as {lacking}; about {enough}" if self.missing else f"{have}, and {enough}"

    def _notes(self) -> list[str]:
        """Return the facts that go with the guarantee."""
        notes = []
        if self.depth is not None:
            notes.append(
                f"In the {self.calibration_queries:,} calibration queries, that depth keeps "
                f"{self._curve[self.depth - 1]:.1%} of the {self._targets_name}."
            )
        if self.queries_left_out:
            notes.append(
                f"Queries left out, as they have no {self._targets_name}: {self.queries_left_out:,}."
            )
        if self.missing:
            notes.append(
                f"The lists lack {self.missing_targets:,} of the {self._targets_name} ({self.missing:.1%} of "
                "a query's, on average), which count as misses at every depth."
            )
        return notes

    def _columns(self) -> Columns:
        depths = np.arange(1, self._curve.size + 1)
        return {"depth": depths, "recall": self._curve, "certified": depths >= (self.depth or math.inf)}

    def _summary(self) -> tuple[str, list[str], Columns]:
        title = (
            f"RerankDepth: {self.depth or 'none'}, from {self.calibration_queries:,} calibration queries of "
            f"{self.list_size:,.0f} items on average"
        )
        middle = self.depth or self._curve.size
        shown = np.unique(np.clip([middle // 2, middle, 2 * middle], 1, self._curve.size)) - 1
        table = {name: column[shown] for name, column in self._columns().items()}
        return title, [self.guarantee, *self._notes()], table | {"recall": table["recall"].round(3)}

    def _content(self) -> dict[str, Any]:
        content = {field.name.lstrip("_"): getattr(self, field.name) for field in fields(self)}
        return content | {"options": {name: getattr(self.options, name) for name in _STORED_OPTIONS}}

    @classmethod
    def _from_content(cls, content: dict[str, Any], version: int) -> Self:
        def count(name: str) -> int | None:
            return None if content[name] is None else check_integer(name, content[name])

        curve = np.array(content["curve"], np.float64)
        if curve.ndim != 1 or curve.size < (count("depth") or 1):
            raise ValueError("its recall curve does not reach its depth")
        return cls(
            count("depth"),
            *check_targets(content["k"], content["relevant"]),
            recall=check_level("recall", content["recall"]),
            options=Options(**content["options"]),
            calibration_queries=int(content["calibration_queries"]),
            queries_left_out=int(content["queries_left_out"]),
            queries_needed=count("queries_needed"),
            list_size=float(content["list_size"]),
            missing=float(content["missing"]),
            missing_targets=int(content["missing_targets"]),
            _curve=curve,
        )
