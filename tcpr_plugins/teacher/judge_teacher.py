"""A `Judge` as the teacher of an audit or a search."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import Message
from tcpr_plugins.base.progress import Advance
from tcpr_plugins.teacher.judge.dispatch import Dispatcher, Hooks
from tcpr_plugins.teacher.judge.judge import Judge, caller, failed_rows, how_to_fix
from tcpr_plugins.teacher.model import ModelTeacher, asked_again
from tcpr_plugins.teacher.teachers import Report
from tcpr_plugins.teacher.verify import changes, rows_to_check

_ASKED_AGAIN = 16
_RANKED_LAST = Message(
    "rows that the judge fails to score count as last, however good they are", "ranked_last"
)


class JudgeTeacher(ModelTeacher):
    """Asks about many rows at once, and saves each answer as it comes."""

    def __init__(self, judge: Judge, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options | {"batch_size": judge.rows_per_call or 1})
        self._judge, self._caller = judge, caller(judge, self._rows)
        self.width = judge.concurrency * self._batch_size
        self.failed_score = judge.failed_score if judge.on_failure == "last" else None
        if judge.scale is not None:
            self.max_score = judge.scale[1]
            self._check_cached_scale(*judge.scale)

    def finish(self, advance: Advance) -> Report:
        self._verify()
        self._refuse_if_flawed()
        if "asked_again" not in self._book.findings:
            self._measure_noise()
            advance(0, str(self._caller.tally))
        report = super().finish(advance)
        ranked_last = () if self.failed_score is None else (_RANKED_LAST,)
        return report._replace(
            notes=(*report.notes, *([failed_rows(self._judge, report.failed)] if report.failed.size else [])),
            conditions=(*report.conditions, *ranked_last),
        )

    def _score_missing(self, places: IntArray, advance: Advance) -> None:
        def no_score(place: int, said: str) -> InputError:
            return self._no_score(place, said, 1, how_to_fix(self._judge))

        if places.size:
            with self._book.holding(places, saving=True):
                dispatcher = Dispatcher(
                    self._caller, self._book, Hooks(self._watch, self._is_whole, advance, no_score)
                )
                self.paid += dispatcher.run(places)

    def _ask_again(self, batches: Sequence[IntArray]) -> list[FloatArray]:
        self.paid += sum(batch.size for batch in batches)
        return self._caller.ask_once([(self._caller.given(batch), batch.size) for batch in batches])

    def _measure_noise(self) -> None:
        """Ask about a few rows again. The result is already paid for, so a failure here only warns."""
        book, scored = self._book, self._book.scored()
        places = scored[rows_to_check(book.scores[scored], _ASKED_AGAIN)]
        try:
            if places.size and book.remember("asked_again", None):  # Else every run would pay for it.
                fresh = self._fresh_scores(places, self._regrouped([places]))
                if (answered := ~np.isnan(fresh)).any():
                    moved = changes(book.scores[places[answered]], fresh[answered], book.scores[scored])
                    book.remember("asked_again", asked_again(moved.size, int(np.count_nonzero(moved))))
        except Exception as error:
            warn(
                f"The judge could not be checked for noise: {error!r}",
                "not_asked_again",
            )

    def _check_cached_scale(self, low: float, high: float) -> None:
        scores = self._book.scores[self._book.scored()]
        if (outside := scores[(scores < low) | (scores > high)]).size:
            raise InputError(
                f"cache: it holds the score {outside[0]:g}, which is outside this judge's scale of {low:g} "
                f"to {high:g}. Pass the scale that was used to fill the cache, or use a new cache for this "
                "judge.",
                code="outside_scale",
            )
