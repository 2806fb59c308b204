"""One student, from its scores to its certificate."""

from dataclasses import dataclass
from typing import Any

from tcpr_plugins.audit.findings import StudentAudit
from tcpr_plugins.audit.query_error import certified_query_error
from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.audit.wording import GIVEN
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.options import Options, as_labels
from tcpr_plugins.pool.calls import from_scores
from tcpr_plugins.queries.calibrator import QueryCalibrator
from tcpr_plugins.teacher.students import Student


@dataclass(frozen=True, eq=False)
class Reference:
    """What every student of one audit is held against.

    Attributes:
        terms: What was asked.
        sampled: The rows that the teacher scored, in order.
        labels: Its scores for them.
        unsampled: The other rows.
        index: Their labels, for the frames of intervals.
        queries: The pool's queries, if it has any.
    """

    terms: AuditTerms
    sampled: IntArray
    labels: FloatArray
    unsampled: IntArray
    index: Any
    queries: QueryIds | None

    def certify(self, student: Student) -> StudentAudit:
        import pandas as pd

        known, rest = student.scores[self.sampled], pd.Series(student.scores[self.unsampled], self.index)
        found = (
            self._in_pool(known, rest) if self.queries is None else self._by_query(known, rest, self.queries)
        )
        description = GIVEN if student.algorithm is None else student.algorithm.description
        return StudentAudit(student.name, *found, self.terms.tolerance, student.seconds_per_row, description)

    def _in_pool(self, known: FloatArray, rest: Any) -> tuple[Any, int, float]:
        intervals = from_scores(known, self.labels, rest, **self.terms.student_options)
        (pool,), options = intervals._pools, intervals.options
        certified = pool.sample.certified_rank_error(pool.sorted_pool(), options)
        return intervals, certified, pool.sample.estimated_rank_error(options.alpha)

    def _by_query(self, known: FloatArray, rest: Any, queries: QueryIds) -> tuple[Any, int | float, float]:
        keywords, codes = self.terms.student_options, queries.codes[self.sampled]
        calibrated = QueryCalibrator.from_scores(known, self.labels, qid=codes, **keywords)
        intervals = calibrated.predict_from_scores(rest, qid=queries.ids[queries.codes[self.unsampled]])
        options = Options(**keywords)
        labels = as_labels("teacher", self.labels, options)
        certified, measured = (
            certified_query_error(known, labels, codes, options, unseen) for unseen in (1, 0)
        )
        if self.terms.unit == "ranks":
            return intervals, int(min(certified.ranks, queries.sizes.max() - 1)), float(measured.ranks)
        return intervals, float(min(certified.share, 1.0)), float(measured.share)
