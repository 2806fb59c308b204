"""An audit in words, shared by the terminal, the notebook and the report."""

import math

from tcpr_plugins.audit.findings import Findings, StudentAudit
from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.messages import option, worded
from tcpr_plugins.core.levels import exact
from tcpr_plugins.results import wording
from tcpr_plugins.results.wording import GIVEN, TEACHER_TIES, TEXT_WIDTH, chance, listed, percent, promise

_CONDITIONS = (
    "no student was trained or chosen on the sampled rows",
    "the budget, the seed and the options were chosen before looking at the sample",
    "for the rank error, rows with equal student scores are ranked in random order",
)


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
        "The teacher's scores are mostly tied, so passing means little." if is_empty else "",
    ]
    return headline, " ".join(filter(None, sentences))


def guarantee(audit: Findings) -> str:
    """State what the certified errors and depths promise."""
    terms, options = audit.terms, audit.terms.options
    everyone = "both" if terms.students == 2 else f"all {terms.students:,}"
    together = f", for {everyone} students at once:" if terms.students > 1 else ","
    depth = ""
    if terms.depth_rule is not None:
        depth = f", and the student's list, cut at the certified depth, includes at least {top(terms)}"
    return _with_conditions(
        audit,
        f"{chance(options)}{together} the student's rank differs from the teacher's by at most the "
        f"certified error for {_most_rows(terms)}{depth}",
    )


def student_guarantee(audit: Findings, student: StudentAudit) -> str:
    """State the same for one student, with its figures."""
    terms, depth = audit.terms, ""
    if student.depth is not None:
        depth = f", and the student's first {student.depth:,} rows include at least {top(terms)}"
    return _with_conditions(
        audit,
        f"{chance(terms.options)}, {listed([student.name])} is within "
        f"{amount(student.max_rank_error, terms)} of the teacher's rank for {_most_rows(terms)}{depth}",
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
        "Estimated error": [figure(each.estimated_rank_error, terms) for each in students],
    }
    if terms.top_k:
        columns["Certified depth"] = [f"{each.depth:,}" if each.depth else "none" for each in students]
        columns["Estimated depth"] = [f"{each.estimated_depth or 0:,}" for each in students]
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
    name = "" if audit.teacher == GIVEN else f" ({audit.teacher})"
    return f"The teacher{name} scored {terms.sampled:,} of {terms.size:,} rows{queries}{speed}."


def as_text(audit: Findings) -> str:
    """Lay the audit out for a terminal."""
    header, *rows = table(audit)
    # Headings take two lines, which keeps the widest table within the screen.
    split = [name.split(" ", 1) if " " in name else ["", name] for name in header]
    rows = [*map(list, zip(*split, strict=True)), *rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        ("  ")
        .join(cell.ljust(widths[at]) if at < 2 else cell.rjust(widths[at]) for at, cell in enumerate(row))
        .rstrip()
        for row in rows
    ]
    above = wording.as_text(" ".join(outcome(audit)), TEXT_WIDTH)
    below = [sample_line(audit), guarantee(audit), *(f"Note: {note}" for note in audit.notes)]
    return "\n".join([above, "", *lines, "", *(wording.as_text(text, TEXT_WIDTH) for text in below)])


def top(terms: AuditTerms) -> str:
    """Name what a depth must hold."""
    return f"{percent(terms.recall)} of the teacher's top {terms.top_k:,}"


def _with_conditions(audit: Findings, claim: str) -> str:
    return promise(claim, *_CONDITIONS, TEACHER_TIES[audit.terms.options.ties], *audit.teacher_conditions)


def _most_rows(terms: AuditTerms) -> str:
    share = f"at least {percent(1 - terms.options.alpha)}"
    if terms.queries is None:
        return f"{share} of the {terms.size - terms.sampled:,} unsampled rows"
    return f"{share} of the rows of an unsampled query picked at random"


def _distance(student: StudentAudit, terms: AuditTerms) -> tuple[int, int]:
    """Count the claims that are out of a student's reach, and those that it failed."""
    failed = student.shortfalls
    return (sum(not helps for helps in failed.values()), len(failed)) if terms.top_k else (0, 0)


def _claim(audit: Findings, student: StudentAudit) -> str:
    """Say what a pass certifies, and no more."""
    terms = audit.terms
    if student.depth is not None:
        proviso = ", if the teacher's many ties are broken in its favour" if audit.noise_passes else ""
        return f": its first {student.depth:,} rows include at least {top(terms)}{proviso}"
    if audit.noise_passes:
        return ", but random scores could pass too"
    if student.far_down:
        return ", but ranks some of the teacher's best rows far down its list"
    rows = "the unsampled rows" if terms.queries is None else "a typical query's rows"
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
        fix = f"Set {option('top_k')}"
        if terms.queries is not None:
            fix = worded("Call rerank_depth", "Run `tcpr depth`")
        return f"This does not cover the teacher's very best rows. {fix} to check those."
    if student.depth is None:
        return f"The sample is too small to certify a depth for {top(terms)}."
    if student.passed:  # The headline has said what it includes.
        return f"Its certified depth is {student.depth:,}, within the limit of {terms.max_depth:,}."
    side = "over" if "depth" in student.shortfalls else "within"
    return (
        f"Its certified depth for {top(terms)} is {student.depth:,}, {side} the limit of {terms.max_depth:,}."
    )


def _budget_sentence(audit: Findings, named: StudentAudit) -> str:
    close = [student for student in audit.students if student.verdict == "needs more budget"]
    if not close:
        claims = " or its ".join(claim for claim, helps in named.shortfalls.items() if not helps)
        return claims and f"A larger budget would probably not help with its {claims}."
    needed = sorted({student.budget_needed for student in close if student.budget_needed})
    size = "with a larger budget"
    if needed and needed[0] >= audit.terms.size - 1:
        size += ", but only if nearly every row is scored"
    elif needed:
        size = f"with a budget of about {needed[0]:,}" + (f" to {needed[-1]:,}" if len(needed) > 1 else "")
    names = listed([each.name for each in close])
    return f"{names} might pass {size}. Each extra audit adds to the risk of a false pass."


def _standing(audit: Findings) -> str:
    """Say how the named student compares with the others that passed."""
    passing = [student.name for student in audit.students if student.passed]
    if len(passing) == 1:
        return f"It is the only one of {len(audit):,} students that passes. " if len(audit) > 1 else ""
    among = f"{len(passing):,} of {len(audit):,} students pass"
    costs = audit.costs
    unknown = [name for name in passing if name not in costs]
    if len(unknown) == len(passing):
        return f"{among}. Their costs are not known, so this is the first one listed. "
    aside = f" (the cost of {listed(unknown)} is not known)" if unknown else ""
    if len(unknown) == len(passing) - 1:
        return f"{among}, and this is the only one that was timed{aside}. "
    return f"{among}, and this is the {'cheapest' if audit.terms.costs else 'fastest'} of them{aside}. "
