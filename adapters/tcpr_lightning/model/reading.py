"""One pass over batches, for their labels, query ids and scores. This is the only scoring loop."""

from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import tcpr_plugins as tcpr
from tcpr_lightning.batch.iterate import Batch, digest
from tcpr_lightning.batch.labels import BatchFormat, Fields, listing
from tcpr_lightning.batch.row_order import row_keys
from tcpr_lightning.batch.tensors import parts_of, tensors_in
from tcpr_lightning.model.arguments import input_places
from tcpr_lightning.model.batch_hooks import Route
from tcpr_lightning.model.call import Caller

SCORES_ONLY = BatchFormat()


@dataclass
class Reading:
    """What a loader holds. After `finish`, the columns that every batch has are in the order of the dataset.

    Attributes:
        batch_format: Where the labels and ids are. With a route `as_predict`, the batches themselves show
            which parts are inputs, and whether they hold lists. The default reads scores alone.
        route: The way to the module, and `call` how to score there. Without `call` there are no scores.
        lenient: Pass over query ids that were not asked for and do not fit.
        batches: For each batch, its fields, its scores, and keys that sort its rows.
        qid: The query ids, or else the numbers of the lists.
        keys: The parts of a batch that "label", "qid" and "mask" were read from.
        parts: The first batch's parts in words, and `start` their values.
        moved: A `collate_fn` changed the order of some rows.
    """

    name: str
    batch_format: BatchFormat = SCORES_ONLY
    route: Route | None = None
    call: Caller | None = None
    lenient: bool = False
    batches: list[tuple[Any, Any, Any]] = field(default_factory=list)
    rows: int = 0
    labels: Any = None
    qid: Any = None
    scores: Any = None
    keys: dict[str, Any] = field(default_factory=dict)
    parts: str = "no parts"
    start: list[Any] = field(default_factory=list)
    may_be_lists: bool = False
    moved: bool = False
    _kind: Any = None

    def read(self, batches: Iterable[Batch]) -> Self:
        """Go through all the batches."""
        for given in batches:
            self.add(given)
        return self.finish()

    def add(self, given: Batch) -> None:
        """Read and score one batch."""
        labelled = self.batch_format is not SCORES_ONLY
        with tcpr.blaming(self.name) if labelled else nullcontext(), torch.set_grad_enabled(False):
            batch, content = given, given.content
            if self.route is not None:
                batch, content = self.route.inputs_and_labels(given, self.batch_format)
            fields = self._fields(content, self.batch_format) if labelled else None
            real = fields.real if fields else None
            scores: Any = self.call and self.call(batch, real)
            if fields and self.call and scores.size != fields.rows:
                raise tcpr.InputError(
                    f"a batch has {scores.size:,} scores for {fields.rows:,} labels in its part "
                    f"{fields.keys['label']!r}. Name the labels with label_key, or pass a score_fn."
                )
        count = fields.rows if fields else scores.size
        self.batches.append((fields, scores, row_keys(self.name, given, count, real)))
        self.moved |= bool(given.layout and given.layout.moved)

    def finish(self, keep: Any = None) -> Self:
        """Join the batches. With sort keys, `keep` may mark the rows to keep."""
        found, scores, keys = ([each[at] for each in self.batches] for at in range(3))
        in_order = not keys or keys[0] is None
        order: Any = slice(None) if in_order else np.argsort(np.concatenate(keys), kind="stable")
        order = order if keep is None else order[keep[order]]

        def joined(values: list[Any]) -> Any:
            complete = values and all(each is not None for each in values)
            return np.concatenate(values)[order] if complete else None

        self.scores = joined(scores)
        if not any(found):
            return self
        self.rows = sum(each.rows for each in found) if keep is None else order.size
        self.keys = dict(found[-1].keys)
        self.labels, self.qid = joined([each.labels for each in found]), joined([each.qid for each in found])
        asked = self.batch_format.qid_key
        lists = self.batch_format.lists  # Until a batch had a longer list, lists of one looked like rows.
        marks = [np.ones(each.rows, bool) if lists and each.real is None else each.starts for each in found]
        starts = None if asked is False else joined(marks)
        if self.qid is None:
            self.keys["qid"], self.qid = None, None if starts is None else starts.cumsum(dtype=np.int64) - 1
        elif not self.lenient:
            _check_ids(self.name, self.keys["qid"], found, starts if asked is None else None)
        return self

    def drop_unlikely_ids(self) -> Self:
        """Drop ids that were found by their place alone and group nothing: row numbers, or weights of 1."""
        guessed = self.batch_format.qid_key is None and not self.batch_format.lists
        if guessed and isinstance(self.keys.get("qid"), int) and not 1 < np.unique(self.qid).size < self.rows:
            self.qid = self.keys["qid"] = None
        return self

    def advise_on_order(self) -> None:
        """Warn if labels that were gathered from the loader would be in another order than the scores."""
        if self.moved:
            tcpr.warn(
                f"The collate_fn of {self.name} changes the order of its items. Scores are put back in the "
                "order of the dataset, so labels and query ids must be in that order too, not gathered "
                "from the loader.",
                "collate_reorders",
                name=self.name,
            )

    def _fields(self, content: Any, batch_format: BatchFormat) -> Fields:
        # Looking the parts up costs more than a small network, so it is done once for each kind of batch.
        tensors = parts_of(content).items() if type(content) in (list, tuple, dict) else ()
        kind = [type(part) is Tensor and (key, part.shape, part.dtype) for key, part in tensors]
        if kind and all(kind) and kind == self._kind and (fields := self.batches[-1][0].like(content)):
            return fields  # type: ignore[no-any-return]
        self._kind = kind
        if not self.batches:
            self.parts, self.start = listing(content), digest(content)
            shapes = [tensor.shape[:2] for tensor in tensors_in(content) if tensor.ndim > 1]
            self.may_be_lists = any(shape[1] > 1 and shapes.count(shape) > 1 for shape in shapes)
        if self.route and self.route.as_predict:
            inputs = batch_format.inputs if self.batches else input_places(self.route.module, content)
            batch_format = replace(batch_format, inputs=inputs)
            lists = batch_format.lists or batch_format.holds_lists(content)
            self.batch_format = batch_format = replace(batch_format, lists=lists)
        try:
            return batch_format.read(content)
        except tcpr.InputError:
            if not self.lenient or batch_format.qid_key is not None:
                raise
        return replace(batch_format, qid_key=False).read(content)


def _check_ids(name: str, key: Any, found: list[Fields], starts: NDArray[Any] | None) -> None:
    """Object to ids that would join different queries into one."""
    ids = [each.qid for each in found if each.qid is not None]
    if isinstance(key, int) and starts is not None and np.unique(np.concatenate(ids)).size < starts.sum():
        raise tcpr.InputError(
            f"Part {key} of the batches of {name} may be the lists' lengths or their query ids. Say which, "
            f"with mask_key={key} or qid_key={key}."
        )
    if len(ids) > 1 and all(map(_counts_from_zero, ids)) and ids[0].any():
        tcpr.warn(
            f"The query ids of {name} start from 0 in every batch, so queries of different batches are "
            "ranked as one. If they are different queries, give each an id of its own in the dataset.",
            "ids_restart",
        )


def _counts_from_zero(ids: NDArray[Any]) -> bool:
    return ids.dtype.kind in "iuf" and ids[:1].tolist() == [0] and bool(np.isin(np.diff(ids), (0, 1)).all())
