"""The least depth of a predicted list that keeps a share of a new query's targets.

A query's loss at a depth is the share of its targets that are ranked beyond it. docs/depth.md has the proofs.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.base.jit import kernel
from tcpr_plugins.core.levels import exact
from tcpr_plugins.core.queries.ranks import RankedQueries
from tcpr_plugins.core.queries.thresholds import within_budget

#: No more queries than this are ever suggested.
MOST_QUERIES = 10_000_000


@dataclass(frozen=True, eq=False)
class TargetRanks:
    """Where the model puts the targets of the queries that have any.

    Attributes:
        ranks: The last rank of each target's block of tied scores; infinity if it has no score.
        queries: Each target's query, numbered from 0 in the order in which the bets are placed.
        sizes: The number of targets in each query, none 0.
    """

    ranks: FloatArray
    queries: IntArray
    sizes: IntArray

    @classmethod
    def of(cls, queries: RankedQueries, is_target: BoolArray, turns: IntArray) -> Self:
        """Gather the targets, given by position. Query q takes the turn `turns[q]` in the betting."""
        ranks = np.where(queries.scores == -np.inf, np.inf, queries.tied_ranks()[1])[is_target]
        turn_at = turns[queries.query_at[is_target]]
        sizes = np.bincount(turn_at)
        return cls(ranks, (np.cumsum(sizes > 0) - 1)[turn_at], sizes[sizes > 0])

    @property
    def missing(self) -> IntArray:
        """The number of each query's targets that no depth reaches."""
        return np.bincount(self.queries[self.ranks == np.inf], minlength=self.sizes.size)

    def recall_curve(self) -> FloatArray:
        """Return the mean recall at the depths 1, 2, ... down to the deepest target."""
        listed = self.ranks < np.inf
        weights = 1 / (self.sizes[self.queries[listed]] * self.sizes.size)
        gains = np.bincount(self.ranks[listed].astype(np.int64), weights, minlength=2)
        return np.minimum(np.cumsum(gains[1:]), 1.0)


def certified_depth(targets: TargetRanks, recall: float, confidence: float | None) -> int | None:
    """Return the least depth with the guarantee, or None if there is none."""
    allowed = 1 - exact(recall)
    if confidence is None:
        budget = allowed * (targets.sizes.size + 1) - 1
        sizes = targets.sizes[targets.queries]
        depth = math.inf if budget < 0 else within_budget(targets.ranks, sizes, budget)
    else:
        deepest_first = np.argsort(-targets.ranks)
        ranks, queries = targets.ranks[deepest_first], targets.queries[deepest_first]
        depth = _last_to_pass(ranks, queries, targets.sizes, float(allowed), _goal(confidence))
    return None if depth == math.inf else int(depth)


def fewest_queries(recall: float, confidence: float | None) -> int | None:
    """Return the least number of queries with a target that certifies a depth, if the lists lack none."""
    return queries_needed(np.zeros(1, np.int64), np.ones(1, np.int64), recall, confidence)


def queries_needed(missing: IntArray, sizes: IntArray, recall: float, confidence: float | None) -> int | None:
    """Return how many queries would certify a depth, if each lacked `missing` of `sizes` targets as these do.

    None if no number up to `MOST_QUERIES` would.
    """
    allowed = 1 - exact(recall)
    lost = sum(map(Fraction, missing[missing > 0].tolist(), sizes[missing > 0].tolist()), Fraction(0))
    room = allowed - lost / max(sizes.size, 1)
    if room <= 0:
        return None
    if confidence is None:
        needed = math.ceil((1 - allowed) / room)
    else:

        def enough(count: int) -> bool:
            repeated = np.resize(missing, count), np.resize(sizes if lost else 1, count)
            return _bet_wins(*repeated, float(allowed), _goal(confidence))

        low = sizes.size if lost else 0
        high = low + 1
        while high <= MOST_QUERIES and not enough(high):
            low, high = high, 2 * high
        needed = high if high > MOST_QUERIES else bisect_left(range(high), True, low + 1, key=enough)
    return needed if needed <= MOST_QUERIES else None


def _goal(confidence: float) -> float:
    return float(1 / (1 - exact(confidence)))


@kernel
def _last_to_pass(
    ranks: FloatArray, queries: IntArray, sizes: IntArray, allowed: float, goal: float
) -> float:
    """Test each depth downwards until one fails. The targets come deepest first."""
    beyond, depth = np.zeros(sizes.size, np.int64), np.inf
    for target in range(ranks.size):
        # The losses are the same from this target's rank up to the depth that passed last.
        if ranks[target] < depth:
            if not _bet_wins(beyond, sizes, allowed, goal):
                break
            depth = ranks[target]
        beyond[queries[target]] += 1
    return depth


@kernel
def _bet_wins(beyond: IntArray, sizes: IntArray, allowed: float, goal: float) -> bool:
    """Bet, query after query, that the loss is below `allowed`; say if the wealth ever reaches `goal`.

    Each stake depends on earlier queries alone (Waudby-Smith and Ramdas's predictable plug-in).
    """
    scale = 2 * math.log(goal) / sizes.size
    wealth, total, squares = 1.0, 0.5, 0.25
    for seen in range(sizes.size):
        loss = beyond[seen] / sizes[seen]
        stake = min(1.0, math.sqrt(scale * (seen + 1) / squares))
        wealth *= 1 + stake * (allowed - loss)
        if wealth >= goal:
            return True
        total += loss
        squares += (loss - total / (seen + 2)) ** 2
    return False
