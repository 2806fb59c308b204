"""`Judge`: a function that asks a service, as a model."""

import math
import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from tcpr_plugins.base.aliases import Rows
from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.checks import check_choice, check_integer, is_finite_number
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import Message, counted
from tcpr_plugins.base.progress import progress
from tcpr_plugins.inputs.rows import count_pool_rows
from tcpr_plugins.plugins.algorithms import refuse_pairwise
from tcpr_plugins.teacher.batch_watch import BatchWatch
from tcpr_plugins.teacher.book import FAILED, ScoreBook
from tcpr_plugins.teacher.checks import check_teacher_name
from tcpr_plugins.teacher.judge.dispatch import Caller, Dispatcher, Hooks
from tcpr_plugins.teacher.judge.service import Service

_BELOW_ALL = -1e30  # Single precision holds it too.


@dataclass(frozen=True, eq=False)
class Judge:
    """A slow or unreliable scorer, such as a hosted language model. You can pass it wherever a model goes.

    Args:
        ask: A plain or async function that takes one row and returns a number, or a number as text. A row of
            a frame is passed as a dict by column name. If `ask` raises or times out, it is retried. If the
            retries fail too, the run stops.
        name: The judge's `teacher_name`. Include whatever the scores depend on, such as the model and the
            prompt.
        concurrency: The most calls at once. A plain function is called on that many threads.
        per_minute: The most calls per minute, including retries. The calls are evenly spaced.
        retries: How many times to retry after an error, or after an answer that is not a valid score.
            Even with 0, a row is tried once more on its own before it is ranked last.
        timeout: The time limit for one attempt, in seconds, or None for no limit.
        on_failure: What to do if a row's answer is still not a valid score after the retries. "raise" stops
            the run, and "last" ranks the row below all others.
        scale: The lowest and the highest score. An answer outside this range is not a valid score. The
            highest score is also used as `max_score`.
        rows_per_call: Give `ask` this many rows at a time, in the same type of container as X. It must return
            their scores in order, or records with an `index` and a `score` or `relevance_score`.

    >>> judge = tcpr.Judge(lambda row: str(len(row)) if row else "No idea.", on_failure="last", scale=(1, 5))
    >>> with tcpr.collected_warnings():
    ...     judge(["abc", "", "a"]).tolist()
    [3.0, 0.5, 1.0]
    """

    ask: Callable[[Any], Any]
    name: str | None = None
    _: KW_ONLY
    concurrency: int = 16
    per_minute: float | None = None
    retries: int = 3
    timeout: float | None = 60
    on_failure: str = "raise"
    scale: tuple[float, float] | None = None
    rows_per_call: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.ask):
            raise InputError(f"ask must be a function from a row to its score, not {self.ask!r}.")
        refuse_pairwise("ask", self.ask)
        check_teacher_name(self.name, "name")
        check_choice("on_failure", self.on_failure, ("raise", "last"))
        for name in ("per_minute", "timeout"):
            if (value := getattr(self, name)) is not None and not (is_finite_number(value) and value > 0):
                raise InputError(f"{name} must be a positive number, or None, not {value!r}.")
        vars(self).update(  # The class is frozen.
            concurrency=check_integer("concurrency", self.concurrency),
            retries=check_integer("retries", self.retries, minimum=0),
            scale=None if self.scale is None else _check_scale(self.scale),
        )
        if self.rows_per_call is not None:
            vars(self)["rows_per_call"] = check_integer("rows_per_call", self.rows_per_call)

    @property
    def failed_score(self) -> float:
        """The score of a row that is ranked last: 0.5 below the `scale`, or -1e30 without one."""
        if self.scale is None:
            return _BELOW_ALL
        return min(self.scale[0] - 0.5, math.nextafter(self.scale[0], -math.inf))

    @property
    def __name__(self) -> str:
        """What messages and results call it, as they call a function by its name."""
        return self.name or str(getattr(self.ask, "__name__", "Judge"))

    def __call__(self, X: Rows) -> FloatArray:
        """Score every row. Nothing is cached; to cache scores, pass the judge as a teacher."""
        size = count_pool_rows(X)
        if size is None:
            raise InputError(
                f"A Judge cannot take rows from a {type(X).__name__}. Pass an array, frame or list."
            )
        book, watch, places = ScoreBook(None, size), BatchWatch(), np.arange(size)

        def no_score(place: int, said: str) -> InputError:
            text = (
                f"{self.__name__} returned {said} for row {place}, which is not a valid score. "
                f"{how_to_fix(self)}"
            )
            return InputError(text, code="no_score", row=place, answer=said)

        with progress(self.__name__, size, log=False) as advance:
            hooks = Hooks(watch, lambda batch: batch.size == size, advance, no_score)
            Dispatcher(caller(self, X), book, hooks).run(places)
        failed = np.flatnonzero(book.scores == FAILED)
        if failed.size:
            warn(failed_rows(self, failed))
        if suspicion := watch.suspicion():
            warn(suspicion)
        return np.where(book.scores == FAILED, self.failed_score, book.scores)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def caller(judge: Judge, rows: Any) -> Caller:
    """Prepare to ask about these rows, under the limits that all of this judge's calls share."""
    rows = rows.tocsr() if hasattr(rows, "tocsr") else rows
    return Caller(judge, partial(_service, judge), rows, _BELOW_ALL)


def _service(judge: Judge) -> Service:
    """Return this process's service. A forked process has neither its parent's threads nor its loop."""
    own: dict[str, Service] = vars(judge)
    if "_service" not in own or own["_service"].pid != os.getpid():
        own["_service"] = Service(
            judge.ask, judge.concurrency, judge.per_minute, judge.retries, judge.timeout
        )
    return own["_service"]


def how_to_fix(judge: Judge) -> str:
    """Say what to do about an answer that is no score."""
    scale = "" if judge.scale is None else f" from {judge.scale[0]:g} to {judge.scale[1]:g}"
    return f"Have ask return a number{scale}, or pass on_failure='last' to rank such rows below all others."


def failed_rows(judge: Judge, rows: Any) -> Message:
    """Say which rows got no score."""
    return Message(
        f"The judge failed to score {counted(rows.size, 'row')}, starting with row {rows[0]} of X. Failed "
        f"rows get the score {judge.failed_score:g} and rank last, however good they are.",
        "failed_rows",
        count=rows.size,
    )


def _check_scale(scale: Any) -> tuple[float, float]:
    is_pair = isinstance(scale, tuple | list) and len(scale) == 2 and all(map(is_finite_number, scale))
    if not (is_pair and scale[0] < scale[1]):
        raise InputError(f"scale must be the lowest and the highest score, as in (1, 5), not {scale!r}.")
    return float(scale[0]), float(scale[1])
