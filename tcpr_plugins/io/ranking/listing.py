"""A run or qrels in one form, whatever form it came in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.messages import worded

LAYOUTS = ("scores", "ranks", "qrels")
_LOWEST_GRADE, _HIGHEST_GRADE = -2, 10  # TREC's Web track grades junk -2.


@dataclass(frozen=True)
class Origin:
    """Where a run or qrels came from.

    Attributes:
        role: The argument: "run", "against" or "reranked".
        name: The file's name, or else the role, for messages.
        layout: What the user says that its numbers are: one of `LAYOUTS`, or None.
    """

    role: str
    name: str
    layout: str | None = None

    def layout_option(self, layout: str) -> str:
        """Write the option that sets the layout."""
        return worded(f"layout={{{self.role!r}: {layout!r}}}", f"--layout {self.role}={layout}")

    def unclear(self, why: str, *layouts: str) -> InputError:
        """Build the error for content that fits several layouts."""
        choices = " or ".join(map(self.layout_option, layouts))
        message = f"{self.name} could hold {' or '.join(layouts)}: {why}. Say which, with {choices}."
        return InputError(message, code="unclear_layout", role=self.role, layouts=layouts)


@dataclass(frozen=True, eq=False)
class Listing:
    """The rows of a run or of qrels, in the order in which they were given.

    Attributes:
        layout: What `values` are: one of `LAYOUTS`.
        queries: The distinct query ids as text, in order of appearance. A query may have no rows.
        query: Each row's position in `queries`.
        docno: Each row's document id, as text.
        place: Describes where a row stands, such as "line 7".
        ranks: The rank field, if there is one beside the scores.
    """

    origin: Origin
    layout: str
    queries: pa.Array
    query: IntArray
    docno: pa.ChunkedArray
    values: FloatArray
    place: Callable[[int], str]
    ranks: FloatArray | None = None


def numbered(ids: pa.ChunkedArray) -> tuple[pa.Array, IntArray]:
    """Return the distinct ids in order of appearance, and each row's position among them."""
    encoded = ids.dictionary_encode()
    if len(ids) == 0:
        return pa.array([], pa.string()), np.empty(0, np.int64)
    positions = np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks], dtype=np.int64)
    return encoded.chunks[-1].dictionary, positions


def steps(query: IntArray, values: FloatArray, by: FloatArray | None = None) -> FloatArray:
    """Return the change in value from each row to the next of its query, in order of `by` and then of row."""
    moves = np.diff(query)
    with np.errstate(over="ignore"):
        if (moves < 0).any() or (by is not None and (np.diff(by)[moves == 0] < 0).any()):
            order = np.lexsort((query,) if by is None else (by, query))
            moves, values = np.diff(query[order]), values[order]
        return np.asarray(np.diff(values)[moves == 0])


def are_whole(values: Any) -> bool:
    """Tell whether all the values are whole numbers."""
    return bool((values == np.floor(values)).all())


def are_grades(values: FloatArray) -> bool:
    """Tell whole numbers on a scale such as assessors use."""
    return bool(values.min() >= _LOWEST_GRADE and 0 < values.max() <= _HIGHEST_GRADE and are_whole(values))
