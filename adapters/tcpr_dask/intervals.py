"""Rank intervals for a test pool in a Dask array or frame."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import dask
import numpy as np

import tcpr_plugins as tcpr
from tcpr_dask import tasks
from tcpr_dask.parcel import client, send
from tcpr_dask.partitions import Partitions, to_frame
from tcpr_dask.relay import summarised

_FAN_IN = 8
_RESULT_COLUMNS = ("score", "predicted_rank", "lower", "upper")


def rank_intervals(
    model: Any,
    X_cal: Any,
    y_cal: Any,
    X_test: Any,
    *,
    keep: Sequence[str] = (),
    persist: bool = True,
    **options: Any,
) -> Any:
    """Say where each row of `X_test` could really rank among all n + m items, without gathering it.

    The call scores and counts the pool, so errors and warnings come at once. The intervals are lazy.

    Args:
        model: Anything that `tcpr_plugins.value_algorithm` accepts and that scores each row on its own.
        X_cal: The calibration rows: a random sample of the pool that the model did not train on.
        y_cal: Their labels. These two must fit in memory, and are computed if they are lazy.
        X_test: A Dask array or frame.
        keep: Columns of a frame, such as an id, to copy into the result.
        persist: Score each row once and leave the scores with the workers. False keeps nothing, and scores
            the pool again in every pass.
        **options: See `tcpr_plugins.Options`.

    Returns:
        A Dask frame with the columns `score`, `predicted_rank`, `lower` and `upper`, in the order of
        `X_test` and under its index; an array's rows are numbered from 0. Its attributes `guarantee` and
        `relative_length` are those of the in-memory result.
    """
    algorithm = row_algorithm(model)
    X_cal, y_cal = in_memory(X_cal, y_cal)
    run = Run(algorithm, Partitions.of("X_test", tcpr.same_column_order(X_cal, X_test)), keep, persist)
    frame = run.frame(run.calibrate(X_cal, y_cal, options))
    for note in run.notes:
        tcpr.warn(note)
    return frame


def row_algorithm(model: Any) -> tcpr.ValueAlgorithm:
    """Adapt a model, refusing one that cannot score a partition alone."""
    algorithm = tcpr.value_algorithm(model)
    if algorithm.pool_level:
        raise tcpr.InputError(
            f"model: {algorithm.description} is pool-level and needs all the rows in one call, but here each "
            "partition is scored alone. Store its scores in a column, and pass a model that returns it."
        )
    return algorithm


def in_memory(X_cal: Any, y_cal: Any) -> tuple[Any, Any]:
    """Compute the calibration rows and labels if they are lazy: together, so that their orders agree."""
    if dask.is_dask_collection(X_cal) or dask.is_dask_collection(y_cal):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Computing mixed collections")  # A frame beside an array.
            X_cal, y_cal = dask.compute(X_cal, y_cal, traverse=False)
    if X_cal is None or (rows := tcpr.count_rows(X_cal)) == 0:
        raise tcpr.InputError("X_cal is empty. Pass at least one row.")
    if rows is not None and (labels := tcpr.count_rows(y_cal)) not in (None, rows):
        raise tcpr.InputError(
            f"X_cal has {rows:,} rows but y_cal has {labels:,}. Pass one label for each row."
        )
    return X_cal, y_cal


@dataclass(eq=False)
class Run:
    """One model's passes over one test pool.

    Attributes:
        notes: The model's advice, for the caller to raise as warnings.
        receipts: One for each partition, from the first pass.
    """

    algorithm: tcpr.ValueAlgorithm
    pool: Partitions
    keep: Sequence[str]
    persist: bool
    notes: list[str] = field(default_factory=list)
    receipts: list[tasks.Receipt] = field(default_factory=list)
    _scored: list[Any] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.keep = [self.keep] if isinstance(self.keep, str) else list(dict.fromkeys(self.keep))
        columns = list(self.pool.collection.columns) if self.pool.is_frame else []
        for name in self.keep:
            if name not in columns:
                raise tcpr.InputError(f"keep: X_test has no column {name!r}. Its columns are {columns}.")
            if name in _RESULT_COLUMNS:
                raise tcpr.InputError(f"keep: the result has a column {name!r} of its own. Rename yours.")

    def calibrate(self, X_cal: Any, y_cal: Any, options: dict[str, Any]) -> tcpr.IntervalRule:
        """Score the calibration rows, then score and count the pool."""
        model = send("model", self.algorithm)
        # On a worker too: another machine may round otherwise, which would part tied scores.
        cal_scores, advice = dask.delayed(tasks.score_calibration)(model, send("X_cal", X_cal)).compute()
        score = dask.delayed(tasks.score_partition)
        self._scored = [score(model, part, at, self.keep) for at, part in enumerate(self.pool.parts)]
        try:
            rule = tcpr.from_counts(cal_scores, y_cal, self._count, **options)
        except BaseException:
            self._stop()
            raise
        heard = {f"X_test, partition {at}": receipt.advice for at, receipt in enumerate(self.receipts)}
        self.notes = summarised({"X_cal": advice}) + summarised(heard)
        return rule

    def frame(self, rule: tcpr.IntervalRule) -> Any:
        """Return the lazy intervals."""
        sent, look_up = send("the rule", rule), dask.delayed(tasks.partition_intervals)
        starts = list(accumulate((receipt.rows for receipt in self.receipts), initial=0))
        parts = [
            look_up(scored, sent, at, self.receipts[at].checksum, starts[at])
            for at, scored in enumerate(self._scored)
        ]
        meta = tasks.interval_frame(rule, np.empty(0), tasks.labels_of(self.pool.meta, self.keep))
        frame = to_frame(parts, meta, self._divisions(starts))
        vars(frame).update(guarantee=rule.guarantee, relative_length=rule.relative_length)
        return frame

    def _count(self, cuts: tasks.Scores) -> tcpr.ScoreCounts:
        # Only now, so that a bad option is refused before the pool is scored.
        if self.persist and not self.receipts:
            self._scored = list(dask.persist(*self._scored))
        sent = send("cuts", cuts)
        count, add = dask.delayed(tasks.count_partition), dask.delayed(tasks.add_tallies)
        level = [count(scored, sent) for scored in self._scored]
        while len(level) > 1:
            level = [add(*level[start : start + _FAN_IN]) for start in range(0, len(level), _FAN_IN)]
        tally: tasks.Tally = level[0].compute(optimize_graph=False)
        self.receipts = self.receipts or tally.receipts
        for at, (now, first) in enumerate(zip(tally.receipts, self.receipts, strict=True)):
            tasks.check_unchanged(at, now, first.checksum)
        if tally.counts.total == 0:
            raise tcpr.InputError("X_test is empty. Pass at least one row.")
        return tally.counts

    def _stop(self) -> None:
        """Call off the scoring. A traceback would otherwise keep it running for as long as it lives."""
        if self.persist and (cluster := client()) is not None:
            from distributed import futures_of

            keys = {scored.key for scored in self._scored}
            cluster.cancel([future for future in futures_of(self._scored) if future.key in keys])

    def _divisions(self, starts: list[int]) -> Sequence[Any] | None:
        if not self.pool.is_array:
            return tuple(self.pool.collection.divisions)
        return (*starts[:-1], starts[-1] - 1) if len(set(starts)) == len(starts) else None
