"""The paper's levels, its oracle and its three metrics."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pools import Floats
from scipy.stats import betabinom, rankdata

import tcpr_plugins as tcpr

Ranks = NDArray[np.int64]
Bounds = tuple[Ranks, Ranks]

ALPHA, BETA, DELTA = 0.1, 0.25, 0.02
CONFIDENCE = 0.73  # The library's confidence counts the envelope's failures too: 1 - BETA - DELTA.
SCORES = ("rank", "value")
METHODS = {
    "linear": {"method": "paper", "envelope": "linear"},
    "quantile": {"method": "paper", "envelope": "quantile"},
    "adaptive": {"method": "adaptive", "envelope": "exact"},
}
#: What the studies that use one envelope compare.
COMPARED = ("oracle", "quantile", "adaptive", "halved")


def options(method: str, score: str, quick: bool) -> dict[str, Any]:
    """Return the library's options for one of METHODS at the paper's levels."""
    levels = {"alpha": ALPHA, "confidence": CONFIDENCE, "delta": DELTA}
    return {**levels, **METHODS[method], "score": score, "simulations": 2000 if quick else 100_000}


@cache
def order_statistic(n: int, m: int) -> int:
    """Return the least k at which the oracle's FCP is within ALPHA with probability 1 - BETA."""
    chances = (betabinom.cdf(math.floor(ALPHA * m), m, n + 1 - k, k) for k in range(n * 4 // 5, n + 1))
    return n * 4 // 5 + next(step for step, chance in enumerate(chances) if chance >= 1 - BETA)


@cache
def halved_envelope(n: int, m: int) -> Bounds:
    """Shrink the envelope to half its width, which leaves NO guarantee.

    The published Table 1 behaves as if it had used this (see table_check.py), so each study tries it too.
    """
    whole = tcpr.envelope(n, m, DELTA)
    quarter = (whole.upper - whole.lower) // 4
    return whole.lower + quarter, whole.upper - quarter


def threshold_gap(relative_length: float, oracle_ratio: float, size: int) -> float:
    """Return how many ranks the envelope added to the oracle's threshold, under the rank score.

    Intervals of t ranks either way, cut off at both ends of the list, have a mean relative length of
    1 - (1 - t / size)^2 for every ranker. So each length gives its threshold back.
    """
    return size * (math.sqrt(1 - relative_length / oracle_ratio) - math.sqrt(1 - relative_length))


@dataclass(frozen=True)
class _Scores:
    """A pool as an error measure sees it."""

    best_first: Floats

    @property
    def size(self) -> int:
        return self.best_first.size

    def score_at(self, ranks: Ranks) -> Floats:
        return self.best_first[ranks - 1]


class LabelledPool:
    """A scored pool whose labels are all known and distinct, with its n calibration items first."""

    def __init__(self, scores: Floats, labels: Floats, n: int) -> None:
        self.scores, self.labels, self.n, self.m = scores, labels, n, scores.size - n
        self.predicted_ranks: Floats = rankdata(-scores)
        self.true_ranks: Ranks = (-labels).argsort().argsort() + 1

    def calibrate(self, method: str, score: str, quick: bool) -> tcpr.RankIntervals:
        """Run the library, which sees no test label."""
        n, chosen = self.n, options(method, score, quick)
        with warnings.catch_warnings():
            # Every sample here is random, and the check for that gives a false alarm once in 1,000 pools.
            warnings.filterwarnings("ignore", ".*not a random sample", tcpr.CalibrationWarning)
            return tcpr.from_scores(self.scores[:n], self.labels[:n], self.scores[n:], **chosen)

    def by_definition(self, score: str, best: Ranks, worst: Ranks) -> Bounds:
        """Apply the paper's proxy scores to any bounds on the calibration items' ranks, valid or not."""
        conformity = tcpr.plugin_manager().hook.tcpr_conformity_score(name=score)
        pool = _Scores(-np.sort(-self.scores))
        calibration, test = (
            tcpr.Items(self.scores[rows], self.predicted_ranks[rows])
            for rows in (slice(self.n), slice(self.n, None))
        )
        proxies = np.maximum(conformity(best, calibration, pool), conformity(worst, calibration, pool))
        lower, upper = conformity.interval(np.sort(proxies)[order_statistic(self.n, self.m) - 1], test, pool)
        return lower, upper

    def place(self, envelope: Bounds) -> Bounds:
        """Give each calibration item the bounds of its place among them."""
        places = self.true_ranks[: self.n].argsort().argsort()
        return envelope[0][places], envelope[1][places]

    def intervals(self, method: str, score: str, quick: bool = False) -> Bounds:
        """Return the test items' intervals under one of METHODS, "oracle" or "halved"."""
        if method == "oracle":
            return self.by_definition(score, self.true_ranks[: self.n], self.true_ranks[: self.n])
        if method == "halved":
            return self.by_definition(score, *self.place(halved_envelope(self.n, self.m)))
        result = self.calibrate(method, score, quick)
        return result.lower, result.upper

    def metrics(self, bounds: Bounds, oracle: Bounds, rows: Ranks | slice = slice(None)) -> dict[str, float]:
        """Measure what `RankIntervals.evaluate` does, on intervals that need not be the library's."""
        lower, upper, truth = bounds[0][rows], bounds[1][rows], self.true_ranks[self.n :][rows]
        length = float((upper - lower + 1).mean())
        return {
            "fcp": float(((truth < lower) | (truth > upper)).mean()),
            "relative_length": length / self.scores.size,
            "oracle_ratio": length / float((oracle[1] - oracle[0] + 1)[rows].mean()),
            "rank_error": float(np.abs(truth - self.predicted_ranks[self.n :][rows]).mean()),
        }

    def compare(self, methods: Sequence[str], quick: bool) -> Iterator[dict[str, Any]]:
        """Yield the metrics of each method under each score."""
        for score in SCORES:
            oracle = self.intervals("oracle", score)
            for method in methods:
                bounds = oracle if method == "oracle" else self.intervals(method, score, quick)
                yield {"score": score, "method": method, **self.metrics(bounds, oracle)}
