"""What a search found: in words, as a table and as stored."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray, frozen
from tcpr_plugins.base.checks import check_integer, check_level, check_number
from tcpr_plugins.base.messages import Message
from tcpr_plugins.core.top_k.recall import allowed_misses, provable_misses
from tcpr_plugins.io.saved.stored import Stored
from tcpr_plugins.results.wording import TEACHER_TIES, Columns, html_summary, percent, promise, text_summary
from tcpr_plugins.teacher.checks import check_recall

if TYPE_CHECKING:
    import pandas as pd

_CONDITIONS = (
    "the student was not trained or tuned on the random sample that this seed draws",
    "the options and the seed were chosen before looking at that sample",
)
_COUNTS = ("calls", "paid", "least_calls", "pool_size", "depth", "sampled", "seed")


@dataclass(frozen=True, eq=False, repr=False)
class Found(Stored):
    """The rows that a search returns, and what they cost. `TopK` describes the fields."""

    rows: IntArray
    scores: FloatArray
    certified: bool
    recall: float
    confidence: float
    calls: int
    paid: int
    least_calls: int
    pool_size: int
    depth: int
    sampled: int
    seed: int
    teacher: str
    notes: tuple[str, ...] = ()
    index: pd.Index[Any] | None = None
    _: KW_ONLY
    conditions: tuple[str, ...] = ()
    failed_rows: IntArray = field(default_factory=lambda: np.empty(0, np.int64))

    def __post_init__(self) -> None:
        for array in (self.rows, self.scores, self.failed_rows):
            frozen(array)

    @property
    def failed(self) -> int:
        """The number of rows that a `Judge` failed to score. They are ranked last."""
        return self.failed_rows.size

    @property
    def guarantee(self) -> str:
        """What is guaranteed about the rows, and on what conditions; or why there is no guarantee."""
        if self.certified:
            return promise(*dict.fromkeys([*self._promise(), *self.conditions]))
        return (
            f"Not certified: the budget ran out, so there is no guarantee. These are {self._among_scored()} "
            f"among the {self.calls:,} scored so far. To continue, run again with a larger budget and the "
            "same cache."
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a pandas frame of each row's position in X and its score, best first, with X's index."""
        import pandas as pd

        return pd.DataFrame(self._columns(), index=self.index, copy=True)

    def to_dict(self) -> dict[str, Any]:
        """Return the guarantee and all attributes except `index`, as plain data for JSON."""
        plain = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "index"}
        plain |= {name: list(plain[name]) for name in ("notes", "conditions")}
        plain |= {name: plain[name].tolist() for name in ("rows", "scores", "failed_rows")}
        return {"guarantee": self.guarantee, "failed": self.failed, **plain}

    def summary(self) -> list[str]:
        """Return a title, the guarantee, the cost and the notes, as paragraphs of text."""
        verdict = "certified" if self.certified else "not certified"
        cost = (
            f"The teacher scored {self.calls:,} rows ({self.calls / self.pool_size:.1%} of the pool): "
            f"{self.depth:,} from the top of the student's list and {self.calls - self.depth:,} others."
        )
        if self.paid != self.calls:
            cost += f" New teacher calls in this run: {self.paid:,}."
        return [f"{self._title()}, {verdict} (teacher: {self.teacher})", self.guarantee, cost, *self.notes]

    def __repr__(self) -> str:
        title, *lines = self.summary()
        return text_summary(title, lines, self._columns())

    def _repr_html_(self) -> str:
        title, *lines = self.summary()
        return html_summary(title, lines, self._columns())

    @abstractmethod
    def _title(self) -> str:
        """Name the result and its size."""

    @abstractmethod
    def _promise(self) -> tuple[str, ...]:
        """Return the claim of a certified result, and then its usual conditions."""

    @abstractmethod
    def _among_scored(self) -> str:
        """Say which of the scored rows these are."""

    def _columns(self) -> Columns:
        return {"row": self.rows, "score": self.scores}

    def _content(self) -> dict[str, Any]:
        codes = [{"code": note.code, "fields": note.fields} for note in map(Message, self.notes)]
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"note_codes": codes}

    @staticmethod
    def _shared_fields(content: dict[str, Any]) -> dict[str, Any]:
        """Check what a file holds. Version 1 of `top_k` lacks conditions, failed rows and codes."""
        rows, scores = np.array(content["rows"], np.int64), np.array(content["scores"], np.float64)
        failed = np.array(content.get("failed_rows", ()), np.int64)
        counts = {name: check_integer(name, content[name], minimum=0) for name in _COUNTS}
        index, certified = content["index"], content["certified"]
        if rows.ndim != 1 or scores.shape != rows.shape or (index is not None and len(index) != rows.size):
            raise ValueError("its rows, scores and index differ in length")
        named = np.concatenate([[0], rows, failed])
        if named.min() < 0 or named.max() >= counts["pool_size"] or not isinstance(certified, bool):
            raise ValueError("its rows or its verdict are out of range")
        notes = tuple(map(Message, content["notes"]))
        if "note_codes" in content:
            pairs = zip(notes, content["note_codes"], strict=True)
            notes = tuple(Message(note, str(kept["code"]), **kept["fields"]) for note, kept in pairs)
        return counts | {
            "rows": rows,
            "scores": scores,
            "certified": certified,
            "recall": check_recall(content["recall"]),
            "confidence": check_level("confidence", content["confidence"]),
            "teacher": str(content["teacher"]),
            "notes": notes,
            "index": index,
            "conditions": tuple(map(str, content.get("conditions", ()))),
            "failed_rows": failed,
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TopK(Found):
    """The best k rows that the teacher (the expensive model) has scored. Made by `top_k` or `load`.

    Attributes:
        rows: Their positions in X, best first.
        scores: The teacher's scores for them. A row that a `Judge` failed to score has its `failed_score`.
        certified: False if the budget ran out first. There is then no guarantee.
        recall: The share of the teacher's true top k that was asked for.
        confidence: A search certifies rows with a lower recall with probability at most 1 - `confidence`.
        calls: The number of distinct rows that the teacher has scored, including all cached rows.
        paid: The number of rows sent to the teacher in this run.
        least_calls: What `calls` would have been with a perfect student and an empty cache. With `max_score`
            it is k, which assumes that k rows have that score.
        pool_size: The number of rows in X.
        depth: The number of rows scored from the top of the student's list.
        sampled: The size of the random sample. It may overlap with the rows that `depth` counts.
        seed: The seed of that sample.
        teacher: The teacher's name, or a description of it if it has no name.
        notes: Anything else that you should know about this result.
        index: The index values of `rows`, if X had a pandas index.
        conditions: What the guarantee assumes about this particular teacher and its cache.
        failed_rows: The positions in X of the rows that a `Judge` failed to score. `failed` counts them.
        max_score: The highest score that the teacher can give, if you gave it.
        certain: How many of the first rows are certain to be in the true top k, because they have
            `max_score`.

    >>> truth = np.random.default_rng(0).normal(size=5000)
    >>> best = tcpr.top_k(truth, truth.round(1), None, k=200, progress=False)
    >>> best.to_frame().shape, bool(best.rows[0] == truth.argmax())
    ((200, 2), True)
    """

    max_score: float | None = None
    certain: int = 0

    _KIND, _VERSION = "top_k", 2

    @property
    def k(self) -> int:
        """The number of rows."""
        return self.rows.size

    def to_dict(self) -> dict[str, Any]:
        """Return `k`, the guarantee and all attributes except `index`, as plain data for JSON."""
        return {"k": self.k, **super().to_dict()}

    def _title(self) -> str:
        return f"TopK: {self.k:,} of {self.pool_size:,} rows"

    def _promise(self) -> tuple[str, ...]:
        held, top = self.k - allowed_misses(self.k, self.recall), f"the teacher's true top {self.k:,}"
        if self.certain >= held:
            claim = f"These rows are certain to include at least {self.certain:,} of {top}"
            if self.certain == self.k:
                claim = f"These rows are exactly {top}"
            return claim, f"no row can score above {self.max_score:.12g}", TEACHER_TIES["model"]
        claim = (
            f"With {percent(self.confidence)} confidence, these rows include at least {held:,} of {top} (a "
            f"recall of {percent(self.recall)})"
        )
        return claim, *_CONDITIONS, TEACHER_TIES["model"]

    def _among_scored(self) -> str:
        return f"the best {self.k:,} rows"

    @classmethod
    def _from_content(cls, content: dict[str, Any], version: int) -> Self:
        shared = cls._shared_fields(content)
        if shared["rows"].size == 0:
            raise ValueError("it has no rows")
        if version == 1 or content["max_score"] is None:
            return cls(**shared)
        certain = check_integer("certain", content["certain"], minimum=0)
        return cls(**shared, max_score=check_number("max_score", content["max_score"]), certain=certain)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection(Found):
    """The rows that a teacher scored `at_least` or more. Made by `select` or `load`.

    Its other attributes are those of `TopK`, without `k`, `max_score` and `certain`.

    Attributes:
        rows: Their positions in X, best first. There may be none.
        scores: The teacher's scores for them. Each is `at_least` or more, even if the result is not
            certified.
        at_least: The lowest score that passes.
        recall: The share of all the passing rows that was asked for.
        least_calls: Roughly what `calls` would have been if the student had ranked exactly these rows first.

    >>> grades = np.arange(5000) // 1000
    >>> found = tcpr.select(grades, grades, at_least=4, progress=False)
    >>> found.rows.size, found.certified, found.calls < 1300
    (1000, True, True)
    """

    at_least: float

    _KIND, _VERSION = "selection", 1

    def _title(self) -> str:
        return f"Selection: {self.rows.size:,} of {self.pool_size:,} rows score {self._passing()}"

    def _promise(self) -> tuple[str, ...]:
        found, sure = self.rows.size, f"With {percent(self.confidence)} confidence"
        passing = f"rows that the teacher scores {self._passing()}"
        if self.calls == self.pool_size:
            return (f"Every row was scored, so these are all the {passing}",)
        if found == 0:
            return f"{sure}, there are no {passing}", *_CONDITIONS
        lacking = min(provable_misses(found, self.recall), self.pool_size - self.calls)
        share = f"at least {percent(self.recall)} of all the {passing}"
        return f"{sure}, these are {share}, so the number missed is at most {lacking:,}", *_CONDITIONS

    def _among_scored(self) -> str:
        return f"the {self.rows.size:,} passing rows"

    def _passing(self) -> str:
        return f"{self.at_least:.12g} or more"

    @classmethod
    def _from_content(cls, content: dict[str, Any], version: int) -> Self:
        return cls(**cls._shared_fields(content), at_least=check_number("at_least", content["at_least"]))
