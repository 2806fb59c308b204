"""The rows that were passed to a callback, which it scores at every epoch."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor
from torch.utils import data

import tcpr_plugins as tcpr
from tcpr_lightning.batch.collate import Layout
from tcpr_lightning.batch.iterate import Batch, is_stream, loader_batches
from tcpr_lightning.batch.labels import BatchFormat
from tcpr_lightning.batch.tensors import REFUSALS, as_array, map_tensors
from tcpr_lightning.model.arguments import count_inputs, input_places
from tcpr_lightning.model.batch_hooks import Route
from tcpr_lightning.model.eval_mode import isolated_random_state
from tcpr_lightning.model.reading import SCORES_ONLY, Reading
from tcpr_lightning.model.scoring import Scorer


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
        with isolated_random_state():
            if is_stream(X):
                once = (
                    scorer.batches(name, X) if order_matters else loader_batches(name, X, scorer.batch_size)
                )
                kept = [(each.content, each.positions, each.layout and vars(each.layout)) for each in once]
                rows = replace(rows, X=None, stream=kept)
            batches = rows.batches(scorer)
            if not isinstance(X, data.DataLoader | data.Dataset):
                if tcpr.count_rows(X) is None:  # A dict of columns.
                    rows = replace(rows, sized=range(sum(batch.rows or 0 for batch in batches)))
                return rows, None
            found = Reading(name, batch_format, lenient=True).read(batches)
            wanted = None if given is None else tcpr.count_rows(given)
            unlabelled = given is None and found.labels is None and found.may_be_lists
            if not batch_format.lists and (
                unlabelled or (found.may_be_lists and wanted not in (None, found.rows))
            ):
                lists = Reading(name, replace(batch_format, lists=True), lenient=True).read(
                    rows.batches(scorer)
                )
                found = (
                    lists if lists.rows == wanted or (wanted is None and lists.labels is not None) else found
                )
        return replace(
            rows, sized=range(found.rows), labels=found.labels, lists=found.batch_format.lists
        ), found

    def batches(self, scorer: Scorer) -> Iterable[Batch]:
        """Return the rows in batches."""
        if self.stream is None:
            return scorer.batches(self.name, self.X)
        return (Batch(content, None, at, layout and Layout(**layout)) for content, at, layout in self.stream)

    def scores(self, scorer: Scorer, route: Route, batch_format: BatchFormat, limit: int | None) -> Any:
        """Return the scores of the rows, or of the first `limit` batches."""
        padded = replace(
            batch_format, lists=True, qid_key=False if batch_format.qid_key is None else batch_format.qid_key
        )
        found = scorer.reading(self.name, route, padded if self.lists else SCORES_ONLY)
        try:
            return np.asarray(found.read(self.batches(scorer), limit).scores, np.float64)
        except REFUSALS as error:
            if limit is None or getattr(error, "about", "") == self.name:
                raise
            if isinstance(error, tcpr.InputError):
                with tcpr.blaming(self.name):
                    raise
            raise tcpr.InputError(
                f"{self.name}: score_fn cannot score these rows ({error}). Pass them as it takes them."
            ) from error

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

    def check_inputs(self, scorer: Scorer, module: Any, label_part: Any) -> None:
        """Refuse labels that were read from a part of the batch that turns out to be the module's input."""
        if scorer.score_fn is not None or not isinstance(label_part, int) or count_inputs(module) < 2:
            return
        places = input_places(module, next(iter(self.batches(scorer))).content)
        if label_part in places:
            raise tcpr.InputError(
                f"y_cal was read from part {label_part} of the batches, but {type(module).__name__} takes "
                f"that as an input. Name the labels, as with label_key={max(places) + 1}, or pass a score_fn."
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
            f"{'X_cal' if X_cal is None else 'X_test'} is None. Pass both X_cal and X_test; or no rows, "
            "labels or ids at all, to use the trainer's own data."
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
                "qid_key names a part of a batch. Pass two loaders, or qid_cal and qid_test."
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
        f"list. To rank within each query, pass {cure}; qid_key=False silences this.",
        "unused_query_ids",
    )


def _copy(batch: Any) -> Any:
    """Released pickles of a callback on a stream name this function."""
    return map_tensors(Tensor.clone, batch)
