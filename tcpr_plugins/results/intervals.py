"""What the intervals of a pool and of new queries do alike."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.io.stored import Stored
from tcpr_plugins.options import Options
from tcpr_plugins.results.evaluation import Evaluation
from tcpr_plugins.results.plot import plot_intervals
from tcpr_plugins.results.wording import html_summary, text_summary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Intervals(Stored):
    """An interval for each row, as a frame, a summary and a plot. A subclass supplies the attributes."""

    options: Options
    _index: Any

    if TYPE_CHECKING:

        @property
        def lower(self) -> IntArray: ...
        @property
        def upper(self) -> IntArray: ...
        @property
        def predicted_rank(self) -> FloatArray: ...
        @property
        def scores(self) -> FloatArray: ...
        @property
        def pool_size(self) -> IntArray: ...

    def to_frame(self) -> pd.DataFrame:
        """Return a pandas frame with a row for each item, under the input's index if it had one."""
        import pandas as pd

        return pd.DataFrame(self._columns(), index=self._index, copy=True).infer_objects()

    def __len__(self) -> int:
        return self.lower.size

    def __repr__(self) -> str:
        return text_summary(*self._summary(), self._columns())

    def _repr_html_(self) -> str:
        return html_summary(*self._summary(), self._columns())

    @abstractmethod
    def _summary(self) -> tuple[str, list[str]]:
        """Return a title, and the lines that go above the first rows."""

    @abstractmethod
    def _row_queries(self) -> QueryIds | None:
        """Return the rows' queries, or None for a single list."""

    def _columns(self) -> dict[str, NDArray[Any]]:
        queries = self._row_queries()
        ids = {} if queries is None else {"qid": queries.ids[queries.codes]}
        ranks = {"predicted_rank": self.predicted_rank, "lower": self.lower, "upper": self.upper}
        return {**ids, "score": self.scores, **ranks}

    def _plot(self, true_ranks: IntArray | None, evaluation: Evaluation | None, ax: Axes | None) -> Axes:
        bounds, bands = (self.lower, self.upper), self.options.bands
        return plot_intervals(self.predicted_rank, bounds, self.pool_size, true_ranks, evaluation, bands, ax)
