"""The cheap models that score a whole pool, in whatever form they were given."""

import copy
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from tcpr_plugins.base.aliases import Rows
from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.checks import as_scores, check_same_length
from tcpr_plugins.base.errors import InputError, blaming
from tcpr_plugins.base.imported import is_instance
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.inputs.rows import count_rows, row_index, warn_if_misaligned
from tcpr_plugins.inputs.score_columns import is_column
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.plugins.models import value_algorithm
from tcpr_plugins.plugins.scoring import score_rows


@dataclass(frozen=True, eq=False)
class Student:
    """A model with its view of the pool, or a column of scores.

    Attributes:
        name: Its key in `students`, or empty if the call takes only one.
        algorithm: None if the scores were given.
        rows: What the algorithm reads.
        scores: One for each row of the pool, once they are known.
        seconds_per_row: The time that they took.
    """

    name: str
    algorithm: ValueAlgorithm | None = None
    rows: Any = None
    scores: FloatArray = field(default_factory=lambda: np.empty(0))
    seconds_per_row: float | None = None

    @classmethod
    def parse(cls, name: str, given: Any, X: Rows, size: int) -> Self:
        """Check one entry of `students`, without scoring anything."""
        with blaming(_role(name)):
            if _is_pair(given):
                given, X = given
                check_same_length("its own X", count_rows(X) or size, "the pool", size)
            if is_column(given):
                scores = as_scores("its column of scores", given)
                check_same_length("its column of scores", scores.size, "the pool", size)
                return cls(name, scores=scores.copy())
            if X is None:
                raise InputError("there is no X for it to score. Pass its scores, or the pair (model, X).")
            return cls(name, value_algorithm(given), X)

    def with_own_rows(self) -> Self:
        """Copy the containers that models are known to change in place, such as a scaler with copy=False."""
        rows = self.rows
        is_pandas = is_instance(rows, "pandas", "DataFrame") or is_instance(rows, "pandas", "Series")
        if isinstance(rows, np.ndarray):
            rows = copy.copy(rows) if rows.flags.writeable and not isinstance(rows, np.memmap) else rows
        elif is_instance(rows, "torch", "Tensor"):
            rows = rows.clone()
        elif is_pandas or isinstance(rows, list) or hasattr(rows, "tocsr"):
            rows = rows.copy()
        return replace(self, rows=rows)

    def scored(self, size: int, queries: QueryIds | None, seed: int) -> Self:
        """Score the whole pool in one call, so that no score depends on which rows were sampled."""
        if self.algorithm is None:
            return self
        start = time.perf_counter()
        with blaming(_role(self.name)):
            scores = score_rows(self.algorithm, self.rows, queries, seed, "student")
            check_same_length("its output", scores.size, "the pool", size)
        return replace(self, scores=scores, seconds_per_row=(time.perf_counter() - start) / size)


def parse_students(students: Mapping[str, Any], X: Rows, size: int, index: Any) -> list[Student]:
    """Check every student, and that pandas objects list the rows as `index`, the pool's, does."""
    parsed = [Student.parse(name, given, X, size) for name, given in students.items()]
    parts = [] if index is None else [("X", index.to_series())]
    for name, given in students.items():
        parts += [(_role(name), part) for part in (given if _is_pair(given) else [given])]
    indexed = [(role, part) for role, part in parts if row_index(part) is not None]
    for role, part in indexed[1:]:
        warn_if_misaligned(*indexed[0], role, part)
    return parsed


def _is_pair(given: Any) -> bool:
    return isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[1])


def _role(name: str) -> str:
    return "student" if name == "" else f"student {name!r}"
