"""The rows that were passed to a callback, which it scores at every epoch."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor
from torch.utils import data

import tcpr_plugins as tcpr
from tcpr_lightning.batch.collate import Layout
from tcpr_lightning.batch.iterate import Batch, batches_of, is_stream, loader_batches
from tcpr_lightning.batch.labels import BatchFormat
from tcpr_lightning.batch.tensors import REFUSALS, as_array, map_tensors
from tcpr_lightning.copies import isolated_or_same
from tcpr_lightning.model.arguments import count_inputs, input_places
from tcpr_lightning.model.batch_hooks import Route
from tcpr_lightning.model.reading import SCORES_ONLY, Reading
from tcpr_lightning.model.scoring import Scorer
from tcpr_lightning.state import Restoring
from tcpr_lightning.trainer.epoch import Epoch
from tcpr_lightning.trainer.find_loaders import shared_with


@dataclass(frozen=True)
class HeldOut:
    """The calibration or test rows. Released pickles name this class.

    Attributes:
        name: The argument that they came in.
        X: The rows, in a form that gives the same order at every pass.
        sized: Something of the same length, with the rows' index if they have one.
        labels: The labels that a Dataset or DataLoader yields along with its rows, if it does.
        lists: Its batches hold padded lists.
        stream: One pass over a stream, in place of `X`, since only that fixes its order. It is plain data.
    """

    name: str
    X: Any
    sized: Any
    labels: NDArray[Any] | None
    lists: bool = False
    stream: list[tuple[Any, Any, Any]] | None = None

    @classmethod
    def read(
        cls, name: str, X: Any, scorer: Scorer, batch_format: BatchFormat, *, given: Any, order_matters: bool
    ) -> tuple[Self, Reading | None]:
        """Check `X`, and go once through a Dataset or DataLoader for its length, labels and query ids.

        `given` is their labels, if those come apart from `X`. `order_matters` says that labels or query ids
        do, so that a stream must not shuffle.
        """
        rows = cls(name, X, X, None)
        if not isinstance(X, data.DataLoader | data.Dataset):
            batches = rows.batches(scorer)
            sized = range(sum(batch.rows or 0 for batch in batches)) if tcpr.count_rows(X) is None else X
            return replace(rows, sized=sized), None
        with Restoring(X):
            if is_stream(X):
                read = batches_of if order_matters else loader_batches
                once = read(name, isolated_or_same(X), scorer.batch_size)
                kept = [(each.content, each.positions, each.layout and vars(each.layout)) for each in once]
                rows = replace(rows, X=None, stream=kept)
            found = Reading(name, batch_format, lenient=True).read(rows.batches(scorer))
            wanted = None if given is None else tcpr.count_rows(given)
            amiss = found.labels is None if given is None else wanted not in (None, found.rows)
            if amiss and found.may_be_lists and not batch_format.lists:
                lists = Reading(name, replace(batch_format, lists=True), lenient=True)
                lists.read(rows.batches(scorer))
                fits = lists.labels is not None if given is None else lists.rows == wanted
                found = lists if fits else found
        rows = replace(rows, sized=range(found.rows), labels=found.labels, lists=found.batch_format.lists)
        return rows, found

    def batches(self, scorer: Scorer, shared: Iterable[Any] = ()) -> Iterable[Batch]:
        """Return the rows in batches; those of a dataset from a copy, since training may read it too."""
        if self.stream is not None:
            return (Batch(batch, None, at, layout and Layout(**layout)) for batch, at, layout in self.stream)
        is_dataset = isinstance(self.X, data.DataLoader | data.Dataset)
        return scorer.batches(self.name, isolated_or_same(self.X, shared) if is_dataset else self.X)

    def check_order(self, name: str, given: Any) -> None:
        """Refuse labels that are the loader's own in another order, as gathered from a shuffled pass."""
        if given is None or self.labels is None or self.labels.dtype.kind not in "biuf":
            return
        ours, theirs = self.labels.astype(np.float32), as_array(given).ravel().astype(np.float32)
        if not np.array_equal(ours, theirs) and np.array_equal(np.sort(ours), np.sort(theirs)):
            raise tcpr.InputError(
                f"{name} holds the labels of {self.name} in another order. Pass them in the order of its "
                "dataset, or pass None as y_cal to take the labels from the batches."
            )


@dataclass
class GivenRows(Epoch):
    """An epoch on rows that were passed. `label_part` is the part of a batch that labels were read from."""

    held_out: tuple[HeldOut, ...]
    label_part: Any
    _scores: list[Any] = field(init=False, default_factory=list)

    def _see(self, content: Any = None, dataloader_idx: int | None = None) -> None:
        if not self._scores:
            with self.untraced(*(rows.X for rows in self.held_out)):
                self._check_inputs()
                self._scores = [self._scored(rows) for rows in self.held_out]

    def _result(self) -> list[Any]:
        self._see()  # A resumed epoch may have no batch left.
        return self._scores if self.trainer.is_global_zero else []

    def _scored(self, rows: HeldOut) -> Any:
        ids = False if self.batch_format.qid_key is None else self.batch_format.qid_key
        padded = replace(self.batch_format, lists=True, qid_key=ids) if rows.lists else SCORES_ONLY
        found = self.scorer.reading(rows.name, Route(self.module, self.trainer), padded)
        try:
            batches = islice(rows.batches(self.scorer, shared_with(self.trainer)), 1 if self.trying else None)
            return np.asarray(found.read(batches).scores, np.float64)
        except REFUSALS as error:
            if not self.trying or getattr(error, "about", "") == rows.name:
                raise
            if isinstance(error, tcpr.InputError):
                with tcpr.blaming(rows.name):
                    raise
            raise tcpr.InputError(
                f"{rows.name}: score_fn cannot score these rows ({error}). Pass them in the form it expects."
            ) from error

    def _check_inputs(self) -> None:
        """Refuse labels that were read from a part of the batch that turns out to be the module's input."""
        module, part = self.module, self.label_part
        if self.scorer.score_fn is not None or not isinstance(part, int) or count_inputs(module) < 2:
            return
        first = next(iter(self.held_out[0].batches(self.scorer, shared_with(self.trainer))))
        if part in (places := input_places(module, first.content)):
            raise tcpr.InputError(
                f"y_cal was read from part {part} of the batches, but {type(module).__name__} takes that as "
                f"an input. Name the labels, as with label_key={max(places) + 1}, or pass a score_fn."
            )


def read_given_rows(
    scorer: Scorer,
    batch_format: BatchFormat,
    X_cal: Any,
    y_cal: Any,
    X_test: Any,
    y_test: Any,
    qid_cal: Any,
    qid_test: Any,
) -> tuple[tuple[HeldOut, HeldOut], dict[str, Any], Any]:
    """Return both sets; their labels and ids, as a monitor takes them; and the part that labels came from."""
    if X_cal is None or X_test is None:
        raise tcpr.InputError(
            f"{'X_cal' if X_cal is None else 'X_test'} is None. Pass both X_cal and X_test. To use the "
            "trainer's own data instead, pass no rows, labels or ids."
        )
    apart = y_cal is not None or y_test is not None or qid_cal is not None
    cal, in_cal = HeldOut.read("X_cal", X_cal, scorer, batch_format, given=y_cal, order_matters=apart)
    like_cal = replace(batch_format, lists=cal.lists)
    test, in_test = HeldOut.read("X_test", X_test, scorer, like_cal, given=y_test, order_matters=apart)
    columns = {"y_cal": y_cal, "y_test": y_test, "qid_cal": qid_cal, "qid_test": qid_test}
    if y_cal is None:
        columns.update(y_cal=cal.labels, y_test=test.labels if y_test is None else y_test)
    for rows, found in ((cal, in_cal), (test, in_test)):
        if found is not None and apart and rows.labels is None:  # Otherwise check_order sees to it.
            found.advise_on_order()
    if qid_cal is None and batch_format.qid_key is not None and batch_format.qid_key is not False:
        if in_cal is None or in_test is None:
            raise tcpr.InputError(
                "qid_key needs X_cal and X_test to be loaders. For arrays, pass qid_cal and qid_test."
            )
        columns.update(qid_cal=in_cal.qid, qid_test=in_test.qid)
    elif qid_cal is None:
        _advise_on_unused_ids([each.drop_unlikely_ids() for each in (in_cal, in_test) if each])
    return (cal, test), columns, in_cal.keys.get("label") if in_cal and y_cal is None else None


def _advise_on_unused_ids(readings: list[Reading]) -> None:
    if (found := next((each for each in readings if each.qid is not None), None)) is None:
        return
    key = found.keys["qid"]
    held = "several lists" if key is None else f"query ids (part {key!r})"
    cure = "qid_cal and qid_test" if key is None else f"qid_key={key!r}, or qid_cal and qid_test"
    tcpr.warn(
        f"The batches of {found.name} hold {held} that are not used, so all rows are ranked as one "
        f"list. To rank within each query, pass {cure}. To silence this, pass qid_key=False.",
        "unused_query_ids",
    )


def _copy(batch: Any) -> Any:
    """Released pickles of a callback on a stream name this function."""
    return map_tensors(Tensor.clone, batch)
