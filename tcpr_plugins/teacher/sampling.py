"""Which rows the teacher scores: a uniform sample of rows, or of whole queries."""

import math

import numpy as np

from tcpr_plugins.base.aliases import GroupSizes, Ids
from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.inputs.query_ids import QueryIds, optional_queries

_OVERRUN = 1e-3  # The largest chance that the drawn queries do not fit the budget.


def sample_positions(
    size: int, budget: int, seed: int = 0, *, qid: Ids | None = None, group: GroupSizes | None = None
) -> IntArray:
    """Draw `budget` of the positions 0..size-1, uniformly and without replacement.

    The positions are in the order drawn. A larger budget with the same seed gives the same positions followed
    by more. Without queries, time and memory depend only on `budget`.

    Args:
        size: The number of rows in the pool.
        budget: The number of rows to draw. With queries it is an upper limit.
        seed: Sets the draw. The draw is independent of every other use of the same seed.
        qid: A query id for each row. Whole queries are then drawn.
        group: The sizes of consecutive queries, as an alternative to `qid`.

    Returns:
        The positions, in the order drawn.

    >>> tcpr.sample_positions(10**10, 5)[:3].tolist() == tcpr.sample_positions(10**10, 3).tolist()
    True
    """
    size = check_integer("size", size)
    return draw(size, budget, seed, optional_queries(qid, group, "the pool", size))


def check_whole_queries(name: str, queries: QueryIds, scored: IntArray) -> None:
    """Refuse a sample that holds part of a query."""
    counts, sizes = np.bincount(queries.codes[scored], minlength=queries.ids.size), queries.sizes
    if (partly := np.flatnonzero((counts > 0) & (counts < sizes))).size:
        raise InputError(
            f"{name} covers only part of {partly.size:,} of the queries, starting with "
            f"{queries.ids.item(partly[0])!r} ({counts[partly[0]]:,} of {sizes[partly[0]]:,} rows). "
            "Score every row of each sampled query."
        )


def draw(size: int, budget: int, seed: int, queries: QueryIds | None) -> IntArray:
    """Do the work of `sample_positions`."""
    budget, seed = check_integer("budget", budget), check_integer("seed", seed, minimum=0)
    if budget >= size:
        raise InputError(
            f"budget ({budget:,}) must be below the number of rows ({size:,}), or none is left to certify. "
            "Lower it, or score every row and compare the two rankings directly."
        )
    if queries is None:
        return shuffled_rows(size, budget, seed)
    count = affordable_queries(queries.sizes, budget)
    if count == 0:
        raise InputError(
            f"budget ({budget:,}) counts rows, and is too small for a whole query. The longest query has "
            f"{queries.sizes.max():,} rows. Raise the budget to many times that."
        )
    chosen = _partial_shuffle(queries.ids.size, count, random_stream(seed, "audit queries"))
    positions = np.concatenate([queries.rows[query] for query in chosen])
    if positions.size > budget:
        raise InputError(
            f"budget ({budget:,}) is too small for the {count:,} queries that seed {seed} draws, which "
            f"happen to have {positions.size:,} rows. This happens for under {_OVERRUN:.1%} of seeds. Use "
            "another seed.",
            code="queries_overrun",
        )
    return positions


def shuffled_rows(size: int, count: int, seed: int) -> IntArray:
    """Return the first `count` rows of the one uniform order from which every sample of this seed comes."""
    return _partial_shuffle(size, count, random_stream(seed, "audit rows"))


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


def _partial_shuffle(size: int, count: int, stream: np.random.Generator) -> IntArray:
    """Take the first steps of a Fisher-Yates shuffle of 0..size-1, without making the list.

    Step i takes the entry at a random place from i on, and leaves there the entry that was at place i.
    """
    steps = np.arange(count)
    places = stream.integers(steps, size)
    if size * count < 2**63:  # Sorting values is several times as fast as a stable argsort.
        sorted_places, by_place = np.divmod(np.sort(places * count + steps), count)
    else:
        by_place = np.argsort(places, kind="stable")
        sorted_places = places[by_place]
    repeats = np.flatnonzero(sorted_places[1:] == sorted_places[:-1])
    earlier, later = by_place[repeats], by_place[repeats + 1]

    # What a step leaves behind is its own number, unless an earlier step left something at that place.
    inside = np.searchsorted(sorted_places, count)
    last_visits = np.flatnonzero(np.diff(sorted_places[:inside], append=count))
    left_by = steps
    left_by[sorted_places[last_visits]] = by_place[last_visits]
    entries, unsettled = earlier, np.arange(earlier.size)
    while (unsettled := unsettled[left_by[entries[unsettled]] != entries[unsettled]]).size:
        entries[unsettled] = left_by[entries[unsettled]]
    places[later] = entries
    return places
