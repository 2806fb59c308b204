"""How many teacher calls or labels to plan for, with no data."""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from tcpr_plugins.audit import budgets
from tcpr_plugins.audit.report.text import amount, top
from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.checks import check_integer, check_number
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.messages import option
from tcpr_plugins.base.signatures import keywords_for, shows_options
from tcpr_plugins.core.top_k.recall import least_calls
from tcpr_plugins.core.top_k.shortlist import smallest_shortlist_sample
from tcpr_plugins.plugins.envelopes import MAX_CALIBRATION
from tcpr_plugins.results.wording import TEXT_WIDTH, percent

if TYPE_CHECKING:
    import pandas as pd

_FLOORS = ("alpha", "top_k")  # The demands that no smaller budget meets on any seed.
_FIXES = {
    "alpha": "raise alpha or lower confidence",
    "tolerance": "widen the tolerance",
    "top_k": "raise {top_k} or lower recall",
    "max_depth": "raise {max_depth}",
}


@dataclass(frozen=True, repr=False)
class Plan:
    """What an audit and related tasks would cost with a perfect student. Made by `plan`.

    A figure that equals the pool's size means that no sample is large enough.

    Attributes:
        terms: The settings of the planned audit.
        demands: The budget that each requirement needs by itself. Below the "alpha" budget no rank error can
            be certified, and below the "top_k" budget no depth. With the "tolerance" and "max_depth" budgets,
            a perfect student meets those limits for nearly every seed. A smaller budget may work for some
            seeds.
        labels: The fewest labels with which one model's rank intervals are narrower than the whole list.
        top_k_calls: The fewest teacher calls that `tcpr.top_k` can take, or None without `top_k`. With
            `max_score` it is k, which assumes that k rows have that score.
        shortlist_labels: The fewest labels with which `shortlist(top_k)` can drop a row, or None without
            `top_k`.
        max_score: The highest score that the teacher can give, if you gave it.

    >>> found = tcpr.plan(50_000, top_k=500)
    >>> found.budget, found.set_by
    (3749, 'top_k')
    """

    terms: AuditTerms
    demands: dict[str, int]
    labels: int
    top_k_calls: int | None = None
    shortlist_labels: int | None = None
    max_score: float | None = None

    @property
    def budget(self) -> int:
        """The smallest budget with which a perfect student passes the audit for nearly every seed."""
        return max(self.demands.values())

    @property
    def set_by(self) -> str:
        """The key in `demands` of the requirement that needs the largest budget."""
        return max(self.demands, key=self.demands.__getitem__)

    @property
    def guarantee(self) -> str:
        """What the budget means, in words."""
        fix = _FIXES[self.set_by].format(top_k=option("top_k"), max_depth=option("max_depth"))
        size = self.terms.size
        cause = f"The costliest part is to certify {self._demand(self.set_by)}. To need fewer calls, {fix}."
        floor = max(self.demands.get(name, 0) for name in _FLOORS)
        if self.budget >= min(size, MAX_CALIBRATION + 1):
            limit = f"without scoring all {size:,} rows"
            if size > MAX_CALIBRATION:
                limit = f"within the limit of {MAX_CALIBRATION:,} teacher calls"
            how = "" if floor >= min(size, MAX_CALIBRATION + 1) else " reliably"
            return f"No audit can do this{how} {limit}. {cause}"
        calls = f"{self.budget:,} teacher calls for a pool of {size:,} rows"
        opening, less = f"An audit needs at least {calls}", ""
        if floor < self.budget:
            opening, less = f"Plan on {calls}", f" No student can pass with fewer than {floor:,}."
        return (
            f"{opening}. With that budget, a perfect student passes for nearly every seed. A real student "
            f"may need more.{less} {cause}"
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the question and the answers as plain data, ready for JSON."""
        terms, options = self.terms, self.terms.options
        answers = ("budget", "set_by", "guarantee", "demands", "labels", "top_k_calls", "shortlist_labels")
        return {name: getattr(self, name) for name in answers} | {
            "pool": terms.size,
            "students": terms.students,
            "alpha": options.alpha,
            "confidence": options.confidence,
            "tolerance": terms.tolerance,
            "top_k": terms.top_k,
            "recall": terms.recall if terms.top_k else None,
            "max_depth": terms.max_depth,
            "max_score": self.max_score,
        }

    def to_frame(self) -> pd.DataFrame:
        """Return a pandas frame with a row for each requirement of the audit, and for each related task."""
        import pandas as pd

        return pd.DataFrame(self._rows(), columns=["name", "rows", "question"]).set_index("name")

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(f"{count:,}") for _, count, _ in rows)
        lines = [f"  {count:>{width},}  {question}" for _, count, question in rows]
        return "\n".join(
            [textwrap.fill(self.guarantee, TEXT_WIDTH), "", "Teacher calls with a perfect student:", *lines]
        )

    def _repr_html_(self) -> str:
        return f"<div><p>{html.escape(self.guarantee)}</p>{self.to_frame().to_html()}</div>"

    def _demand(self, name: str) -> str:
        terms = self.terms
        if name == "alpha":
            return f"any rank error at all for {percent(1 - terms.options.alpha)} of the rows"
        if name == "tolerance":
            return f"a rank error within {amount(terms.tolerance, terms)}"
        depth = "any depth at all" if name == "top_k" else f"a depth of at most {terms.max_depth:,}"
        return f"{depth} for {top(terms)}"

    def _rows(self) -> list[tuple[str, int, str]]:
        rows = [(name, count, f"audit: certify {self._demand(name)}") for name, count in self.demands.items()]
        rows.append(("labels", self.labels, "rank intervals: get intervals narrower than the whole list"))
        if self.shortlist_labels is not None:
            question = f"shortlist: keep {top(self.terms)} on average"
            rows.append(("shortlist_labels", self.shortlist_labels, question))
        if self.top_k_calls is not None:
            question = f"top_k: find and score {top(self.terms)}, with no audit"
            if self.max_score is None:
                rows.append(("top_k_calls", self.top_k_calls, f"{question} and no {option('max_score')}"))
            else:
                top_rows = f"{self.top_k_calls:,} rows score {self.max_score:.12g}"
                rows.append(("top_k_calls", self.top_k_calls, f"{question}, if {top_rows}"))
                question = f"top_k: the same, if few rows score {self.max_score:.12g}"
                rows.append(("top_k_sampled_calls", _search_calls(self.terms), question))
        return rows


@shows_options(AuditTerms.parse)
def plan(
    pool: int,
    *,
    top_k: int | None = None,
    recall: float = 0.9,
    max_depth: int | None = None,
    tolerance: float = 0.02,
    alpha: float = 0.1,
    confidence: float | None = 0.95,
    students: int = 1,
    method: str = "adaptive",
    delta: float | None = None,
    max_score: float | None = None,
) -> Plan:
    """Work out how many rows a teacher (the expensive model) has to score, and why. It needs no data.

    The options and their defaults are the same as an audit's. The figures are for a perfect student: a cheap
    model that ranks exactly as the teacher does, with no ties. After an audit, `budget_needed` estimates what
    a real student needs.

    Args:
        pool: The number of rows in the pool.
        alpha: The share of the unsampled rows whose rank error may exceed the certified error.
        confidence: The probability that all the audit's certified errors and depths hold at once.
        students: How many students the audit has.
        max_score: The highest score that the teacher can give. It lowers the minimum cost of `tcpr.top_k`,
            but not the cost of an audit.

    Returns:
        The budget for the audit, and the minimum cost of rank intervals, a shortlist and `tcpr.top_k`.

    >>> tcpr.plan(50_000, tolerance=0.01).set_by
    'tolerance'
    """
    keywords = keywords_for(AuditTerms.parse, locals())
    size = check_integer("pool", pool, minimum=2)
    names: Any = range(check_integer("students", students))
    terms = AuditTerms.parse(names, size, 1, tolerance, **keywords)
    if max_score is not None:
        max_score = check_number("max_score", max_score)
        if top_k is None:
            raise InputError(
                f"{option('max_score')} is only used for the teacher's top k. Pass {option('top_k')} too."
            )
    demands = {"alpha": budgets.budget_for_alpha(terms), "tolerance": budgets.budget_for_tolerance(terms)}
    labels = budgets.budget_for_alpha(replace(terms, students=1, top_k=None))
    if terms.top_k is None:
        return Plan(terms, demands, labels)

    demands |= {"top_k": budgets.budget_for_recall(terms), "max_depth": budgets.budget_for_max_depth(terms)}
    calls = _search_calls(terms) if max_score is None else terms.top_k
    shortlist = smallest_shortlist_sample(size, terms.top_k, terms.recall) or size
    return Plan(terms, demands, labels, calls, shortlist, max_score)


def _search_calls(terms: AuditTerms) -> int:
    """Return the least cost of a search for the top k that needs a sample."""
    assert terms.top_k is not None
    assert terms.options.confidence is not None
    return least_calls(terms.size, terms.top_k, terms.recall, terms.options.confidence)
