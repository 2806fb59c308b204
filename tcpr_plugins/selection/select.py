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
    """Find `recall` of all the rows that a teacher scores `at_least` or more, with few calls to it.

    The teacher has scored every row that is returned, so each one passes. The search is that of `top_k`. The
    fewer rows pass, the larger the sample that it needs.

    Args:
        at_least: The lowest score that passes. It must be given. For a teacher that says yes or no, pass 1.
            A row on which a `Judge` failed never passes.
        recall: The share of all the passing rows that must be found, up to 1.
        budget: The most rows that the search may use, over all its runs; a cached row never stops it. If it
            runs out, the result has the passing rows found so far, and is not `certified`.
        progress: Say on standard error what the sample will cost before it is drawn, and on a terminal show
            a progress bar.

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
            f"{found:,} of the student's first {depth:,} rows score {at_least:.12g} or more. If no others "
            f"do, proving it will take about {calls:,} teacher calls in all ({calls / size:.1%})."
        )
        if note := _few_matches(goal):  # Once the sample is seen, it is too late to change the question.
            text += f" {note} To pay less, stop now and lower {option('at_least')} or {option('recall')}."
        return text

    _, fields = job.run(goal, "", before_sample)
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
        f"With {found:,} passing row(s) found, at most {goal.misses:,} may be missed, and ruling out more "
        f"takes a random {share:.0%} of the pool, whatever the student.{check}",
        "few_matches",
        found=found,
        sample=goal.least_sample,
    )
