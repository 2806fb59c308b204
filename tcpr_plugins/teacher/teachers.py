"""Where audits and searches get the teacher's scores: from a column, or from a model."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.checks import as_scores, as_vector, check_same_length
from tcpr_plugins.base.errors import InputError, blaming
from tcpr_plugins.base.messages import Message
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.inputs.rows import take_rows
from tcpr_plugins.plugins.algorithms import raw_output
from tcpr_plugins.plugins.models import value_algorithm
from tcpr_plugins.results.wording import GIVEN

#: Is told how many more rows have a score.
Advance = Callable[[int], None]

_ROWS_TAKEN = 2**16  # From X at a time. A step can hold most of the pool, which should not be copied whole.


def partial_scores(name: str, values: Any, *, strict: bool = False) -> FloatArray:
    """Return one float for each item, NaN where it is blank. Infinity is too, or if `strict` is refused."""
    vector = as_vector(name, values.astype(object).filled(np.nan) if np.ma.is_masked(values) else values)
    if vector.dtype.kind not in "fO":
        return as_scores(name, vector)
    if vector.dtype.kind == "f" and np.isfinite(vector).all():
        return vector.astype(np.float64)
    import pandas as pd

    blank = pd.isna(vector)
    if not strict:
        blank[~blank] = (vector[~blank] == np.inf) | (vector[~blank] == -np.inf)
    return np.where(blank, np.nan, as_scores(name, np.where(blank, 0, vector)))


class Teacher(ABC):
    """The scores of a pool's rows. An audit's teacher is made for its sample, and knows no other row.

    Attributes:
        description: Names it in a result.
        notes: Warnings that belong in every result on these scores.
        paid: The number of rows that a model has been called on here.
        reads_pool: It reads X whenever it is asked, so a student must not be allowed to write into X.
    """

    description = GIVEN
    notes: tuple[Message, ...] = ()
    paid = 0
    reads_pool = False
    _positions: IntArray | None  # The sample, in increasing order. None stands for the whole pool.

    @abstractmethod
    def scores(self, positions: IntArray, advance: Advance) -> FloatArray:
        """Return the scores of these distinct rows. Those that have none yet are paid for in this order."""

    @abstractmethod
    def plain(self) -> Any:
        """Return the state for a pickle, in public classes alone."""

    def known(self) -> tuple[IntArray, FloatArray]:
        """Return the rows that have been paid for, in whichever run, and their scores."""
        return np.empty(0, np.int64), np.empty(0)

    def seconds_per_row(self) -> float | None:
        """Return the mean time that the sample's rows took, in whichever run."""
        return None

    def verify(self) -> None:  # noqa: B027
        """Make the check that `verify` asked for, unless it has been made."""

    def record(self, sampled: int, verdicts: Sequence[tuple[str, bool]]) -> list[Message]:
        """Keep an audit's (student, passed) pairs, and return notes on the audits before it."""
        return []

    def students_audited(self) -> int:
        """Return how many students are known to have been audited on this seed's sample."""
        return 0

    def _places(self, positions: IntArray) -> IntArray:
        """Return where these rows of the pool stand among the teacher's own."""
        return positions if self._positions is None else np.searchsorted(self._positions, positions)

    def _in_pool(self, places: IntArray) -> IntArray:
        return places if self._positions is None else self._positions[places]


class ColumnTeacher(Teacher):
    """Scores that are already known: one for each row of `sample`, or else of the pool."""

    def __init__(self, scores: FloatArray, sample: IntArray | None) -> None:
        self._scores, self._positions = scores, sample
        if sample is not None and (blank := sample[np.isnan(scores)]).size:
            raise InputError(
                f"teacher has no finite score for {blank.size:,} of the sampled rows, the first being row "
                f"{blank[0]}. Score them, or pass the budget and seed that the scored rows were drawn with."
            )

    def scores(self, positions: IntArray, advance: Advance) -> FloatArray:
        scores = self._scores[self._places(positions)]
        if (blank := positions[np.isnan(scores)]).size:
            raise InputError(
                f"teacher has no finite score for row {blank[0]} of X, which the search needs. A search "
                "chooses its rows as it goes: pass the teacher as a model or a function, or fill the column."
            )
        advance(positions.size)
        return scores

    def plain(self) -> FloatArray:
        return self._scores


class ModelTeacher(Teacher):
    """A model, and as many scores as have been paid for. Released pickles hold its attributes by name."""

    def __init__(
        self,
        model: Any,
        X: Any,
        size: int,
        sample: IntArray | None,
        queries: QueryIds | None,
        batch_size: int,
    ) -> None:
        with blaming("teacher"):
            self.algorithm = value_algorithm(model)
        if self.algorithm.pool_level and queries is None:
            raise InputError(
                "teacher: a pool-level model ranks only the rows that it is given, so its order of the "
                "sample need not be its order of the pool. Use one that scores each row alone. An audit "
                "can take one that ranks a query at a time: pass qid."
            )
        self._model, self._positions, self._queries, self._batch_size = model, sample, queries, batch_size
        self.description, self.reads_pool = self.algorithm.description, sample is None
        # A sample is copied now, so that a student that writes into X cannot change what the teacher sees.
        self._rows, size = (X, size) if sample is None else (take_rows(X, sample), sample.size)
        self._scores, self._seconds = np.full(size, np.nan), np.zeros(size)
        self._kept = np.zeros(size, np.bool_)  # The row has a score, which with a cache is on disk.

    def scores(self, positions: IntArray, advance: Advance) -> FloatArray:
        places = self._places(positions)
        pending = places[~self._kept[places]]
        advance(places.size - pending.size)
        for batch, rows in self._batches(pending):
            self._score_and_keep(batch, rows)
            self._kept[batch] = ~np.isnan(self._scores[batch])
            if (bad := self._in_pool(batch[~self._kept[batch]])).size:
                raise InputError(
                    f"teacher: {self.description} gave a missing, NaN or infinite score for {bad.size:,} "
                    f"row(s), among them row {bad[0]} of X. {self._what_is_kept()} Fix the teacher and run "
                    "again; leaving rows out would bias the result.",
                    code="no_score",
                    row=int(bad[0]),
                    kept=int(self._kept.sum()),
                )
            advance(batch.size)
        return self._scores[places]

    def plain(self) -> dict[str, Any]:
        return {**vars(self), "_queries": None}  # The calibrator keeps the queries.

    def known(self) -> tuple[IntArray, FloatArray]:
        return self._in_pool(np.flatnonzero(self._kept)), self._scores[self._kept]

    def seconds_per_row(self) -> float:
        return float(self._seconds.mean())

    def _what_is_kept(self) -> str:
        kept = f"The {self._kept.sum():,} good scores so far are kept."
        return "A cache would keep the good scores." if self._positions is None else kept

    def _batches(self, places: IntArray) -> Iterator[tuple[IntArray, Any]]:
        """Yield the places of each call, with its rows. A pool-level model gets whole queries."""
        if self._queries is not None and self.algorithm.pool_level:
            for code in dict.fromkeys(self._queries.codes[self._in_pool(places)].tolist()):
                batch = self._places(self._queries.rows[code])
                yield batch, take_rows(self._rows, batch)
            return
        step = max(1, _ROWS_TAKEN // self._batch_size) * self._batch_size
        for start in range(0, places.size, step):
            part = places[start : start + step]
            rising = np.sort(part)  # Some containers are slow in any other order, or refuse it.
            rows = take_rows(self._rows, rising)
            for batch in np.split(part, range(self._batch_size, part.size, self._batch_size)):
                yield batch, take_rows(rows, np.searchsorted(rising, batch))

    def _score_and_keep(self, batch: IntArray, rows: Any) -> None:
        """Call the model on those of these rows that lack a score."""
        lacking = np.flatnonzero(np.isnan(self._scores[batch]))
        if lacking.size == 0:
            return
        # A pool-level model's scores mean nothing apart from the rest of their query.
        if lacking.size < batch.size and not self.algorithm.pool_level:
            batch, rows = batch[lacking], take_rows(rows, lacking)
        self._scores[batch], seconds = self._call(rows, batch.size)
        self._seconds[batch], self._kept[batch] = seconds / batch.size, False

    def _call(self, rows: Any, count: int) -> tuple[FloatArray, float]:
        """Return the model's scores, NaN where it gave none, and the seconds that it took."""
        with blaming("teacher"):
            start = time.perf_counter()
            output = raw_output(self.algorithm, rows)  # Unchecked, or one NaN would cost the whole batch.
            seconds = time.perf_counter() - start
            name = f"the output of {self.description}"
            scores = partial_scores(name, output)
            check_same_length(name, scores.size, "its input", count)
        self.paid += count
        if self.algorithm.pool_level and np.isnan(scores).any():
            scores = np.full(count, np.nan)
        return -scores if self.algorithm.returns_ranks else scores, seconds
