"""Ranks and ties.

Tied scores have two ranks. The mid-rank is shared by the whole block of ties. The keyed rank orders the
block at random, never by row position, because files are often sorted by label.
"""

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.jit import kernel
from tcpr_plugins.base.streams import random_stream

#: Increasing points of a predicted list: all ranks, which are ints from 1, or all shares, which are below 1.
Cuts = tuple[float, ...]


def tie_blocks(ascending: FloatArray, scores: FloatArray) -> tuple[IntArray, IntArray]:
    """Return the first and last rank that each score's ties hold in a pool sorted in ascending order."""
    first = ascending.size + 1 - np.searchsorted(ascending, scores, side="right")
    last = ascending.size - np.searchsorted(ascending, scores, side="left")
    return first, last


def mid_ranks(values: FloatArray) -> FloatArray:
    """Rank values among themselves, 1 the highest, with ties sharing their mean rank."""
    order = np.argsort(values)
    ascending = values[order]
    ranks = np.empty(values.size)
    ranks[order] = sorted_mid_ranks(ascending, ascending)
    return ranks


@kernel
def sorted_mid_ranks(ascending: FloatArray, scores: FloatArray) -> FloatArray:
    """Return the mid-ranks of ascending `scores` that all occur in the pool, by one merging pass."""
    size = ascending.size
    ranks = np.empty(scores.size)
    start = stop = 0
    for i in range(scores.size):
        if i == 0 or scores[i] != scores[i - 1]:
            start = stop
            while ascending[start] < scores[i]:
                start += 1
            stop = start + 1
            if stop < size and ascending[stop] == scores[i]:
                stop = _block_end(ascending, stop)
        ranks[i] = size - (start + stop - 1) / 2
    return ranks


@kernel
def _block_end(ascending: FloatArray, inside: int) -> int:
    """Return the position after the block of ties at `inside`, in time logarithmic in its size."""
    value, step = ascending[inside], 1
    while step:
        if inside + step < ascending.size and ascending[inside + step] == value:
            inside += step
            step *= 2
        else:
            step //= 2
    return inside + 1


def calibration_keyed_ranks(first: IntArray, last: IntArray, seed: int, pool: int = 0) -> IntArray:
    """Give each calibration item a distinct, uniformly random rank within its block of tied scores.

    The law is that of sorting the pool by (score, random key), but only the blocks' sizes are needed.
    """
    ranks = first.copy()
    tied = np.flatnonzero(first < last)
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
    n, m = cal_ranks.size, test_scores.size
    shuffled = random_stream(seed, "test score ties", pool).permutation(m)
    free = np.ones(n + m, np.bool_)
    free[cal_ranks - 1] = False
    ranks = np.concatenate([cal_ranks, np.empty(m, np.int64)])
    ranks[n + shuffled[np.argsort(-test_scores[shuffled], kind="stable")]] = np.flatnonzero(free) + 1
    return ranks


def true_ranks(labels: FloatArray, keyed_ranks: IntArray, ties: str, seed: int, pool: int = 0) -> IntArray:
    """Rank items by label, 1 the highest, with tied labels ordered as `ties` says.

    Appending items leaves the order of the earlier ones as it was, so one rule serves the calibration items
    alone and the pool that begins with them.
    """
    second = random_stream(seed, "label ties", pool).random(labels.size) if ties == "random" else keyed_ranks
    order = np.lexsort((second, -labels))
    if ties == "raise":
        refuse_ties(labels[order[1:]] == labels[order[:-1]])
    ranks = np.empty(labels.size, np.int64)
    ranks[order] = np.arange(1, labels.size + 1)
    return ranks


def refuse_ties(repeats: BoolArray) -> None:
    """Enforce ties="raise", given which labels repeat the one before them in sorted order."""
    if repeats.any():
        raise InputError(
            f"{repeats.sum():,} label(s) are tied with another, and ties='raise'. Pass distinct labels, or "
            "order tied ones with ties='model' or ties='random'."
        )


def in_ranks(cuts: Cuts) -> bool:
    """Tell cuts at ranks from cuts at shares of the list."""
    return bool(cuts) and cuts[0] >= 1


def slice_of(predicted_ranks: FloatArray, size: int | IntArray, cuts: Cuts) -> IntArray:
    """Return the slice of the predicted list that each item is in. A slice includes its cut."""
    places = predicted_ranks if in_ranks(cuts) else predicted_ranks / size
    return np.searchsorted(np.asarray(cuts, np.float64), places)


def among_test(
    lower: IntArray, upper: IntArray, envelope_lower: IntArray, envelope_upper: IntArray, m: int
) -> tuple[IntArray, IntArray]:
    """Turn bounds on pool ranks into bounds on ranks among the m test items; R - F(R) never falls."""
    return (
        np.clip(lower - np.searchsorted(envelope_lower, lower, side="right"), 1, m),
        np.clip(upper - np.searchsorted(envelope_upper, upper, side="right"), 1, m),
    )
