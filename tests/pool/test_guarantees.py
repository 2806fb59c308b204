"""Tests that fail if a guarantee is false."""

import math

import numpy as np
import pandas as pd
import pytest

import tcpr_plugins as tcpr
from tests.pools import HARD_POOLS, every_split, heavy_ties, noisy, reversed_blocks, split, swapped

# A random sample sets off the diagnostics once in a thousand splits, and there are thousands here.
pytestmark = pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")


def outcomes(pool, splits, **options):
    scores, labels = pool
    for seed, (cal, test) in enumerate(splits):
        yield tcpr.from_scores(scores[cal], labels[cal], scores[test], seed=seed, **options), cal, test


def random_splits(pool, n, repeats):
    return (split(pool[0].size, n, seed) for seed in range(repeats))


def missed(bounds, truth):
    return (truth < bounds.lower) | (truth > bounds.upper)


def ranks_of(labels):
    """Worked out apart from the library, for labels without ties."""
    return np.argsort(np.argsort(-labels)) + 1


def assert_mean_at_most(values, level):
    assert np.mean(values) <= level + 3 * np.std(values) / math.sqrt(len(values))


def assert_share_at_least(events, level):
    assert np.mean(events) >= level - 3 * math.sqrt(level * (1 - level) / len(events))


SMALL_POOLS = {
    "noisy": noisy(11, 0.6),
    "swapped": swapped(11, 0.4),
    "reversed": reversed_blocks(11, 11),
    "tied_scores": (np.round(noisy(11, 0.6)[0]), noisy(11, 0.6)[1]),
}


@pytest.mark.parametrize("name", SMALL_POOLS)
@pytest.mark.parametrize("method", ["paper", "adaptive"])
@pytest.mark.parametrize("score", ["rank", "value"])
def test_both_guarantees_over_every_split(name, method, score):
    pool = SMALL_POOLS[name]
    size, truth = pool[0].size, ranks_of(pool[1])
    options = {"alpha": 0.4, "delta": 0.1, "method": method, "score": score}

    def fcps(**more):
        runs = outcomes(pool, every_split(size, size - 3), **options, **more)
        return np.array([missed(result, truth[test]).mean() for result, _, test in runs])

    assert 0 < fcps().mean() <= 0.4
    assert (fcps(confidence=0.6) <= 0.4).mean() >= 0.6


@pytest.mark.parametrize("pool", [noisy(12, 0.6), swapped(12, 0.4), reversed_blocks(12, 4)])
def test_every_promise_on_the_mean_over_every_split(pool):
    """In each band, over both, and among the test items; with enough of a sample that both are screened."""
    truth, alpha, rows = ranks_of(pool[1]), 0.62, []
    for result, _, test in outcomes(pool, every_split(12, 9), alpha=alpha, bands=(6,)):
        misses, head = missed(result, truth[test]), result.predicted_rank <= 6
        among = missed(result.among_test(), ranks_of(pool[1][test]))
        rows.append([part.sum() / max(part.size, 1) for part in (misses[head], misses[~head], misses, among)])
    assert (np.mean(rows, axis=0) <= alpha).all()
    assert np.mean(rows) > 0


@pytest.mark.parametrize("name", HARD_POOLS)
@pytest.mark.parametrize("method", ["paper", "adaptive"])
@pytest.mark.parametrize("score", ["rank", "value"])
def test_both_guarantees_on_hard_pools(name, method, score):
    pool = HARD_POOLS[name](2000)

    def evaluations(**more):
        runs = outcomes(pool, random_splits(pool, 400, 100), method=method, score=score, **more)
        return [result.evaluate(pool[1][test]) for result, _, test in runs]

    marginal, confident = evaluations(), evaluations(confidence=0.8, delta=0.05)
    assert_mean_at_most([found.fcp for found in marginal], 0.1)
    assert_share_at_least([found.fcp <= 0.1 for found in confident], 0.8)
    # The step that both proofs share, and a far sharper test than either.
    assert_share_at_least([found.oracle_ratio >= 1 for found in confident], 0.95)


@pytest.mark.parametrize("share", [0.13, 0.16])
def test_the_pool_that_defeats_averaging_over_the_envelope(share):
    pool = swapped(3000, share)
    truth = ranks_of(pool[1])
    runs = outcomes(pool, random_splits(pool, 300, 200))
    assert_mean_at_most([missed(result, truth[test]).mean() for result, _, test in runs], 0.1)


def test_the_hard_pools_do_catch_an_invalid_shortcut():
    """Taking the sorted predicted ranks for the true ones must fail where the real method passes."""
    pool, fcps = reversed_blocks(2000), []
    truth = ranks_of(pool[1])
    for result, _, test in outcomes(pool, random_splits(pool, 400, 50)):
        reach = result._pools[0].sample.estimated_rank_error(0.1)
        fcps.append((np.abs(truth[test] - result.predicted_rank) > reach).mean())
    assert np.mean(fcps) > 0.15


def test_the_guarantees_are_nearly_tight_where_the_envelope_costs_little():
    """With few test items the pool ranks are nearly known, so a wrong order statistic would show."""
    pool = noisy(206, 1.5)
    truth = ranks_of(pool[1])
    runs = outcomes(pool, random_splits(pool, 200, 1500), alpha=0.2, confidence=0.75, delta=0.001)
    held = [missed(result, truth[test]).mean() <= 0.2 for result, _, test in runs]
    assert_share_at_least(held, 0.75)
    assert np.mean(held) < 0.85


@pytest.mark.parametrize("envelope", ["quantile", "linear", "theoretical"])
def test_the_other_envelopes_keep_the_guarantee(envelope):
    pool = noisy(600, 0.8)
    truth = ranks_of(pool[1])
    runs = outcomes(pool, random_splits(pool, 300, 40), envelope=envelope, method="paper", simulations=500)
    assert_mean_at_most([missed(result, truth[test]).mean() for result, _, test in runs], 0.1)


@pytest.mark.parametrize("ties", ["model", "random"])
def test_with_tied_labels_an_interval_reaches_the_items_block(ties):
    pool, fcps, blocks = heavy_ties(1500), [], []
    better, as_good = ((pool[1][:, None] < pool[1]).sum(1), (pool[1][:, None] <= pool[1]).sum(1))
    for result, _, test in outcomes(pool, random_splits(pool, 300, 100), ties=ties):
        truth = result.true_ranks(pool[1][test])
        assert ((better[test] < truth) & (truth <= as_good[test])).all()
        fcps.append(missed(result, truth).mean())
        blocks.append(((result.upper <= better[test]) | (result.lower > as_good[test])).mean())
    assert_mean_at_most(fcps, 0.1)
    assert np.mean(blocks) <= np.mean(fcps)


@pytest.mark.parametrize("name", ["noisy", "rotated", "swapped"])
@pytest.mark.parametrize("method", ["paper", "adaptive"])
def test_calibration_items_and_ranks_among_the_test_items(name, method):
    pool, held, fcps = HARD_POOLS[name](1000), [], []
    truth = ranks_of(pool[1])
    for result, cal, test in outcomes(
        pool, random_splits(pool, 200, 300), alpha=0.3, delta=0.15, method=method
    ):
        held.append(
            ((result.calibration_lower <= truth[cal]) & (truth[cal] <= result.calibration_upper)).all()
        )
        fcps.append(missed(result.among_test(), ranks_of(pool[1][test])).mean())
        assert not held[-1] or fcps[-1] <= missed(result, truth[test]).mean()
    assert_share_at_least(held, 0.85)
    assert_mean_at_most(fcps, 0.3)


def test_top_k_candidates_keep_what_is_promised():
    pool, k = noisy(1000, 1.0), 400
    truth = ranks_of(pool[1])
    runs = outcomes(pool, random_splits(pool, 300, 60))
    kept = [(truth[test][result.top_k_candidates(k)] <= k).sum() for result, _, test in runs]
    assert np.mean(kept) >= k * 700 / 1000 - 0.1 * 700


def muddled_head(size):
    """A good model, except that a third of its top 5% belong anywhere."""
    scores, labels = noisy(size, 0.05)
    head = np.argsort(-scores)[: size // 20 : 3]
    labels[head] = np.random.default_rng(1).normal(size=head.size)
    return scores, labels


@pytest.mark.parametrize("method", ["paper", "adaptive"])
@pytest.mark.parametrize("score", ["rank", "value"])
def test_bands_mend_a_miss_that_the_average_hides(method, score):
    pool = muddled_head(4000)

    def slices(**more):
        runs = outcomes(pool, random_splits(pool, 1000, 60), method=method, score=score, **more)
        found = [result.evaluate(pool[1][test], slices=(0.05, 0.3)) for result, _, test in runs]
        return np.array([[part.fcp for part in one.slices] for one in found]).T

    assert slices()[0].mean() > 0.25
    for fcps in slices(bands=(0.05, 0.3)):
        assert_mean_at_most(fcps, 0.1)
    for fcps in slices(bands=(0.05, 0.3), confidence=0.8):
        assert_share_at_least(fcps <= 0.1, 0.8)


@pytest.mark.parametrize("name", ["noisy", "swapped", "heavy_ties"])
@pytest.mark.parametrize(("k", "recall"), [(200, 0.9), (60, 0.6)])
def test_shortlist_recall(name, k, recall):
    pool, losses, sizes = HARD_POOLS[name](2000), [], []
    for result, _, test in outcomes(pool, random_splits(pool, 600, 150)):
        kept, top = result.shortlist(k, recall), result.true_ranks(pool[1][test]) <= k
        losses.append(1 - top[kept].sum() / top.sum())
        sizes.append(kept.size)
    assert_mean_at_most(losses, 1 - recall)
    assert np.mean(sizes) < 0.7 * 1400


def test_shortlist_recall_over_every_split():
    pool, recalls = noisy(13, 1.0), []
    truth = ranks_of(pool[1])
    for result, _, test in outcomes(pool, every_split(13, 10), method="paper"):
        top = truth[test] <= 8
        recalls.append(top[result.shortlist(8, 0.5)].sum() / top.sum() if top.any() else 1)
    assert 0.5 <= np.mean(recalls) < 0.8


def test_each_partly_judged_query_has_its_own_guarantee():
    pools = [noisy(300, 0.1, seed=1), noisy(500, 1.5, seed=2), swapped(200)]
    scores, labels = (np.concatenate(column) for column in zip(*pools, strict=True))
    qid = np.repeat([0, 1, 2], [300, 500, 200])
    truth, fcps = np.concatenate([ranks_of(pool[1]) for pool in pools]), []
    for seed in range(100):
        cal, test = split(1000, 400, seed)
        result = tcpr.from_scores(
            scores[cal], labels[cal], scores[test], qid_cal=qid[cal], qid_test=qid[test]
        )
        fcps.append([missed(result, truth[test])[qid[test] == query].mean() for query in range(3)])
    for query in np.transpose(fcps):
        assert_mean_at_most(query, 0.1)


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("diamonds_student_300x20", 0.36),
        ("food_lambdamart", 0.80),
        ("diamonds_price", 0.81),
        ("diamonds_student_50x5", 0.87),
    ],
)
def test_adaptive_is_narrower_on_real_pools(data_folder, name, target):
    table = pd.read_csv(data_folder / "pools" / f"{name}.csv.gz")
    assert length_ratio((table["score"].to_numpy(), table["truth"].to_numpy())) <= target


@pytest.mark.parametrize(
    ("name", "targets"),
    [
        ("diamonds_student_300x20", (0.245, 0.365)),
        ("food_lambdamart", (0.725, 0.56)),
        ("diamonds_price", (0.735, 0.595)),
        ("diamonds_student_50x5", (0.81, 0.665)),
    ],
)
def test_the_defaults_are_narrower_still(data_folder, name, targets):
    table = pd.read_csv(data_folder / "pools" / f"{name}.csv.gz")
    pool = table["score"].to_numpy(), table["truth"].to_numpy()
    for n, repeats, target in zip((2000, 300), (10, 40), targets, strict=True):
        assert mean_length(pool, n, repeats) <= target * mean_length(pool, n, repeats, method="paper")


@pytest.mark.parametrize("confidence", [None, 0.9])
def test_bands_cost_a_close_student_little(data_folder, confidence):
    table = pd.read_csv(data_folder / "pools" / "diamonds_student_300x20.csv.gz")
    pool = table["score"].to_numpy(), table["truth"].to_numpy()
    whole, banded = (
        mean_length(pool, 2000, 10, confidence=confidence, bands=cuts) for cuts in (None, "auto")
    )
    assert banded <= 1.05 * whole


def test_adaptive_costs_a_weak_model_little():
    assert length_ratio(noisy(10_000, 3.0)) <= 1.02


def mean_length(pool, n, repeats, **options):
    runs = outcomes(pool, random_splits(pool, n, repeats), **options)
    return np.mean([result.relative_length for result, *_ in runs])


def length_ratio(pool):
    levels = {"confidence": 0.73, "delta": 0.02}
    return mean_length(pool, 2000, 20, **levels) / mean_length(pool, 2000, 20, method="paper", **levels)


def test_shortlist_on_real_dishes(data_folder):
    table = pd.read_csv(data_folder / "pools" / "food_lambdamart.csv.gz")
    pool, recalls, sizes = (table["score"].to_numpy(), table["truth"].to_numpy()), [], []
    for result, _, test in outcomes(pool, random_splits(pool, 2000, 50)):
        kept, top = result.shortlist(300), result.true_ranks(pool[1][test]) <= 300
        recalls.append(top[kept].sum() / top.sum())
        sizes.append(kept.size)
    assert np.mean(recalls) >= 0.9
    assert np.mean(sizes) <= 470
