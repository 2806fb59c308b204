"""What a reader of an audit's verdict should know: samples that are too small, and best rows far down."""

from collections.abc import Mapping, Sequence
from typing import Any

from tcpr_plugins.audit import budgets
from tcpr_plugins.audit.findings import Findings, StudentAudit
from tcpr_plugins.audit.report.text import top
from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.options import LOOSE_LEVELS
from tcpr_plugins.pool.advice import TOO_FEW_ITEMS
from tcpr_plugins.results.advice import IF_UNJUDGED
from tcpr_plugins.results.wording import listed, percent

_MOST_ROWS = 5


def by_cause(terms: AuditTerms, advice: Mapping[str, Sequence[str]]) -> list[str]:
    """Merge the students' warnings into one note for each cause."""
    causes: dict[str, list[str]] = {}
    for name, messages in advice.items():
        for message in dict.fromkeys(messages):
            if not message.startswith(LOOSE_LEVELS):  # `AuditTerms.parse` has said that.
                causes.setdefault(message, []).append(name)
    return [f"For {listed(names)}: {_for_an_audit(terms, cause)}" for cause, names in causes.items()]


def no_depth(terms: AuditTerms) -> str | None:
    """Say so if the sample is too small for any depth, which is known before the teacher is called."""
    if terms.top_k is None or terms.depth_rule is not None:
        return None
    return (
        f"Too few sampled rows to certify a depth for {top(terms)}, so no student can pass: a sample of "
        f"{terms.sampled:,} could overlook all the rows that a student misses. "
        f"{budget_advice(budgets.budget_for_recall(terms), terms.size)} "
        "A larger top_k or a lower recall needs less."
    )


def far_down(audit: Findings, student: StudentAudit) -> str:
    """Name the teacher's best sampled rows that this student puts far down its list."""
    terms, shown = audit.terms, student.far_down[:_MOST_ROWS]
    rows = "; ".join(f"{audit.best_names[place]} at rank {student.best_ranks[place]:,.0f}" for place in shown)
    if hidden := len(student.far_down) - len(shown):
        rows += f"; and {hidden:,} more"
    count, best = len(student.far_down), len(audit.best_rows)
    unseen = f"A rank error that holds for {percent(1 - terms.options.alpha)} of the rows does not show this."
    if terms.queries is not None:
        return (
            f"{listed([student.name])} puts the teacher's best row far down its list in {count:,} of the "
            f"{best:,} sampled queries: {rows}. {unseen} If the head of a list matters, call rerank_depth."
        )
    cure = "" if terms.top_k else f" {unseen} If the head of the list matters, audit with top_k."
    return (
        f"{listed([student.name])} puts {count:,} of the teacher's {best:,} best sampled rows far down its "
        f"list of {terms.size:,}: {rows}. Each stands for about {terms.size / terms.sampled:,.0f} rows of "
        f"the pool.{cure}"
    )


def row_names(rows: IntArray, positions: IntArray | None, index: Any) -> tuple[str, ...]:
    """Name some sampled rows so that they can be looked up, with their pandas labels where those say more."""
    names = []
    for row in rows.tolist():
        name = f"row {row} of X_cal" if positions is None else f"row {positions[row]}"
        label = None if index is None else index[row : row + 1].tolist()[0]
        is_position = positions is not None and isinstance(label, int) and label == positions[row]
        names.append(name if label is None or is_position else f"{name} (index {label!r})")
    return tuple(names)


def budget_advice(budget: int, size: int) -> str:
    """Name the budget that would do."""
    if budget >= size:
        return f"No budget short of all {size:,} rows would do."
    return f"A budget of at least {budget:,} would do."


def query_budget_advice(queries: QueryIds, sampled: IntArray, needed: int) -> str:
    """Turn a number of queries into a budget, which counts rows. Empty if so many were sampled."""
    if queries.counts(sampled)[1] >= needed:
        return ""
    return budget_advice(budgets.rows_for_queries(queries.sizes, needed), queries.codes.size)


def _for_an_audit(terms: AuditTerms, message: str) -> str:
    """Restate the advice of a calibration where its cure would not work in an audit."""
    if IF_UNJUDGED in message:
        finding = message.partition(IF_UNJUDGED)[0].removeprefix("y_cal ").removeprefix("y ")
        return (
            f"The teacher's score {finding}If it means that the teacher failed, score those rows again: "
            "leaving them out would bias the sample. If it is a real score, nothing is wrong."
        )
    if not message.startswith(TOO_FEW_ITEMS):
        return message
    # A pool's advice keeps the number of test items fixed. Here they dwindle as the sample grows.
    if (needed := budgets.budget_for_alpha(terms, terms.sampled)) == terms.sampled:
        return message  # Only some bands are short, and it names the sample that would fill them.
    return (
        f"{TOO_FEW_ITEMS}: with a budget of {terms.sampled:,}, no error short of the whole list can be "
        f"certified at these levels. {budget_advice(needed, terms.size)}"
    )
