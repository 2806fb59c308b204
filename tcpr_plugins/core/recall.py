"""What a promise of recall allows, and the least that it costs. docs/top-k.md has the argument."""

import math

from tcpr_plugins.core.levels import exact


def allowed_misses(k: int, recall: float) -> int:
    """Return how many of the true top k an answer may lack."""
    return math.floor((1 - exact(recall)) * k)


def least_calls(size: int, k: int, recall: float, confidence: float) -> int:
    """Return the fewest rows that a search for the top k scores, whatever the student.

    They are the k that it returns, and the share of the others that would turn up one of the misses if there
    were one too many. Once no more rows are unscored than may be missed, nothing is left to chance.
    """
    misses = allowed_misses(k, recall)
    share = 1 - float(1 - exact(confidence)) ** (1 / (misses + 1))
    return min(k + math.ceil((size - k) * share), max(k, size - misses))
