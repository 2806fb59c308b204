"""Make a DataLoader yield each of its rows once, and say where in the dataset each batch is from."""

import copy
from collections import deque
from collections.abc import Iterator, Sequence, Sized
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch.utils import data

import tcpr_plugins as tcpr
from tcpr_lightning.batch.collate import Layout, collate_and_trace
from tcpr_lightning.copies import isolated_or_same


def each_row_once(name: str, loader: data.DataLoader[Any]) -> Iterator[tuple[Any, Any, Layout | None]]:
    """Go through `loader` with no shuffling, sharding, padding or dropping of rows.

    Yields:
        Each batch; its items' positions in the dataset, if a sampler of the user's chose them; and its
        layout, if a `collate_fn` of the user's made it.
    """
    changes: dict[str, Any] = {
        "drop_last": False,
        "in_order": True,
        "persistent_workers": False,
        "generator": torch.Generator(),
        "_iterator": None,
    }
    chosen, sampler = None, loader.sampler
    if isinstance(loader.dataset, data.IterableDataset):
        # Workers would each replay the stream, or interleave their parts of it.
        changes.update(num_workers=0, timeout=0)
        if loader.batch_size is not None:
            changes["batch_sampler"] = data.BatchSampler(sampler, loader.batch_size, drop_last=False)
    elif loader.batch_sampler is not None:
        changes["batch_sampler"], chosen = _batches(name, loader.batch_sampler, loader.dataset)
    elif isinstance(sampler, data.BatchSampler) or _yields_lists(sampler, loader.dataset):
        changes["sampler"], chosen = _batches(name, sampler, loader.dataset)
    else:  # Each item is a batch by itself.
        rows, own_order = _rows(name, sampler, loader.dataset)
        changes["sampler"] = sorted(rows) if own_order else rows
    # A copy keeps the workers and a subclass's behaviour. It refuses setattr.
    ordered = copy.copy(loader)
    vars(ordered).update(changes)
    number = -1
    try:
        for number, (batch, layout) in enumerate(_traced(copy.copy(ordered))):
            yield batch, None if chosen is None else chosen[number], layout
    except (AttributeError, TypeError, AssertionError):
        if number >= 0 or ordered.num_workers == loader.num_workers:
            raise
        vars(ordered)["num_workers"] = 1  # The stream takes `get_worker_info` for granted.
        yield from ((batch, None, layout) for batch, layout in _traced(ordered))


def in_dataset_order(loader: data.DataLoader[Any]) -> data.DataLoader[Any]:
    """Return a copy of `loader` that takes the items in turn, in batches as large as its sampler's."""
    role = "sampler" if loader.batch_sampler is None else "batch_sampler"
    size = max(map(len, _batches("X", getattr(loader, role), loader.dataset)[0]))
    ordered, items = copy.copy(loader), cast(Sized, loader.dataset)
    vars(ordered)[role] = data.BatchSampler(range(len(items)), size, drop_last=False)
    return ordered


def _traced(loader: data.DataLoader[Any]) -> Iterator[tuple[Any, Layout | None]]:
    if loader.batch_sampler is None or loader.collate_fn is data.default_collate:
        return ((batch, None) for batch in loader)
    traced = partial(collate_and_trace, loader.collate_fn)
    if type(loader).__iter__ is data.DataLoader.__iter__:
        vars(loader)["collate_fn"] = traced
        return iter(loader)
    layouts: deque[Layout] = deque()  # A subclass that handles its batches must see them bare.

    def collate(items: Any) -> Any:
        batch, layout = traced(items)
        layouts.append(layout)
        return batch

    vars(loader).update(collate_fn=collate, num_workers=0, timeout=0)
    return ((batch, layouts.popleft() if layouts else None) for batch in loader)


def _yields_lists(sampler: Any, dataset: Any) -> bool:
    if isinstance(sampler, data.RandomSampler | data.SubsetRandomSampler | data.DistributedSampler):
        return False
    return np.ndim(next(iter(isolated_or_same(sampler, [dataset])), 0)) > 0


def _batches(name: str, batches: Any, dataset: Any) -> tuple[Any, list[list[int]] | None]:
    """Return a batch sampler, and its batches if they are not simply the rows in turn.

    The user's batches are kept as they are, since a model may score an item by the others in its batch.
    """
    if type(batches) is data.BatchSampler:
        rows, own_order = _rows(name, batches.sampler, dataset)
        cut = data.BatchSampler(rows, batches.batch_size, drop_last=False)
        return cut, list(cut) if own_order else None
    batches = copy.copy(isolated_or_same(batches, [dataset]))
    if isinstance(getattr(batches, "sampler", None), data.DistributedSampler):
        batches.sampler = _rows(name, batches.sampler, dataset)[0]
    if isinstance(batches, data.BatchSampler):
        vars(batches)["drop_last"] = False
    drawn = _every_row_once(name, batches, [list(batch) for batch in batches], dataset)
    return drawn, drawn


def _rows(name: str, sampler: Any, dataset: Any) -> tuple[Sequence[Any], bool]:
    """Return the rows that `sampler` draws from, and whether it has its own order for the whole dataset."""
    if isinstance(sampler, data.SubsetRandomSampler):
        sampler = sampler.indices
    if isinstance(sampler, np.ndarray | torch.Tensor):
        return list(sampler.tolist()), False
    if isinstance(sampler, Sequence):
        return sampler, False
    if type(sampler) in (data.SequentialSampler, data.RandomSampler):
        return range(len(sampler.data_source)), False
    if isinstance(sampler, data.DistributedSampler):
        source: Any = sampler.dataset
        # Lightning shards a custom sampler by dressing it as a dataset.
        if hasattr(source, "_sampler"):
            return _rows(name, source._sampler, dataset)
        return range(len(source)), False
    return _every_row_once(name, sampler, [list(isolated_or_same(sampler, [dataset]))], dataset)[0], True


def _every_row_once(name: str, sampler: Any, drawn: list[list[Any]], dataset: Any) -> list[list[int]]:
    seen: set[int] = set()
    batches = []
    for batch in drawn:
        if fresh := [row for row in dict.fromkeys(map(int, batch)) if row not in seen]:
            seen.update(fresh)
            batches.append(fresh)
    if seen != set(range(len(dataset))):
        raise tcpr.InputError(
            f"{name} is a DataLoader whose {type(sampler).__name__} leaves rows out, so it is unclear which "
            "rows to score, or in what order. Pass the Dataset itself, or a Subset of it."
        )
    return batches or [[]]
