import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.core.ranks import (
    among_test,
    blocks_around,
    calibration_keyed_ranks,
    mid_ranks,
    pool_keyed_ranks,
    slice_of,
    sorted_mid_ranks,
    tie_blocks,
    true_ranks,
)
from tests.pools import every_path

tied_values = st.lists(st.integers(-3, 3), min_size=2, max_size=40).map(lambda v: np.array(v, float))


@given(tied_values)
def test_ranks_match_scipy(values):
    assert np.array_equal(mid_ranks(values), stats.rankdata(-values))
    first, last = tie_blocks(np.sort(values), values)
    assert np.array_equal(first, stats.rankdata(-values, "min"))
    assert np.array_equal(last, stats.rankdata(-values, "max"))
    assert np.array_equal(
        sorted_mid_ranks(np.sort(values), np.sort(values)[1::2]), mid_ranks(np.sort(values))[1::2]
    )


@given(st.lists(st.integers(-20, 20), min_size=1, max_size=40).map(lambda v: np.array(v, float)))
def test_blocks_around_mid_ranks_match_scipy(values):
    first, last = blocks_around(np.sort(values), stats.rankdata(-values))
    assert np.array_equal(first, stats.rankdata(-values, "min"))
    assert np.array_equal(last, stats.rankdata(-values, "max"))


@given(tied_values, st.integers(0, 5))
def test_keyed_ranks_are_an_order_by_score(values, seed):
    n = values.size // 2
    cal = calibration_keyed_ranks(*tie_blocks(np.sort(values), values[:n]), seed)
    keyed = pool_keyed_ranks(cal, values[n:], seed)
    assert np.array_equal(keyed[:n], cal)
    assert sorted(keyed) == list(range(1, values.size + 1))
    assert (np.diff(values[np.argsort(keyed)]) <= 0).all()


def test_tied_items_take_every_order_equally_often():
    first, last = np.array([1, 1]), np.array([4, 4])
    orders = [pool_keyed_ranks(calibration_keyed_ranks(first, last, s), np.zeros(2), s) for s in range(2400)]
    counts = np.unique(orders, axis=0, return_counts=True)[1]
    assert counts.size == 24
    assert stats.chisquare(counts).pvalue > 0.001


@pytest.mark.parametrize("ties", ["model", "random"])
@given(labels=tied_values)
def test_the_sample_keeps_its_order_within_the_pool(ties, labels):
    n, keyed = labels.size // 2, np.random.default_rng(0).permutation(labels.size)
    alone, pooled = true_ranks(labels[:n], keyed[:n], ties, 7), true_ranks(labels, keyed, ties, 7)
    assert np.array_equal(np.argsort(alone), np.argsort(pooled[:n]))


@pytest.mark.parametrize("ties", ["model", "random"])
@pytest.mark.parametrize("score_digits", [2, 5, 15])  # With 5, a tenth of the scores are tied.
@pytest.mark.parametrize("label_digits", [0, 8, 15])  # With 8, the first tie comes late in the rows.
def test_many_true_ranks_match_a_plain_lexsort(ties, score_digits, label_digits):
    rng, n = np.random.default_rng(0), 100
    scores, labels = rng.normal(size=40_000).round(score_digits), rng.normal(size=40_000).round(label_digits)
    cal = calibration_keyed_ranks(*tie_blocks(np.sort(scores), scores[:n]), 3)
    shuffled = random_stream(3, "test score ties").permutation(scores.size - n)
    keyed = np.concatenate([cal, np.empty(shuffled.size, int)])
    best_first = shuffled[np.argsort(-scores[n:][shuffled], kind="stable")]
    keyed[n + best_first] = np.setdiff1d(np.arange(1, scores.size + 1), cal)
    assert np.array_equal(pool_keyed_ranks(cal, scores[n:], 3), keyed)

    second = keyed if ties == "model" else random_stream(3, "label ties").random(labels.size)
    assert np.array_equal(true_ranks(labels, keyed, ties, 3), np.lexsort((second, -labels)).argsort() + 1)


def test_tied_labels_follow_the_model():
    assert true_ranks(np.array([1.0, 2, 1, 1]), np.array([3, 4, 1, 2]), "model", 0).tolist() == [4, 1, 2, 3]


def test_a_cut_includes_its_own_rank():
    assert slice_of(np.array([1, 29, 29.5, 30, 100]), 100, (0.29,)).tolist() == [0, 0, 1, 1, 1]


def test_among_test_holds_for_every_path_and_beats_the_papers_corollary():
    lower, upper, paths = np.array([1, 3, 6]), np.array([4, 7, 9]), every_path(3, 6)
    for a in range(1, 10):
        for b in range(a, 10):
            (first,), (last,) = among_test(np.array([a]), np.array([b]), lower, upper, 6)
            assert a - (lower <= b).sum() <= first <= last
            assert last <= max(1, b - (upper <= a).sum())
            for path in paths[((lower <= paths) & (paths <= upper)).all(axis=1)]:
                assert all(first <= r - (path < r).sum() <= last for r in range(a, b + 1) if r not in path)
