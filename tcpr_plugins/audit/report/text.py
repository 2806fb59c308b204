"""An audit in words, shared by the terminal, the notebook and the report."""

import math

from tcpr_plugins.audit.findings import Findings, StudentAudit
from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.messages import option, worded
from tcpr_plugins.core.levels import exact
from tcpr_plugins.results import wording
from tcpr_plugins.results.wording import GIVEN, chance, listed, percent, promise

TEXT_WIDTH = 100

_CONDITIONS = (
    "no student was trained or chosen on the sampled rows",
    "the budget, the seed and the options were fixed beforehand",
    "for the rank error, rows that the student ties are put in a random order",
)
_TIE_RULES = {
    "model": "the student's order decides between rows that the teacher ties",
    "random": "rows that the teacher ties are put in a random order",
}


def outcome(audit: Findings) -> tuple[str, str]:
    """Return a headline, and the sentences that back it."""
    terms, cheapest = audit.terms, audit.cheapest
    if cheapest is None:
        student = min(audit.students, key=lambda each: (_distance(each, terms), each.max_rank_error))
        named = listed([student.name])
        headline = "No student is certified." if len(audit) > 1 else f"{named} is not certified."
        opening = f"{named} comes closest. " if len(audit) > 1 else ""
    else:
        student, opening = audit[cheapest], _standing(audit)
        headline = f"{listed([cheapest])} passes{_claim(audit, student)}."
    is_empty = cheapest is not None and audit.noise_passes
    sentences = [
        opening + _error_sentence(student, terms),
        _depth_sentence(student, terms),
        _budget_sentence(audit, student),
        "The teacher's scores are mostly tied, so this says little." if is_empty else "",
    ]
    return headline, " ".join(filter(None, sentences))


def guarantee(audit: Findings) -> str:
    """State what the certified errors and depths promise."""
    terms, options = audit.terms, audit.terms.options
    everyone = "both" if terms.students == 2 else f"all {terms.students:,}"
    together = f", for {everyone} students at once," if terms.students > 1 else ","
    rows, head = _unscored_rows(terms), ""
    if terms.depth_rule is not None:
        head = f", and the student's list down to its certified depth holds at least {top(terms)}"
    return _with_conditions(
        audit,
        f"{chance(options)}{together} at least {percent(1 - options.alpha)} of {rows} are ranked by the "
        f"student within its certified error of where the teacher would rank them{head}",
    )


def student_guarantee(audit: Findings, student: StudentAudit) -> str:
    """State the same for one student, with its figures."""
    terms, head = audit.terms, ""
    if student.depth is not None:
        head = f", and its first {student.depth:,} rows hold at least {top(terms)}"
    return _with_conditions(
        audit,
        f"{chance(terms.options)}, {listed([student.name])} ranks at least "
        f"{percent(1 - terms.options.alpha)} of {_unscored_rows(terms)} within "
        f"{amount(student.max_rank_error, terms)} of where the teacher would{head}",
    )


def figure(error: float, terms: AuditTerms) -> str:
    """Write an error for a table. It is rounded up, so that a bound stays one."""
    if terms.unit == "ranks":
        return f"{math.ceil(error):,}"
    return f"{math.ceil(exact(error) * 10_000) / 100:g}%"


def amount(error: float, terms: AuditTerms) -> str:
    """Write an error with its unit."""
    if terms.unit != "ranks":
        return f"{figure(error, terms)} of a query's length"
    share = f" ({100 * error / terms.size:.3g}% of the pool)" if terms.queries is None and error else ""
    return f"{figure(error, terms)} rank{'' if error == 1 else 's'}{share}"


def duration(seconds: float | None) -> str:
    """Write a time to about three digits."""
    if seconds is None:
        return "not timed"
    for unit, scale in (("ns", 1e9), ("µs", 1e6), ("ms", 1e3)):
        if seconds * scale < 999.5:
            return f"{seconds * scale:.3g} {unit}"
    return f"{seconds:.3g} s"


def table(audit: Findings) -> list[list[str]]:
    """Return a header and a row for each student."""
    terms, students = audit.terms, audit.students
    columns = {
        "Student": [str(each.name) for each in students],
        "Verdict": [each.verdict for each in students],
        "Certified error": [figure(each.max_rank_error, terms) for each in students],
        "Estimate": [figure(each.estimated_rank_error, terms) for each in students],
    }
    if terms.top_k:
        columns["Certified depth"] = [f"{each.depth:,}" if each.depth else "none" for each in students]
        columns["Est. depth"] = [f"{each.estimated_depth or 0:,}" for each in students]
    if any(each.budget_needed for each in students):
        columns["Budget needed"] = [
            f"{each.budget_needed:,}" if each.budget_needed else "-" for each in students
        ]
    columns["Time per row"] = [duration(each.seconds_per_row) for each in students]
    if terms.costs:
        columns["Cost"] = [f"{terms.costs[each.name]:,.6g}" for each in students]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def sample_line(audit: Findings) -> str:
    """Say what the teacher scored, and how fast."""
    terms, seconds = audit.terms, audit.teacher_seconds_per_row
    queries = f" ({terms.queries[1]:,} of {terms.queries[0]:,} queries)" if terms.queries else ""
    speed = "" if seconds is None else f", at {duration(seconds)} per row"
    name = "" if audit.teacher == GIVEN else f", {audit.teacher},"
    return f"The teacher{name} scored {terms.sampled:,} of {terms.size:,} rows{queries}{speed}."


def as_text(audit: Findings) -> str:
    """Lay the audit out for a terminal."""
    rows = table(audit)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(cell.ljust(widths[at]) if at < 2 else cell.rjust(widths[at]) for at, cell in enumerate(row))
        for row in rows
    ]
    above = wording.as_text(" ".join(outcome(audit)), TEXT_WIDTH)
    below = [sample_line(audit), guarantee(audit), *(f"Note: {note}" for note in audit.notes)]
    return "\n".join([above, "", *lines, "", *(wording.as_text(text, TEXT_WIDTH) for text in below)])


def top(terms: AuditTerms) -> str:
    """Name what a depth must hold."""
    return f"{percent(terms.recall)} of the teacher's top {terms.top_k:,}"


def _with_conditions(audit: Findings, claim: str) -> str:
    ties = _TIE_RULES.get(audit.terms.options.ties, "the teacher ties no rows")
    return promise(claim, *_CONDITIONS, ties, *audit.teacher_conditions)


def _unscored_rows(terms: AuditTerms) -> str:
    if terms.queries is None:
        return f"the {terms.size - terms.sampled:,} rows that the teacher did not score"
    return "the rows of a query picked at random from those that the teacher did not score"


def _distance(student: StudentAudit, terms: AuditTerms) -> tuple[int, int]:
    """Count the claims that are out of a student's reach, and those that it failed."""
    failed = student.shortfalls
    return (sum(not helps for helps in failed.values()), len(failed)) if terms.top_k else (0, 0)


def _claim(audit: Findings, student: StudentAudit) -> str:
    """Say what a pass certifies, and no more."""
    terms = audit.terms
    if student.depth is not None:
        proviso = ", if the teacher's many ties go its way" if audit.noise_passes else ""
        return f": its first {student.depth:,} rows hold at least {top(terms)}{proviso}"
    if audit.noise_passes:
        return ", but random scores could too"
    if student.far_down:
        return ", but puts some of the teacher's best rows far down its list"
    rows = "the unscored rows" if terms.queries is None else "a typical query's rows"
    sense = "on average " if terms.options.confidence is None else ""
    return f": {sense}it ranks {percent(1 - terms.options.alpha)} of {rows} close to where the teacher would"


def _error_sentence(student: StudentAudit, terms: AuditTerms) -> str:
    side = "over" if "rank error" in student.shortfalls else "within"
    return (
        f"Its certified rank error is {amount(student.max_rank_error, terms)}, {side} the tolerance of "
        f"{amount(terms.tolerance, terms)}."
    )


def _depth_sentence(student: StudentAudit, terms: AuditTerms) -> str:
    if terms.top_k is None:
        call = (
            f"set {option('top_k')}"
            if terms.queries is None
            else worded("call rerank_depth", "run `tcpr depth`")
        )
        return f"That says nothing of the teacher's very best rows: to check those, {call}."
    if student.depth is None:
        return f"The sample is too small to certify how deep its list must go to hold {top(terms)}."
    side = "over" if "depth" in student.shortfalls else "within"
    return (
        f"Its certified depth for {top(terms)} is {student.depth:,}, {side} the limit of {terms.max_depth:,}."
    )


def _budget_sentence(audit: Findings, named: StudentAudit) -> str:
    close = [student for student in audit.students if student.verdict == "needs more budget"]
    if not close:
        claims = " or its ".join(claim for claim, helps in named.shortfalls.items() if not helps)
        return claims and f"By the estimate, a larger budget would not help with its {claims}."
    needed = sorted({student.budget_needed for student in close if student.budget_needed})
    size = ""
    if needed and needed[0] >= audit.terms.size - 1:
        size = ", but only with nearly every row scored"
    elif needed:
        size = f", of about {needed[0]:,}" + (f" to {needed[-1]:,}" if len(needed) > 1 else "")
    names = listed([each.name for each in close])
    return f"By the estimate, {names} might pass with a larger budget{size}. Each audit takes its own risk."


def _standing(audit: Findings) -> str:
    """Say how the named student compares with the others that passed."""
    passing = [student.name for student in audit.students if student.passed]
    if len(passing) == 1:
        return f"It is the only one of {len(audit):,} students that passes. " if len(audit) > 1 else ""
    among = f"the {len(passing):,} that pass, out of {len(audit):,} students"
    costs = audit.costs
    unknown = [name for name in passing if name not in costs]
    if len(unknown) == len(passing):
        return f"It is the first of {among}; their costs are not known. "
    if len(unknown) == len(passing) - 1:
        return f"It is the only timed one of {among}; the cost of {listed(unknown)} is not known. "
    basis = "the costs given" if audit.terms.costs else "scoring time"
    aside = f"; the cost of {listed(unknown)} is not known" if unknown else ""
    return f"By {basis} it is the cheapest of {among}{aside}. "
