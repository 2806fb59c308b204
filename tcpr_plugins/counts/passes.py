"""The passes over a pool that is only ever counted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.core.ranks import Cuts, slice_of
from tcpr_plugins.counts.cell_pool import CellPool
from tcpr_plugins.counts.score_counts import ScoreCounts, isolating_cuts, splitting_cuts

Count = Callable[[FloatArray], ScoreCounts]

#: A pool with this many cells is split no further for the sake of length.
MAX_CELLS = 2**21
_CUTS_A_PASS = 2**14  # A pass costs much the same with fewer, so a few coarse cells share this many.


@dataclass(frozen=True, eq=False)
class CountedPool:
    """A pool whose calibration scores are at hand and whose test scores can be counted.

    Attributes:
        count: Counts the test scores between cut points.
        cal_scores: The calibration items' scores.
        cal_blocks: The first and last predicted rank of each one's block of ties, exactly.
        cells: What is known of all n + m scores. A plugin score's guarantee needs the cells to be the same
            whichever items are the calibration ones, so no calibration score is a cut between them.
    """

    count: Count
    cal_scores: FloatArray
    cal_blocks: tuple[IntArray, IntArray]
    cells: CellPool

    @classmethod
    def first_pass(cls, count: Count, cal_scores: FloatArray) -> Self:
        """Place the calibration items in the pool, which starts as a single cell."""
        found = _count_cells(count, cal_scores, isolating_cuts(cal_scores))
        (first, last), own = found.blocks, found.cell_of(cal_scores)
        whole = CellPool(np.array([found.size]), found.lowest[:1], found.highest[-1:])
        return cls(count, cal_scores, (first[own], last[own]), whole)

    @property
    def m(self) -> int:
        return self.cells.size - self.cal_scores.size

    @property
    def test_counts(self) -> IntArray:
        """The number of test items in each cell."""
        own = self.cells.cell_of(self.cal_scores)
        return self.cells.counts - np.bincount(own, minlength=self.cells.counts.size)

    def refined(self, blur: float, bands: Cuts) -> Self:
        """Count again until the cells' blur is at most `blur` and every cell lies in one band."""
        pool = self
        while True:
            cells = pool.cells
            chosen = _straddling(cells, bands)
            if cells.blur > blur and cells.counts.size < MAX_CELLS:
                chosen |= cells.mixed & (cells.counts > blur)
            if not chosen.any():
                return pool
            pool = pool.split(chosen, blur)

    def split(self, chosen: BoolArray, blur: float) -> Self:
        """Count again with each chosen cell cut in two at least, aiming at parts of under `blur` items."""
        cells = self.cells
        counts = cells.counts[chosen]
        budget = np.clip(2 * counts.sum() / max(blur, 1), _CUTS_A_PASS, MAX_CELLS)
        pieces = np.ones(chosen.size, np.int64)
        pieces[chosen] = np.maximum(np.ceil(counts / counts.sum() * budget), 2)
        finer = _count_cells(self.count, self.cal_scores, splitting_cuts(cells.lowest, cells.highest, pieces))
        self._check_same_pool(finer)
        return type(self)(self.count, self.cal_scores, self.cal_blocks, finer)

    def _check_same_pool(self, finer: CellPool) -> None:
        old, own = self.cells, finer.cell_of(self.cal_scores)
        starts = np.searchsorted(finer.highest, old.lowest)
        ends = np.append(starts[1:], finer.counts.size)
        if not (
            np.array_equal(finer.below[ends], old.below[1:])
            and np.array_equal(finer.lowest[starts], old.lowest)
            and np.array_equal(finer.highest[ends - 1], old.highest)
            and (finer.blocks[0][own] <= self.cal_blocks[0]).all()
            and (finer.blocks[1][own] >= self.cal_blocks[1]).all()
        ):
            raise InputError(
                "count: its answers contradict each other, so the test scores changed between two passes. "
                "Score each row once, store the scores, and count those."
            )


def _straddling(cells: CellPool, bands: Cuts) -> BoolArray:
    best, worst = (slice_of(items.predicted_ranks, cells.size, bands) for items in cells.extremes)
    return np.not_equal(best, worst)


def _count_cells(count: Count, cal_scores: FloatArray, cuts: FloatArray) -> CellPool:
    whole = _checked(count(cuts.copy()), cuts) + ScoreCounts.of(cal_scores, cuts)
    return CellPool(whole.counts, whole.lowest, whole.highest)


def _checked(found: object, cuts: FloatArray) -> ScoreCounts:
    fix = "Return the sum of ScoreCounts.of(scores, cuts) over the parts of the pool."
    if not isinstance(found, ScoreCounts):
        raise InputError(f"count returned a {type(found).__name__}. {fix}")
    cells, counts, lowest, highest = map(np.asarray, (found.cells, found.counts, found.lowest, found.highest))
    if counts.size == 0:
        raise InputError("The test pool is empty. Pass at least one row.")
    if not (
        cells.shape == counts.shape == lowest.shape == highest.shape
        and counts.dtype.kind in "iu"
        and (counts > 0).all()
        and np.isfinite([lowest, highest]).all()
        and np.where(counts == 1, lowest == highest, lowest <= highest).all()
        and all(np.array_equal(np.searchsorted(cuts, ends, "right"), cells) for ends in (lowest, highest))
    ):
        raise InputError(f"count returned counts that do not fit the cuts it was given. {fix}")
    return ScoreCounts(
        cells.astype(np.int64), counts.astype(np.int64), lowest.astype(np.float64), highest.astype(np.float64)
    )
