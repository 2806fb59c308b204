import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tcpr_plugins as tcpr
from tests.pools import noisy

pytestmark = pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")


@st.composite
def problems(draw):
    n, m = draw(st.integers(1, 400)), draw(st.integers(1, 400))
    scores, labels = noisy(n + m, draw(st.sampled_from([0, 0.1, 1, 5])), draw(st.integers(0, 99)))
    scores, labels = (np.round(values, draw(st.sampled_from([0, 1, 6]))) for values in (scores, labels))
    return scores[:n], labels[:n], scores[n:]


options = st.fixed_dictionaries(
    {
        "method": st.sampled_from(["paper", "adaptive"]),
        "score": st.sampled_from(["rank", "value"]),
        "confidence": st.sampled_from([None, 0.8]),
        "ties": st.sampled_from(["model", "random"]),
    }
)


def same(first, second):
    return np.array_equal(first.lower, second.lower) and np.array_equal(first.upper, second.upper)


@given(problems(), options, st.integers(3, 60), st.integers(1, 10))
def test_intervals_nest_in_alpha(problem, options, percent, step):
    wide, narrow = (tcpr.from_scores(*problem, alpha=p / 100, **options) for p in (percent, percent + step))
    assert (wide.lower <= narrow.lower).all()
    assert (narrow.upper <= wide.upper).all()


@given(problems(), options)
def test_the_rank_score_ignores_monotone_maps(problem, options):
    (cal, labels, test), options = problem, {**options, "score": "rank"}
    assert same(
        tcpr.from_scores(*problem, **options),
        tcpr.from_scores(np.exp(cal), labels**3, np.exp(test), **options),
    )


@given(problems(), options, st.sampled_from([None, (0.3,)]))
def test_intervals_are_whole_ranks_around_the_prediction_and_equal_for_equal_scores(problem, options, bands):
    result = tcpr.from_scores(*problem, bands=bands, **options)
    assert result.lower.dtype == result.upper.dtype == np.int64
    assert ((result.lower >= 1) & (result.lower <= result.predicted_rank)).all()
    assert ((result.predicted_rank <= result.upper) & (result.upper <= result.n + result.m)).all()
    rows = np.column_stack([problem[2], result.lower, result.upper])
    assert len(np.unique(rows, axis=0)) == np.unique(problem[2]).size


@given(problems(), options)
def test_the_order_of_the_test_rows_does_not_matter(problem, options):
    forward, backward = (tcpr.from_scores(*problem[:2], problem[2][::step], **options) for step in (1, -1))
    assert np.array_equal(forward.lower, backward.lower[::-1])
    assert np.array_equal(forward.upper, backward.upper[::-1])


@given(problems(), options)
def test_ranks_as_labels_mean_the_same(problem, options):
    cal, labels, test = problem
    assert same(
        tcpr.from_scores(*problem, **options),
        tcpr.from_scores(cal, 9 - labels, test, y_is_rank=True, **options),
    )


@pytest.mark.parametrize("score", ["RA", "VA"])
def test_the_paper_method_is_the_papers_theorem(score):
    n, m, k = 100, 500, 93
    scores, labels = noisy(n + m)
    values, predicted = np.sort(scores)[::-1], np.argsort(np.argsort(-scores)) + 1
    table = (
        np.abs(np.arange(1, n + m + 1) - predicted[:, None])
        if score == "RA"
        else np.abs(values - scores[:, None])
    )
    bounds, places = tcpr.envelope(n, m, 0.02), np.argsort(np.argsort(-labels[:n]))
    proxies = [table[i, bounds.lower[r] - 1 : bounds.upper[r]].max() for i, r in enumerate(places)]
    within = table[n:] <= np.sort(proxies)[k - 1]

    result = tcpr.from_scores(
        scores[:n], labels[:n], scores[n:], confidence=0.73, delta=0.02, method="paper", score=score
    )
    assert np.array_equal(result.lower, within.argmax(axis=1) + 1)
    assert np.array_equal(result.upper - result.lower + 1, within.sum(axis=1))
    assert np.array_equal(result.calibration_lower, bounds.lower[places])

    truth = np.argsort(np.argsort(-labels))
    oracle = table[n:] <= np.sort(table[np.arange(n), truth[:n]])[k - 1]
    found = result.evaluate(labels[n:])
    assert found.fcp == pytest.approx(1 - within[np.arange(m), truth[n:]].mean())
    assert found.relative_length == pytest.approx(within.mean())
    assert found.oracle_ratio == pytest.approx(within.sum() / oracle.sum())
    assert found["rank_error"] == pytest.approx(np.abs(truth + 1 - predicted)[n:].mean())


def test_a_plugins_score_goes_the_same_way_as_the_built_in(register):
    class Squared(tcpr.ConformityScore):
        def __call__(self, ranks, items, pool):
            return (pool.score_at(ranks) - items.scores) ** 2

    class Plugin:
        @tcpr.hookimpl
        def tcpr_conformity_score(self, name):
            return {"squared": Squared(), "function": abs}.get(name)

    register(Plugin())
    scores, labels = noisy(900)
    problem = scores[:300], labels[:300], scores[300:]
    for method in ("paper", "adaptive"):
        assert same(
            *(tcpr.from_scores(*problem, score=score, method=method) for score in ("squared", "value"))
        )
    assert "'squared' follows the rules" in tcpr.from_scores(*problem, score="squared").guarantee
    with pytest.raises(tcpr.InputError, match="must return an instance of a subclass"):
        tcpr.from_scores(*problem, score="function")


def test_a_seed_fixes_the_output_and_global_state_is_left_alone():
    scores, labels = (np.round(values) for values in noisy(900))
    state = np.random.get_state()  # noqa: NPY002
    runs = [tcpr.from_scores(scores[:300], labels[:300], scores[300:], seed=seed) for seed in (1, 1, 2)]
    ranks = [run.true_ranks(labels[300:]) for run in runs]
    assert same(*runs[:2])
    assert np.array_equal(ranks[0], ranks[1])
    assert not np.array_equal(ranks[0], ranks[2])
    assert str(np.random.get_state()) == str(state)  # noqa: NPY002


def test_pools_larger_than_a_chunk():
    scores, labels = noisy(150_000)
    result = tcpr.from_scores(scores[:500], labels[:500], scores[500:])
    assert np.array_equal(result.predicted_rank, np.argsort(np.argsort(-scores))[500:] + 1)
    assert np.unique((result.upper - result.predicted_rank)[result.upper < 150_000]).size == 1
