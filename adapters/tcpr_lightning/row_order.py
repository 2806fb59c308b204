"""Put what was read from batches back in the order of the dataset."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import tcpr_plugins as tcpr
from tcpr_lightning.batches import Batch
from tcpr_lightning.containers import tensors_in
from tcpr_lightning.padding import real_items


class LostBySampler(tcpr.InputError):
    """Items that hold several rows each came in a sampler's order, and their rows cannot be told apart."""


class RowOrder:
    """Follows one pass over batches.

    Attributes:
        name: The argument that the rows came in.
        collate_moved: A `collate_fn` changed the order of some rows.
    """

    def __init__(self, name: str) -> None:
        self.name, self.collate_moved = name, False
        self._keys: list[NDArray[np.int64]] = []

    def add(self, batch: Batch, count: int, real: NDArray[np.bool_] | None = None) -> None:
        """Note that `count` values were read from `batch`: one for each `real` item, if it is padded."""
        if batch.positions is None:
            return
        positions, layout = np.asarray(batch.positions, np.int64), batch.layout
        moved = layout is not None and layout.moved
        self.collate_moved |= moved
        if not moved and (np.diff(positions) == 1).all():
            self._keys.append(np.full(count, positions[0] << 32))
            return
        sources = dict(layout.sources if layout else {})
        if not moved:
            sources[positions.size] = [(item, 0) for item in range(positions.size)]
        rows = np.arange(count) if count in sources and real is None else _lists_of(batch, count, real)
        size = count if count in sources and real is None else positions.size
        if rows is None or size not in sources or (layout and layout.lost):
            raise (tcpr.InputError if moved else LostBySampler)(
                f"{self.name} is a DataLoader whose {'collate_fn' if moved else 'sampler'} changes the order "
                "of its items, and their scores cannot be traced back to them. Keep the items in order; "
                "pack_padded_sequence needs no sorting with enforce_sorted=False."
            )
        items, places = np.array(sources[size], np.int64).T
        self._keys.append(((positions[items] << 32) + places)[rows])

    def arrange(self, parts: list[NDArray[Any]]) -> NDArray[Any]:
        """Join the values of all the batches, in the order of the dataset."""
        values = np.concatenate(parts) if parts else np.empty(0)
        return values[np.argsort(np.concatenate(self._keys), kind="stable")] if self._keys else values

    def advise(self) -> None:
        """Warn if labels that were gathered from the loader would be in another order than the scores."""
        if self.collate_moved:
            tcpr.warn(
                f"The collate_fn of {self.name} changes the order of its items. Scores are put back in the "
                "order of the dataset, so labels and query ids must be in that order too, not gathered "
                "from the loader."
            )


def _lists_of(batch: Batch, count: int, real: NDArray[np.bool_] | None) -> NDArray[np.intp] | None:
    """Return the list that each of `count` values is from, in a batch whose items are padded lists."""
    lists = len(batch.positions or ())
    shapes = [(lists, each.shape[1]) for each in tensors_in(batch.content) if each.shape[:-1][:1] == (lists,)]
    for shape in dict.fromkeys(shapes if real is None else [real.shape]):
        found = real_items(batch.content, shape) if real is None else real
        if found is not None and found.shape[0] == lists and found.sum() == count:
            return np.nonzero(found)[0]
        if shape[0] * shape[1] == count:
            return np.repeat(np.arange(lists), shape[1])
    return None
