"""Items that a file lists twice."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.io.tables.table import is_text


class Repeats(NamedTuple):
    """How many rows repeat an earlier one, and the earliest such pair."""

    rows: int
    first: int
    second: int


def repeated_rows(ids: pa.ChunkedArray, queries: pa.ChunkedArray | None = None) -> Repeats | None:
    """Find the ids that occur twice, within one query if there are queries. A blank id repeats nothing."""
    if pa.types.is_nested(ids.type) or ids.null_count == len(ids) or _increase(ids):
        return None
    keys = _numbered(ids)
    rows = np.flatnonzero(pc.is_valid(ids).to_numpy())
    if keys.max() + 1 == rows.size:
        return None
    if queries is not None and not pa.types.is_nested(queries.type):
        keys = keys + (_numbered(queries) + 1) * len(ids)
    order = rows[np.argsort(keys[rows], kind="stable")]
    again = np.flatnonzero(np.diff(keys[order]) == 0)
    if not again.size:
        return None
    earliest = again[order[again + 1].argmin()]
    return Repeats(again.size, int(order[earliest]), int(order[earliest + 1]))


def _numbered(cells: pa.ChunkedArray) -> IntArray:
    parts = [part.indices.fill_null(-1).to_numpy() for part in cells.dictionary_encode().chunks]
    return np.concatenate(parts, dtype=np.int64)


def _increase(ids: pa.ChunkedArray) -> bool:
    """Tell ids that count up, as item9 and item10 do. That is common, and far quicker to see than to hash."""
    if ids.null_count or not (is_text(ids) or pa.types.is_integer(ids.type)):
        return False
    rising = pc.less(ids[:-1], ids[1:])
    if is_text(ids) and not pc.all(rising).as_py():
        lengths = pc.binary_length(ids)
        same_length = pc.equal(lengths[:-1], lengths[1:])
        rising = pc.if_else(same_length, rising, pc.less(lengths[:-1], lengths[1:]))
    return bool(pc.all(rising).as_py())
