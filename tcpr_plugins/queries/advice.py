"""Warnings about a calibration on whole queries."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.base.errors import warn
from tcpr_plugins.core.query_ranks import RankedQueries
from tcpr_plugins.core.query_thresholds import smallest_query_count
from tcpr_plugins.inputs.rows import row_index, warn_if_misaligned
from tcpr_plugins.options import Options
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.results.advice import warn_if_reversed

# The details that change a booster's scores, and that survive saving it to a file.
_TELLING_DETAILS = ("rounds", "output", "absent")
_MANY_QUERIES, _MANY_SHARE = 5, 0.2
_PASS_RELEVANT = "For a promise about the relevant items, pass relevant=1 (the least label that counts)."


def advise_on_order(name: str, rows: Any, **aligned: Any) -> None:
    """Warn of each argument in `aligned` whose pandas index is that of an earlier one in another order."""
    indexed = [(key, each) for key, each in {name: rows, **aligned}.items() if row_index(each) is not None]
    for other in indexed[1:]:
        warn_if_misaligned(*indexed[0], *other)


def advise_on_labels(
    queries: RankedQueries, labels: FloatArray, true_order: IntArray, options: Options
) -> None:
    """Warn if labels, by position, or scores rank nothing, or if they run against each other."""
    if queries.sizes.max() == 1:
        warn(
            "Every calibration query has one item, so none says how well the model ranks. Check that qid "
            "holds the query's id and not the item's."
        )
        return
    middle = (queries.size_at + 1) / 2
    by_label = queries.mid_ranks(labels[true_order]) - middle
    by_score = queries.predicted_ranks[true_order] - middle
    label_spread, score_spread = (np.add.reduceat(x * x, queries.starts) for x in (by_label, by_score))
    if not score_spread.any():
        warn(
            "The scores are constant within every query, so the model ranks nothing. Check that it was "
            "trained on enough rows, and is given the right columns."
        )
    if not label_spread.any():
        warn(
            "The calibration labels are constant (all equal) within every query, so the result describes "
            "only the rule for ties. Check the label column."
        )
    variance = (label_spread * score_spread / np.maximum(queries.sizes - 1, 1)).sum()
    warn_if_reversed(float((by_label * by_score).sum()), float(variance), options)


def advise_on_equal_labels(queries: RankedQueries, labels: FloatArray) -> None:
    """Warn if many queries have one label for all their items. `advise_on_labels` speaks if all do."""
    lowest, highest = (each.reduceat(labels, queries.starts) for each in (np.minimum, np.maximum))
    is_flat = (lowest == highest)[queries.sizes > 1]
    if _are_many(is_flat) and not is_flat.all():
        warn(
            f"In {is_flat.sum():,} of {queries.sizes.size:,} calibration queries all labels are equal, so "
            "only the rule for ties ranks them. Under ties='model' they count as ranked perfectly, and the "
            f"other queries may then miss more than alpha. {_PASS_RELEVANT}"
        )


def advise_on_top(queries: RankedQueries, labels: FloatArray, is_target: BoolArray, k: int) -> None:
    """Warn if the top k of many queries is filled up with items that tie for their lowest label."""
    is_lowest = labels == np.minimum.reduceat(labels, queries.starts)[queries.query_at]
    is_padded = np.logical_or.reduceat(is_lowest & is_target, queries.starts) & (queries.sizes > k)
    if _are_many(is_padded):
        warn(
            f"In {is_padded.sum():,} of {queries.sizes.size:,} calibration queries the true top {k:,} is "
            "filled up with items whose labels all equal the query's lowest, so the rule for ties picks "
            f"those targets. {_PASS_RELEVANT}"
        )


def _are_many(marked: BoolArray) -> bool:
    return bool(marked.sum() >= max(_MANY_QUERIES, _MANY_SHARE * marked.size))


def advise_on_counts(counts: tuple[int, ...], options: Options) -> None:
    """Warn if too few queries, `counts` in each band, leave some intervals at the full range."""
    needed = smallest_query_count(options.alpha, options.confidence)
    if min(counts) >= needed:
        return
    if options.bands is None:
        cure = "raise alpha" if options.confidence is None else "lower confidence"
        warn(
            f"Too few calibration queries: with {counts[0]:,}, every interval is the full range of its "
            f"query. These levels need at least {needed:,} queries; or {cure}."
        )
        return
    edges = (0.0, *options.bands, 1.0)
    short = (
        f"{edges[b]:g}-{edges[b + 1]:g} has {count:,}" for b, count in enumerate(counts) if count < needed
    )
    warn(
        f"Too few calibration queries have an item in some bands, whose intervals are the full range: "
        f"{'; '.join(short)}, and these levels need at least {needed:,}. A query of s items has none in a "
        "band that ends below 1/s. Widen those bands or label more queries."
    )


def model_facts(algorithm: ValueAlgorithm) -> dict[str, Any]:
    """Return a few plain facts by which another model, or other adapter options, may be noticed."""
    facts = {name: algorithm.details.get(name) for name in _TELLING_DETAILS}
    facts |= {name: getattr(algorithm, name) for name in ("n_features", "pool_level", "returns_ranks")}
    return {name: fact for name, fact in facts.items() if isinstance(fact, str | int | np.integer)}


def advise_on_model(algorithm: ValueAlgorithm, calibrated: Mapping[str, Any]) -> None:
    """Warn if a model given again differs from the facts recorded at calibration."""
    changes = [
        f"{name} is {fact!r} but was {calibrated[name]!r}"
        for name, fact in model_facts(algorithm).items()
        if calibrated.get(name, fact) != fact
    ]
    if changes:
        warn(
            f"This is not the model that was calibrated: {'; '.join(changes)}. The guarantee holds only for "
            "the same scores. Pass that model, through value_algorithm with the same options, or calibrate "
            "again."
        )
