"""Rank intervals for a test pool that is counted where it lies and never gathered."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.aliases import Bands, Labels, Scores
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.checks import as_scores, check_same_length
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.signatures import keywords_for, shows_options
from tcpr_plugins.core.scores import ConformityScore, RankScore, ValueScore
from tcpr_plugins.counts.cell_pool import BoundedValueScore, CellPool
from tcpr_plugins.counts.passes import MAX_CELLS, Count, CountedPool
from tcpr_plugins.counts.score_counts import as_part
from tcpr_plugins.inputs.rows import warn_if_misaligned
from tcpr_plugins.options import Options, as_labels, band_cuts, check_options
from tcpr_plugins.plugins.envelopes import check_sizes
from tcpr_plugins.plugins.scores import conformity_score
from tcpr_plugins.pool.advice import advise_on_pool
from tcpr_plugins.pool.bands import band_intervals, band_numbers, band_total, pool_options
from tcpr_plugins.pool.calibration_set import Sample
from tcpr_plugins.results.slices import bands_in_words
from tcpr_plugins.results.wording import guarantee_sentence, mean_width, paragraphs

_EXCESS = 0.01  # How much longer than the in-memory call's the intervals may be on average.
_FIRST_CELLS = 2**11
_PLUGIN_CELLS = 2**16
_PLUGIN_CELLS_AN_ITEM = 32  # No interval is much shorter than the gap between two calibration items.


class _Table(NamedTuple):
    """An interval for each cell, and the thresholds behind them."""

    lower: IntArray
    upper: IntArray
    thresholds: FloatArray


@dataclass(frozen=True, eq=False, repr=False)
class IntervalRule:
    """Maps the scores of a counted pool to intervals. It is plain data, small enough to send to workers.

    Attributes:
        options: The options of the call, with the cuts that bands="auto" chose.
        n: The number of calibration items.
        m: The number of test items.
        relative_length: The mean number of ranks in a test item's interval, divided by n + m.
        max_rank_error: The rank error that an audit would certify at the same levels. For at least 1 - alpha
            of the test items, the true rank is this close to the predicted rank. Tied scores are put in
            random order.
        estimated_rank_error: An estimate, with no guarantee, of what unlimited labels would certify.
        calibration_blocks: The first and last predicted rank of each calibration item's block of tied scores.
            None if the rule comes from an older pickle.

    >>> scores = np.arange(200.0)
    >>> rule = tcpr.from_counts(scores[::2], scores[::2], lambda at: tcpr.ScoreCounts.of(scores[1::2], at))
    >>> rule([199.0])["lower"].tolist()
    [1]
    """

    options: Options
    n: int
    m: int
    relative_length: float
    max_rank_error: int
    estimated_rank_error: float
    _cells: CellPool
    _table: _Table
    calibration_blocks: tuple[IntArray, IntArray] | None = None

    @property
    def guarantee(self) -> str:
        """What the intervals promise, and on what conditions."""
        size = self.n + self.m
        return guarantee_sentence(self.options, self.m, size, band_total(size, self.options))

    def __call__(self, scores: Scores) -> dict[str, NDArray[Any]]:
        """Return the columns `score`, `predicted_rank`, `lower` and `upper` for any of the test scores.

        The counts place each item within a small range of ranks, and `predicted_rank` is the middle of that
        range.
        """
        values, cells = as_part(scores), self._cells
        cell = np.minimum(cells.cell_of(values), cells.counts.size - 1)
        if (strange := (values < cells.lowest[cell]) | (values > cells.highest[cell])).any():
            raise InputError(
                f"scores: {values[strange][0]} is not among the scores that were counted, and the guarantee "
                "is for that pool alone. Pass the same scores, or call from_counts on the new pool."
            )
        return {
            "score": values,
            "predicted_rank": cells.middles.predicted_ranks[cell],
            "lower": self._table.lower[cell],
            "upper": self._table.upper[cell],
        }

    def __getstate__(self) -> dict[str, Any]:
        # As plain data, so that a pickle names no private class.
        cells = self._cells.counts, self._cells.lowest, self._cells.highest
        return {**vars(self), "_cells": cells, "_table": tuple(self._table)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        cells = state["_cells"] if isinstance(state["_cells"], CellPool) else CellPool(*state["_cells"])
        vars(self).update(state, _cells=cells, _table=_Table(*state["_table"]))

    def __repr__(self) -> str:
        cuts = band_cuts(self.options)
        title = f"IntervalRule: {self.m:,} new items, {self.n:,} calibration items"
        return paragraphs(title, [self.guarantee, mean_width(self.relative_length), *bands_in_words(cuts)])


def _refuse_queries(name: str, value: Any) -> bool:
    if name in ("qid_cal", "qid_test"):
        raise InputError(
            "qid_cal and qid_test: from_counts ranks the pool as one list, and does not support queries. "
            "Use calibrate_queries or the in-memory rank_intervals on parts that hold whole queries."
        )
    return False


@shows_options(Options, tolerates=_refuse_queries)
def from_counts(
    cal_scores: Scores,
    y_cal: Labels,
    count: Count,
    *,
    alpha: float = 0.1,
    confidence: float | None = None,
    method: str = "adaptive",
    score: str = "rank",
    envelope: str = "exact",
    delta: float | None = None,
    ties: str = "model",
    y_is_rank: bool = False,
    bands: Bands | None = None,
    seed: int = 0,
    simulations: int = 100_000,
) -> IntervalRule:
    """Like `from_scores`, but from counts of the test scores between cut points, not the scores themselves.

    With a built-in error measure, each interval contains the one from `from_scores`, and on average they are
    at most 1% longer. A plugin's error measure is applied to scores that are rounded to narrow bins.

    Args:
        cal_scores: The model's scores for the calibration items.
        y_cal: Their labels.
        count: `count(cuts)` returns the `ScoreCounts` of all the test scores. It is called a few times, and
            must count the same scores each time.

    Returns:
        The rule that gives any of the counted scores its interval.

    >>> from tcpr_plugins import ScoreCounts, from_counts
    >>> scores = np.random.default_rng(1).normal(size=5000)
    >>> cal, left, right = np.split(scores, [500, 3000])
    >>> rule = from_counts(cal, cal, lambda cuts: ScoreCounts.of(left, cuts) + ScoreCounts.of(right, cuts))
    >>> rule.m, rule(left)["lower"].shape
    (4500, (2500,))
    """
    checked = check_options(**keywords_for(Options, locals()))
    cal, labels = as_scores("cal_scores", cal_scores), as_labels("y_cal", y_cal, checked)
    check_same_length("cal_scores", cal.size, "y_cal", labels.size)
    warn_if_misaligned("cal_scores", cal_scores, "y_cal", y_cal)
    check_sizes(cal.size, 1, checked.envelope)
    if not callable(count):
        raise InputError(f"count must be a function from cuts to ScoreCounts, not a {type(count).__name__}.")

    pool = CountedPool.first_pass(count, cal)
    checked = pool_options(checked, cal.size, pool.m)
    sample = Sample.locate(cal, labels, pool.cal_blocks, pool.m, checked)
    conformity = conformity_score(checked.score)
    # By exact type: a subclass may score in ways that the brackets know nothing of.
    solve = _bracketed if type(conformity) in (RankScore, ValueScore) else _rounded
    pool, table = solve(pool, sample, conformity, checked)
    advise_on_pool(sample, table.thresholds, _band_counts(pool, checked), checked)

    length = _mean_length(pool, table.lower, table.upper) / pool.cells.size
    cells = replace(pool.cells)  # Without what it has cached, which would travel with the rule.
    errors = sample.certified_rank_error(pool.cells, checked), sample.estimated_rank_error(checked.alpha)
    return IntervalRule(checked, cal.size, pool.m, length, *errors, cells, table, pool.cal_blocks)


def _bracketed(
    pool: CountedPool, sample: Sample, score: ConformityScore, options: Options
) -> tuple[CountedPool, _Table]:
    """Split the cells until intervals rounded outward are hardly longer than ones rounded inward.

    The in-memory intervals lie between the two.
    """
    blur = pool.cells.size / _FIRST_CELLS
    while True:
        pool = pool.refined(blur, band_cuts(options))
        outer, inner = _bracket(pool, sample, score, options)
        longest, shortest = (_mean_length(pool, table.lower, table.upper) for table in (outer, inner))
        if (excess := longest / shortest - 1) <= _EXCESS:
            return pool, outer
        if pool.cells.counts.size >= MAX_CELLS:
            warn(
                f"The intervals may be up to {excess:.1%} longer than the in-memory call's, because the "
                f"scores are counted in at most about {MAX_CELLS:,} bins. The guarantee still holds.",
                "coarse_counts",
                excess=excess,
            )
            return pool, outer
        blur = pool.cells.blur * max(0.7 * _EXCESS / excess, 1 / 16)
        # Every cell, since one with few items can still span the scores that a threshold turns on.
        pool = pool.split(pool.cells.mixed, blur)


def _bracket(
    pool: CountedPool, sample: Sample, score: ConformityScore, options: Options
) -> tuple[_Table, _Table]:
    """Return intervals that contain the exact ones of all a cell's items, and ones that they all contain."""
    cells, counts = pool.cells, _band_counts(pool, options)
    best, worst = cells.extremes
    if isinstance(score, ValueScore):
        over: ConformityScore = BoundedValueScore(cells, far=True)
        under: ConformityScore = BoundedValueScore(cells, far=False)
        high, low = (sample.thresholds(bound, cells, counts, options) for bound in (over, under))
    else:  # The calibration items' ranks are exact, and so is the threshold.
        over = under = score
        high = low = sample.thresholds(score, cells, counts, options)
    outer = [band_intervals(under, high, items, cells, options) for items in (best, worst)]
    inner = [band_intervals(over, low, items, cells, options) for items in (worst, best)]
    return _Table(outer[0][0], outer[1][1], high), _Table(inner[0][0], inner[1][1], low)


def _rounded(
    pool: CountedPool, sample: Sample, score: ConformityScore, options: Options
) -> tuple[CountedPool, _Table]:
    """Nothing bounds a plugin's measure between two points, so each item goes to the middle of its cell."""
    fineness = max(_PLUGIN_CELLS, _PLUGIN_CELLS_AN_ITEM * sample.size)
    pool = pool.refined(pool.cells.size / fineness, band_cuts(options))
    cells = pool.cells
    scores, ranks = (column[cells.cell_of(sample.scores)] for column in cells.middles)
    rounded = replace(sample, scores=scores, predicted_ranks=ranks)
    thresholds = rounded.thresholds(score, cells, _band_counts(pool, options), options)
    return pool, _Table(*band_intervals(score, thresholds, cells.middles, cells, options), thresholds)


def _band_counts(pool: CountedPool, options: Options) -> IntArray:
    cells, counts = pool.cells, np.zeros(len(band_cuts(options)) + 1, np.int64)
    np.add.at(counts, band_numbers(cells.middles.predicted_ranks, cells.size, options), pool.test_counts)
    return counts


def _mean_length(pool: CountedPool, lower: IntArray, upper: IntArray) -> float:
    # In floats: a count times a length passes 2**63 in a pool of a few billion.
    return float(np.average(np.maximum(upper - lower + 1.0, 1.0), weights=pool.test_counts))
