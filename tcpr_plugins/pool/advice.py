"""Warnings about a calibration that went through but may not mean what the user hopes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import warn
from tcpr_plugins.core.levels import SMALLEST_DELTA, smallest_calibration_size
from tcpr_plugins.core.ranks import mid_ranks
from tcpr_plugins.inputs.rows import row_index
from tcpr_plugins.options import Options
from tcpr_plugins.plugins.envelopes import envelope
from tcpr_plugins.pool.calibration_set import Sample, band_counts
from tcpr_plugins.pool.in_memory import SolvedPool

_FALSE_ALARM = 0.001  # The chance that a truly random sample is called suspect, over all pools of a call.
_CLEAR = 3.0  # Standard deviations of Spearman's correlation under no association.


def advise_on_pool(sample: Sample, thresholds: FloatArray, counts: IntArray, options: Options) -> None:
    """Warn about a single pool, whose bands hold `counts` test items."""
    m = int(counts.sum())
    _advise_on_samples([(sample, m)], options)
    size = sample.size + m
    if not np.isinf(thresholds[counts > 0]).any():
        return
    if options.bands is None:
        needed = smallest_calibration_size(m, options.alpha, options.confidence, options.delta)
        if needed > sample.size:  # Otherwise it is the score itself that is infinite.
            warn(
                f"Too few calibration items: with n = {sample.size:,}, every interval is the full range "
                f"1..{size:,}. These levels need n of at least {needed:,}; or ask for looser ones."
            )
        return
    edges = (0.0, *options.bands, 1.0)
    short = [
        f"{edges[band]:g}-{edges[band + 1]:g} has {rows.size:,} and needs at least "
        f"{smallest_calibration_size(int(counts[band]), options.alpha, options.confidence, sample.delta):,}"
        for band, (rows, k) in enumerate(sample.bands(size, counts, options))
        if k > rows.size and counts[band]
    ]
    if short:
        warn(
            "Too few calibration items in some bands, whose intervals are the full range: "
            f"{'; '.join(short)}. Widen those bands or label more items."
        )


def advise_on_queries(pools: Sequence[SolvedPool], options: Options) -> None:
    """Warn about the pools of many queries, once for each cause."""
    asked = [pool for pool in pools if pool.m]
    _advise_on_samples([(pool.sample, pool.m) for pool in asked if pool.n], options)
    short = [
        pool
        for pool in asked
        if np.isinf(pool.thresholds[band_counts(pool.test.predicted_ranks, pool.size, options) > 0]).any()
    ]
    if not short:
        return
    needed = min(
        smallest_calibration_size(m, options.alpha, options.confidence, options.delta)
        for m in {pool.m for pool in short}
    )
    cure = "For queries with no labels of their own, use calibrate_queries."
    if not any(pool.n for pool in asked):
        cure = f"No id in qid_test occurs in qid_cal: check that both have the same type. {cure}"
    warn(
        f"Too few calibration items in {len(short):,} of {len(asked):,} queries, whose intervals are the "
        f"full range. These levels need at least {needed:,} judged items in a "
        f"{'query' if options.bands is None else 'band of a query'}. {cure}"
    )


def warn_if_misaligned(rows_name: str, rows: Any, name: str, labels: Any) -> None:
    """Warn if two pandas objects list the same items in different orders."""
    ours, theirs = row_index(rows), row_index(labels)
    if ours is None or theirs is None or ours.equals(theirs) or set(ours) != set(theirs):
        return
    warn(
        f"{name} has the index of {rows_name} in another order, but rows are paired by position. Pass "
        f"{name}.loc[{rows_name}.index], or {name}.to_numpy() if the positions are right."
    )


def warn_if_repeated(pool: SolvedPool) -> None:
    """Warn if the calibration rows are among the test rows too: each then ties with its copy."""
    if not 50 <= pool.n <= pool.m:  # Below that, the gap tested for could be chance.
        return
    paired = np.mean(pool.sample.predicted_ranks % 1 > 0)
    if paired > 0.5 and paired - np.mean(pool.test.predicted_ranks % 1 > 0) > 0.5:
        warn(
            "The calibration scores are repeated among the test scores, so the calibration rows seem to be "
            "in the test set too and are ranked twice. Pass only the other rows as the test set."
        )


def runs_with(first: FloatArray, second: FloatArray) -> int:
    """Return 1 or -1 if two rankings clearly agree or disagree, and otherwise 0."""
    return _direction(*_rank_covariance(first, second))


def warn_if_reversed(covariance: float, variance: float, options: Options) -> None:
    """Warn if the summed rank covariance of labels and scores is far below 0, given its null variance."""
    if _direction(covariance, variance) < 0:
        cure = (
            "y_is_rank=True reads 1 as the best: drop it if a higher label is better"
            if options.y_is_rank
            else "If the labels are ranks with 1 the best, pass y_is_rank=True"
        )
        warn(f"The labels run against the scores. {cure}. If a lower score is better, negate the scores.")


def _advise_on_samples(samples: Sequence[tuple[Sample, int]], options: Options) -> None:
    """Each entry is a pool's sample and its number of test items."""
    if not samples:
        return
    if all((sample.predicted_ranks == (sample.size + m + 1) / 2).all() for sample, m in samples) and any(
        sample.size > 1 for sample, _ in samples
    ):
        warn(
            "The scores are constant, so the model ranks nothing and the intervals say nothing. Check that "
            "it was trained on enough rows, and is given the right columns."
        )
    several = [sample for sample, _ in samples if sample.size > 1]
    if several and all(np.ptp(sample.labels) == 0 for sample in several):
        warn(
            "The calibration labels are constant (all equal), so the intervals describe only the rule for "
            "ties. Check the label column."
        )
    covariance, variance = np.sum([_rank_covariance(each.labels, each.scores) for each, _ in samples], axis=0)
    warn_if_reversed(covariance, variance, options)

    level = max(_FALSE_ALARM / len(samples), SMALLEST_DELTA)
    if suspect := sum(not _looks_random(sample, m, level) for sample, m in samples):
        where = f" in {suspect:,} of {len(samples):,} queries" if len(samples) > 1 else ""
        warn(
            f"The calibration rows are not a random sample of the pool{where}: their predicted ranks are "
            "spread too unevenly. The guarantee does not hold. Draw them uniformly from the same items as "
            "the test rows."
        )


def _direction(covariance: float, variance: float) -> int:
    return int(np.sign(covariance)) if variance > 0 and abs(covariance) > _CLEAR * math.sqrt(variance) else 0


def _rank_covariance(first: FloatArray, second: FloatArray) -> tuple[float, float]:
    """Return the summed product of centred ranks, and its variance if the two were unrelated."""
    left, right = (mid_ranks(values) - (values.size + 1) / 2 for values in (first, second))
    return float(left @ right), float(left @ left) * float(right @ right) / max(1, first.size - 1)


def _looks_random(sample: Sample, m: int, level: float) -> bool:
    """The keyed ranks of a random sample have the law of its true ranks, so they keep to an envelope."""
    bounds, path = envelope(sample.size, m, level), np.sort(sample.keyed_ranks)
    return bool(((bounds.lower <= path) & (path <= bounds.upper)).all())
