"""The result of `rank_intervals` and `from_scores`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.aliases import Labels
from tcpr_plugins.base.arrays import FloatArray, IntArray, frozen, refrozen
from tcpr_plugins.base.checks import as_scores, check_integer, check_level, check_same_length
from tcpr_plugins.core.ranks import Cuts, among_test
from tcpr_plugins.core.sorting import unsorted
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.inputs.rows import warn_if_misaligned
from tcpr_plugins.options import Options, band_cuts
from tcpr_plugins.pool.advice import advise_on_candidates, advise_on_test_labels
from tcpr_plugins.pool.bands import band_total
from tcpr_plugins.pool.in_memory import SolvedPool
from tcpr_plugins.pool.shortlist import shortlisted
from tcpr_plugins.pool.stored_form import pools_content, pools_from_content
from tcpr_plugins.pool.true_ranks import (
    oracle_lengths,
    pool_labels,
    pool_true_ranks,
    warn_if_flipped,
    warn_if_reordered,
)
from tcpr_plugins.results.evaluation import Evaluation
from tcpr_plugins.results.intervals import Intervals
from tcpr_plugins.results.slices import bands_in_words, slice_cuts
from tcpr_plugins.results.wording import guarantee_sentence, mean_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Array = TypeVar("_Array", bound=NDArray[Any])

#: The queries of the calibration rows and of the test rows, numbered together.
SplitQueries = tuple[QueryIds, QueryIds]
_CALIBRATION, _TEST = 0, 1


class RankBounds(NamedTuple):
    """Inclusive bounds on ranks, one pair for each test row.

    >>> scores = np.arange(200.0)
    >>> result = tcpr.from_scores(scores[::2], scores[::2], scores[1::2])
    >>> lower, upper = result.among_test()
    >>> int(lower.min()), int(upper.max())
    (1, 100)
    """

    lower: IntArray
    upper: IntArray

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self), True  # Any state will do to have `__setstate__` called.

    def __setstate__(self, state: object) -> None:
        refrozen(self._asdict())


@dataclass(frozen=True, eq=False, repr=False)
class RankIntervals(Intervals):
    """Where each test item could really rank. Rank 1 is the best; intervals include both ends.

    Arrays are read-only and in the order of the input rows. With query ids, every rank is within the
    item's own query.

    Attributes:
        options: The options of the call.

    >>> scores = np.arange(200.0)
    >>> result = tcpr.from_scores(scores[::2], scores[::2], scores[1::2])
    >>> bool(result.lower[-1] == result.predicted_rank[-1] == 1)
    True
    """

    options: Options
    _pools: tuple[SolvedPool, ...]
    _queries: SplitQueries | None
    _index: Any

    _KIND, _VERSION = "rank_intervals", 2

    @cached_property
    def lower(self) -> IntArray:
        """The best rank in each test item's interval."""
        return self._by_row(pool.lower for pool in self._pools)

    @cached_property
    def upper(self) -> IntArray:
        """The worst rank in each test item's interval."""
        return self._by_row(pool.upper for pool in self._pools)

    @cached_property
    def predicted_rank(self) -> FloatArray:
        """Each test item's rank by score among all the items; ties share their mean rank."""
        return self._by_row(pool.test.predicted_ranks for pool in self._pools)

    @cached_property
    def scores(self) -> FloatArray:
        """The model's score for each test item."""
        return self._by_row(pool.test.scores for pool in self._pools)

    @cached_property
    def pool_size(self) -> IntArray:
        """The number of items that each test item is ranked among."""
        return self._by_row(np.broadcast_to(pool.size, pool.m) for pool in self._pools)

    @cached_property
    def calibration_lower(self) -> IntArray:
        """The best possible rank of each calibration item.

        These bounds and `calibration_upper` hold for all of a pool's items at once with probability at least
        1 - delta.
        """
        return self._by_row((pool.sample.lower for pool in self._pools), _CALIBRATION)

    @cached_property
    def calibration_upper(self) -> IntArray:
        """The worst possible rank of each calibration item. See `calibration_lower`."""
        return self._by_row((pool.sample.upper for pool in self._pools), _CALIBRATION)

    @property
    def n(self) -> int:
        """The number of calibration items."""
        return sum(pool.n for pool in self._pools)

    @property
    def m(self) -> int:
        """The number of test items."""
        return self.lower.size

    @property
    def delta(self) -> float:
        """The most probability that the calibration items' bounds fail. With queries, the largest value."""
        return max(pool.sample.delta for pool in self._pools if pool.m)

    @property
    def bands(self) -> Cuts:
        """The cut points between the bands. Empty if there are no bands, or if they differ by query."""
        return self._cuts

    @property
    def relative_length(self) -> float:
        """The mean number of ranks in an interval, divided by the size of the pool."""
        return float(((self.upper - self.lower + 1) / self.pool_size).mean())

    @property
    def guarantee(self) -> str:
        """What the intervals promise, and on what conditions."""
        size = None if self._queries else self._pools[0].size
        return guarantee_sentence(self.options, self.m, size, self._most_bands)

    def among_test(self) -> RankBounds:
        """Bound each item's rank among the test items alone, under the same guarantee."""
        bounds = [among_test(pool.lower, pool.upper, *pool.sample.envelope, pool.m) for pool in self._pools]
        return RankBounds(*(self._by_row(side) for side in zip(*bounds, strict=True)))

    def top_k_candidates(self, k: int) -> IntArray:
        """Return the positions of the test rows whose interval reaches rank k or better.

        This is the paper's rule. It misses at most alpha * m of the test items that are in the true top k, on
        average or with the confidence that you asked for. Only k * m / (n + m) test items are expected in the
        top k, so the bound is useless when k is below alpha * (n + m). For a guarantee about the top of the
        list, use `shortlist`.

        If you use both `bands` and `confidence`, the confidence applies to each band separately. This list
        then holds with a lower confidence, which a warning gives. With query ids, the guarantee applies to
        each query separately.
        """
        k = check_integer("k", k)
        advise_on_candidates(self.options, self._most_bands)
        return np.flatnonzero(self.lower <= k)

    def shortlist(self, k: int, recall: float = 0.9) -> IntArray:
        """Return the positions of the test rows to keep if you want the pool's true top k.

        On average they include at least `recall` of the test items that are in the true top k. If there are
        too few calibration items to guarantee that, every row is kept, and a warning says how many items, or
        which k, would be enough. Of the original call's options, only `ties` and `seed` matter here.
        """
        kept = shortlisted(self._pools, check_integer("k", k), check_level("recall", recall))
        return np.flatnonzero(self._by_row(kept))

    def true_ranks(self, y_test: Labels, y_cal: Labels | None = None) -> IntArray:
        """Return the true ranks that `evaluate` uses. Ties are broken as they were in calibration."""
        return self._test_part(self._true_ranks(y_test, y_cal))

    def evaluate(
        self, y_test: Labels, y_cal: Labels | None = None, *, slices: Sequence[float] | None = None
    ) -> Evaluation:
        """Measure the intervals against the test labels.

        Args:
            y_test: The test items' labels, on the scale of the calibration labels.
            y_cal: The calibration items' labels on the scale of `y_test`. Pass them only if you calibrated
                with labels on a different scale.
            slices: Where to cut the predicted list into parts that are measured separately. Give ranks or
                shares, as for `bands`. The default is the bands. Without bands, a pool is cut at 1%, 10% and
                50%, and queries at ranks 3, 10, 30, 100 and so on.
        """
        return self._measure(y_test, y_cal, slices)[1]

    def plot(
        self,
        y_test: Labels | None = None,
        y_cal: Labels | None = None,
        *,
        ax: Axes | None = None,
        log: bool = False,
        title: str | None = None,
    ) -> Axes:
        """Plot the intervals against predicted rank. With labels, add the true ranks and the coverage.

        Args:
            y_test: The test items' labels, as for `evaluate`.
            y_cal: The calibration items' labels, as for `evaluate`.
            ax: The Matplotlib axes to draw on. By default a new figure is made.
            log: Make both axes logarithmic, which shows the top of the list better.
            title: The plot's title.
        """
        truth, measured = (None, None) if y_test is None else self._measure(y_test, y_cal, None)
        return self._plot(truth, measured, ax, log=log, title=title)

    def _content(self) -> dict[str, Any]:
        queries = None
        if self._queries is not None:
            cal, test = self._queries
            queries = {"ids": cal.names, "calibration": cal.codes, "test": test.codes}
        whole = {"options": asdict(self.options), "index": self._index, "queries": queries}
        # With bands="auto" the pools differ in their numbers of bands, and the thresholds are one table.
        most = max(pool.thresholds.size for pool in self._pools)
        padded = [replace(pool, thresholds=np.resize(pool.thresholds, most)) for pool in self._pools]
        return whole | pools_content(padded) | {"auto_cuts": [list(pool.auto_cuts) for pool in self._pools]}

    @classmethod
    def _from_content(cls, content: dict[str, Any], version: int) -> Self:
        stored = content["queries"]
        queries = stored and _split_queries(stored["ids"], stored["calibration"], stored["test"])
        options, pools = Options(**content["options"]), pools_from_content(content)
        if options.bands == "auto":
            pools = tuple(
                replace(pool, thresholds=pool.thresholds[: len(cuts) + 1], auto_cuts=tuple(map(int, cuts)))
                for pool, cuts in zip(pools, content["auto_cuts"], strict=True)
            )
        return cls(options, pools, queries, content["index"])

    @classmethod
    def _from_attributes(cls, attributes: dict[str, Any]) -> Self:
        old = attributes["_layout"]
        queries = old and _split_queries(old.ids, old.cal_codes, old.test_codes)
        return cls(attributes["options"], attributes["_pools"], queries, attributes["_index"])

    def _summary(self) -> tuple[str, list[str]]:
        queries = f" in {len(self._pools):,} queries" if self._queries else ""
        options = self.options
        settings = (
            f"Options: method={options.method}, score={options.score}, envelope={options.envelope}, "
            f"delta={self.delta:.3g}."
        )
        title = f"RankIntervals: {self.m:,} new items, {self.n:,} calibration items{queries}"
        return title, [
            self.guarantee,
            mean_width(self.relative_length),
            settings,
            *bands_in_words(self._cuts),
        ]

    @property
    def _cuts(self) -> Cuts:
        found = {band_cuts(pool.own_options(self.options)) for pool in self._pools if pool.m}
        return found.pop() if len(found) == 1 else ()

    @property
    def _most_bands(self) -> int:
        return max(band_total(pool.size, pool.own_options(self.options)) for pool in self._pools if pool.m)

    def _row_queries(self) -> QueryIds | None:
        return self._queries and self._queries[1]

    def _by_row(self, parts: Iterable[_Array], side: int = _TEST) -> _Array:
        """Put each pool's values back in the order of the input rows, read-only."""
        if self._queries is None:
            return frozen(next(iter(parts)))
        rows = np.concatenate(self._queries[side].rows)
        return frozen(unsorted(np.concatenate(list(parts)), rows))  # type: ignore[return-value]

    def _by_pool(self, name: str, y: Labels, side: int) -> list[FloatArray]:
        labels = as_scores(name, y)
        whose, size = ("the test set", self.m) if side == _TEST else ("the calibration set", self.n)
        check_same_length(name, labels.size, whose, size)
        return [labels] if self._queries is None else [labels[rows] for rows in self._queries[side].rows]

    def _test_part(self, ranks: list[IntArray]) -> IntArray:
        return self._by_row(found[pool.n :] for pool, found in zip(self._pools, ranks, strict=True))

    def _measure(self, y_test: Labels, y_cal: Labels, slices: Any) -> tuple[IntArray, Evaluation]:
        cuts = slice_cuts(slices, self._cuts, of_queries=self._queries is not None)
        ranks = self._true_ranks(y_test, y_cal)
        pairs = zip(self._pools, ranks, strict=True)
        oracle = self._by_row(oracle_lengths(pool, found[: pool.n], self.options) for pool, found in pairs)
        truth, bounds = self._test_part(ranks), (self.lower, self.upper)
        labels = as_scores("y_test", y_test)
        return truth, Evaluation.measure(
            truth, self.predicted_rank, bounds, self.pool_size, oracle, cuts, labels=labels
        )

    def _true_ranks(self, y_test: Labels, y_cal: Labels) -> list[IntArray]:
        test = self._by_pool("y_test", y_test, _TEST)
        warn_if_misaligned("result.to_frame()", self._index, "y_test", y_test)
        advise_on_test_labels(self._pools, test, self.options)
        cal = None if y_cal is None else self._by_pool("y_cal", y_cal, _CALIBRATION)
        labels = pool_labels(self._pools, test, cal, self.options)
        ranks = [pool_true_ranks(*pair, self.options) for pair in zip(self._pools, labels, strict=True)]
        if cal is not None:
            warn_if_reordered(self._pools, ranks)
        elif self._queries is None:
            warn_if_flipped(self._pools[0], ranks[0][self.n :])
        return ranks


def _split_queries(ids: Sequence[Any], cal_codes: IntArray, test_codes: IntArray) -> SplitQueries:
    cal = QueryIds.of(ids, cal_codes)
    return cal, QueryIds(cal.ids, test_codes)
