"""What the intervals of a pool and of new queries do alike."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.core.ranks import Cuts
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.io.saved.stored import Stored
from tcpr_plugins.options import Options, band_cuts
from tcpr_plugins.results.evaluation import Evaluation
from tcpr_plugins.results.plot import add_coverage, plot_intervals
from tcpr_plugins.results.plot_style import axes_or_new
from tcpr_plugins.results.wording import PREVIEW_ROWS, html_summary, text_summary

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
        """Return a pandas frame with a row for each item, with the input's index if it had one."""
        import pandas as pd

        columns: dict[str, Any] = self._columns()
        if (queries := self._row_queries()) is not None and queries.ids.dtype == object:
            ids = pd.Series(columns["qid"], dtype=object)
            # A common type for ids of several, such as float for 2**53 + 1 beside 0.5, would change them.
            columns["qid"] = ids.infer_objects() if len(set(map(type, queries.ids))) == 1 else ids
        frame = pd.DataFrame(columns, copy=True)
        if self._index is not None:
            frame.index = self._index
        return frame

    def __len__(self) -> int:
        return self.lower.size

    def __repr__(self) -> str:
        return text_summary(*self._summary(), self._best_rows(), len(self))

    def _repr_html_(self) -> str:
        return html_summary(*self._summary(), self._best_rows(), len(self))

    @abstractmethod
    def _summary(self) -> tuple[str, list[str]]:
        """Return a title, and the lines that go above the best rows."""

    @abstractmethod
    def _row_queries(self) -> QueryIds | None:
        """Return the rows' queries, or None for a single list."""

    @property
    def _cuts(self) -> Cuts:
        """The cuts between the bands, if all the rows share them."""
        return band_cuts(self.options)

    def _columns(self, rows: IntArray | slice = slice(None)) -> dict[str, NDArray[Any]]:
        queries = self._row_queries()
        ids = {} if queries is None else {"qid": queries.ids[queries.codes[rows]]}
        ranks = {"predicted_rank": self.predicted_rank, "lower": self.lower, "upper": self.upper}
        return ids | {name: column[rows] for name, column in {"score": self.scores, **ranks}.items()}

    def _best_rows(self) -> dict[str, NDArray[Any]]:
        """Return the top of the predicted list, query by query, with the rows' names."""
        places = self.predicted_rank
        if (queries := self._row_queries()) is not None:
            places = places + queries.codes * int(self.pool_size.max())
        shown = min(PREVIEW_ROWS, len(self))
        rows = np.flatnonzero(places <= np.partition(places, shown - 1)[shown - 1])
        rows = rows[np.argsort(places[rows], kind="stable")[:shown]]
        names = {"row": rows} if self._index is None else {"index": self._index[rows].to_numpy(object)}
        return names | self._columns(rows)

    def _plot(
        self,
        true_ranks: IntArray | None,
        evaluation: Evaluation | None,
        ax: Axes | None,
        *,
        log: bool = False,
        title: str | None = None,
    ) -> Axes:
        ax, bounds = axes_or_new(ax), (self.lower, self.upper)
        plot_intervals(ax, self.predicted_rank, bounds, self.pool_size, true_ranks, self._cuts, log=log)
        if evaluation is not None:
            add_coverage(ax, evaluation)
        if title is not None:
            ax.set_title(title)
        return ax
