import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tcpr_plugins as tcpr
from tcpr_plugins.core.levels import default_delta, order_statistic
from tcpr_plugins.pool.bands import pool_options
from tests.pools import every_split, heavy_ties, noisy, split, swapped

SCORES, LABELS = noisy(4000)
POOL = SCORES[:1000], LABELS[:1000], SCORES[1000:]


def same_intervals(left, right):
    return np.array_equal(left.lower, right.lower) and np.array_equal(left.upper, right.upper)


def test_ranks_cut_where_the_same_shares_do():
    ranks = tcpr.from_scores(*POOL, bands=np.array([200, 1000]))
    assert same_intervals(ranks, tcpr.from_scores(*POOL, bands=(0.05, 0.25)))
    assert not same_intervals(ranks, tcpr.from_scores(*POOL))
    assert [type(cut) for cut in ranks.options.bands] == [int, int]
    assert "bands at ranks 200 and 1,000." in repr(ranks)


def test_a_cut_beyond_the_list_changes_nothing():
    near, far = (tcpr.from_scores(*POOL, bands=cuts, confidence=0.9) for cuts in [(500,), (500, 9000)])
    assert same_intervals(near, far)
    assert near.guarantee == far.guarantee


def test_auto_is_the_call_with_the_cuts_that_it_chose():
    auto = tcpr.from_scores(*POOL, bands="auto")
    assert (auto.options.bands, auto.bands) == ("auto", (200, 600, 1800))
    spelt_out = tcpr.from_scores(*POOL, bands=auto.bands)
    assert same_intervals(auto, spelt_out)
    assert auto.evaluate(LABELS[1000:]) == spelt_out.evaluate(LABELS[1000:])
    assert tcpr.from_scores(LABELS[:1000], LABELS[:1000], LABELS[1000:], bands="auto").bands == auto.bands


def test_auto_leaves_a_small_pool_whole():
    small = SCORES[:40], LABELS[:40], SCORES[40:200]
    auto, plain = tcpr.from_scores(*small, bands="auto"), tcpr.from_scores(*small)
    assert same_intervals(auto, plain)
    assert (auto.bands, auto.guarantee) == ((), plain.guarantee)


@pytest.mark.parametrize(("n", "m"), [(300, 100_000), (2000, 8000), (1000, 1000), (9000, 1000)])
@pytest.mark.parametrize(("alpha", "confidence"), [(0.1, None), (0.4, None), (0.1, 0.9), (0.4, 0.6)])
def test_auto_bands_are_almost_never_short_of_calibration_items(n, m, alpha, confidence):
    cuts = pool_options(tcpr.Options(alpha, confidence, bands="auto"), n, m).bands
    assert np.diff([*cuts, n + m]).min() >= cuts[0]
    law, delta = stats.hypergeom(n + m, n, cuts[0]), default_delta(n, m, alpha, confidence)
    for count in range(int(law.ppf(1e-4)), int(law.isf(1e-4)) + 1):
        assert order_statistic(count, cuts[0] - count, alpha, confidence, delta) <= count


def test_counts_use_the_same_bands():
    rule = tcpr.from_counts(*POOL[:2], lambda cuts: tcpr.ScoreCounts.of(POOL[2], cuts), bands="auto")
    exact, counted = tcpr.from_scores(*POOL, bands="auto"), rule(POOL[2])
    assert (rule.options.bands, rule.guarantee) == (exact.bands, exact.guarantee)
    assert (counted["lower"] <= exact.lower).all()
    assert (counted["upper"] >= exact.upper).all()
    assert rule.relative_length <= 1.01 * exact.relative_length
    assert " at ranks 200, 600 and 1,800." in repr(rule)


def test_auto_narrows_the_head_of_a_real_pool(data_folder):
    scores, truth = pd.read_csv(data_folder / "pools" / "food_lambdamart.csv.gz").to_numpy().T
    heads = []
    for seed in range(10):
        cal, test = split(scores.size, 2000, seed)
        result = tcpr.from_scores(scores[cal], truth[cal], scores[test], bands="auto")
        heads.append(result.evaluate(truth[test], slices=[0.02]).slices[0])
    assert np.mean([head.relative_length for head in heads]) * scores.size <= 510
    assert np.mean([head.fcp for head in heads]) <= 0.1


def test_each_query_chooses_its_own_cuts_and_a_file_keeps_them(tmp_path, monkeypatch):
    qid_cal, qid_test = np.repeat([0, 1, 2], [700, 260, 40]), np.repeat([0, 1, 2], [2100, 780, 120])
    result = tcpr.from_scores(*POOL, qid_cal=qid_cal, qid_test=qid_test, bands="auto")
    assert [pool.auto_cuts for pool in result._pools] == [(200, 600), (200,), ()]
    result.save(tmp_path / "auto.tcpr")
    monkeypatch.setattr("tcpr_plugins.pool.bands._GROWTH", 2)
    for again in (tcpr.load(tmp_path / "auto.tcpr"), pickle.loads(pickle.dumps(result))):
        assert (again.options, again.guarantee) == (result.options, result.guarantee)
        assert again.evaluate(LABELS[1000:]) == result.evaluate(LABELS[1000:])


@pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")
def test_the_whole_list_keeps_the_mean_promise_over_every_split():
    scores, labels = swapped(12, 0.5)
    fcps = [
        tcpr.from_scores(scores[cal], labels[cal], scores[test], alpha=0.5, bands=(5,))
        .evaluate(labels[test])
        .fcp
        for cal, test in every_split(12, 9)
    ]
    assert 0 < np.mean(fcps) <= 0.5


def test_bands_in_ranks_keep_the_promise_at_a_head_that_the_model_gets_wrong():
    scores, labels = noisy(2000, 0.05)
    head = np.argsort(-scores)[:200]
    labels[head[::3]] -= 3

    def head_fcp(seed, bands):
        cal, test = split(2000, 600, seed)
        result = tcpr.from_scores(scores[cal], labels[cal], scores[test], bands=bands)
        return result.evaluate(labels[test], slices=[200]).slices[0].fcp

    assert np.mean([head_fcp(seed, "auto") for seed in range(20)]) <= 0.1 < head_fcp(0, None)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "each band separately. It applies to the whole list too"),
        (
            {"confidence": 0.95},
            ("For all 3 bands at once, and so for the whole list, the probability is at least 85%"),
        ),
        ({"confidence": 0.7}, "It does not apply to the whole list"),
    ],
)
def test_the_guarantee_says_what_holds_for_the_whole_list(options, words):
    assert words in tcpr.from_scores(*POOL, bands=(400, 1200), **options).guarantee


def test_slices_in_ranks():
    result = tcpr.from_scores(*POOL)
    slices = result.evaluate(LABELS[1000:], slices=(99, 100, 1000, 5000)).to_frame()
    edges = np.histogram(result.predicted_rank, [0, 99.5, 100.5, 1000.5, 4001])[0]
    names = np.array(["top 99", "rank 100", "ranks 101-1,000", "ranks 1,001-4,000"])
    assert slices["items"].to_dict() == dict(zip(names[edges > 0], edges[edges > 0], strict=True))
    for bad in ("auto", (0.5, 0.1), (0,), (1.5,), ()):
        with pytest.raises(tcpr.InputError, match="slices") as caught:
            result.evaluate(LABELS[1000:], slices=bad)
        assert "bands" not in str(caught.value)


def test_queries_are_sliced_in_ranks():
    qid = np.arange(4000) % 10
    result = tcpr.from_scores(*POOL, qid_cal=qid[:1000], qid_test=qid[1000:])
    assert [part.stop for part in result.evaluate(LABELS[1000:]).slices] == [3, 10, 30, 100, 300, 400]


@pytest.mark.parametrize("sign", [1, -1])
def test_misses_by_grade(sign):
    (scores, labels), (cal, test) = heavy_ties(3000), split(3000, 1000, 0)
    labels = sign * labels
    result = tcpr.from_scores(scores[cal], labels[cal], scores[test], y_is_rank=sign < 0, alpha=0.3)
    truth, measured = result.true_ranks(labels[test]), result.evaluate(labels[test])
    missed = (truth < result.lower) | (truth > result.upper)
    assert measured.by_label == pd.Series(missed).groupby(labels[test]).mean().to_dict()
    assert f"Missed, by label: -2: {measured.by_label[-2]:.1%}, -1: " in repr(measured)
    assert tcpr.from_scores(*POOL).evaluate(LABELS[1000:]).by_label == {}


def test_a_printed_result_shows_its_best_rows():
    rows = [line.split() for line in repr(tcpr.from_scores(*POOL)).splitlines()[-6:-1]]
    best = np.argsort(-POOL[2])[:5]
    assert [row[:2] for row in rows] == [[str(row), f"{POOL[2][row]:.3f}"] for row in best]
    close = tcpr.from_scores(1 + POOL[0] / 1e6, POOL[1], 1 + POOL[2] / 1e6)
    assert len({line.split()[1] for line in repr(close).splitlines()[-6:-1]}) == 5


def test_a_logarithmic_plot_shows_all_of_the_head():
    scores, labels = noisy(30_000)
    result = tcpr.from_scores(scores[:1000], labels[:1000], scores[1000:], bands=(1000,))
    ax = result.plot(labels[1000:], log=True, title="Head")
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_title()) == ("log", "log", "Head")
    drawn = np.concatenate([dots.get_offsets()[:, 0] for dots in ax.collections[1:]])
    assert set(result.predicted_rank[result.predicted_rank <= 1000]) <= set(drawn)
    assert ax.lines[-1].get_xdata()[0] == 1000
    plt.close(ax.figure)
