"""Take the rows from Lightning's own pass where it gives each one once, and otherwise from a copy."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch.utils import data

import tcpr_plugins as tcpr
from tcpr_lightning.batch.iterate import Batch, digest, is_stream
from tcpr_lightning.copies import CannotCopy, isolated
from tcpr_lightning.model.batch_hooks import Route
from tcpr_lightning.model.reading import Reading
from tcpr_lightning.state import SMALL_BUDGET, Restoring
from tcpr_lightning.trainer.epoch import Epoch, warning_once
from tcpr_lightning.trainer.find_loaders import Loader
from tcpr_lightning.trainer.validation_rows import same_rows


@dataclass
class Pass:
    """What a pass over a loader gives this process.

    Attributes:
        whole: Every row that is meant, once.
        ordered: Each row's place in the dataset is known.
        positions: Each batch's items, unless they come in turn.
        shard: They are part of a dataset that the processes share, and another process may repeat some.
        everything: It was read from a copy, and no other process has more.
    """

    whole: bool = True
    ordered: bool = True
    positions: Any = None
    shard: bool = False
    everything: bool = False


@dataclass
class OwnRows(Epoch):
    """An epoch on the trainer's own data.

    Attributes:
        current: The loader that Lightning is reading.
        other: A copy of the test loader or, under `test`, of the validation loader.
        reorders: Whether each `collate_fn` that was tried changes the order of its items.
    """

    current: Loader
    other: Loader | None
    reorders: dict[int, bool | None]
    _found: dict[str, tuple[Reading, Pass]] = field(init=False, default_factory=dict)
    _watching: bool = field(init=False, default=False)
    _count: int = field(init=False, default=0)
    _length: int | None = field(init=False, default=None)

    def start_batch(self, content: Any, dataloader_idx: int | None) -> None:
        if dataloader_idx in (None, self.current.number or 0):
            super().start_batch(content, dataloader_idx)

    def end_batch(self) -> None:
        super().end_batch()
        if self._count == self._length:  # Now, before a callback swaps averaged weights out.
            self._length = None
            self.check_large_tensors()

    def _see(self, content: Any, dataloader_idx: int | None) -> None:
        first = not self._found
        if first:  # Several loaders with no number are combined in one batch.
            self._begin(can_watch=dataloader_idx is not None or self.current.number is None)
        if self._watching:
            self._watch(content)
        if first and self.other and not self.trainer.testing:
            self._read("other", self.other)

    def _result(self) -> dict[str, tuple[Reading, Pass]] | None:
        if not self._found:  # A resumed epoch may have no batch left, or too few.
            self._begin(can_watch=False)
        elif self._watching and not self.trying and self._count < (self.current.length or 0):
            self._read_copy(whole=False)
        if self.trying and not self._found["current"][0].batches:
            return None
        if self.other and "other" not in self._found:
            self._read("other", self.other)
        for reading, rows in self._found.values():
            reading.route = reading.call = None  # They go to the other processes.
            reading.batches = [] if rows.everything and not self.trainer.is_global_zero else reading.batches
        return {role: found for role, found in self._found.items() if role == "current" or self.other}

    def _begin(self, *, can_watch: bool) -> None:
        if self.other and self.trainer.testing:  # First, since its labels show how the batches are built.
            self._read("other", self.other)
        with Restoring(self.current.source, budget=SMALL_BUDGET):
            rows = lightnings_pass(self.current, self.trainer.world_size)
            needs_order = self.trainer.testing or self.other is None or rows.shard
            if can_watch and needs_order and rows.whole and rows.ordered:
                rows.ordered = self._keeps_order()
        route = Route(self.module, self.trainer, as_predict=True)
        self._found["current"] = self._reading(self.current, applied=True), rows
        workers = getattr(self.current.source, "num_workers", 0) if is_stream(self.current.source) else 0
        self._length = self.current.length
        self._watching, self._recent = can_watch, deque[Any](maxlen=max(0, workers - 1))
        # True 16-bit precision has rounded the labels in Lightning's batches.
        if not can_watch or not rows.whole or route.narrows or (needs_order and not rows.ordered):
            self._read_copy(whole=rows.whole)

    def _watch(self, content: Any) -> None:
        reading, rows = self._found["current"]
        self._count += 1
        if self._recent.maxlen:  # Unless a stream shards itself, each worker yields all of its batches.
            if (values := digest(content)) in self._recent:
                return
            self._recent.append(values)
        try:
            with self.untraced():
                reading.add(Batch(content, positions=rows.positions and rows.positions[self._count - 1]))
            if reading.batches[0][0].labels is not None or not (reading.route and reading.route.hooks):
                return
            error: Exception = tcpr.InputError(f"{self.current.name}: the batch hooks drop the labels.")
        except tcpr.InputError as caught:
            error = caught
        # A copy shows more: the batch before its hooks, and which item each row is from.
        self._read_copy(whole=True, error=error)

    def _read_copy(self, *, whole: bool, error: Exception | None = None) -> None:
        try:
            copy = self.current.copy(self.trainer)
        except CannotCopy as cause:
            if error or not (self._watching or self.trying):
                raise error or tcpr.InputError(
                    f"{self.current.name} does not pass its batches to callbacks, and {cause}."
                ) from None
            if not whole:
                self.other = None
                with warning_once(self.trainer, self.said):
                    tcpr.warn(
                        f"Lightning skips or repeats rows of {self.current.name}, and {cause}. So "
                        "RankIntervalCallback splits and reports on only the rows that Lightning reads. To "
                        "use all rows, pass RankIntervalCallback(validation_loader, None, test_loader).",
                        "pass_cut_short",
                    )
            return
        self._watching = False
        self._read("current", copy)

    def _read(self, role: str, copy: Loader) -> None:
        reading, limit = self._reading(copy), 1 if self.trainer.sanity_checking else None
        with self.untraced(copy.source):
            for number, batch in enumerate(copy.batches()):
                reading.add(batch)
                reading.call = None if self.trying else reading.call
                if number + 1 == limit:
                    break
        self._found[role] = reading, Pass(everything=copy.length is not None)

    def _reading(self, loader: Loader, *, applied: bool = False) -> Reading:
        """Start a reading, in the format of the other loader's batches if that was read first."""
        known = [each.batch_format for each, _ in self._found.values() if each.name != loader.name]
        batch_format = (known or [self.batch_format])[0]
        route = Route(self.module, self.trainer, True, loader.number or 0, applied)
        return self.scorer.reading(loader.name, route, batch_format)

    def _keeps_order(self) -> bool:
        """Try a `collate_fn` of the user's on one batch of a copy, once a run."""
        source = self.current.source
        if not isinstance(source, data.DataLoader) or source.collate_fn is data.default_collate:
            return True
        if source.batch_sampler is not None and id(source) not in self.reorders:
            self.reorders[id(source)] = None
            with suppress(CannotCopy, StopIteration):
                layout = next(self.current.copy(self.trainer).batches()).layout
                self.reorders[id(source)] = bool(layout and layout.moved)
        return self.reorders.get(id(source), False) is False


def lightnings_pass(loader: Loader, processes: int) -> Pass:
    """Work out what Lightning's pass will give, from a copy of the sampler."""
    source, limit = loader.source, loader.limit
    if not loader.endless and (limit < (loader.length or 0) if isinstance(limit, int) else limit < 1):
        return Pass(whole=False)
    if not isinstance(source, data.DataLoader) or is_stream(source) or loader.endless:
        return Pass(whole=not getattr(source, "drop_last", False))
    batches: Any = source.sampler if source.batch_sampler is None else source.batch_sampler
    sampler: Any = batches.sampler if type(batches) is data.BatchSampler else batches
    drops = any(getattr(each, "drop_last", False) for each in (batches, sampler))
    in_turn = getattr(source, "in_order", True) or source.num_workers < 2
    if type(sampler) is data.SequentialSampler or (sampler is not batches and isinstance(sampler, Sequence)):
        return Pass(whole=not (drops and len(sampler) % batches.batch_size), ordered=in_turn)
    try:
        twin, size = isolated(batches, [source.dataset]), len(source.dataset)  # type: ignore[arg-type]
        drawn, again = ([np.atleast_1d(batch).tolist() for batch in twin] for _ in range(2))
    except (CannotCopy, TypeError):
        return Pass(whole=False, ordered=False)
    items, steady = [item for batch in drawn for item in batch], drawn == again and in_turn
    once, subset = len(set(items)) == len(items), isinstance(sampler, data.SubsetRandomSampler)
    shard = len(items) < size and not subset and getattr(sampler, "num_replicas", processes) == processes
    whole = once and (len(items) == size or (not drops and (subset or (shard and steady))))
    return Pass(whole, steady, drawn if steady else None, shard and steady)


def merged(shares: Sequence[tuple[Reading, Pass]]) -> tuple[Reading, bool]:
    """Return one reading from those of all the processes, and whether it is in the order of the dataset."""
    shares = [(reading, rows) for reading, rows in shares if reading.batches] or shares
    first, rows = next((share for share in shares if share[1].everything), shares[0])
    if not first.batches:
        raise tcpr.InputError(f"{first.name.capitalize()} has no rows. Check its dataset.")
    if rows.everything or len(shares) == 1:
        return first.finish(), rows.ordered
    readings, keep = [reading for reading, _ in shares], None
    if all(rows.shard for _, rows in shares):  # Keep each item from the first process that has it.
        items = [np.concatenate([keys for *_, keys in reading.batches]) >> 32 for reading in readings]
        process = np.repeat(np.arange(len(items)), list(map(len, items)))
        _, earliest, item = np.unique(np.concatenate(items), return_index=True, return_inverse=True)
        keep = process == process[earliest][item]
    elif all(same_rows(first.finish(), reading.finish()) for reading in readings[1:]):
        return first, rows.ordered  # Nothing shares the rows out, so each process has them all.
    batches = [
        (*each[:2], None if keep is None else each[2]) for reading in readings for each in reading.batches
    ]
    return replace(first, batches=batches).finish(keep), all(rows.ordered for _, rows in shares)
