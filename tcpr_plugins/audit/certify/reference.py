"""One student, from its scores to its certificate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from tcpr_plugins.audit.budgets import query_forecast
from tcpr_plugins.audit.findings import StudentAudit
from tcpr_plugins.audit.query_error import QueryErrors
from tcpr_plugins.audit.report.notes import with_query_budget
from tcpr_plugins.audit.sampled_ranks import Blocks
from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import collected_warnings, warn
from tcpr_plugins.core.scores import UnreadPool
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.options import Options, as_labels
from tcpr_plugins.pool.calls import from_scores
from tcpr_plugins.queries.calibrator import QueryCalibrator
from tcpr_plugins.results.wording import GIVEN
from tcpr_plugins.teacher.students import Student

_Record = Callable[..., StudentAudit]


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

    def certify(self, student: Student) -> tuple[StudentAudit, Blocks]:
        """Certify the rank error, and say where the student puts the sampled rows."""
        import pandas as pd

        known = student.scores[self.sampled]
        rest = pd.Series(student.scores[self.unsampled], self.index, copy=False)
        description = GIVEN if student.algorithm is None else student.algorithm.description
        record = partial(
            StudentAudit,
            student.name,
            tolerance=self.terms.tolerance,
            seconds_per_row=student.seconds_per_row,
            description=description,
        )
        if self.queries is None:
            return self._in_pool(record, known, rest)
        return self._by_query(record, known, rest, self.queries)

    def _in_pool(self, record: _Record, known: FloatArray, rest: Any) -> tuple[StudentAudit, Blocks]:
        intervals = from_scores(known, self.labels, rest, **self.terms.student_options)
        (pool,), options = intervals._pools, intervals.options
        assert pool.sample.blocks is not None  # Only a result that was loaded from a file lacks them.
        certified = pool.sample.certified_rank_error(UnreadPool(pool.size), options)
        estimated = pool.sample.estimated_rank_error(options.alpha)
        return record(intervals, certified, estimated, _sampled=self.sampled), pool.sample.blocks

    def _by_query(
        self, record: _Record, known: FloatArray, rest: Any, queries: QueryIds
    ) -> tuple[StudentAudit, Blocks]:
        terms, keywords, codes = self.terms, self.terms.student_options, queries.codes[self.sampled]
        with collected_warnings() as heard:
            calibrated = QueryCalibrator.from_scores(known, self.labels, qid=codes, **keywords)
        for message in heard:
            if message.code == "too_few_queries":
                warn(with_query_budget(message, queries, self.sampled, message.fields["needed"]))
            elif message.code != "equal_labels":  # Its fix is `relevant`, which an audit lacks.
                warn(message)
        intervals = calibrated.predict_from_scores(rest, qid=queries.ids[queries.codes[self.unsampled]])

        options, in_ranks = Options(**keywords), terms.unit == "ranks"
        labels = as_labels("teacher", self.labels, options)
        errors = QueryErrors(known, labels, codes, options, in_ranks=in_ranks)
        certified = (
            int(min(errors.bound(), queries.sizes.max() - 1)) if in_ranks else min(errors.bound(), 1.0)
        )
        forecast = partial(query_forecast, terms, queries.sizes, errors.failing_share(terms.tolerance))
        first, last = map(errors.queries.by_row, errors.queries.tied_ranks())
        return record(intervals, certified, errors.bound(unseen=0), _forecast=forecast), (first, last)
