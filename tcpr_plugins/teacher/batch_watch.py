"""Notice, from scores that were paid for anyway, a teacher that sorts, ranks or rescales each batch.

Each suspicion keeps the chance that an honest teacher would have looked so guilty. For sorting that is exact,
given rows in a random order. For rescaling it is a cautious estimate. One batch that does not fit clears it.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.messages import Message, option
from tcpr_plugins.base.streams import random_stream

_REFUSE, _SUSPECT = math.log(1e-9), math.log(1e-3)
_LEAST_CHANCE = 1e-5  # So one batch alone never shows rescaling: the top of a list may hold ranks 1 to n.
_NEW_LEVELS = 5e-3  # An exact total from values never seen before. Honest grades repeat their values.
_ONE_END, _BOTH_ENDS = 0.3, 0.04  # That just one row of a batch sits at an end of an honest scale.
_LEAST_ROWS, _MANY_LEVELS, _LEVELS_KEPT = 4, 16, 4096
_STAKE = 0.8
_ROWS_WATCHED = 20_000  # A teacher that is clear after so many is left in peace.
_CLUSTER_GAP = 0.05  # Of the range of the scores.
_FALLING, _RISING = "come back best first", "come back worst first"


class BatchWatch:
    """Looks at each batch of new scores."""

    def __init__(self, seed: int = 0) -> None:
        self._random = random_stream(seed, "teacher order")
        self._orders = dict.fromkeys((_FALLING, _RISING), 0.0)  # Logarithms of chances.
        self._pairs = dict.fromkeys((_FALLING, _RISING), 0.0)
        self._scales: dict[str, float] | None = None
        self._levels, self._rows = np.empty(0), 0

    @property
    def is_clear(self) -> bool:
        """Whether the batches have ruled out every kind of rescaling and sorting."""
        return self._scales == {} and not self._orders

    @property
    def is_over(self) -> bool:
        """Whether further batches need be neither shuffled nor shown."""
        return self._rows >= _ROWS_WATCHED and not self._scales and not self._orders

    def order(self, places: IntArray) -> IntArray:
        """Return the indexes that put a call's rows in random order, in which sorting shows.

        Rows 0 to n - 1 go in rising order, so that an index of positions reads the same as one of places.
        """
        return np.argsort(places) if places.max() < places.size else self._random.permutation(places.size)

    def observe(
        self, places: IntArray, scores: FloatArray, codes: IntArray | None = None, *, whole: bool = False
    ) -> None:
        """Take one call's scores.

        Args:
            places: Its rows, in random order. With `codes`, only the order of the queries is random.
            scores: One for each.
            codes: The query of each.
            whole: The call held whole queries or the whole pool, within which rescaling changes no rank.
        """
        self._rows += places.size
        if places.max() >= places.size:
            self._observe_order(scores if codes is None else scores[1:][codes[1:] != codes[:-1]])
        if not whole:
            self._observe_scale(scores)
        self._refuse_if_sure()

    def _observe_order(self, scores: FloatArray) -> None:
        scores = scores[~np.isnan(scores)]
        falls, rises = scores[:-1] > scores[1:], scores[:-1] < scores[1:]
        for name, along, against in ((_FALLING, falls, rises), (_RISING, rises, falls)):
            if against.any():
                self._orders.pop(name, None)
            elif name in self._orders:
                ties = np.unique(scores, return_counts=True)[1].tolist()
                self._orders[name] += sum(math.lgamma(n + 1) for n in ties) - math.lgamma(scores.size + 1)
            # A bet on each disjoint pair of neighbours, for a teacher that sorts a batch piece by piece.
            won, lost = np.count_nonzero(along[::2]), np.count_nonzero(against[::2])
            self._pairs[name] -= won * math.log1p(_STAKE) + lost * math.log1p(-_STAKE)

    def _observe_scale(self, scores: FloatArray) -> None:
        if self._scales == {} or scores.size < _LEAST_ROWS or not np.ptp(scores) > 0:
            return
        levels = np.unique(scores)
        is_new = not np.isin(levels[levels != 0], self._levels).any()
        self._levels = np.append(self._levels, levels)[-_LEVELS_KEPT:]
        with np.errstate(all="ignore"):
            fits = dict(_fixed_totals(scores, is_new)) | dict(_fixed_ends(scores, levels.size))
        before = dict.fromkeys(fits, 0.0) if self._scales is None else self._scales
        self._scales = {name: before[name] + math.log(fits[name]) for name in before if name in fits}

    def suspicion(self) -> Message | None:
        """Return a warning, if the batches were too few to be sure."""
        name, chance = self._likeliest(self._orders | (self._scales or {}))
        text = (
            f"The teacher's scores {name} in every batch so far. If the teacher sorts or rescales each "
            "batch, scores from different batches cannot be compared, and the guarantee does not hold. Pass "
            f"{option('verify', 20)} to check."
        )
        return Message(text, "batch_suspicion", pattern=name) if chance <= _SUSPECT else None

    def _refuse_if_sure(self) -> None:
        for chances in (self._orders, self._pairs, self._scales or {}):
            name, chance = self._likeliest(chances)
            if chance <= _REFUSE:
                raise batch_dependence(f"its scores {name} in batch after batch", pattern=name)

    @staticmethod
    def _likeliest(chances: dict[str, float]) -> tuple[str, float]:
        return min(chances.items(), key=lambda item: item[1], default=("", 0.0))


def batch_dependence(evidence: str, **fields: Any) -> InputError:
    """Build the error for a teacher whose score for a row depends on the rest of its batch."""
    return InputError(
        f"teacher: {evidence}. The guarantee needs each row's score to depend only on that row. Return raw "
        "scores, in the order of the rows or with their index. Do not sort, rank or rescale them. If the "
        "teacher is meant to rank a whole query, wrap it in value_algorithm(teacher, pool_level=True) and "
        "run an audit with qid.",
        code="batch_dependence",
        **fields,
    )


def _fixed_totals(scores: FloatArray, is_new: bool) -> Iterator[tuple[str, float]]:
    """Yield the totals that this batch meets, each with the chance of meeting it so closely by luck."""
    n, sizes = scores.size, np.abs(scores)
    totals = {
        "add up to 1": (scores, 1),
        "add up to 100": (scores, 100),
        "have a mean of 0": (scores, 0),
        "have a mean of 1": (scores, n),
        "have a length of 1": (scores**2, 1),
        "are logarithms of shares that add up to 1": (np.exp(scores), 1),
        "are ranks from 1": (sizes, n * (n + 1) / 2),
        "are ranks from 0": (sizes, n * (n - 1) / 2),
        "are percentiles up to 1": (sizes, (n + 1) / 2),
        "are percentiles from 0": (sizes, (n - 1) / 2),
        "have a mean of 0.5": (sizes, n / 2),
    }
    for name, (terms, total) in totals.items():
        miss, rounding = abs(terms.sum() - total), 2e-7 * np.abs(terms).sum()
        # How much the total varies. The largest terms are left out: one confident yes adds up to 1 too.
        spread = math.sqrt(np.sort((terms - np.median(terms)) ** 2)[:-2].sum())
        if not miss <= 0.1 * spread + 5 * rounding < np.inf:
            continue
        spread = min(spread, float(np.linalg.norm(_within_clusters(terms))) or spread)
        gaps = np.diff(np.unique(terms))
        blur = max(miss, rounding, gaps.min(initial=np.inf))  # Coarse grades meet a total exactly by luck.
        chance = 10 * blur / spread if spread else 1.0
        if is_new and 0 < 1000 * max(miss, rounding) <= spread:
            chance = min(chance, _NEW_LEVELS)
        if n >= _MANY_LEVELS and gaps.size == n - 1 and np.allclose(gaps, gaps[0], atol=0, rtol=1e-3):
            chance = 0  # Even steps, as of ranks.
        yield name, min(1.0, max(chance, _LEAST_CHANCE))


def _within_clusters(terms: FloatArray) -> FloatArray:
    """Return each term's distance from its cluster's median. Confident answers are nearly grades."""
    rising = np.sort(terms)
    clusters = np.split(rising, np.flatnonzero(np.diff(rising) > _CLUSTER_GAP * np.ptp(rising)) + 1)
    return np.concatenate([cluster - cluster[cluster.size // 2] for cluster in clusters])


def _fixed_ends(scores: FloatArray, levels: int) -> Iterator[tuple[str, float]]:
    """Do the same for a lowest and a highest score. Grades reach the ends of their scale honestly."""
    for low, high in ((0, 1), (0, 100), (-1, 1), (None, 1), (None, 100), (None, 0)):
        ends = [(high, scores.max())] + ([] if low is None else [(low, scores.min())])
        if not all(abs(found - end) <= 1e-6 for end, found in ends):
            continue
        name = f"have a maximum of {high}" if low is None else f"run from {low} to {high}"
        if levels < _MANY_LEVELS:
            yield name, 1.0
        elif all(np.count_nonzero(np.abs(scores - end) <= 1e-6) == 1 for end, _ in ends):
            yield name, _ONE_END if low is None else _BOTH_ENDS
