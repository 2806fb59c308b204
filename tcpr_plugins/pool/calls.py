"""The two calls that give rank intervals for one pool, or for several partly judged queries."""

from typing import Any

import numpy as np

from tcpr_plugins.base.aliases import Bands, Ids, Labels, Model, Rows, Scores
from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.checks import as_scores, check_same_length
from tcpr_plugins.base.errors import InputError, blaming
from tcpr_plugins.base.signatures import keywords_for, shows_options
from tcpr_plugins.inputs.columns import same_column_order
from tcpr_plugins.inputs.query_ids import QueryIds, as_query_ids, encode_queries
from tcpr_plugins.inputs.rows import count_rows, join_rows, row_index, warn_if_any_misaligned
from tcpr_plugins.options import Options, as_labels, check_options
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.plugins.envelopes import check_sizes
from tcpr_plugins.plugins.models import value_algorithm
from tcpr_plugins.plugins.scores import conformity_score
from tcpr_plugins.plugins.scoring import score_rows
from tcpr_plugins.pool.advice import advise_on_pool, advise_on_queries, warn_if_repeated
from tcpr_plugins.pool.in_memory import solve_pools
from tcpr_plugins.pool.result import RankIntervals, SplitQueries


@shows_options(Options)
def rank_intervals(
    model: Model,
    X_cal: Rows,
    y_cal: Labels,
    X_test: Rows,
    *,
    qid_cal: Ids | None = None,
    qid_test: Ids | None = None,
    alpha: float = 0.1,
    confidence: float | None = None,
    method: str = "adaptive",
    score: str = "rank",
    envelope: str = "exact",
    delta: float | None = None,
    ties: str = "model",
    y_is_rank: bool = False,
    bands: Bands | None = None,
    seed: int = 0,
    simulations: int = 100_000,
) -> RankIntervals:
    """Give each row of `X_test` an interval for its true rank among all n + m items. Rank 1 is the best.

    Args:
        model: A fitted model, the path of a saved one, a callable, or the result of `value_algorithm`.
        X_cal: The n calibration rows. They must be a random sample of the pool (all the items to rank), and
            the model must not have been trained on them.
        y_cal: The calibration rows' labels. Higher is better, and only their order matters.
        X_test: The m new rows.
        qid_cal: A query id for each calibration row. Pass it with `qid_test` to rank each query separately.
        qid_test: A query id for each test row.

    Returns:
        An interval for each row of `X_test`, with its guarantee.

    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> y = X[:, 0] + 0.1 * X[:, 1]
    >>> result = tcpr.rank_intervals(lambda rows: rows[:, 0], X[:400], y[:400], X[400:], alpha=0.1)
    >>> len(result), result.evaluate(y[400:]).fcp <= 0.1
    (600, True)
    """
    checked = check_options(**keywords_for(Options, locals()))
    labels = as_labels("y_cal", y_cal, checked)
    for name, X in (("X_cal", X_cal), ("X_test", X_test)):
        if X is None or count_rows(X) == 0:
            raise InputError(f"{name} is empty. Pass at least one row.")
    if (n := count_rows(X_cal)) is not None:
        check_same_length("X_cal", n, "y_cal", labels.size)
    queries = _queries(qid_cal, qid_test, labels.size, count_rows(X_test))
    if queries is None:
        check_sizes(labels.size, count_rows(X_test) or 1, checked.envelope)

    warn_if_any_misaligned(X_cal=X_cal, y_cal=y_cal, qid_cal=qid_cal)
    warn_if_any_misaligned(X_test=X_test, qid_test=qid_test)
    algorithm, X_test = value_algorithm(model), same_column_order(X_cal, X_test)
    if algorithm.pool_level:
        cal_scores, test_scores = _score_together(algorithm, X_cal, X_test, queries, checked.seed)
    else:
        with blaming("X_cal"):
            cal_scores = algorithm(X_cal)
        with blaming("X_test"):
            test_scores = algorithm(X_test)
    check_same_length("X_cal", cal_scores.size, "y_cal", labels.size)
    return _calibrate(cal_scores, labels, test_scores, queries, checked, row_index(X_test))


@shows_options(rank_intervals)
def from_scores(
    cal_scores: Scores,
    y_cal: Labels,
    test_scores: Scores,
    *,
    qid_cal: Ids | None = None,
    qid_test: Ids | None = None,
    alpha: float = 0.1,
    confidence: float | None = None,
    method: str = "adaptive",
    score: str = "rank",
    envelope: str = "exact",
    delta: float | None = None,
    ties: str = "model",
    y_is_rank: bool = False,
    bands: Bands | None = None,
    seed: int = 0,
    simulations: int = 100_000,
) -> RankIntervals:
    """Like `rank_intervals`, but from scores that you have already computed. Higher is better.

    Args:
        cal_scores: The model's scores for the n calibration items.
        test_scores: The model's scores for the m new items.

    Returns:
        An interval for each of `test_scores`, with its guarantee.

    >>> scores = np.random.default_rng(1).normal(size=1000)
    >>> result = tcpr.from_scores(scores[:400], scores[:400], scores[400:])  # a perfect model
    >>> result.evaluate(scores[400:]).fcp
    0.0
    """
    checked = check_options(**keywords_for(Options, locals()))
    # Copies, because the result keeps these and must not change with the caller's arrays.
    cal, test = as_scores("cal_scores", cal_scores).copy(), as_scores("test_scores", test_scores).copy()
    labels = as_labels("y_cal", y_cal, checked)
    check_same_length("cal_scores", cal.size, "y_cal", labels.size)
    queries = _queries(qid_cal, qid_test, cal.size, test.size)
    warn_if_any_misaligned(cal_scores=cal_scores, y_cal=y_cal, qid_cal=qid_cal)
    warn_if_any_misaligned(test_scores=test_scores, qid_test=qid_test)
    return _calibrate(cal, labels, test, queries, checked, row_index(test_scores))


def _queries(qid_cal: Ids, qid_test: Ids, n: int, m: int | None) -> SplitQueries | None:
    if qid_cal is None and qid_test is None:
        return None
    if qid_cal is None or qid_test is None:
        raise InputError("qid_cal and qid_test go together. Pass both, or neither for a single pool.")
    cal, test = encode_queries(as_query_ids("qid_cal", qid_cal), as_query_ids("qid_test", qid_test))
    check_same_length("qid_cal", cal.codes.size, "y_cal", n)
    if m is not None:
        check_same_length("qid_test", test.codes.size, "the test set", m)
    return cal, test


def _score_together(
    algorithm: ValueAlgorithm, X_cal: Rows, X_test: Rows, queries: SplitQueries | None, seed: int
) -> list[FloatArray]:
    """Call a pool-level algorithm once for each pool."""
    rows = join_rows(X_cal, X_test)
    pools = queries and QueryIds(queries[0].ids, np.concatenate([part.codes for part in queries]))
    with blaming("X_cal and X_test"):
        return np.split(score_rows(algorithm, rows, pools, seed, "pool"), [count_rows(X_cal) or 0])


def _calibrate(
    cal: FloatArray,
    labels: FloatArray,
    test: FloatArray,
    queries: SplitQueries | None,
    options: Options,
    index: Any,
) -> RankIntervals:
    score = conformity_score(options.score)
    if queries is None:
        check_sizes(cal.size, test.size, options.envelope)
        (pool,) = solve_pools([(cal, labels, test)], score, options)
        warn_if_repeated(pool)
        advise_on_pool(pool.sample, pool.thresholds, pool.band_counts(options), pool.own_options(options))
        return RankIntervals(options, (pool,), None, index)
    cal_queries, test_queries = queries
    check_same_length("qid_test", test_queries.codes.size, "the test set", test.size)
    rows = zip(cal_queries.rows, test_queries.rows, strict=True)
    pools = solve_pools([(cal[known], labels[known], test[new]) for known, new in rows], score, options)
    advise_on_queries(pools, options)
    return RankIntervals(options, pools, queries, index)
