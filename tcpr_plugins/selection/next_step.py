"""Go deeper, or sample more? A guess at which is cheaper. The guarantee holds whatever it answers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.core.top_k.recall import Look
from tcpr_plugins.selection.leaders import Hits

# Going deeper pushes hits out of the leaders, so it pays to take short steps and count again.
_STEP_SHARE, _LEAST_STEP = 1 / 24, 16
_TREND_STRETCHES, _SLOWEST_DECAY = 8, 0.8
# A walk down the list may waste this share of the sample that it hopes to save.
_WASTE_SHARE = 1 / 32


class Extent(NamedTuple):
    """How much of the student's list, and of the sample, is scored."""

    depth: int
    sampled: int


class Caution(NamedTuple):
    """How far to trust the hits so far in judging a look that has not been reached.

    Attributes:
        slim_chance: Go deeper first, while the look's chance to pass at this depth is below this.
        unseen: Hits yet to be drawn may lie deeper than any so far. Allow this share of the rest of the
            list for that, or less for a look that forgives many hits or is nearly reached.
    """

    slim_chance: float
    unseen: float


class _Plan(NamedTuple):
    """A way to finish: the sample, the mean depth, and a depth that it will very likely need."""

    sampled: int
    depth: float
    likely_depth: int


def next_step(hits: Hits, looks: Sequence[Look], now: Extent, size: int, k: int, caution: Caution) -> Extent:
    """Return where to go next: some way deeper, or to the next look."""
    # A tied hit can lie deeper than estimated. Guessing as far again finds it in few steps.
    depths = np.maximum(hits.depths, 2 * now.depth + 1 - hits.depths)
    deepest_first = np.argsort(-depths, kind="stable")
    # A head as deep as `stops[j]` leaves j hits beyond it.
    stops = np.append(depths[deepest_first], now.depth)
    turns = np.append(hits.turns[deepest_first], 0)
    plan = min(
        (_plan(look, stops, turns, now.sampled, size, caution) for look in looks),
        key=lambda plan: plan.depth + (size - plan.depth) * plan.sampled / (size - k),
    )
    # The head comes first: it holds the best rows, which is what counts if the budget runs out.
    if plan.likely_depth > now.depth:
        return deeper(now, min(plan.likely_depth, size))
    return Extent(now.depth, min(look.sampled for look in looks if look.sampled > now.sampled))


def deeper(now: Extent, limit: int) -> Extent:
    """Return one step down the student's list."""
    step = max(_LEAST_STEP, math.floor(now.depth * _STEP_SHARE))
    return Extent(min(limit, now.depth + step), now.sampled)


def towards(now: Extent, sampled: int) -> Extent:
    """Return one step of a sample whose goal, `sampled`, shrinks as matches are found."""
    return Extent(now.depth, min(sampled, now.sampled + max(_LEAST_STEP, now.sampled // 8, sampled // 32)))


def recent_share(scores: FloatArray, at_least: float, sample: int) -> float:
    """Return the share of the head's last rows that score `at_least` or more.

    The larger the `sample` that a walk could save, the more rows it takes to show that they have run out.
    Until the head has so many, the share is taken to be 1.
    """
    window = max(_LEAST_STEP, scores.size // _TREND_STRETCHES, math.floor(sample * _WASTE_SHARE))
    return float(np.mean(scores[-window:] >= at_least)) if scores.size >= window else 1.0


def is_still_rich(is_leader: BoolArray, misses: int) -> bool:
    """Tell whether the leaders thin out so slowly down the head that too many seem to lie just beyond it."""
    stretch = is_leader.size // _TREND_STRETCHES
    if stretch == 0 or not is_leader[-misses - 1 :].any():  # So a perfect student never pays more.
        return False
    before, last = is_leader[-2 * stretch :].reshape(2, stretch).sum(axis=1)
    decay = min(_SLOWEST_DECAY, last / max(before, 1))
    return bool(last * decay / (1 - decay) > misses)


def _plan(look: Look, stops: IntArray, turns: IntArray, sampled: int, size: int, caution: Caution) -> _Plan:
    if look.sampled <= sampled:
        counted = stops[turns <= look.sampled]
        depth = int(counted[min(look.hits, counted.size - 1)])
        return _Plan(sampled, depth, depth)
    passes = _chances_to_pass(stops.size - 1, look.hits, sampled / look.sampled)
    mean_depth = stops[0] - (stops[: passes.size] - stops[1 : passes.size + 1]) @ passes
    mean_depth += caution.unseen * (size - mean_depth) * (1 - sampled / look.sampled) / (look.hits + 1)
    return _Plan(look.sampled, float(mean_depth), int(stops[np.count_nonzero(passes >= caution.slim_chance)]))


def _chances_to_pass(most_seen: int, allowed: int, drawn: float) -> FloatArray:
    """For 1 to `most_seen` hits in the share `drawn` of a look's sample, guess whether it will end in bounds.

    The rest is taken to add a negative binomial number. That keeps j hits within `allowed` just as often as a
    binomial count of `allowed` trials, each with chance `drawn`, reaches j. The list ends where
    no chance is left.
    """
    reach = 6 * math.isqrt(allowed) + 12  # By Hoeffding's inequality, the count strays no farther.
    least = max(0, round(allowed * drawn) - reach)
    counts = np.arange(least, min(allowed, least + 2 * reach))
    log_mass = np.cumsum(np.append(0, np.log((allowed - counts) / (counts + 1) * drawn / (1 - drawn))))
    tails = np.cumsum(np.exp(log_mass - log_mass.max())[::-1])[::-1]
    return np.append(np.ones(min(least, most_seen)), tails[1:] / tails[0])[:most_seen]
