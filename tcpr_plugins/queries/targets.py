"""Which of a query's items a promise is about: its true top k, its relevant items, or those that are both."""

import math
import numbers

from tcpr_plugins.base.arrays import BoolArray, FloatArray
from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.options import Options

USUAL_K = 10


def check_relevant(relevant: object) -> float | None:
    """Return the least label that counts as relevant, or None if every label does."""
    if relevant is None:
        return None
    if isinstance(relevant, bool) or not isinstance(relevant, numbers.Real) or not math.isfinite(relevant):
        raise InputError(
            f"relevant must be the lowest label that counts as relevant, such as 1, not {relevant!r}."
        )
    return float(relevant)


def check_targets(k: object, relevant: object) -> tuple[int | None, float | None]:
    """Return `k` and `relevant`. With neither, the targets are the top ten."""
    if k is None and relevant is None:
        return USUAL_K, None
    return None if k is None else check_integer("k", k), check_relevant(relevant)


def are_relevant(labels: FloatArray, relevant: float | None, options: Options) -> BoolArray:
    """Mark the labels, signed so that higher is better, that are at least as good as `relevant`."""
    if relevant is None:
        return labels >= -math.inf
    return labels >= (-relevant if options.y_is_rank else relevant)


def relevant_items(relevant: float, options: Options) -> str:
    """Name the relevant items."""
    return f"items labelled {relevant:.12g} or {'better' if options.y_is_rank else 'more'}"


def targets_name(k: int | None, relevant: float | None, options: Options) -> str:
    """Name a query's targets, to follow "its"."""
    top = f"true top {k:,}" if k else ""
    if relevant is None:
        return top
    return relevant_items(relevant, options) + (f" in the {top}" if top else "")
