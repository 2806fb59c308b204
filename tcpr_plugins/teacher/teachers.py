"""Where audits and searches get the teacher's scores."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import Message, counted, option
from tcpr_plugins.base.progress import Advance
from tcpr_plugins.results.wording import GIVEN
from tcpr_plugins.teacher.book import Verdict


class Report(NamedTuple):
    """What a result says about its teacher.

    Attributes:
        name: Its name, or else its description.
        failed: The positions of the rows that got no score, in increasing order.
        notes: Those that are warnings have been raised.
        conditions: Clauses for the guarantee.
    """

    name: str
    failed: IntArray
    notes: tuple[Message, ...] = ()
    conditions: tuple[str, ...] = ()


class Teacher(ABC):
    """The scores of a pool's rows. An audit's teacher is made for its sample, and knows no other row.

    Attributes:
        name: Names it in a result.
        paid: The number of rows that a model has been asked about here, retries aside.
        reads_pool: It reads X whenever it is asked, so a student must not be allowed to write into X.
        width: The rows that it works on at once. `scores` waits for the slowest, so ask for multiples.
        max_score: The top of its scale, if it has one.
        failed_score: What stands for a row that got no score: a finite number below every real one.
    """

    name: str
    paid = 0
    reads_pool = False
    width = 1
    max_score: float | None = None
    failed_score: float | None = None

    @abstractmethod
    def scores(self, positions: IntArray, advance: Advance) -> FloatArray:
        """Return the scores of these distinct rows. Those that have none yet are paid for in this order."""

    @abstractmethod
    def plain(self) -> Any:
        """Return the state for a pickle, in public classes alone."""

    def known(self) -> tuple[IntArray, FloatArray]:
        """Return the rows that have been paid for, in whichever run, and their scores."""
        return np.empty(0, np.int64), np.empty(0)

    def seconds_per_row(self) -> float | None:
        """Return the mean time that the sample's rows took, in whichever run."""
        return None

    def verify(self) -> None:  # noqa: B027
        """Check the cached rows now, if `verify` asked for that."""

    def finish(self, advance: Advance) -> Report:
        """Make the checks that wait for the last score. They may ask about rows again, or refuse."""
        return Report(self.name, np.empty(0, np.int64))

    def record(self, sampled: int, verdicts: Sequence[Verdict]) -> list[Message]:
        """Keep an audit's verdicts, and return notes on the audits before it."""
        return []

    def audited(self, chosen_among: int | None) -> tuple[int, str | None]:
        """Return the number of students that share a search's risk, and a condition if that is in doubt."""
        if chosen_among is not None:
            return check_integer("chosen_among", chosen_among), None
        audits, students = self._audits()
        if audits <= 1:
            return max(students, 1), None
        warn(
            f"The cache records {audits:,} audits, with {counted(students, 'student')} in total. The "
            "confidence allows for choosing among that many, but only if you fixed the number before the "
            "first audit. If you keep trying students until one passes, a wrong result is more likely than "
            f"the confidence says. Set {option('chosen_among')} to the most students that you would have "
            "tried, or use a new seed and cache.",
            "serial_audits",
            audits=audits,
            students=students,
        )
        condition = (
            f"you would have tried at most {counted(students, 'student')}, whatever the {audits:,} audits on "
            "this cache had shown"
        )
        return students, Message(condition, "serial_audits", audits=audits, students=students)

    def _audits(self) -> tuple[int, int]:
        return 0, 0


class ColumnTeacher(Teacher):
    """Scores that are already known: one for each row of `sample`, or else of the pool."""

    def __init__(self, scores: FloatArray, sample: IntArray | None, name: str | None) -> None:
        self._scores, self._sample, self.name = scores, sample, name or GIVEN
        if sample is not None and (blank := sample[np.isnan(scores)]).size:
            raise InputError(
                f"teacher has no finite score for {blank.size:,} of the sampled rows, starting with row "
                f"{blank[0]}. Score those rows, or pass the budget and seed that you used to draw the scored "
                "rows."
            )

    def scores(self, positions: IntArray, advance: Advance) -> FloatArray:
        scores = self._scores[positions if self._sample is None else np.searchsorted(self._sample, positions)]
        if (blank := positions[np.isnan(scores)]).size:
            raise InputError(
                f"teacher has no finite score for row {blank[0]} of X, which the search needs. A search "
                "picks rows as it goes, so pass the teacher as a model or a function, or fill in the whole "
                "column."
            )
        advance(positions.size)
        return scores

    def plain(self) -> FloatArray:
        return self._scores
