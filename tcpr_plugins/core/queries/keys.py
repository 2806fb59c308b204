"""Random keys for ties that depend on an item's own query and the seed, and on no other query."""

import zlib
from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.core.queries.ranks import RankedQueries

Keys = NDArray[np.uint64]


def own_keys(queries: RankedQueries, names: Sequence[Hashable], seed: int, purpose: str) -> Keys:
    """Return a key for each position, hashed from its query's id and scores and its place in the list.

    The scores take part because queries that come one to a call may all have one id.
    """
    salt = random_stream(seed, f"{purpose} own keys").integers(2**64, dtype=np.uint64)
    ids = np.fromiter((zlib.crc32(ascii(str(name)).encode()) for name in names), np.uint64, len(names))
    scores = _mixed((queries.scores + 0.0).view(np.uint64)) * (queries.scores > -np.inf)
    of_query = _mixed(_mixed(ids + salt) + np.add.reduceat(scores, queries.starts))
    return _mixed(
        of_query[queries.query_at] + queries.rank_at.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    )


def _mixed(bits: Keys) -> Keys:
    """Apply the output function of the SplitMix64 generator."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
