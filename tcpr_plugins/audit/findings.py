"""What an audit found, as plain records."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.aliases import Scores
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.streams import NEW
from tcpr_plugins.core.query_ranks import RankedQueries
from tcpr_plugins.core.ranks import pool_keyed_ranks
from tcpr_plugins.pool.result import RankIntervals
from tcpr_plugins.queries.result import QueryIntervals
from tcpr_plugins.results.wording import listed


@dataclass(frozen=True, eq=False, repr=False)
class StudentAudit:
    """How one student fared against the teacher.

    Errors and the tolerance are in ranks. With queries and a float tolerance they are shares of a query.

    Attributes:
        name: Its key in `students`.
        intervals: For the rows that the teacher did not score, in the order of X.
        max_rank_error: Certified: at least 1 - alpha of those rows are this close to the teacher's rank.
        estimated_rank_error: An estimate, with no guarantee, of what an unlimited budget would certify.
        tolerance: The largest error that passes.
        seconds_per_row: The time that it took to score a row, or None if the scores were given.
        description: What kind of model it is.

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

    @property
    def passed(self) -> bool:
        """Whether the certified error is within the tolerance."""
        return bool(self.max_rank_error <= self.tolerance)

    @property
    def verdict(self) -> str:
        """One of "passed", "needs more budget" and "not good enough". The last two rest on the estimate."""
        if self.passed:
            return "passed"
        return "needs more budget" if self.estimated_rank_error <= self.tolerance else "not good enough"

    def rank_errors(self, teacher_scores: Scores) -> FloatArray:
        """Return the errors that the certificate bounds, from the teacher's scores for `unsampled`."""
        intervals = self.intervals
        if not isinstance(intervals, RankIntervals | QueryIntervals):
            raise InputError("rank_errors needs intervals that are in memory, and this audit's are not.")
        errors = np.abs(intervals.true_ranks(teacher_scores) - _keyed_ranks(intervals)).astype(np.float64)
        if not isinstance(self.tolerance, int):
            errors /= intervals.pool_size
        return np.asarray(errors)

    def __repr__(self) -> str:
        return (
            f"StudentAudit({self.name!r}: {self.verdict}, max_rank_error={self.max_rank_error:.10g}, "
            f"estimated_rank_error={self.estimated_rank_error:.4g}, tolerance={self.tolerance:.10g})"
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
    def costs(self) -> dict[str, float]:
        """The costs given to the audit, or else the seconds per row of the students that were timed."""
        timed = {
            each.name: each.seconds_per_row for each in self.students if each.seconds_per_row is not None
        }
        return dict(self.terms.costs or timed)

    @property
    def cheapest(self) -> str | None:
        """The cheapest student that passed, or None. Those of unknown cost come last, in the order given."""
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
