"""One pool's calibration items, from their scores and labels to a threshold for each band.

Nothing here touches the test items: it needs only how many there are, and where ties put the sample.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.core.envelope.model_bounds import adapted_bounds, own_bounds
from tcpr_plugins.core.levels import SMALLEST_DELTA, default_delta, order_statistic
from tcpr_plugins.core.ranks import calibration_keyed_ranks, true_ranks
from tcpr_plugins.core.scores import ConformityScore, Items, Pool, RankScore, looks_up_scores
from tcpr_plugins.core.threshold.delta_shares import ADAPTIVE, UNSPLIT, Tuning
from tcpr_plugins.core.threshold.screen_plans import Band, Check, screen_plan
from tcpr_plugins.core.threshold.search import Screen, ThresholdSearch
from tcpr_plugins.options import Options
from tcpr_plugins.plugins.envelopes import named_envelope
from tcpr_plugins.pool.bands import band_numbers


@dataclass(frozen=True, eq=False)
class Sample:
    """The calibration items of one pool, in the order of their input rows.

    Attributes:
        scores: The model's scores.
        labels: The labels, signed so that higher is better.
        predicted_ranks: Mid-ranks in the pool.
        keyed_ranks: Predicted ranks in the pool, with tied scores in random order.
        places: Each item's place, from 0, in the sample's true order.
        lower: The best pool rank that the envelope allows each item.
        upper: The worst.
        delta: The largest chance that any of those bounds fails.
        blocks: The first and last predicted rank of each item's block of tied scores. None once loaded.
    """

    scores: FloatArray
    labels: FloatArray
    predicted_ranks: FloatArray
    keyed_ranks: IntArray
    places: IntArray
    lower: IntArray
    upper: IntArray
    delta: float
    blocks: tuple[IntArray, IntArray] | None = None

    @classmethod
    def locate(
        cls,
        scores: FloatArray,
        labels: FloatArray,
        blocks: tuple[IntArray, IntArray],
        m: int,
        options: Options,
        pool_number: int = 0,
    ) -> Self:
        """Order the items and bound their pool ranks.

        `blocks` holds the first and last predicted pool rank of each item's block of tied scores.
        """
        first, last = blocks
        keyed = calibration_keyed_ranks(first, last, options.seed, pool_number)
        places = true_ranks(labels, keyed, options.ties, options.seed, pool_number) - 1
        delta = options.delta or default_delta(
            scores.size, m, options.alpha, options.confidence, options.method
        )
        lower, upper = _bounds(_by_place(keyed, places), m, delta, options)
        predicted = (first + last) / 2
        return cls(scores, labels, predicted, keyed, places, lower[places], upper[places], delta, blocks)

    @property
    def size(self) -> int:
        return self.scores.size

    @property
    def envelope(self) -> tuple[IntArray, IntArray]:
        """The bounds, from the truly best item to the worst."""
        return _by_place(self.lower, self.places), _by_place(self.upper, self.places)

    def threshold(
        self, score: ConformityScore, pool: Pool, rows: IntArray, test_count: int, options: Options
    ) -> float:
        """Return the threshold for a band that holds the calibration `rows` and `test_count` test items."""
        m = pool.size - self.size
        band = Band(self.size, m, rows.size, test_count)
        plan = screen_plan(band, options.alpha, options.confidence, self.delta, _tuning(self.delta, options))
        if plan.misses < 0:
            return math.inf
        screens = self._screens(plan.checks, m)
        if looks_up_scores(score):
            rows = rows[np.argsort(self.scores[rows])]
        items = Items(self.scores[rows], self.predicted_ranks[rows])
        search = ThresholdSearch(score, pool, items, self.places[rows], *self.envelope, screens)
        return search.threshold(rows.size - plan.misses, options.method)

    def _screens(self, checks: tuple[Check, ...], m: int) -> tuple[Screen, ...]:
        if not checks:
            return ()
        bounds = own_bounds(_by_place(self.keyed_ranks, self.places), m, [check[1:] for check in checks])
        return tuple(Screen(*own, check.misses) for own, check in zip(bounds, checks, strict=True))

    def bands(self, size: int, test_counts: IntArray, options: Options) -> list[tuple[IntArray, int]]:
        """Return each band's calibration rows and the oracle's order statistic, given its test items.

        A band's threshold is infinite just when that exceeds its number of rows.
        """
        return [
            (rows, order_statistic(rows.size, count, options.alpha, options.confidence, self.delta))
            for rows, count in self._members(size, test_counts, options)
        ]

    def _members(self, size: int, test_counts: IntArray, options: Options) -> list[tuple[IntArray, int]]:
        if options.bands is None:
            return [(np.arange(self.size), int(test_counts[0]))]
        band_of = band_numbers(self.predicted_ranks, size, options)
        return [(np.flatnonzero(band_of == band), count) for band, count in enumerate(test_counts.tolist())]

    def thresholds(
        self, score: ConformityScore, pool: Pool, test_counts: IntArray, options: Options
    ) -> FloatArray:
        """Return each band's threshold, infinite where it has too few calibration items."""
        members = self._members(pool.size, test_counts, options)
        return np.array([self.threshold(score, pool, rows, count, options) for rows, count in members])

    def certified_rank_error(self, pool: Pool, options: Options) -> int:
        """Return e such that, under the guarantee asked for, 1 - alpha of the test items are within e ranks.

        The distance is from the true rank to the keyed rank, so a model is not blamed for ties that the
        labels share. Bands play no part. With too few items it is the largest error possible.
        """
        keyed = replace(self, predicted_ranks=self.keyed_ranks.astype(np.float64))
        error = keyed.threshold(RankScore(), pool, np.arange(self.size), pool.size - self.size, options)
        return int(min(error, pool.size - 1))

    def estimated_rank_error(self, alpha: float) -> float:
        """Estimate, with no guarantee, the error that unlimited labels would certify.

        It takes the sample's sorted predicted ranks for its true ranks, which misses errors that are finer
        than the gaps between sampled items.
        """
        return float(
            np.quantile(np.abs(np.sort(self.keyed_ranks)[self.places] - self.keyed_ranks), 1 - alpha)
        )


def _tuning(delta: float, options: Options) -> Tuning:
    splittable = delta * ADAPTIVE.named_share >= SMALLEST_DELTA
    return ADAPTIVE if options.method == "adaptive" and splittable else UNSPLIT


def _bounds(keyed_by_place: IntArray, m: int, delta: float, options: Options) -> tuple[IntArray, IntArray]:
    n = keyed_by_place.size
    if n == 0 or m == 0:
        return np.arange(1, n + 1), np.arange(1, n + 1)
    shares = _tuning(delta, options)
    kind = options.envelope, options.simulations, options.seed
    # The adaptive method leans on the named envelope too little to be worth a fine search for it.
    named = named_envelope(n, m, delta * shares.named_share, *kind, quick=shares is not UNSPLIT)
    if shares.grid_share:
        lower, upper = adapted_bounds(keyed_by_place, m, delta * shares.grid_share, shares.grid_points(n))
        lower, upper = np.maximum(lower, named.lower), np.minimum(upper, named.upper)
        if not np.count_nonzero(lower > upper):  # Or one of the two has failed, which delta has paid for.
            return lower, upper
    return named.lower, named.upper


def _by_place(values: IntArray, places: IntArray) -> IntArray:
    ordered = np.empty_like(values)
    ordered[places] = values
    return ordered
