from collections import Counter

import numpy as np
import pytest
from scipy import stats

import tcpr_plugins as tcpr
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.teacher.sampling import affordable_queries
from tests.messages import refuses

SIZES = np.random.default_rng(0).integers(1, 30, 200)
QID = np.random.default_rng(1).permutation(np.repeat(np.arange(200), SIZES))


def test_every_ordered_sample_is_equally_likely():
    counts = Counter(tuple(tcpr.sample_positions(5, 3, seed)) for seed in range(3000))
    assert len(counts) == 5 * 4 * 3
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


@pytest.mark.parametrize("size", [700, 2**32 + 300, 10**10])
def test_a_larger_budget_appends_distinct_rows(size):
    small, large = tcpr.sample_positions(size, 101, 3), tcpr.sample_positions(size, 699, 3)
    assert small.tolist() == large[:101].tolist()
    assert len(set(large)) == 699
    assert 0 <= large.min() < size / 2 < large.max() < size


def test_the_draw_is_its_own():
    drawn = set(tcpr.sample_positions(10_000, 100, 0))
    rng = np.random.default_rng
    for other in (tcpr.sample_positions(10_000, 100, 1), rng(0).integers(np.arange(100), 10_000)):
        assert len(drawn & set(other)) < 10


def test_whole_queries_within_the_budget_and_nested():
    small, large = (tcpr.sample_positions(QID.size, budget, 2, qid=QID) for budget in (500, 1500))
    assert small.tolist() == large[: small.size].tolist()
    assert 1000 < large.size <= 1500
    assert sorted(large) == np.flatnonzero(np.isin(QID, QID[large])).tolist()


def test_group_sizes_draw_as_their_ids_do():
    ids = [f"q{query}" for query in np.sort(QID)]
    by_group = tcpr.sample_positions(QID.size, 600, group=SIZES)
    assert by_group.tolist() == tcpr.sample_positions(QID.size, 600, qid=ids).tolist()


def test_the_number_of_queries_does_not_depend_on_which_are_drawn():
    drawn = [np.unique(QID[tcpr.sample_positions(QID.size, 600, seed, qid=QID)]) for seed in range(300)]
    assert len({queries.size for queries in drawn}) == 1
    assert stats.chisquare(np.bincount(np.concatenate(drawn), minlength=200)).pvalue > 0.001


def test_equal_queries_spend_the_whole_budget():
    assert tcpr.sample_positions(1000, 205, group=[10] * 100).size == 200


def test_skewed_queries_seldom_overrun():
    rng = np.random.default_rng(0)
    sizes = np.ceil(rng.lognormal(2, 1.2, 2000)).astype(int)
    count = affordable_queries(sizes, 3000)
    assert count > 0.4 * 3000 / sizes.mean()
    assert np.mean(rng.choice(sizes, (20_000, count)).sum(axis=1) > 3000) <= 0.001


def test_an_overrun_is_refused_rather_than_paid_for():
    sizes = [1] * 50_000 + [60]
    short = tcpr.sample_positions(sum(sizes), 50, group=sizes)
    assert short.size <= 50
    sizes[-1], sizes[short[0]] = 1, 60
    with refuses("queries_overrun"):
        tcpr.sample_positions(sum(sizes), 50, group=sizes)


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((10, 10), {}, "below the number of rows"),
        ((10, 0), {}, "budget must be an integer"),
        ((10, 0.5), {}, "budget must be an integer"),
        ((10, 5, -1), {}, "seed"),
        ((20, 5), {"group": [10, 10]}, "whole query"),
        ((20, 5), {"group": [10, 9]}, "add up to"),
    ],
)
def test_bad_arguments(arguments, keywords, message):
    with pytest.raises(tcpr.InputError, match=message):
        tcpr.sample_positions(*arguments, **keywords)


@pytest.mark.parametrize(("size", "count"), [(2, 1), (9, 8), (300, 299), (5000, 2000), (2**62, 50)])
def test_the_draw_equals_a_shuffle_taken_step_by_step(size, count):
    for seed in range(10):
        places, moved, drawn = random_stream(seed, "audit rows").integers(np.arange(count), size), {}, []
        for step, place in enumerate(places.tolist()):
            drawn.append(moved.get(place, place))
            moved[place] = moved.get(step, step)
        assert tcpr.sample_positions(size, count, seed).tolist() == drawn
