"""How a rerank depth fared on other labelled queries."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from tcpr_plugins.results.wording import Columns, html_summary

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False)
class DepthEvaluation:
    """What `RerankDepth.keep` kept of some labelled queries. Each query counts once.

    Attributes:
        recall: The mean share of a query's targets that were kept; NaN if no query has a target.
        kept: The mean number of rows kept in a query.
        missing: The mean share of its targets that its list lacks. They count against `recall`.
        query_recall: The recall of each query that has a target, by id.

    >>> found = tcpr.RerankDepth.from_scores([3, 2, 1] * 20, [1, 2, 0] * 20, group=[3] * 20, k=1)
    >>> found.evaluate([3, 2, 1] * 2, [2, 1, 0, 0, 1, 2], group=[3, 3])
    DepthEvaluation(recall=0.5, kept=2.0, missing=0)
    """

    recall: float
    kept: float
    missing: float
    query_recall: Mapping[Hashable, float]

    @property
    def guarantee(self) -> str:
        """What was measured, in one sentence. The promise for new queries is the depth's own."""
        if not self.query_recall:
            return "None of these queries has a target, so no recall was measured."
        return (
            f"Measured, not promised: the depth keeps {self.recall:.1%} of a query's targets, as a mean over "
            f"the {len(self.query_recall):,} that have any, and passes on {self.kept:,.1f} rows a query."
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a pandas frame with the `qid` and the `recall` of each query that has a target."""
        import pandas as pd

        return pd.DataFrame(self._columns()).infer_objects()

    def __repr__(self) -> str:
        return f"DepthEvaluation(recall={self.recall:.4g}, kept={self.kept:.1f}, missing={self.missing:.4g})"

    def _repr_html_(self) -> str:
        return html_summary(repr(self), [self.guarantee], self._columns())

    def _columns(self) -> Columns:
        ids = np.fromiter(self.query_recall, object, len(self.query_recall))
        return {"qid": ids, "recall": np.array([*self.query_recall.values()])}
