"""The result of a distillation audit."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from tcpr_plugins.audit import wording
from tcpr_plugins.audit.findings import Findings, StudentAudit
from tcpr_plugins.audit.page import notebook_summary, write_report
from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.aliases import Scores
from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.errors import warn
from tcpr_plugins.base.version import __version__
from tcpr_plugins.results.wording import listed

if TYPE_CHECKING:
    import pandas as pd


class Audit(Findings):
    """The students of one call, by name.

    Attributes:
        terms: What was asked.
        students: In the order given.
        teacher: The teacher's name.
        teacher_seconds_per_row: The time that it took to score a row, or None if the scores were given.
        notes: What a reader of the verdict should know. Each was also raised as a warning.
        noise_passes: The teacher's scores are so tied that, by the estimate, random scores could pass.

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
    ) -> Self:
        """Assemble an audit, with one note and one warning for each cause. For engines such as Dask.

        Args:
            terms: What was asked.
            students: Their certificates.
            advice: The warnings that were collected for each student, by name.
            teacher_scores: For the sampled rows.
            query_codes: A whole number for the query of each of those rows.
        """
        causes: dict[str, list[str]] = {}
        for name, messages in advice.items():
            for message in dict.fromkeys(messages):
                causes.setdefault(message, []).append(name)
        noise = terms.noise_warning(teacher_scores, query_codes)
        notes = [noise] if noise else []
        notes += [f"For {listed(names)}: {cause}" for cause, names in causes.items()]
        for note in notes:
            warn(note)
        return cls(terms, tuple(students), notes=tuple(notes), noise_passes=noise is not None)

    @property
    def verdict(self) -> str:
        """The outcome in a sentence or two."""
        return " ".join(wording.outcome(self))

    @property
    def guarantee(self) -> str:
        """What the certified errors promise, in words."""
        return wording.guarantee(self.terms)

    def to_dict(self) -> dict[str, Any]:
        """Return everything but the intervals as plain data, ready for JSON."""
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
        return frame.astype(dict.fromkeys(optional, float))

    def to_html(self, path: str | os.PathLike[str]) -> Path:
        """Write the report as one self-contained page, whole or not at all, and return its path."""
        return write_report(self, path)

    def __repr__(self) -> str:
        return wording.as_text(self)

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
        }
