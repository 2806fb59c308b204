import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tcpr_plugins as tcpr
from tcpr_plugins.core.envelope.paths import tighten
from tcpr_plugins.core.ranks import mid_ranks
from tcpr_plugins.core.scores import ConformityScore, Items, RankScore, SortedPool, ValueScore
from tcpr_plugins.core.threshold.search import Screen, ThresholdSearch
from tcpr_plugins.core.threshold.worst_path import worst_path_misses
from tests.pools import every_path


class Lopsided(ConformityScore):
    def __call__(self, ranks, items, pool):
        return np.where(ranks < items.predicted_ranks, 3, -1) * np.log(items.predicted_ranks / ranks) - 5


SCORES = [RankScore(), ValueScore(), Lopsided()]


def random_envelope(rng, n, m):
    ends = np.sort([np.sort(rng.choice(n + m, n, replace=False)) + 1 for _ in range(4)], axis=0)
    return tighten(ends[0], ends[-1], m)


def paths_within(lower, upper, m):
    paths = every_path(lower.size, m)
    return paths[((lower <= paths) & (paths <= upper)).all(axis=1)]


def misses(lower, upper, first, last):
    return worst_path_misses((lower, upper), (first, last), (lower, upper))


def test_worst_path_by_hand():
    # Item 1 misses above rank 2 and item 2 below rank 4: one path cannot do both.
    lower, upper = np.array([1, 2]), np.array([4, 5])
    assert misses(lower, upper, np.array([1, 4]), np.array([2, 5])) == 1
    assert misses(lower, upper, np.array([1, 5]), np.array([2, 5])) == 2


def test_worst_path_matches_brute_force():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        n, m = rng.integers(1, 7, 2)
        lower, upper = random_envelope(rng, n, m)
        first, last = np.sort(rng.integers(0, n + m + 2, (2, n)), axis=0)
        paths = paths_within(lower, upper, m)
        assert misses(lower, upper, first, last) == ((paths < first) | (paths > last)).sum(1).max()


def test_worst_path_matches_a_plain_table_on_long_paths():
    rng = np.random.default_rng(1)
    for _ in range(60):
        n, m = rng.integers(20, 200, 2)
        lower, upper = random_envelope(rng, n, m)
        first = (lower + upper) // 2 + rng.integers(-25, 10, n)
        last = first + rng.integers(0, 25, n)
        ranks = np.arange(n + m + 1)
        best = np.where(ranks == 0, 0.0, -np.inf)
        for r in range(n):
            best = np.append(-np.inf, np.maximum.accumulate(best)[:-1]) + (
                (ranks < first[r]) | (ranks > last[r])
            )
            best[(ranks < lower[r]) | (ranks > upper[r])] = -np.inf
        assert misses(lower, upper, first, last) == best.max()


@pytest.mark.parametrize("score", SCORES)
def test_thresholds_match_their_definitions(score):
    rng = np.random.default_rng(2)
    for _ in range(150):
        n, m = rng.integers(2, 7, 2)
        values = rng.normal(size=n + m)
        pool, (lower, upper) = SortedPool(np.sort(values)), random_envelope(rng, n, m)
        places = rng.permutation(n)[: rng.integers(1, n + 1)]  # A band holds only some of the items.
        items, k = Items(values[places], mid_ranks(values)[places]), rng.integers(1, places.size + 1)
        scores = np.array([score(path[places], items, pool) for path in paths_within(lower, upper, m)])
        search = ThresholdSearch(score, pool, items, places, lower, upper)
        assert search.threshold(k, "paper") == np.sort(scores.max(axis=0))[k - 1]
        assert search.threshold(k, "adaptive") == np.sort(scores, axis=1)[:, k - 1].max()


def test_the_rank_scores_own_search_finds_what_the_general_one_does():
    class Same(RankScore):
        pass

    rng, seen = np.random.default_rng(4), set()
    for _ in range(600):
        n, m = rng.integers(1, 12, 2)
        values = rng.integers(0, rng.integers(1, 20), n + m).astype(float)
        places = rng.permutation(n)[: rng.integers(1, n + 1)]
        items, k = Items(values[places], mid_ranks(values)[places]), rng.integers(1, places.size + 1)
        screens = tuple(
            Screen(
                *np.sort(rng.integers(1, n + m + 1, (2, n)), axis=0), places.size - k + rng.integers(-1, 2)
            )
            for _ in range(rng.integers(3))
        )
        given = SortedPool(np.sort(values)), items, places, *random_envelope(rng, n, m), screens
        fast, general = (
            ThresholdSearch(score, *given).threshold(k, "adaptive") for score in (RankScore(), Same())
        )
        assert fast == general
        seen.add(fast)
    assert {0, 0.5, 1, 1.5} <= seen


def test_a_screened_threshold_reaches_every_path_that_the_screen_allows():
    rng, score, gains = np.random.default_rng(3), RankScore(), 0
    for _ in range(400):
        n, m, failures = rng.integers(3, 7), rng.integers(3, 8), rng.integers(0, 2)
        values, k = rng.normal(size=n + m), rng.integers(1, n + 1)
        pool, items = SortedPool(np.sort(values)), Items(values[:n], mid_ranks(values)[:n])
        lower, upper = random_envelope(rng, n, m)
        own = Screen(*np.sort(rng.integers(1, n + m + 1, (2, n)), axis=0), n - k - failures)
        screened, plain = (
            ThresholdSearch(score, pool, items, np.arange(n), lower, upper, given).threshold(k, "adaptive")
            for given in ((own,), ())
        )
        assert screened <= plain
        gains += screened < plain
        for path in paths_within(lower, upper, m):
            scores = score(path, items, pool)
            hidden = np.where(path > items.predicted_ranks, path > own.upper, path < own.lower)
            if hidden[np.argsort(scores)[k - 1 :]].sum() <= failures:
                assert screened >= np.sort(scores)[k - 1]
    assert gains > 40


@pytest.mark.parametrize("score", SCORES)
@settings(max_examples=150)
@given(
    st.lists(
        st.sampled_from([0.1, 0.2, 0.3, 0.7, -1e308, 1e308]) | st.floats(-5, 5), min_size=1, max_size=12
    ),
    st.data(),
)
def test_an_interval_is_the_set_within_the_threshold(score, values, data):
    values = np.array(values)
    pool, items = SortedPool(np.sort(values)), Items(values, mid_ranks(values))
    table = np.array([score(np.full(values.size, rank), items, pool) for rank in range(1, values.size + 1)])
    threshold = data.draw(st.sampled_from(table.ravel().tolist()))
    within = (table <= threshold) | (
        np.abs(np.arange(1, values.size + 1)[:, None] - items.predicted_ranks) < 1
    )
    expected = within.argmax(axis=0) + 1, values.size - within[::-1].argmax(axis=0)
    assert np.array_equal(score.interval(threshold, items, pool), expected)
    assert np.array_equal(ConformityScore.interval(score, threshold, items, pool), expected)


@pytest.mark.parametrize("method", ["paper", "adaptive"])
def test_a_score_whose_interval_disagrees_with_it_is_refused(method):
    class TooNarrow(RankScore):
        def interval(self, threshold, items, pool):
            return super().interval(threshold / 3, items, pool)

    values = np.arange(100.0)
    items, bounds = Items(values[::5], 100 - values[::5]), tcpr.envelope(20, 80)
    search = ThresholdSearch(
        TooNarrow(), SortedPool(values), items, np.arange(20)[::-1], bounds.lower, bounds.upper
    )
    with pytest.raises(tcpr.InputError, match="TooNarrow breaks the contract"):
        search.threshold(19, method)


def test_a_score_that_depends_on_its_batch_is_refused():
    class Scaled(ConformityScore):
        def __call__(self, ranks, items, pool):
            return np.abs(ranks - items.predicted_ranks) / ranks.size

    values = np.arange(100.0)
    items, bounds = Items(values[::5], 100 - values[::5]), tcpr.envelope(20, 80)
    search = ThresholdSearch(
        Scaled(), SortedPool(values), items, np.arange(20)[::-1], bounds.lower, bounds.upper
    )
    with pytest.raises(tcpr.InputError, match="must not depend on the other items"):
        search.threshold(19, "adaptive")
