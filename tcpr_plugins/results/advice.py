"""Whether labels and scores run the same way, for the warnings of pools and of queries."""

import math

import numpy as np

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.errors import warn
from tcpr_plugins.core.ranks import mid_ranks
from tcpr_plugins.options import Options

_CLEAR = 3.0  # Standard deviations of Spearman's correlation under no association.


def runs_with(first: FloatArray, second: FloatArray) -> int:
    """Return 1 or -1 if two rankings clearly agree or disagree, and otherwise 0."""
    return _direction(*rank_covariance(first, second))


def warn_if_reversed(covariance: float, variance: float, options: Options) -> None:
    """Warn if the summed rank covariance of labels and scores is far below 0, given its null variance."""
    if _direction(covariance, variance) < 0:
        cure = (
            "y_is_rank=True reads 1 as the best: drop it if a higher label is better"
            if options.y_is_rank
            else "If the labels are ranks with 1 the best, pass y_is_rank=True"
        )
        warn(f"The labels run against the scores. {cure}. If a lower score is better, negate the scores.")


def _direction(covariance: float, variance: float) -> int:
    return int(np.sign(covariance)) if variance > 0 and abs(covariance) > _CLEAR * math.sqrt(variance) else 0


def rank_covariance(first: FloatArray, second: FloatArray) -> tuple[float, float]:
    """Return the summed product of centred ranks, and its variance if the two were unrelated."""
    left, right = (mid_ranks(values) - (values.size + 1) / 2 for values in (first, second))
    return float(left @ right), float(left @ left) * float(right @ right) / max(1, first.size - 1)
