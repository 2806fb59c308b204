"""Where one student put the sampled rows of a pool."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.core.ranks import calibration_keyed_ranks, true_ranks
from tcpr_plugins.options import Options

#: The first and last rank, in the student's list, of each sampled row's block of tied scores.
Blocks = tuple[IntArray, IntArray]


@dataclass(frozen=True, eq=False)
class SampledRanks:
    """A student's ranks for the sampled rows, listed from the teacher's best row to its worst.

    Attributes:
        keyed: With the student's ties in a seeded random order.
        last: The last rank of each row's block of ties.
    """

    keyed: IntArray
    last: IntArray

    @classmethod
    def of(cls, blocks: Blocks, labels: FloatArray, options: Options) -> Self:
        """Order the rows as the rank certificate does."""
        first, last = blocks
        keyed = calibration_keyed_ranks(first, last, options.seed)
        order = np.argsort(true_ranks(labels, keyed, options.ties, options.seed))
        return cls(keyed[order], last[order])

    @property
    def estimated_errors(self) -> IntArray:
        """Each row's distance from its true rank, for which the sorted ranks stand in."""
        return np.abs(self.keyed - np.sort(self.keyed))

    def depth_holding(self, top: float, share: float) -> int:
        """Estimate, with no guarantee, the least depth that holds a share of the teacher's `top` rows."""
        # As many sampled rows are expected in the teacher's top as are seen in the student's.
        hits = self.last[: np.count_nonzero(self.keyed <= top)]
        return int(np.quantile(hits, share, method="inverted_cdf")) if hits.size else 0
