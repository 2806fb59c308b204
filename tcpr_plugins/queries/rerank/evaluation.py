"""How a rerank depth fared on other queries, and whether they raise the alarm."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, IntArray
from tcpr_plugins.base.errors import warn
from tcpr_plugins.base.streams import NEW
from tcpr_plugins.core.levels import exact
from tcpr_plugins.core.queries.alarm import first_alarm
from tcpr_plugins.core.queries.ranks import RankedQueries
from tcpr_plugins.queries.labelled import LabelledQueries
from tcpr_plugins.queries.rerank.coverage import check_log, covered
from tcpr_plugins.queries.rerank.facts import DepthFacts
from tcpr_plugins.queries.rerank.lists import Lists
from tcpr_plugins.queries.rerank.metric import Reranked
from tcpr_plugins.queries.rerank.recall import Targets
from tcpr_plugins.queries.rerank.wording import tied_clause, ungraded_clause
from tcpr_plugins.results.wording import Columns, html_summary, percent

if TYPE_CHECKING:
    import pandas as pd

_FEW, _WIDE_TIES = 5, 1.5  # Queries; and rows kept, over the depth.
_STRAY = 0.02  # In fewer of the queries, items that the lists lack may be a mismatch of two logs.


@dataclass(frozen=True, repr=False)
class DepthEvaluation:
    """What a depth lost on some labelled queries. Each query counts once.

    A query's targets are the items that the depth should keep: its true top k, or its relevant items.

    Attributes:
        recall: The mean share of a query's targets that were kept. NaN for a metric, or if no query has a
            target.
        kept: The mean number of rows kept in a query.
        missing: The mean share of a query's targets that are not in its list. They count against `recall`.
        query_recall: The recall of each query that has a target, by id.
        alarm: Whether the log shows that this depth loses more than is allowed.
        alarm_at: The id of the query at which the alarm was raised, or None.
        false_alarm: The highest probability of ever raising the alarm while the loss is within the limit.
            None if the depth is None, since nothing is tested then.
        loss: The mean loss: 1 - `recall`, or how much lower the metric is than when everything is reranked.
        max_loss: The mean loss that is allowed.
        metric: The metric's name, or None.
        value: The metric's mean at the depth, or None.
        query_value: Each query's metric at the depth, by id, or None.
        query_loss: Each query's loss, by id and in the order of the log.

    >>> found = tcpr.RerankDepth.from_scores([3, 2, 1] * 20, [1, 2, 0] * 20, group=[3] * 20, k=1)
    >>> found.evaluate([3, 2, 1] * 2, [2, 1, 0, 0, 1, 2], group=[3, 3])
    DepthEvaluation(recall=0.5, kept=2.0, missing=0)
    """

    recall: float
    kept: float
    missing: float
    query_recall: Mapping[Hashable, float]
    # Pickles of release 0.2.0 lack the rest, and read these defaults.
    alarm: bool = False
    alarm_at: Hashable | None = None
    false_alarm: float | None = None
    loss: float | None = None
    max_loss: float | None = None
    metric: str | None = None
    value: float | None = None
    query_value: Mapping[Hashable, float] | None = None
    query_loss: Mapping[Hashable, float] | None = None
    _caveats: tuple[str, ...] = ()
    _on_average: bool = False

    @property
    def guarantee(self) -> str:
        """What was measured, and what it means that the alarm was or was not raised."""
        if self.query_value is not None:
            measured = (
                f"Measured on {len(self.query_value):,} queries (not a guarantee): mean {self.metric} is "
                f"{self.value:.4f} at this depth. The loss compared with reranking every scored item is "
                f"{self.loss:.4f}."
            )
        elif self.query_recall:
            measured = (
                f"Measured on {len(self.query_recall):,} queries that have target items (not a guarantee): "
                f"this depth keeps {self.recall:.1%} of a query's targets on average."
            )
        else:
            return "None of these queries has a target item, so no recall was measured."
        kept = f"On average, {self.kept:,.1f} rows per query are passed on."
        return " ".join(filter(None, [measured, kept, *self._caveats, self._verdict()]))

    def to_frame(self) -> pd.DataFrame:
        """Return a pandas frame with each query's `qid`, and its `recall` or its metric and `loss`."""
        import pandas as pd

        return pd.DataFrame(self._columns()).infer_objects()

    def __repr__(self) -> str:
        figures = f"recall={self.recall:.4g}, kept={self.kept:.1f}, missing={self.missing:.4g}"
        if self.metric:
            figures = f"{self.metric}={self.value:.4g}, loss={self.loss:.4g}, kept={self.kept:.1f}"
        return f"DepthEvaluation({figures}{f', alarm_at={self.alarm_at!r}' if self.alarm else ''})"

    def _repr_html_(self) -> str:
        return html_summary(repr(self), [self.guarantee], self._columns())

    def _verdict(self) -> str:
        if self.false_alarm is None or self.max_loss is None:
            return ""
        allowed = f"{self.max_loss:.10g} in {self.metric}" if self.metric else percent(self.max_loss)
        if not self.alarm:
            return (
                f"No alarm. This does not prove that the depth is still enough: a mean loss above {allowed} "
                "can take many queries to show."
            )
        luck = " (which is common if you calibrate without a confidence)" if self._on_average else ""
        return (
            f"Alarm at query {self.alarm_at!r}: on this traffic, the depth loses more than the allowed "
            f"{allowed}. Either the traffic or a model has changed, or the calibration was unlucky{luck}. "
            f"The chance of a false alarm is at most {percent(self.false_alarm)}, however often you check "
            "this log from its start. An alarm is false if each query's expected loss, given the earlier "
            "queries, is within the limit."
        )

    def _columns(self) -> Columns:
        figures = {"recall": self.query_recall}
        if self.metric:
            figures = {self.metric: self.query_value or {}, "loss": self.query_loss or {}}
        ids = next(iter(figures.values()))
        columns = {name: np.array([*each.values()]) for name, each in figures.items()}
        return {"qid": np.fromiter(ids, object, len(ids)), **columns}


def within_depth(ranked: RankedQueries, depth: int | None) -> BoolArray:
    """Mark the positions that a depth for recall keeps: a tie across the cut is kept whole."""
    return (ranked.tied_ranks()[0] <= (depth or math.inf)) & (ranked.scores > -np.inf)


def evaluate_depth(found: DepthFacts, lists: Lists, false_alarm: float) -> DepthEvaluation:
    """Measure each query's loss, and test the losses in the order in which the queries first appear."""
    measured = _of_metric(found, lists) if found.metric else _of_recall(found, lists.rows, false_alarm)
    losses = measured.query_loss or {}
    measured = replace(measured, loss=_mean(losses), _on_average=found.confidence is None)
    if found.depth is None:
        return measured
    least = -1.0 if found.metric else 0.0
    position = first_alarm(np.array([*losses.values()], float), measured.max_loss or 0, least, false_alarm)
    at = None if position is None else [*losses][position]
    return replace(measured, alarm=position is not None, alarm_at=at, false_alarm=false_alarm)


def _of_metric(found: DepthFacts, lists: Lists) -> DepthEvaluation:
    measured = Reranked.of(lists if found.by_docno else lists._replace(docno=None), found._goal, NEW)
    values, losses = (
        dict(zip(lists.rows.queries.names, each.tolist(), strict=True))
        for each in (measured.at(found.depth), measured.at(None) - measured.at(found.depth))
    )
    kept = np.minimum(measured.ranked.listed, found.depth or measured.ranked.listed)
    caveats = [f"{ungraded_clause(measured.graded)}."] if measured.graded else []
    return DepthEvaluation(
        math.nan,
        float(kept.mean()),
        math.nan,
        {},
        max_loss=found.max_loss,
        metric=found.metric,
        value=_mean(values),
        query_value=values,
        query_loss=losses,
        _caveats=(*caveats, _hidden_losses(found, measured.ends, kept)),
    )


def _of_recall(found: DepthFacts, rows: LabelledQueries, false_alarm: float) -> DepthEvaluation:
    ranked, targets = rows.ranked, Targets.of(rows, found._goal, NEW)
    is_kept, ends = within_depth(ranked, found.depth), covered(ranked, rows.labels)
    recalls, lacking = (rows.means(each, targets.is_target) for each in (is_kept, ranked.scores == -np.inf))
    kept = np.add.reduceat(is_kept, ranked.starts, dtype=np.int64)
    caveats = [f"{tied}."] if (tied := tied_clause(targets.tied_share, found.options)) else []
    # Items that the lists lack show that the truth reaches beyond them.
    unlisted = ranked.sizes - ranked.listed
    if (ends < ranked.listed).any():
        caveats.append(_hidden_losses(found, ends, kept))
    elif np.mean(unlisted > 0) < _STRAY:
        caveats.append(_hidden_losses(found, ends + unlisted, kept))
    if found.depth and kept.max() > found.depth:
        surely = rows.means(is_kept & (ranked.tied_ranks()[1] <= found.depth), targets.is_target)
        caveats.append(_at_an_exact_cut(found, recalls, surely, kept, false_alarm))
    return DepthEvaluation(
        _mean(recalls),
        float(kept.mean()),
        _mean(lacking),
        recalls,
        max_loss=float(1 - exact(found.recall or 0)),
        query_loss={name: 1 - recall for name, recall in recalls.items()},
        _caveats=tuple(caveats),
    )


def _at_an_exact_cut(
    found: DepthFacts,
    recalls: Mapping[Hashable, float],
    surely: Mapping[Hashable, float],
    kept: IntArray,
    false_alarm: float,
) -> str:
    """Say what a server that cuts through ties may lose. `surely` holds its worst recalls."""
    least, goal = _mean(surely), found.recall or 0
    if f"{least:.1%}" == f"{_mean(recalls):.1%}":
        return ""
    whole, cut = (
        first_alarm(1 - np.array([*each.values()]), float(1 - exact(goal)), 0.0, false_alarm) is not None
        for each in (recalls, surely)
    )
    text = (
        "The recall and the alarm assume that items tied at the cut are all kept. If you cut at exactly "
        f"{found.depth:,}, recall may be as low as "
        f"{least:.1%}{', which would raise the alarm' * (cut > whole)}."
    )
    is_wide = kept.size >= _FEW and kept.mean() > _WIDE_TIES * (found.depth or 0)
    if cut > whole or (is_wide and least < goal):
        warn(f"Many scores are tied. {text}", "wide_ties", recall=least)
    return text


def _hidden_losses(found: DepthFacts, ends: IntArray, kept: IntArray) -> str:
    calibrated = float(np.mean(found.measured_items or found.list_size))
    return "" if found.depth is None else check_log(ends, kept, found.depth, calibrated)


def _mean(by_query: Mapping[Hashable, float]) -> float:
    return float(np.mean([*by_query.values()])) if by_query else math.nan
