"""A book of scores that is read from a cache, and written to it as answers come."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import Message, counted, option
from tcpr_plugins.inputs.fingerprint import fingerprint
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.plugins.identity import has_fingerprint, teacher_fingerprint
from tcpr_plugins.teacher.book import ScoreBook, Verdict
from tcpr_plugins.teacher.cache.held_models import has_content, held_content, version_1_read_whole
from tcpr_plugins.teacher.cache.identity import Identity
from tcpr_plugins.teacher.cache.store import Cache, Transaction

_ROWS_FOR_NOISY = 40  # Fewer cannot tell a noisy teacher from another one.


class Subject(NamedTuple):
    """What a cache's scores are about, apart from the model."""

    X: Any
    query_codes: IntArray | None
    seed: int
    name: str | None


class CachedBook(ScoreBook):
    """Has every answer on disk before the run goes on. `open` must be called first."""

    is_cached = True
    _has_failures = False
    _is_watched = False
    _adopter: Identity | None = None  # Whose the cache will be, once `verify` has passed.
    _held: tuple[Transaction, IntArray]
    _seen: Any

    def open(
        self,
        path: Any,
        model: Any,
        algorithm: ValueAlgorithm,
        subject: Subject,
        *,
        failures: bool,
        adopt: bool,
    ) -> None:
        """Read what the cache at `path` holds, or refuse it.

        Args:
            path: The cache.
            model: The teacher as it was given.
            algorithm: The same, as a function.
            subject: The rest of its identity.
            failures: Whether a failure counts as a row's answer. If not, that row is asked about again.
            adopt: Read on despite a fingerprint that has moved or a new name, for `verify` to decide.
        """
        self._model, self._algorithm, self._has_failures = model, algorithm, failures
        self.cache, known = self._identified(path, subject)
        if adopt and known:
            self._adopter = self.cache.identity
            self.cache = replace(self.cache, identity=self._adopter.for_adoption(known))
        with self.cache.reading() as stored:
            if stored:
                stored.check_structure()
                self.findings = stored.findings()
                wanted = stored.positions(self.kept.size) if self.sample is None else self.sample
                if damaged := self._load(stored, self.places(wanted)):
                    text = (
                        f"The checksum fails for {counted(damaged, 'score')} in the cache. The teacher will "
                        "score those rows again."
                    )
                    warn(text, "damaged_scores", count=damaged)

    @contextmanager
    def holding(self, places: IntArray, *, saving: bool = False) -> Iterator[None]:
        # The lock is held through the calls, so another process waits and then finds these rows paid for.
        with self.cache.writing(often=saving) as stored:
            self._held, self._seen = (stored, places), None
            self._catch_up()
            yield
            self._write(stored, places)
        self.kept[places] = ~np.isnan(self.scores[places])

    def save(self, places: IntArray) -> None:
        stored = self._catch_up()  # After Ctrl-C the lock may not be held.
        self._write(stored, places)
        stored.run("COMMIT")
        super().save(places)
        self._catch_up()

    def remember(self, code: str, finding: Message | None) -> bool:
        super().remember(code, finding)
        try:
            with self.cache.writing() as stored:
                stored.set_finding(code, finding)
        except InputError:  # A read-only cache that holds every row needed still serves.
            return False
        return True

    def refresh(self) -> None:
        if self.sample is None:  # A search is over in one call.
            return
        self._check_unchanged()
        with self.cache.reading() as stored:
            if stored:
                self.findings |= stored.findings()
                self._load(stored, np.arange(self.sample.size))

    def verified(self, rows: int, *, noisy: bool) -> None:
        if self._adopter is None:
            return
        if rows < (_ROWS_FOR_NOISY if noisy else 1):
            why = "cached rows"
            if noisy:
                why = f"at least {_ROWS_FOR_NOISY} cached rows, because the teacher's answers vary"
            raise self.cache.refusal(
                f"was not adopted. To confirm that the scores come from this teacher, {option('verify')} "
                f"has to check {why}. It checked {rows:,}.",
                "not_adopted",
            )
        with self.cache.writing() as stored:
            stored.adopt(self._adopter)
            stored.set_finding("batch_dependence", None)
        self.findings.pop("batch_dependence", None)
        self.cache, self._adopter = replace(self.cache, identity=self._adopter), None

    def record(self, sampled: int, verdicts: Sequence[Verdict]) -> list[Message]:
        with self.cache.reading() as stored:
            earlier = stored.earlier_budgets(sampled) if stored else []
        students = [(each.student, each.passed, fingerprint(each.scores)) for each in verdicts]
        audit = fingerprint([sampled, sorted({digest for *_, digest in students})])
        try:
            with self.cache.writing() as stored:
                stored.add_audit(audit, sampled, students)
        except InputError as error:
            warn(f"This audit's verdicts were not recorded. {error}", "audit_not_recorded")
        budgets = ", ".join(f"{budget:,}" for budget in earlier)
        text = (
            f"The cache records earlier audits with smaller budgets ({budgets} rows). The guarantee assumes "
            "that you fixed the budget in advance. If you raise it until a student passes, a false pass is "
            "more likely than the confidence says. If that is why you raised it, confirm the result with a "
            "new seed and cache."
        )
        return [Message(text, "earlier_verdicts", budgets=earlier)] if earlier else []

    def audits(self) -> tuple[int, int]:
        with self.cache.reading() as stored:
            return stored.count_audits() if stored else (0, 0)

    def plain(self) -> dict[str, Any]:
        return super().plain() | {
            "cache": (self.cache.path, asdict(self.cache.identity)),
            "_model": self._model,
            "_has_failures": self._has_failures,
            "_adopter": self._adopter and asdict(self._adopter),
        }

    def restore(self, state: dict[str, Any], sample: IntArray) -> None:
        super().restore(state, sample)
        cache, adopter = state["cache"], state.get("_adopter")
        self.cache = Cache(cache[0], Identity(**cache[1])) if isinstance(cache, tuple) else cache
        self._model, self._algorithm = state["_model"], state["algorithm"]
        self._has_failures, self._adopter = state.get("_has_failures", False), adopter and Identity(**adopter)

    def _catch_up(self) -> Transaction:
        """Hold the lock, and read what other processes have saved. Their answers came first."""
        stored, places = self._held
        if (version := stored.lock()) != self._seen:
            self._load(stored, places)
            self._seen = version
        return stored

    def _load(self, stored: Transaction, places: IntArray) -> int:
        """Take these rows' answers from the cache, and return how many are damaged."""
        scores, seconds, damaged = stored.answers(self.positions(places), failures=self._has_failures)
        found = ~np.isnan(scores)
        is_reused = (found & np.isnan(self.scores[places])).any()
        if is_reused and not (self.notes or self._adopter) and (doubt := stored.doubt()):
            self.notes = (doubt,)
            warn(doubt)
        self.scores[places[found]], self.seconds[places[found]] = scores[found], seconds[found]
        self.kept[places] = found
        return damaged

    def _write(self, stored: Transaction, places: IntArray) -> None:
        new = places[~self.kept[places] & ~np.isnan(self.scores[places])]
        if new.size == 0:
            return
        if not self._is_watched:
            # Drop a fingerprint that moves as the model predicts, or the next run would refuse its own cache.
            self._is_watched, identity = True, self.cache.identity
            if identity.teacher_fingerprint not in (None, teacher_fingerprint(self._algorithm)):
                stored.set_fingerprint(None)
                self.cache = replace(self.cache, identity=replace(identity, teacher_fingerprint=None))
        stored.add_answers(self.positions(new), self.scores[new], self.seconds[new])

    def _identified(self, path: Any, subject: Subject) -> tuple[Cache, Identity | None]:
        """Digest the rows and the teacher, as the cache's own release did. Return its stored identity too."""
        model, algorithm, rows = self._model, self._algorithm, [subject.X, subject.query_codes]
        try:
            data = fingerprint(rows, pool=subject.X)
        except TypeError as error:
            raise InputError(
                "cache: X cannot be fingerprinted, so a later run could not check that it has the same rows "
                f"({error}). Pass plain data as X, such as ids that the teacher looks up, or leave the cache "
                "out."
            ) from error
        part, whole = held_content(model, algorithm), teacher_fingerprint(algorithm)
        cache = Cache.at(
            path, Identity(data, str(subject.seed), subject.name, part, algorithm.description, whole)
        )
        if (known := cache.stored_identity()) is None:
            return cache, None
        if known.data != data and known.data == fingerprint(rows):
            data = known.data
        if (content := known.teacher_content) and content != part and has_content(model, algorithm, content):
            part = content
        if known.version == 1 and not version_1_read_whole(algorithm):
            whole = None
        former = known.teacher_fingerprint
        identity = replace(
            cache.identity,
            data=data,
            teacher_content=part,
            teacher_fingerprint=whole,
            former_fingerprint=former
            if former and former != whole and has_fingerprint(algorithm, former)
            else None,
        )
        return replace(cache, identity=identity), known

    def _check_unchanged(self) -> None:
        """A calibrator outlives the call that made it, and in a pickle even the release."""
        then, algorithm = self._adopter or self.cache.identity, self._algorithm
        if not (old := then.teacher_fingerprint):
            same = not then.teacher_content or has_content(self._model, algorithm, then.teacher_content)
        elif not (same := old == (today := teacher_fingerprint(algorithm))) and has_fingerprint(
            algorithm, old
        ):
            identity = replace(then, teacher_fingerprint=today, former_fingerprint=old)
            self.cache, same = replace(self.cache, identity=identity), True
        if not same:
            raise InputError(
                "teacher: the model has changed since this calibrator was made, so its scores do not belong "
                "in this cache. Make a new calibrator.",
                code="teacher_changed",
            )
