"""`top_k`: an expensive model's best rows, found with the help of a cheap one."""

import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from tcpr_plugins.base.aliases import Model, Rows
from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.checks import check_integer, check_level
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import Message
from tcpr_plugins.base.progress import progress as progress_bar
from tcpr_plugins.base.signatures import keywords_for, shows_options
from tcpr_plugins.core.top_k.recall import allowed_misses, least_calls, looks
from tcpr_plugins.inputs.rows import row_index
from tcpr_plugins.options import warn_if_loose
from tcpr_plugins.results.advice import unjudged_code
from tcpr_plugins.selection.checks import check_budget, check_k, too_small
from tcpr_plugins.selection.result import TopK
from tcpr_plugins.selection.search import Scored, Search
from tcpr_plugins.selection.student_order import StudentOrder
from tcpr_plugins.teacher.checks import check_pool, check_recall, check_teacher_name
from tcpr_plugins.teacher.opening import open_teacher
from tcpr_plugins.teacher.students import is_column, parse_students
from tcpr_plugins.teacher.teachers import Teacher

_REVERSED = Message(
    "The student's scores run against the teacher's, so the search needs most of the pool. Higher must be "
    "better for both: negate ranks, distances and losses.",
    "reversed_student",
)


@shows_options()
def top_k(
    teacher: Model,
    student: Model,
    X: Rows | None = None,
    k: int = 500,
    *,
    recall: float = 0.9,
    confidence: float = 0.95,
    budget: int | None = None,
    cache: str | os.PathLike[str] | None = None,
    seed: int = 0,
    batch_size: int = 256,
    teacher_name: str | None = None,
    progress: bool = True,
    verify: int = 0,
    chosen_among: int | None = None,
) -> TopK:
    """Find k rows that hold `recall` of a teacher's true top k, with few calls to it.

    The teacher scores the head of the student's list and a random sample of the rest, until the sample shows
    that few of the best rows are left. A poor student costs more calls, and does not weaken the guarantee.

    Args:
        teacher: Anything that `value_algorithm` accepts and that scores each row alone. Or a column with a
            score for each row, to see what a search would cost.
        student: A model that reads X, a pair `(model, its own view of X's rows)`, or a column of scores.
        X: The pool, as the teacher reads it. It may be None if the teacher is a column.
        k: The number of rows to return.
        recall: The share of the true top k that they must hold, up to 1. Where the teacher ties rows, the
            student's order decides which are in the true top.
        confidence: A search certifies rows that hold less with probability at most 1 - `confidence`.
        budget: The most rows that the search may use, over all its runs; a cached row never stops it. One
            below the least cost is refused. If it runs out, the result is the best found, not `certified`.
        cache: A file that keeps each finished batch, so that no later search or audit pays for it again.
        seed: Fixes the sample, which is an audit's, and the order of ties.
        batch_size: The most rows in one call to the teacher.
        teacher_name: Names the teacher. A cache made under another name is refused, so put in it whatever
            the scores depend on, such as a hosted model's version and prompt.
        progress: Say on standard error what the search costs at least, and on a terminal show progress bars.
        verify: Pay for this many cached rows again, on top of `budget`, and refuse the cache if they differ.
        chosen_among: The number of students from which an audit with this seed chose this one. The sample
            grows to allow for the choice. None takes the number of names audited on the cache, or 1.

    Returns:
        The rows, their scores, the calls and the guarantee.

    >>> X = np.random.default_rng(0).normal(size=(20_000, 2))
    >>> best = tcpr.top_k(lambda rows: rows @ [1, 0.05], X[:, 0], X, k=500, progress=False)
    >>> best.certified, best.rows.size, best.calls < 2000
    (True, 500, True)
    """
    recall, confidence = check_recall(recall), check_level("confidence", confidence)
    seed = check_integer("seed", seed, minimum=0)
    check_teacher_name(teacher_name)
    warn_if_loose(confidence=confidence)
    if isinstance(student, Mapping):
        raise InputError(
            "student must be one model or column, not a mapping. An audit can choose among several."
        )

    size, index = check_pool(X, teacher if is_column(teacher) else None)
    row_order = row_index(teacher) if index is None else index
    k, [guide] = check_k(k, size), parse_students({"": student}, X, size, row_order)
    source = open_teacher(teacher, X, size, **keywords_for(open_teacher, locals()))
    if chosen_among is None:
        chosen_among = max(1, source.students_audited())
    students = check_integer("chosen_among", chosen_among)
    least = least_calls(size, k, recall, confidence, students)
    most, cached = check_budget(budget, size), Scored(*source.known())
    if most < least and cached.rows.size == 0:
        raise too_small(most, least, size)

    guide = guide.with_own_rows() if source.reads_pool else guide
    order = StudentOrder(guide.scored(size, None, seed).scores, seed)
    planned = looks(size, k, recall, confidence, students)
    search = Search(order, k, allowed_misses(k, recall), planned, seed, cached)
    if most < least and not search.can_start(most):
        raise too_small(most, least, size)
    if progress:
        _say(_least_cost(k, size, least, cached.rows.size))
    source.verify()
    notes = _run(search, order, source, least, most, progress)
    if students > 1:
        text = f"The sample is enlarged to allow for a student chosen from {students:,} by an audit."
        notes.append(Message(text, "chosen_student", among=students))
    rows, scores = search.answer()
    return TopK(
        rows,
        scores,
        search.is_certified(),
        recall,
        confidence,
        calls=search.calls,
        paid=source.paid,
        least_calls=least,
        pool_size=size,
        depth=search.depth,
        sampled=search.sampled,
        seed=seed,
        teacher=teacher_name or source.description,
        notes=(*source.notes, *notes),
        index=None if index is None else index[rows],
    )


def _least_cost(k: int, size: int, least: int, cached: int) -> str:
    cost = f"The top {k:,} of {size:,} rows will take at least {least:,} teacher calls ({least / size:.1%})"
    return f"{cost}, less those among the {cached:,} cached rows." if cached else f"{cost}."


def _run(
    search: Search, order: StudentOrder, source: Teacher, least: int, budget: int, progress: bool
) -> list[Message]:
    """Search to the end, and return the notes on it."""
    with progress_bar("Teacher", least, show=progress) as advance:
        search.start(partial(source.scores, advance=advance))
    notes = _warn_of_failures(search.latest.scores)
    if search.next_goal() is None:
        return notes
    if order.runs_against(*search.latest):
        notes.append(_REVERSED)
        if progress:
            _say(_REVERSED)
    with progress_bar("Teacher, until certified", max(budget - least, 1), show=progress) as advance:
        search.finish(partial(source.scores, advance=advance), budget)
    return notes


def _warn_of_failures(scores: FloatArray) -> list[Message]:
    """Warn if a lone negative score looks like a code for "not judged", and return that as a note."""
    if scores.size == 0 or (code := unjudged_code(scores)) is None:
        return []
    note = Message(
        f"The teacher's score is {code:.0f} in {(scores == code).sum():,} of {scores.size:,} rows "
        "that it scored, and otherwise never negative. If that means that it failed, the best of those rows "
        "are lost: score them again. If it is a real score, nothing is wrong.",
        "failure_code",
        score=code,
    )
    warn(note)
    return [note]


def _say(message: str) -> None:
    """Write to a notebook or a log too, unlike a progress bar. A job is not lost if nobody reads it."""
    with suppress(OSError, ValueError):
        print(message, file=sys.stderr, flush=True)
