"""The shortlist of each pool, with a warning where none can be certified or it keeps everything."""

import math
from collections.abc import Sequence

import numpy as np

from tcpr_plugins.base.arrays import BoolArray
from tcpr_plugins.base.errors import warn
from tcpr_plugins.core.top_k.shortlist import shortlist_cut, smallest_certifiable_k, smallest_shortlist_sample
from tcpr_plugins.pool.in_memory import SolvedPool


def shortlisted(pools: Sequence[SolvedPool], k: int, recall: float) -> list[BoolArray]:
    """Mark the test items of each pool that are kept for its top k."""
    cuts = [
        shortlist_cut(pool.sample.scores[np.argsort(pool.sample.places)], pool.m, min(k, pool.size), recall)
        for pool in pools
    ]
    kept = [pool.test.scores >= cut for pool, cut in zip(pools, cuts, strict=True)]
    short = [pool for pool, cut in zip(pools, cuts, strict=True) if cut == -math.inf and pool.m]
    if short and len(pools) > 1:
        _warn_of_short_queries(short, k, recall)
    elif short:
        _warn_of_short_sample(short[0], k, recall)
    elif all(rows.all() for rows in kept):
        warn(
            "The shortlist saves nothing: every row is kept, because calibration items that may be in the "
            f"true top {k:,} score as low as any test row. Lower recall, or use a model that ranks the best "
            "items higher.",
            "shortlist_keeps_all",
        )
    return kept


def _warn_of_short_sample(pool: SolvedPool, k: int, recall: float) -> None:
    n = smallest_shortlist_sample(pool.size, k, recall)
    larger_k = smallest_certifiable_k(pool.n, pool.m, recall)
    more = f"That takes n of at least {n:,}" if n else "No sample is large enough for so small a k"
    other = (
        f"The smallest k that it can certify is {larger_k}; the recall is then of that larger top"
        if larger_k
        else "No k is large enough for this sample"
    )
    warn(
        f"A sample of n = {pool.n:,} has too few items in the top {k:,} to certify a recall of {recall:g}, "
        f"so every row is kept. {more} in this pool of {pool.size:,}. {other}. A lower recall needs fewer.",
        "too_few_in_top",
        needed=n,
        smallest_k=larger_k,
    )


def _warn_of_short_queries(short: Sequence[SolvedPool], k: int, recall: float) -> None:
    longest = max(pool.size for pool in short)
    n = smallest_shortlist_sample(longest, k, recall)
    more = (
        f"The longest of them, with {longest:,} items, needs at least {n:,} judged"
        if n
        else "No number of judged items is enough"
    )
    warn(
        f"Too few calibration items are in the top {k:,} of {len(short):,} queries to certify a recall of "
        f"{recall:g}, so all their rows are kept. {more}. Raise k or lower recall, or use rerank_depth on "
        "fully judged queries.",
        "too_few_in_top",
        needed=n,
        queries=len(short),
    )
