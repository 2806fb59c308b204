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
    if short:
        _warn_of_too_few(short, len(pools) > 1, k, recall)
    elif all(rows.all() for rows in kept):
        warn(
            "The shortlist saves nothing: every row is kept, because calibration items that may be in the "
            f"true top {k:,} score as low as any test row. Lower recall, or use a model that ranks the best "
            "items higher.",
            "shortlist_keeps_all",
        )
    return kept


def _warn_of_too_few(short: Sequence[SolvedPool], of_queries: bool, k: int, recall: float) -> None:
    pool = max(short, key=lambda each: each.size)
    n = smallest_shortlist_sample(pool.size, k, recall)
    more = f"A list of {pool.size:,} items needs n of at least {n:,}" if n else "No sample is large enough"
    larger_k = None if of_queries else smallest_certifiable_k(pool.n, pool.m, recall)
    where, other = f"this sample of n = {pool.n:,}", "No k is large enough for this sample"
    if of_queries:
        where, other = f"{len(short):,} queries", "Raise k, or use rerank_depth on fully judged queries"
    elif larger_k:
        other = f"The smallest k that it can certify is {larger_k}; the recall is then of that larger top"
    warn(
        f"Too few calibration items of {where} are in the top {k:,} to certify a recall of {recall:g}, so "
        f"every row there is kept. {more}. {other}. A lower recall needs fewer.",
        "too_few_in_top",
        needed=n,
        smallest_k=larger_k,
        pools=len(short),
    )
