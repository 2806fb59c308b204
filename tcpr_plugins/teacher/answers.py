"""From what a teacher returns to one number a row. An answer that cannot be read costs only its own row."""

import inspect
import math
import numbers
import reprlib
from collections.abc import Iterator, Mapping, Sequence, ValuesView
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.checks import as_scores, as_vector, check_same_length
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.inputs.rows import row_index

_SCORE_FIELDS = ("score", "relevance_score")
_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 80


class Answers(NamedTuple):
    """A score for each row, NaN where there is none, and what the teacher said of each, for messages."""

    scores: FloatArray
    said: Any

    def quoted(self, place: int) -> str:
        said = self.said[place]
        return _BRIEF.repr(said.item() if isinstance(said, np.generic) else said)


def partial_scores(name: str, values: Any, *, strict: bool = False) -> FloatArray:
    """Return one float for each item, NaN where it is blank. Infinity is too, or if `strict` is refused."""
    vector: NDArray[Any] = _unmasked(name, values)
    if vector.dtype.kind not in "fO":
        return as_scores(name, vector)
    if vector.dtype.kind == "f" and np.isfinite(vector).all():
        return vector.astype(np.float64)
    import pandas as pd

    blank = pd.isna(vector)
    if not strict:
        blank[~blank] = (vector[~blank] == np.inf) | (vector[~blank] == -np.inf)
    return np.where(blank, np.nan, as_scores(name, np.where(blank, 0, vector)))


def read_answer(answer: Any) -> Answers:
    """Read the answer about a single row."""
    return Answers(np.array([_number(answer)], np.float64), [answer])


def read_answers(name: str, output: Any, rows: Any, count: int) -> Answers:
    """Read the answers about `count` rows: in order, or paired by an index that comes with them."""
    if (
        type(output) is np.ndarray and output.shape == (count,) and output.dtype.kind == "f"
    ):  # The usual, fast.
        return Answers(np.where(np.isfinite(output), output, np.nan).astype(np.float64, copy=False), output)
    if isinstance(output, Iterator | ValuesView):
        output = list(output)
    is_list = isinstance(output, Sequence) and not isinstance(output, str | bytes)
    if is_list and any(map(inspect.iscoroutine, output[:1])):
        for each in filter(inspect.iscoroutine, output):
            each.close()
        raise InputError(
            f"{name} is a list of coroutines. Await them, or pass tcpr.Judge(ask), which awaits ask(row) "
            "for many rows at once.",
            code="needs_judge",
        )
    if is_list and output and _index_of(output[0]) is not None:
        said = _by_record(name, output, count)
    elif output is None or np.isscalar(output):
        if count > 1:
            raise InputError(
                f"{name} is {_BRIEF.repr(output)} for {count:,} rows. Return a score for each row, or pass "
                "a function of one row as tcpr.Judge(ask).",
                code="needs_judge",
            )
        said = _boxed([output])
    elif is_list and output and (len(set(map(type, output))) > 1 or isinstance(output[0], str)):
        said = _boxed(output)  # NumPy would refuse a mixture, or turn the numbers beside a text into text.
    else:
        said = _unmasked(name, _by_index(name, output, rows, count))
    check_same_length(name, said.size, "its input", count)
    readable = _boxed([_number(each) for each in said]) if said.dtype.kind in "OUT" else said
    return Answers(partial_scores(name, readable), said)


def _unmasked(name: str, values: Any) -> Any:
    return as_vector(name, values.astype(object).filled(np.nan) if np.ma.is_masked(values) else values)


def _boxed(values: Sequence[Any]) -> Any:
    return np.fromiter(values, object, len(values))


def _number(answer: Any) -> Any:
    """Return a finite number, or text that is one, as a number. Anything else is NaN."""
    if hasattr(answer, "item") and math.prod(getattr(answer, "shape", ())) == 1:
        answer = np.nan if np.ma.is_masked(answer) else answer.item()
    is_text = isinstance(answer, str) and "_" not in answer  # Python would read 1_0 as 10.
    try:
        if (is_text or isinstance(answer, numbers.Number)) and math.isfinite(float(answer)):
            return answer if isinstance(answer, int) else float(answer)
    except (TypeError, ValueError, OverflowError):
        pass
    return np.nan


def _field(record: Any, name: str) -> Any:
    return record.get(name) if isinstance(record, Mapping) else getattr(record, name, None)


def _index_of(record: Any) -> int | None:
    index = _field(record, "index")
    return int(index) if isinstance(index, numbers.Integral) else None


def _by_record(name: str, records: Sequence[Any], count: int) -> Any:
    """Put a rerank service's records in row order. A row that they leave out gets None."""
    said, seen = _boxed([None] * count), set()
    for record in records:
        index = _index_of(record)
        fields = [each for each in _SCORE_FIELDS if _has(record, each)]
        if index is None or not 0 <= index < count or index in seen or not fields:
            raise InputError(
                f"{name} contains the record {_BRIEF.repr(record)}. Each record needs a score or a "
                f"relevance_score, and a unique index from 0 to {count - 1:,}, which is its row's position "
                "in this call.",
                code="bad_record",
            )
        seen.add(index)
        said[index] = next((score for each in fields if (score := _field(record, each)) is not None), None)
    return said


def _has(record: Any, name: str) -> bool:
    return name in record if isinstance(record, Mapping) else hasattr(record, name)


def _by_index(name: str, output: Any, rows: Any, count: int) -> Any:
    """Put a series in row order, if its index holds the rows, their labels or their places in the call."""
    index = row_index(output)
    if index is None or len(index) != count or index.nlevels > 1 or not index.is_unique:
        return output
    labels = row_index(rows)
    if labels is None and (isinstance(rows, list) or getattr(rows, "ndim", 0) == 1) and np.isscalar(rows[0]):
        labels = rows
    by_label, by_place = (_order_of(index, keys) for keys in (labels, range(count)))
    if by_label is not None:
        is_clear = by_place is None or np.array_equal(by_label, by_place) or (np.diff(by_label) == 1).all()
        if not (is_clear or index.is_monotonic_increasing):
            raise InputError(
                f"{name} has an ambiguous index: it could hold the rows themselves, or their positions in "
                "the batch. Return the scores as an array, in the order of the rows.",
                code="ambiguous_index",
            )
        return output.iloc[by_label] if is_clear else output
    if by_place is None or index.is_monotonic_increasing:
        return output
    scores = output.iloc[:, 0] if output.ndim == 2 else output
    if not (scores.is_monotonic_decreasing or scores.is_monotonic_increasing):
        warn(
            f"{name} has a shuffled index from 0 to n - 1, so each score was matched to the row at that "
            "position in the batch. If that is right, return .sort_index() to silence this warning. If the "
            "scores are already in the order of the rows, return .to_numpy().",
            "paired_by_index",
        )
    return output.iloc[by_place]


def _order_of(index: Any, keys: Any) -> Any:
    """Return where each key stands in the index, or None unless the two hold the same values."""
    order = None if keys is None else index.get_indexer(keys)
    return order if order is not None and np.array_equal(np.sort(order), np.arange(len(index))) else None
