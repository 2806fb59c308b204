"""Put what was read from batches back in the order of the dataset."""

import numpy as np
from numpy.typing import NDArray

import tcpr_plugins as tcpr
from tcpr_lightning.batch.iterate import Batch
from tcpr_lightning.batch.padding import find_padding
from tcpr_lightning.batch.tensors import tensors_in


class LostBySampler(tcpr.InputError):
    """Items that hold several rows each came in a sampler's order, and their rows cannot be told apart."""


def row_keys(name: str, batch: Batch, count: int, real: NDArray[np.bool_] | None) -> NDArray[np.int64] | None:
    """Return a sort key for each of the batch's `count` rows, or None if they are in order already."""
    if batch.positions is None:
        return None
    positions, layout = np.asarray(batch.positions, np.int64), batch.layout
    moved = layout is not None and layout.moved
    if not moved and (np.diff(positions) == 1).all():
        return np.full(count, positions[0] << 32)
    sources = dict(layout.sources if layout else {})
    if not moved:
        sources[positions.size] = [(item, 0) for item in range(positions.size)]
    rows = np.arange(count) if count in sources and real is None else _lists_of(batch, count, real)
    size = count if count in sources and real is None else positions.size
    if rows is None or size not in sources or (layout and layout.lost):
        raise (tcpr.InputError if moved else LostBySampler)(
            f"{name} is a DataLoader whose {'collate_fn' if moved else 'sampler'} changes the order of its "
            "items, and their scores cannot be traced back to them. Keep the items in order; "
            "pack_padded_sequence needs no sorting with enforce_sorted=False."
        )
    items, places = np.array(sources[size], np.int64).T
    keys: NDArray[np.int64] = (positions[items] << 32) + places
    return keys[rows]


def _lists_of(batch: Batch, count: int, real: NDArray[np.bool_] | None) -> NDArray[np.intp] | None:
    """Return the list that each of `count` values is from, in a batch whose items are padded lists."""
    lists = len(batch.positions or ())
    shapes = [(lists, each.shape[1]) for each in tensors_in(batch.content) if each.shape[:-1][:1] == (lists,)]
    for shape in dict.fromkeys(shapes if real is None else [real.shape]):
        found = find_padding(batch.content, shape)[1] if real is None else real
        if found is not None and found.shape[0] == lists and found.sum() == count:
            return np.nonzero(found)[0]
        if shape[0] * shape[1] == count:
            return np.repeat(np.arange(lists), shape[1])
    return None
