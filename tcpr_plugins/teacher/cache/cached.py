"""A model whose scores are read from a cache, and written to it batch by batch."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import Message, option
from tcpr_plugins.inputs.fingerprint import fingerprint
from tcpr_plugins.plugins.identity import teacher_fingerprint
from tcpr_plugins.teacher.cache.held_models import has_content, held_content, version_1_read_whole
from tcpr_plugins.teacher.cache.identity import Identity
from tcpr_plugins.teacher.cache.store import Cache, Transaction
from tcpr_plugins.teacher.cache.verify import differing, rows_to_check
from tcpr_plugins.teacher.teachers import Advance, ModelTeacher


class CachedTeacher(ModelTeacher):
    """Pays only for the rows that its cache lacks. `open` must be called first."""

    _to_verify = 0
    _is_watched = False

    def open(self, path: Any, X: Any, seed: int, name: str | None, verify: int) -> None:
        """Read what the cache at `path` holds, or refuse it. `verify` rows are checked before first use."""
        self.cache, self._to_verify = Cache.at(path, self._identify(path, X, seed, name)), verify
        with self.cache.reading() as stored:
            if stored:
                stored.check_structure()
                wanted = stored.positions(self._kept.size) if self._positions is None else self._positions
                if damaged := self._load(stored, self._places(wanted)):
                    text = (
                        f"{damaged:,} score(s) in the cache fail their checksum, and will be paid for again."
                    )
                    warn(text, "damaged_scores", count=damaged)

    def scores(self, positions: IntArray, advance: Advance) -> FloatArray:
        if self._positions is not None and (self._to_verify or not self._kept.all()):
            self._check_unchanged()  # A calibrator outlives the call that made it.
        self.verify()
        return super().scores(positions, advance)

    def plain(self) -> dict[str, Any]:
        return {**super().plain(), "cache": (self.cache.path, asdict(self.cache.identity))}

    def verify(self) -> None:
        """Pay for some cached rows again, and refuse the cache if they differ."""
        if not self._to_verify:
            return
        with self.cache.reading() as stored:
            if stored and self._positions is not None:
                self._load(stored, np.arange(self._positions.size))
        cached, checked = np.flatnonzero(self._kept), 0
        for batch, rows in self._batches(cached[rows_to_check(self._scores[cached], self._to_verify)]):
            if checked >= self._to_verify:  # Whole queries hold more rows than were chosen.
                break
            old, fresh, checked = self._scores[batch], self._call(rows, batch.size)[0], checked + batch.size
            if (wrong := np.flatnonzero(differing(old, fresh, self._scores[cached]))).size:
                raise self.cache.refusal(
                    f"holds scores that this teacher does not give: {wrong.size:,} of the {checked:,} rows "
                    f"that {option('verify')} paid for again differ. Row {self._in_pool(batch)[wrong[0]]} "
                    f"of X had {old[wrong[0]]:.9g} and now gets {fresh[wrong[0]]:.9g}. Pass the same "
                    "teacher, or give this one a cache of its own. If its scores vary, do not verify.",
                    "scores_differ",
                    differing=wrong.size,
                    checked=checked,
                )
        self._to_verify = 0

    def record(self, sampled: int, verdicts: Sequence[tuple[str, bool]]) -> list[Message]:
        with self.cache.reading() as stored:
            earlier = stored.earlier_budgets(sampled) if stored else []
        try:
            with self.cache.writing() as stored:
                stored.add_verdicts(sampled, verdicts)
        except InputError as error:  # A read-only cache that holds the whole sample still serves.
            warn(f"This audit's verdicts were not recorded. {error}", "audit_not_recorded")
        budgets = ", ".join(f"{budget:,}" for budget in earlier)
        text = (
            f"The cache shows earlier verdicts at smaller budgets ({budgets} rows). Each verdict holds for a "
            "budget fixed beforehand: raising it until a student passes makes a false pass likelier than the "
            "confidence says. If that is why it was raised, confirm the pass with a new seed and cache."
        )
        return [Message(text, "earlier_verdicts", budgets=earlier)] if earlier else []

    def students_audited(self) -> int:
        with self.cache.reading() as stored:
            return stored.count_students() if stored else 0

    def _what_is_kept(self) -> str:
        return f"The cache keeps the {self._kept.sum():,} good scores so far."

    def _score_and_keep(self, batch: IntArray, rows: Any) -> None:
        # The lock is held through the call, so another process waits and then finds these rows paid for.
        with self.cache.writing() as stored:
            self._load(stored, batch)
            super()._score_and_keep(batch, rows)
            if self.paid and not self._is_watched:
                self._watch_fingerprint(stored)
            new = batch[~self._kept[batch] & ~np.isnan(self._scores[batch])]
            stored.add_scores(self._in_pool(new), self._scores[new], self._seconds[new])

    def _load(self, stored: Transaction, places: IntArray) -> int:
        """Take these rows' scores from the cache, and return how many are damaged."""
        scores, seconds, damaged = stored.scores(self._in_pool(places))
        found = ~np.isnan(scores)
        reused = found & np.isnan(self._scores[places])
        if reused.any() and not self.notes and (doubt := stored.doubt()):
            self.notes = (doubt,)
            warn(doubt)
        self._scores[places[found]], self._seconds[places[found]] = scores[found], seconds[found]
        self._kept[places] = found
        return damaged

    def _identify(self, path: Any, X: Any, seed: int, name: str | None) -> Identity:
        """Digest the rows and the teacher. A cache of version 1 is met with the digests that it took."""
        model, algorithm, codes = self._model, self.algorithm, self._queries and self._queries.codes
        try:
            data = fingerprint([X, codes], pool=X)
        except TypeError as error:
            raise InputError(
                f"cache: X cannot be compared with the rows of another run ({error}). Pass plain data as X, "
                "such as ids that the teacher looks up, or leave the cache out."
            ) from error
        part, whole = held_content(model, algorithm), teacher_fingerprint(algorithm)
        identity = Identity(data, str(seed), name, part, algorithm.description, whole)
        if (known := Cache.at(path, identity).stored_identity()) is None:
            return identity
        if known.data != data and known.data == fingerprint([X, codes]):
            data = known.data
        if (content := known.teacher_content) and content != part and has_content(model, algorithm, content):
            part = content
        if known.version == 1 and not version_1_read_whole(algorithm):
            whole = None
        return replace(identity, data=data, teacher_content=part, teacher_fingerprint=whole)

    def _check_unchanged(self) -> None:
        then = self.cache.identity
        if then.teacher_fingerprint:
            same = then.teacher_fingerprint == teacher_fingerprint(self.algorithm)
        else:
            same = not then.teacher_content or has_content(self._model, self.algorithm, then.teacher_content)
        if not same:
            raise InputError(
                "teacher: the model has changed since this calibrator was made, so its scores do not belong "
                "in this cache. Make a new calibrator.",
                code="teacher_changed",
            )

    def _watch_fingerprint(self, stored: Transaction) -> None:
        """Drop a fingerprint that moves as the model predicts, or the next run would refuse its own cache."""
        self._is_watched, cache = True, stored.cache
        if cache.identity.teacher_fingerprint not in (None, teacher_fingerprint(self.algorithm)):
            stored.forget_fingerprint()
            self.cache = replace(cache, identity=replace(cache.identity, teacher_fingerprint=None))
