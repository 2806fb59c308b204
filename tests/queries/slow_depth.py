"""The rerank depth as docs/depth.md states it, in loops and fractions."""

import math
from fractions import Fraction

from tcpr_plugins.base.streams import random_stream


def target_ranks(scores, y, k, relevant):
    """Tied labels go in the model's order. Items tied in both have one rank, so either may be taken."""
    best_first = sorted(range(len(y)), key=lambda i: (-y[i], -scores[i]))[:k]
    return [
        math.inf if scores[i] == -math.inf else int(sum(other >= scores[i] for other in scores))
        for i in best_first
        if relevant is None or y[i] >= relevant
    ]


def bet_passes(losses, allowed, confidence):
    wealth, deviations, goal = 1, [], 1 / (1 - Fraction(str(confidence)))
    for i, loss in enumerate(losses, start=1):
        variance = (Fraction(1, 4) + sum(deviations)) / i
        wealth *= 1 + min(1, math.sqrt(2 * math.log(goal) / (len(losses) * variance))) * (allowed - loss)
        if wealth >= goal:
            return True
        deviations.append(float(loss - (Fraction(1, 2) + sum(losses[:i])) / (i + 1)) ** 2)
    return False


def slow_depth(data, k=None, recall=0.9, confidence=None, relevant=None, seed=0):
    names = sorted(set(data.qid.tolist()), key=str)
    turns = dict(zip(names, random_stream(seed, "rerank depth bets").permutation(len(names)), strict=True))
    queries = (data.rows(data.qid == name) for name in sorted(names, key=turns.get))
    ranks = [found for query in queries if (found := target_ranks(query.scores, query.y, k, relevant))]
    allowed, last_passed = 1 - Fraction(str(recall)), None
    for depth in range(max(len(rows) for rows in data.queries()), 0, -1):
        losses = [Fraction(sum(rank > depth for rank in query), len(query)) for query in ranks]
        if confidence is None:
            passes = (sum(losses) + 1) / (len(losses) + 1) <= allowed
        else:
            passes = bet_passes(losses, allowed, confidence)
        if not passes:
            break
        last_passed = depth
    return last_passed
