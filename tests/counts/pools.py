"""Score distributions that are hard to count, and ways to count them."""

import numpy as np
from scipy.special import expit, ndtr

import tcpr_plugins as tcpr

#: Each turns standard normal draws into scores, without ever reversing their order.
SHAPES = {
    "normal": lambda z: z,
    "cauchy": lambda z: np.tan(np.pi * (ndtr(z) - 0.5)),
    "lognormal": lambda z: np.exp(8 * z),
    "five grades": lambda z: np.clip(np.round(z), -2, 2),
    "two decimals": lambda z: np.round(z, 2),
    "half tied at zero": lambda z: np.maximum(z, 0),
    "far from zero": lambda z: 1e9 + z,
    "tight clusters": lambda z: np.round(z) + 1e-9 * (z - np.round(z)),
    "saturated": lambda z: expit(20 * z),
}


def shaped(shape, size, noise, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=size)
    return SHAPES[shape](z), z + noise * rng.normal(size=size)


def counter(*parts):
    def count(cuts):
        first, *others = (tcpr.ScoreCounts.of(part, cuts) for part in parts)
        return sum(others, first)

    return count


class Wobbly(tcpr.ConformityScore):
    """Rank distance on a scale that swings with the item's score, so no cell's ends bound it."""

    def __call__(self, ranks, items, pool):
        return np.abs(ranks - items.predicted_ranks) * (1.5 + np.sin(7 * items.scores))


class Gap(tcpr.ConformityScore):
    """Reads the pool, as the value score does."""

    def __call__(self, ranks, items, pool):
        return np.abs(np.arcsinh(pool.score_at(ranks)) - np.arcsinh(items.scores))


class ScorePlugin:
    @tcpr.hookimpl
    def tcpr_conformity_score(self, name):
        return {"wobbly": Wobbly(), "gap": Gap()}.get(name)
