"""Can a cheap model stand in for an expensive one? A certified answer from a few calls to it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tcpr_plugins.audit.certify.reference import Reference
from tcpr_plugins.audit.certify.sampled_depth import sampled_depth
from tcpr_plugins.audit.report.notes import no_depth
from tcpr_plugins.audit.result import Audit, with_conditions
from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.aliases import Bands, GroupSizes, Ids, Model, Rows, Scores
from tcpr_plugins.base.arrays import FloatArray, IntArray, frozen
from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import InputError, collected_warnings, warn
from tcpr_plugins.base.progress import progress as progress_bar
from tcpr_plugins.base.signatures import keywords_for, shows_options
from tcpr_plugins.inputs.query_ids import QueryIds, optional_queries
from tcpr_plugins.inputs.rows import row_index, warn_if_misaligned
from tcpr_plugins.inputs.score_columns import is_column
from tcpr_plugins.options import Options
from tcpr_plugins.queries.depth import RerankDepth
from tcpr_plugins.teacher.answers import partial_scores
from tcpr_plugins.teacher.book import Verdict
from tcpr_plugins.teacher.checks import check_pool, check_teacher_name
from tcpr_plugins.teacher.opening import open_teacher, unpickled_teacher
from tcpr_plugins.teacher.sampling import check_whole_queries, draw
from tcpr_plugins.teacher.students import Student, parse_students
from tcpr_plugins.teacher.teachers import ColumnTeacher, Report


@shows_options()
class DistillationCalibrator:
    """Checks whether cheap models (students) rank a pool of rows like an expensive model (the teacher).

    The teacher scores only a uniform random sample of the pool, and scores each row once, however many audits
    you run. It is first called in `audit`, after the options have been checked and the students have scored
    the pool.

    Args:
        teacher: Anything that `value_algorithm` accepts, a `Judge`, or a column with a score for each row.
        X: The pool of rows, in the form that the teacher reads. It may be None if the teacher is a column.
        budget: The number of rows that the teacher scores. With queries it is an upper limit.
        seed: Sets the sample and the order of ties. With the same seed, a larger budget extends the sample.
        cache: A file that stores each finished batch, so that later runs do not pay for it again.
        batch_size: The most rows in one call to the teacher. A pool-level teacher gets one query per call.
        qid: A query id for each row. Whole queries are then sampled, and ranks are within each query.
        group: The sizes of consecutive queries, as an alternative to `qid`.
        teacher_name: The teacher's name in reports. A cache made under another name is refused, so include
            whatever the scores depend on, such as a hosted model's version and prompt.
        progress: Show progress bars, if standard error is a terminal.
        verify: Score this many rows a second time, in a different order and batch, to check that the scores
            stay the same. Cached rows are used if there are any. Noise gives a warning. Any other difference
            beyond rounding is an error.
        adopt_cache: If `verify` passes, accept a cache although the teacher's fingerprint has changed, or
            give an unnamed cache this `teacher_name`.

    >>> X = np.random.default_rng(0).normal(size=(5000, 2))
    >>> calibrator = tcpr.DistillationCalibrator(lambda rows: rows @ [1, 0.01], X, budget=1000)
    >>> audit = calibrator.audit({"first": X[:, 0], "second": X[:, 1]}, tolerance=0.05)
    >>> audit["first"].passed, audit["second"].verdict
    (True, 'not good enough')
    """

    _queries: QueryIds | None
    _order: Any = None  # The first pandas index among X, the teacher's column and qid.

    def __init__(
        self,
        teacher: Model,
        X: Rows,
        budget: int = 2000,
        seed: int = 0,
        cache: str | os.PathLike[str] | None = None,
        batch_size: int = 256,
        *,
        qid: Ids | None = None,
        group: GroupSizes | None = None,
        teacher_name: str | None = None,
        progress: bool = True,
        verify: int = 0,
        adopt_cache: bool = False,
    ) -> None:
        self._set_pool(X, teacher if is_column(teacher) else None, seed, qid, group, teacher_name, progress)
        # Paid for in the order drawn, so that an interrupted run has paid for a smaller budget's sample.
        self._drawn = draw(self._size, budget, self._seed, self._queries)
        self._sampled, self._drew_sample = frozen(np.sort(self._drawn)), True
        options = {"seed": self._seed, "sample": np.sort(self._drawn), "queries": self._queries}
        self._teacher = open_teacher(teacher, X, self._size, **keywords_for(open_teacher, locals()) | options)

    @classmethod
    def from_scores(
        cls,
        teacher_scores: Scores,
        X: Rows | None = None,
        *,
        seed: int = 0,
        qid: Ids | None = None,
        group: GroupSizes | None = None,
        teacher_name: str | None = None,
        progress: bool = True,
    ) -> Self:
        """Audit against a teacher that ran elsewhere.

        The scored rows must be a uniform random sample, with none skipped. `sample_positions` draws one.

        Args:
            teacher_scores: A value for each row of the pool, with NaN or None where the teacher did not run.
            X: The pool of rows, in the form that the students read. It may be None if they are columns.
            seed: Sets the order of ties.
            qid: A query id for each row.
            group: The sizes of consecutive queries, as an alternative to `qid`.
            teacher_name: The teacher's name in reports.
            progress: Show progress bars, if standard error is a terminal.

        Returns:
            A calibrator, ready to `audit`.
        """
        self, column = cls.__new__(cls), partial_scores("teacher_scores", teacher_scores, strict=True)
        self._set_pool(X, teacher_scores, seed, qid, group, teacher_name, progress)
        self._sampled, self._drew_sample = frozen(np.flatnonzero(~np.isnan(column))), False
        if self._sampled.size == 0:
            raise InputError("teacher_scores is blank. Fill in the rows that sample_positions draws.")
        if self._sampled.size == self._size:
            raise InputError(
                "teacher_scores has no blank, so no row is left to certify. To try a budget on a fully "
                "scored pool, use DistillationCalibrator(teacher_scores, X, budget)."
            )
        if self._queries is not None:
            check_whole_queries("teacher_scores", self._queries, self._sampled)
        self._drawn = self._sampled
        self._teacher = ColumnTeacher(column[self._sampled], self._sampled, teacher_name)
        return self

    @property
    def sampled(self) -> IntArray:
        """The positions in X of the rows that the teacher scores, in increasing order."""
        return self._sampled

    @cached_property
    def unsampled(self) -> IntArray:
        """The positions of the other rows, which the intervals describe, in increasing order."""
        return frozen(np.delete(np.arange(self._size), self._sampled))

    @property
    def teacher_scores(self) -> FloatArray:
        """The teacher's scores for `sampled`. Reading this runs the teacher, if no audit has yet."""
        with progress_bar("Teacher", self._drawn.size, show=self._progress) as advance:
            return frozen(self._teacher.scores(self._drawn, advance)[np.argsort(self._drawn)])

    @shows_options(AuditTerms.parse)
    def audit(
        self,
        students: Mapping[str, Model],
        alpha: float = 0.1,
        confidence: float | None = 0.95,
        tolerance: float = 0.02,
        *,
        costs: Mapping[str, float] | None = None,
        top_k: int | None = None,
        recall: float = 0.9,
        max_depth: int | None = None,
        method: str = "adaptive",
        score: str = "rank",
        envelope: str = "exact",
        delta: float | None = None,
        ties: str = "model",
        y_is_rank: bool = False,
        bands: Bands | None = None,
        seed: int | None = None,
        simulations: int = 100_000,
    ) -> Audit:
        """Certify how far each student's ranks are from the teacher's and, with `top_k`, its depth.

        Args:
            students: The students, by name. Each is a model that reads X, a column with a score for each row,
                or a pair `(model, rows)` if the model needs its own features for the rows of X.
            alpha: The share of the unsampled rows whose rank error may exceed the certified error.
            confidence: The probability that the certified errors and depths of all the students hold at once.
            tolerance: The largest certified error that passes. A float is a share of the pool (or of each
                query, with queries). An int is a number of ranks.
            costs: A positive number for each student. The cheapest student is then chosen by these costs
                instead of by scoring time.
            seed: For tie-breaking and simulation. None means the calibrator's seed.

        Returns:
            Each student's certified error and verdict.
        """
        if not isinstance(students, Mapping):
            raise InputError(
                f"students must map names to models, as in {{'small': model}}, "
                f"not be a {type(students).__name__}."
            )
        options = keywords_for(Options, locals()) | {"seed": self._seed if seed is None else seed}
        counts = None if self._queries is None else self._queries.counts(self._sampled)
        head: dict[str, Any] = {"top_k": top_k, "recall": recall, "max_depth": max_depth}
        terms = AuditTerms.parse(
            students, self._size, self._sampled.size, tolerance, costs, counts, **head, **options
        )
        parsed = parse_students(students, self._X, self._size, self._order)
        if foreseen := no_depth(terms):
            warn(foreseen)  # Before the teacher is paid.
        scored = []
        with progress_bar("Students", len(parsed), show=self._progress) as advance:
            for student in parsed:
                scored.append(student.scored(self._size, self._queries, terms.options.seed))
                advance(1)

        labels, report = self._labels(terms.options.y_is_rank)
        with collected_warnings() as heard:
            audit = self._certify(terms, scored, labels)
        for message in heard:
            if message != foreseen:
                warn(message)
        verdicts = [Verdict(each.name, audit[each.name].passed, each.scores) for each in scored]
        recorded = self._teacher.record(labels.size, verdicts)
        for note in recorded:
            warn(note)
        return replace(
            with_conditions(audit, report.conditions, report.failed),
            teacher=report.name,
            teacher_seconds_per_row=self._teacher.seconds_per_row(),
            notes=(*report.notes, *audit.notes, *recorded),
        )

    @shows_options(RerankDepth.from_scores)
    def rerank_depth(
        self,
        student: Model,
        k: int | None = None,
        *,
        recall: float = 0.9,
        confidence: float | None = None,
        relevant: float | None = None,
        ties: str = "model",
        y_is_rank: bool = False,
        seed: int | None = None,
    ) -> RerankDepth:
        """Find how many of a student's first rows include `recall` of the teacher's top k in a new query.

        This runs `tcpr.rerank_depth` on the sampled queries. It shares the teacher's scores and the cache
        with the audits.

        Args:
            student: A model that reads X, a column of scores, or a pair `(model, rows)` if the model needs
                its own features for the rows of X.
            seed: For breaking ties, and for shuffling the queries when there is a `confidence`. None means
                the calibrator's seed.

        Returns:
            The depth with its guarantee. If the budget covers too few queries, you get a warning before the
            teacher is called.

        >>> X = np.random.default_rng(0).normal(size=(20_000, 2))
        >>> calibrator = tcpr.DistillationCalibrator(lambda rows: rows @ [1, 0.3], X, 5000, group=[100] * 200)
        >>> calibrator.rerank_depth(X[:, 0], k=10).depth
        16
        """
        if self._queries is None:
            raise InputError(
                "rerank_depth needs queries, so pass qid or group to the calibrator. For the depth of a "
                "single list, pass top_k to audit."
            )
        seed = self._seed if seed is None else seed
        goal = keywords_for(RerankDepth.from_scores, locals())
        (parsed,) = parse_students({"": student}, self._X, self._size, self._order)
        conditions: list[str] = []

        def labels() -> FloatArray:
            scores, report = self._labels(y_is_rank, relevant)
            conditions.extend(report.conditions)
            for note in report.notes:  # A depth has no notes of its own.
                if note.code == "failed_rows" or note.fields.get("changed"):
                    warn(note)
            return scores

        found = sampled_depth(
            lambda: parsed.scored(self._size, self._queries, seed).scores[self._sampled],
            labels,
            self._queries,
            self._sampled,
            goal,
        )
        return replace(found, teacher_conditions=tuple(conditions))

    def __getstate__(self) -> dict[str, Any]:
        # As plain data, so that a pickle names no private class.
        queries = self._queries and (self._queries.ids, self._queries.codes)
        return {**vars(self), "_teacher": self._teacher.plain(), "_queries": queries}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("unsampled", None)
        frozen(self._sampled)
        if isinstance(state["_queries"], tuple):
            self._queries = QueryIds(*state["_queries"])
        teacher = getattr(state["_teacher"], "__dict__", state["_teacher"])  # An object, in release 0.1.0.
        if "_drawn" not in state:
            self._drawn = self._sampled[teacher["_order"]] if isinstance(teacher, dict) else self._sampled
        self._teacher = unpickled_teacher(teacher, self._sampled, self._queries, self._name, self._seed)

    def __repr__(self) -> str:
        return f"DistillationCalibrator({self._sampled.size:,} of {self._size:,} rows, seed {self._seed})"

    def _labels(self, y_is_rank: bool, relevant: float | None = None) -> tuple[FloatArray, Report]:
        """Return the sample's scores, with the failed rows worst, and what a result says of the teacher."""
        labels = self.teacher_scores
        with progress_bar("Teacher, checking", 0, show=self._progress, log=False) as advance:
            report = self._teacher.finish(advance)
        if report.failed.size == labels.size:
            raise InputError("teacher did not score any sampled row. Check what its ask function returns.")
        if report.failed.size:
            # Only their rank counts, and a lone negative whole number would be taken for a code.
            real = np.append(
                labels[labels != self._teacher.failed_score], [] if relevant is None else relevant
            )
            edge = real.max() if y_is_rank else real.min()
            worst = edge + max(0.5, abs(np.spacing(edge))) * (1 if y_is_rank else -1)
            labels = np.where(labels == self._teacher.failed_score, worst, labels)
        return labels, report

    def _certify(self, terms: AuditTerms, students: Sequence[Student], labels: FloatArray) -> Audit:
        index = self.unsampled if self._index is None else self._index[self.unsampled]
        reference = Reference(terms, self._sampled, labels, self.unsampled, index, self._queries)
        results, blocks, advice = [], {}, {}
        for student in students:
            with collected_warnings() as heard:
                found, blocks[student.name] = reference.certify(student)
            results.append(found)
            # Of a sample drawn here, that warning could only be the check's rare false alarm.
            advice[student.name] = [
                each for each in heard if each.code != "not_random" or not self._drew_sample
            ]
        return Audit.conclude(
            terms,
            results,
            advice,
            labels,
            None if self._queries is None else self._queries.codes[self._sampled],
            blocks=blocks,
            positions=self._sampled,
            index=None if self._index is None else self._index[self._sampled],
        )

    def _set_pool(
        self,
        X: Rows,
        column: Scores | None,
        seed: int,
        qid: Ids,
        group: GroupSizes,
        name: str | None,
        progress: bool,
    ) -> None:
        self._size, self._index = check_pool(X, column)
        check_teacher_name(name)
        self._X, self._name, self._progress = X, name, progress
        self._seed = check_integer("seed", seed, minimum=0)
        self._queries = optional_queries(qid, group, "the pool", self._size)
        indexes = {"X": row_index(X), "teacher": row_index(column), "qid": row_index(qid)}
        first = next((name for name, index in indexes.items() if index is not None), "X")
        self._order = indexes[first]
        warn_if_misaligned(first, self._order, "qid", qid)
