"""Rank intervals for a test pool in a Dask array or frame."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import dask
import numpy as np
import pandas as pd

import tcpr_plugins as tcpr
from tcpr_dask import tasks
from tcpr_dask.pairing import in_memory, warn_if_rows_lack_ids
from tcpr_dask.parcel import client, send
from tcpr_dask.partitions import Partitions, to_frame
from tcpr_dask.relay import summarised

_FAN_IN = 8
_RESULT_COLUMNS = ("score", "predicted_rank", "lower", "upper")


def refuse_queries(name: str, value: Any) -> bool:
    """Give query ids a more telling error than a misspelt option's."""
    if name in ("qid_cal", "qid_test"):
        raise tcpr.InputError(
            f"{name}: tcpr_dask ranks the pool as one list, and does not support queries. Use "
            "calibrate_queries or the in-memory rank_intervals on partitions that hold whole queries."
        )
    return False


@tcpr.shows_options(tcpr.Options, tolerates=refuse_queries)
def rank_intervals(
    model: tcpr.Model,
    X_cal: tcpr.Rows,
    y_cal: tcpr.Labels,
    X_test: tcpr.Rows,
    *,
    keep: Sequence[str] = (),
    persist: bool = True,
    alpha: float = 0.1,
    confidence: float | None = None,
    method: str = "adaptive",
    score: str = "rank",
    envelope: str = "exact",
    delta: float | None = None,
    ties: str = "model",
    y_is_rank: bool = False,
    bands: tcpr.Bands | None = None,
    seed: int = 0,
    simulations: int = 100_000,
) -> Any:
    """Say where each row of `X_test` could really rank among all n + m items, without loading it into memory.

    The call scores and counts the pool, so errors and warnings appear immediately. The intervals are lazy.
    With no `Client`, Dask's threaded scheduler does the work.

    Args:
        model: Anything that `tcpr_plugins.value_algorithm` accepts and that scores each row on its own.
            On a cluster it must pickle. Limit its threads to a worker's share of the cores.
        X_cal: The calibration rows: a random sample of the pool that the model did not train on.
        y_cal: Their labels. `X_cal` and `y_cal` must fit in memory, and are computed if they are lazy. It is
            an error if Dask could compute them in different row orders.
        X_test: A Dask array, frame or series. Partitions may be empty, uneven or of unknown size.
        keep: Columns of a frame, such as an id, to copy into the result.
        persist: Score each row once and leave the scores with the workers. False stores nothing, and scores
            the pool again in every pass. Use False if you have no `Client` (so nothing spills to disk) and 8
            bytes for each row do not fit in memory.

    Returns:
        A Dask frame with the columns `score`, `predicted_rank`, `lower` and `upper`, with the order and index
        of `X_test`. An array's rows are numbered from 0. The frame has the attributes `guarantee` and
        `relative_length`, as an in-memory result does. Frames derived from it lack them, but a computed frame
        has `attrs["guarantee"]`. Each item is placed within a small range of ranks, and `predicted_rank` is
        the middle of that range.

    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> y = X[:, 0] + 0.1 * X[:, 1]
    >>> import dask.array as da, tcpr_dask
    >>> pool = da.from_array(X[400:], chunks=(200, 2))
    >>> tcpr_dask.rank_intervals(lambda rows: rows[:, 0], X[:400], y[:400], pool).compute().shape
    (600, 4)
    """
    options = tcpr.keywords_for(tcpr.Options, locals())
    algorithm = row_algorithm(model)
    X_cal, y_cal = in_memory(X_cal, y_cal)
    run = Run(algorithm, Partitions.of("X_test", tcpr.same_column_order(X_cal, X_test)), keep, persist)
    warn_if_rows_lack_ids(run.pool, run.keep)
    frame = run.frame(run.calibrate(X_cal, y_cal, options))
    for note in run.notes:
        tcpr.warn(note)
    return frame


def row_algorithm(model: tcpr.Model) -> tcpr.ValueAlgorithm:
    """Adapt a model, refusing one that cannot score a partition alone."""
    if dask.is_dask_collection(model) or isinstance(model, tuple | np.ndarray | pd.Series):
        raise tcpr.InputError(
            "on Dask the model is called on each partition, so it cannot be a column of scores or a (model, "
            "rows) pair. Add the columns that it needs to the pool, and pass a function such as lambda "
            "rows: rows['score'].",
            about="model",
        )
    algorithm = tcpr.value_algorithm(model)
    if algorithm.pool_level:
        raise tcpr.InputError(
            f"{algorithm.description} is pool-level and needs all the rows in one call, but here each "
            "partition is scored alone. Store its scores in a column, and pass a model that returns it.",
            about="model",
        )
    return algorithm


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
    notes: list[tcpr.Message] = field(default_factory=list)
    receipts: list[tasks.Receipt] = field(default_factory=list)
    _scored: list[Any] = field(default_factory=list)

    def __post_init__(self) -> None:
        given: Any = () if self.keep is None else self.keep
        self.keep = list(dict.fromkeys(given)) if pd.api.types.is_list_like(given) else [given]
        columns = list(self.pool.collection.columns) if self.pool.is_frame else []
        for name in self.keep:
            if name not in columns:
                raise tcpr.InputError(f"keep: X_test has no column {name!r}. Its columns are {columns}.")
            if name in _RESULT_COLUMNS:
                raise tcpr.InputError(f"keep: the result already has a column {name!r}. Rename yours.")

    def calibrate(self, X_cal: tcpr.Rows, y_cal: tcpr.Labels, options: dict[str, Any]) -> tcpr.IntervalRule:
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
