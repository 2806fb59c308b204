"""One pool's calibration items, from their scores and labels to a threshold for each band.

Nothing here touches the test items: it needs only how many there are, and where ties put the sample.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.core.delta_shares import UNSPLIT, Tuning, tuning
from tcpr_plugins.core.levels import SMALLEST_DELTA, default_delta, order_statistic
from tcpr_plugins.core.model_bounds import adapted_bounds, screen
from tcpr_plugins.core.ranks import calibration_keyed_ranks, true_ranks
from tcpr_plugins.core.scores import ConformityScore, Items, Pool, RankScore
from tcpr_plugins.core.thresholds import ThresholdSearch
from tcpr_plugins.options import Options
from tcpr_plugins.plugins.envelopes import envelope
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
    """

    scores: FloatArray
    labels: FloatArray
    predicted_ranks: FloatArray
    keyed_ranks: IntArray
    places: IntArray
    lower: IntArray
    upper: IntArray
    delta: float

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
        delta = options.delta or default_delta(scores.size, m, options.alpha, options.confidence)
        lower, upper = _bounds(_by_place(keyed, places), m, delta, options)
        return cls(scores, labels, (first + last) / 2, keyed, places, lower[places], upper[places], delta)

    @property
    def size(self) -> int:
        return self.scores.size

    @property
    def envelope(self) -> tuple[IntArray, IntArray]:
        """The bounds, from the truly best item to the worst."""
        return _by_place(self.lower, self.places), _by_place(self.upper, self.places)

    def threshold(
        self, score: ConformityScore, pool: Pool, rows: IntArray, k: int, options: Options
    ) -> float:
        """Return a threshold that, but for a chance of delta, reaches the k-th true score at `rows`."""
        if k > rows.size:
            return math.inf
        rows = rows[np.argsort(self.scores[rows])]
        m = pool.size - self.size
        plan, screened = _plan(self.size, self.delta, options), None
        if plan.screen_share:
            keyed = _by_place(self.keyed_ranks, self.places)
            screened = screen(keyed, m, k, self.delta * plan.screen_share, plan.slack)
        items = Items(self.scores[rows], self.predicted_ranks[rows])
        search = ThresholdSearch(score, pool, items, self.places[rows], *self.envelope, screened)
        return search.threshold(k, options.method)

    def bands(self, size: int, test_counts: IntArray, options: Options) -> list[tuple[IntArray, int]]:
        """Return each band's calibration rows and order statistic, given its number of test items."""
        band_of = band_numbers(self.predicted_ranks, size, options)
        members = [np.flatnonzero(band_of == band) for band in range(test_counts.size)]
        return [
            (rows, order_statistic(rows.size, count, options.alpha, options.confidence, self.delta))
            for rows, count in zip(members, test_counts.tolist(), strict=True)
        ]

    def thresholds(
        self, score: ConformityScore, pool: Pool, test_counts: IntArray, options: Options
    ) -> FloatArray:
        """Return each band's threshold, infinite where it has too few calibration items."""
        bands = self.bands(pool.size, test_counts, options)
        return np.array([self.threshold(score, pool, rows, k, options) for rows, k in bands])

    def certified_rank_error(self, pool: Pool, options: Options) -> int:
        """Return e such that, under the guarantee asked for, 1 - alpha of the test items are within e ranks.

        The distance is from the true rank to the keyed rank, so a model is not blamed for ties that the
        labels share. Bands play no part. With too few items it is the largest error possible.
        """
        k = order_statistic(self.size, pool.size - self.size, options.alpha, options.confidence, self.delta)
        keyed = replace(self, predicted_ranks=self.keyed_ranks.astype(np.float64))
        return int(min(keyed.threshold(RankScore(), pool, np.arange(self.size), k, options), pool.size - 1))

    def estimated_rank_error(self, alpha: float) -> float:
        """Estimate, with no guarantee, the error that unlimited labels would certify.

        It takes the sample's sorted predicted ranks for its true ranks, which misses errors that are finer
        than the gaps between sampled items.
        """
        return float(
            np.quantile(np.abs(np.sort(self.keyed_ranks)[self.places] - self.keyed_ranks), 1 - alpha)
        )


def _plan(n: int, delta: float, options: Options) -> Tuning:
    # The screen's proof fixes k beforehand, and a band's k depends on the sample.
    plan = tuning(n, screened=options.bands is None)
    splittable = delta * plan.named_share >= SMALLEST_DELTA
    return plan if options.method == "adaptive" and splittable else UNSPLIT


def _bounds(keyed_by_place: IntArray, m: int, delta: float, options: Options) -> tuple[IntArray, IntArray]:
    n = keyed_by_place.size
    if n == 0 or m == 0:
        return np.arange(1, n + 1), np.arange(1, n + 1)
    plan = _plan(n, delta, options)
    named = envelope(n, m, delta * plan.named_share, options.envelope, options.simulations, options.seed)
    if plan.grid_share:
        lower, upper = adapted_bounds(keyed_by_place, m, delta * plan.grid_share, plan.grid_points)
        lower, upper = np.maximum(lower, named.lower), np.minimum(upper, named.upper)
        if (lower <= upper).all():  # Otherwise one of the two has failed, which delta has paid for.
            return lower, upper
    return named.lower, named.upper


def _by_place(values: IntArray, places: IntArray) -> IntArray:
    ordered = np.empty_like(values)
    ordered[places] = values
    return ordered
