"""From the caller's rows to each query's pool, and back. `rows` is None for a single pool."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.aliases import Labels
from tcpr_plugins.base.arrays import FloatArray, IntArray, frozen
from tcpr_plugins.base.checks import as_scores, check_same_length
from tcpr_plugins.core.sorting import unsorted
from tcpr_plugins.inputs.query_ids import QueryIds

_Array = TypeVar("_Array", bound=NDArray[Any])

#: The queries of the calibration rows and of the test rows, numbered together.
SplitQueries = tuple[QueryIds, QueryIds]


def split_queries(ids: Sequence[Hashable], cal_codes: IntArray, test_codes: IntArray) -> SplitQueries:
    """Rebuild the queries of a stored result."""
    cal = QueryIds.of(ids, cal_codes)
    return cal, QueryIds(cal.ids, test_codes)


def gathered(parts: list[_Array], rows: list[IntArray] | None) -> _Array:
    """Put each pool's values back in the order of the input rows, read-only."""
    if rows is None:
        return frozen(parts[0])
    return frozen(unsorted(np.concatenate(parts), np.concatenate(rows)))  # type: ignore[return-value]


def labels_by_pool(
    name: str, y: Labels, whose: str, size: int, rows: list[IntArray] | None
) -> list[FloatArray]:
    """Check the argument `name` against the `size` rows of `whose`, and return each pool's part."""
    labels = as_scores(name, y)
    check_same_length(name, labels.size, whose, size)
    return [labels] if rows is None else [labels[part] for part in rows]
