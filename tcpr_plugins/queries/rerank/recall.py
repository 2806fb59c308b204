"""A depth that keeps a share of each query's targets."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, IntArray
from tcpr_plugins.base.errors import warn
from tcpr_plugins.base.messages import option
from tcpr_plugins.base.streams import CALIBRATION
from tcpr_plugins.core.queries.depth import TargetRanks, certified_depth, queries_needed
from tcpr_plugins.core.queries.keys import own_keys
from tcpr_plugins.core.queries.ranks import order_within
from tcpr_plugins.queries.advice import advise_on_labels, advise_on_top
from tcpr_plugins.queries.labelled import LabelledQueries
from tcpr_plugins.queries.rerank.coverage import covered, measured_range, warn_if_not_thinning
from tcpr_plugins.queries.rerank.facts import DepthFacts
from tcpr_plugins.queries.rerank.goal import USUAL_RECALL, Goal
from tcpr_plugins.queries.rerank.lists import betting_turns
from tcpr_plugins.queries.rerank.wording import targets_of
from tcpr_plugins.queries.targets import are_relevant
from tcpr_plugins.results.advice import warn_if_unjudged
from tcpr_plugins.results.wording import percent

_SURE = 0.9  # The confidence with which lists that lack targets should be seen to hold enough of them.


class Targets(NamedTuple):
    """By position: the targets, those of them that the rule for ties chose, and the true order."""

    is_target: BoolArray
    is_tied: BoolArray
    order: IntArray

    @classmethod
    def of(cls, rows: LabelledQueries, goal: Goal, purpose: str) -> Self:
        """Find the targets. An unjudged item is never one."""
        (ranked, labels, queries), options = rows, goal.options
        if goal.k and options.ties == "random":
            order = order_within(own_keys(ranked, queries.names, options.seed, purpose), ranked.sizes)
            order = order[order_within(-labels[order], ranked.sizes)]
        else:  # Its keys order only items that tie in both label and score, and so have one rank.
            order = ranked.true_order(labels, options.ties if goal.k else "model", options.seed, purpose)
        is_target = (labels > -np.inf) & are_relevant(labels, goal.relevant, options)
        warn_if_unjudged("y", labels[labels > -np.inf], options)
        if goal.k is None:
            return cls(is_target, np.zeros_like(is_target), order)
        is_target &= ranked.ranks_in(order) <= goal.k
        runner_up = labels[order[ranked.starts + np.minimum(goal.k, ranked.sizes - 1)]]
        return cls(
            is_target, is_target & (labels == runner_up[ranked.query_at]) & (ranked.size_at > goal.k), order
        )

    @property
    def tied_share(self) -> float:
        """The share of the targets that the rule for ties chose."""
        return float(self.is_tied.sum() / max(self.is_target.sum(), 1))


def recall_depth(rows: LabelledQueries, goal: Goal) -> DepthFacts:
    """Certify a depth on labelled queries, and say what is odd about them."""
    (ranked, labels, queries), options = rows, goal.options
    is_target, is_tied, order = targets = Targets.of(rows, goal, CALIBRATION)
    advise_on_labels(ranked, labels, order, options)
    if goal.k and goal.relevant is None:
        advise_on_top(ranked, labels, is_target, goal.k, options)
    ranks, ends = (
        TargetRanks.of(ranked, is_target, betting_turns(queries, options.seed)),
        covered(ranked, labels),
    )
    # Items that only fill up a top k, with the list's lowest label, say nothing of where the best ones lie.
    is_real = is_target & ~(is_tied & (labels == np.minimum.reduceat(labels, ranked.starts)[ranked.query_at]))
    found = replace(
        depth_of_targets(ranks, goal, queries.ids.size, float(ranked.listed.mean())),
        measured_items=measured_range(ranked, ends, labels, is_real),
        tied_targets=targets.tied_share,
        judged_only=bool(labels.min() == -np.inf),
    )
    warn_if_not_thinning(ranked, ends, is_real, targets_of(found))
    return found


def depth_of_targets(targets: TargetRanks, goal: Goal, queries: int, list_size: float) -> DepthFacts:
    """Certify a depth from the ranks of the targets of `queries` queries, some of which may have none."""
    recall, confidence, count = goal.recall or USUAL_RECALL, goal.options.confidence, targets.sizes.size
    depth = certified_depth(targets, recall, confidence)
    missing = float((targets.missing / targets.sizes).sum() / max(count, 1))
    if depth and confidence is None and missing and certified_depth(targets, recall, _SURE) is None:
        text = (
            f"The lists miss {missing:.1%} of the target items, which no depth can keep. {count:,} queries "
            f"are too few to show that even the whole lists have a recall above {percent(recall)}, so this "
            "depth may have been found by luck. Label more queries or lower the recall, until "
            f"{option('confidence', _SURE)} also finds a depth."
        )
        warn(text, "lucky_depth", missing=missing, queries=count)
    return DepthFacts(
        **goal._asdict(),
        depth=depth and max(depth, goal.k or 1),  # Fewer than k items cannot fill a top k.
        calibration_queries=count,
        queries_left_out=queries - count,
        queries_needed=None if depth else queries_needed(targets.missing, targets.sizes, recall, confidence),
        list_size=list_size,
        missing=missing,
        missing_targets=int(targets.missing.sum()),
        _curve=targets.recall_curve(),
    )
