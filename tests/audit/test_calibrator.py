import json
import time

import lightgbm as lgb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
import xgboost as xgb
from sklearn.linear_model import Ridge

import tcpr_plugins as tcpr
from tests.messages import warns
from tests.teacher.teachers import SIZE, STUDENTS, TRUTH, Teacher, X, calibrator, raising

NOISY = {"near": STUDENTS["near"], "far": X[:, 2]}


def test_the_teacher_scores_the_sample_once_in_batches():
    teacher = Teacher()
    made = calibrator(teacher, 230)
    assert teacher.seen == []
    made.audit(NOISY)
    made.audit(STUDENTS, score="value")
    assert list(map(len, teacher.batches)) == [50, 50, 50, 50, 30]
    assert sorted(teacher.seen) == made.sampled.tolist() == sorted(tcpr.sample_positions(SIZE, 230))
    assert made.teacher_scores.tolist() == TRUTH[made.sampled].tolist()
    assert sorted([*made.sampled, *made.unsampled]) == list(range(SIZE))


def test_intervals_are_those_of_the_other_rows_at_the_split_confidence():
    made = calibrator(seed=4)
    intervals = made.audit(NOISY, confidence=0.9)["near"].intervals
    scores, known, rest = NOISY["near"], made.sampled, made.unsampled
    expected = tcpr.from_scores(scores[known], TRUTH[known], scores[rest], confidence=0.95, seed=4)
    assert intervals.lower.tolist() == expected.lower.tolist()
    assert intervals.upper.tolist() == expected.upper.tolist()
    assert intervals.to_frame().index.tolist() == rest.tolist()


@pytest.mark.parametrize(
    ("students", "keywords", "message"),
    [
        ({}, {}, "students is empty"),
        ([TRUTH], {}, "map names to models"),
        ({"a": TRUTH, "b": object()}, {}, "student 'b': no adapter"),
        ({"b": "missing.txt"}, {}, "student 'b': there is no file"),
        ({"b": TRUTH[1:]}, {}, "student 'b'.* 999 rows"),
        ({"b": (lambda rows: rows, TRUTH[1:])}, {}, "student 'b': its own X"),
        ({"b": lambda rows: rows[:, 1] * np.nan}, {}, "student 'b'.*NaN"),
        ({"b": lambda rows: rows}, {}, "student 'b'.*1-D"),
        (STUDENTS, {"alpha": 10}, "alpha"),
        (STUDENTS, {"scor": "rank"}, "Did you mean 'score'"),
        (STUDENTS, {"envelope": "none"}, "envelope"),
        *((STUDENTS, {"tolerance": bad}, "tolerance") for bad in (1.0, 20.0, -1, True, np.nan, "2%", None)),
        (NOISY, {"delta": 0.025}, r"2 students share 1 - confidence = 0.05.*delta \(0.025\)"),
        (NOISY, {"delta": 0.05, "confidence": None}, "2 students share alpha"),
        (NOISY, {"costs": {"near": 1}}, "'far' has None"),
        (NOISY, {"costs": {"near": 1, "far": 2, "fra": 3}}, "Unknown student in costs"),
    ],
)
def test_bad_input_is_refused_before_the_teacher_is_paid(students, keywords, message):
    teacher = Teacher()
    with pytest.raises(tcpr.InputError, match=message):
        calibrator(teacher).audit(students, **keywords)
    assert teacher.seen == []


@pytest.mark.parametrize(
    ("teacher", "rows", "keywords", "message"),
    [
        (Teacher(), X, {"budget": SIZE}, "below the number of rows"),
        (Teacher(), X, {"batch_size": 0}, "batch_size"),
        (Teacher(), X, {"teacher_name": 3}, "teacher_name"),
        (Teacher(), X, {"cache": True}, "cache must be the path"),
        (Teacher(), iter(X), {}, "rows cannot be sampled"),
        (Teacher(), [], {}, "X is empty"),
        (object(), X, {}, "teacher: no adapter"),
        (tcpr.value_algorithm(Teacher(), returns_ranks=True), X, {}, "teacher: a pool-level"),
        (TRUTH, X, {"cache": "unused"}, "teacher is a column"),
        (TRUTH[1:], X, {}, "999 rows"),
        (np.where(TRUTH > 0, TRUTH, np.nan), None, {}, "no finite score"),
    ],
)
def test_bad_calibrators(teacher, rows, keywords, message):
    with pytest.raises(tcpr.InputError, match=message):
        tcpr.DistillationCalibrator(teacher, rows, **{"budget": 200, **keywords})


def test_an_explicit_delta_is_each_students_own():
    audit = calibrator().audit(NOISY, delta=0.02)
    assert [(each.intervals.delta, each.intervals.options.confidence) for each in audit.values()] == [
        (0.02, 0.975)
    ] * 2


def test_tolerance_is_a_share_or_a_number_of_ranks():
    made = calibrator()
    error = made.audit(STUDENTS)["near"].max_rank_error
    for tolerance in (error, np.int32(error), error / SIZE, np.float32(error / SIZE)):
        assert made.audit(STUDENTS, tolerance=tolerance)["near"].passed is True
    for tolerance in (error - 1, (error - 0.5) / SIZE, 0.0):
        assert made.audit(STUDENTS, tolerance=tolerance)["near"].passed is False


def test_the_estimate_tells_a_small_budget_from_a_poor_student():
    small, large = (calibrator(budget=budget).audit(NOISY, tolerance=30) for budget in (100, 700))
    assert [student.verdict for student in small.values()] == ["needs more budget", "not good enough"]
    assert [student.verdict for student in large.values()] == ["passed", "not good enough"]
    assert (small.cheapest, large.cheapest, large.passed) == (None, "near", False)
    assert "'near' might pass with a budget of about" in small.verdict


def test_the_cheapest_passing_student_is_named():
    def slow(rows):
        time.sleep(0.2)
        return rows[:, 1]

    students = {"given": TRUTH, "slow": slow, "fast": lambda rows: rows[:, 1], "bad": lambda rows: rows[:, 2]}
    audit = calibrator().audit(students, tolerance=0.2)
    assert audit.cheapest == "fast"
    assert "the cost of 'given' is not known" in audit.verdict
    assert audit["slow"].seconds_per_row >= 0.2 / SIZE
    assert audit.teacher_seconds_per_row > 0
    costs = {"given": 5, "slow": 2, "fast": 3, "bad": 1}
    assert calibrator().audit(students, tolerance=0.2, costs=costs).cheapest == "slow"


def test_the_frame_the_dict_and_the_text_agree():
    audit = calibrator(teacher_name="big").audit(NOISY, tolerance=0.2)
    frame, plain = audit.to_frame(), json.loads(json.dumps(audit.to_dict(), allow_nan=False))
    for name, student in audit.items():
        assert frame.loc[name, "max_rank_error"] == plain["students"][name]["max_rank_error"]
        assert frame.loc[name, "max_rank_error"] == student.max_rank_error
        assert f" {student.max_rank_error} " in repr(audit)
    assert frame["passed"].tolist() == [True, False]
    assert (plain["teacher"]["name"], plain["tolerance"], plain["cheapest"]) == ("big", 200, "near")


def test_a_copy_of_a_five_grade_teacher_passes_and_a_constant_does_not():
    grades = np.sort(np.random.default_rng(0).choice(5, 10_000, p=[0.5, 0.3, 0.1, 0.07, 0.03]))
    students = {"copy": grades, "constant": np.zeros(grades.size)}
    with warns("constant_scores", students=("constant",)):
        audit = tcpr.DistillationCalibrator(grades, None).audit(students)
    assert (audit["copy"].passed, audit["constant"].verdict) == (True, "not good enough")
    assert len(audit.notes) == 1


def test_too_small_a_budget_certifies_nothing_and_warns_once():
    with warns("too_few_items", students=("near", "far")) as caught:
        audit = calibrator(budget=10).audit(NOISY)
    assert len(caught) == 1
    assert audit["near"].max_rank_error == SIZE - 1


def test_frameworks_mix_and_each_has_its_own_view(tmp_path):
    features, texts = X[:, 1:], [f"item {row}" for row in range(SIZE)]
    train = np.random.default_rng(1).normal(size=(2000, 2))
    lgb.train({"verbose": -1}, lgb.Dataset(train, train[:, 0]), 30).save_model(tmp_path / "small.txt")
    network = torch.nn.Linear(2, 1)
    network.weight.data = torch.tensor([[1.0, 0.0]])
    students = {
        "file": (tmp_path / "small.txt", features),
        "xgboost": (xgb.XGBRegressor(n_estimators=20).fit(train, train[:, 0]), features),
        "sklearn": (Ridge().fit(train, train[:, 0]), features),
        "torch": (network, torch.tensor(features)),
        "text": lambda rows: [TRUTH[int(text.split()[1])] for text in rows],
        "column": pl.Series(TRUTH),
    }
    audit = tcpr.DistillationCalibrator(students["text"], texts, 500).audit(students, tolerance=0.1)
    assert audit.passed
    assert list(audit) == list(students)


@pytest.mark.parametrize(
    ("rows", "read"),
    [
        (pd.DataFrame({"x": TRUTH}, index=[f"id{row}" for row in range(SIZE)]), lambda rows: rows["x"]),
        (pl.DataFrame({"x": TRUTH}), lambda rows: rows["x"]),
        (pa.table({"x": TRUTH}), lambda rows: rows["x"]),
        (scipy.sparse.coo_array(X), lambda rows: rows.toarray()[:, 1]),
        (torch.tensor(X), lambda rows: rows[:, 1]),
        (torch.utils.data.TensorDataset(torch.tensor(TRUTH)), lambda rows: [row[0].item() for row in rows]),
        ([{"x": value} for value in TRUTH], lambda rows: [row["x"] for row in rows]),
    ],
)
def test_rows_reach_the_teacher_in_their_own_container(rows, read, tmp_path):
    made = tcpr.DistillationCalibrator(read, rows, 200, cache=tmp_path / "cache", batch_size=64)
    index = made.audit({"copy": read})["copy"].intervals.to_frame().index
    assert made.teacher_scores.tolist() == TRUTH[made.sampled].tolist()
    assert list(index) == list(
        rows.index[made.unsampled] if isinstance(rows, pd.DataFrame) else made.unsampled
    )


def test_a_pool_level_student_sees_the_whole_pool_once():
    calls = []

    def ranks(rows):
        calls.append(len(rows))
        return np.argsort(np.argsort(-rows[:, 1])) + 1

    audit = calibrator().audit({"ranks": tcpr.value_algorithm(ranks, returns_ranks=True), "scores": TRUTH})
    assert calls == [SIZE]
    assert audit["ranks"].intervals.lower.tolist() == audit["scores"].intervals.lower.tolist()


def test_a_student_that_writes_into_x_does_not_change_the_teachers_rows():
    def careless(rows):
        rows *= -1
        return -rows[:, 1]

    made = tcpr.DistillationCalibrator(Teacher(), X.copy(), 200)
    made.audit({"careless": careless})
    assert made.teacher_scores.tolist() == TRUTH[made.sampled].tolist()


def test_finished_batches_survive_an_error_without_a_cache():
    teacher = Teacher(3, raising(ConnectionError()))
    made = calibrator(teacher)
    with pytest.raises(ConnectionError):
        made.audit(STUDENTS)
    made.audit(STUDENTS)
    assert len(teacher.seen) == 250


@pytest.mark.parametrize("blank", [np.nan, None, pd.NA])
def test_a_teacher_that_ran_elsewhere_gives_the_same_audit(blank):
    column = [blank] * SIZE
    for row in tcpr.sample_positions(SIZE, 200):
        column[row] = TRUTH[row]
    expected = calibrator().audit(STUDENTS)["near"]
    for made in (
        tcpr.DistillationCalibrator.from_scores(column),
        tcpr.DistillationCalibrator(column, X, 200),
    ):
        found = made.audit(STUDENTS)["near"]
        assert found.max_rank_error == expected.max_rank_error
        assert found.intervals.lower.tolist() == expected.intervals.lower.tolist()


def test_given_rows_that_are_no_random_sample_are_called_out():
    made = tcpr.DistillationCalibrator.from_scores(np.where(TRUTH > 0.5, TRUTH, np.nan))
    with warns("not_random"):
        made.audit(STUDENTS)
    with pytest.raises(tcpr.InputError, match="there is no X"):
        made.audit({"model": Teacher()})


def test_our_own_sample_is_never_called_not_random():
    made = calibrator()
    unlucky = TRUTH + 10 * np.isin(np.arange(SIZE), made.sampled)
    assert made.audit({"unlucky": unlucky}).notes == ()


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([np.nan] * 3, "is blank"),
        ([1, 2, 3], "no blank"),
        ([1, np.inf, None], "infinite"),
        (["a", None], "numbers"),
    ],
)
def test_bad_teacher_columns(column, message):
    with pytest.raises(tcpr.InputError, match=message):
        tcpr.DistillationCalibrator.from_scores(column)


@pytest.mark.parametrize(("layout", "tolerance"), [({}, 0.03), ({"group": [100] * 500}, 0.06)])
def test_a_pass_against_a_mostly_tied_teacher_is_called_empty(tmp_path, layout, tolerance):
    rng = np.random.default_rng(0)
    grades, students = rng.choice(5, 50_000, p=[0.99] + [0.0025] * 4), {"noise": rng.normal(size=50_000)}
    made = tcpr.DistillationCalibrator(grades, None, 5000, **layout)
    with warns("mostly_tied"):
        audit = made.audit(students, tolerance=tolerance)
    assert (audit.passed, audit.noise_passes, len(audit.notes)) == (True, True, 1)
    for text in (audit.verdict, audit.to_html(tmp_path / "audit.html").read_text(encoding="utf-8")):
        assert "random scores could pass too" in text
        assert "can stand in" not in text
    for cure in ({"ties": "random"}, {"alpha": 0.005}, {"tolerance": 0.002}):
        cured = made.audit(students, **{"tolerance": tolerance, **cure})
        assert (cured.passed, cured.noise_passes) == (False, False)


def test_a_wide_tolerance_is_not_blamed_on_ties():
    assert calibrator().audit(NOISY, tolerance=0.95).notes == ()


def test_a_teachers_code_for_failure_is_not_to_be_left_out():
    grades = np.where(X[:, 2] > 1.5, -1, TRUTH.round().clip(-2, 2) + 2)
    with warns("unjudged_label", label=-1) as heard:
        tcpr.DistillationCalibrator(grades, None, 300).audit({"copy": grades})
    assert "score those rows again" in heard[0]
