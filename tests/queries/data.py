"""Generated queries, and slow, obvious twins of the fast code."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import tcpr_plugins as tcpr


class Data(NamedTuple):
    scores: np.ndarray
    y: np.ndarray
    qid: np.ndarray

    def rows(self, which):
        return Data(*(column[which] for column in self))

    def queries(self):
        return [np.flatnonzero(self.qid == name) for name in np.unique(self.qid)]


def generate(seed, queries, sizes=(1, 30), graded=True, decimals=None):
    """Queries that differ in size and difficulty, so that the items of one are far from independent."""
    rng = np.random.default_rng(seed)
    qid = np.repeat(np.arange(queries), rng.integers(*sizes, queries, endpoint=True))
    scores = rng.normal(size=qid.size)
    y = scores + rng.uniform(0.1, 1.2, queries)[qid] * rng.normal(size=qid.size)
    return Data(
        scores if decimals is None else scores.round(decimals), np.digitize(y, [0, 1]) if graded else y, qid
    )


def calibrate(data, **options):
    return tcpr.QueryCalibrator.from_scores(data.scores, data.y, qid=data.qid, **options)


def predict(calibrator, data):
    return calibrator.predict_from_scores(data.scores, qid=data.qid)


def slow_mid_ranks(scores):
    return [
        sum(other > s for other in scores) + (sum(other == s for other in scores) + 1) / 2 for s in scores
    ]


def slow_true_ranks(scores, y, keys=None):
    best_first = sorted(range(len(y)), key=lambda i: (-y[i], -scores[i] if keys is None else keys[i]))
    return [best_first.index(i) + 1 for i in range(len(y))]


def slow_conformity(name, scores):
    """Row i, column r - 1: the score of item i, were its true rank r, and what breaks its ties."""
    size, ordered = len(scores), sorted(scores, reverse=True)
    if name == "value":
        return [[(abs(holder - score), 1) for holder in ordered] for score in scores]
    ranks, mids = range(1, size + 1), slow_mid_ranks(scores)
    if name == "rank":
        return [[(abs(rank - mid) / size, mid / size) for rank in ranks] for mid in mids]
    return [[(abs(rank - mid) / math.sqrt(size), 1) for rank in ranks] for mid in mids]


def slow_threshold(per_query, alpha, confidence):
    """Try each candidate in turn, in fractions."""
    alpha, count = Fraction(str(alpha)), len(per_query)
    for t in sorted({score for query in per_query for score in query}):
        fcps = [Fraction(sum(score > t for score in query), len(query)) for query in per_query]
        if confidence is None:
            if (sum(fcps) + 1) / (count + 1) <= alpha:
                return t
        elif Fraction(sum(fcp <= alpha for fcp in fcps), count + 1) >= Fraction(str(confidence)):
            return t
    return math.inf


class RootScore(tcpr.ConformityScore):
    """A plugin's score: the rank distance over the root of the size."""

    def __call__(self, ranks, items, pool):
        return np.abs(ranks - items.predicted_ranks) / math.sqrt(pool.size)


class ScorePlugin:
    def __init__(self, **scores):
        self.scores = scores

    @tcpr.hookimpl
    def tcpr_conformity_score(self, name):
        return self.scores.get(name)
