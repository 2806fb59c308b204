"""What a teacher has been paid for."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.messages import Message

#: Stands in a book for a row that a judge would not score.
FAILED = -np.inf


class Verdict(NamedTuple):
    """One student of an audit, with its scores for the pool."""

    student: str
    passed: bool
    scores: FloatArray


class ScoreBook:
    """Scores in memory. A row's place is where it stands in `sample`, or else in the pool.

    Attributes:
        sample: An audit's rows, in increasing order. None stands for the whole pool.
        scores: By place. NaN if the row has no answer yet, and `FAILED` if its answer was no score.
        seconds: The time that each took.
        kept: The row has an answer, which with a cache is on disk.
        findings: What is known of the teacher, by code.
        notes: Warnings that belong in every result on these scores.
        is_cached: The scores outlive this run.
    """

    notes: tuple[Message, ...] = ()
    is_cached = False

    def __init__(self, sample: IntArray | None, size: int) -> None:
        size = size if sample is None else sample.size
        self.sample, self.scores, self.seconds = sample, np.full(size, np.nan), np.zeros(size)
        self.kept = np.zeros(size, np.bool_)
        self.findings: dict[str, Message] = {}

    def places(self, positions: IntArray) -> IntArray:
        return positions if self.sample is None else np.searchsorted(self.sample, positions)

    def positions(self, places: IntArray) -> IntArray:
        return places if self.sample is None else self.sample[places]

    def scored(self) -> IntArray:
        """Return the places that have a real score."""
        return np.flatnonzero(self.kept & (self.scores != FAILED))

    def enter(self, places: IntArray, scores: FloatArray, seconds: FloatArray | float) -> None:
        """Take new answers, while `holding` their rows."""
        self.scores[places], self.seconds[places], self.kept[places] = scores, seconds, False

    @contextmanager
    def holding(self, places: IntArray, *, saving: bool = False) -> Iterator[None]:
        """Keep others from paying for these rows during the block, and save their answers after it.

        `saving` says that the block will call `save`.
        """
        yield
        self.kept[places] = ~np.isnan(self.scores[places])

    def save(self, places: IntArray) -> None:
        """Save some answers without waiting for the end of `holding`."""
        self.kept[places] = ~np.isnan(self.scores[places])

    def remember(self, code: str, finding: Message | None) -> bool:
        """Keep a finding about the teacher, or drop it. Tell whether that could be saved."""
        self.findings.pop(code, None)
        if finding is not None:
            self.findings[code] = finding
        return True

    def refresh(self) -> None:
        """Before an audit pays: check that the teacher is unchanged, and read what others have added."""

    def verified(self, rows: int, *, noisy: bool) -> None:
        """Hear that `verify` has passed on this many rows."""

    def record(self, sampled: int, verdicts: Sequence[Verdict]) -> list[Message]:
        """Keep an audit's verdicts, and return notes on the audits before it."""
        return []

    def audits(self) -> tuple[int, int]:
        """Return how many audits are on record, and how many students they tried."""
        return 0, 0

    def plain(self) -> dict[str, Any]:
        """Return the state for a pickle, under the names that released pickles use."""
        arrays = {f"_{name}": getattr(self, name) for name in ("scores", "seconds", "kept")}
        return {**arrays, "notes": self.notes, "findings": self.findings}

    def restore(self, state: dict[str, Any], sample: IntArray) -> None:
        """Undo `plain`."""
        self.sample, self.scores, self.seconds = sample, state["_scores"], state["_seconds"]
        self.kept, self.findings = state["_kept"], state.get("findings", {})
        self.notes = tuple(map(Message, state.get("notes", ())))
