"""How intervals fared against the truth: the paper's metrics, overall and down the predicted list."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.core.ranks import slice_of

#: Where the predicted list is cut when there are no bands.
DEFAULT_SLICES = (0.01, 0.1, 0.5)


class SliceCoverage(NamedTuple):
    """The test items whose predicted rank is above `start` and within `stop`, as shares of their pool.

    >>> scores = np.arange(200.0)
    >>> result = tcpr.from_scores(scores[::2], scores[::2], scores[1::2])
    >>> result.evaluate(scores[1::2], slices=[0.1]).slices[0].name
    'top 10%'
    """

    start: float
    stop: float
    items: int
    fcp: float
    relative_length: float

    @property
    def name(self) -> str:
        return (
            f"top {100 * self.stop:g}%" if self.start == 0 else f"{100 * self.start:g}-{100 * self.stop:g}%"
        )


@dataclass(frozen=True, eq=False)
class Evaluation(Mapping[str, Any]):
    """Measured on the test items. It reads as a mapping too.

    Attributes:
        fcp: The share of intervals that miss the true rank.
        relative_length: The mean number of ranks in an interval, over the size of the pool.
        oracle_ratio: That length over the oracle's, which knows the calibration items' true pool ranks.
        rank_error: The mean distance from predicted to true rank, in ranks.
        slices: The FCP and length in each non-empty slice of the predicted list.

    >>> scores = np.arange(200.0)
    >>> result = tcpr.from_scores(scores[::2], scores[::2], scores[1::2])
    >>> result.evaluate(scores[1::2])["fcp"]
    0.0
    """

    fcp: float
    relative_length: float
    oracle_ratio: float
    rank_error: float
    slices: tuple[SliceCoverage, ...]

    @classmethod
    def measure(
        cls,
        true_ranks: IntArray,
        predicted_ranks: FloatArray,
        bounds: tuple[IntArray, IntArray],
        sizes: IntArray,
        oracle_lengths: IntArray,
        cuts: Sequence[float],
        query_codes: IntArray | None = None,
    ) -> Self:
        """Take the means over items, each with the size of its own pool; with codes, over queries."""

        def mean(values: NDArray[Any], rows: IntArray | slice = slice(None)) -> float:
            chosen = values[rows]
            return float((chosen if query_codes is None else query_means(chosen, query_codes[rows])).mean())

        lower, upper = bounds
        missed, lengths = (true_ranks < lower) | (true_ranks > upper), (upper - lower + 1) / sizes
        slice_numbers, edges = slice_of(predicted_ranks, sizes, tuple(cuts)), (0.0, *cuts, 1.0)
        slices = []
        for number in np.flatnonzero(np.bincount(slice_numbers)):
            rows = np.flatnonzero(slice_numbers == number)
            means = mean(missed, rows), mean(lengths, rows)
            slices.append(SliceCoverage(edges[number], edges[number + 1], rows.size, *means))
        return cls(
            fcp=mean(missed),
            relative_length=mean(lengths),
            oracle_ratio=mean(lengths) / mean(oracle_lengths / sizes),
            rank_error=mean(np.abs(true_ranks - predicted_ranks)),
            slices=tuple(slices),
        )

    def __getitem__(self, name: str) -> Any:
        if name not in tuple(self):
            raise KeyError(name)
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in fields(self))

    def __len__(self) -> int:
        return len(fields(self))

    def __repr__(self) -> str:
        head = (
            f"Evaluation(fcp={self.fcp:.4f}, relative_length={self.relative_length:.4f}, "
            f"oracle_ratio={self.oracle_ratio:.3f}, rank_error={self.rank_error:.1f})"
        )
        rows = (
            f"  {part.name:>10}: {part.items:>7,} items, fcp {part.fcp:.4f}, "
            f"relative length {part.relative_length:.4f}"
            for part in self.slices
        )
        return "\n".join([head, *rows])


def query_means(values: NDArray[Any], codes: IntArray) -> FloatArray:
    """Return the mean of `values` in each query that has any."""
    counts = np.bincount(codes)
    means: FloatArray = np.bincount(codes, values)[counts > 0] / counts[counts > 0]
    return means
