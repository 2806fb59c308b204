"""A `Teacher` from a call's arguments, or from a pickle."""

from typing import Any

import numpy as np

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import InputError, blaming
from tcpr_plugins.base.hugging_face import DatasetBatch
from tcpr_plugins.base.messages import option
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.inputs.rows import take_rows
from tcpr_plugins.inputs.score_columns import is_column
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.plugins.models import value_algorithm
from tcpr_plugins.teacher.answers import partial_scores
from tcpr_plugins.teacher.book import ScoreBook
from tcpr_plugins.teacher.cache.book import CachedBook, Subject
from tcpr_plugins.teacher.checks import check_cache_use
from tcpr_plugins.teacher.judge.judge import Judge
from tcpr_plugins.teacher.judge_teacher import JudgeTeacher
from tcpr_plugins.teacher.model import ModelTeacher
from tcpr_plugins.teacher.teachers import ColumnTeacher, Teacher


def open_teacher(
    given: Any,
    X: Any,
    size: int,
    *,
    cache: Any = None,
    seed: int = 0,
    batch_size: int = 256,
    teacher_name: str | None = None,
    verify: int = 0,
    adopt_cache: bool = False,
    sample: IntArray | None = None,
    queries: QueryIds | None = None,
) -> Teacher:
    """Check the teacher and its options, and read its cache. Nothing is paid. `sample` must be sorted."""
    verify = check_cache_use(cache, verify, column=is_column(given), adopt=adopt_cache)
    batch_size = check_integer("batch_size", batch_size)
    if is_column(given):
        column = partial_scores("teacher", given)
        return ColumnTeacher(column if sample is None else column[sample], sample, teacher_name)
    with blaming("teacher"):
        algorithm = value_algorithm(given)
    if algorithm.pool_level and queries is None:
        raise InputError(
            "teacher: a pool-level model ranks only the rows that it is given, so it may order the sample "
            "differently from the whole pool. Use a teacher that scores each row independently. If it ranks "
            "one query at a time, you can audit it by passing qid."
        )
    name, judge = _name(algorithm, teacher_name), _judge_in(algorithm)
    book = (ScoreBook if cache is None else CachedBook)(sample, size)
    if isinstance(book, CachedBook):
        subject = Subject(X, queries.codes if queries else None, seed, name)
        failures = judge is not None and judge.on_failure == "last"
        book.open(cache, given, algorithm, subject, failures=failures, adopt=adopt_cache)
    # A sample is copied now, so that a student that writes into X cannot change what the teacher sees.
    rows = X if sample is None else take_rows(X, sample)
    return _model_teacher(
        algorithm, rows, book, queries, name=name, batch_size=batch_size, seed=seed, verify=verify
    )


def unpickled_teacher(
    state: Any, sample: IntArray, queries: QueryIds | None, name: str | None, seed: int
) -> Teacher:
    """Undo `Teacher.plain`, as this release or an earlier one wrote it."""
    if isinstance(state, np.ndarray):
        return ColumnTeacher(state, sample, name)
    book = (CachedBook if state.get("cache") else ScoreBook)(sample, sample.size)
    book.restore(state, sample)
    options = {"batch_size": state["_batch_size"], "verify": state.get("_to_verify", 0)}
    rows = DatasetBatch(state["_rows"]) if state.get("_from_dataset") else state["_rows"]
    return _model_teacher(state["algorithm"], rows, book, queries, name=name, seed=seed, **options)


def _model_teacher(algorithm: ValueAlgorithm, *arguments: Any, **options: Any) -> Teacher:
    if judge := _judge_in(algorithm):
        return JudgeTeacher(judge, algorithm, *arguments, **options)
    return ModelTeacher(algorithm, *arguments, **options)


def _judge_in(algorithm: ValueAlgorithm) -> Judge | None:
    """Return the `Judge`, unless it ranks whole queries, and so must be called a query at a time."""
    judge = algorithm.function
    if not isinstance(judge, Judge):
        return None
    if not (algorithm.pool_level or algorithm.returns_ranks):
        return judge
    if judge.on_failure == "last":
        raise InputError(
            "teacher: a Judge that ranks a whole query cannot rank failed rows last. Leave on_failure out.",
            code="listwise_failures",
        )
    return None


def _name(algorithm: ValueAlgorithm, given: str | None) -> str | None:
    own = algorithm.function.name if isinstance(algorithm.function, Judge) else None
    if own and given and own != given:
        raise InputError(
            f"{option('teacher_name')} is {given!r}, but the Judge's name is {own!r}. Give only one.",
            code="two_names",
        )
    return given or own
