"""Find out where a `collate_fn` put each item, since one that sorts would misalign scores and labels.

Each item is also collated alone, and its rows are then looked for in the batch, padding aside.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from tcpr_lightning.batch.tensors import as_array, comparable, is_column, map_tensors, parts_of, tensors_in


@dataclass(frozen=True)
class Layout:
    """Where the rows of a batch came from. A batch may have parts with more rows than it has items.

    Attributes:
        items: The number of items that were collated.
        sources: For each number of rows, the item that each row came from and its place among that item's.
        moved: Some rows are not in the order of the items.
        lost: They were moved, and it cannot be told where.
    """

    items: int
    sources: dict[int, list[tuple[int, int]]] = field(default_factory=dict)
    moved: bool = False
    lost: bool = False


@dataclass(frozen=True)
class _Part:
    """A mark for each row of one part of a batch, and for the same part of each item collated alone."""

    together: list[Hashable]
    alone: list[list[Hashable]]

    @property
    def in_turn(self) -> list[Hashable]:
        return [mark for marks in self.alone for mark in marks]


def collate_and_trace(collate: Callable[[Any], Any], items: Any) -> tuple[Any, Layout]:
    """Return `collate(items)` and its layout."""
    if not isinstance(items, list) or len(items) < 2:
        return collate(items), Layout(len(items) if isinstance(items, list) else 1)

    def on_copies(chosen: list[Any]) -> Any:
        return collate([map_tensors(Tensor.clone, item) for item in chosen])  # It may work in place.

    batch = on_copies(items)
    return batch, _layout(comparable(batch), items, lambda chosen: comparable(on_copies(chosen)))


def _layout(batch: Any, items: list[Any], collated: Callable[[list[Any]], Any]) -> Layout:
    count = len(items)
    try:
        # The quick test: if rotating the items by one rotates every part by one, nothing sorts them.
        if count > 2 and _is_turned(batch, collated(items[1:] + items[:1]), count):
            return Layout(count)
        parts = list(_parts(batch, [collated([item]) for item in items]))
    except Exception:  # The user's function need not take a single item.
        parts = []
    if not any(map(_is_traceable, parts)):
        sorts = ignores_order(batch, collated(items[::-1]), count)
        return Layout(count, moved=sorts, lost=sorts)
    by_size = defaultdict(list)
    for part in parts:
        by_size[len(part.together)].append(part)
    sources = {size: _sources(alike) for size, alike in by_size.items() if any(map(_is_traceable, alike))}
    known = {size: found for size, found in sources.items() if found is not None}
    lost = len(known) < len(sources)
    return Layout(count, known, lost or any(found != sorted(found) for found in known.values()), lost)


def _is_turned(batch: Any, turned: Any, count: int) -> bool:
    if isinstance(batch, Tensor):
        return batch.shape[:1] == (count,) and torch.equal(batch.roll(-1, 0), turned)
    if is_column(batch):
        return len(batch) == count and bool(batch[1:] + batch[:1] == turned)
    ours, theirs = parts_of(batch), parts_of(turned)
    return bool(ours) and all(_is_turned(part, theirs.get(key), count) for key, part in ours.items())


def ignores_order(batch: Any, backwards: Any, count: int) -> bool:
    """Tell whether the items in reverse give the same batch, though its rows differ."""
    ours, theirs = ([as_array(tensor) for tensor in tensors_in(each)] for each in (batch, backwards))
    if [part.shape for part in ours] != [part.shape for part in theirs]:
        return False
    differ = any(part.shape[:1] == (count,) and not np.allclose(part, part[::-1]) for part in ours)
    return differ and all(map(np.allclose, ours, theirs))


def _is_traceable(part: _Part) -> bool:
    return Counter(part.together) == Counter(part.in_turn)


def _sources(parts: list[_Part]) -> list[tuple[int, int]] | None:
    """Match rows to items by all the parts that have that many rows. None if they moved and that fails."""
    traceable = [part for part in parts if _is_traceable(part)]
    in_turn = [(item, place) for item, marks in enumerate(traceable[0].alone) for place in range(len(marks))]
    unmoved = [part for part in traceable if part.together == part.in_turn]
    if len(unmoved) == len(traceable):
        return in_turn
    together = list(zip(*(part.together for part in traceable), strict=True))
    alone = list(zip(*(part.in_turn for part in traceable), strict=True))
    if Counter(together) != Counter(alone):  # One part is shuffled by itself, as negative examples are.
        return in_turn if unmoved else None
    if len(set(alone)) < len(alone) and len(traceable) < len(parts):
        return None  # Rows that look alike may differ in the parts that cannot be traced.
    waiting: dict[Hashable, deque[tuple[int, int]]] = defaultdict(deque)
    for mark, source in zip(alone, in_turn, strict=True):
        waiting[mark].append(source)
    return [waiting[mark].popleft() for mark in together]


def _parts(batch: Any, singles: list[Any]) -> Iterator[_Part]:
    if isinstance(batch, PackedSequence):
        batch, *singles = (pad_packed_sequence(each, batch_first=True)[0] for each in (batch, *singles))
    if isinstance(batch, Tensor | np.ndarray):
        yield from _array_part(as_array(batch), [as_array(single) for single in singles])
    elif type(batch) in (list, tuple) and len(batch) == sum(map(len, singles)):
        yield _Part(list(map(_mark, batch)), [list(map(_mark, single)) for single in singles])
    else:
        alone = [parts_of(single) for single in singles]
        for key, part in parts_of(batch).items():
            yield from _parts(part, [each[key] for each in alone])


def _mark(value: Any) -> Hashable:
    if isinstance(value, Tensor | np.ndarray) and (array := as_array(value)).dtype.kind != "O":
        return array.tobytes()
    return tuple(map(_mark, parts.values())) if (parts := parts_of(value)) else repr(value)


def _array_part(whole: NDArray[Any], singles: list[NDArray[Any]]) -> Iterator[_Part]:
    if any(single.ndim != whole.ndim for single in singles):
        return
    shapes = np.array([single.shape for single in singles]).reshape(len(singles), whole.ndim)
    stacked = np.flatnonzero(shapes.sum(axis=0) == whole.shape)  # Not always the first axis: time may be.
    if not stacked.size:
        return
    axis, padding = int(stacked[0]), None
    if whole.dtype.kind in "biuf":
        whole, *singles = (np.nan_to_num(each.astype(np.float64), nan=-np.pi) for each in (whole, *singles))
        if whole.size > sum(single.size for single in singles):
            padding = _padding(whole, singles)

    def marks(array: NDArray[Any]) -> list[Hashable]:
        rows = np.moveaxis(array, axis, 0)
        if array.dtype.kind != "f":
            return [repr(row) for row in rows.tolist()]
        return [(row if padding is None else row[row != padding]).tobytes() for row in rows]

    yield _Part(marks(whole), [marks(single) for single in singles])


def _padding(whole: NDArray[np.float64], singles: list[NDArray[np.float64]]) -> float:
    """Return the value that the batch has most often beyond what its items have."""
    values, surplus = np.unique(whole, return_counts=True)
    own = np.sort(np.concatenate([single.ravel() for single in singles]))
    surplus -= np.searchsorted(own, values, side="right") - np.searchsorted(own, values)
    return float(values[surplus.argmax()])
