"""How intervals fared against the truth: the paper's metrics, overall and down the predicted list."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.core.ranks import Cuts, slice_of
from tcpr_plugins.results.slices import slice_edges, slice_name
from tcpr_plugins.results.wording import shares_by_label

if TYPE_CHECKING:
    import pandas as pd

#: Labels with up to this many values are taken for grades.
MOST_GRADES = 12


class SliceCoverage(NamedTuple):
    """The results for one slice of the predicted list: the test items after `start`, up to `stop`.

    `start` and `stop` are ranks if they are ints, and otherwise shares of the pool.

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
        return slice_name(self.start, self.stop)


@dataclass(frozen=True, eq=False)
class Evaluation(Mapping[str, Any]):
    """How the intervals did on the test items. You can also read it like a dict.

    Attributes:
        fcp: The false coverage proportion: the share of intervals that miss the true rank.
        relative_length: The mean number of ranks in an interval, divided by the size of the pool.
        oracle_ratio: That length, divided by the length that you would get if you knew the calibration items'
            true ranks in the pool. With `confidence=None` it can be a little below 1.
        rank_error: The mean distance from predicted to true rank, in ranks.
        slices: The FCP and the length in each non-empty slice of the predicted list.
        by_label: For each grade, the share of its items whose interval misses. Empty unless the labels are
            grades with at most 12 values.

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
    by_label: Mapping[float, float] = field(default_factory=dict, kw_only=True)

    @classmethod
    def measure(
        cls,
        true_ranks: IntArray,
        predicted_ranks: FloatArray,
        bounds: tuple[IntArray, IntArray],
        sizes: IntArray,
        oracle_lengths: IntArray,
        cuts: Cuts,
        query_codes: IntArray | None = None,
        labels: FloatArray | None = None,
        counted: BoolArray | None = None,
    ) -> Self:
        """Take the means over items, each with the size of its own pool; with codes, over queries.

        `labels` are the items' own, as the caller wrote them. If the promise is about some items only,
        `counted` marks them: each FCP is then theirs, and a slice with none of them is left out.
        """

        def mean(values: NDArray[Any], rows: IntArray | slice = slice(None)) -> float:
            chosen = values[rows]
            if query_codes is not None:
                return float(query_means(chosen, query_codes[rows]).mean())
            # Counting is many times faster than adding up as floats.
            return float((np.count_nonzero(chosen) if chosen.dtype == bool else chosen.sum()) / chosen.size)

        lower, upper = bounds
        missed, lengths = (true_ranks < lower) | (true_ranks > upper), (upper - lower + 1) / sizes
        slice_numbers, edges = slice_of(predicted_ranks, sizes, cuts), slice_edges(cuts, int(sizes.max()))
        slices = []
        promised = slice(None) if counted is None else np.flatnonzero(counted)
        for number in range(len(cuts) + 1):
            rows = np.flatnonzero(slice_numbers == number)
            if (own := rows if counted is None else rows[counted[rows]]).size:
                means = mean(missed, own), mean(lengths, rows)
                slices.append(SliceCoverage(edges[number], edges[number + 1], rows.size, *means))
        relative_length = mean(lengths)
        return cls(
            fcp=mean(missed, promised),
            relative_length=relative_length,
            oracle_ratio=relative_length / mean(oracle_lengths / sizes),
            rank_error=mean(abs(true_ranks - predicted_ranks)),  # Unlike np.abs, it works in place.
            slices=tuple(slices),
            by_label={} if labels is None else _missed_by_grade(missed, labels),
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a pandas frame with a row for each slice, indexed by its name."""
        import pandas as pd

        return pd.DataFrame(self.slices, index=pd.Index([part.name for part in self.slices], name="slice"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"by_label": {}} | state)  # Release 0.1.0 had none.

    def __getitem__(self, name: str) -> Any:
        if name not in tuple(self):
            raise KeyError(name)
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in fields(self))

    def __len__(self) -> int:
        return len(fields(self))

    def __repr__(self) -> str:
        title = (
            f"Evaluation(fcp={self.fcp:.4f}, relative_length={self.relative_length:.4f}, "
            f"oracle_ratio={self.oracle_ratio:.3f}, rank_error={self.rank_error:.1f})"
        )
        width = max((len(part.name) for part in self.slices), default=0)
        rows = (
            f"  {part.name:>{width}}: {part.items:>7,} items, {part.fcp:>6.1%} missed, "
            f"intervals span {part.relative_length:.1%} of the list"
            for part in self.slices
        )
        grades = [f"  Missed, by label: {shares_by_label(self.by_label)}"] if self.by_label else []
        return "\n".join([title, *rows, *grades])


def grades_of(labels: FloatArray) -> FloatArray | None:
    """Return the labels' distinct values in ascending order, or None unless they are few and repeat."""
    if np.unique(labels[:1_000]).size > MOST_GRADES:  # Spares a sort of continuous labels.
        return None
    grades = np.unique(labels)
    return grades if grades.size <= min(MOST_GRADES, labels.size - 1) else None


def _missed_by_grade(missed: BoolArray, labels: FloatArray) -> dict[float, float]:
    grades = grades_of(labels)
    if grades is None:
        return {}
    members = (labels == grade for grade in grades)
    shares = [np.count_nonzero(missed & rows) / np.count_nonzero(rows) for rows in members]
    names = [int(grade) if grade.is_integer() else grade for grade in grades.tolist()]
    return dict(zip(names, map(float, shares), strict=True))


def query_means(values: NDArray[Any], codes: IntArray) -> FloatArray:
    """Return the mean of `values` in each query that has any."""
    counts = np.bincount(codes)
    means: FloatArray = np.bincount(codes, values)[counts > 0] / counts[counts > 0]
    return means
