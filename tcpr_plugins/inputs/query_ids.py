"""Which row is in which query: from whatever ids the caller has to whole-number codes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.aliases import GroupSizes, Ids
from tcpr_plugins.base.arrays import BoolArray, IntArray
from tcpr_plugins.base.checks import as_scores, as_vector, check_same_length
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.hugging_face import plain_values
from tcpr_plugins.base.imported import is_instance


@dataclass(frozen=True, eq=False)
class QueryIds:
    """The queries of some rows: row i belongs to `ids[codes[i]]`."""

    ids: NDArray[Any]
    codes: IntArray

    @classmethod
    def of(cls, ids: Sequence[Hashable], codes: IntArray) -> Self:
        """Hold distinct Python values in an array that gives them back unchanged."""
        plain = all(type(each) is int and abs(each) < 2**63 for each in ids)  # Far faster to group by.
        return cls(np.fromiter(ids, np.int64 if plain else object, len(ids)), codes)

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The distinct ids, as Python values."""
        return tuple(self.ids.tolist())

    @cached_property
    def sizes(self) -> IntArray:
        """The number of rows in each query."""
        return np.bincount(self.codes, minlength=self.ids.size)

    @cached_property
    def rows(self) -> list[IntArray]:
        """The rows of each query, in their input order."""
        return np.split(np.argsort(self.codes, kind="stable"), np.cumsum(self.sizes)[:-1])

    def counts(self, sampled: IntArray) -> tuple[int, int]:
        """Return the number of queries in all the rows, and in a sample of them."""
        return self.ids.size, np.unique(self.codes[sampled]).size


def as_queries(qid: Ids, group: GroupSizes, name: str, rows: int) -> QueryIds:
    """Read `qid` or `group` for the `rows` rows of the argument `name`. Groups are numbered from 0."""
    if qid is not None and group is not None:
        raise InputError("qid and group both say which rows share a query. Pass only one of them.")
    if qid is not None:
        (queries,) = encode_queries(as_query_ids("qid", qid))
        check_same_length("qid", queries.codes.size, name, rows)
        return queries
    if group is None:
        raise InputError(
            "Say which rows share a query: pass qid (an id for each row) or group (the sizes of consecutive "
            f"queries). If all of {name} is one query, that is group=[{rows}]."
        )
    sizes = as_scores("group", group)
    if (wrong := (sizes < 1) | (sizes != np.floor(sizes))).any():
        raise InputError(
            f"group must hold query sizes, whole numbers of at least 1, but position {wrong.argmax()} is "
            f"{sizes[wrong.argmax()]:g}. For an id on each row, use qid."
        )
    if sizes.sum() != rows:
        raise InputError(
            f"The sizes in group add up to {sizes.sum():,.0f}, but {name} has {rows:,} rows. Pass the number "
            "of rows in each query; for an id on each row, use qid."
        )
    return QueryIds(np.arange(sizes.size), np.repeat(np.arange(sizes.size), sizes.astype(np.int64)))


def optional_queries(qid: Ids, group: GroupSizes, name: str, rows: int) -> QueryIds | None:
    """Do what `as_queries` does, but return None for rows that are a single list."""
    return None if qid is None and group is None else as_queries(qid, group, name, rows)


def as_query_ids(name: str, qid: Ids) -> NDArray[Any]:
    """Return one id for each row. Ids may be any hashable values, but none may be missing."""
    ids = as_vector(name, _kept_exact(plain_values(name, qid)))
    missing = _missing_objects(name, ids) if ids.dtype.kind == "O" else ids != ids
    if missing.any():
        raise InputError(f"{name} is missing at position {missing.argmax()}. Give every row a query id.")
    return ids


def encode_queries(*id_arrays: NDArray[Any]) -> list[QueryIds]:
    """Number the ids of several arrays together, in order of first appearance."""
    kinds = {ids.dtype.kind for ids in id_arrays}
    if len(kinds) == 1 and kinds <= set("iufb"):
        joined = np.concatenate(id_arrays)
        distinct, first, codes = np.unique(joined, return_index=True, return_inverse=True)
        by_appearance = np.argsort(first)
        names, codes = distinct[by_appearance].tolist(), np.argsort(by_appearance)[codes]
    else:
        # `tolist` would turn nanosecond times into bare integers.
        values = list(chain(*(ids if ids.dtype.kind in "mM" else ids.tolist() for ids in id_arrays)))
        numbers = {value: number for number, value in enumerate(dict.fromkeys(values))}
        codes = np.fromiter(map(numbers.__getitem__, values), np.int64, len(values))
        names = [_plain(value) for value in numbers]
    distinct = QueryIds.of(names, codes).ids
    return [
        QueryIds(distinct, part) for part in np.split(codes, np.cumsum([ids.size for ids in id_arrays])[:-1])
    ]


def _kept_exact(qid: Ids) -> Ids:
    """Put ids that NumPy would alter into an array of objects."""
    if is_instance(qid, "polars", "Series") and not _fits_numpy(qid.dtype):
        qid = qid.to_list()
    elif hasattr(qid, "to_pylist") and getattr(getattr(qid, "type", None), "tz", None):
        qid = qid.to_pylist()
    if not isinstance(qid, Sequence) or isinstance(qid, str | bytes):
        return qid
    kinds = set(map(type, qid))
    if kinds <= {int}:
        return qid
    if any(hasattr(kind, "detach") for kind in kinds):  # Two equal tensors are different keys.
        qid = [each.tolist() if hasattr(each, "detach") else each for each in qid]
    # NumPy would split tuples into columns, and turn a 1 beside a "1" into a string.
    return np.fromiter(qid, object, len(qid))


def _fits_numpy(polars_type: Any) -> bool:
    """NumPy has no 128-bit integers, and no time zones."""
    return "Int128" not in str(polars_type) and not getattr(polars_type, "time_zone", None)


def _plain(value: Any) -> Any:
    is_plain = isinstance(value, np.generic) and value.dtype.kind in "iufbU"
    return value.item() if is_plain else value


def _missing_objects(name: str, ids: NDArray[Any]) -> BoolArray:
    def is_missing(value: Any) -> bool:
        return value is None or type(value).__name__ == "NAType" or bool(value != value)

    try:
        distinct = set(ids.tolist())
    except TypeError as error:
        raise InputError(
            f"{name} holds a value that is not hashable ({error}). Use numbers, strings or tuples."
        ) from error
    if not any(map(is_missing, distinct)):
        return np.zeros(ids.size, np.bool_)
    return np.fromiter(map(is_missing, ids), np.bool_, ids.size)
