"""Ranks within many queries at once.

Everything works on one layout: the queries end to end, each from its highest score to its lowest. A
*position* is a place in that layout, and a *row* is a place in the caller's input.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.arrays import FloatArray, IntArray, frozen
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.core.ranks import refuse_ties

_Scalar = TypeVar("_Scalar", bound=np.generic)


def order_within(values: NDArray[Any], sizes: IntArray) -> IntArray:
    """Return the stable order that sorts each run of `values`, the runs being `sizes` long.

    Runs of one size are sorted together as the rows of a matrix, which beats a lexsort by staying in the
    processor's cache. N values have fewer than sqrt(2N) distinct sizes.
    """
    order, starts = np.empty(values.size, np.int64), np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        firsts = starts[sizes == size, None]
        positions = firsts + np.arange(size)
        order[positions] = firsts + np.argsort(values[positions], axis=1, kind="stable")
    return order


@dataclass(frozen=True, eq=False)
class RankedQueries:
    """Queries in their predicted order.

    Attributes:
        sizes: The number of items in each query, none 0.
        rows: The input row at each position.
        scores: The model's score at each position.
    """

    sizes: IntArray
    rows: IntArray
    scores: FloatArray

    @classmethod
    def sort(cls, scores: FloatArray, codes: IntArray) -> Self:
        """Lay out rows whose queries are numbered from 0 by `codes`, with no number left out."""
        sizes = np.bincount(codes)
        # NumPy has a radix sort for integers of up to 16 bits.
        rows = np.argsort(codes.astype(np.min_scalar_type(sizes.size)), kind="stable")
        rows = rows[order_within(-scores[rows], sizes)]
        return cls(sizes, rows, scores[rows])

    @cached_property
    def starts(self) -> IntArray:
        """The first position of each query."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def query_at(self) -> IntArray:
        """The number of the query at each position."""
        return np.repeat(np.arange(self.sizes.size), self.sizes)

    @cached_property
    def size_at(self) -> IntArray:
        """The size of the query at each position."""
        return np.repeat(self.sizes, self.sizes)

    @cached_property
    def rank_at(self) -> IntArray:
        """1, 2, ... along each query."""
        return np.arange(1, self.rows.size + 1) - np.repeat(self.starts, self.sizes)

    @cached_property
    def listed(self) -> IntArray:
        """The number of items in each query that have a score. The others, at minus infinity, come last."""
        counts: IntArray = np.add.reduceat(self.scores > -np.inf, self.starts, dtype=np.int64)
        return counts

    @cached_property
    def predicted_ranks(self) -> FloatArray:
        """The mid-rank of the score at each position."""
        return self.mid_ranks(self.scores)

    def mid_ranks(self, ordered: FloatArray) -> FloatArray:
        """Rank values that are already in order within each query, with ties sharing their mean rank."""
        firsts, lengths = self._tie_blocks(ordered)
        return np.repeat(self.rank_at[firsts] + (lengths - 1) / 2, lengths)

    def tied_ranks(self) -> tuple[IntArray, IntArray]:
        """Return the first and the last rank of the block of equal scores at each position."""
        firsts, lengths = self._tie_blocks(self.scores)
        first_ranks = np.repeat(self.rank_at[firsts], lengths)
        return first_ranks, first_ranks + np.repeat(lengths - 1, lengths)

    def keyed_order(self, seed: int, purpose: str) -> IntArray:
        """Return the positions by (score, random key): files are often sorted by label."""
        return self.settled(self.scores, lambda tied: self._keys(tied.size, seed, f"{purpose} score ties"))

    def settled(self, ordered: FloatArray, keys: Callable[[IntArray], NDArray[Any]]) -> IntArray:
        """Return the positions, with each run of equal values in the order of its positions' `keys`."""
        order = np.arange(self.rows.size)
        lengths = self._tie_blocks(ordered)[1]
        tied = np.flatnonzero(np.repeat(lengths > 1, lengths))
        order[tied] = tied[order_within(keys(tied), lengths[lengths > 1])]
        return order

    def true_order(self, labels: FloatArray, ties: str, seed: int, purpose: str) -> IntArray:
        """Return each query's positions from its highest label down, tied labels ordered as `ties` says.

        `labels` is by position. Each `purpose` has keys of its own, so calibration queries and new ones
        never share any.
        """
        if ties == "random":
            order = order_within(self._keys(labels.size, seed, f"{purpose} label ties"), self.sizes)
        else:
            order = self.keyed_order(seed, purpose)
        order = order[order_within(-labels[order], self.sizes)]
        if ties == "raise":
            ordered = labels[order]  # Minus infinity is no label, so it ties with nothing.
            refuse_ties((ordered[1:] == ordered[:-1]) & (ordered[1:] > -np.inf) & (self.rank_at[1:] > 1))
        return order

    def ranks_in(self, order: IntArray) -> IntArray:
        """Return the rank that `order` gives the item at each position."""
        ranks = np.empty_like(order)
        ranks[order] = self.rank_at
        return ranks

    def by_row(self, values: NDArray[_Scalar]) -> NDArray[_Scalar]:
        """Put values that are by position back in the order of the input, read-only."""
        restored = np.empty_like(values)
        restored[self.rows] = values
        return frozen(restored)

    def _keys(self, count: int, seed: int, purpose: str) -> FloatArray:
        # The scores select the stream, or queries that come one to a call would all get the same keys.
        return random_stream(seed, purpose, zlib.crc32(self.scores.tobytes())).random(count)

    def _tie_blocks(self, ordered: FloatArray) -> tuple[IntArray, IntArray]:
        """Return the first position and the length of each run of equal values within a query."""
        is_edge = np.ones(ordered.size + 1, np.bool_)
        is_edge[1:-1] = ordered[1:] != ordered[:-1]
        is_edge[self.starts] = True
        edges = np.flatnonzero(is_edge)
        return edges[:-1], edges[1:] - edges[:-1]
