"""How deep must a list be reranked? Certify a depth on fully labelled queries."""

from __future__ import annotations

import math

import numpy as np

from tcpr_plugins.base.aliases import GroupSizes, Ids, Labels, Model, Rows, Scores
from tcpr_plugins.base.arrays import BoolArray, IntArray
from tcpr_plugins.base.checks import check_level
from tcpr_plugins.base.errors import warn
from tcpr_plugins.base.messages import option
from tcpr_plugins.base.signatures import keywords_for, shows_options
from tcpr_plugins.base.streams import CALIBRATION, NEW, random_stream
from tcpr_plugins.core.queries.depth import TargetRanks, certified_depth, queries_needed
from tcpr_plugins.core.queries.ranks import RankedQueries
from tcpr_plugins.inputs.query_ids import QueryIds, as_queries
from tcpr_plugins.inputs.rows import warn_if_any_misaligned
from tcpr_plugins.options import Options, warn_if_loose
from tcpr_plugins.queries.advice import advise_on_labels, advise_on_top
from tcpr_plugins.queries.depth_evaluation import DepthEvaluation
from tcpr_plugins.queries.depth_report import DepthReport
from tcpr_plugins.queries.labelled import LabelledQueries, given_scores, query_scores, scored_by
from tcpr_plugins.queries.targets import are_relevant, check_targets
from tcpr_plugins.results.advice import warn_if_unjudged
from tcpr_plugins.results.wording import percent

_SURE = 0.9  # The confidence with which lists that lack targets should be seen to hold enough of them.


@shows_options(Options)
def rerank_depth(
    model: Model,
    X: Rows,
    y: Labels,
    *,
    qid: Ids | None = None,
    group: GroupSizes | None = None,
    k: int | None = None,
    recall: float = 0.9,
    confidence: float | None = None,
    relevant: float | None = None,
    ties: str = "model",
    y_is_rank: bool = False,
    seed: int = 0,
) -> RerankDepth:
    """Find the least depth of a ranker's list that keeps `recall` of a new query's targets.

    Args:
        model: A fitted model, the path of a saved one, a callable, or the result of `value_algorithm`.
        X: The rows of queries that the model did not train on, drawn as the new ones will be.
        y: Their grades, or an expensive model's scores. Higher is better.
        qid: A query id for each row: any hashable values, with the rows in any order.
        group: In place of `qid`, the sizes of consecutive queries.
        k: The targets are a query's true top k, or all of a shorter list. 10 unless `relevant` is given.
        recall: The share of the targets to keep, as a mean over queries.
        confidence: None: that mean is over the calibration queries' draw too. A number: with this
            probability, the mean over all later queries reaches `recall`.
        relevant: The targets are the items labelled this or better; with `k`, those of the top k. Queries
            with none are left out of the calibration and of the promise.
        seed: For tied labels, and the order in which `confidence` takes the queries.

    Returns:
        The depth with its guarantee. With too few queries the depth is None, and a warning says why.

    >>> X = np.random.default_rng(0).normal(size=(10_000, 2))
    >>> y = X[:, 0] + 0.3 * X[:, 1]
    >>> tcpr.rerank_depth(lambda rows: rows[:, 0], X, y, group=[100] * 100, k=10, recall=0.9).depth
    15
    """
    options = Options(**keywords_for(Options, locals()))
    goal = check_goal(k, relevant, recall, options.confidence)
    return _certify(scored_by(model, X, y, qid, group, options)[1], *goal, options)


class RerankDepth(DepthReport):
    """How many of a new query's first items to pass on. Made by `rerank_depth`, `from_scores` or `load`.

    Attributes:
        depth: The certified depth, or None if there is none.
        k: The size of the true top that is to be kept, or None for all the relevant items.
        relevant: The least label of a target, or None.
        recall: The share of the targets that is promised.
        options: Its `confidence`, `ties`, `y_is_rank` and `seed` are those of the call.
        calibration_queries: The number of calibration queries that have a target.
        queries_left_out: The number that have none.
        queries_needed: Without a depth, how many queries with a target would give one; None if none would.
        list_size: The mean number of scored items in a calibration query.
        missing: The mean share of a calibration query's targets that its list lacks: lost at every depth.
        missing_targets: Their number, in all the queries.

    >>> found = tcpr.RerankDepth.from_scores([3, 2, 1] * 20, [1, 2, 0] * 20, group=[3] * 20, k=1)
    >>> found.depth, found.keep([0.1, 0.9, 0.5], group=[3]).tolist()
    (2, [False, True, True])
    """

    @staticmethod
    @shows_options(rerank_depth)
    def from_scores(
        scores: Scores,
        y: Labels,
        *,
        qid: Ids | None = None,
        group: GroupSizes | None = None,
        k: int | None = None,
        recall: float = 0.9,
        confidence: float | None = None,
        relevant: float | None = None,
        ties: str = "model",
        y_is_rank: bool = False,
        seed: int = 0,
    ) -> RerankDepth:
        """Do what `rerank_depth` does, from scores that are already computed.

        Args:
            scores: The cheap model's score for each row, higher being better. Minus infinity marks an item
                that its list lacks, as in the frame of `read_trec`: no depth reaches it.

        Returns:
            The depth with its guarantee.

        >>> tcpr.RerankDepth.from_scores([3, 2, 1] * 20, [2, 0, 1] * 20, group=[3] * 20, k=2).depth
        3
        """
        options = Options(**keywords_for(Options, locals()))
        goal = check_goal(k, relevant, recall, options.confidence)
        return _certify(given_scores(scores, y, qid, group, options, unlisted=True), *goal, options)

    def keep(self, scores: Scores, *, qid: Ids | None = None, group: GroupSizes | None = None) -> BoolArray:
        """Mark the rows of new queries to pass on: each one's first `depth`, or all if that is None.

        Equal scores get equal answers, so a tie across the cut is kept whole. The guarantee holds too if you
        cut at exactly `depth` and break the tie in any way.

        Args:
            scores: The calibrated model's scores for all the rows of one or more queries.
            qid: A query id for each row.
            group: In place of `qid`, the sizes of consecutive queries.

        Returns:
            A mask in the order of the rows.
        """
        values = query_scores(scores, unlisted=True)
        warn_if_any_misaligned(scores=scores, qid=qid)
        ranked = RankedQueries.sort(values, as_queries(qid, group, "scores", values.size).codes)
        return ranked.by_row(self._kept(ranked)).copy()

    def evaluate(
        self, scores: Scores, y: Labels, *, qid: Ids | None = None, group: GroupSizes | None = None
    ) -> DepthEvaluation:
        """Measure what `keep` keeps of other labelled queries.

        Args:
            scores: The calibrated model's scores.
            y: The labels, running the same way as in calibration.
            qid: A query id for each row.
            group: In place of `qid`, the sizes of consecutive queries.

        Returns:
            The recall and the number of rows kept, as means over the queries.
        """
        rows = given_scores(scores, y, qid, group, self.options, unlisted=True)
        is_target, _ = _targets(rows, self.k, self.relevant, self.options, NEW)
        warn_if_unjudged("y", rows.labels, self.options)
        is_kept = self._kept(rows.ranked)
        recalls, lacking = (rows.means(each, is_target) for each in (is_kept, rows.ranked.scores == -np.inf))
        recall, missing = (float(np.mean([*each.values()] or math.nan)) for each in (recalls, lacking))
        return DepthEvaluation(recall, float(is_kept.sum() / rows.queries.ids.size), missing, recalls)

    def _kept(self, ranked: RankedQueries) -> BoolArray:
        return (ranked.tied_ranks()[0] <= (self.depth or math.inf)) & (ranked.scores > -np.inf)


def check_goal(
    k: int | None, relevant: float | None, recall: float, confidence: float | None
) -> tuple[int | None, float | None, float]:
    """Check what is asked for, before any costly scoring. Return `k`, `relevant` and `recall`."""
    goal = *check_targets(k, relevant), check_level("recall", recall)
    warn_if_loose(confidence=confidence)
    return goal


def _targets(
    rows: LabelledQueries, k: int | None, relevant: float | None, options: Options, purpose: str
) -> tuple[BoolArray, IntArray]:
    """Mark the targets by position, and return the true order too."""
    ranked, labels, _ = rows
    order = ranked.true_order(labels, options.ties if k else "model", options.seed, purpose)
    return are_relevant(labels, relevant, options) & (ranked.ranks_in(order) <= (k or math.inf)), order


def _turns(queries: QueryIds, seed: int) -> IntArray:
    """Shuffle the queries, since files are often sorted; from their ids, so that row order has no say."""
    by_id = np.argsort(np.fromiter(map(str, queries.names), object, queries.ids.size), kind="stable")
    turns = np.empty_like(by_id)
    turns[by_id] = random_stream(seed, "rerank depth bets").permutation(by_id.size)
    return turns


def _certify(
    rows: LabelledQueries, k: int | None, relevant: float | None, recall: float, options: Options
) -> RerankDepth:
    ranked, labels, queries = rows
    is_target, order = _targets(rows, k, relevant, options, CALIBRATION)
    targets = TargetRanks.of(ranked, is_target, _turns(queries, options.seed))
    depth, count = certified_depth(targets, recall, options.confidence), targets.sizes.size
    needed = None if depth else queries_needed(targets.missing, targets.sizes, recall, options.confidence)
    found = RerankDepth(
        depth,
        k,
        relevant,
        recall,
        options,
        calibration_queries=count,
        queries_left_out=queries.ids.size - count,
        queries_needed=needed,
        list_size=float(np.isfinite(ranked.scores).sum() / queries.ids.size),
        missing=float((targets.missing / targets.sizes).sum() / max(count, 1)),
        missing_targets=int(targets.missing.sum()),
        _curve=targets.recall_curve(),
    )
    advise_on_labels(ranked, labels, order, options)
    if k and relevant is None:
        advise_on_top(ranked, labels, is_target, k, options)
    warn_if_unjudged("y", labels, options)
    if depth is None:
        warn(found.guarantee, "no_depth", queries=count, needed=needed)
    elif options.confidence is None and found.missing and certified_depth(targets, recall, _SURE) is None:
        warn(
            f"The lists lack {found.missing:.1%} of the targets at any depth, and {count:,} queries cannot "
            f"show that whole lists hold over {percent(recall)}. If they do not, no depth is enough, and "
            f"finding one may be luck. Label more queries or lower the recall, until "
            f"{option('confidence', _SURE)} finds a depth too.",
            "lucky_depth",
            missing=found.missing,
            queries=count,
        )
    return found
