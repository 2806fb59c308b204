"""What can be said of a solved pool once the test labels are known."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.core.ranks import pool_keyed_order, ranks_by_label
from tcpr_plugins.core.scores import Items, UnreadPool, looks_up_scores
from tcpr_plugins.options import Options
from tcpr_plugins.plugins.scores import conformity_score
from tcpr_plugins.pool.in_memory import SolvedPool, intervals_of, sorted_pool
from tcpr_plugins.results.advice import runs_with

_ENOUGH_TO_TELL = 2_000  # Test rows that show which way their labels run.


def pool_labels(
    pools: Sequence[SolvedPool],
    y_test: Sequence[FloatArray],
    y_cal: Sequence[FloatArray] | None,
    options: Options,
) -> list[FloatArray]:
    """Join each pool's calibration and test labels on one scale, signed so that higher is better."""
    sign = -1.0 if options.y_is_rank else 1.0
    if y_cal is None:
        known = [
            -_pool_ranks(pool, test) if options.y_is_rank else pool.sample.labels
            for pool, test in zip(pools, y_test, strict=True)
        ]
    else:
        # The calibration order is known, so it tells which way the new scale runs.
        for trial in (sign, -sign):
            known = [trial * labels for labels in y_cal]
            if all(_keeps_order(pool.sample.labels, new) for pool, new in zip(pools, known, strict=True)):
                sign = trial
                break
        else:
            raise InputError(
                "y_cal orders the calibration items differently from the labels used for calibration. Pass "
                "the same items, in the same row order, on the scale of y_test.",
                code="other_order",
            )
    return [np.concatenate([cal, sign * test]) for cal, test in zip(known, y_test, strict=True)]


def pool_true_ranks(pool: SolvedPool, labels: FloatArray, options: Options) -> IntArray:
    """Return the true ranks of the calibration items and then the test items, with the same tie keys."""
    keyed = partial(pool_keyed_order, pool.sample.keyed_ranks, pool.test.scores, options.seed, pool.number)
    return ranks_by_label(labels, keyed, options.ties, options.seed, pool.number)


def warn_if_reordered(pools: Sequence[SolvedPool], ranks: Sequence[IntArray]) -> None:
    """Warn if the true ranks put the calibration items in another order than they were calibrated in."""
    for pool, found in zip(pools, ranks, strict=True):
        if not np.array_equal(np.argsort(found[: pool.n]), np.argsort(pool.sample.places)):
            warn(
                "y_cal has different ties from the labels used for calibration, so the guarantee does not "
                "cover the order that is measured here. To cover it, calibrate on these labels.",
                "other_ties",
            )
            return


def warn_if_flipped(pool: SolvedPool, test_ranks: IntArray) -> None:
    """Warn if the test labels run against the scores although the calibration labels run with them."""
    first = slice(_ENOUGH_TO_TELL)
    predicted = pool.test.predicted_ranks[first]
    if (predicted - predicted.mean()) @ test_ranks[first] > 0:  # The usual case, with no sort.
        return
    against = runs_with(-test_ranks[first].astype(np.float64), pool.test.scores[first]) < 0
    if against and runs_with(pool.sample.labels, pool.sample.scores) > 0:
        warn(
            "y_test looks reversed: it disagrees with the scores, while the calibration labels agree with "
            "them. Put y_test on the scale of the calibration labels, or pass y_cal on the scale of y_test.",
            "reversed_test_labels",
        )


def oracle_lengths(pool: SolvedPool, cal_true_ranks: IntArray, options: Options) -> IntArray:
    """Return the interval lengths at the same order statistic of the true calibration errors."""
    if pool.n == 0 or pool.m == 0:
        return pool.upper - pool.lower + 1
    options = pool.own_options(options)
    score, sample = conformity_score(options.score), pool.sample
    unread = UnreadPool(pool.size), None
    scores, order = sorted_pool(sample.scores, pool.test.scores) if looks_up_scores(score) else unread
    true_errors = score(cal_true_ranks, Items(sample.scores, sample.predicted_ranks), scores)
    bands = sample.bands(pool.size, pool.band_counts(options), options)
    thresholds = np.array([np.sort(np.append(true_errors[rows], np.inf))[k - 1] for rows, k in bands])
    lower, upper = intervals_of(pool.test, score, thresholds, scores, order, options)
    return upper - lower + 1


def _keeps_order(old: FloatArray, new: FloatArray) -> bool:
    return bool((np.diff(new[np.lexsort((new, old))]) >= 0).all())


def _pool_ranks(pool: SolvedPool, test_ranks: FloatArray) -> FloatArray:
    """Put calibration ranks on the scale of `test_ranks`, if they only run from 1 to n."""
    ranks = -pool.sample.labels
    if pool.n == 0 or pool.m == 0 or not np.array_equal(np.sort(ranks), np.arange(1, pool.n + 1)):
        return ranks
    free = np.setdiff1d(np.arange(1.0, pool.size + 1), test_ranks)
    if free.size != pool.n or test_ranks.max() <= pool.m:
        raise InputError(
            "The calibration labels were ranks among the calibration items alone, and y_test does not hold "
            "distinct ranks in the whole pool. Pass y_cal too, on the scale of y_test."
        )
    return free[pool.sample.places]
