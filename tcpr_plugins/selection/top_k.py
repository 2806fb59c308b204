"""`top_k`: an expensive model's best rows, found with the help of a cheap one."""

import os

import numpy as np

from tcpr_plugins.base.aliases import Model, Rows
from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.checks import check_number
from tcpr_plugins.base.messages import Message, option
from tcpr_plugins.base.signatures import shows_options
from tcpr_plugins.core.top_k.recall import least_calls
from tcpr_plugins.selection.checks import check_k
from tcpr_plugins.selection.goals import BestRows
from tcpr_plugins.selection.job import Job
from tcpr_plugins.selection.result import TIE_RULE, TopK

_MANY_TIES = 5


@shows_options()
def top_k(
    teacher: Model,
    student: Model,
    X: Rows | None = None,
    k: int = 500,
    *,
    max_score: float | None = None,
    recall: float = 0.9,
    confidence: float = 0.95,
    budget: int | None = None,
    cache: str | os.PathLike[str] | None = None,
    seed: int = 0,
    batch_size: int = 256,
    teacher_name: str | None = None,
    progress: bool = True,
    verify: int = 0,
    adopt_cache: bool = False,
    chosen_among: int | None = None,
) -> TopK:
    """Find k rows that hold `recall` of a teacher's true top k, with few calls to it.

    The teacher scores the head of the student's list and a random sample of the rest, until the sample shows
    that few of the best rows are left. A poor student costs more calls, and does not weaken the guarantee.

    Args:
        teacher: Anything that `value_algorithm` accepts and that scores each row alone, such as a `Judge`.
            Or a column with a score for each row, to see what a search would cost.
        student: A model that reads X, a pair `(model, its own view of X's rows)`, or a column of scores.
        X: The pool, as the teacher reads it. It may be None if the teacher is a column.
        k: The number of rows to return.
        max_score: The highest score that the teacher can give, such as a top grade. If enough of the
            student's first rows get it, no sample is needed. A higher score is an error. A `Judge`'s `scale`
            sets it too.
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
        verify: Ask about this many rows again, on top of `budget`, in another order and batch. With a cache
            they are rows that it already held.
        adopt_cache: If `verify` passes, accept a cache whose teacher's fingerprint has moved, or give an
            unnamed cache this `teacher_name`.
        chosen_among: The number of students from which an audit with this seed chose this one. The sample
            grows to allow for the choice. None takes the number of students audited on the cache, or 1.

    Returns:
        The rows, their scores, the calls and the guarantee.

    >>> X = np.random.default_rng(0).normal(size=(20_000, 2))
    >>> best = tcpr.top_k(lambda rows: rows @ [1, 0.05], X[:, 0], X, k=500, progress=False)
    >>> best.certified, best.rows.size, best.calls < 2000
    (True, 500, True)
    >>> grades = np.digitize(X @ [1, 0.05], [0, 1, 2])
    >>> tcpr.top_k(grades, X[:, 0], k=100, max_score=3, progress=False).calls
    100
    """
    max_score = None if max_score is None else check_number("max_score", max_score)
    job = Job(teacher, student, X, dict(locals()))
    k, size = check_k(k, job.size), job.size
    max_score = min((each for each in (max_score, job.teacher.max_score) if each is not None), default=None)
    least = with_sample = least_calls(size, k, *job.levels)
    cost = f"{with_sample:,} teacher calls ({with_sample / size:.1%})"
    forecast = f"The top {k:,} of {size:,} rows will take at least {cost}."
    if max_score is not None:
        job.limit_scores(max_score)
        least = k
        forecast = (
            f"The top {k:,} of {size:,} rows will take at least {k:,} teacher calls. If few of the student's "
            f"first rows score {max_score:.12g}, a random sample will bring that to about {cost} or more."
        )
    goal = BestRows(job.student_order(least), k, job.levels, max_score)

    def before_sample() -> str:
        if max_score is None:
            return _suggest_max_score(goal.leaders.head_scores, k) or ""
        return (
            f"Only {goal.certain:,} of the student's first {goal.leaders.head_scores.size:,} rows score "
            f"{max_score:.12g}, so the search goes on with a random sample of {goal.least_sample:,}."
        )

    scored, fields = job.run(goal, forecast, before_sample)
    scores = fields["scores"]
    if max_score is None and fields["sampled"] and (note := _suggest_max_score(scores, k)):
        fields["notes"] += (note,)
    if np.count_nonzero(scored.scores >= scores[-1]) > k:
        fields["conditions"] = (TIE_RULE, *fields["conditions"])
    return TopK(**fields, least_calls=least, max_score=max_score, certain=goal.certain)


def _suggest_max_score(scores: FloatArray, k: int) -> Message | None:
    """Notice when a third of these k rows, or more, share their best score."""
    best = float(scores.max())
    if (count := int(np.count_nonzero(scores == best))) < max(_MANY_TIES, k / 3):
        return None
    return Message(
        f"{count:,} of the best rows share the score {best:.12g}. If the teacher can give no higher, pass "
        f"{option('max_score', int(best) if best.is_integer() else best)}: the search may then need no "
        "random sample.",
        "suggest_max_score",
        score=best,
        count=count,
    )
