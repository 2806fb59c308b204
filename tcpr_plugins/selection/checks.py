"""Checks on what a search is asked for, before anything is paid."""

from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import InputError


def check_k(k: object, size: int) -> int:
    """Return the size of a top that the pool can fill."""
    count = check_integer("k", k)
    if count > size:
        raise InputError(f"k ({count:,}) is more than the pool's {size:,} rows. Lower it.")
    return count


def check_budget(budget: object, size: int) -> int:
    """Return the most rows that a search may use."""
    return size if budget is None else min(check_integer("budget", budget), size)


def too_small(budget: int, least: int, size: int) -> InputError:
    """Build the error for a budget with which no search could be certified."""
    return InputError(
        f"budget ({budget:,}) is too small: this search takes at least {least:,} teacher calls, whatever "
        f"the student, to check that few of the best hide among {size:,} rows. Nothing was paid. Raise "
        "the budget, or lower recall or confidence.",
        code="budget_too_small",
        least=least,
    )
