"""A `Teacher` from a call's arguments, or from a pickle."""

from typing import Any

import numpy as np

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.messages import Message
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.teacher.cache.cached import CachedTeacher
from tcpr_plugins.teacher.cache.identity import Identity
from tcpr_plugins.teacher.cache.store import Cache
from tcpr_plugins.teacher.checks import check_cache_use
from tcpr_plugins.teacher.students import is_column
from tcpr_plugins.teacher.teachers import ColumnTeacher, ModelTeacher, Teacher, partial_scores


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
    sample: IntArray | None = None,
    queries: QueryIds | None = None,
) -> Teacher:
    """Check the teacher and its options, and read its cache. Nothing is paid. `sample` must be sorted."""
    verify = check_cache_use(cache, verify, column=is_column(given))
    batch_size = check_integer("batch_size", batch_size)
    if is_column(given):
        column = partial_scores("teacher", given)
        return ColumnTeacher(column if sample is None else column[sample], sample)
    if cache is None:
        return ModelTeacher(given, X, size, sample, queries, batch_size)
    teacher = CachedTeacher(given, X, size, sample, queries, batch_size)
    teacher.open(cache, X, seed, teacher_name, verify)
    return teacher


def unpickled_teacher(state: Any, sample: IntArray, queries: QueryIds | None) -> Teacher:
    """Undo `Teacher.plain`, as this release or an earlier one wrote it."""
    if isinstance(state, np.ndarray):
        return ColumnTeacher(state, sample)
    cache = state.get("cache")
    teacher = object.__new__(CachedTeacher if cache else ModelTeacher)
    vars(teacher).update(
        state,
        _queries=queries,
        cache=Cache(cache[0], Identity(**cache[1])) if isinstance(cache, tuple) else cache,
        description=state["algorithm"].description,
        notes=tuple(map(Message, state.get("notes", ()))),
    )
    return teacher
