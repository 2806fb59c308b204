"""Whether the labels mean what they are taken to mean, for the warnings of pools and of queries."""

import math

import numpy as np

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.errors import warn
from tcpr_plugins.base.messages import option, worded
from tcpr_plugins.core.ranks import mid_ranks
from tcpr_plugins.options import Options

_CLEAR = 3.0  # Standard deviations of Spearman's correlation under no association.
_MANY_LABELS, _MANY_SHARE = 3, 0.02


def unjudged_code(labels: FloatArray) -> float | None:
    """Return the one negative label, if it is whole, frequent, and beside at least two that are not negative.

    That leaves out -1 against 1, and any scale that runs through zero in several steps.
    """
    code = float(labels.min())
    if code >= 0 or not code.is_integer():
        return None
    marked = labels == code
    if marked.sum() < max(_MANY_LABELS, _MANY_SHARE * labels.size) or marked.all():
        return None
    others = labels[~marked]
    return code if 0 <= others.min() < others.max() else None


def warn_if_unjudged(name: str, labels: FloatArray, options: Options) -> None:
    """Warn if a lone negative label looks like a code for "not judged".

    `labels` are signed so that higher is better.
    """
    written = -labels if options.y_is_rank else labels
    if (code := unjudged_code(written)) is None:
        return
    label, count = int(code), int((written == code).sum())
    fix = worded("leave those items out of the labelled set", f"pass --blank-label {label}")
    warn(
        f"{name} is {label} in {count:,} of {labels.size:,} rows, and no other label is negative. It counts "
        f"as the {'best rank' if options.y_is_rank else 'worst grade'}. If {label} means "
        f'"not judged", the result does not hold for the real labels, so {fix}. '
        f"If it is a real label, add {-label} to every label to silence this warning.",
        "unjudged_label",
        name=name,
        label=label,
        count=count,
        total=labels.size,
    )


def runs_with(first: FloatArray, second: FloatArray) -> int:
    """Return 1 or -1 if two rankings clearly agree or disagree, and otherwise 0."""
    return _direction(*rank_covariance(mid_ranks(first), mid_ranks(second)))


def warn_if_reversed(covariance: float, variance: float, options: Options) -> None:
    """Warn if the summed rank covariance of labels and scores is far below 0, given its null variance."""
    if _direction(covariance, variance) < 0:
        ranks = option("y_is_rank", True)
        fix = f"If the labels are ranks, where 1 is the best, pass {ranks}"
        if options.y_is_rank:
            fix = f"{ranks} means that 1 is the best label, so drop it if a higher label is better"
        text = (
            "The labels and the scores look reversed: better labels go with lower scores. "
            f"{fix}. If a lower score is better, negate the scores."
        )
        warn(text, "reversed_labels")


def _direction(covariance: float, variance: float) -> int:
    return int(np.sign(covariance)) if variance > 0 and abs(covariance) > _CLEAR * math.sqrt(variance) else 0


def rank_covariance(first: FloatArray, second: FloatArray) -> tuple[float, float]:
    """Return the summed product of two centred lists of ranks, and its variance if they were unrelated."""
    left, right = (ranks - ranks.sum() / max(1, ranks.size) for ranks in (first, second))
    return float(left @ right), float(left @ left) * float(right @ right) / max(1, first.size - 1)
