"""What runs on the workers."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask.sizeof import sizeof
from numpy.typing import NDArray

import tcpr_plugins as tcpr
from tcpr_dask.parcel import Parcel

Scores = NDArray[np.float64]


class Receipt(NamedTuple):
    """What the caller learns of one partition. The checksum covers its scores, in any order."""

    rows: int
    checksum: int
    seconds: float
    advice: tuple[tcpr.Message, ...]


@dataclass(frozen=True, eq=False)
class Scored:
    """A scored partition. Its index stays with the scores, as a second read may order the rows otherwise."""

    scores: Scores
    labels: pd.DataFrame | None
    receipt: Receipt

    def __sizeof__(self) -> int:
        """Tell the worker, which moves partitions to disk by their size."""
        return self.scores.nbytes + int(sizeof(self.labels))


@dataclass(frozen=True, eq=False)
class Tally:
    """The counts of some consecutive partitions, and the receipts of the scores that were counted."""

    counts: tcpr.ScoreCounts
    receipts: list[Receipt]


def score_calibration(model: Parcel, rows: Parcel) -> tuple[Scores, list[tcpr.Message]]:
    """Score the calibration rows, and half of them again to see that a row's score is its own."""
    algorithm, X = model.open(), rows.open()
    with tcpr.collected_warnings() as advice:
        scores = _scores(algorithm, X, "X_cal")
    if (half := (tcpr.count_rows(X) or 0) // 2) == 0:
        return scores, advice
    with tcpr.collected_warnings():
        again = _scores(algorithm, tcpr.take_rows(X, np.arange(half)), "X_cal")
    # Matrix libraries round differently with the size of a batch.
    rounding = 1e-3 * np.median(np.abs(scores - np.median(scores)))
    if not np.allclose(again, scores[:half], rtol=1e-5, atol=rounding):
        text = (
            "The model scores the same rows differently in a second, smaller batch. If a row's score depends "
            "on the other rows, the guarantee does not hold. If it is noise, such as dropout, switch it off."
        )
        advice.append(tcpr.Message(text, "scores_depend_on_batch"))
    return scores, advice


def score_partition(model: Parcel, part: Any, number: int, keep: Sequence[str]) -> Scored:
    """Score one partition of the test pool."""
    algorithm, labels = model.open(), labels_of(part, keep)
    start = time.perf_counter()
    with tcpr.collected_warnings() as advice:
        empty = tcpr.count_rows(part) == 0
        scores = np.empty(0) if empty else _scores(algorithm, part, f"X_test, partition {number}")
    seconds = time.perf_counter() - start
    checksum = int(pd.util.hash_array(scores + 0.0).sum())  # Adding zero makes the two zeros one.
    return Scored(scores, labels, Receipt(scores.size, checksum, seconds, tuple(advice)))


def labels_of(part: Any, keep: Sequence[str]) -> pd.DataFrame | None:
    """Copy a frame's index and the columns to keep, so that the rest of it can be freed."""
    if not isinstance(part, pd.DataFrame | pd.Series):
        return None
    return pd.DataFrame(part)[list(keep)].copy().set_axis(part.index.copy(deep=True))


def count_partition(scored: Scored, cuts: Parcel) -> Tally:
    """Count one partition's scores."""
    return Tally(tcpr.ScoreCounts.of(scored.scores, cuts.open()), [scored.receipt])


def add_tallies(first: Tally, *others: Tally) -> Tally:
    """Add up the counts of neighbouring partitions."""
    counts = sum((other.counts for other in others), first.counts)
    return Tally(counts, [receipt for tally in (first, *others) for receipt in tally.receipts])


def check_unchanged(number: int, receipt: Receipt, checksum: int) -> None:
    """Refuse scores other than those of the first pass."""
    if receipt.checksum != checksum:
        raise tcpr.InputError(
            f"X_test, partition {number}: its scores changed when it was scored again, so the guarantee "
            "would not hold. Make the model and the data deterministic, or write the scores to Parquet once "
            "and pass those, with a model that returns their column."
        )


def partition_intervals(scored: Scored, rule: Parcel, number: int, checksum: int, start: int) -> pd.DataFrame:
    """Look up one partition's intervals. An array's rows are numbered from `start`."""
    check_unchanged(number, scored.receipt, checksum)
    return interval_frame(rule.open(), scored.scores, scored.labels, start)


def interval_frame(
    rule: tcpr.IntervalRule, scores: Scores, labels: pd.DataFrame | None, start: int = 0
) -> pd.DataFrame:
    """Lay out the result for some rows."""
    if labels is None:
        labels = pd.DataFrame(index=pd.RangeIndex(start, start + scores.size))
    frame = labels.assign(**rule(scores))
    frame.attrs = {"guarantee": rule.guarantee}
    return frame


def _scores(algorithm: tcpr.ValueAlgorithm, X: Any, place: str) -> Scores:
    with tcpr.blaming(place):
        return algorithm(X)
