"""What a reader of an audit's verdict should know: samples that are too small, and best rows far down."""

from collections.abc import Mapping, Sequence
from typing import Any

from tcpr_plugins.audit import budgets
from tcpr_plugins.audit.findings import Findings, StudentAudit
from tcpr_plugins.audit.report.text import top
from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.messages import Message, option, worded
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.results.wording import listed, percent

_MOST_ROWS = 5


def by_cause(terms: AuditTerms, advice: Mapping[str, Sequence[str]]) -> list[Message]:
    """Merge the students' warnings into one note for each cause."""
    causes: dict[Message, list[str]] = {}
    for name, messages in advice.items():
        for message in dict.fromkeys(map(Message, messages)):
            if message.code != "loose_levels":  # `AuditTerms.parse` has said that.
                causes.setdefault(_for_an_audit(terms, message), []).append(name)
    return [
        Message(cause.reworded(f"For {listed(names)}: {cause}"), students=tuple(names))
        for cause, names in causes.items()
    ]


def no_depth(terms: AuditTerms) -> Message | None:
    """Say so if the sample is too small for any depth, which is known before the teacher is called."""
    if terms.top_k is None or terms.depth_rule is not None:
        return None
    text = (
        f"Too few sampled rows to certify a depth for {top(terms)}, so no student can pass. A sample of "
        f"{terms.sampled:,} could overlook all the rows that a student misses. A larger {option('top_k')} or "
        "a lower recall needs a smaller sample."
    )
    return _with_budget(Message(text, "too_few_for_depth"), budgets.budget_for_recall(terms), terms.size)


def far_down(audit: Findings, student: StudentAudit) -> Message:
    """Name the teacher's best sampled rows that this student puts far down its list."""
    terms, shown = audit.terms, student.far_down[:_MOST_ROWS]
    rows = "; ".join(f"{audit.best_names[place]} at rank {student.best_ranks[place]:,.0f}" for place in shown)
    if hidden := len(student.far_down) - len(shown):
        rows += f"; and {hidden:,} more"
    count, best = len(student.far_down), len(audit.best_rows)
    unseen = (
        f"The certified error covers only {percent(1 - terms.options.alpha)} of the rows, so it can hide "
        "this."
    )
    if terms.queries is not None:
        call = worded("call rerank_depth", "run `tcpr depth`")
        text = (
            f"the teacher's best row far down its list in {count:,} of the {best:,} sampled queries: {rows}. "
            f"{unseen} To check the top results, {call}."
        )
    else:
        fix = "" if terms.top_k else f" {unseen} Set {option('top_k')} to check the top results."
        text = (
            f"{count:,} of the teacher's {best:,} best sampled rows far down its list of {terms.size:,}: "
            f"{rows}. Each sampled row represents about {terms.size / terms.sampled:,.0f} rows of the "
            f"pool.{fix}"
        )
    return Message(f"{listed([student.name])} ranks {text}", "far_down", student=student.name, count=count)


def row_names(rows: IntArray, positions: IntArray | None, index: Any) -> tuple[str, ...]:
    """Name some sampled rows so that they can be looked up, with their pandas labels where those say more."""
    names = []
    for row in rows.tolist():
        name = f"row {row} of X_cal" if positions is None else f"row {positions[row]}"
        label = None if index is None else index[row : row + 1].tolist()[0]
        is_position = positions is not None and isinstance(label, int) and label == positions[row]
        names.append(name if label is None or is_position else f"{name} (index {label!r})")
    return tuple(names)


def with_query_budget(message: Message, queries: QueryIds, sampled: IntArray, needed: int) -> Message:
    """Add the budget, in rows, that draws `needed` queries, unless so many were sampled."""
    if queries.counts(sampled)[1] >= needed:
        return message
    return _with_budget(message, budgets.rows_for_queries(queries.sizes, needed), queries.codes.size)


def _with_budget(message: Message, budget: int, size: int) -> Message:
    enough = f"You need a budget of at least {budget:,}"
    if budget >= size:
        enough = f"You would have to score all {size:,} rows"
    return Message(message.reworded(f"{message} {enough}."), budget=budget)


def _for_an_audit(terms: AuditTerms, message: Message) -> Message:
    """Restate the advice of a calibration where its fix would not work in an audit."""
    if message.code == "unjudged_label":
        found = "is {label} in {count:,} of {total:,} rows".format_map(message.fields)
        return message.reworded(
            f"The teacher's score {found}, and no other score is negative. It counts as the "
            f"{'best rank' if terms.options.y_is_rank else 'worst grade'}. If it means that the call failed, "
            "score those rows again, because leaving them out would bias the sample. If it is a real score, "
            "ignore this warning."
        )
    # A pool's advice keeps the number of test items fixed. Here they dwindle as the sample grows. If the
    # sample is large enough, only some bands are short, and the advice names a sample that would fill them.
    if (
        message.code != "too_few_items"
        or (n := budgets.budget_for_alpha(terms, terms.sampled)) == terms.sampled
    ):
        return message
    text = (
        f"Too few sampled rows: at this alpha and confidence, a budget of {terms.sampled:,} cannot certify "
        "any rank error smaller than the whole list."
    )
    return _with_budget(Message(text, message.code, needed=n), n, terms.size)
