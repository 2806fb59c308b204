"""Which rows the teacher scores: a uniform sample of rows, or of whole queries."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.inputs.query_ids import rows_by_query
from tcpr_plugins.queries.input import as_queries

_OVERRUN = 1e-3  # The largest chance that the drawn queries do not fit the budget.


def sample_positions(
    size: int, budget: int, seed: int = 0, *, qid: Any = None, group: Any = None
) -> IntArray:
    """Draw `budget` of the positions 0..size-1, uniformly and without replacement.

    They come in the order drawn, and a larger budget with the same seed only appends to them. Without
    queries, time and memory depend on `budget` alone.

    Args:
        size: The number of rows in the pool.
        budget: The number of rows to draw. With queries it is a ceiling.
        seed: Fixes the draw, which is independent of every other use of the same seed.
        qid: A query id for each row. Whole queries are then drawn.
        group: The sizes of consecutive queries, in place of `qid`.

    >>> sample_positions(10**10, 5)[:3].tolist() == sample_positions(10**10, 3).tolist()
    True
    """
    size = check_integer("size", size)
    return draw(size, budget, seed, PoolQueries.parse(size, qid, group))


@dataclass(frozen=True, eq=False)
class PoolQueries:
    """The queries of a pool: row i belongs to `ids[codes[i]]`."""

    ids: NDArray[Any]
    codes: IntArray

    @classmethod
    def parse(cls, size: int, qid: Any, group: Any) -> Self | None:
        """Return None for a pool that is a single list."""
        if qid is None and group is None:
            return None
        ids, codes = as_queries(qid, group, "the pool", size)
        plain = all(type(each) is int and abs(each) < 2**63 for each in ids)  # Far faster to group by.
        return cls(np.fromiter(ids, np.int64 if plain else object, len(ids)), codes)

    @cached_property
    def rows(self) -> list[IntArray]:
        return rows_by_query(self.codes, self.ids.size)

    @cached_property
    def sizes(self) -> IntArray:
        return np.bincount(self.codes)

    def counts(self, sampled: IntArray) -> tuple[int, int]:
        """Return the number of queries in the pool and in a sample of its rows."""
        return self.ids.size, np.unique(self.codes[sampled]).size

    def check_whole(self, name: str, scored: IntArray) -> None:
        """Refuse a sample that holds part of a query."""
        counts = np.bincount(self.codes[scored], minlength=self.ids.size)
        if (partly := np.flatnonzero((counts > 0) & (counts < self.sizes))).size:
            raise InputError(
                f"{name} covers only part of {partly.size:,} of the queries, the first being "
                f"{self.ids.item(partly[0])!r} ({counts[partly[0]]:,} of {self.sizes[partly[0]]:,} rows). "
                "Score every row of each sampled query."
            )


def draw(size: int, budget: int, seed: int, queries: PoolQueries | None) -> IntArray:
    """Do the work of `sample_positions`."""
    budget, seed = check_integer("budget", budget), check_integer("seed", seed, minimum=0)
    if budget >= size:
        raise InputError(
            f"budget ({budget:,}) must be below the number of rows ({size:,}), or none is left to certify. "
            "Lower it, or score every row and compare the two rankings directly."
        )
    if queries is None:
        return _shuffled_head(size, budget, random_stream(seed, "audit rows"))
    count = affordable_queries(queries.sizes, budget)
    if count == 0:
        raise InputError(
            f"budget ({budget:,}) counts rows, and cannot pay for a whole query: the longest has "
            f"{queries.sizes.max():,}. Raise it to many times that."
        )
    chosen = _shuffled_head(queries.ids.size, count, random_stream(seed, "audit queries"))
    positions = np.concatenate([queries.rows[query] for query in chosen])
    if positions.size > budget:
        raise InputError(
            f"budget ({budget:,}) cannot pay for the {count:,} queries that seed {seed} draws, which happen "
            f"to hold {positions.size:,} rows. That befalls under {_OVERRUN:.1%} of seeds: pass another."
        )
    return positions


def affordable_queries(sizes: IntArray, budget: int) -> int:
    """Return how many queries to draw, so that their rows fit `budget` for all but a rare seed.

    Drawing until the budget is spent would favour short queries, and the guarantee needs a uniform sample.
    So the count is fixed first. For any t > 0, Chernoff's bound on the chance that q queries overrun is
    E[exp(t * size)]**q / exp(t * budget), and it holds without replacement too.
    """
    certain = int(np.searchsorted(np.cumsum(np.sort(sizes)[::-1]), budget, side="right"))
    lengths, counts = np.unique(sizes, return_counts=True)
    t = np.geomspace(1e-5, 1e2, 200) / lengths[-1]
    log_moments = np.log(np.exp(np.outer(t, lengths)) @ (counts / sizes.size))
    likely = float(((t * budget + math.log(_OVERRUN)) / log_moments).max())
    return max(certain, math.floor(likely))


def _shuffled_head(size: int, count: int, stream: np.random.Generator) -> IntArray:
    """Take the first steps of a Fisher-Yates shuffle of 0..size-1, storing only the entries that move."""
    head = stream.integers(np.arange(count), size)
    displaced: dict[int, int] = {}
    for step, place in enumerate(head.tolist()):
        head[step] = displaced.get(place, place)
        displaced[place] = displaced.get(step, step)
    return head
