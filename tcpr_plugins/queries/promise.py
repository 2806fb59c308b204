"""What a calibration on whole queries promises: in words, and as stored."""

from typing import Any

from tcpr_plugins.options import QUERY_OPTIONS, Options, band_cuts
from tcpr_plugins.queries.targets import relevant_items
from tcpr_plugins.results.wording import percent, whole_list


def calibration_content(options: Options, calibration_queries: int, relevant: float | None) -> dict[str, Any]:
    """Return what the stored forms of a calibrator and of its intervals share."""
    stored = {name: getattr(options, name) for name in QUERY_OPTIONS}
    return {"options": stored, "calibration_queries": calibration_queries, "relevant": relevant}


def query_guarantee(options: Options, relevant: float | None) -> str:
    """State the guarantee for a new query."""
    chance = (
        "On average over new queries"
        if options.confidence is None
        else f"With probability at least {percent(options.confidence)} for each new query"
    )
    items = "items" if relevant is None else relevant_items(relevant, options)
    if options.bands:
        items += " in each band (taken on its own, where the query has any)"
    elif relevant is not None:
        items += " (where it has any)"
    return (
        f"{chance}, at least {percent(1 - options.alpha)} of the query's {items} have their true rank within "
        f"the query inside their interval{_across_bands(options, relevant)}, provided new and calibration "
        "queries are drawn alike and the model never trained on either."
    )


def _across_bands(options: Options, relevant: float | None) -> str:
    whole = "the whole list" if relevant is None else "all such items together"
    if options.bands is None or options.confidence is not None:
        return whole_list(options, len(band_cuts(options)) + 1, whole)
    # A band's share of the list can go with its misses, so the bands' means do not bound the list's.
    if relevant is not None:
        return f" (that does not extend to {whole})"
    return f" (and so for {whole}, if each band holds the same number of items in every query)"
