"""The result of a distillation audit."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from tcpr_plugins.audit import budgets
from tcpr_plugins.audit.best_rows import best_rows, far_down_in_pool, far_down_in_queries
from tcpr_plugins.audit.findings import Findings, StudentAudit
from tcpr_plugins.audit.report import notes, text
from tcpr_plugins.audit.report.html import notebook_summary, write_report
from tcpr_plugins.audit.sampled_ranks import Blocks, SampledRanks
from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.aliases import Scores
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.checks import as_scores
from tcpr_plugins.base.errors import warn
from tcpr_plugins.base.version import __version__
from tcpr_plugins.core.top_k.pool_depth import certified_pool_depth
from tcpr_plugins.options import as_labels

if TYPE_CHECKING:
    import pandas as pd

_Audit = TypeVar("_Audit", bound=Findings)


class Audit(Findings):
    """The result of an audit. It maps each student's name to its `StudentAudit`.

    Attributes:
        terms: The audit's settings.
        students: The students' results, in the order given.
        teacher: The teacher's name.
        teacher_seconds_per_row: The time that the teacher took to score a row, or None if its scores were
            given.
        notes: What you should know when you read the verdict. Each note is also raised as a warning. The
            exception is a note about top rows that a student ranks low, if that student's depth passes or its
            rank error is "not good enough" anyway.
        noise_passes: Whether the teacher's scores have so many ties that random scores could probably pass.
        best_rows: The positions in X of the teacher's best sampled rows, best first. With Dask they are
            positions in `X_cal`. With queries, this is the best row of each sampled query.
        best_names: Names for those rows, with their pandas index values.
        best_scores: The teacher's scores for those rows.
        teacher_conditions: What the guarantee assumes about this particular teacher.
        failed_rows: The positions in X of the sampled rows that a `Judge` failed to score.

    >>> scores = np.arange(1000.0)
    >>> audit = tcpr.DistillationCalibrator(scores, None, 400).audit({"copy": scores}, tolerance=0.1)
    >>> audit.passed, audit.cheapest
    (True, 'copy')
    """

    @classmethod
    def conclude(
        cls,
        terms: AuditTerms,
        students: Sequence[StudentAudit],
        advice: Mapping[str, Sequence[str]],
        teacher_scores: Scores,
        query_codes: IntArray | None = None,
        *,
        blocks: Mapping[str, Blocks] | None = None,
        positions: IntArray | None = None,
        index: Any = None,
    ) -> Self:
        """Assemble an audit, with one note and one warning for each problem. For engines such as Dask.

        Args:
            terms: The audit's settings.
            students: Each student's certified rank error.
            advice: The warnings that were collected for each student, by name.
            teacher_scores: The teacher's scores for the sampled rows.
            query_codes: An integer for the query of each sampled row.
            blocks: For each student, the first and last rank of the rows that tie with each sampled row, as
                in `IntervalRule.calibration_blocks`. They are needed for `depth`, `best_ranks` and
                `budget_needed`.
            positions: The sampled rows' positions in the pool, used to name them.
            index: The sampled rows' pandas index, also used to name them.
        """
        noise = terms.noise_warning(teacher_scores, query_codes)
        warned = [*filter(None, [noise, notes.no_depth(terms)]), *notes.by_cause(terms, advice)]
        audit = cls(terms, (), noise_passes=noise is not None)
        if blocks is not None:
            labels = as_labels("teacher_scores", teacher_scores, terms.options)
            students = [_with_top(each, terms, blocks[each.name], labels, query_codes) for each in students]
            best = best_rows(labels, query_codes)
            audit = replace(
                audit,
                best_rows=tuple((best if positions is None else positions[best]).tolist()),
                best_names=notes.row_names(best, positions, index),
                best_scores=tuple(as_scores("teacher_scores", teacher_scores)[best].tolist()),
            )
        unwarned: list[str] = []
        for student in students:
            if student.far_down and not noise:
                # No warning is needed if the depth covers the top of the list, or the student fails anyway.
                has_depth = student.depth is not None and "depth" not in student.shortfalls
                is_settled = has_depth or not student.shortfalls.get("rank error", True)
                (unwarned if is_settled else warned).append(notes.far_down(audit, student))
        for note in warned:
            warn(note)
        return with_conditions(replace(audit, students=tuple(students), notes=(*warned, *unwarned)))

    @property
    def verdict(self) -> str:
        """The outcome in a sentence or two."""
        return " ".join(text.outcome(self))

    @property
    def guarantee(self) -> str:
        """What the certified errors and depths promise, in words."""
        return text.guarantee(self)

    def to_dict(self) -> dict[str, Any]:
        """Return everything except the intervals, as plain data for JSON."""
        queries, sampled_queries = self.terms.queries or (None, None)
        return {
            "passed": self.passed,
            "cheapest": self.cheapest,
            "verdict": self.verdict,
            "guarantee": self.guarantee,
            "notes": list(self.notes),
            "noise_passes": self.noise_passes,
            "unit": self.terms.unit,
            "tolerance": self.terms.tolerance,
            "top_k": self.terms.top_k,
            "recall": self.terms.recall if self.terms.top_k else None,
            "max_depth": self.terms.max_depth,
            "best_rows": list(self.best_rows),
            "failed": self.failed,
            "failed_rows": list(self.failed_rows),
            "teacher_conditions": list(self.teacher_conditions),
            "rows": self.terms.size,
            "sampled_rows": self.terms.sampled,
            "queries": queries,
            "sampled_queries": sampled_queries,
            "teacher": {"name": self.teacher, "seconds_per_row": self.teacher_seconds_per_row},
            "students": {student.name: self._record(student) for student in self.students},
            "options": asdict(self.terms.options),
            "version": __version__,
        }

    def to_frame(self) -> pd.DataFrame:
        """Return a pandas frame with a row for each student, indexed by name."""
        import pandas as pd

        index = pd.Index(list(self), name="student", tupleize_cols=False)
        frame = pd.DataFrame([self._record(student) for student in self.students], index)
        frame["teacher_seconds_per_row"] = self.teacher_seconds_per_row
        optional = ["relative_length", "cost", "seconds_per_row", "teacher_seconds_per_row"]
        counts = ["depth", "estimated_depth", "budget_needed"]
        return frame.astype(dict.fromkeys(optional, float) | dict.fromkeys(counts, "Int64"))

    def to_html(self, path: str | os.PathLike[str]) -> Path:
        """Write the report as one self-contained page, and return its path. The write is atomic."""
        return write_report(self, path)

    def __repr__(self) -> str:
        return text.as_text(self)

    def _repr_html_(self) -> str:
        return notebook_summary(self)

    def _record(self, student: StudentAudit) -> dict[str, Any]:
        return {
            "passed": student.passed,
            "verdict": student.verdict,
            "max_rank_error": student.max_rank_error,
            "estimated_rank_error": student.estimated_rank_error,
            "tolerance": student.tolerance,
            "relative_length": getattr(student.intervals, "relative_length", None),
            "model": student.description,
            "cost": self.costs.get(student.name),
            "seconds_per_row": student.seconds_per_row,
            "depth": student.depth,
            "estimated_depth": student.estimated_depth,
            "budget_needed": student.budget_needed,
        }


def with_conditions(audit: _Audit, conditions: Iterable[str] = (), failed_rows: Iterable[int] = ()) -> _Audit:
    """Record what is assumed of the teacher and where it failed, and write each student's guarantee."""
    audit = replace(audit, teacher_conditions=tuple(conditions), failed_rows=tuple(map(int, failed_rows)))
    students = (replace(each, guarantee=text.student_guarantee(audit, each)) for each in audit.students)
    return replace(audit, students=tuple(students))


def _with_top(
    student: StudentAudit, terms: AuditTerms, blocks: Blocks, labels: FloatArray, codes: IntArray | None
) -> StudentAudit:
    """Add what the sample shows about the top of the student's list, and about the budget that it needs."""
    usual_error = student.estimated_rank_error
    if codes is None:
        ranks = SampledRanks.of(blocks, labels, terms.options)
        if terms.top_k is not None:
            rule = terms.depth_rule
            depth = None if rule is None else certified_pool_depth(ranks.last, terms.top_k, rule)
            estimate = max(terms.top_k, ranks.depth_holding(terms.top_k, terms.recall))
            student = replace(student, depth=depth, estimated_depth=estimate, max_depth=terms.max_depth)
        student = replace(
            student, _forecast=partial(budgets.forecast, terms, ranks, tuple(student.shortfalls))
        )
        far = far_down_in_pool(blocks, labels, terms.size, usual_error)
    else:
        far = far_down_in_queries(blocks, labels, codes, usual_error, terms.unit)
    best_ranks = np.mean(blocks, axis=0)[best_rows(labels, codes)]
    return replace(student, best_ranks=tuple(best_ranks.tolist()), far_down=tuple(far.tolist()))
