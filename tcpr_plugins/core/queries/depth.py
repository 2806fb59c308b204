"""The least depth of a predicted list that loses little, of a new query's targets or of a metric.

docs/proofs/depth.md has the proofs.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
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
# The mean loss that a bet starts from: the middle of the range.
_RECALL_GUESS, _METRIC_GUESS = 0.5, 0.0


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


@dataclass(frozen=True, eq=False)
class MetricSteps:
    """Where one more reranked item changes a query's metric. A depth loses the steps beyond it.

    Attributes:
        ranks: The depth of each step, above the cutoff `k`.
        queries: Its query, numbered from 0 in the order in which the bets are placed.
        steps: The change, which may be negative.
        count: The number of queries.
        k: The metric's cutoff.
    """

    ranks: IntArray
    queries: IntArray
    steps: FloatArray
    count: int
    k: int

    @classmethod
    def of(cls, queries: RankedQueries, values: FloatArray, k: int, turns: IntArray) -> Self:
        """Gather the changes in `values`, the metric by position. Query q takes the turn `turns[q]`."""
        steps = np.diff(values, prepend=0.0)
        at = np.flatnonzero((steps != 0) & (queries.rank_at > k))
        return cls(queries.rank_at[at], turns[queries.query_at[at]], steps[at], turns.size, k)

    def certified_depth(self, max_loss: float, confidence: float) -> int | None:
        """Return the least depth from which on the mean loss is certified, or None if there is none."""
        # A step of nothing at k has the depths from k up to the first real step tested too.
        steps = np.append(self.ranks, float(self.k)), np.append(self.queries, 0), np.append(self.steps, 0.0)
        return _tested_depth(*steps, np.ones(self.count), max_loss, confidence, _METRIC_GUESS)

    def queries_needed(self, depth: int, max_loss: float, confidence: float) -> int | None:
        """Return about how many queries, repeating these, would pass both `depth` and the whole list."""
        losses = np.bincount(self.queries, self.steps * (self.ranks > depth), self.count).astype(np.float64)
        bet = max_loss, _goal(confidence), _METRIC_GUESS

        def enough(count: int) -> bool:
            repeated = np.zeros(count), np.resize(losses, count)
            return all(_bet_wins(each, np.ones(count), *bet) for each in repeated)

        needed = _least_count(enough, self.count)
        return needed and math.ceil(needed / (unit := 10 ** max(len(str(needed)) - 2, 0))) * unit


def certified_depth(targets: TargetRanks, recall: float, confidence: float | None) -> int | None:
    """Return the least depth with the guarantee, or None if there is none."""
    allowed = 1 - exact(recall)
    if confidence is not None:
        steps = targets.ranks, targets.queries, np.ones(targets.ranks.size)
        return _tested_depth(*steps, targets.sizes.astype(float), float(allowed), confidence, _RECALL_GUESS)
    budget = allowed * (targets.sizes.size + 1) - 1
    depth = math.inf if budget < 0 else within_budget(targets.ranks, targets.sizes[targets.queries], budget)
    return None if depth == math.inf else int(depth)


def fewest_queries(recall: float, confidence: float | None) -> int | None:
    """Return the least number of queries with a target that certifies a depth, if the lists lack none."""
    return queries_needed(np.zeros(1, np.int64), np.ones(1, np.int64), recall, confidence)


def fewest_for_metric(max_loss: float, confidence: float) -> int | None:
    """Return the least number of queries that certifies any depth for a metric."""
    bet = max_loss, _goal(confidence), _METRIC_GUESS
    return _least_count(lambda count: _bet_wins(np.zeros(count), np.ones(count), *bet), 0)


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
        return needed if needed <= MOST_QUERIES else None
    losses, bet = missing / sizes, (float(allowed), _goal(confidence), _RECALL_GUESS)
    too_few = sizes.size if lost else 0
    return _least_count(lambda count: _bet_wins(np.resize(losses, count), np.ones(count), *bet), too_few)


def _least_count(enough: Callable[[int], bool], too_few: int) -> int | None:
    low, high = too_few, too_few + 1
    while high <= MOST_QUERIES and not enough(high):
        low, high = high, 2 * high
    return None if high > MOST_QUERIES else bisect_left(range(high), True, low + 1, key=enough)


def _goal(confidence: float) -> float:
    return float(1 / (1 - exact(confidence)))


def _tested_depth(
    ranks: FloatArray,
    queries: IntArray,
    steps: FloatArray,
    sizes: FloatArray,
    allowed: float,
    confidence: float,
    guess: float,
) -> int | None:
    """Test each depth downwards until one fails. A query loses its steps beyond the depth, over its size."""
    deepest_first = np.argsort(-ranks)
    ordered = ranks[deepest_first], queries[deepest_first], steps[deepest_first]
    depth = _last_to_pass(*ordered, np.zeros(sizes.size), sizes, allowed, _goal(confidence), guess)
    return None if depth == math.inf else int(depth)


@kernel
def _last_to_pass(
    ranks: FloatArray,
    queries: IntArray,
    steps: FloatArray,
    beyond: FloatArray,
    sizes: FloatArray,
    allowed: float,
    goal: float,
    guess: float,
) -> float:
    depth = np.inf
    for step in range(ranks.size):
        # The losses are the same from this step's rank up to the depth that passed last.
        if ranks[step] < depth:
            if not _bet_wins(beyond, sizes, allowed, goal, guess):
                break
            depth = ranks[step]
        beyond[queries[step]] += steps[step]
    return depth


@kernel
def _bet_wins(beyond: FloatArray, sizes: FloatArray, allowed: float, goal: float, guess: float) -> bool:
    """Bet, query after query, that the loss is below `allowed`; say if the wealth ever reaches `goal`.

    Each stake depends on earlier queries alone (Waudby-Smith and Ramdas's predictable plug-in).
    """
    scale = 2 * math.log(goal) / sizes.size
    wealth, total, squares = 1.0, guess, 0.25
    for seen in range(sizes.size):
        loss = beyond[seen] / sizes[seen]
        stake = min(1.0, math.sqrt(scale * (seen + 1) / squares))
        wealth *= 1 + stake * (allowed - loss)
        if wealth >= goal:
            return True
        total += loss
        squares += (loss - total / (seen + 2)) ** 2
    return False
