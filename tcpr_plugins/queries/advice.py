"""Warnings about a calibration on whole queries."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.base.errors import warn
from tcpr_plugins.base.messages import option, worded
from tcpr_plugins.core.queries.ranks import RankedQueries, order_within
from tcpr_plugins.core.queries.thresholds import smallest_query_count
from tcpr_plugins.core.ranks import in_ranks, slice_of
from tcpr_plugins.options import Options, band_cuts
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.queries.targets import relevant_items
from tcpr_plugins.results.advice import warn_if_reversed
from tcpr_plugins.results.slices import slice_edges, slice_name

# The details that change a booster's scores, and that survive saving it to a file.
_TELLING_DETAILS = ("rounds", "output", "absent")
_MANY_QUERIES, _MANY_SHARE = 5, 0.2
_FEW_ITEMS = 0.05


def advise_on_labels(queries: RankedQueries, labels: FloatArray, order: IntArray, options: Options) -> None:
    """Warn if labels, by position, or scores rank nothing, or if they run against each other."""
    if not (listed := queries.scores > -np.inf).any():
        return
    if not listed.all():  # Good items that a list lacks sit at its very end, and would look like a reversal.
        sizes, labels = np.bincount(queries.query_at[listed]), labels[listed]
        queries = RankedQueries(sizes[sizes > 0], queries.rows[listed], queries.scores[listed])
        order = order_within(-labels, queries.sizes)
    if queries.sizes.max() == 1:
        warn(
            "Every calibration query has only one item, so there is no ranking to check. Make sure that qid "
            "holds the query's id and not the item's.",
            "one_item_queries",
        )
        return
    middle = (queries.size_at + 1) / 2
    by_label = queries.mid_ranks(labels[order]) - middle
    by_score = queries.predicted_ranks[order] - middle
    label_spread, score_spread = (np.add.reduceat(x * x, queries.starts) for x in (by_label, by_score))
    if not score_spread.any():
        warn(
            "The scores are constant within every query, so the model does not rank the items. Check that "
            "it was trained on enough rows and is given the right columns.",
            "constant_scores",
        )
    if not label_spread.any():
        warn(
            "The calibration labels are constant (all equal) within every query, so the result only "
            "reflects how ties are broken. Check the label column.",
            "constant_labels",
        )
    variance = (label_spread * score_spread / np.maximum(queries.sizes - 1, 1)).sum()
    warn_if_reversed(float((by_label * by_score).sum()), float(variance), options)


def advise_on_equal_labels(queries: RankedQueries, labels: FloatArray, options: Options) -> None:
    """Warn if many queries have one label for all their items, or for nearly all, as with clicks."""
    lowest, highest = (each.reduceat(labels, queries.starts) for each in (np.minimum, np.maximum))
    is_flat = (lowest == highest)[queries.sizes > 1]
    effect = "count as perfectly ranked, so the other queries may miss more than alpha"
    if options.ties != "model":
        effect = "get a random true order, which widens every interval"
    cause = f"all labels are equal. With {option('ties', options.ties)}, those queries {effect}"
    if is_flat.all():  # `advise_on_labels` says so.
        return
    if options.ties == "model" and not _are_many(is_flat):
        better = np.add.reduceat(labels > lowest[queries.query_at], queries.starts, dtype=np.int64)
        is_flat = (better <= _FEW_ITEMS * queries.sizes)[queries.sizes > 1]
        cause = (
            f"at least {1 - _FEW_ITEMS:.0%} of the items share the lowest label. With "
            f"{option('ties', 'model')}, the model's order of those items counts as correct, so even a "
            "random model can get narrow intervals"
        )
    _warn_of_ties("equal_labels", cause, is_flat, queries.sizes.size, labels, options)


def advise_on_top(
    queries: RankedQueries, labels: FloatArray, is_target: BoolArray, k: int, options: Options
) -> None:
    """Warn if the top k of many queries is filled up with items that tie for their lowest label."""
    is_lowest = labels == np.minimum.reduceat(labels, queries.starts)[queries.query_at]
    is_padded = np.logical_or.reduceat(is_lowest & is_target, queries.starts) & (queries.sizes > k)
    cause = (
        f"fewer than {k:,} items are labelled above the lowest label, so the rest of the true top {k:,} is "
        "picked by breaking ties"
    )
    if not is_lowest.all():
        _warn_of_ties("tied_targets", cause, is_padded, queries.sizes.size, labels, options)


def _are_many(marked: BoolArray) -> bool:
    return bool(marked.sum() >= max(_MANY_QUERIES, _MANY_SHARE * marked.size))


def _warn_of_ties(
    code: str, cause: str, marked: BoolArray, total: int, labels: FloatArray, options: Options
) -> None:
    """If many queries are marked, suggest the least label that leaves out the worst, and 0 with it."""
    if not _are_many(marked):
        return
    count, better = int(marked.sum()), labels[labels > labels.min()]
    least = float((better[better > 0] if better.max() > 0 else better).min()) * (
        -1 if options.y_is_rank else 1
    )
    how = worded(f"relevant={least:.12g} to calibrate_queries or rerank_depth", f"--relevant {least:.12g}")
    fix = f"For a guarantee about the relevant items only, pass {how}."
    warn(f"In {count:,} of {total:,} calibration queries, {cause}. {fix}", code, count=count, relevant=least)


def advise_on_counts(
    queries: RankedQueries, counts: tuple[int, ...], options: Options, relevant: float | None
) -> None:
    """Warn if too few queries, `counts` in each band, leave some intervals at the full range."""
    needed = smallest_query_count(options.alpha, options.confidence)
    if min(counts) >= needed:
        return
    items = "items" if relevant is None else relevant_items(relevant, options)
    if options.bands is None or max(counts) == 0:
        fix = "raise alpha" if options.confidence is None else "lower confidence"
        having = "" if relevant is None else f" that have {items}"
        text = (
            f"Too few calibration queries: with {counts[0]:,}{having}, every interval is the full range of "
            f"its query. Use at least {needed:,} queries, or {fix}."
        )
        warn(text, "too_few_queries", needed=needed, count=counts[0])
        return
    cuts = band_cuts(options)
    short = [band for band, count in enumerate(counts) if count < needed]
    if in_ranks(cuts):
        # A band that hardly any list reaches is no mistake: "auto" does not look at the lists' lengths.
        sizes = np.bincount(slice_of(queries.predicted_ranks, queries.size_at, cuts), minlength=len(counts))
        short = [band for band in short if sizes[band] > 0]
        if not short or (options.bands == "auto" and sizes[short].sum() < _FEW_ITEMS * sizes.sum()):
            return
        names = [slice_name(*pair) for pair in pairwise(slice_edges(cuts, int(queries.sizes.max())))]
        fix = "Use fewer bands"
    else:
        names = [f"{start:g}-{stop:g}" for start, stop in pairwise((0.0, *cuts, 1.0))]
        fix = "A query with s items has none in a band that ends below 1/s. Widen those bands"
    bands = {names[band]: counts[band] for band in short}
    found = "; ".join(f"{name} has {count:,}" for name, count in bands.items())
    text = (
        f"Too few calibration queries have {items} in some bands, so the intervals there are the full range: "
        f"{found}. Each band needs at least {needed:,} queries. {fix}, or label more queries."
    )
    warn(text, "too_few_queries", needed=needed, bands=bands)


def model_facts(algorithm: ValueAlgorithm) -> dict[str, Any]:
    """Return a few plain facts by which another model, or other adapter options, may be noticed."""
    facts = {name: algorithm.details.get(name) for name in _TELLING_DETAILS}
    facts |= {name: getattr(algorithm, name) for name in ("n_features", "pool_level", "returns_ranks")}
    return {name: fact for name, fact in facts.items() if isinstance(fact, str | int | np.integer)}


def advise_on_model(algorithm: ValueAlgorithm, calibrated: Mapping[str, Any]) -> None:
    """Warn if a model given again differs from the facts recorded at calibration."""
    changed = {name: now for name, now in model_facts(algorithm).items() if calibrated.get(name, now) != now}
    if changes := [f"{name} is {now!r} but was {calibrated[name]!r}" for name, now in changed.items()]:
        warn(
            f"This is not the model that was calibrated: {'; '.join(changes)}. The guarantee holds only if "
            "the scores are the same. Pass the calibrated model, with the same value_algorithm options, or "
            "calibrate again.",
            "other_model",
            **changed,
        )
