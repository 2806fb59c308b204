"""A summary of scores too many to gather: how many lie between cut points, and where to cut next."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.aliases import Scores
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.checks import as_scores

_SIGN = np.uint64(2**63)


@dataclass(frozen=True, eq=False)
class ScoreCounts:
    """How some scores fall between increasing cut points. The counts of disjoint parts add up with `+`.

    Cell c holds the scores s with `cuts[c - 1] <= s < cuts[c]`; the first and last are open-ended. Only
    cells that hold a score are listed.

    Attributes:
        cells: The numbers of those cells, in increasing order.
        counts: How many scores each cell holds.
        lowest: The lowest score in each cell.
        highest: The highest score in each cell.

    >>> both = tcpr.ScoreCounts.of([0.5, 7.0], cuts=[1, 2]) + tcpr.ScoreCounts.of([2.0], cuts=[1, 2])
    >>> both.cells.tolist(), both.counts.tolist(), both.lowest.tolist(), both.highest.tolist()
    ([0, 2], [1, 2], [0.5, 2.0], [0.5, 7.0])
    """

    cells: IntArray
    counts: IntArray
    lowest: FloatArray
    highest: FloatArray

    @classmethod
    def of(cls, scores: Scores, cuts: Any) -> Self:
        """Count one part of a pool, which may be empty."""
        ascending = np.sort(as_part(scores))
        if len(cuts) < ascending.size:
            sizes = np.diff(np.searchsorted(ascending, cuts), prepend=0, append=ascending.size)
            cells = np.flatnonzero(sizes)
            counts = sizes[cells]
        else:
            cells, counts = np.unique(np.searchsorted(cuts, ascending, side="right"), return_counts=True)
        ends = np.cumsum(counts)
        return cls(cells, counts, ascending[ends - counts], ascending[ends - 1])

    def __add__(self, other: Self) -> Self:
        cells = np.concatenate([self.cells, other.cells])
        order = np.argsort(cells, kind="stable")
        starts = np.flatnonzero(np.diff(cells[order], prepend=-1))

        def merged(how: np.ufunc, ours: NDArray[Any], theirs: NDArray[Any]) -> NDArray[Any]:
            return how.reduceat(np.concatenate([ours, theirs])[order], starts)

        return type(self)(
            cells[order[starts]],
            merged(np.add, self.counts, other.counts),
            merged(np.minimum, self.lowest, other.lowest),
            merged(np.maximum, self.highest, other.highest),
        )

    @property
    def total(self) -> int:
        """The number of scores."""
        return int(self.counts.sum())


def as_part(scores: Scores) -> FloatArray:
    """Return the scores of one part of a pool, which unlike a whole pool may be empty."""
    return np.empty(0) if np.shape(scores) == (0,) else as_scores("scores", scores)


def isolating_cuts(scores: FloatArray) -> FloatArray:
    """Return cuts that give each of `scores` a cell of its own."""
    with np.errstate(over="ignore", under="ignore"):
        return np.unique(np.concatenate([scores, np.nextafter(scores, np.inf)]))


def splitting_cuts(lowest: FloatArray, highest: FloatArray, pieces: IntArray) -> FloatArray:
    """Return cuts that keep the cells apart and split each into about `pieces` parts.

    Parts hold equally many floating-point numbers. That suits any scale and any tail, and isolates a block
    of ties in a bounded number of rounds.
    """
    start = _ordinals(lowest)
    span = _ordinals(highest) - start
    extra = np.minimum((pieces - 1).astype(np.uint64), span).astype(np.int64)
    step = np.maximum(span // pieces.astype(np.uint64), np.uint64(1))
    cell = np.repeat(np.arange(lowest.size), extra)
    steps = np.arange(1, cell.size + 1) - (np.cumsum(extra) - extra)[cell]
    cuts = [lowest, _floats(start[cell] + step[cell] * steps.astype(np.uint64))]
    # Half of all floating-point numbers are tiny, so the one cell around zero is cut by value as well.
    for around in np.flatnonzero((lowest <= 0) & (highest >= 0) & (extra > 0)):
        shares = np.arange(1, pieces[around]) / pieces[around]
        cuts.append(lowest[around] * (1 - shares) + highest[around] * shares)
    return np.unique(np.concatenate(cuts))


def _ordinals(values: FloatArray) -> NDArray[np.uint64]:
    """Number the floating-point numbers in order, with one number for both zeros."""
    magnitudes = np.abs(values).view(np.uint64)
    return np.where(values < 0, _SIGN - magnitudes, _SIGN + magnitudes)


def _floats(ordinals: NDArray[np.uint64]) -> FloatArray:
    negative = ordinals < _SIGN
    magnitudes = np.where(negative, _SIGN - ordinals, ordinals - _SIGN).view(np.float64)
    return np.where(negative, -magnitudes, magnitudes)
