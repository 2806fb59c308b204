"""What an audit found, as plain records."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.aliases import Scores
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.streams import NEW
from tcpr_plugins.core.queries.ranks import RankedQueries
from tcpr_plugins.core.ranks import pool_keyed_ranks
from tcpr_plugins.core.top_k.shortlist import likely_counts
from tcpr_plugins.pool.result import RankIntervals
from tcpr_plugins.queries.result import QueryIntervals
from tcpr_plugins.results.wording import html_summary, listed

if TYPE_CHECKING:
    import pandas as pd

_FIGURES = (
    *("passed", "verdict", "max_rank_error", "estimated_rank_error", "tolerance"),
    *("depth", "estimated_depth", "budget_needed"),
)


@dataclass(frozen=True, eq=False, repr=False)
class StudentAudit:
    """How one student (a cheap model) compares with the teacher (the expensive one).

    Errors and the tolerance are in ranks. With queries and a float tolerance, they are shares of a query's
    length.

    Attributes:
        name: The student's key in `students`.
        intervals: Rank intervals for the rows that the teacher did not score, in the order of X.
        max_rank_error: The certified error. For at least 1 - alpha of those rows, the student's rank is this
            close to the teacher's.
        estimated_rank_error: An estimate of the error that an unlimited budget would certify. It has no
            guarantee.
        tolerance: The largest error that passes.
        seconds_per_row: The time that the student took to score a row, or None if its scores were given.
        description: What kind of model the student is.
        depth: The certified depth, with `top_k`. The student's first `depth` rows of the whole pool include
            `recall` of the teacher's top k, however the student's ties are broken. None if the sample is too
            small.
        estimated_depth: An estimate of the depth that an unlimited budget would certify. It has no guarantee.
        max_depth: The largest depth that passes, or None without `top_k`.
        best_ranks: The student's ranks for the audit's `best_rows`. Tied rows share their mean rank.
        far_down: The positions in `best_rows` of the rows that the student ranks much lower than its rank
            error suggests.
        guarantee: What the certified error and depth guarantee, and on what conditions.

    `far_down` is a heuristic, with no guarantee. In one pool it looks at the teacher's best 20 sampled rows
    (at most 5% of the sample). A row is far down if it is lower than expected by more than three times the
    estimated error, 2% of the pool, and ten times the average gap between sampled rows. Such rows are
    reported if one is in the teacher's best 3, two are in its best 10, or there are three in all. With
    queries, a query's best row must be too low by more than three times the estimated error, a quarter of the
    list, and 5 ranks. That must happen in at least 3 of the sampled queries, and in a fifth of them.

    >>> scores = np.arange(1000.0)
    >>> audit = tcpr.DistillationCalibrator(scores, None, 400).audit({"copy": scores}, tolerance=0.1)
    >>> audit["copy"].verdict
    'passed'
    """

    name: str
    intervals: Any
    max_rank_error: int | float
    estimated_rank_error: float
    tolerance: int | float
    seconds_per_row: float | None = None
    description: str = "model"
    depth: int | None = None
    estimated_depth: int | None = None
    max_depth: int | None = None
    best_ranks: tuple[float, ...] = ()
    far_down: tuple[int, ...] = ()
    _sampled: IntArray | None = None
    _forecast: Callable[[], int] | None = None
    guarantee: str = "See the guarantee of the audit that this student belongs to."

    @property
    def passed(self) -> bool:
        """Whether the certified error is within the tolerance, and any depth is within `max_depth`."""
        return not self.shortfalls

    @property
    def shortfalls(self) -> dict[str, bool]:
        """Map each failed check ("rank error" or "depth") to whether more budget would probably help."""
        failed = {}
        if not self.max_rank_error <= self.tolerance:
            failed["rank error"] = bool(self.estimated_rank_error <= self.tolerance)
        if self.max_depth is not None and (self.depth is None or self.depth > self.max_depth):
            failed["depth"] = (self.estimated_depth or 0) <= self.max_depth
        return failed

    @property
    def verdict(self) -> str:
        """One of "passed", "needs more budget" and "not good enough". The last two are estimates."""
        if self.passed:
            return "passed"
        return "needs more budget" if all(self.shortfalls.values()) else "not good enough"

    @cached_property
    def budget_needed(self) -> int | None:
        """An estimate of the budget needed to pass. None unless the verdict is "needs more budget"."""
        return self._forecast() if self._forecast and self.verdict == "needs more budget" else None

    def shortlist(self, k: int, recall: float = 0.9) -> IntArray:
        """Return the positions in X of the rows to keep if you want the teacher's top k.

        On average they include at least `recall` of that top k. They are the student's first rows, plus the
        sampled rows with the highest teacher scores. If the sample is too small, every row is kept and you
        get a warning.

        Args:
            k: The k of the teacher's top k.
            recall: The share of the top k to keep.

        Returns:
            Increasing positions, for `X[rows]` or `X.iloc[rows]`.
        """
        intervals, sampled = self.intervals, self._sampled
        if isinstance(intervals, QueryIntervals):
            raise InputError("shortlist is for one pool. With queries, call the calibrator's rerank_depth.")
        if not isinstance(intervals, RankIntervals) or sampled is None:
            raise InputError(
                "shortlist needs the pool's scores and positions in memory, and this audit does not have "
                "them. Run the audit with top_k, and keep the student's first `depth` rows."
            )
        (pool,), kept = intervals._pools, intervals.shortlist(k, recall)
        if kept.size == pool.m:
            return np.arange(pool.size)
        most_in_top = likely_counts(pool.n, pool.m, min(k, pool.size), recall)[-1]
        unsampled = np.delete(np.arange(pool.size), sampled)
        return np.union1d(unsampled[kept], sampled[pool.sample.places < most_in_top])

    def rank_errors(self, teacher_scores: Scores) -> FloatArray:
        """Return the actual rank error of each unsampled row, given the teacher's scores for those rows."""
        intervals = self.intervals
        if not isinstance(intervals, RankIntervals | QueryIntervals):
            raise InputError("rank_errors needs intervals that are in memory, and this audit's are not.")
        errors = np.abs(intervals.true_ranks(teacher_scores) - _keyed_ranks(intervals)).astype(np.float64)
        if not isinstance(self.tolerance, int):
            errors /= intervals.pool_size
        return np.asarray(errors)

    def to_frame(self) -> "pd.DataFrame":
        """Return a one-row pandas frame of this student's figures. For intervals, use
        `intervals.to_frame`."""
        import pandas as pd

        return pd.DataFrame([self._figures()], pd.Index([self.name], name="student", tupleize_cols=False))

    def _figures(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _FIGURES}

    def _repr_html_(self) -> str:
        known = {name: np.array([value]) for name, value in self._figures().items() if value is not None}
        return html_summary(f"StudentAudit: {self.name}", [self.guarantee], known)

    def __getstate__(self) -> dict[str, Any]:
        # The figure in place of the function, so that a pickle names nothing private.
        return {**vars(self), "budget_needed": self.budget_needed, "_forecast": None}

    def __repr__(self) -> str:
        depth = "" if self.max_depth is None else f", depth={self.depth}, max_depth={self.max_depth}"
        return (
            f"StudentAudit({self.name!r}: {self.verdict}, max_rank_error={self.max_rank_error:.10g}, "
            f"estimated_rank_error={self.estimated_rank_error:.4g}, tolerance={self.tolerance:.10g}{depth})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Findings(Mapping[str, StudentAudit]):
    """The fields of an `Audit`, which its sentences, charts and page are made from."""

    terms: AuditTerms
    students: tuple[StudentAudit, ...]
    teacher: str = "teacher"
    teacher_seconds_per_row: float | None = None
    notes: tuple[str, ...] = ()
    noise_passes: bool = False
    best_rows: tuple[int, ...] = ()
    best_names: tuple[str, ...] = ()
    best_scores: tuple[float, ...] = ()
    teacher_conditions: tuple[str, ...] = ()
    failed_rows: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if any(student.max_depth != self.terms.max_depth for student in self.students):
            raise InputError("With top_k every student needs a depth. Pass blocks to Audit.conclude.")

    def __getitem__(self, name: str) -> StudentAudit:
        for student in self.students:
            if student.name == name:
                return student
        raise KeyError(f"There is no student {name!r}. This audit has {listed(list(self))}.")

    def __iter__(self) -> Iterator[str]:
        return (student.name for student in self.students)

    def __len__(self) -> int:
        return len(self.students)

    @property
    def passed(self) -> bool:
        """Whether every student passed."""
        return all(student.passed for student in self.students)

    @property
    def failed(self) -> int:
        """The number of sampled rows that a `Judge` failed to score. They are ranked last."""
        return len(self.failed_rows)

    @property
    def costs(self) -> dict[str, float]:
        """The costs given to the audit, or else the seconds per row of the students that were timed."""
        timed = {
            each.name: each.seconds_per_row for each in self.students if each.seconds_per_row is not None
        }
        return dict(self.terms.costs or timed)

    @property
    def cheapest(self) -> str | None:
        """The name of the cheapest student that passed, or None. Students of unknown cost come last."""
        costs, passing = self.costs, (student.name for student in self.students if student.passed)
        return min(passing, key=lambda name: costs.get(name, float("inf")), default=None)


def _keyed_ranks(intervals: RankIntervals | QueryIntervals) -> IntArray:
    """Return the student's ranks, its ties in the same random order as behind `true_ranks`."""
    seed = intervals.options.seed
    if isinstance(intervals, QueryIntervals):
        ranked = RankedQueries.sort(intervals.scores, intervals._queries.codes)
        return ranked.by_row(ranked.ranks_in(ranked.keyed_order(seed, NEW)))
    (pool,) = intervals._pools
    return pool_keyed_ranks(pool.sample.keyed_ranks, pool.test.scores, seed)[pool.n :]
