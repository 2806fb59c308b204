"""Checks on what a search is asked for."""

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.messages import option


def check_k(k: object, size: int) -> int:
    """Return the size of a top that the pool can fill."""
    count = check_integer("k", k)
    if count > size:
        raise InputError(f"k ({count:,}) is more than the pool's {size:,} rows. Lower it.")
    return count


def check_budget(budget: object, size: int) -> int:
    """Return the most rows that a search may use."""
    return size if budget is None else min(check_integer("budget", budget), size)


def check_at_most(max_score: float, rows: IntArray, scores: FloatArray) -> None:
    """Refuse a score that shows `max_score` to be wrong."""
    if (above := scores > max_score).any():
        row, score = int(rows[above][0]), float(scores[above][0])
        raise InputError(
            f"The teacher's score for row {row} of X is {score!r}, which is above "
            f"{option('max_score', max_score)}. Pass the highest score that the teacher can give, or leave "
            f"{option('max_score')} out.",
            code="above_max_score",
            row=row,
            score=score,
        )


def too_small(budget: int, least: int, size: int, max_score: float | None) -> InputError:
    """Build the error for a budget with which no search could be certified."""
    why, fix = "one for each row that it returns", "lower k."
    if max_score is None:
        why = f"even with a perfect student, to check that it misses few of the best among {size:,} rows"
        fix = (
            "lower recall or confidence. If the teacher gives grades, pass the highest grade as "
            f"{option('max_score')}, which can make that check unnecessary."
        )
    return InputError(
        f"budget ({budget:,}) is too small. This search needs at least {least:,} teacher calls, {why}. The "
        f"teacher was not called. Raise the budget, or {fix}",
        code="budget_too_small",
        least=least,
    )
