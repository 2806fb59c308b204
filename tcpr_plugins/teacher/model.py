"""A teacher that is paid for each row, batch by batch."""

import inspect
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError, blaming, warn
from tcpr_plugins.base.hugging_face import DatasetBatch
from tcpr_plugins.base.messages import Message, counted, option
from tcpr_plugins.base.progress import Advance
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.inputs.rows import in_row_order, rows_at, take_rows
from tcpr_plugins.plugins.algorithms import ValueAlgorithm, raw_output
from tcpr_plugins.teacher.answers import Answers, read_answers
from tcpr_plugins.teacher.batch_watch import BatchWatch, batch_dependence
from tcpr_plugins.teacher.book import FAILED, ScoreBook, Verdict
from tcpr_plugins.teacher.judge.judge import Judge
from tcpr_plugins.teacher.judge.loop import awaited
from tcpr_plugins.teacher.teachers import Report, Teacher
from tcpr_plugins.teacher.verify import Comparison, compare, rows_to_check

_FIRST_ANSWERS = Message(
    "the teacher's first answer for a row counts as its true score, and that answer does not depend on when "
    "the row is sent or on the other rows in its batch",
    "first_answers",
)
_NO_RESCALING = Message("the teacher does not sort, rank or rescale each batch", "batch_suspicion")
_ROWS_TAKEN = 2**16  # From X at a time. A step can hold most of the pool, which should not be copied whole.


class ModelTeacher(Teacher):
    """A model, its rows, and the book of what it has been paid for.

    Args:
        algorithm: The model.
        rows: The book's rows, by place.
        book: Where the scores go.
        queries: The pool's, if it has any.
        name: The user's name for the model.
        batch_size: The most rows in one call.
        seed: Fixes the order of the rows in a call.
        verify: The number of rows to ask about again.
    """

    def __init__(
        self,
        algorithm: ValueAlgorithm,
        rows: Any,
        book: ScoreBook,
        queries: QueryIds | None,
        *,
        name: str | None,
        batch_size: int,
        seed: int,
        verify: int,
    ) -> None:
        self.name, self.reads_pool = name or algorithm.description, book.sample is None
        self._algorithm, self._rows, self._book, self._queries = algorithm, rows, book, queries
        self._batch_size, self._to_verify = batch_size, verify
        self._watch = BatchWatch(seed)

    def scores(self, positions: IntArray, advance: Advance) -> FloatArray:
        book, places = self._book, self._book.places(positions)
        if self._to_verify or not book.kept[places].all():
            book.refresh()
        self.verify()
        self._refuse_if_flawed()
        pending = places[~book.kept[places]]
        advance(places.size - pending.size)
        try:
            self._score_missing(pending, advance)
        except InputError as error:
            self._remember_flaw(error)
            raise
        if self._to_verify and self._to_verify <= book.scored().size:
            self._verify()  # With no cached rows, the check comes as soon as there are rows for it.
        return self._with_failed_score(book.scores[places])

    def known(self) -> tuple[IntArray, FloatArray]:
        places = np.flatnonzero(self._book.kept)
        return self._book.positions(places), self._with_failed_score(self._book.scores[places])

    def seconds_per_row(self) -> float:
        return float(self._book.seconds.mean())

    def verify(self) -> None:
        # Once this run has paid, the cache was new, and the check waits until there are enough rows for it.
        if self._book.is_cached and self._to_verify and not self.paid:
            if self._book.scored().size:
                self._verify(cached=True)
            else:  # A new cache is checked as if there were none.
                self._book.verified(0, noisy=False)

    def finish(self, advance: Advance) -> Report:
        book = self._book
        self._verify()
        self._refuse_if_flawed()
        suspicion = self._watch.suspicion()
        if suspicion or (self._watch.is_clear and "batch_suspicion" in book.findings):
            book.remember("batch_suspicion", suspicion)
        conditions = (
            [_FIRST_ANSWERS] if self._is_noisy() or isinstance(self._algorithm.function, Judge) else []
        )
        if suspicion := book.findings.get("batch_suspicion"):
            warn(suspicion)
            conditions.append(_NO_RESCALING)
        failed = book.positions(np.flatnonzero(book.scores == FAILED))
        return Report(self.name, failed, (*book.notes, *book.findings.values()), tuple(conditions))

    def record(self, sampled: int, verdicts: Sequence[Verdict]) -> list[Message]:
        return self._book.record(sampled, verdicts)

    def plain(self) -> dict[str, Any]:
        own = {f"_{name}": getattr(self, f"_{name}") for name in ("rows", "batch_size", "to_verify")}
        own["_from_dataset"] = isinstance(self._rows, DatasetBatch)  # It pickles as a plain dict.
        return {"algorithm": self._algorithm, **own, **self._book.plain()}

    def _audits(self) -> tuple[int, int]:
        return self._book.audits()

    def _with_failed_score(self, scores: FloatArray) -> FloatArray:
        return scores if self.failed_score is None else np.where(scores == FAILED, self.failed_score, scores)

    def _is_noisy(self) -> bool:
        return bool(self._book.findings.get("asked_again", Message("")).fields.get("changed"))

    def _score_missing(self, places: IntArray, advance: Advance) -> None:
        """Get an answer for each of these rows, or raise."""
        book, is_pool_level = self._book, self._algorithm.pool_level
        for batch, rows in self._batches(places):
            asked, answers = batch, None
            with book.holding(batch):
                if (lacking := np.flatnonzero(np.isnan(book.scores[batch]))).size:
                    # A pool-level model's scores mean nothing apart from the rest of their query.
                    if lacking.size < batch.size and not is_pool_level:
                        asked, rows = batch[lacking], take_rows(rows, lacking)
                    start = time.perf_counter()
                    answers = self._call(rows, asked.size)
                    seconds, scores = time.perf_counter() - start, answers.scores
                    if not (is_pool_level or self._watch.is_over):
                        self._observe(asked, scores)
                    is_void = is_pool_level and np.isnan(scores).any()
                    book.enter(
                        asked, np.full(asked.size, np.nan) if is_void else scores, seconds / asked.size
                    )
            if answers and (bad := np.flatnonzero(np.isnan(answers.scores))).size:
                fix = "Fix the teacher and run again. To rank such rows last, use a tcpr.Judge."
                raise self._no_score(int(asked[bad[0]]), answers.quoted(bad[0]), bad.size, fix)
            advance(batch.size)

    def _no_score(self, place: int, said: str, count: int, fix: str) -> InputError:
        row, kept = int(self._book.positions(np.array([place]))[0]), int(self._book.kept.sum())
        saved = f"The valid scores so far ({kept:,}) are kept"
        if self.reads_pool and not self._book.is_cached:
            saved = "With a cache, the valid scores would be kept"
        others = f" It also failed on {counted(count - 1, 'other row')}." if count > 1 else ""
        return InputError(
            f"teacher: {self.name} returned {said} for row {row} of X, which is not a valid score.{others} "
            f"{saved}. Rows cannot be skipped, because that would bias the result. {fix}",
            code="no_score",
            row=row,
            kept=kept,
            answer=said,
        )

    def _batches(self, places: IntArray) -> Iterator[tuple[IntArray, Any]]:
        """Yield the places of each call, with its rows."""
        if self._algorithm.pool_level:
            yield from ((batch, take_rows(self._rows, batch)) for batch in self._whole_queries(places))
            return
        step = max(1, _ROWS_TAKEN // self._batch_size) * self._batch_size
        for part in _split(places, step):
            rows = rows_at(self._rows, part)
            for start in range(0, part.size, self._batch_size):
                batch = part[start : start + self._batch_size]
                taken = np.arange(start, start + batch.size)
                # An audit's rows are in random order already. In a search's, sorting would not show.
                if self.reads_pool and not (self._watch.is_over and batch.max() >= batch.size):
                    taken = start + self._watch.order(batch)
                yield part[taken], take_rows(rows, taken)

    def _whole_queries(self, places: IntArray) -> Iterator[IntArray]:
        assert self._queries is not None
        for code in dict.fromkeys(self._queries.codes[self._book.positions(places)].tolist()):
            yield self._book.places(self._queries.rows[code])

    def _observe(self, batch: IntArray, scores: FloatArray) -> None:
        codes = self._queries.codes[self._book.positions(batch)] if self._queries else None
        self._watch.observe(batch, scores, codes, whole=self._is_whole(batch))

    def _is_whole(self, batch: IntArray) -> bool:
        """Tell whether a call holds whole queries, or the whole pool."""
        if self._queries is None:
            return self.reads_pool and batch.size == self._book.kept.size
        codes = np.unique(self._queries.codes[self._book.positions(batch)])
        return bool(self._queries.sizes[codes].sum() == batch.size)

    def _call(self, rows: Any, count: int) -> Answers:
        name = f"the output of {self._algorithm.description}"
        with blaming("teacher"):
            output = raw_output(self._algorithm, rows)  # Unchecked, or one NaN would cost the whole batch.
            if inspect.isawaitable(output) or inspect.isasyncgen(output):
                output = in_row_order(rows, name, awaited(output))
            answers = read_answers(name, output, rows, count)
        self.paid += count
        return answers._replace(scores=-answers.scores) if self._algorithm.returns_ranks else answers

    def _ask_again(self, batches: Sequence[IntArray]) -> list[FloatArray]:
        """Return new answers, which never replace the first ones."""
        return [self._call(rows_at(self._rows, batch), batch.size).scores for batch in batches]

    def _fresh_scores(self, places: IntArray, batches: Sequence[IntArray]) -> FloatArray:
        """Ask about `places` again in these batches, and return the scores in the order of `places`."""
        asked, scores = np.concatenate(batches), np.concatenate(self._ask_again(batches))
        rising = np.argsort(asked)
        return scores[rising[np.searchsorted(asked[rising], places)]]

    def _regrouped(self, parts: Sequence[IntArray]) -> list[IntArray]:
        return [batch[self._watch.order(batch)] for part in parts for batch in _split(part, self._batch_size)]

    def _verify(self, *, cached: bool = False) -> None:
        """Ask about `verify` rows again, unless that has been done, and act on what it shows."""
        if not self._to_verify:
            return
        book, scored = self._book, self._book.scored()
        places, is_noisy = scored[rows_to_check(book.scores[scored], self._to_verify)], False
        if places.size:
            if self._algorithm.pool_level:
                queries = list(self._whole_queries(places))
                enough = np.searchsorted(np.cumsum([query.size for query in queries]), self._to_verify) + 1
                batches, others, places = queries[:enough], [], np.concatenate(queries[:enough])
            else:  # The best rows apart from the rest, and then mixed with them.
                batches = self._regrouped(np.array_split(places, 2))
                others = self._regrouped([places[start::3] for start in range(3)])
            found = compare(
                book.scores[places],
                book.scores[scored],
                partial(self._fresh_scores, places, batches),
                partial(self._fresh_scores, places, others) if others and self._batch_size > 1 else None,
                cached=cached,
                noisy=self._is_noisy(),
            )
            self._refuse_unless_same(places, found, cached)
            is_noisy = found.cause == "noise"
        book.verified(places.size, noisy=is_noisy)
        if is_noisy:
            book.remember("asked_again", note := asked_again(places.size, found.changed.size))
            warn(note)
        self._to_verify = 0

    def _refuse_unless_same(self, places: IntArray, found: Comparison, cached: bool) -> None:
        if found.cause in ("rounding", "noise"):
            return
        first = found.changed[0]
        row, was = self._book.positions(places)[first], self._book.scores[places[first]]
        counts: dict[str, Any] = {"differing": found.changed.size, "checked": places.size}
        evidence = (
            f"{option('verify')} scored {places.size:,} rows again, and {found.changed.size:,} of them "
            f"changed (row {row} of X had {was:.9g} and now gets {found.fresh[first]:.9g})"
        )
        if found.cause == "batch":
            self._remember_flaw(
                error := batch_dependence(f"its scores depend on the batch. {evidence}", **counts)
            )
            raise error
        cause = "teacher: its scores have changed during this run"
        fix = "Use a teacher whose scores do not change."
        if cached:
            cause = "cache: its scores differ from this teacher's by more than noise can explain"
            fix = "Pass the original teacher, or use a new cache for this one."
        raise InputError(f"{cause}. {evidence}. {fix}", code="scores_differ", **counts)

    def _remember_flaw(self, error: InputError) -> None:
        """Mark the scores so far, or a rerun would find them all paid for, and certify."""
        book = self._book
        if error.code == "batch_dependence" and error.code not in book.findings and book.kept.any():
            book.remember(error.code, Message(str(error), error.code, **error.fields))

    def _refuse_if_flawed(self) -> None:
        if (flaw := self._book.findings.get("batch_dependence")) is not None:
            fix = "use a new cache" if self._book.is_cached else "make a new calibrator"
            text = (
                f"The scores so far cannot be used. Fix the teacher and {fix}. The earlier error was: {flaw}"
            )
            raise InputError(flaw.reworded(text))


def asked_again(asked: int, changed: int) -> Message:
    """Say how many answers changed."""
    text = (
        f"As a check, the teacher scored {asked:,} rows again, half of them its best rows. It changed "
        f"{counted(changed, 'answer')}."
    )
    if changed:
        text += " The guarantee is about the teacher's first answers, not its average scores."
    return Message(text, "asked_again", asked=asked, changed=changed)


def _split(places: IntArray, size: int) -> list[IntArray]:
    return [places[start : start + size] for start in range(0, places.size, size)]
