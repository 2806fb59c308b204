"""The default method is so cautious that simulations miss real slips. Equality with its twin does not."""

import numpy as np
import pytest
from scipy import stats

import tcpr_plugins as tcpr
from tcpr_plugins.core.threshold.delta_shares import ADAPTIVE
from tcpr_plugins.core.threshold.screen_plans import Band, screen_plan
from tests.pool.slow_method import confident_checks, mean_checks, order_statistic, shortlist, solve
from tests.pools import every_split, noisy

CONFIDENT = {"confidence": 0.9}
# The part that binds, and where: n, m, the model's noise and the options.
CASES = [
    ("envelope", 120, 500, 5.0, CONFIDENT),
    ("grid", 300, 700, 0.03, CONFIDENT),
    ("screen", 400, 1200, 0.05, CONFIDENT),
    ("failures", 400, 1200, 0.2, CONFIDENT),
    ("swap", 150, 600, 0.01, CONFIDENT),
    ("screen", 400, 600, 0.05, {**CONFIDENT, "bands": (30, 400)}),
    ("envelope", 120, 500, 5.0, {}),
    ("main", 300, 700, 0.3, {}),
    ("backstop", 300, 700, 0.03, {}),
    ("sign", 300, 700, 0.3, {"alpha": 0.2, "delta": 0.04}),
    ("swap", 150, 600, 0.01, {}),
    ("screen", 400, 600, 0.1, {"bands": (15, 60, 400)}),
    ("spare", 300, 700, 0.03, {}),
    ("screen", 300, 40, 0.1, {"alpha": 0.3, "bands": (100,)}),
]


@pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")
@pytest.mark.parametrize("score", ["rank", "value"])
@pytest.mark.parametrize(("part", "n", "m", "noise", "options"), CASES, ids=str)
def test_the_call_equals_the_page(part, n, m, noise, options, score):
    scores, labels = noisy(n + m, noise)
    result = tcpr.from_scores(scores[:n], labels[:n], scores[n:], score=score, **options)
    expected = solve(scores, labels, n, score=score, **options)
    assert {name: getattr(result, name).tolist() for name in expected} == expected
    if score == "rank":
        assert solve(scores, labels, n, without=part, **options) != expected


def tied(size, noise, score_step, label_step):
    """Scores and labels in steps, so that each has ties that the other splits."""
    scores, labels = noisy(size, noise)
    return np.round(scores / score_step), np.round(labels / label_step)


@pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")
@pytest.mark.parametrize("ties", ["model", "random"])
@pytest.mark.parametrize(
    ("steps", "options"),
    [
        ((0.5, 0.01), {}),
        ((0.5, 0.07), {**CONFIDENT, "seed": 3}),
        ((0.2, 0.15), {"bands": (200,), "alpha": 0.2}),
        ((0.05, 0.3), {"score": "value"}),
    ],
    ids=str,
)
def test_the_call_equals_the_page_with_tied_scores_and_labels(steps, options, ties):
    (scores, labels), n, options = tied(700, 0.05, *steps), 200, {**options, "ties": ties}
    result = tcpr.from_scores(scores[:n], labels[:n], scores[n:], **options)
    expected = solve(scores, labels, n, **options)
    assert {name: getattr(result, name).tolist() for name in expected} == expected
    if steps[0] == 0.5:  # The pool is one on which ordering tied scores by label would show.
        assert solve(scores, labels, n, without="keys", **options)["upper"] != expected["upper"]


def test_the_shortlist_equals_the_page_with_tied_scores_and_labels():
    (scores, labels), n, found = tied(1500, 0.3, 0.1, 1), 600, {}
    for ties in ("model", "random"):
        result = tcpr.from_scores(scores[:n], labels[:n], scores[n:], ties=ties, seed=2)
        for k, recall in ((200, 0.9), (300, 0.7)):
            found[ties] = result.shortlist(k, recall).tolist()
            assert found[ties] == shortlist(scores, labels, n, k, recall, ties=ties, seed=2).tolist()
    assert len(found["model"]) < len(found["random"]) < 900


@pytest.mark.parametrize(("alpha", "confidence"), [(0.1, None), (0.03, None), (0.45, None), (0.1, 0.9)])
@pytest.mark.parametrize(
    ("n", "m", "members"), [(40, 7, 47), (2000, 8000, 10_000), (2000, 8000, 300), (900, 100, 250)]
)
def test_the_levels_equal_the_page(n, m, members, alpha, confidence):
    """A slip of a few percent in a level seldom moves an interval, so the levels are compared too."""
    size, delta, law = n + m, 0.002, stats.hypergeom(n + m, n, members)
    for a in {int(law.ppf(level)) for level in (0.001, 0.01, 0.5, 0.99, 0.9999)}:
        plan = screen_plan(Band(n, m, a, members - a), alpha, confidence, delta, ADAPTIVE)
        if order_statistic(a, members - a, alpha, confidence, delta) > a:
            assert plan.misses < 0
            continue
        if confidence is None:
            expected = mean_checks(n, size, members, a, alpha, delta)
        else:
            expected = confident_checks(n, size, members, a, alpha, confidence, delta)
        assert list(plan.checks) == [pytest.approx(check, rel=1e-8) for check in expected.values()]


@pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_mean_fcp_over_every_split_where_the_method_is_tight(seed):
    """With one test item the envelope costs almost nothing, so an order statistic one too low shows."""
    scores, labels = np.random.default_rng(seed).normal(size=(2, 60))
    fcps = [
        tcpr.from_scores(scores[cal], labels[cal], scores[test], alpha=0.101, delta=0.001, score="value")
        .evaluate(labels[test])
        .fcp
        for cal, test in every_split(60, 59)
    ]
    assert np.mean(fcps) <= 0.101
