"""`select`: the rows that an expensive model passes, found with the help of a cheap one."""

import math
import os

from tcpr_plugins.base.aliases import Model, Rows
from tcpr_plugins.base.checks import check_number
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.messages import Message, option
from tcpr_plugins.base.signatures import shows_options
from tcpr_plugins.core.top_k.recall import least_match_calls
from tcpr_plugins.selection.goals import MatchingRows
from tcpr_plugins.selection.job import Job
from tcpr_plugins.selection.result import Selection
from tcpr_plugins.selection.top_k import top_k

_COSTLY_SHARE = 0.25  # Of the pool, for the sample.


@shows_options(top_k)
def select(
    teacher: Model,
    student: Model,
    X: Rows | None = None,
    at_least: float | None = None,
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
    adopt_cache: bool = False,
    chosen_among: int | None = None,
) -> Selection:
    """Find `recall` of all the rows that a teacher scores `at_least` or more, with few calls to the teacher.

    The teacher is the expensive model, and the student is the cheap one. The teacher has scored every row
    that is returned, so each of them passes. The search works like `top_k`. The fewer rows pass, the larger
    the random sample has to be.

    Args:
        at_least: The lowest score that passes. It is required. If the teacher answers yes or no, pass 1. A
            row that a `Judge` failed to score never passes.
        recall: The share of all the passing rows that must be found, up to 1.
        budget: The most rows that the search may use, counted over all its runs. Cached rows can be used even
            beyond the budget. If the budget runs out, you get the passing rows found so far, and `certified`
            is False.
        progress: Print the cost of the random sample to standard error before it is drawn, and show a
            progress bar on a terminal.

    Returns:
        The rows, their scores, the calls and the guarantee.

    >>> X = np.random.default_rng(0).normal(size=(20_000, 2))
    >>> found = tcpr.select(lambda rows: rows @ [1, 0.05], X[:, 0], X, at_least=2, progress=False)
    >>> found.certified, bool(found.scores.min() >= 2), found.calls < 2500
    (True, True, True)
    """
    at_least = check_number("at_least", at_least)
    job = Job(teacher, student, X, dict(locals()))
    highest, failed = job.teacher.max_score, job.teacher.failed_score
    if highest is not None and at_least > highest:
        raise InputError(
            f"at_least ({at_least:.12g}) is above the Judge's scale, which ends at {highest:.12g}, so no "
            "row could pass. Lower it.",
            code="above_scale",
        )
    lowest = at_least if failed is None else max(at_least, math.nextafter(failed, math.inf))
    goal, size = MatchingRows(job.student_order(), lowest, job.levels), job.size

    def before_sample() -> str:
        found, depth, sample = goal.leaders.found, goal.leaders.head_scores.size, goal.least_sample
        calls = depth + round(sample * (size - depth) / size)
        text = (
            f"{found:,} of the student's first {depth:,} rows score {at_least:.12g} or more. If no other "
            f"rows do, the search will take about {calls:,} teacher calls in total ({calls / size:.1%} of "
            "the pool)."
        )
        if note := _few_matches(goal):  # Once the sample is seen, it is too late to change the question.
            text += f" {note} To pay less, stop now and lower {option('at_least')} or {option('recall')}."
        return text

    fields = job.run(goal, "", before_sample)
    if fields["sampled"] and (note := _few_matches(goal)):
        fields["notes"] += (note,)
    least = least_match_calls(size, fields["rows"].size, *job.levels)
    return Selection(**fields, least_calls=least, at_least=at_least)


def _few_matches(goal: MatchingRows) -> Message | None:
    """Explain a sample that is a large part of the pool."""
    found, share = goal.leaders.found, goal.least_sample / goal.order.size
    if share < _COSTLY_SHARE:
        return None
    check = "" if found else f" Check that {option('at_least')} is on the teacher's scale."
    return Message(
        f"Few rows pass ({found:,} so far), so the search may miss at most {goal.misses:,}. Checking that "
        f"takes a random sample of {share:.0%} of the pool, however good the student is.{check}",
        "few_matches",
        found=found,
        sample=goal.least_sample,
    )
