"""What the calls on whole queries are given: options, `qid` or `group`, and rows to score."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.checks import as_scores, check_same_length
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.inputs.query_ids import as_query_ids, encode_queries, rows_by_query, score_by_pool
from tcpr_plugins.inputs.rows import count_rows
from tcpr_plugins.options import Options, check_options
from tcpr_plugins.plugins.algorithms import ValueAlgorithm

#: The names of the random streams. Keys that the two shared would tie new queries to the threshold.
CALIBRATION, NEW = "calibration queries", "new queries"

_ENVELOPE_OPTIONS = ("method", "envelope", "delta", "simulations")


class QueryOptionKeywords(TypedDict, total=False):
    """The fields of `Options` that apply to whole queries, as keyword arguments."""

    alpha: float
    confidence: float | None
    score: str
    ties: str
    y_is_rank: bool
    bands: Sequence[float] | None
    seed: int


class QueryIds(NamedTuple):
    """Which query each row belongs to: `ids[codes[i]]` for row i. Every id has a row."""

    ids: tuple[Hashable, ...]
    codes: IntArray


def check_query_options(**options: Any) -> Options:
    """Parse the options. Those of the envelope may only be left at their defaults."""
    for name in _ENVELOPE_OPTIONS:
        given, default = options.get(name, getattr(Options, name)), getattr(Options, name)
        if type(given) is not type(default) or given != default:
            raise InputError(
                f"{name}={given!r} does not apply to new queries: fully labelled queries have known ranks, "
                "so there is no envelope. Leave it out. For partly judged queries, use rank_intervals "
                "with qid_cal and qid_test."
            )
    return check_options(**options)


def as_queries(qid: Any, group: Any, name: str, rows: int) -> QueryIds:
    """Read `qid` or `group` for the `rows` rows of the argument `name`. Groups are numbered from 0."""
    if qid is not None and group is not None:
        raise InputError("qid and group both say which rows share a query. Pass only one of them.")
    if qid is not None:
        ids, (codes,) = encode_queries(as_query_ids("qid", qid))
        check_same_length("qid", codes.size, name, rows)
        return QueryIds(tuple(ids), codes)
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
    return QueryIds(tuple(range(sizes.size)), np.repeat(np.arange(sizes.size), sizes.astype(np.int64)))


def score_queries(
    algorithm: ValueAlgorithm, X: Any, qid: Any, group: Any, seed: int, purpose: str
) -> tuple[FloatArray, QueryIds]:
    """Score the rows, having first checked the queries if the rows can be counted."""
    rows = count_rows(X)
    if X is None or rows == 0:
        raise InputError("X is empty. Pass at least one row.")
    if rows is None:
        if algorithm.pool_level:
            raise InputError(
                f"X: a pool-level algorithm is called once for each query, but a {type(X).__name__} cannot "
                "be split into queries. Pass an array, a frame or a list."
            )
        scores = algorithm(X)
        return scores, as_queries(qid, group, "X", scores.size)
    queries = as_queries(qid, group, "X", rows)
    if not algorithm.pool_level:
        return algorithm(X), queries
    pools = rows_by_query(queries.codes, len(queries.ids))
    return score_by_pool(algorithm, X, pools, random_stream(seed, f"{purpose} order")), queries
