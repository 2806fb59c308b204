"""An audit in words, shared by the terminal, the notebook and the report."""

import math
import textwrap

from tcpr_plugins.audit.findings import Findings
from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.core.levels import exact
from tcpr_plugins.results.wording import chance, listed, percent

#: Stands for the name of a model when only its scores are known.
GIVEN = "given scores"

_TEXT_WIDTH = 100


def outcome(audit: Findings) -> tuple[str, str]:
    """Return a headline, and the sentences that back it."""
    terms, count, cheapest = audit.terms, len(audit), audit.cheapest
    close = [student.name for student in audit.students if student.verdict == "needs more budget"]
    hint = f" By the estimate, {listed(close)} might pass with a larger budget." if close else ""
    if cheapest is None:
        best = min(audit.students, key=lambda student: student.max_rank_error)
        headline = "No student is certified." if count > 1 else f"{listed([best.name])} is not certified."
        whose = (
            f"The smallest certified error, that of {listed([best.name])},"
            if count > 1
            else "Its error bound"
        )
        return headline, (
            f"{whose} is {amount(best.max_rank_error, terms)}, over the tolerance of "
            f"{amount(terms.tolerance, terms)}.{hint or ' By the estimate, a larger budget would not help.'}"
        )
    error = (
        f"Its certified rank error is {amount(audit[cheapest].max_rank_error, terms)}, within the tolerance "
        f"of {amount(terms.tolerance, terms)}."
    )
    claim = "passes, but random scores could too" if audit.noise_passes else "can stand in for the teacher"
    cause = "The teacher's scores are mostly tied, so this says little. " if audit.noise_passes else ""
    return f"{listed([cheapest])} {claim}.", f"{_standing(audit)}{error}{hint} {cause}".strip()


def guarantee(terms: AuditTerms) -> str:
    """State what the certified errors promise."""
    options = terms.options
    everyone = "both" if terms.students == 2 else f"all {terms.students:,}"
    together = f", for {everyone} students at once," if terms.students > 1 else ","
    rows = (
        f"the {terms.size - terms.sampled:,} rows that the teacher did not score"
        if terms.queries is None
        else "the rows of a query picked at random from those that the teacher did not score"
    )
    return (
        f"{chance(options)}{together} at least {percent(1 - options.alpha)} of {rows} are ranked by the "
        "student within its certified error of where the teacher would rank them. This holds provided that "
        "no student was trained or chosen on the sampled rows, and that the budget and seed were fixed "
        "beforehand."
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
    terms, costs = audit.terms, audit.terms.costs
    rows = [["Student", "Verdict", "Certified error", "Estimate", "Time per row", *["Cost"] * bool(costs)]]
    for student in audit.students:
        errors = figure(student.max_rank_error, terms), figure(student.estimated_rank_error, terms)
        cost = [f"{costs[student.name]:,.6g}"] if costs else []
        rows.append([str(student.name), student.verdict, *errors, duration(student.seconds_per_row), *cost])
    return rows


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
    above = textwrap.fill(" ".join(outcome(audit)), _TEXT_WIDTH)
    below = [sample_line(audit), guarantee(audit.terms), *(f"Note: {note}" for note in audit.notes)]
    return "\n".join([above, "", *lines, "", *(textwrap.fill(text, _TEXT_WIDTH) for text in below)])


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
