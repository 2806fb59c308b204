"""The report's panel of the teacher's best sampled rows, and where each student ranks them."""

import math
from typing import NamedTuple

from tcpr_plugins.audit.findings import Findings, StudentAudit
from tcpr_plugins.audit.report.charts import Tick, rank_label

_MOST_ROWS = 20


class Mark(NamedTuple):
    """One row in one student's list. `at` is in percent of the strip, whose scale is logarithmic.

    `down` follows the teacher's order, so that rows at much the same rank can still be counted.
    """

    name: str
    rank: str
    at: float
    down: float
    is_far: bool


class Strip(NamedTuple):
    """A student's list, with its certified depth, if any, in percent of the strip."""

    student: StudentAudit
    marks: list[Mark]
    depth: float | None


class TopPanel(NamedTuple):
    """The rows' names and the teacher's scores, a strip for each student, and their common axis."""

    rows: list[tuple[str, str]]
    strips: list[Strip]
    ticks: list[Tick]
    max_depth: float | None


def top_panel(audit: Findings) -> TopPanel | None:
    """Lay the panel out, unless the audit was put together without the sampled rows' ranks."""
    if not audit.best_rows:
        return None
    terms, shown = audit.terms, min(len(audit.best_rows), _MOST_ROWS)
    deepest = max(10, *(rank for student in audit.students for rank in student.best_ranks[:_MOST_ROWS]))
    end = max(2, terms.size) if terms.queries is None else deepest

    def across(rank: float) -> float:
        return round(100 * math.log(min(rank, end)) / math.log(end), 2)

    def strip(student: StudentAudit) -> Strip:
        ranks = zip(audit.best_names, student.best_ranks[:_MOST_ROWS], strict=False)
        marks = [
            Mark(
                name,
                f"{rank:,.0f}",
                across(rank),
                round(20 + 60 * (place + 0.5) / shown, 2),
                place in student.far_down,
            )
            for place, (name, rank) in enumerate(ranks)
        ]
        return Strip(student, marks, student.depth and across(student.depth))

    decades = math.floor(math.log10(end))
    ticks = [10**power for power in range(0, decades + 1, 1 + decades // 7)]
    scores = [f"{score:.6g}" for score in audit.best_scores[:_MOST_ROWS]]
    return TopPanel(
        list(zip(audit.best_names, scores, strict=False)),
        [strip(student) for student in audit.students],
        [Tick(across(rank), rank_label(rank)) for rank in ticks],
        terms.max_depth and across(terms.max_depth),
    )
