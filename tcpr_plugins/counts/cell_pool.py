"""A pool known only by its cells, and the value score bounded from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.core.scores import ConformityScore, Items, Pool, SortedPool, ValueScore


@dataclass(frozen=True, eq=False)
class CellPool:
    """A pool's items in cells of ascending score. As a `Pool`, each cell is one block of tied scores.

    Attributes:
        counts: The number of items in each cell, at least 1.
        lowest: The lowest score in each.
        highest: The highest.
    """

    counts: IntArray
    lowest: FloatArray
    highest: FloatArray

    @cached_property
    def below(self) -> IntArray:
        """The number of items in the first 0, 1, 2, ... cells."""
        return np.concatenate([[0], np.cumsum(self.counts)])

    @property
    def size(self) -> int:
        return int(self.below[-1])

    @property
    def mixed(self) -> BoolArray:
        """Which cells hold more than one score. The others are known exactly."""
        return self.lowest < self.highest

    @property
    def blur(self) -> float:
        """The mean number of ranks among which an item's own is unknown."""
        return float(np.square(self.counts[self.mixed], dtype=np.float64).sum() / self.size)

    @property
    def blocks(self) -> tuple[IntArray, IntArray]:
        """The first and last predicted rank in each cell."""
        return self.size + 1 - self.below[1:], self.size - self.below[:-1]

    @cached_property
    def middles(self) -> Items:
        """A stand-in for each cell's items: its middle score and rank."""
        first, last = self.blocks
        scores = np.clip(self.lowest / 2 + self.highest / 2, self.lowest, self.highest)
        return Items(scores, (first + last) / 2)

    @cached_property
    def extremes(self) -> tuple[Items, Items]:
        """The best and the worst that an item of each cell can be, by score and by mid-rank."""
        best, worst = (np.where(self.mixed, end, self.middles.predicted_ranks) for end in self.blocks)
        return Items(self.highest, best), Items(self.lowest, worst)

    def cell_of(self, scores: FloatArray) -> IntArray:
        """Return the cell of each of the pool's own scores."""
        return np.searchsorted(self.highest, scores)

    def cell_at(self, ranks: IntArray) -> IntArray:
        """Return the cell that holds each predicted rank."""
        return np.searchsorted(self.below, self.size - ranks, side="right") - 1

    def score_at(self, ranks: IntArray) -> FloatArray:
        return self.middles.scores[self.cell_at(ranks)]


@dataclass(frozen=True, eq=False)
class BoundedValueScore(ConformityScore):
    """The value score, with the unknown score at a rank replaced by one end of its cell.

    With `far`, the end is the one farther from the item: the score is never too low and its interval never
    too wide. Otherwise it is the nearer end, and the reverse holds.
    """

    cells: CellPool
    far: bool

    @property
    def _ends(self) -> tuple[FloatArray, FloatArray]:
        """The end taken in the cells above an item, and in those below it."""
        ends = self.cells.highest, self.cells.lowest
        return ends if self.far else ends[::-1]

    def __call__(self, ranks: IntArray, items: Items, pool: Pool) -> FloatArray:
        (above, below), cell = self._ends, self.cells.cell_at(ranks)
        offset = ranks - items.predicted_ranks
        with np.errstate(over="ignore"):
            distance = np.where(offset < 0, above[cell] - items.scores, items.scores - below[cell])
        return np.where(np.abs(offset) < 1, 0.0, np.maximum(distance, 0.0))

    def interval(self, threshold: float, items: Items, pool: Pool) -> tuple[IntArray, IntArray]:
        # In a pool of one end of every cell, a rank counts cells.
        above, below = (SortedPool(ends) for ends in self._ends)
        top, _ = ValueScore().interval(threshold, items, above)
        _, bottom = ValueScore().interval(threshold, items, below)
        lower = pool.size + 1 - self.cells.below[above.size + 1 - top]
        upper = pool.size - self.cells.below[below.size - bottom]
        return (
            np.minimum(lower, np.floor(items.predicted_ranks).astype(np.int64)),
            np.maximum(upper, np.ceil(items.predicted_ranks).astype(np.int64)),
        )
