"""Ranks and ties.

Tied scores have two ranks. The mid-rank is shared by the whole block of ties. The keyed rank orders the
block at random, never by row position, because files are often sorted by label.
"""

from collections.abc import Callable

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray, chunks
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.jit import kernel
from tcpr_plugins.base.messages import option
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.core.sorting import descending_within, edges_below, sort_with_order, unsorted

#: Increasing points of a predicted list: all ranks, which are ints from 1, or all shares, which are below 1.
Cuts = tuple[float, ...]

_SHORTEST_GLANCE, _LONGEST_GLANCE = 2**8, 2**14


def tie_blocks(ascending: FloatArray, scores: FloatArray) -> tuple[IntArray, IntArray]:
    """Return the first and last rank that each score's ties hold in a pool sorted in ascending order."""
    first = ascending.size + 1 - np.searchsorted(ascending, scores, side="right")
    last = ascending.size - np.searchsorted(ascending, scores, side="left")
    return first, last


def blocks_around(ascending: FloatArray, middles: FloatArray) -> tuple[IntArray, IntArray]:
    """Do what `tie_blocks` does, from the scores' mid-ranks. Only the tied ones are searched for."""
    first = middles.astype(np.int64)
    last, at = first.copy(), ascending.size - first
    scores = ascending[at]
    if (tied := (ascending[at - 1] == scores).nonzero()[0]).size:  # A block reaches past its middle.
        first[tied], last[tied] = tie_blocks(ascending, scores[tied])
    return first, last


def mid_ranks(values: FloatArray) -> FloatArray:
    """Rank values among themselves, 1 the highest, with ties sharing their mean rank."""
    ascending, order = sort_with_order(values, stable=False)
    return unsorted(sorted_mid_ranks(ascending, ascending), order)


def sorted_mid_ranks(ascending: FloatArray, scores: FloatArray) -> FloatArray:
    """Return the mid-ranks of ascending `scores` that all occur in the pool, by one merging pass."""
    ranks = np.empty(scores.size)
    _write_mid_ranks(ascending, scores, ranks)
    return ranks


@kernel
def _write_mid_ranks(ascending: FloatArray, scores: FloatArray, ranks: FloatArray) -> None:
    size = ascending.size
    start = stop = i = 0  # The block of ties at hand is ascending[start:stop].
    while i < scores.size:
        score, start = scores[i], stop
        while ascending[start] < score:
            start += 1
        stop = start + 1
        while stop < size and ascending[stop] == score:
            stop += 1
        while i < scores.size and scores[i] == score:
            ranks[i] = size - (start + stop - 1) / 2
            i += 1


def calibration_keyed_ranks(first: IntArray, last: IntArray, seed: int, pool: int = 0) -> IntArray:
    """Give each calibration item a distinct, uniformly random rank within its block of tied scores.

    The law is that of sorting the pool by (score, random key), but only the blocks' sizes are needed.
    """
    ranks = first.copy()
    tied = (first < last).nonzero()[0]
    if tied.size == 0:
        return ranks
    tied = tied[np.argsort(first[tied], kind="stable")]
    starts = first[tied]
    fronts = starts + np.arange(tied.size) - np.searchsorted(starts, starts)
    picks = random_stream(seed, "score ties", pool).integers(fronts, last[tied], endpoint=True)
    moved: dict[int, int] = {}  # A Fisher-Yates shuffle that stores only the places it touches.
    drawn = []
    for front, pick in zip(fronts.tolist(), picks.tolist(), strict=True):
        drawn.append(moved.get(pick, pick))
        moved[pick] = moved.get(front, front)
    ranks[tied] = drawn
    return ranks


def pool_keyed_ranks(cal_ranks: IntArray, test_scores: FloatArray, seed: int, pool: int = 0) -> IntArray:
    """Extend the calibration items' keyed ranks to the whole pool, calibration items first."""
    return ranks_in(pool_keyed_order(cal_ranks, test_scores, seed, pool))


def pool_keyed_order(cal_ranks: IntArray, test_scores: FloatArray, seed: int, pool: int = 0) -> IntArray:
    """List the pool's items by keyed rank, numbering the calibration items first."""
    n, m = cal_ranks.size, test_scores.size
    best_first = _best_first(test_scores, lambda: random_stream(seed, "test score ties", pool).permutation(m))
    is_test = np.ones(n + m, np.bool_)
    is_test[cal_ranks - 1] = False
    order = np.empty(n + m, np.int64)
    order[cal_ranks - 1], order[is_test] = np.arange(n), n + best_first
    return order


def true_ranks(labels: FloatArray, keyed_ranks: IntArray, ties: str, seed: int, pool: int = 0) -> IntArray:
    """Rank items by label, 1 the highest, with tied labels ordered as `ties` says.

    Appending items leaves the order of the earlier ones as it was, so one rule serves the calibration items
    alone and the pool that begins with them.
    """
    return ranks_by_label(labels, lambda: np.argsort(keyed_ranks, kind="stable"), ties, seed, pool)


def ranks_by_label(
    labels: FloatArray, keyed_order: Callable[[], IntArray], ties: str, seed: int, pool: int = 0
) -> IntArray:
    """Do what `true_ranks` does, asking for the items in keyed order only if some labels are tied."""
    if (best_first := _untied_order(labels)) is not None:
        return ranks_in(best_first)
    if ties == "raise":
        refuse_ties(_repeats(np.sort(labels)))
    if ties == "random":
        among_ties = sort_with_order(random_stream(seed, "label ties", pool).random(labels.size))[1]
    else:
        among_ties = keyed_order()
    return ranks_in(descending_within(labels, among_ties))


def ranks_in(order: IntArray) -> IntArray:
    """Return each item's rank, from 1, given the items from first to last."""
    ranks = np.empty(order.size, np.int64)
    for chunk in chunks(order.size):
        ranks[order[chunk]] = np.arange(chunk.start + 1, chunk.stop + 1)
    return ranks


def _best_first(scores: FloatArray, shuffled: Callable[[], IntArray]) -> IntArray:
    """Return `descending_within(scores, shuffled())`. Where few are tied, only those are sorted that way."""
    if _tied_pairs_foreseen(scores) > scores.size / 4:
        return descending_within(scores, shuffled())
    ascending, order = sort_with_order(scores, stable=False)
    if (repeats := _repeats(ascending)).any():
        in_block = np.append(repeats, False) | np.append(False, repeats)
        is_tied, among_ties = unsorted(in_block, order), shuffled()
        order[in_block] = descending_within(scores, among_ties[is_tied.take(among_ties)])[::-1]
    return order[::-1]


def _untied_order(values: FloatArray) -> IntArray | None:
    """List the positions from the highest value to the lowest, or return None if any two are tied."""
    if _tied_pairs_foreseen(values):
        return None
    ascending, order = sort_with_order(values, stable=False)
    return None if np.count_nonzero(_repeats(ascending)) else order[::-1]


def _tied_pairs_foreseen(values: FloatArray) -> float:
    """Guess from the first values, which can spare a sort of all. It is above 0 only if some are tied."""
    glance = min(values.size // 4, _LONGEST_GLANCE)
    if glance < _SHORTEST_GLANCE:
        return 0.0
    return float(np.count_nonzero(_repeats(np.sort(values[:glance])))) * (values.size / glance) ** 2


def _repeats(ascending: FloatArray) -> BoolArray:
    return np.equal(ascending[1:], ascending[:-1])


def refuse_ties(repeats: BoolArray) -> None:
    """Enforce ties="raise", given which labels repeat the one before them in sorted order."""
    if repeats.any():
        raise InputError(
            f"{repeats.sum():,} label(s) are tied with another, and {option('ties', 'raise')}. Pass distinct "
            f"labels, or order tied ones with {option('ties', 'model')} or {option('ties', 'random')}."
        )


def in_ranks(cuts: Cuts) -> bool:
    """Tell cuts at ranks from cuts at shares of the list."""
    return bool(cuts) and cuts[0] >= 1


def slice_of(predicted_ranks: FloatArray, size: int | IntArray, cuts: Cuts) -> IntArray:
    """Return the slice of the predicted list that each item is in. A slice includes its cut."""
    places = predicted_ranks if in_ranks(cuts) else predicted_ranks / size
    return edges_below(np.asarray(cuts, np.float64), places)


def among_test(
    lower: IntArray, upper: IntArray, envelope_lower: IntArray, envelope_upper: IntArray, m: int
) -> tuple[IntArray, IntArray]:
    """Turn bounds on pool ranks into bounds on ranks among the m test items; R - F(R) never falls."""
    return (
        np.clip(lower - np.searchsorted(envelope_lower, lower, side="right"), 1, m),
        np.clip(upper - np.searchsorted(envelope_upper, upper, side="right"), 1, m),
    )
