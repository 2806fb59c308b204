"""Checks on what a search is asked for, before anything is paid."""

from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import InputError


def check_k(k: object, size: int) -> int:
    """Return the size of a top that the pool can fill."""
    count = check_integer("k", k)
    if count > size:
        raise InputError(f"k ({count:,}) is more than the pool's {size:,} rows. Lower it.")
    return count


def check_budget(budget: object, least: int, size: int) -> int:
    """Return the most rows to score, having refused a budget with which no search could be certified."""
    if budget is None:
        return size
    most = check_integer("budget", budget)
    if most < least:
        raise InputError(
            f"budget ({most:,}) is too small: this search takes at least {least:,} teacher calls, whatever "
            f"the student, to check that few of the best hide among {size:,} rows. Nothing was paid. Raise "
            "the budget, or lower recall or confidence."
        )
    return min(most, size)
