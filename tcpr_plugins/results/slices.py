"""The slices of a predicted list: where they are cut, and what they are called."""

from typing import Any

from tcpr_plugins.core.ranks import Cuts, in_ranks
from tcpr_plugins.options import HEAD_RANKS, check_cuts
from tcpr_plugins.results.wording import joined

_POOL_SHARES = (0.01, 0.1, 0.5)


def slice_cuts(slices: Any, bands: Cuts, *, of_queries: bool) -> Cuts:
    """Return the caller's `slices`, or else the bands, or else the usual cuts of queries or of a pool."""
    if slices is not None:
        return check_cuts("slices", slices)
    return bands or (HEAD_RANKS if of_queries else _POOL_SHARES)


def slice_edges(cuts: Cuts, longest: int) -> Cuts:
    """Add the two ends of a list of `longest` items, in the cuts' unit. Slice i ends at edge i + 1."""
    if in_ranks(cuts):
        return 0, *(min(cut, longest) for cut in cuts), longest
    return 0.0, *cuts, 1.0


def slice_name(start: float, stop: float) -> str:
    """Name the slice between two edges, which are ranks if they are ints."""
    if not isinstance(stop, int):
        return f"top {100 * stop:g}%" if start == 0 else f"{100 * start:g}-{100 * stop:g}%"
    if start == 0:
        return f"top {stop:,}"
    return f"rank {stop:,}" if stop == start + 1 else f"ranks {start + 1:,}-{stop:,}"


def bands_in_words(cuts: Cuts) -> list[str]:
    """Return a summary's line about the bands, if there are any."""
    return [f"The list is split into bands at {cuts_in_words(cuts)}."] if cuts else []


def cuts_in_words(cuts: Cuts) -> str:
    """Write cuts as "ranks 10 and 100", or as "2% and 10%"."""
    names = [f"{cut:,}" if in_ranks(cuts) else f"{100 * cut:g}%" for cut in cuts]
    unit = ("ranks " if len(cuts) > 1 else "rank ") if in_ranks(cuts) else ""
    return unit + joined(names)
