import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tcpr_plugins as tcpr
from tcpr_plugins.counts import calls, passes
from tests.counts.pools import SHAPES, ScorePlugin, counter, shaped
from tests.messages import warns
from tests.pools import HARD_POOLS, split

ignore_advice = pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")


def both(scores, labels, n, **options):
    rule = tcpr.from_counts(scores[:n], labels[:n], counter(scores[n:]), **options)
    return rule, rule(scores[n:]), tcpr.from_scores(scores[:n], labels[:n], scores[n:], **options)


def assert_contains(found, exact):
    assert (found["lower"] <= exact.lower).all()
    assert (found["upper"] >= exact.upper).all()
    assert found["lower"].min() >= 1
    assert found["upper"].max() <= exact.n + exact.m


@pytest.fixture
def coarse(monkeypatch):
    """Stop at a handful of cells, so that an error in the rounding is large enough to see."""
    monkeypatch.setattr(passes, "_CUTS_A_PASS", 3)
    for name, value in [
        ("_FIRST_CELLS", 4),
        ("_EXCESS", 1e9),
        ("_PLUGIN_CELLS", 8),
        ("_PLUGIN_CELLS_AN_ITEM", 0),
    ]:
        monkeypatch.setattr(calls, name, value)


@pytest.mark.parametrize("score", ["rank", "value"])
@pytest.mark.parametrize("noise", [0, 1], ids=["close", "weak"])
@pytest.mark.parametrize("shape", SHAPES)
def test_intervals_contain_the_exact_ones_and_are_at_most_one_percent_longer(shape, noise, score):
    rule, found, exact = both(*shaped(shape, 200_000, noise), 2000, score=score)
    assert_contains(found, exact)
    assert rule.relative_length == pytest.approx((found["upper"] - found["lower"] + 1).mean() / 200_000)
    assert rule.relative_length <= 1.01 * exact.relative_length
    assert rule.guarantee == exact.guarantee


@pytest.mark.parametrize("score", ["rank", "value"])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "paper"},
        {"confidence": 0.9, "alpha": 0.2, "delta": 0.01},
        {"bands": (0.05, 0.3), "confidence": 0.8},
        {"ties": "random", "seed": 5},
        {"envelope": "theoretical"},
    ],
    ids=str,
)
def test_options_mean_what_they_do_in_memory(options, score):
    scores, labels = shaped("cauchy", 100_000, 0.1)
    rule, found, exact = both(scores, np.round(labels, 1), 2000, score=score, **options)
    assert_contains(found, exact)
    assert rule.relative_length <= 1.01 * exact.relative_length


@pytest.mark.parametrize("ties", ["model", "random"])
def test_with_tied_scores_and_labels_counts_give_the_very_same_intervals(ties):
    scores, labels = shaped("two decimals", 20_000, 0.1)
    _, found, exact = both(np.round(scores, 1), np.round(7 * labels), 1000, ties=ties, seed=4)
    assert np.array_equal((found["lower"], found["upper"]), (exact.lower, exact.upper))


def test_labels_may_be_ranks():
    scores, labels = shaped("normal", 5000, 0.3)
    ranks = np.argsort(np.argsort(-labels)) + 1
    assert np.array_equal(
        both(scores, ranks, 500, y_is_rank=True)[1]["lower"], both(scores, labels, 500)[1]["lower"]
    )


@pytest.mark.parametrize("name", ["diamonds_student_300x20", "diamonds_price", "food_lambdamart"])
@pytest.mark.parametrize("score", ["rank", "value"])
def test_real_pools(data_folder, name, score):
    table = np.loadtxt(data_folder / "pools" / f"{name}.csv.gz", delimiter=",", skiprows=1)
    rule, found, exact = both(*np.random.default_rng(0).permutation(table).T, 2000, score=score)
    assert_contains(found, exact)
    assert rule.relative_length <= 1.01 * exact.relative_length


EXTREMES = [0.0, -0.0, 5e-324, -5e-324, 0.1, 0.2, 0.3, 0.1 + 0.2, 1.0, 1.7976931348623157e308, -1e308]
FLOATS = st.sampled_from(EXTREMES) | st.floats(-3, 3) | st.floats(allow_nan=False, allow_infinity=False)


@ignore_advice
@pytest.mark.parametrize("fine", [True, False], ids=["fine", "coarse"])
def test_containment_for_any_scores(fine, request):
    if not fine:
        request.getfixturevalue("coarse")

    @settings(max_examples=120, deadline=None, derandomize=True, database=None)
    @given(
        st.lists(FLOATS, min_size=21, max_size=60),
        st.sampled_from(["rank", "value"]),
        st.sampled_from(["adaptive", "paper"]),
        st.sampled_from([None, (0.5,)]),
    )
    def check(values, score, method, bands):
        scores = np.array(values)
        labels = np.argsort(np.argsort(scores)) + np.arange(scores.size) % 7
        options = {"score": score, "method": method, "bands": bands, "alpha": 0.4}
        rule, found, exact = both(scores, labels, 20, **options)
        assert_contains(found, exact)
        assert not fine or rule.relative_length <= 1.01 * exact.relative_length

    check()


@pytest.mark.parametrize("score", ["rank", "value"])
@pytest.mark.parametrize("shape", SHAPES)
def test_containment_does_not_rest_on_fine_cells(coarse, shape, score):
    _, found, exact = both(*shaped(shape, 5000, 0.2), 500, score=score, bands=(0.4,))
    assert_contains(found, exact)


@pytest.mark.parametrize("score", ["wobbly", "gap"])
@pytest.mark.parametrize(("shape", "noise"), [("normal", 0), ("half tied at zero", 0.5)])
def test_a_plugins_score_is_within_one_percent(register, shape, noise, score):
    register(ScorePlugin())
    rule, _, exact = both(*shaped(shape, 150_000, noise), 1000, score=score, bands=(0.3,))
    assert rule.relative_length == pytest.approx(exact.relative_length, rel=0.01)


def test_a_plugins_cells_do_not_depend_on_which_items_calibrate(register, coarse):
    register(ScorePlugin())
    scores, labels = shaped("cauchy", 2000, 0.3)
    ranks = []
    for seed in range(3):
        cal, test = split(2000, 300, seed)
        rule = tcpr.from_counts(scores[cal], labels[cal], counter(scores[test]), score="wobbly", bands=(0.3,))
        ranks.append(rule(scores)["predicted_rank"])
    assert np.unique(ranks[0]).size < 200
    assert np.array_equal(ranks[0], ranks[1])
    assert np.array_equal(ranks[0], ranks[2])


@ignore_advice
@pytest.mark.parametrize("pool", ["noisy", "swapped", "heavy_ties"])
def test_a_plugins_score_keeps_the_guarantee_on_coarse_cells(register, coarse, pool):
    register(ScorePlugin())
    (scores, labels), misses = HARD_POOLS[pool](1200), []
    for seed in range(30):
        cal, test = split(1200, 400, seed)
        found = tcpr.from_counts(scores[cal], labels[cal], counter(scores[test]), score="wobbly")(
            scores[test]
        )
        truth = tcpr.from_scores(scores[cal], labels[cal], scores[test]).true_ranks(labels[test])
        misses.append(((truth < found["lower"]) | (truth > found["upper"])).mean())
    assert np.mean(misses) <= 0.1


def test_the_parts_and_their_order_do_not_matter_and_equal_scores_share_an_interval():
    scores, labels = shaped("half tied at zero", 50_000, 0.3)
    cal, test = scores[:1000], scores[1000:]
    parts = np.split(np.sort(test), [0, 1, 1, 30_000])
    whole, pieces = (
        tcpr.from_counts(cal, labels[:1000], count, score="value")(test)
        for count in (counter(test), counter(*parts[::-1]))
    )
    for name, column in whole.items():
        assert np.array_equal(column, pieces[name])
        assert np.ptp(column[test == 0]) == 0


def test_counts_match_a_plain_loop():
    scores, cuts = np.round(np.random.default_rng(0).normal(size=300), 1), np.arange(-2, 2, 0.25)
    found = counter(scores[:5], [], scores[5:])(cuts)
    groups = {}
    for score in scores:
        groups.setdefault(sum(cuts <= score), []).append(score)
    expected = [(cell, len(group), min(group), max(group)) for cell, group in sorted(groups.items())]
    assert list(zip(found.cells, found.counts, found.lowest, found.highest, strict=True)) == expected


@pytest.mark.parametrize("score", ["rank", "value"])
@pytest.mark.parametrize("options", [{}, {"bands": (0.1,), "confidence": 0.95}], ids=str)
def test_ten_billion_items_from_counts_alone(score, options):
    """The test scores are 0, 1, 2, ..., and the truth reverses them within blocks of 1% of the pool."""
    n, size, block = 4000, 10**10, 10**8
    m = size - n

    def count(cuts):
        edges = np.clip(np.ceil(np.concatenate([[0], cuts, [m]])), 0, m).astype(np.int64)
        cells = np.flatnonzero(np.diff(edges))
        return tcpr.ScoreCounts(cells, np.diff(edges)[cells], edges[cells] + 0.0, edges[cells + 1] - 1.0)

    def label(scores):
        return scores // block * block + (block - 1 - scores % block)

    rng = np.random.default_rng(0)
    cal = rng.choice(m, n, replace=False) + 0.5
    rule = tcpr.from_counts(cal, label(cal), count, score=score, **options)
    test = np.concatenate([[0, m - 1], rng.integers(m, size=50_000)]).astype(float)
    found = pickle.loads(pickle.dumps(rule))(test)

    truth = size - label(test)  # To within the n calibration items.
    assert rule.m == m
    assert ((found["lower"] <= truth - n) & (truth + n <= found["upper"])).mean() >= 0.9
    assert (found["upper"][0], found["lower"][1]) == (size, 1)
    assert np.abs(found["predicted_rank"] - (size - test)).max() < 1e-4 * size
    assert 0.018 < rule.relative_length < 0.06
    assert rule.relative_length == pytest.approx((found["upper"] - found["lower"]).mean() / size, rel=0.01)
    assert 0.9 * block < rule.max_rank_error < 3 * block
    assert len(pickle.dumps(rule)) < 5e6


def test_a_tie_of_billions_has_its_exact_mid_rank():
    values, sizes = np.array([0.0, 1.0]), np.array([7, 3]) * 10**9

    def count(cuts):
        return tcpr.ScoreCounts(np.searchsorted(cuts, values, "right"), sizes, values, values)

    cal = np.repeat(values, [700, 300])
    rule = tcpr.from_counts(cal, cal, count, score="value")
    assert rule(values)["predicted_rank"].tolist() == [3e9 + 300 + (7e9 + 701) / 2, (3e9 + 301) / 2]
    assert rule.max_rank_error < 0.05 * 10**10


def test_the_limit_on_cells_is_reported(monkeypatch):
    for module in (calls, passes):
        monkeypatch.setattr(module, "MAX_CELLS", 100)
    with warns("coarse_counts"):
        _, found, exact = both(*shaped("normal", 50_000, 0), 2000)
    assert_contains(found, exact)


@pytest.mark.parametrize(
    ("cal", "test", "code"),
    [
        (np.arange(5.0), np.arange(100.0) / 20, "too_few_items"),
        (np.arange(200.0), np.arange(5000.0), "not_random"),
        (np.zeros(200), np.zeros(5000), "constant_scores"),
    ],
)
def test_advice(cal, test, code):
    with warns(code):
        tcpr.from_counts(cal, np.arange(cal.size), counter(test))


def test_bad_counts_are_refused():
    scores, labels = shaped("normal", 3000, 0.3)
    cal, test, rng = scores[:300], scores[300:], np.random.default_rng(0)

    def shaken(cuts):  # Neither the number of scores nor their range changes.
        return tcpr.ScoreCounts.of(np.clip(rng.normal(size=2700), -1, 1), cuts)

    for count, message in [
        (test, "count must be a function"),
        (lambda cuts: np.searchsorted(test, cuts), "count returned a ndarray"),
        (lambda cuts: tcpr.ScoreCounts.of(test, cuts[::2]), "do not fit the cuts"),
        (counter([]), "pool is empty"),
        (counter([0.0, np.nan]), "NaN"),
        (shaken, "changed between two passes"),
    ]:
        with pytest.raises(tcpr.InputError, match=message):
            tcpr.from_counts(cal, labels[:300], count)


def test_a_rule_refuses_scores_from_another_pool():
    rule, _, _ = both(*shaped("five grades", 3000, 0.3), 300)
    for stranger in (-3.0, 0.5, 3.0):
        with pytest.raises(tcpr.InputError, match="not among the scores that were counted"):
            rule([0.0, stranger])
