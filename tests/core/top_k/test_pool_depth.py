"""The depth of one pool, over every sample of small pools, and against the rule as it is proved."""

import itertools
from fractions import Fraction
from math import comb

import numpy as np
import pytest

from tcpr_plugins.core.top_k.pool_depth import (
    certified_pool_depth,
    depth_rule,
    perfect_pass_chance,
    smallest_depth_sample,
)
from tests.audit.slow_depth import slow_rule


@pytest.mark.parametrize(
    ("n", "k", "misses", "risk", "spared"),
    [
        (6, 4, 1, "0.31", 0),
        (5, 6, 2, "0.22", 0),
        (7, 6, 3, "0.21", 1),
        (8, 7, 4, "0.21", 2),
        (10, 3, 0, "0.3", 0),
    ],
)
def test_every_sample_and_every_choice_of_the_deepest_rows(n, k, misses, risk, spared):
    size, risk = 12, Fraction(risk)
    rule = depth_rule(size, n, k, 1 - (misses + 0.5) / k, risk)
    assert rule.spared == spared
    samples = [list(rows) for rows in itertools.combinations(range(size), n)]  # By true rank, from 0.
    worst = 0
    for hidden in itertools.combinations(range(k), misses + 1):
        # Perfect, but for one row too many of the top k, which come last. Anything shorter fails.
        order = [row for row in range(size) if row not in hidden] + list(hidden)
        ranks = np.argsort(order) + 1
        depths = np.array([certified_pool_depth(ranks[rows], k, rule) for rows in samples])
        lost = (ranks[:k] > depths[:, None]).sum(axis=1)
        worst = max(worst, Fraction(int((lost > misses).sum()), len(samples)))
    assert risk / 3 < worst <= risk


def test_every_order_of_a_tiny_pool():
    size, n, k, risk = 6, 4, 3, Fraction(3, 10)
    rule, samples = depth_rule(size, n, k, 0.6, risk), list(itertools.combinations(range(size), n))
    for order in itertools.permutations(range(1, size + 1)):
        ranks = np.array(order)
        failures = sum(
            (ranks[:k] > certified_pool_depth(ranks[list(rows)], k, rule)).sum() > 1 for rows in samples
        )
        assert failures <= risk * len(samples)


@pytest.mark.parametrize("size", [7, 60, 400])
def test_the_rule_is_the_stated_one(size):
    rng = np.random.default_rng(size)
    for _ in range(40):
        n, k = int(rng.integers(1, size)), int(rng.integers(1, size + 1))
        arguments = (
            size,
            n,
            k,
            rng.choice([0.5, 0.8, 0.9, 0.99]).item(),
            Fraction(int(rng.integers(1, 300)), 1009),
        )
        assert depth_rule(*arguments) == slow_rule(*arguments)


def test_the_smallest_sample_is_the_first_with_a_rule():
    risk = Fraction(1, 40)
    least = smallest_depth_sample(3000, 100, 0.9, risk)
    assert slow_rule(3000, least, 100, 0.9, risk) is not None
    assert slow_rule(3000, least - 1, 100, 0.9, risk) is None
    assert smallest_depth_sample(30, 1, 0.9, risk) == 30


def test_a_perfect_model_passes_with_the_stated_chance():
    rule = depth_rule(12, 6, 4, 0.7, Fraction(31, 100))
    samples = itertools.combinations(range(1, 13), 6)
    passes = sum(certified_pool_depth(np.array(ranks), 4, rule) <= 6 for ranks in samples)
    assert 0 < passes < comb(12, 6)
    assert perfect_pass_chance(12, 6, rule, 6) == pytest.approx(passes / comb(12, 6))
