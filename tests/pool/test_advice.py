import pickle

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.base.messages import for_command_line
from tcpr_plugins.core.top_k.shortlist import smallest_shortlist_sample
from tests.messages import codes, has, warns
from tests.pools import noisy

SCORES, LABELS = noisy(1200)
CAL, TEST = SCORES[:400], SCORES[400:]
GRADES = np.digitize(LABELS[:400], np.quantile(LABELS, [0.4, 0.7, 0.9])).astype(float)

CALLS = {
    "scores": lambda y, **options: tcpr.from_scores(CAL, y, TEST, **options),
    "model": lambda y, **options: tcpr.rank_intervals(lambda rows: rows, CAL, y, TEST, **options),
    "counts": lambda y, **options: tcpr.from_counts(
        CAL, y, lambda cuts: tcpr.ScoreCounts.of(TEST, cuts), **options
    ),
    "queries": lambda y, **options: tcpr.from_scores(
        CAL, y, TEST, qid_cal=np.arange(400) % 4, qid_test=np.arange(800) % 4, **options
    ),
}


def advice_of(call, *arguments, **options):
    with tcpr.collected_warnings() as advice:
        call(*arguments, **options)
    return advice


def coded(labels, code, every=4):
    return np.where(np.arange(labels.size) % every == 0, code, labels)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_minus_one_beside_grades_is_queried(call):
    (advice,) = advice_of(call, coded(GRADES, -1))
    assert has(advice, "unjudged_label", name="y_cal", label=-1, count=100, total=400)
    assert "--blank-label" not in advice
    with for_command_line():
        assert "--blank-label -1" in advice_of(call, coded(GRADES, -1))[0]
    assert not advice_of(call, coded(GRADES, -1) + 1)


@pytest.mark.parametrize(
    ("labels", "options", "words"),
    [
        (coded(np.exp(LABELS[:400]), -999), {}, "-999"),
        (coded(GRADES > 0, -1), {}, "worst grade"),
        (coded(4 - GRADES, -1), {"y_is_rank": True}, "best rank"),
    ],
)
def test_other_codes_for_not_judged(labels, options, words):
    (advice,) = advice_of(CALLS["scores"], labels, **options)
    assert advice.code == "unjudged_label"
    assert words in advice


@pytest.mark.parametrize(
    "labels", [np.where(GRADES > 0, 1, -1), GRADES - 2, GRADES - 0.5, coded(GRADES, -1, 200), LABELS[:400]]
)
def test_negative_labels_that_are_real_pass_in_silence(labels):
    assert not advice_of(CALLS["scores"], labels)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_an_alpha_above_a_half_is_queried_once(call):
    (advice,) = advice_of(call, LABELS[:400], alpha=0.9)
    assert has(advice, "loose_levels", level="alpha", meant=0.1)
    assert not advice_of(call, LABELS[:400], alpha=0.5)


def test_a_result_does_not_repeat_the_warning_about_alpha():
    with warns("loose_levels", meant=0.49):
        result = CALLS["scores"](LABELS[:400], alpha=0.51, bands="auto")
    assert not advice_of(lambda: pickle.loads(pickle.dumps(result)).evaluate(LABELS[400:]))


def test_a_confidence_that_looks_like_a_risk_is_queried():
    (advice,) = advice_of(CALLS["scores"], LABELS[:400], confidence=0.05)
    assert has(advice, "loose_levels", level="confidence", meant=0.95)


def test_a_code_that_only_the_test_labels_have_is_queried():
    y_test = coded(np.digitize(LABELS[400:], np.quantile(LABELS, [0.4, 0.7, 0.9])), -1)
    (advice,) = advice_of(CALLS["scores"](GRADES).evaluate, y_test)
    assert has(advice, "unjudged_label", name="y_test", label=-1, count=200, total=800)


def test_candidates_name_the_confidence_that_is_left_with_bands():
    def advice(**options):
        return advice_of(CALLS["scores"](LABELS[:400], alpha=0.2, **options).top_k_candidates, 300)

    assert has(advice(bands=(400,), confidence=0.7)[0], "confidence_per_band", joint=0.4)
    assert has(advice(bands=(300, 600, 900), confidence=0.7)[0], "confidence_per_band", joint=0)
    assert not advice(bands=(400,)) + advice(confidence=0.7) + advice(bands=(5000,), confidence=0.7)


def with_sample(n, **options):
    return tcpr.from_scores(SCORES[:n], LABELS[:n], SCORES[n:], **options)


def test_the_n_named_for_a_shortlist_is_the_least_that_does():
    (advice,) = advice_of(with_sample(100).shortlist, 100)
    n = advice.fields["needed"]
    assert not advice_of(with_sample(n).shortlist, 100)
    assert codes(advice_of(with_sample(n - 1).shortlist, 100)) == ["too_few_in_top"]
    assert has(advice_of(with_sample(100).shortlist, 5)[0], "too_few_in_top", needed=None)
    (advice,) = advice_of(CALLS["queries"](LABELS[:400]).shortlist, 30)
    assert has(advice, "too_few_in_top", pools=4, needed=smallest_shortlist_sample(300, 30, 0.9))


def test_a_certified_shortlist_of_every_row_says_so():
    result = tcpr.from_scores(np.round(CAL > 2), LABELS[:400], np.round(TEST > 2))
    with warns("shortlist_keeps_all"):
        assert result.shortlist(300).size == 800


@pytest.mark.parametrize("confidence", [None, 0.8])
def test_the_n_named_for_short_bands_fills_them(confidence):
    (advice,) = advice_of(with_sample, 40, bands=(100,), confidence=confidence)
    assert not advice_of(with_sample, advice.fields["needed"], bands=(100,), confidence=confidence)
    assert has(advice_of(with_sample, 40, bands=(5,), confidence=confidence)[0], "too_few_items", needed=None)


def test_testing_each_rank_first_changes_no_verdict_on_a_sample(monkeypatch):
    def suspects():
        for seed, lean in enumerate(np.linspace(0, 0.6, 80)):
            scores = np.arange(300.0)
            order = np.argsort(np.random.default_rng(seed).random(300) + lean * scores / 300)
            cal, test = scores[order[:60]], scores[order[60:]]
            with tcpr.collected_warnings() as advice:
                tcpr.from_scores(cal, cal, test)
            yield "not_random" in codes(advice)

    found = list(suspects())
    monkeypatch.setattr("tcpr_plugins.pool.advice._SMALL_POOL", 0)
    assert found == list(suspects())
    assert 20 < sum(found) < 60
