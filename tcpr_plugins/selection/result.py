"""What a search for the top k found: in words, as a table and as stored."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray, frozen
from tcpr_plugins.base.checks import check_integer, check_level
from tcpr_plugins.core.top_k.recall import allowed_misses
from tcpr_plugins.io.saved.stored import Stored
from tcpr_plugins.results.wording import Columns, html_summary, percent, text_summary
from tcpr_plugins.teacher.checks import check_recall

if TYPE_CHECKING:
    import pandas as pd

_COUNTS = ("calls", "paid", "least_calls", "pool_size", "depth", "sampled", "seed")


@dataclass(frozen=True, eq=False, repr=False)
class TopK(Stored):
    """The best k rows that a teacher has scored. Made by `top_k` or `load`.

    Attributes:
        rows: Their positions in X, best first.
        scores: The teacher's scores for them.
        certified: False if the budget ran out first. The rows then carry no promise.
        recall: The share of the teacher's true top k that was asked for.
        confidence: The probability with which a search keeps that promise.
        calls: The distinct rows that the teacher has scored, all the cached ones included.
        paid: The rows that the teacher was called on in this run.
        least_calls: What `calls` would have been with a perfect student and an empty cache.
        pool_size: The number of rows in X.
        depth: The teacher scored the student's first `depth` rows.
        sampled: It scored this many random rows too, some of which may be among those.
        seed: The seed of that sample.
        teacher: The teacher's name, or its adapter's description of it.
        notes: What else a reader of this result should know.
        index: The labels of `rows`, if X had a pandas index.

    >>> truth = np.random.default_rng(0).normal(size=5000)
    >>> best = tcpr.top_k(truth, truth.round(1), None, k=200, progress=False)
    >>> best.to_frame().shape, bool(best.rows[0] == truth.argmax())
    ((200, 2), True)
    """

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

    _KIND, _VERSION = "top_k", 1

    def __post_init__(self) -> None:
        frozen(self.rows)
        frozen(self.scores)

    @property
    def k(self) -> int:
        """The number of rows."""
        return self.rows.size

    @property
    def guarantee(self) -> str:
        """What the rows are promised to hold, in one sentence; or why nothing is promised."""
        if not self.certified:
            return (
                f"Not certified: the budget ran out, so these are the best {self.k:,} of the {self.calls:,} "
                "rows scored, with no promise; a rerun with a larger budget and the same cache goes on from "
                "here."
            )
        held = self.k - allowed_misses(self.k, self.recall)
        has_ties = (self.scores[1:] == self.scores[:-1]).any()
        ties = "; where the teacher ties rows, the student's order decides" if has_ties else ""
        return (
            f"With {percent(self.confidence)} confidence, these rows hold at least {held:,} of the teacher's "
            f"true top {self.k:,} (a recall of {percent(self.recall)}{ties}), provided the student was not "
            "trained or tuned on the random rows that this seed draws."
        )

    def to_frame(self) -> pd.DataFrame:
        """Return each row's position in X and its score, best first, under its label in X if it had one."""
        import pandas as pd

        return pd.DataFrame(self._columns(), index=self.index, copy=True)

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes but `index`, with `k` and `guarantee`, as plain data that JSON can hold."""
        lists = {"rows": self.rows.tolist(), "scores": self.scores.tolist(), "notes": list(self.notes)}
        plain = {name: value for name, value in self._content().items() if name != "index"}
        return {"k": self.k, "guarantee": self.guarantee, **plain, **lists}

    def summary(self) -> list[str]:
        """Return a title, the guarantee, the cost and the notes, as lines of text."""
        verdict = "certified" if self.certified else "not certified"
        title = f"TopK: {self.k:,} of {self.pool_size:,} rows by {self.teacher}, {verdict}"
        cost = (
            f"Teacher calls: {self.calls:,} ({self.calls / self.pool_size:.1%} of the pool), for the "
            f"student's first {self.depth:,} rows and {self.calls - self.depth:,} others."
        )
        if self.paid != self.calls:
            cost += f" Paid for in this run: {self.paid:,}."
        return [title, self.guarantee, cost, *self.notes]

    def __repr__(self) -> str:
        title, *lines = self.summary()
        return text_summary(title, lines, self._columns())

    def _repr_html_(self) -> str:
        title, *lines = self.summary()
        return html_summary(title, lines, self._columns())

    def _columns(self) -> Columns:
        return {"row": self.rows, "score": self.scores}

    def _content(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def _from_content(cls, content: dict[str, Any], version: int) -> Self:
        rows, scores = np.array(content["rows"], np.int64), np.array(content["scores"], np.float64)
        counts: dict[str, Any] = {name: check_integer(name, content[name], minimum=0) for name in _COUNTS}
        index, certified = content["index"], content["certified"]
        if rows.ndim != 1 or scores.shape != rows.shape or (index is not None and len(index) != rows.size):
            raise ValueError("its rows, scores and index differ in length")
        if rows.min() < 0 or rows.max() >= counts["pool_size"] or not isinstance(certified, bool):
            raise ValueError("its rows or its verdict are out of range")
        return cls(
            rows,
            scores,
            certified,
            check_recall(content["recall"]),
            check_level("confidence", content["confidence"]),
            teacher=str(content["teacher"]),
            notes=tuple(map(str, content["notes"])),
            index=index,
            **counts,
        )
