"""A uniform sample of a Dask array or frame, and the rows that it leaves."""

from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.core import concatenate_lookup
from dask.dataframe.dispatch import concat
from numpy.typing import NDArray

import tcpr_plugins as tcpr
from tcpr_dask.pairing import same_rows
from tcpr_dask.partitions import Partitions, to_frame

Positions = NDArray[np.int64]


@tcpr.publish("tcpr_dask")
@dataclass(frozen=True, eq=False)
class PoolSample:
    """A pool split in two, both parts in the pool's order.

    Attributes:
        rows: The sampled rows, in memory.
        rest: The other rows, lazy.
        positions: The positions of `rows` in the pool, counting from 0.

    >>> import dask.array as da, tcpr_dask
    >>> drawn = tcpr_dask.sample(da.arange(1000), budget=100)
    >>> bool((drawn.rows == drawn.positions).all())
    True
    """

    rows: Any
    rest: Any
    positions: Positions


def sample(X: tcpr.Rows, budget: int = 2000, seed: int = 0) -> PoolSample:
    """Draw exactly `budget` rows of a Dask array or frame uniformly, to be labelled or scored by a teacher.

    They are the rows that `tcpr_plugins.sample_positions` returns, however the pool is partitioned.

    Args:
        X: The pool.
        budget: The number of rows to draw.
        seed: The random seed.

    Returns:
        The sampled rows in memory, and the rest lazily.

    >>> import dask.array as da, tcpr_dask
    >>> drawn = tcpr_dask.sample(da.ones((1000, 2), chunks=300), budget=100)
    >>> drawn.rows.shape, drawn.rest.shape
    ((100, 2), (900, 2))
    """
    pool = Partitions.of("X", X)
    sizes = _sizes(pool)
    starts = np.cumsum([0, *sizes])
    if starts[-1] == 0:
        raise tcpr.InputError("X is empty. Pass the pool to sample from.")
    positions = np.sort(tcpr.sample_positions(int(starts[-1]), budget, seed))
    groups = np.split(positions, np.searchsorted(positions, starts[1:-1]))
    local = {at: group - starts[at] for at, group in enumerate(groups) if group.size}
    take = dask.delayed(_take)
    pieces = dask.compute(*(take(pool.parts[at], at, sizes[at], rows) for at, rows in local.items()))

    rest = list(pool.parts)
    for (at, rows), piece in zip(local.items(), pieces, strict=True):
        taken = dask.delayed(piece, traverse=False, pure=False)
        rest[at] = dask.delayed(_leave)(rest[at], at, sizes[at], rows, taken)
    if not pool.is_array:
        return PoolSample(
            concat(list(pieces)), to_frame(rest, pool.meta, pool.collection.divisions), positions
        )
    blocks = [
        da.from_delayed(part, (size - group.size, *pool.collection.shape[1:]), meta=pool.meta)
        for part, size, group in zip(rest, sizes, groups, strict=True)
    ]
    return PoolSample(concatenate_lookup.dispatch(type(pieces[0]))(pieces), da.concatenate(blocks), positions)


def _sizes(pool: Partitions) -> list[int]:
    if pool.is_array and not np.isnan(pool.collection.shape[0]):
        return list(pool.collection.chunks[0])
    return list(dask.compute(*map(dask.delayed(tcpr.count_rows), pool.parts)))


def _take(part: Any, number: int, size: int, rows: Positions) -> Any:
    if tcpr.count_rows(part) != size:
        raise _changed(number)
    return tcpr.take_rows(part, rows)


def _leave(part: Any, number: int, size: int, rows: Positions, taken: Any) -> Any:
    """Drop the sampled rows. Were others in their places by now, the pool would hold some rows twice."""
    if not same_rows(_take(part, number, size, rows), taken):
        raise _changed(number)
    return tcpr.take_rows(part, np.delete(np.arange(size), rows))


def _changed(number: int) -> tcpr.InputError:
    return tcpr.InputError(
        f"X, partition {number}: its rows, or their order, changed between two reads, as they can after a "
        "shuffle. Write the pool to Parquet and sample from that."
    )
