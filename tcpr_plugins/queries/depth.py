"""How deep must a list be reranked? Certify a depth on fully labelled queries."""

from __future__ import annotations

import numpy as np

from tcpr_plugins.base.aliases import GroupSizes, Ids, Labels, Model, Rows, Scores
from tcpr_plugins.base.arrays import BoolArray
from tcpr_plugins.base.checks import check_level
from tcpr_plugins.base.errors import InputError, blaming, warn
from tcpr_plugins.base.messages import worded
from tcpr_plugins.base.signatures import shows_options
from tcpr_plugins.base.streams import CALIBRATION, NEW
from tcpr_plugins.core.queries.ranks import RankedQueries
from tcpr_plugins.inputs.matrices import Matrix
from tcpr_plugins.inputs.query_ids import as_queries
from tcpr_plugins.inputs.rows import warn_if_any_misaligned
from tcpr_plugins.inputs.score_columns import is_column
from tcpr_plugins.options import Options
from tcpr_plugins.plugins.models import value_algorithm
from tcpr_plugins.plugins.scoring import score_rows
from tcpr_plugins.queries.labelled import given_scores, query_scores, scored_by
from tcpr_plugins.queries.rerank.catalogue import catalogue_depth
from tcpr_plugins.queries.rerank.evaluation import DepthEvaluation, evaluate_depth, within_depth
from tcpr_plugins.queries.rerank.facts import DepthFacts
from tcpr_plugins.queries.rerank.goal import Goal
from tcpr_plugins.queries.rerank.lists import Lists, as_docno, tie_keys, untied
from tcpr_plugins.queries.rerank.metric import metric_depth
from tcpr_plugins.queries.rerank.recall import recall_depth
from tcpr_plugins.queries.rerank.report import DepthReport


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
    metric: str | None = None,
    max_loss: float | None = None,
    reranker: Model | Scores | None = None,
    docno: Ids | None = None,
) -> RerankDepth:
    """Find the least depth of a ranker's list that keeps `recall` of a new query's targets, or a `metric`.

    Args:
        model: A fitted model, the path of a saved one, a callable, or the result of `value_algorithm`.
        X: The rows of queries that the model did not train on, drawn as the new ones will be.
        y: Their grades or, for recall, an expensive model's scores. Higher is better.
        qid: A query id for each row: any hashable values, with the rows in any order.
        group: In place of `qid`, the sizes of consecutive queries.
        k: The targets are a query's true top k, or all of a shorter list. 10 unless `relevant` is given.
        recall: The share of the targets to keep, as a mean over queries.
        confidence: None: that mean is over the calibration queries' draw too. A number: with this
            probability, the mean over all later queries meets the goal. With `metric`, None means 0.9.
        relevant: The targets are the items labelled this or better; with `k`, those of the top k. Queries
            with none are left out of the calibration and of the promise. With any `metric` but nDCG, the
            least grade that is relevant, 1 by default; no query is left out.
        seed: For ties, and the order in which `confidence` takes the queries.
        metric: In place of `recall`: nDCG@k, RR@k, P@k, R@k or Success@k, as in "nDCG@10".
        max_loss: How far the metric's mean may fall below that of reranking whole lists. 0.02 by default.
        reranker: For a metric: the expensive model, or a column of its scores.
        docno: For a metric: each row's document id. Ties in either score then go by falling id, as in
            trec_eval, and otherwise at random.

    Returns:
        The depth with its guarantee. With too few queries the depth is None, and a warning says why.

    >>> X = np.random.default_rng(0).normal(size=(10_000, 2))
    >>> y = X[:, 0] + 0.3 * X[:, 1]
    >>> tcpr.rerank_depth(lambda rows: rows[:, 0], X, y, group=[100] * 100, k=10, recall=0.9).depth
    15
    """
    goal = Goal.parse(locals())
    goal.check_reranker(given=reranker is not None)
    with blaming("reranker"):
        expensive = None if reranker is None or is_column(reranker) else value_algorithm(reranker)
    rows = scored_by(model, X, y, qid, group, goal.options)[1]
    warn_if_any_misaligned(X=X, reranker=reranker, docno=docno)
    docno = as_docno(docno, rows.labels.size)
    if expensive is not None:
        with blaming("reranker"):
            reranker = score_rows(expensive, X, rows.queries, goal.options.seed, f"{CALIBRATION} reranker")
    return certify(Lists.of(rows, reranker, docno), goal)


class RerankDepth(DepthReport):
    """How many of a new query's first items to pass on. Made by `rerank_depth`, `from_scores` or `load`.

    Attributes:
        depth: The certified depth, never below `k`; or None if there is none.
        k: The size of the true top that is to be kept, or None for all the relevant items. For a metric,
            its cutoff.
        relevant: The least label that is relevant, or None.
        recall: The share of the targets that is promised; None for a metric.
        metric: The metric's name, or None.
        max_loss: How much of the metric may be lost, or None.
        options: Its `confidence`, `ties`, `y_is_rank` and `seed` are those of the call.
        calibration_queries: The number of calibration queries; for recall, of those that have a target.
        queries_left_out: The number that have none.
        queries_needed: Without a depth, how many queries with a target would give one; None if none would.
            For a metric, about how many would certify `estimated_depth`, or a depth just above it.
        list_size: The mean number of scored items in a calibration query.
        measured_items: If the truth covers only the first items of the lists, the least and the most that it
            does. The promise is then about those items. Otherwise None.
        graded_items: For a metric, about where the grades stop, if the reranker went on. Otherwise None.
        missing: The mean share of a calibration query's targets that its list lacks: lost at every depth.
        missing_targets: Their number, in all the queries.
        tied_targets: The share of the targets that the rule for equal labels chose.
        judged_only: Whether some items had no label, and so were no targets.
        by_docno: Whether ties go by `docno`.
        unscored_items: How many items the reranker skipped among those it scored. They rank last.
        first_stage: The metric's mean with no reranking, or None.
        teacher_conditions: What the guarantee assumes of a `DistillationCalibrator`'s teacher.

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
        metric: str | None = None,
        max_loss: float | None = None,
        reranker: Scores | None = None,
        docno: Ids | None = None,
    ) -> RerankDepth:
        """Do what `rerank_depth` does, from scores that are already computed.

        Args:
            scores: The cheap model's score for each row, higher being better. Minus infinity marks an item
                that its list lacks, as in the frame of `read_trec`: no depth reaches it. With no `qid` or
                `group`, a matrix with a row for each query; `y` then has its shape, and may be sparse.
            reranker: For a metric: the expensive model's scores, with NaN or minus infinity for the items
                beyond those that it reranked.

        Returns:
            The depth with its guarantee.

        >>> tcpr.RerankDepth.from_scores([3, 2, 1] * 20, [2, 0, 1] * 20, group=[3] * 20, k=2).depth
        3
        """
        goal = Goal.parse(locals())
        if reranker is None and (matrix := Matrix.of(scores, qid, group)):
            y = matrix.beside("y", y, sparse=True)
            if facts := catalogue_depth(matrix, y, goal):
                return announced(facts)
        return certify(_given_lists(goal, scores, y, qid, group, reranker, docno), goal)

    def keep(
        self,
        scores: Scores,
        *,
        qid: Ids | None = None,
        group: GroupSizes | None = None,
        docno: Ids | None = None,
    ) -> BoolArray:
        """Mark the rows of new queries to pass on: each one's first `depth`, or all if that is None.

        For recall, a tie across the cut is kept whole. The guarantee holds too if you cut at exactly `depth`
        and break the tie in any way. For a metric the cut is exact, and ties go as they did in calibration.

        Args:
            scores: The calibrated model's scores for all the rows of one or more queries.
            qid: A query id for each row. Random ties are drawn from it and the query's scores.
            group: In place of `qid`, the sizes of consecutive queries.
            docno: Each row's document id, if a depth for a metric was calibrated with them.

        Returns:
            A mask in the order of the rows, or in the shape of a matrix of scores.
        """
        if matrix := Matrix.of(scores, qid, group):
            if not self.metric and (highest := matrix.highest(self.depth)) is not None:
                return highest
            (qid, group), docno = matrix.queries, matrix.flat_ids("docno", docno)
            return self.keep(matrix.scores, qid=qid, group=group, docno=docno).reshape(matrix.values.shape)
        values = query_scores(scores, unlisted=True)
        warn_if_any_misaligned(scores=scores, qid=qid, docno=docno)
        queries = as_queries(qid, group, "scores", values.size)
        ranked = RankedQueries.sort(values, queries.codes)
        is_kept = within_depth(ranked, self.depth)
        if self.metric and self.depth and (ranked.rank_at[is_kept] > self.depth).any():
            self._check_docno(docno)
            ids = as_docno(docno, values.size) if self.by_docno else None
            keys = tie_keys(ranked, queries, ids, self.options.seed, NEW)
            is_kept &= (
                ranked.ranks_in(untied(ranked, np.arange(values.size), ranked.scores, keys)) <= self.depth
            )
        return ranked.by_row(is_kept).copy()

    def evaluate(
        self,
        scores: Scores,
        y: Labels,
        *,
        qid: Ids | None = None,
        group: GroupSizes | None = None,
        reranker: Scores | None = None,
        docno: Ids | None = None,
        false_alarm: float = 0.01,
    ) -> DepthEvaluation:
        """Measure what the depth loses on other queries, and raise the alarm if that is too much.

        The queries must be labelled or reranked in full, and come in the order in which they arrived. A log
        may be checked again whenever it grows, always from its start.

        Args:
            scores: The calibrated model's scores.
            y: The labels, running the same way as in calibration.
            qid: A query id for each row. A query that is asked twice needs two.
            group: In place of `qid`, the sizes of consecutive queries.
            reranker: For a metric: the expensive model's scores.
            docno: Each row's document id, if a depth for a metric was calibrated with them.
            false_alarm: The most chance of ever raising the alarm while the depth loses no more than allowed.

        Returns:
            The recall or the metric and the number of rows kept, as means over the queries, and the alarm.
        """
        false_alarm = check_level("false_alarm", false_alarm)
        return self._evaluate(_given_lists(self._goal, scores, y, qid, group, reranker, docno), false_alarm)

    def _evaluate(self, lists: Lists, false_alarm: float) -> DepthEvaluation:
        self._check_docno(lists.docno)
        return evaluate_depth(self, lists, false_alarm)

    def _check_docno(self, docno: Ids | None) -> None:
        if self.by_docno and docno is None:
            raise InputError(
                f"This depth was certified with ties broken by document id. Pass {worded('docno', '--id')}.",
                code="no_docno",
            )


def certify(lists: Lists, goal: Goal) -> RerankDepth:
    """Certify a depth on checked lists."""
    return announced(metric_depth(lists, goal) if goal.metric else recall_depth(lists.rows, goal))


def announced(facts: DepthFacts) -> RerankDepth:
    """Return the result, with a warning if it has no depth."""
    found = RerankDepth(**vars(facts))
    if found.depth is None:
        warn(found.guarantee, "no_depth", queries=found.calibration_queries, needed=found.queries_needed)
    return found


def _given_lists(
    goal: Goal,
    scores: Scores,
    y: Labels,
    qid: Ids,
    group: GroupSizes,
    reranker: Scores | None,
    docno: Ids | None,
) -> Lists:
    goal.check_reranker(given=reranker is not None)
    if matrix := Matrix.of(scores, qid, group):
        matrix, y = matrix.with_labels(y)
        scores, (qid, group) = matrix.scores, matrix.queries
        reranker, docno = matrix.flat("reranker", reranker), matrix.flat_ids("docno", docno)
    rows = given_scores(scores, y, qid, group, goal.options, unlisted=True)
    warn_if_any_misaligned(scores=scores, reranker=reranker, docno=docno)
    return Lists.of(rows, reranker, docno)
