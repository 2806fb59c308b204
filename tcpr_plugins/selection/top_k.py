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
from tcpr_plugins.selection.result import TopK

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
    """Find k rows that include `recall` of a teacher's true top k, with few calls to the teacher.

    The teacher is the expensive model, and the student is the cheap one. The teacher scores the top of the
    student's list and a random sample of the rest, until the sample shows that few of the best rows are left.
    A poor student costs more calls, but does not weaken the guarantee.

    Args:
        teacher: Anything that `value_algorithm` accepts and that scores each row independently, such as a
            `Judge`. To see what a search would cost, pass a column with a score for each row.
        student: A model that reads X, a column of scores, or a pair `(model, rows)` if the model needs its
            own features for the rows of X.
        X: The pool of rows, in the form that the teacher reads. It may be None if the teacher is a column.
        k: The number of rows to return.
        max_score: The highest score that the teacher can give, such as the top grade. If enough of the
            student's first rows get it, no random sample is needed. A higher score is an error. A `Judge`'s
            `scale` also sets it.
        recall: The share of the true top k that the rows must include, up to 1. In the true top k, rows with
            equal teacher scores are ranked in the student's order.
        confidence: A search certifies rows with a lower recall with probability at most 1 - `confidence`.
        budget: The most rows that the search may use, counted over all its runs. Cached rows can be used even
            beyond the budget. A budget below the minimum cost is an error. If the budget runs out, you get
            the best rows found so far, and `certified` is False.
        cache: A file that stores each finished batch, so that later searches and audits do not pay for it
            again.
        seed: Sets the random sample and the order of ties. An audit with the same seed draws rows in the same
            order.
        batch_size: The most rows in one call to the teacher.
        teacher_name: A name for the teacher. A cache made under another name is refused, so include whatever
            the scores depend on, such as a hosted model's version and prompt.
        progress: Print the minimum cost to standard error, and show progress bars on a terminal.
        verify: Score this many rows a second time, in a different order and batch, to check that the scores
            stay the same. These calls are on top of `budget`. With a cache, the rows are ones that it already
            held.
        adopt_cache: If `verify` passes, accept a cache although the teacher's fingerprint has changed, or
            give an unnamed cache this `teacher_name`.
        chosen_among: If an audit with this seed chose the student, the number of students in that audit. The
            sample grows to allow for the choice. None means the number of students audited on the cache, or
            1.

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
    cost = f"{with_sample:,} teacher calls ({with_sample / size:.1%} of the pool)"
    forecast = f"Finding the top {k:,} of {size:,} rows will take at least {cost}."
    if max_score is not None:
        job.limit_scores(max_score)
        least = k
        forecast = (
            f"Finding the top {k:,} of {size:,} rows will take at least {k:,} teacher calls. If few of the "
            f"student's first rows score {max_score:.12g}, a random sample is needed too, which makes it "
            f"about {cost} or more."
        )
    goal = BestRows(job.student_order(least), k, job.levels, max_score)

    def before_sample() -> str:
        if max_score is None:
            return _suggest_max_score(goal.leaders.head_scores, k) or ""
        return (
            f"Only {goal.certain:,} of the student's first {goal.leaders.head_scores.size:,} rows score "
            f"{max_score:.12g}, so the search continues with a random sample of {goal.least_sample:,} rows."
        )

    fields = job.run(goal, forecast, before_sample)
    scores = fields["scores"]
    if max_score is None and fields["sampled"] and (note := _suggest_max_score(scores, k)):
        fields["notes"] += (note,)
    return TopK(**fields, least_calls=least, max_score=max_score, certain=goal.certain)


def _suggest_max_score(scores: FloatArray, k: int) -> Message | None:
    """Notice when a third of these k rows, or more, share their best score."""
    best = float(scores.max())
    if (count := int(np.count_nonzero(scores == best))) < max(_MANY_TIES, k / 3):
        return None
    return Message(
        f"{count:,} of the best rows share the score {best:.12g}. If that is the highest score that the "
        f"teacher can give, pass {option('max_score', int(best) if best.is_integer() else best)}. The "
        "search may then need no random sample.",
        "suggest_max_score",
        score=best,
        count=count,
    )
