"""The rerank depth equals its slow twin, and keeps its promises in every case of a small world."""

import math
import pickle
from fractions import Fraction
from itertools import combinations_with_replacement, permutations, product

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.core.queries.depth import fewest_queries
from tests.queries.data import Data, generate
from tests.queries.slow_depth import slow_depth, target_ranks

pytestmark = pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")


def certify(data, **options):
    return tcpr.RerankDepth.from_scores(data.scores, data.y, qid=data.qid, **options)


def with_gaps(data, share, seed=0):
    unlisted = np.random.default_rng(seed).random(data.y.size) < share
    return data._replace(scores=np.where(unlisted, -np.inf, data.scores))


def lists(labels):
    """Queries of one length, each given by its labels in the predicted order."""
    count, size = np.shape(labels)
    return Data(np.tile(-np.arange(size), count), np.ravel(labels), np.repeat(np.arange(count), size))


@pytest.mark.parametrize("confidence", [None, 0.6, 0.9])
@pytest.mark.parametrize(
    "targets", [{"k": 1}, {"k": 4}, {"k": 4, "ties": "random"}, {"relevant": 2}, {"k": 3, "relevant": 1}]
)
def test_the_depth_equals_the_slow_twin(targets, confidence):
    depths = set()
    for seed in range(12):
        data = generate(seed, 6 + 5 * seed, (1, 14), graded=seed % 3 > 0, decimals=[None, 0][seed % 2])
        data = with_gaps(data, 0.1 * (seed % 4 == 3), seed)
        options = targets | {"recall": [0.7, 0.8, 0.5][seed // 4], "confidence": confidence, "seed": seed}
        depths.add(depth := certify(data, **options).depth)
        assert depth == slow_depth(data, **options)
    assert len(depths) > 2


@pytest.mark.parametrize("count", [4, 5, 9, 10, 11, 20])
def test_the_mean_is_attained_so_no_index_can_be_off_by_one(count):
    """Query q has its one target at rank q + 1. Each is the new one in turn."""
    data = lists(np.eye(count))
    for recall in ("0.5", "0.7", "0.8"):
        depths = [certify(data.rows(data.qid != q), k=1, recall=float(recall)).depth for q in range(count)]
        misses = sum(q + 1 > (depth or count) for q, depth in enumerate(depths))
        assert misses == math.floor((1 - Fraction(recall)) * count)


@pytest.mark.parametrize("targets", [{"k": 2, "relevant": None}, {"k": None, "relevant": 2}])
def test_the_mean_in_every_set_of_four_queries_of_three_items(targets):
    kinds = [*permutations(range(3)), (0, 0, 0)]
    for labels in combinations_with_replacement(kinds, 4):
        data, losses = lists(labels), []
        for q, new in enumerate(labels):
            if ranks := target_ranks([3, 2, 1], new, **targets):
                depth = certify(data.rows(data.qid != q), recall=0.55, **targets).depth or 3
                losses.append(Fraction(sum(rank > depth for rank in ranks), len(ranks)))
        assert sum(losses) <= Fraction(45, 100) * len(losses)


@pytest.mark.parametrize("lacking", range(6))
def test_lists_that_lack_targets_lose_the_larger_of_the_allowance_and_what_they_lack(lacking):
    """Query q has its one target at rank q + 1, unless its list lacks it. Each is the new one in turn."""
    data = lists(np.eye(10))
    data = data._replace(scores=np.where((data.y == 1) & (data.qid < lacking), -np.inf, data.scores))
    misses = certified_misses = 0
    for q in range(10):
        found = certify(data.rows(data.qid != q), k=1, recall=0.7)
        misses += q < lacking or q + 1 > (found.depth or 10)
        if found.depth:
            certified_misses += q < lacking or q + 1 > found.depth
            assert ("finds no depth" in found.guarantee) == (found.missing > 0)
    assert misses == max(3, lacking)
    assert certified_misses == (3 if lacking <= 3 else 0)


def test_ties_at_random_take_the_models_favour_away():
    """One item of 100 is clicked, so nine of the true top ten are tied with ninety others."""
    clicks = lists([[1] + [0] * 99] * 200)
    by_model, at_random = (certify(clicks, ties=ties) for ties in ("model", "random"))
    assert (by_model.depth, by_model.tied_targets, at_random.tied_targets) == (10, 0.9, 0.9)
    assert at_random.depth == pytest.approx(90, abs=3)
    assert at_random.evaluate(clicks.scores, clicks.y, qid=clicks.qid).recall == pytest.approx(0.9, abs=0.03)
    assert "90% of those items were picked by breaking ties in the model's favour" in by_model.guarantee
    assert "90% of those items were picked by breaking ties at random" in at_random.guarantee


@pytest.mark.parametrize("confidence", [None, 0.9])
@pytest.mark.parametrize("size", [4, 30])
def test_no_depth_is_below_k(size, confidence):
    found = certify(lists([range(size, 0, -1)] * 80), k=10, recall=0.5, confidence=confidence)
    assert found.depth == found.estimated_depth == found.to_frame().query("certified").depth.min() == 10
    assert pickle.loads(pickle.dumps(found)).depth == 10


def test_the_mean_holds_however_tied_scores_are_served():
    for seed in range(5):
        data, losses = generate(seed, 20, (5, 25), graded=False, decimals=0), []
        for q in range(20):
            new, depth = data.rows(data.qid == q), certify(data.rows(data.qid != q), k=3, recall=0.8).depth
            served_worst_first = new.y[np.lexsort((new.y, -new.scores))][:depth]
            losses.append(1 - np.isin(np.sort(new.y)[-3:], served_worst_first).mean())
        assert 0 < np.mean(losses) <= 0.2


@pytest.mark.parametrize(
    ("kinds", "chances", "count", "recall"),
    [
        ([(1, 0), (0, 1)], [0.599, 0.401], 10, 0.6),
        ([(1, 0, 0), (1, 0, 1), (0, 0, 1)], [0.45, 0.098, 0.452], 6, 0.5),
    ],
)
def test_the_confidence_over_every_sequence_of_queries(kinds, chances, count, recall):
    """Short of the whole list, the true mean recall is just too low: any other depth is an error."""
    wrong = 0
    for drawn in product(range(len(kinds)), repeat=count):
        found = certify(lists([kinds[kind] for kind in drawn]), relevant=1, recall=recall, confidence=0.7)
        if found.depth is not None and found.depth < len(kinds[0]):
            wrong += math.prod(chances[kind] for kind in drawn)
    assert 0.1 < wrong <= 0.3


def test_a_file_sorted_from_easy_queries_to_hard_ones_wins_no_bet():
    data = lists([(1, 0)] * 70 + [(0, 1)] * 30)
    data = data._replace(qid=data.qid + 100)
    assert [certify(data, k=1, confidence=0.9, seed=seed).depth for seed in range(10)] == [2] * 10


@pytest.mark.parametrize(
    ("recall", "confidence", "needed"), [(0.9, None, 9), (0.95, None, 19), (0.9, 0.9, 25), (0.8, 0.95, 17)]
)
def test_the_number_of_queries_that_is_named_is_the_least_that_does(recall, confidence, needed):
    data, options = generate(0, needed, graded=False), {"recall": recall, "confidence": confidence}
    too_few = certify(data.rows(data.qid > 0), **options)
    assert (too_few.depth, too_few.queries_needed) == (None, needed)
    assert fewest_queries(recall, confidence) == needed
    assert certify(data, **options).depth is not None


@pytest.mark.parametrize("confidence", [None, 0.9])
def test_lists_that_lack_targets_need_more_queries_or_rule_a_depth_out(confidence):
    def lacking_one_in_20(count):
        data = lists([range(20, 0, -1)] * count)
        return data._replace(scores=np.where(data.y == 7, -np.inf, data.scores))

    options = {"k": 20, "confidence": confidence}
    needed = certify(lacking_one_in_20(12), **options).queries_needed
    assert [certify(lacking_one_in_20(count), **options).depth for count in (needed - 1, needed)] == [
        None,
        20,
    ]
    hopeless = certify(lacking_one_in_20(200), recall=0.96, **options)
    assert (hopeless.depth, hopeless.queries_needed, hopeless.missing_targets) == (None, None, 200)
    assert hopeless.guarantee.split(". ")[1].startswith("No depth can reach")
    assert "the whole lists miss 5.0% of the true top 20" in hopeless.guarantee
