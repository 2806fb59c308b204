"""Where a search gets the teacher's scores: from a model that is paid for each row, or from a column."""

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tcpr_plugins.base.aliases import Model, Rows
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.inputs.rows import is_instance
from tcpr_plugins.results.wording import GIVEN
from tcpr_plugins.selection.search import NOTHING, Scored
from tcpr_plugins.teacher.students import Student
from tcpr_plugins.teacher.teachers import Teacher, partial_scores

_ROWS_TAKEN = 2**16  # From X at a time. A step can hold most of the pool, which should not be copied whole.


class Column:
    """A teacher whose scores are known, so that a search shows what it would have cost."""

    description = GIVEN
    notes: tuple[str, ...] = ()
    paid = 0

    def __init__(self, column: Any) -> None:
        self._scores = partial_scores("teacher", column)

    def students_audited(self) -> int:
        return 0

    def cached(self, size: int) -> Scored:
        return NOTHING

    def verify(self, cached: Scored) -> None:
        """There is no cache to check."""

    def kept_apart(self, student: Student) -> Student:
        return student

    def scores(self, positions: IntArray, advance: Callable[[int], None]) -> FloatArray:
        scores = self._scores[positions]
        if (blank := positions[np.isnan(scores)]).size:
            raise InputError(
                f"teacher has no finite score for row {blank[0]} of X, which the search needs. A search "
                "chooses its rows as it goes: pass the teacher as a model or a function, or fill the column."
            )
        advance(positions.size)
        return scores


class PaidModel:
    """A teacher that is called on the rows that a search asks for, unless the cache has them."""

    def __init__(self, model: Model, X: Rows, batch_size: int) -> None:
        self._X, self._rows_taken = X, max(1, _ROWS_TAKEN // batch_size) * batch_size
        self._teacher = Teacher(model, X, np.empty(0, np.int64), None, batch_size)
        self.description, self.notes = self._teacher.algorithm.description, self._teacher.notes

    @property
    def paid(self) -> int:
        return self._teacher.paid

    def use_cache(self, path: str | os.PathLike[str], seed: int, name: str | None, verify: int) -> None:
        self._teacher.use_cache(path, self._X, seed, name, verify)

    def students_audited(self) -> int:
        """Return how many students have been audited on this cache's sample."""
        if self._teacher.cache is None:
            return 0
        with self._teacher.cache.reading() as stored:
            return stored.count_students() if stored else 0

    def cached(self, size: int) -> Scored:
        return Scored(*self._teacher.cached(size))

    def verify(self, cached: Scored) -> None:
        self._teacher.verify_among(self._X, cached.rows)

    def kept_apart(self, student: Student) -> Student:
        """Give the student rows of its own: it may write into them, and the teacher reads X afterwards."""
        return replace(student, rows=_own_copy(student.rows))

    def scores(self, positions: IntArray, advance: Callable[[int], None]) -> FloatArray:
        parts = np.split(positions, range(self._rows_taken, positions.size, self._rows_taken))
        return np.concatenate([self._teacher.scores_of(self._X, part, advance) for part in parts])


def _own_copy(rows: Any) -> Any:
    """Copy the containers that models are known to change in place, such as a scaler with copy=False."""
    if isinstance(rows, np.ndarray):
        return copy.copy(rows) if rows.flags.writeable and not isinstance(rows, np.memmap) else rows
    if is_instance(rows, "torch", "Tensor"):
        return rows.clone()
    is_pandas = is_instance(rows, "pandas", "DataFrame") or is_instance(rows, "pandas", "Series")
    return rows.copy() if is_pandas or isinstance(rows, list) or hasattr(rows, "tocsr") else rows
