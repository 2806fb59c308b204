"""A depth that loses little of a ranking metric."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import option
from tcpr_plugins.base.streams import CALIBRATION
from tcpr_plugins.core.queries.depth import MetricSteps
from tcpr_plugins.core.queries.metrics import Metric
from tcpr_plugins.core.queries.ranks import RankedQueries, order_within
from tcpr_plugins.queries.rerank.coverage import covered, graded_items, measured_range, warn_if_not_thinning
from tcpr_plugins.queries.rerank.facts import DepthFacts
from tcpr_plugins.queries.rerank.goal import USUAL_CONFIDENCE, USUAL_LOSS, Goal, parse_metric
from tcpr_plugins.queries.rerank.lists import Lists, betting_turns, tie_keys, untied
from tcpr_plugins.results.advice import runs_with

_MOST_GAPS = 0.05  # The share of the reranked items that may lack a score.
_CHECKED_ROWS = 20_000  # Enough to see scores that run the wrong way.


class Reranked(NamedTuple):
    """Lists with no ties left, and what reranking does to them.

    Attributes:
        metric: What is measured.
        ranked: The cheap model's order. The next four arrays are by position in it.
        gains: What each item is worth.
        reranker: Its score from the expensive model.
        new_ranks: Its rank when the whole list is reranked.
        values: Its query's metric when the items up to this one are.
        ends: How many of each list's first items the expensive model scored.
        graded: The rank at which the grades stop, if that is well before `ends`.
    """

    metric: Metric
    ranked: RankedQueries
    gains: FloatArray
    reranker: FloatArray
    new_ranks: IntArray
    values: FloatArray
    ends: IntArray
    graded: int | None

    @classmethod
    def of(cls, lists: Lists, goal: Goal, purpose: str) -> Self:
        """Break the ties, rerank, and measure."""
        (ranked, grades, queries), metric = lists.rows, parse_metric(goal.metric, goal.relevant)
        assert lists.reranker is not None
        # Each model has its own random keys, or an item that won a tie at the cut would win the next too.
        keys = new_keys = tie_keys(ranked, queries, lists.docno, goal.options.seed, purpose)
        if lists.docno is None:
            new_keys = tie_keys(ranked, queries, None, goal.options.seed, f"{purpose} reranked")
        order = untied(ranked, np.arange(grades.size), ranked.scores, keys)
        ranked, gains = replace(ranked, rows=ranked.rows[order]), metric.gains(grades[order])
        reranker = np.where(ranked.scores > -np.inf, lists.reranker[ranked.rows], -np.inf)
        new_ranks = ranked.ranks_in(untied(ranked, order_within(-reranker, ranked.sizes), reranker, new_keys))
        values = metric.at_each_depth(ranked, gains, new_ranks)
        ends = _scored_heads(ranked, reranker)
        graded = graded_items(ranked, grades[order], ends)
        return cls(metric, ranked, gains, reranker, new_ranks, values, ends, graded)

    def at(self, depth: int | None) -> FloatArray:
        """Return each query's metric at a depth, or for its whole list."""
        sizes = self.ranked.sizes
        return self.values[self.ranked.starts + (sizes if depth is None else np.minimum(sizes, depth)) - 1]


def metric_depth(lists: Lists, goal: Goal) -> DepthFacts:
    """Certify a depth on graded and reranked queries, and say what is odd about them."""
    measured = Reranked.of(lists, goal, CALIBRATION)
    metric, ranked, gains, reranker, new_ranks, values, ends, graded = measured
    in_top = (new_ranks <= metric.k) & (reranker > -np.inf)
    measured_items = measured_range(ranked, ends, reranker, in_top)
    _check_grades(measured, lists.rows.labels)
    steps = MetricSteps.of(ranked, values, metric.k, betting_turns(lists.rows.queries, goal.options.seed))
    levels = goal.max_loss or USUAL_LOSS, goal.options.confidence or USUAL_CONFIDENCE
    changes = np.bincount(steps.ranks, steps.steps, max(ends.max(), 1) + 1)[1:] / steps.count
    unchanged = measured._replace(values=metric.at_each_depth(ranked, gains, ranked.rank_at))
    found = DepthFacts(
        **goal._asdict(),
        depth=steps.certified_depth(*levels),
        calibration_queries=steps.count,
        list_size=float(ranked.listed.mean()),
        measured_items=measured_items,
        graded_items=graded,
        unscored_items=int(np.maximum(ends - np.add.reduceat(reranker > -np.inf, ranked.starts), 0).sum()),
        by_docno=lists.docno is not None,
        first_stage=float(unchanged.at(None).mean()),
        _curve=measured.at(metric.k).mean() + np.cumsum(changes),
    )
    warn_if_not_thinning(
        ranked, ends, in_top & (gains > 0), f"relevant items in the reranker's top {metric.k:,}"
    )
    if found.depth is None:
        return replace(found, queries_needed=steps.queries_needed(found._depth_in_reach, *levels))
    return found


def _scored_heads(ranked: RankedQueries, reranker: FloatArray) -> IntArray:
    """Return how deep each list was reranked. Refuse gaps that leave the metric unknown."""
    is_scored = reranker > -np.inf
    scored = np.add.reduceat(is_scored, ranked.starts, dtype=np.int64)
    if np.array_equal(scored, ranked.listed):
        return covered(ranked, reranker)
    # Where the reranked head ends inside a block of tied scores, the rest of the block is no gap.
    last = np.minimum.reduceat(np.where(is_scored, ranked.scores, np.inf), ranked.starts)
    heads = scored + np.add.reduceat(
        ~is_scored & (ranked.scores > last[ranked.query_at]), ranked.starts, dtype=np.int64
    )
    if skipped := int(((scored == 0) & (ranked.listed > 0)).sum()):
        raise InputError(
            f"The reranker has no score for any item of {skipped:,} of the {scored.size:,} queries. Leave "
            "those queries out.",
            code="not_reranked",
        )
    if gaps := int((heads - scored).sum()):
        cause = (
            f"The reranker has no score for {gaps:,} items, although it scored items further down the list"
        )
        if gaps > _MOST_GAPS * heads.sum():
            raise InputError(
                f"{cause}. So the metric at smaller depths is unknown. If you kept only the reranker's top "
                "results, pass all the scores that it gave. If such items rank last when you serve, give "
                "them a low score.",
                code="unscored_items",
                count=gaps,
            )
        text = f"{cause}. They are ranked last here, so rank them last when you serve too."
        warn(text, "unscored_items", count=gaps)
    return heads


def _check_grades(measured: Reranked, grades: FloatArray) -> None:
    metric, ranked, gains, reranker, *_ = measured
    if not gains[ranked.scores > -np.inf].any():
        wanted = "above 0" if metric.relevant is None else f"of {metric.relevant:.12g} or more"
        raise InputError(
            f"No item of any list has a grade {wanted}, so {metric} is 0 at every depth. Check the "
            f"grades, the ids that they were joined on, and {option('relevant')}.",
            code="nothing_relevant",
        )
    if (grades[(grades < 0) & (grades > -np.inf)] % 1).any():
        text = (
            f"The labels look like a model's scores, but {metric} needs grades, as in qrels. To keep the "
            f"reranker's own top {metric.k:,}, leave {option('metric')} out."
        )
        warn(text, "not_grades")
    rows = np.flatnonzero(reranker > -np.inf)[:_CHECKED_ROWS]
    for name, ranks in (("cheap model", ranked.rank_at), ("reranker", measured.new_ranks)):
        # Within its query, a good item should stand nearer the top than the middle.
        places = (ranks[rows] - 0.5) / np.maximum(measured.ends, 1)[ranked.query_at[rows]]
        if runs_with(gains[rows], places) > 0:
            text = (
                f"The {name}'s scores look reversed: items with higher grades get lower scores. If a lower "
                "score is better, negate the scores."
            )
            warn(text, "reversed_labels", name=name)
    if np.ptp(reranker[rows]) == 0:
        text = "The reranker's scores are constant, so it does not rank the items. Check that column."
        warn(text, "constant_scores")
