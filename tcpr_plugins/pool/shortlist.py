"""The shortlist of each pool, with a warning where none can be certified."""

import math
from collections.abc import Sequence

import numpy as np

from tcpr_plugins.base.arrays import BoolArray
from tcpr_plugins.base.errors import warn
from tcpr_plugins.core.shortlist import shortlist_cut, smallest_certifiable_k
from tcpr_plugins.pool.in_memory import SolvedPool


def shortlisted(pools: Sequence[SolvedPool], k: int, recall: float) -> list[BoolArray]:
    """Mark the test items of each pool that are kept for its top k."""
    cuts = [
        shortlist_cut(pool.sample.scores[np.argsort(pool.sample.places)], pool.m, min(k, pool.size), recall)
        for pool in pools
    ]
    short = [pool for pool, cut in zip(pools, cuts, strict=True) if cut == -math.inf and pool.m]
    if short and len(pools) > 1:
        warn(
            f"Too few calibration items are in the top {k:,} of {len(short):,} queries to certify a recall "
            f"of {recall:g}, so all their rows are kept. Raise k, lower recall, or label more items."
        )
    elif short:
        smallest = smallest_certifiable_k(short[0].n, short[0].m, recall)
        cure = f"The smallest k that it can certify is {smallest}" if smallest else "No k is large enough"
        warn(
            f"A sample of n = {short[0].n:,} has too few items in the top {k:,} to certify a recall of "
            f"{recall:g}, so every row is kept. {cure}; or lower recall, or label more items."
        )
    return [pool.test.scores >= cut for pool, cut in zip(pools, cuts, strict=True)]
