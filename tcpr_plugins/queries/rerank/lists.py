"""The lists that a depth is found on or checked against, and the order in which they are cut."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.aliases import Ids, Scores
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.checks import as_vector, check_same_length
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.core.queries.keys import own_keys
from tcpr_plugins.core.queries.ranks import RankedQueries
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.queries.labelled import LabelledQueries, with_blanks

#: Gives some input rows their keys. Of two tied rows, the one with the lower key comes first.
RowKeys = Callable[[IntArray], NDArray[Any]]
_DIGITS = 17  # The longest whole number whose text order fits in 64 bits.


class Lists(NamedTuple):
    """Labelled queries, where minus infinity marks an unjudged item; and for a metric, two columns by row."""

    rows: LabelledQueries
    reranker: FloatArray | None = None
    docno: NDArray[Any] | None = None

    @classmethod
    def of(cls, rows: LabelledQueries, reranker: Scores | None, docno: Ids | None) -> Self:
        """Check the columns that only a metric uses."""
        if reranker is None:
            return cls(rows)
        values = with_blanks("reranker", reranker)
        check_same_length("reranker", values.size, "y", rows.labels.size)
        return cls(rows, values, as_docno(docno, values.size))


def as_docno(docno: Ids | None, rows: int) -> NDArray[Any] | None:
    """Check the documents' ids."""
    if docno is None:
        return None
    ids = as_vector("docno", docno)
    check_same_length("docno", ids.size, "scores", rows)
    return ids


def tie_keys(
    ranked: RankedQueries, queries: QueryIds, docno: NDArray[Any] | None, seed: int, purpose: str
) -> RowKeys:
    """Break ties as trec_eval does, by falling `docno` as text. Without it, at random and never by row."""
    if docno is not None:
        every = cache(lambda: _falling_as_text(docno))
        return lambda rows: every()[rows] if 2 * rows.size > docno.size else _falling_as_text(docno[rows])
    drawn = cache(lambda: ranked.by_row(own_keys(ranked, queries.names, seed, purpose)))
    return lambda rows: drawn()[rows] if rows.size else rows


def _falling_as_text(ids: NDArray[Any]) -> NDArray[Any]:
    """Return keys that sort the other way round from the ids' text. Ranking all the ids takes far longer."""
    if ids.dtype.kind in "iu" and ids.size and ids.min() >= 0 and ids.max() < 10**_DIGITS:
        # Pad with zeros on the right. Of two ids that are then equal, the shorter is the lesser text.
        powers, numbers = 10 ** np.arange(_DIGITS + 1, dtype=np.int64), ids.astype(np.int64)
        digits = np.searchsorted(powers, numbers, "right")
        return -(numbers * powers[_DIGITS - digits] * (_DIGITS + 1) + digits)
    texts = ids.astype(str)
    return (sys.maxunicode - texts.view(np.uint32)).view(texts.dtype)


def untied(ranked: RankedQueries, order: IntArray, values: FloatArray, keys: RowKeys) -> IntArray:
    """Put the ties of `order`, the positions by falling `values`, in order of their keys.

    Items with no value stay as they are.
    """
    ordered = np.where(values > -np.inf, values, np.nan)[order]
    return order[ranked.settled(ordered, lambda tied: keys(ranked.rows[order[tied]]))]


def betting_turns(queries: QueryIds, seed: int) -> IntArray:
    """Shuffle the queries, since files are often sorted; from their ids, so that row order has no say."""
    by_id = np.argsort(np.fromiter(map(str, queries.names), object, queries.ids.size), kind="stable")
    turns = np.empty_like(by_id)
    turns[by_id] = random_stream(seed, "rerank depth bets").permutation(by_id.size)
    return turns
