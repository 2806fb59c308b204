"""Rank intervals from scores that the user hands over, as a torchmetrics metric."""

import json
import math
import struct
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

import tcpr_plugins as tcpr
from tcpr_lightning.batch.tensors import as_array
from tcpr_lightning.sides import Side, check_prefix, set_sides

# The state is the bytes of these records, so that no precision rounds it and one gather collects it. An item
# is a row, or a padded list: what a sampler draws. `place` counts the rows of an item.
_ROW = np.dtype(
    [("score", "f8"), ("label", "f8"), ("id", "i8"), ("query", "i8"), ("place", "i4"), ("process", "i4")]
    + [(flag, "?") for flag in ("test", "has_label", "has_id", "has_query", "in_list")]
)
_BLANK_ROW = struct.Struct("=36xi5?")  # Zeros, then the process and the flags.


@tcpr.publish("tcpr_lightning")
@tcpr.shows_options(tcpr.Monitor)
class RankIntervalMetric(Metric):
    """The values that `RankIntervalCallback` logs, from scores and labels that you pass to `update`.

    `compute` returns a dict for `log_dict`; call `reset` after it. In a `MetricCollection`, log the result
    of `compute`, not the collection. Calling the metric updates it and returns an empty dict.

    Args:
        prefix: Replaces "tcpr" in the names of the values.
        sync_on_compute: Gather the rows of all processes, as in any torchmetrics metric.
        process_group: The processes to gather from, if not all.

    Attributes:
        monitor: The `Monitor` behind it, with the `history` and the latest `intervals` and `rerank_depth`.
        test_rows: The positions of the rows in `intervals`. With `row_ids`, rows are sorted by those first.

    >>> import tcpr_lightning, torch
    >>> metric, scores = tcpr_lightning.RankIntervalMetric(), torch.arange(1000.0)
    >>> metric.update(scores, scores + 50 * scores.sin())
    >>> bool(metric.compute()["tcpr_fcp"] < 0.2), len(metric.monitor.intervals)
    (True, 500)
    """

    is_differentiable = full_state_update = False
    rows: list[Tensor]
    queries: list[Tensor]

    def __init__(
        self,
        *,
        prefix: str = "tcpr",
        sync_on_compute: bool = True,
        process_group: object = None,
        new_queries: bool | None = None,
        top_k: int | None = None,
        recall: float = 0.9,
        relevant: float | None = None,
        folder: tcpr.FilePath | None = None,
        verbose: bool = False,
        alpha: float = 0.1,
        confidence: float | None = None,
        method: str = "adaptive",
        score: str = "rank",
        envelope: str = "exact",
        delta: float | None = None,
        ties: str = "model",
        y_is_rank: bool = False,
        bands: Sequence[int] | tcpr.Bands | None = None,
        seed: int = 0,
        simulations: int = 100_000,
    ) -> None:
        super().__init__(sync_on_compute=sync_on_compute, process_group=process_group)
        self.monitor = tcpr.Monitor(None, None, None, **tcpr.keywords_for(tcpr.Monitor, locals()))
        self._prefix, self._new_queries, self._said = check_prefix(prefix), new_queries, set[str]()
        self.test_rows: Any = None
        self._columns: Any = None
        self.add_state("rows", [], "cat")
        self.add_state("queries", [], "cat")  # Ids that are not whole numbers, as JSON.
        self.reset()

    def update(
        self,
        preds: Tensor,
        target: Tensor | None = None,
        indexes: tcpr.Ids | None = None,
        mask: Tensor | None = None,
        row_ids: Tensor | None = None,
        test: bool = False,
    ) -> None:
        """Add a batch.

        Args:
            preds: Scores, where higher is better: one per row, or padded lists of shape (lists, items).
            target: Their labels. Test rows may have none.
            indexes: A query id per row or list. Without ids, each list is a query, or all rows form one.
            mask: True for the real items, and False for padding.
            row_ids: A unique integer for each row or list. Rows that DDP repeats then count once, and the
                split does not depend on the order of the batches.
            test: These rows get intervals, and the others calibrate. By default the rows are split in half.
        """
        scores = np.atleast_1d(as_array(preds))
        if scores.dtype.kind not in "biuf" or math.prod(scores.shape[2:]) != 1:
            raise tcpr.InputError(
                f"preds must hold a number for each row, not {scores.dtype} {scores.shape}."
            )
        if target is None and not test:
            raise tcpr.InputError("target is None. Pass the labels. They are optional only with test=True.")
        shape = (len(scores), *scores.shape[1:2], 1)[:2]
        real = None if mask is None else _spread("mask", mask, shape, "biuf") != 0
        flags = test, target is not None, row_ids is not None, indexes is not None, shape[1] > 1
        blank = _BLANK_ROW.pack(_process(), *flags)
        rows = np.ndarray(shape, _ROW, content := bytearray(blank) * scores.size)
        rows["score"] = scores.reshape(shape)
        if shape[1] > 1:
            rows["place"] = range(shape[1]) if real is None else real.cumsum(1) - 1
        if target is not None:
            rows["label"] = _spread("target", target, shape, "biuf")
        if row_ids is not None:
            ids = _spread("row_ids", row_ids, shape, "iu", by_list=True)
            rows["id"] = ids[:, :1] if real is None else np.take_along_axis(ids, real.argmax(1)[:, None], 1)
        if indexes is not None:
            qid = _spread("indexes", indexes, shape, "iufUO", by_list=True)
            if qid.dtype.kind in "iu":
                rows["query"] = qid
            else:
                named = qid.ravel() if real is None else qid[real]
                self.queries.append(self._as_state(f"{json.dumps(named.tolist())},".encode()))
        self.rows.append(self._as_state(content if real is None else rows[real].tobytes()))

    @torch.jit.unused
    def forward(self, *arguments: Any, **keywords: Any) -> dict[str, Tensor]:
        self.update(*arguments, **keywords)
        return {}

    def compute(self) -> dict[str, Tensor]:
        """Calibrate and return the values. With too few rows to split, warn and return an empty dict."""
        rows = dim_zero_cat(self.rows).cpu().numpy().view(_ROW)
        batches = json.loads(b"[" + dim_zero_cat(self.queries).cpu().numpy().tobytes() + b"[]]")
        qid = np.array(named) if (named := list(chain.from_iterable(batches))) else rows["query"].copy()
        if rows["test"].all():
            raise tcpr.InputError("There are no rows to calibrate on. Call update without test=True first.")
        if _given_always("indexes", rows["has_query"]) and qid.size != rows.size:
            raise tcpr.InputError("indexes holds integers in only some batches. Use one type for all ids.")
        parts: Any = [~rows["test"], rows["test"]] if rows["test"].any() else [slice(None)]
        sides = [_side(rows[part], qid[part], numbered=bool(rows["in_list"].any())) for part in parts]
        own_ids = len(sides) == 2 and rows["has_query"][0]
        new = self._new_queries if own_ids or sides[0].qid is None else True
        with tcpr.warning_once(self._said) if _process() == 0 else tcpr.collected_warnings():
            try:
                cal, test = sides if len(sides) == 2 else sides[0].halves(self.monitor.options.seed)
            except tcpr.InputError as error:  # As in a sanity check, which must not end the run.
                tcpr.warn(f"RankIntervalMetric has nothing to report. {error}", error.code)
                return {}
            self._columns = set_sides(self.monitor, cal, test, new, self._columns)
            self.test_rows = test.positions
            figures = (self.monitor.measure if _process() else self.monitor.update)(cal.scores, test.scores)
        return {
            name.replace("tcpr", self._prefix, 1): torch.tensor(value, device=self.device)
            for name, value in figures.items()
            if name.startswith("tcpr_")
        }

    def reset(self) -> None:
        """Forget the rows. The history stays."""
        super().reset()
        # For a process that gets no batch, torchmetrics would gather floats among the others' bytes.
        self.rows.append(self._as_state(b""))
        self.queries.append(self._as_state(b"[],"))

    def _as_state(self, content: bytes | bytearray) -> Tensor:
        return torch.from_numpy(np.frombuffer(bytearray(content), np.uint8)).to(self.device)


def _process() -> int:
    return distributed.get_rank() if distributed.is_available() and distributed.is_initialized() else 0


def _spread(name: str, values: Any, shape: tuple[int, ...], kinds: str, *, by_list: bool = False) -> Any:
    """Return a value for each score, from one for each score or, `by_list`, for each list."""
    array = np.atleast_1d(as_array(values))
    if array.dtype.kind in kinds and len(array) == shape[0]:
        if array.size == shape[0] * shape[1]:
            return array.reshape(shape)
        if by_list and array.size == shape[0]:
            return np.broadcast_to(array.reshape(-1, 1), shape)
    wanted = "a whole number" if kinds == "iu" else "an id" if by_list else "a number"
    raise tcpr.InputError(
        f"{name} must hold {wanted} for each of preds {shape}, not {array.dtype} {array.shape}."
    )


def _given_always(name: str, given: Any) -> bool:
    if given.any() != given.all():
        raise tcpr.InputError(f"{name} came with some batches and not with others. Pass it always or never.")
    return bool(given.all())


def _side(rows: Any, qid: Any, *, numbered: bool) -> Side:
    """Put the rows of all processes in one order, each once. Without query ids, lists are `numbered`."""
    order = _by_id(rows, qid) if _given_always("row_ids", rows["has_id"]) else _as_dealt(rows, qid)
    rows = rows[order]
    qid = qid[order] if rows["has_query"][0] else np.cumsum(rows["place"] == 0) - 1 if numbered else None
    labels = rows["label"].copy() if _given_always("target", rows["has_label"]) else None
    return Side(np.arange(rows.size), labels, qid, rows["score"].copy())


def _by_id(rows: Any, qid: Any) -> Any:
    order = np.lexsort((rows["place"], rows["id"]))
    repeats = np.append(False, (np.diff(rows["id"][order]) == 0) & (np.diff(rows["place"][order]) == 0))
    again, before = order[repeats], order[np.roll(repeats, -1)]
    if not (
        np.array_equal(rows["label"][again], rows["label"][before], True) and all(qid[again] == qid[before])
    ):
        raise tcpr.InputError("row_ids gives one id to different rows. Pass their positions in the dataset.")
    return order[~repeats]


def _as_dealt(rows: Any, qid: Any) -> Any:
    """Undo a DistributedSampler, which deals the items out in turn and fills up with the first ones again."""
    if rows["process"][0] == rows["process"][-1]:
        return slice(None)
    item = np.cumsum(rows["place"] == 0) - 1
    _, first, process = np.unique(rows["process"], return_index=True, return_inverse=True)
    dealt = (item - item[first][process]) * first.size + process
    order = np.argsort(dealt, kind="stable")
    for extra in range(min(first.size - 1, int(dealt.max() + 1) // 2), 0, -1):
        head, tail = order[dealt[order] < extra], order[dealt[order] > dealt.max() - extra]
        same = np.array_equal(rows["label"][head], rows["label"][tail]) and np.array_equal(
            qid[head], qid[tail]
        )
        if same and np.allclose(rows["score"][head], rows["score"][tail], rtol=1e-4, atol=1e-6):
            return order[: -tail.size]
    return order
