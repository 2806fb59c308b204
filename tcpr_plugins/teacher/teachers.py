"""The teacher's scores for a sample, each bought once."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.checks import as_scores, as_vector, check_same_length
from tcpr_plugins.base.errors import InputError, blaming, warn
from tcpr_plugins.base.progress import progress
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.inputs.rows import take_rows
from tcpr_plugins.plugins.algorithms import raw_output
from tcpr_plugins.plugins.identity import teacher_fingerprint
from tcpr_plugins.plugins.models import value_algorithm
from tcpr_plugins.teacher.cache.held_models import has_content
from tcpr_plugins.teacher.cache.identity import Identity
from tcpr_plugins.teacher.cache.recognition import identify
from tcpr_plugins.teacher.cache.store import Cache, Transaction
from tcpr_plugins.teacher.cache.verify import differing, rows_to_check


def partial_scores(name: str, values: Any, *, strict: bool = False) -> FloatArray:
    """Return one float for each item, NaN where it is blank. Infinity is too, or if `strict` is refused."""
    vector = as_vector(name, values.astype(object).filled(np.nan) if np.ma.is_masked(values) else values)
    if vector.dtype.kind not in "fO":
        return as_scores(name, vector)
    if vector.dtype.kind == "f" and np.isfinite(vector).all():
        return vector.astype(np.float64)
    import pandas as pd

    blank = pd.isna(vector)
    if not strict:
        blank[~blank] = (vector[~blank] == np.inf) | (vector[~blank] == -np.inf)
    return np.where(blank, np.nan, as_scores(name, np.where(blank, 0, vector)))


class Teacher:
    """A model, the sampled rows, and as many of their scores as have been paid for.

    Attributes:
        algorithm: The model as a function.
        cache: Where the scores are kept, if anywhere.
        notes: Warnings that belong in every result on these scores.
        paid: The number of rows that the model has been called on here.
    """

    paid = 0
    _to_verify = 0
    _is_watched = False
    _holds_sample = True

    def __init__(
        self, model: Any, X: Any, drawn: IntArray, queries: QueryIds | None, batch_size: int
    ) -> None:
        with blaming("teacher"):
            self.algorithm = value_algorithm(model)
        if self.algorithm.pool_level and queries is None:
            raise InputError(
                "teacher: a pool-level model ranks only the rows that it is given, so its order of the "
                "sample need not be its order of the pool. Use one that scores each row alone. An audit "
                "can take one that ranks a query at a time: pass qid."
            )
        self.cache: Cache | None = None
        self.notes: list[str] = []
        self._model, self._queries, self._batch_size = model, queries, batch_size
        self._turn_to(X, drawn)

    def plain(self) -> dict[str, Any]:
        """Return the state for a pickle, in public classes alone. The caller keeps the queries."""
        cache = self.cache and (self.cache.path, asdict(self.cache.identity))
        return {**vars(self), "cache": cache, "_queries": None}

    @classmethod
    def from_plain(cls, state: dict[str, Any], queries: QueryIds | None) -> Self:
        """Undo `plain`."""
        self, cache = cls.__new__(cls), state["cache"]
        vars(self).update(state, cache=cache and Cache(cache[0], Identity(**cache[1])), _queries=queries)
        return self

    def use_cache(self, path: Any, X: Any, seed: int, name: str | None, verify: int = 0) -> None:
        """Read what the cache at `path` holds, or refuse it. `verify` rows are checked before first use."""
        codes = None if self._queries is None else self._queries.codes
        identity = identify(path, X, codes, seed, name, self._model, self.algorithm)
        self.cache, self._to_verify = Cache.at(path, identity), verify
        with self.cache.reading() as stored:
            if stored:
                stored.check_structure()
        self._read_cache()

    @property
    def seconds_per_row(self) -> float:
        """The mean over the whole sample, in whichever run each row was scored."""
        return float(self._seconds.mean())

    def scores(self, show_progress: bool) -> FloatArray:
        """Return the sample's scores in row order, calling the model on the rows that lack one."""
        if self._to_verify or not self._kept.all():
            self._check_unchanged()
            self._verify()
            with progress("Teacher", self._order.size, show=show_progress) as advance:
                self._complete(advance)
        return self._scores.copy()

    def cached(self, size: int) -> tuple[IntArray, FloatArray]:
        """Return every row of a pool of `size` that has a sound score in the cache, and those scores."""
        positions = np.empty(0, np.int64)
        if self.cache:
            with self.cache.reading() as stored:
                positions = stored.positions(size) if stored else positions
        self._turn_to(None, positions)
        self._read_cache()
        return positions[self._kept], self._scores[self._kept]

    def verify_among(self, X: Any, cached: IntArray) -> None:
        """Make the check that `use_cache` was asked for, on some of these rows."""
        if self._to_verify:
            self._turn_to(X, cached)
            self._verify()

    def scores_of(self, X: Any, positions: IntArray, advance: Callable[[int], None]) -> FloatArray:
        """Return the scores of these rows, in this order. They take the place of the sample."""
        self._turn_to(X, positions)
        self._holds_sample = False
        if self.cache:
            with self.cache.reading() as stored:
                if stored:
                    self._load(stored, self._order)
        self._complete(advance)
        return self._scores[self._order]

    def record(self, verdicts: Sequence[tuple[str, bool]]) -> list[str]:
        """Add (student, passed) pairs to the cache, and return a note if it has some at smaller budgets."""
        if self.cache is None:
            return []
        with self.cache.reading() as stored:
            earlier = stored.earlier_budgets(self._order.size) if stored else []
        try:
            with self.cache.writing() as stored:
                stored.add_verdicts(self._order.size, verdicts)
        except InputError as error:  # A read-only cache that holds the whole sample still serves.
            warn(f"This audit's verdicts were not recorded. {error}")
        if not earlier:
            return []
        budgets = ", ".join(f"{budget:,}" for budget in earlier)
        return [
            f"The cache shows earlier verdicts at smaller budgets ({budgets} rows). Each verdict holds for a "
            "budget fixed beforehand: raising it until a student passes makes a false pass likelier than the "
            "confidence says. If that is why it was raised, confirm the pass with a new seed and cache."
        ]

    def _turn_to(self, X: Any, drawn: IntArray) -> None:
        by_position = np.argsort(drawn)
        self._positions = drawn[by_position]
        # Bought in the order drawn, so that an interrupted run has paid for a smaller budget's sample.
        self._order = np.empty_like(by_position)
        self._order[by_position] = np.arange(drawn.size)
        # Taken now, so that a student that writes into X cannot change what the teacher sees.
        self._rows = take_rows(X, self._positions) if drawn.size and X is not None else None
        self._scores, self._seconds = np.full((2, drawn.size), np.nan)
        self._kept = np.zeros(drawn.size, np.bool_)

    def _read_cache(self) -> None:
        if self.cache is None:
            return
        with self.cache.reading() as stored:
            damaged = self._load(stored, self._order) if stored else 0
        if damaged:
            warn(f"{damaged:,} score(s) in the cache fail their checksum, and will be paid for again.")

    def _complete(self, advance: Callable[[int], None]) -> None:
        pending = self._order[~self._kept[self._order]]
        advance(self._order.size - pending.size)
        for batch in self._batches(pending) if pending.size else ():
            self._settle(batch)
            advance(batch.size)

    def _verify(self) -> None:
        """Pay for some cached rows again, and refuse the cache if they differ."""
        if not (self.cache and self._to_verify):
            return
        with self.cache.reading() as stored:
            if stored:
                self._load(stored, self._order)
        cached = self._order[self._kept[self._order]]
        chosen = cached[rows_to_check(self._scores[cached], self._to_verify)]
        checked = 0
        for batch in self._batches(chosen) if chosen.size else ():
            if checked >= self._to_verify:  # Whole queries hold more rows than were chosen.
                break
            fresh, checked = self._call(batch)[0], checked + batch.size
            if (wrong := np.flatnonzero(differing(self._scores[batch], fresh, self._scores[cached]))).size:
                row = batch[wrong[0]]
                raise self.cache.refusal(
                    f"holds scores that this teacher does not give: {wrong.size:,} of the {checked:,} rows "
                    f"that verify paid for again differ. Row {self._positions[row]} of X had "
                    f"{self._scores[row]:.9g} and now gets {fresh[wrong[0]]:.9g}. Pass the same teacher, or "
                    "give this one a cache of its own. If its scores vary between calls, leave verify out."
                )
        self._to_verify = 0

    def _check_unchanged(self) -> None:
        if self.cache is None:
            return
        model, algorithm, then = self._model, self.algorithm, self.cache.identity
        if then.teacher_fingerprint:
            same = then.teacher_fingerprint == teacher_fingerprint(algorithm)
        else:
            same = not then.teacher_content or has_content(model, algorithm, then.teacher_content)
        if not same:
            raise InputError(
                "teacher: the model has changed since this calibrator was made, so its scores do not belong "
                "in this cache. Make a new calibrator."
            )

    def _watch_fingerprint(self, stored: Transaction) -> None:
        """Drop a fingerprint that moves as the model predicts, or the next run would refuse its own cache."""
        self._is_watched, cache = True, stored.cache
        if cache.identity.teacher_fingerprint not in (None, teacher_fingerprint(self.algorithm)):
            stored.forget_fingerprint()
            self.cache = replace(cache, identity=replace(cache.identity, teacher_fingerprint=None))

    def _batches(self, pending: IntArray) -> Iterator[IntArray]:
        if self._queries is None or not self.algorithm.pool_level:
            return iter(np.split(pending, range(self._batch_size, pending.size, self._batch_size)))
        codes = dict.fromkeys(self._queries.codes[self._positions[pending]].tolist())
        return (np.searchsorted(self._positions, self._queries.rows[code]) for code in codes)

    def _settle(self, batch: IntArray) -> None:
        """Get one batch's scores, and have them on disk before going on."""
        if self.cache is None:
            self._buy(batch)
        else:
            # The lock is held through the call, so another process waits and then finds these rows paid for.
            with self.cache.writing() as stored:
                self._load(stored, batch)
                self._buy(batch)
                if self.paid and not self._is_watched:
                    self._watch_fingerprint(stored)
                new = batch[~self._kept[batch] & ~np.isnan(self._scores[batch])]
                stored.add_scores(self._positions[new], self._scores[new], self._seconds[new])
        self._kept[batch] = ~np.isnan(self._scores[batch])
        if (bad := self._positions[batch[~self._kept[batch]]]).size:
            raise InputError(
                f"teacher: {self.algorithm.description} gave a missing, NaN or infinite score for "
                f"{bad.size:,} row(s), among them row {bad[0]} of X. {self._what_is_kept()} Mend the teacher "
                "and run again; leaving rows out would bias the result."
            )

    def _what_is_kept(self) -> str:
        if self._holds_sample:
            return f"The {self._kept.sum():,} good scores so far are kept."
        return "The cache keeps the good scores." if self.cache else "A cache would keep the good scores."

    def _load(self, stored: Transaction, batch: IntArray) -> int:
        scores, seconds, damaged = stored.scores(self._positions[batch])
        found = ~np.isnan(scores)
        reused = found & np.isnan(self._scores[batch])
        if reused.any() and not self.notes and (doubt := stored.doubt()):
            self.notes.append(doubt)
            warn(doubt)
        self._scores[batch[found]], self._seconds[batch[found]] = scores[found], seconds[found]
        self._kept[batch] = found
        return damaged

    def _buy(self, batch: IntArray) -> None:
        lacking = batch[np.isnan(self._scores[batch])]
        if lacking.size == 0:
            return
        if self.algorithm.pool_level:  # Its scores mean nothing apart from the rest of their query.
            lacking = batch
        self._scores[lacking], seconds = self._call(lacking)
        self._seconds[lacking], self._kept[lacking] = seconds / lacking.size, False

    def _call(self, batch: IntArray) -> tuple[FloatArray, float]:
        """Return the model's scores, NaN where it gave none, and the seconds that it took."""
        rows = take_rows(self._rows, batch)
        with blaming("teacher"):
            start = time.perf_counter()
            output = raw_output(self.algorithm, rows)  # Unchecked, or one NaN would cost the whole batch.
            seconds = time.perf_counter() - start
            name = f"the output of {self.algorithm.description}"
            scores = partial_scores(name, output)
            check_same_length(name, scores.size, "its input", batch.size)
        self.paid += batch.size
        if self.algorithm.pool_level and np.isnan(scores).any():
            scores = np.full(scores.size, np.nan)
        return -scores if self.algorithm.returns_ranks else scores, seconds
