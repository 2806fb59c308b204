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
            "The shortlist keeps every row, because some calibration items that may be in the true top "
            f"{k:,} score as low as any test row. Lower recall, or use a model that ranks the best items "
            "higher.",
            "shortlist_keeps_all",
        )
    return kept


def _warn_of_too_few(short: Sequence[SolvedPool], of_queries: bool, k: int, recall: float) -> None:
    pool = max(short, key=lambda each: each.size)
    n = smallest_shortlist_sample(pool.size, k, recall)
    more = "No sample would be large enough"
    if n:
        more = f"A list of {pool.size:,} items needs at least {n:,} calibration items"
    larger_k = None if of_queries else smallest_certifiable_k(pool.n, pool.m, recall)
    where, other = f"Too few of the {pool.n:,} calibration items", "A larger k would not help"
    if of_queries:
        where = f"In {len(short):,} queries, too few calibration items"
        other = "Raise k, or use rerank_depth on fully labelled queries"
    elif larger_k:
        other = f"This sample is enough for k = {larger_k}, but the recall then refers to that larger top k"
    warn(
        f"{where} are in the top {k:,} to certify a recall of {recall:g}, so every "
        f"row{' of those queries' * of_queries} is kept. {more}. {other}. A lower recall needs fewer "
        "calibration items.",
        "too_few_in_top",
        needed=n,
        smallest_k=larger_k,
        pools=len(short),
    )
