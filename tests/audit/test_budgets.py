"""The plan and `budget_needed`, held against real audits."""

import inspect
import json
import pickle

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.core.top_k.recall import least_calls
from tests.pools import noisy

SIZE = 3000
PERFECT = np.arange(SIZE, dtype=float)


def audited(budget, seed, scores=PERFECT, truth=PERFECT, students=1, layout=None, **asked):
    made = tcpr.DistillationCalibrator(truth, None, budget, seed, **layout or {})
    with tcpr.collected_warnings():
        return made.audit({str(number): scores for number in range(students)}, **asked)


def passes(budget, runs=20, **asked):
    return sum(audited(budget, seed, **asked).passed for seed in range(runs))


@pytest.mark.parametrize(
    ("asked", "set_by"),
    [
        ({}, "tolerance"),
        ({"tolerance": 150, "students": 3, "confidence": None}, "tolerance"),
        ({"tolerance": 0.1, "method": "paper"}, "tolerance"),
        ({"tolerance": 0.9, "alpha": 0.02}, "alpha"),
        ({"top_k": 100}, "top_k"),
        ({"top_k": 200, "max_depth": 240, "tolerance": 0.1}, "max_depth"),
    ],
)
def test_a_perfect_student_passes_with_the_planned_budget_and_not_with_much_less(asked, set_by):
    found = tcpr.plan(SIZE, **asked)
    assert found.set_by == set_by
    assert passes(found.budget, **asked) >= 19
    assert passes(int(0.6 * found.budget), **asked) <= 17
    if set_by in ("alpha", "top_k"):
        assert passes(found.budget - 1, runs=2, **asked) == 0


def test_a_plan_has_an_audits_defaults():
    audit = inspect.signature(tcpr.DistillationCalibrator.audit).parameters
    shared = [
        each
        for name, each in inspect.signature(tcpr.plan).parameters.items()
        if name not in ("pool", "students", "max_score")
    ]
    assert [each.default for each in shared] == [audit[each.name].default for each in shared]


def test_a_plan_reads_well_and_prices_the_related_questions():
    found = tcpr.plan(SIZE, top_k=100)
    assert f"at least {found.budget:,} teacher calls" in found.guarantee
    assert "any depth at all for 90% of the teacher's top 100" in found.guarantee
    assert (
        found.top_k_calls == least_calls(SIZE, 100, 0.9, 0.95) == found.to_frame().loc["top_k_calls", "rows"]
    )
    assert all(f"{found.top_k_calls}" in text for text in (repr(found), found._repr_html_()))
    assert json.loads(json.dumps(found.to_dict()))["demands"] == found.demands
    assert pickle.loads(pickle.dumps(found)) == found
    for labels in (found.labels, found.labels - 1):
        rows = tcpr.sample_positions(SIZE, labels)
        with tcpr.collected_warnings() as advice:
            tcpr.from_scores(rows, rows, np.delete(PERFECT, rows), confidence=0.95)
        assert bool(advice) == (labels < found.labels)


def test_a_top_grade_lowers_the_cost_of_a_search_and_not_that_of_an_audit():
    plain, graded = tcpr.plan(SIZE, top_k=100), tcpr.plan(SIZE, top_k=100, max_score=5)
    grades = PERFECT // 500
    assert graded.top_k_calls == tcpr.top_k(grades, PERFECT, k=100, max_score=5, progress=False).calls == 100
    assert graded.to_frame().loc["top_k_sampled_calls", "rows"] == plain.top_k_calls
    assert (graded.demands, graded.to_dict()["max_score"]) == (plain.demands, 5)


def test_a_plan_calls_no_budget_the_least_if_a_smaller_one_can_pass():
    asked = {"top_k": 200, "max_depth": 240, "tolerance": 0.1}
    found = tcpr.plan(SIZE, **asked)
    floor = found.demands["top_k"]
    assert passes(found.budget // 2, **asked) > 0 == passes(floor - 1, runs=2, **asked)
    assert "at least" not in found.guarantee
    assert f"No student can pass with fewer than {floor}." in found.guarantee


def test_a_plan_says_when_no_audit_would_do():
    found = tcpr.plan(200, tolerance=0)
    assert (found.budget, found.set_by, found.top_k_calls) == (200, "tolerance", None)
    assert "all 200 rows" in found.guarantee
    assert "limit of 1,000,000 teacher calls" in tcpr.plan(10**8, top_k=10).guarantee


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"pool": 1}, "pool must be"),
        ({"pool": np.ones(9)}, "pool must be"),
        ({"students": 0}, "students must be"),
        ({"top_k": SIZE + 1}, "exceeds the pool"),
        ({"tolerance": 2.5}, "tolerance"),
        ({"max_score": 5}, "Pass top_k too"),
        ({"top_k": 5, "max_score": "5"}, "max_score must be a finite number"),
        ({"topk": 5}, "Did you mean 'top_k'"),
    ],
)
def test_bad_questions(asked, message):
    with pytest.raises(tcpr.InputError, match=message):
        tcpr.plan(**{"pool": SIZE, **asked})


@pytest.mark.parametrize(
    ("noise", "budget", "asked"),
    [
        (0, 10, {"tolerance": 0.05}),
        (0.05, 150, {"tolerance": 0.05}),
        (0.2, 200, {"tolerance": 0.3, "top_k": 200}),
        (0.05, 90, {"tolerance": 3, "layout": {"group": [15] * 200}}),
        (0.05, 90, {"tolerance": 0.1, "confidence": None, "layout": {"group": [10, 20] * 100}}),
    ],
)
def test_the_budget_needed_is_about_what_it_takes(noise, budget, asked):
    scores, truth = noisy(SIZE, noise)
    asked = {"scores": scores, "truth": truth, **asked}
    audits = [audited(budget, seed, **asked) for seed in range(100, 106)]
    audits = [audit for audit in audits if audit["0"].verdict == "needs more budget"]
    needed = [audit["0"].budget_needed for audit in audits]
    assert len(needed) >= 4
    assert f"of about {needed[0]:,}." in audits[0].verdict
    assert audits[0].to_dict()["students"]["0"]["budget_needed"] == needed[0]
    for share, fewest, most in [(1, 0.7, 1), (1 / 3, 0, 0.5)]:
        reruns = [audited(int(share * each), seed, **asked).passed for seed, each in enumerate(needed * 3)]
        assert fewest <= np.mean(reruns) <= most


def test_other_verdicts_name_no_budget():
    audit = tcpr.DistillationCalibrator(PERFECT, None).audit({"good": PERFECT, "bad": noisy(SIZE)[0]})
    assert [(each.verdict, each.budget_needed) for each in audit.values()] == [
        ("passed", None),
        ("not good enough", None),
    ]


@pytest.mark.parametrize(("size", "layout"), [(45, {}), (SIZE, {}), (SIZE, {"group": [2, 10] * 250})])
def test_the_budget_in_a_too_few_warning_does(size, layout):
    def notes(budget):
        return audited(budget, 0, PERFECT[:size], PERFECT[:size], layout=layout).notes

    needed = notes(10)[0].fields["budget"]
    assert f"budget of at least {needed}." in notes(10)[0]
    assert notes(needed) == ()
    assert notes(needed - 1)[0].code == ("too_few_queries" if layout else "too_few_items")
