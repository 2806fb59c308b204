"""One pass over a loader, for its labels and query ids and, in step with them, its scores."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

import tcpr_plugins as tcpr
from tcpr_lightning.batches import Batch, digest
from tcpr_lightning.calls import Caller
from tcpr_lightning.containers import tensors_in
from tcpr_lightning.fields import BatchFormat, Fields, listing
from tcpr_lightning.forms import input_places
from tcpr_lightning.route import Route
from tcpr_lightning.row_order import RowOrder


@dataclass(frozen=True)
class Reading:
    """What a loader holds, in the order of its dataset.

    Attributes:
        rows: The number of rows, padding aside.
        labels: Their labels, if every batch has them.
        qid: Their query ids, if every batch has them; or else the numbers of their lists.
        scores: Their scores, if every batch was scored.
        keys: The parts of the first batch that "label", "qid" and "mask" were read from.
        rivals: Parts of a tuple that were not read, and may be the labels.
        parts: The first batch's parts, in words.
        start: The first batch's values, to tell two loaders of the same rows.
        batch_format: How the batches were read.
        may_be_lists: They have the shape of padded lists.
        order: How the rows were put in order.
    """

    rows: int
    labels: NDArray[Any] | None
    qid: NDArray[Any] | None
    scores: NDArray[Any] | None
    keys: dict[str, Any]
    rivals: set[int]
    parts: str
    start: list[Any]
    batch_format: BatchFormat
    may_be_lists: bool
    order: RowOrder

    @property
    def lists(self) -> bool:
        """Whether the batches were read as padded lists."""
        return self.batch_format.lists

    def without_unlikely_ids(self) -> "Reading":
        """Drop ids that were found by their place alone and group nothing: row numbers, or weights of 1."""
        if self.qid is None or self.batch_format.qid_key is not None or not isinstance(self.keys["qid"], int):
            return self
        return self if 1 < np.unique(self.qid).size < self.rows or self.lists else self.without_ids()

    def without_ids(self) -> "Reading":
        """Return the same rows as one list."""
        return replace(self, qid=None, keys={**self.keys, "qid": None})


def read_batches(
    name: str,
    batches: Iterable[Batch],
    batch_format: BatchFormat,
    *,
    route: Route | None = None,
    call: Caller | None = None,
    scored: int | None = None,
    settled: bool = False,
    lenient: bool = False,
) -> Reading:
    """Read all the batches, and score the first `scored` of them by `call`; None means all.

    With a `route`, batches are read as the module's steps get them. Unless the format is `settled`, the
    first batch then says which parts are inputs, and whether it holds lists.
    `lenient` passes over query ids that were not asked for and do not fit.
    """
    order, found = RowOrder(name), list[Fields]()
    scores: list[NDArray[Any]] = []
    parts, start, may_be_lists = "no parts", [], False
    for number, given in enumerate(batches):
        with tcpr.blaming(name), torch.no_grad():
            batch = given if route is None else route.prepared(given)
            content = given.content if route is None else _labelled(route, given, batch, batch_format)
            if number == 0:
                parts, start = listing(content), digest(given.content)
                shapes = [tensor.shape[:2] for tensor in tensors_in(content) if tensor.ndim > 1]
                may_be_lists = any(shape[1] > 1 and shapes.count(shape) > 1 for shape in shapes)
                if route is not None and not settled:
                    batch_format = replace(batch_format, inputs=input_places(route.module, content))
                    batch_format = replace(batch_format, lists=batch_format.holds_lists(content))
            found.append(fields := _fields(content, batch_format, lenient))
            if call is not None and (scored is None or number < scored):
                scores.append(call(batch, fields.real))
                if scores[-1].size != fields.rows:
                    raise tcpr.InputError(
                        f"a batch has {scores[-1].size:,} scores for {fields.rows:,} labels in its part "
                        f"{fields.keys['label']!r}. Name the labels with label_key, or pass a score_fn."
                    )
        order.add(given, fields.rows, fields.real)

    def joined(values: list[Any]) -> NDArray[Any] | None:
        complete = values and len(values) == len(found) and all(each is not None for each in values)
        return order.arrange(values) if complete else None

    qid, keys = joined([each.qid for each in found]), dict(found[0].keys if found else {})
    starts = joined([each.starts for each in found]) if batch_format.qid_key is not False else None
    if qid is None:
        keys["qid"], qid = None, None if starts is None else np.cumsum(starts, dtype=np.int64) - 1
    elif not lenient:
        _check_ids(name, keys["qid"], found, starts if batch_format.qid_key is None else None)
    return Reading(
        rows=sum(each.rows for each in found),
        labels=joined([each.labels for each in found]),
        qid=qid,
        scores=joined(scores),
        keys=keys,
        rivals={at for each in found for at in each.rivals},
        parts=parts,
        start=start,
        batch_format=batch_format,
        may_be_lists=may_be_lists,
        order=order,
    )


def _labelled(route: Route, given: Batch, prepared: Batch, batch_format: BatchFormat) -> Any:
    """Return the batch to read labels from: the hooks' result, unrounded, unless they drop the labels."""
    if not route.hooks:
        return given.content
    content = (route.prepared(given, converted=False) if route.narrows else prepared).content
    return content if batch_format.has_labels(content) else given.content


def _fields(content: Any, batch_format: BatchFormat, lenient: bool) -> Fields:
    try:
        return batch_format.read(content)
    except tcpr.InputError:
        if not lenient or batch_format.qid_key is not None:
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
            "ranked as one. If they are different queries, give each an id of its own in the dataset."
        )


def _counts_from_zero(ids: NDArray[Any]) -> bool:
    return ids.dtype.kind in "iuf" and ids[:1].tolist() == [0] and bool(np.isin(np.diff(ids), (0, 1)).all())
