"""An audit with top_k: the certified depth, the verdict, and what is said of them."""

import html
import json
import pickle

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.base.streams import random_stream
from tests.audit.slow_depth import slow_depth
from tests.messages import warns
from tests.pools import HARD_POOLS, heavy_ties
from tests.teacher.teachers import SIZE, STUDENTS, TRUTH, Teacher, X, calibrator

pytestmark = pytest.mark.filterwarnings("ignore:.*far down its list")


def hiding(truth, rows, seed=0):
    """A perfect student, but for `rows`, which lie at random in the lower half of its list."""
    scores = truth.copy()
    scores[rows] = np.random.default_rng(seed).uniform(truth.min(), np.median(truth), len(rows))
    return scores


def found_of_top(truth, scores, k, depth):
    """Count the top k within `depth`, if the student's ties are broken against them."""
    top = np.lexsort((-scores, -truth))[:k]
    return sum((scores >= scores[row]).sum() <= depth for row in top)


@pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")
@pytest.mark.parametrize("name", HARD_POOLS)
def test_the_depth_equals_its_slow_twin(name):
    scores, truth = HARD_POOLS[name](600)
    students = {"one": scores, "other": scores.round(-1 if np.ptp(scores) > 100 else 1)}
    for seed, (budget, k, recall) in enumerate(
        [(200, 80, 0.8), (400, 30, 0.9), (40, 50, 0.9), (90, 600, 0.5)]
    ):
        made = tcpr.DistillationCalibrator(truth, None, budget, seed)
        audit = made.audit(students, confidence=0.9, top_k=k, recall=recall)
        for each, column in students.items():
            assert audit[each].depth == slow_depth(truth, column, made.sampled, k, recall, 0.9, students=2)


@pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")
@pytest.mark.parametrize("grades", [2, 5])
def test_the_depth_equals_its_slow_twin_under_each_rule_for_tied_labels(grades):
    depths = {"model": [], "random": []}
    for seed in range(4):
        latent, noise = np.random.default_rng(seed).normal(size=(2, 600))
        truth, student = np.digitize(latent, np.linspace(-1, 0.5, grades - 1)), (latent + noise / 2).round(1)
        made = tcpr.DistillationCalibrator(truth, None, 250, seed)
        for ties, keys in [("model", None), ("random", random_stream(seed, "label ties", 0).random(250))]:
            depths[ties].append(made.audit({"s": student}, top_k=60, recall=0.8, ties=ties)["s"].depth)
            assert depths[ties][-1] == slow_depth(truth, student, made.sampled, 60, 0.8, 0.95, keys=keys)
    assert max(depths["model"]) < min(depths["random"])


def test_no_depth_is_below_k_though_fewer_rows_hold_the_recall():
    found = calibrator(budget=800).audit({"copy": TRUTH}, top_k=200, recall=0.3)["copy"]
    assert found.depth == found.estimated_depth == 200


@pytest.mark.parametrize(
    ("ties", "rule"),
    [
        ("model", "where the teacher's scores are equal, the student's order counts as the true order"),
        ("random", "where the teacher's scores are equal, a random order counts as the true order"),
    ],
)
def test_the_guarantee_lists_its_conditions_and_the_rule_for_ties(ties, rule):
    audit = calibrator(budget=500).audit(STUDENTS, top_k=100, ties=ties)
    assert audit.guarantee.splitlines() == [
        "With probability at least 95%, the student's rank differs from the teacher's by at most the "
        "certified error for at least 90% of the 500 unsampled rows, and the student's list, cut at the "
        "certified depth, includes at least 90% of the teacher's top 100. This holds if:",
        "- no student was trained or chosen on the sampled rows",
        "- the budget, the seed and the options were chosen before looking at the sample",
        "- for the rank error, rows with equal student scores are ranked in random order",
        f"- {rule}",
    ]
    assert audit["near"].guarantee.splitlines()[1:] == audit.guarantee.splitlines()[1:]
    assert f"<li>{html.escape(rule)}</li>" in audit._repr_html_()


def test_one_confidence_covers_every_depth_and_error_on_the_hard_pool_and_would_not_unsplit():
    truth, runs = -np.arange(1000.0), 80
    # Each hides one row too many of the top 100, and other rows than the rest do.
    students = {str(at): hiding(truth, np.arange(at, 100, 9)[:11], at) for at in range(4)}
    together = alone = 0
    for seed in range(runs):
        made = tcpr.DistillationCalibrator(truth, None, 300, seed)
        audit = made.audit(students, confidence=0.7, top_k=100)
        together += any(
            found_of_top(truth, students[name], 100, each.depth) < 90
            or np.mean(each.rank_errors(truth[made.unsampled]) > each.max_rank_error) > 0.1
            for name, each in audit.items()
        )
        # At this confidence one depth gets the whole risk of 0.3.
        depths = {
            name: made.audit({name: students[name]}, confidence=0.4, top_k=100)[name].depth
            for name in students
        }
        alone += any(found_of_top(truth, students[name], 100, depth) < 90 for name, depth in depths.items())
    assert 0 < together <= 0.3 * runs < alone


@pytest.mark.parametrize("teacher_ties", [True, False])
def test_the_depth_holds_under_heavy_ties_however_they_are_broken(teacher_ties):
    scores, truth = heavy_ties(1000)
    truth = truth if teacher_ties else truth + np.linspace(0, 0.5, 1000)
    depths = [
        tcpr.DistillationCalibrator(truth, None, 300, seed)
        .audit({"tied": scores}, confidence=0.8, top_k=100)["tied"]
        .depth
        for seed in range(80)
    ]
    assert np.mean([found_of_top(truth, scores, 100, depth) < 90 for depth in depths]) <= 0.1
    assert np.median(depths) < truth.size  # The whole list would hold too.


def test_with_random_ties_a_student_must_find_any_of_the_tied_rows():
    grades = 1.0 * (np.argsort(np.argsort(-TRUTH)) < 400)
    made = tcpr.DistillationCalibrator(grades, None, 500)
    depths = [made.audit({"fine": TRUTH}, top_k=100, ties=ties)["fine"].depth for ties in ("model", "random")]
    assert depths[0] < 150 < 340 < depths[1] <= 400


def test_ranks_as_labels_give_the_same_depth():
    ranks = np.argsort(np.argsort(-TRUTH)) + 1
    by_rank = tcpr.DistillationCalibrator(ranks, None, 500).audit(STUDENTS, top_k=100, y_is_rank=True)
    by_score = calibrator(budget=500).audit(STUDENTS, top_k=100)
    assert (by_rank["near"].depth, by_rank.best_rows) == (by_score["near"].depth, by_score.best_rows)


def test_a_student_must_meet_both_claims():
    order = np.argsort(-TRUTH)
    students = {
        "near": STUDENTS["near"],
        "bad head": hiding(TRUTH, order[:30]),
        "bad tail": np.where(TRUTH > 0, TRUTH, -np.abs(X[:, 2])),
    }
    audit = calibrator(budget=600).audit(students, tolerance=0.1, top_k=100)
    assert [each.shortfalls for each in audit.values()] == [{}, {"depth": False}, {"rank error": False}]
    assert [each.verdict for each in audit.values()] == ["passed", "not good enough", "not good enough"]
    depth = audit["near"].depth
    assert (
        f"'near' passes: its first {depth} rows include at least 90% of the teacher's top 100."
    ) in audit.verdict
    plain = json.loads(json.dumps(audit.to_dict(), allow_nan=False))
    assert (plain["top_k"], plain["max_depth"], plain["students"]["near"]["depth"]) == (100, 200, depth)
    assert audit.to_frame().loc["near", "depth"] == depth
    for limit in (depth, depth - 1):
        again = calibrator(budget=600).audit(students, tolerance=0.1, top_k=100, max_depth=limit)
        assert again["near"].passed == (limit == depth)


def test_a_larger_budget_is_ruled_out_only_for_the_claim_that_it_cannot_help():
    buried, far = hiding(TRUTH, np.argsort(-TRUTH)[:30]), X[:, 2]
    made = calibrator(budget=600)
    assert made.audit({"s": buried}, tolerance=0.1, top_k=100).verdict.endswith("not help with its depth.")
    assert made.audit({"s": far}).verdict.endswith("not help with its rank error.")
    assert made.audit({"s": far}, top_k=100).verdict.endswith("not help with its rank error or its depth.")
    with warns("too_few_for_depth"):
        audit = calibrator().audit({"s": np.where(TRUTH > 0, TRUTH, -np.abs(far))}, top_k=20)
    assert "too small to certify a depth" in audit.verdict
    assert audit.verdict.endswith("not help with its rank error.")


def test_the_two_claims_share_the_risk():
    audit = calibrator(budget=500).audit(STUDENTS, confidence=0.9, top_k=100)
    assert audit["near"].intervals.options.confidence == 0.95


def test_too_small_a_sample_is_announced_before_the_teacher_is_paid_with_a_budget_that_does():
    teacher = Teacher()
    with pytest.raises(tcpr.CalibrationWarning) as raised:
        calibrator(teacher).audit(STUDENTS, top_k=100)
    assert teacher.seen == []
    least = raised.value.fields["budget"]
    with warns("too_few_for_depth", budget=least) as heard:
        audit = calibrator(budget=least - 1).audit(STUDENTS, tolerance=0.2, top_k=100)
    assert heard == list(audit.notes)
    assert (audit["near"].depth, audit["near"].verdict) == (None, "needs more budget")
    assert pickle.loads(pickle.dumps(audit))["near"].budget_needed == audit["near"].budget_needed >= least
    assert calibrator(budget=least).audit(STUDENTS, tolerance=0.2, top_k=100).passed


@pytest.mark.parametrize(
    ("layout", "keywords", "message"),
    [
        ({}, {"top_k": 0}, "top_k must be an integer"),
        ({}, {"top_k": 0.1}, "top_k must be an integer"),
        ({}, {"top_k": SIZE + 1}, "exceeds the pool"),
        ({}, {"top_k": 50, "recall": 90}, "recall"),
        ({}, {"top_k": 50, "max_depth": 49}, "at least top_k"),
        ({}, {"top_k": 50, "confidence": None}, "needs a confidence"),
        ({}, {"top_k": 50, "delta": 0.03}, "2 rank errors and depths share"),
        ({}, {"max_depth": 100}, "Pass top_k too"),
        ({}, {"recall": 0.8}, "Pass top_k too"),
        ({"group": [10] * 100}, {"top_k": 3}, "rerank_depth"),
    ],
)
def test_bad_options_are_refused_before_the_teacher_is_paid(layout, keywords, message):
    teacher = Teacher()
    with pytest.raises(tcpr.InputError, match=message):
        calibrator(teacher, **layout).audit(STUDENTS, **keywords)
    assert teacher.seen == []


def test_an_engine_cannot_pass_a_student_whose_depth_it_left_out():
    terms = tcpr.AuditTerms.parse(["a"], 1000, 500, 0.1, top_k=100, confidence=0.9)
    with pytest.raises(tcpr.InputError, match="needs a depth"):
        tcpr.Audit.conclude(terms, [tcpr.StudentAudit("a", None, 5, 1.0, 100)], {}, np.arange(500))


def test_a_depth_that_rests_on_the_teachers_ties_says_so():
    made = tcpr.DistillationCalibrator(1.0 * (TRUTH > 2.7), None, 500)
    with warns("mostly_tied"):
        audit = made.audit({"noise": X[:, 2]}, tolerance=0.1, top_k=200)
    assert "top 200, if the teacher's many ties are broken in its favour." in audit.verdict


def test_the_whole_top_can_be_asked_for():
    found = tcpr.plan(SIZE, top_k=20, recall=1)
    made = calibrator(budget=found.budget)
    depth = made.audit(STUDENTS, top_k=20, recall=1)["near"].depth
    assert depth == slow_depth(TRUTH, STUDENTS["near"], made.sampled, 20, 1, 0.95) < 40
    assert found.shortlist_labels == SIZE


def test_an_audit_of_a_few_students_fits_on_a_screen():
    students = {
        f"student {name}": TRUTH + noise * X[:, 2] for name, noise in zip("abc", (0, 0.1, 1), strict=True)
    }
    audit = calibrator(budget=500).audit(students, top_k=100, costs=dict.fromkeys(students, 1))
    lines = repr(audit).splitlines()
    assert (audit.notes, len(lines) <= 24, max(map(len, lines)) <= 100) == ((), True, True)
