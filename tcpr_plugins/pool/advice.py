"""Warnings about a calibration that went through but may not mean what the user hopes."""

import math
from collections.abc import Sequence

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import warn
from tcpr_plugins.base.messages import option, worded
from tcpr_plugins.core.hypergeometric import lower_quantiles
from tcpr_plugins.core.levels import SMALLEST_DELTA, smallest_calibration_size
from tcpr_plugins.core.ranks import sorted_mid_ranks
from tcpr_plugins.options import Options, band_cuts
from tcpr_plugins.plugins.envelopes import envelope
from tcpr_plugins.pool.bands import count_with_margin
from tcpr_plugins.pool.calibration_set import Sample
from tcpr_plugins.pool.in_memory import SolvedPool
from tcpr_plugins.results.advice import rank_covariance, warn_if_reversed, warn_if_unjudged
from tcpr_plugins.results.slices import slice_edges, slice_name
from tcpr_plugins.results.wording import joint_confidence, looser_levels, percent

_FALSE_ALARM = 0.001  # The chance that a truly random sample is called suspect, over all pools of a call.
_TYPICAL = 3.0  # Standard deviations of a rank, within which no sample is called suspect.
_SMALL_POOL = 10_000  # Up to here, testing each rank costs far less than an envelope.


def advise_on_pool(sample: Sample, thresholds: FloatArray, counts: IntArray, options: Options) -> None:
    """Warn about a single pool, whose bands hold `counts` test items."""
    m = int(counts.sum())
    _advise_on_samples([(sample, m)], options)
    size = sample.size + m
    if not np.isinf(thresholds[counts > 0]).any():
        return
    if options.bands is None:
        needed = smallest_calibration_size(m, options.alpha, options.confidence, options.delta)
        if needed > sample.size:  # Otherwise it is the error measure that is infinite.
            warn(
                f"Too few calibration items: with {sample.size:,}, every interval is the full range "
                f"1..{size:,}. Label at least {needed:,} items, or {looser_levels(options)}.",
                "too_few_items",
                needed=needed,
            )
        return
    _advise_on_bands(sample, counts, options)


def _advise_on_bands(sample: Sample, counts: IntArray, options: Options) -> None:
    size = sample.size + int(counts.sum())
    edges = slice_edges(band_cuts(options), size)
    short, enough = {}, 0.0
    for band, (rows, k) in enumerate(sample.bands(size, counts, options)):
        if k <= rows.size or not (m := int(counts[band])):
            continue
        needed = smallest_calibration_size(m, options.alpha, options.confidence, sample.delta)
        short[slice_name(edges[band], edges[band + 1])] = rows.size, needed
        enough = max(enough, count_with_margin(needed) * size / (rows.size + m))
    if not short:
        return
    n = max(math.ceil(enough), sample.size + 1) if enough < size else None
    more = "These bands are so narrow that no random sample is sure to fill them"
    if n:
        more = f"A random sample of {n:,} items would almost certainly fill them"
    found = "; ".join(
        f"{name} has {has:,} and needs at least {needs:,}" for name, (has, needs) in short.items()
    )
    warn(
        f"Too few calibration items in some bands, so their intervals are the full range: {found}. {more}. "
        f"Widen those bands, or pass {option('bands', 'auto')}.",
        "too_few_items",
        needed=n,
        bands=short,
    )


def advise_on_queries(pools: Sequence[SolvedPool], options: Options) -> None:
    """Warn about the pools of many queries, once for each cause."""
    asked = [pool for pool in pools if pool.m]
    _advise_on_samples([(pool.sample, pool.m) for pool in asked if pool.n], options)
    unbounded = [pool for pool in asked if math.inf in pool.thresholds.tolist()]
    short = [pool for pool in unbounded if np.isinf(pool.thresholds[pool.band_counts(options) > 0]).any()]
    if not short:
        return
    needed = max(
        smallest_calibration_size(m, options.alpha, options.confidence, options.delta)
        for m in {pool.m for pool in short}
    )
    fix = f"For queries with no labels of their own, use {worded('calibrate_queries', '`tcpr queries`')}."
    if unmatched := not any(pool.n for pool in asked):
        fix = f"No id in qid_test occurs in qid_cal. Check that both have the same type. {fix}"
    where, unit = ("", "query") if options.bands is None else (" in some bands", "band of a query")
    warn(
        f"Too few calibration items in {len(short):,} of {len(asked):,} queries, so their intervals are the "
        f"full range{where}. This alpha and confidence need at least {needed:,} labelled items in each "
        f"{unit}. {fix}",
        "too_few_items",
        needed=needed,
        queries=len(short),
        unmatched=unmatched,
    )


def advise_on_candidates(options: Options, bands: int) -> None:
    """Warn that `top_k_candidates`, which needs every band to hold at once, lacks each band's confidence."""
    if options.confidence is None or bands == 1:
        return
    joint = float(joint_confidence(options.confidence, bands))
    holds = f"holds only with probability at least {percent(joint)}" if joint else "has no guarantee"
    warn(
        f"With bands, confidence={options.confidence:.10g} applies to each of the {bands} bands separately. "
        f"top_k_candidates relies on all of them at once, so its result {holds}. Use shortlist, or "
        "calibrate without bands.",
        "confidence_per_band",
        joint=joint,
    )


def advise_on_test_labels(
    pools: Sequence[SolvedPool], y_test: Sequence[FloatArray], options: Options
) -> None:
    """Warn of a code for "not judged" that the calibration labels never had."""
    sign = -1.0 if options.y_is_rank else 1.0
    if min(labels.min(initial=0) for labels in y_test) < 0 and not any(
        (sign * pool.sample.labels < 0).any() for pool in pools
    ):
        warn_if_unjudged("y_test", sign * np.concatenate(y_test), options)


def warn_if_repeated(pool: SolvedPool) -> None:
    """Warn if the calibration rows are among the test rows too: each then ties with its copy."""
    if not 50 <= pool.n <= pool.m:  # Below that, the gap tested for could be chance.
        return
    paired = np.mean(pool.sample.predicted_ranks % 1 > 0)
    if paired > 0.5 and paired - np.mean(pool.test.predicted_ranks % 1 > 0) > 0.5:
        warn(
            "The calibration scores also appear among the test scores. The calibration rows seem to be in "
            "the test set too, so they are ranked twice. Remove them from the test set.",
            "repeated_rows",
        )


def _advise_on_samples(samples: Sequence[tuple[Sample, int]], options: Options) -> None:
    """Each entry is a pool's sample and its number of test items."""
    if not samples:
        return
    if all((sample.predicted_ranks == (sample.size + m + 1) / 2).all() for sample, m in samples) and any(
        sample.size > 1 for sample, _ in samples
    ):
        warn(
            "The scores are constant, so the model does not rank the items and the intervals tell you "
            "nothing. Check that the model was trained on enough rows and is given the right columns.",
            "constant_scores",
        )
    several = [sample for sample, _ in samples if sample.size > 1]
    if several and all(np.ptp(sample.labels) == 0 for sample in several):
        warn(
            "The calibration labels are constant (all equal), so the intervals only reflect how ties are "
            "broken. Check the label column.",
            "constant_labels",
        )
    warn_if_unjudged("y_cal", np.concatenate([sample.labels for sample, _ in samples]), options)
    covariance, variance = np.sum([_agreement(sample) for sample, _ in samples], axis=0)
    warn_if_reversed(covariance, variance, options)

    level = max(_FALSE_ALARM / len(samples), SMALLEST_DELTA)
    if suspect := sum(not _looks_random(sample, m, level) for sample, m in samples):
        where = f" in {suspect:,} of {len(samples):,} queries" if len(samples) > 1 else ""
        warn(
            f"The calibration rows are not a random sample of the pool{where}: their predicted ranks are "
            "spread too unevenly. The guarantee does not hold. Draw the calibration rows uniformly at "
            "random from the same items as the test rows.",
            "not_random",
            pools=suspect,
        )


def _agreement(sample: Sample) -> tuple[float, float]:
    """Compare the labels' ranks with the predicted ones. The true order is known, which spares a sort."""
    ascending = np.empty(sample.size)
    ascending[sample.size - 1 - sample.places] = sample.labels
    by_label = sorted_mid_ranks(ascending, ascending)[::-1][sample.places]
    return rank_covariance(by_label, sample.predicted_ranks)


def _looks_random(sample: Sample, m: int, level: float) -> bool:
    """The keyed ranks of a random sample have the law of its true ranks, so they keep to an envelope."""
    n, path = sample.size, np.sort(sample.keyed_ranks)
    # Most paths are plainly typical, which spares building an envelope for each of many queries.
    shares = np.arange(1, n + 1) / (n + 1)
    variances = shares * (1 - shares) * (m * (n + m + 1.0) / (n + 2))
    if (np.square(path - shares * (n + m + 1)) <= _TYPICAL**2 * variances).all():
        return True
    # To leave the envelope, the count of sampled items above some one rank must be rarer than `level`.
    if n + m <= _SMALL_POOL:
        fewest, counts = lower_quantiles(n, m, level), path.searchsorted(np.arange(n + m + 1), side="right")
        if ((fewest <= counts) & (counts <= n - fewest[::-1])).all():
            return True
    bounds = envelope(n, m, level)
    return bool(((bounds.lower <= path) & (path <= bounds.upper)).all())
