"""What `top_k` and `select` share: their checks, the teacher's bill, and what they say on the way."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from tcpr_plugins.base.aliases import Model, Rows
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.checks import check_integer, check_level
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import Message
from tcpr_plugins.base.progress import Advance, say
from tcpr_plugins.base.progress import progress as progress_bar
from tcpr_plugins.base.signatures import keywords_for
from tcpr_plugins.inputs.rows import row_index
from tcpr_plugins.inputs.score_columns import is_column
from tcpr_plugins.options import warn_if_loose
from tcpr_plugins.results.advice import unjudged_code
from tcpr_plugins.selection.checks import check_at_most, check_budget, too_small
from tcpr_plugins.selection.goals import Goal, Levels
from tcpr_plugins.selection.search import Scored, Search
from tcpr_plugins.selection.student_order import ROWS_COMPARED, StudentOrder
from tcpr_plugins.teacher.answers import partial_scores
from tcpr_plugins.teacher.checks import check_pool, check_recall, check_teacher_name
from tcpr_plugins.teacher.opening import open_teacher
from tcpr_plugins.teacher.students import parse_students

_REVERSED = Message(
    "The student's scores look reversed compared with the teacher's, so the search will have to score most "
    "of the pool. Higher must be better for both models: negate ranks, distances and losses.",
    "reversed_student",
)


class Job:
    """One call of `top_k` or `select`, whose arguments are `given` by name. Only `run` pays the teacher.

    Attributes:
        size: The number of rows in the pool.
        levels: What is to be promised.
        teacher: Where the scores come from.
    """

    def __init__(self, teacher: Model, student: Model, X: Rows, given: Mapping[str, Any]) -> None:
        recall, confidence = check_recall(given["recall"]), check_level("confidence", given["confidence"])
        self._seed, self._progress = check_integer("seed", given["seed"], minimum=0), given["progress"]
        check_teacher_name(given["teacher_name"])
        warn_if_loose(confidence=confidence)
        if isinstance(student, Mapping):
            raise InputError(
                "student must be one model or column, not a mapping. To compare students, run an audit."
            )
        self._column = teacher if is_column(teacher) else None
        self.size, self._index = check_pool(X, self._column)
        row_order = row_index(teacher) if self._index is None else self._index
        [self._student] = parse_students({"": student}, X, self.size, row_order)
        self._budget = check_budget(given["budget"], self.size)
        options = keywords_for(open_teacher, {**given, "seed": self._seed})
        self.teacher = open_teacher(teacher, X, self.size, **options)
        students, self._doubt = self.teacher.audited(given["chosen_among"])
        self.levels, self._cached = Levels(recall, confidence, students), Scored(*self.teacher.known())
        self._notes: list[Message] = []
        self._max_score: float | None = None

    def limit_scores(self, max_score: float) -> None:
        """Refuse any score above this: those that are known already, and those to come."""
        self._max_score = max_score
        check_at_most(max_score, *self._cached)
        if self._column is not None:
            check_at_most(max_score, np.arange(self.size), partial_scores("teacher", self._column))

    def student_order(self, least: int = 0) -> StudentOrder:
        """Run the student, unless it is plain that the budget cannot cover `least` calls."""
        if self._budget < least and self._cached.rows.size == 0:
            raise too_small(self._budget, least, self.size, self._max_score)
        student = self._student.with_own_rows() if self.teacher.reads_pool else self._student
        return StudentOrder(student.scored(self.size, None, self._seed).scores, self._seed)

    def run(self, goal: Goal, forecast: str, before_sample: Callable[[], str]) -> dict[str, Any]:
        """Search to the end. Return the fields that every result has.

        `forecast` is said before the first call, and `before_sample()` before the first random row.
        """
        search, least = (
            Search(goal, self._seed, self._cached, self._budget, self.teacher.width),
            sum(goal.opening),
        )
        if self._budget < least and not search.can_start():
            raise too_small(self._budget, least, self.size, self._max_score)
        cached = self._cached.rows.size
        self._say(f"{forecast} The {cached:,} cached rows cost nothing." if cached and forecast else forecast)
        self.teacher.verify()
        self._search(search, goal, before_sample)
        with progress_bar("Teacher, checking", 0, show=self._progress, log=False) as advance:
            report = self.teacher.finish(advance)
        if (among := self.levels.students) > 1:
            text = f"The random sample is larger because an audit chose this student from {among:,}."
            self._notes.append(Message(text, "chosen_student", among=among))
        scored = search.scored()
        chosen = goal.answer(*scored)
        return {
            "rows": scored.rows[chosen],
            "scores": scored.scores[chosen],
            "certified": search.is_certified(),
            "recall": self.levels.recall,
            "confidence": self.levels.confidence,
            "calls": search.calls,
            "paid": self.teacher.paid,
            "pool_size": self.size,
            "depth": search.extent.depth,
            "sampled": search.extent.sampled,
            "seed": self._seed,
            "teacher": report.name,
            "notes": (*report.notes, *self._notes),
            "conditions": tuple(map(str, filter(None, (*report.conditions, self._doubt)))),
            "failed_rows": report.failed,
            "index": None if self._index is None else self._index[scored.rows[chosen]],
        }

    def _search(self, search: Search, goal: Goal, before_sample: Callable[[], str]) -> None:
        """Take the steps under two progress bars, since only the opening's length is known."""
        least, seen, is_checked = sum(goal.opening), 0, False
        for is_opening, steps in groupby(search.steps(), lambda step: sum(step) <= least):
            title = "Teacher" if is_opening else "Teacher, until certified"
            total = least if is_opening else max(self._budget - least, 1)
            with progress_bar(title, total, show=self._progress) as advance:
                for step in steps:
                    sampled = search.extent.sampled
                    if step.sampled > sampled == 0:
                        self._say(before_sample())
                    if sampled > seen and not is_checked:
                        seen, is_checked = sampled, sampled >= min(goal.least_sample, ROWS_COMPARED)
                        self._check_direction(goal.order, search.sample())
                        if is_checked:
                            self._check_for_failures(search.sample().scores)
                    search.extend(step, partial(self._score_rows, advance=advance))
        if not is_checked:
            self._check_for_failures(search.scored().scores)

    def _score_rows(self, rows: IntArray, advance: Advance) -> FloatArray:
        scores = self.teacher.scores(rows, advance)
        if self._max_score is not None:
            check_at_most(self._max_score, rows, scores)
        return scores

    def _check_direction(self, order: StudentOrder, sample: Scored) -> None:
        if _REVERSED not in self._notes and order.runs_against(*sample):
            self._notes.append(_REVERSED)
            self._say(_REVERSED)

    def _check_for_failures(self, scores: FloatArray) -> None:
        """Warn if a lone negative score looks like a code for "not judged"."""
        scores = scores[scores != self.teacher.failed_score]
        if scores.size and (code := unjudged_code(scores)) is not None:
            text = (
                f"The teacher gave the score {code:.0f} to {(scores == code).sum():,} of {scores.size:,} "
                f"rows, and no other negative score. If {code:.0f} means that the call failed, good rows may "
                "be missing from the result, so score those rows again. If it is a real score, ignore this "
                "warning."
            )
            self._notes.append(Message(text, "failure_code", score=code))
            warn(self._notes[-1])

    def _say(self, message: str) -> None:
        if self._progress and message:
            say(message)
