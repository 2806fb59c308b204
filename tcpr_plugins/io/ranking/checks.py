"""What a run says besides its scores: its ranks, its order, and its ids. They may contradict the scores."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import BoolArray, FloatArray
from tcpr_plugins.base.errors import warn
from tcpr_plugins.base.messages import option, worded
from tcpr_plugins.io.ranking.listing import Listing, steps

_NEARLY_ALL, _SOME = 0.9, 0.1
_CLEAR_BY_RANK, _CLEAR_BY_LINE = 3, 20
"""How many steps against the scores are worth a warning. The order of lines is the weaker evidence."""


def signed_values(listing: Listing, lower_is_better: bool) -> FloatArray:
    """Return the scores or grades with higher being better, and warn of what speaks against them."""
    origin, ranks = listing.origin, listing.ranks
    if listing.layout != "scores":
        if lower_is_better:
            idle = option("lower_is_better", origin.role)
            cause = f"{origin.name} holds {listing.layout} and no scores, so {idle} had no effect."
            warn(cause, "idle_option", options=[option("lower_is_better")])
        return (-listing.values if listing.layout == "ranks" else listing.values) + 0.0
    values = (
        -listing.values if lower_is_better else listing.values
    ) + 0.0  # Arrow sorts -0.0 apart from 0.0.
    if origin.layout is not None:
        return values
    if ranks is not None and not (np.isfinite(ranks).all() and steps(listing.query, ranks).any()):
        ranks = None
    changes = steps(listing.query, values, ranks)
    rises, moves = int((changes > 0).sum()), int(np.count_nonzero(changes))
    trust = f"If the scores are right, pass {origin.layout_option('scores')} to silence this warning."
    evidence = "its rank column" if ranks is not None else "the order of its rows"
    if ranks is not None and moves == 0:
        warn(
            f"{origin.name} gives all the documents of a query the same score, so its ranks were used "
            f"instead. {trust}",
            "scores_all_tied",
            role=origin.role,
        )
        return -ranks + 0.0
    if rises >= max(_NEARLY_ALL * moves, _CLEAR_BY_LINE if ranks is None else _CLEAR_BY_RANK):
        flag = option("lower_is_better", origin.role)
        if lower_is_better:
            cause = (
                f"a higher score is better, but you passed {flag}. If higher is better, leave that option out"
            )
        else:
            cause = (
                "a lower score is better, as with distances, but a higher score was read as better. If "
                f"lower is better, pass {flag}"
            )
        warn(f"{origin.name}: judging by {evidence}, {cause}. {trust}", "reversed_scores", role=origin.role)
    elif ranks is not None and rises >= max(_SOME * moves, _CLEAR_BY_LINE):
        fix = f"{trust} If the ranks are right, pass {origin.layout_option('ranks')}."
        if as_text := _is_sorted_as_text(listing):
            fix = f"The ranks follow the scores sorted as text, so they look like a mistake. {trust}"
        warn(
            f"{origin.name}: its ranks contradict its scores in {rises:,} of {moves:,} neighbouring pairs. "
            f"The documents were ordered by score, as in trec_eval. {fix}",
            "ranks_disagree",
            role=origin.role,
            count=rises,
            as_text=as_text,
        )
    return values


def _is_sorted_as_text(listing: Listing) -> bool:
    """Tell ranks that come of sorting the scores' digits, up or down, in place of their values."""
    places = pc.rank(pa.array(listing.values).cast(pa.string()), tiebreaker="dense").to_numpy()
    changes = steps(listing.query, places.astype(np.float64), listing.ranks)
    return bool(min((changes > 0).sum(), (changes < 0).sum()) <= 0.01 * np.count_nonzero(changes))


def warn_of_self(listing: Listing, values: FloatArray, is_self: BoolArray) -> None:
    """Warn if queries retrieve themselves first. An id that is a query's by chance may stand anywhere."""
    if listing.layout == "qrels" or not is_self.any():
        return
    best = np.full(len(listing.queries), -np.inf)
    np.maximum.at(best, listing.query, values)
    is_first = values[is_self] == best[listing.query[is_self]]
    if (count := int(is_first.sum())) >= max(2, _SOME * best.size) and is_first.mean() > 0.5:
        warn(
            f"{listing.origin.name}: in {count:,} of {best.size:,} queries the first document has the same "
            "id as the query. If it is the query itself, as in ArguAna, every model finds it, so pass "
            f"{option('drop_self', True)}. To keep it, pass {worded('drop_self=False', '--keep-self')}.",
            "retrieves_itself",
            role=listing.origin.role,
            count=count,
        )
