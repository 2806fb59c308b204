"""`top_k` as its user meets it: what is paid, what is said, and what comes back."""

import json
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import lightgbm as lgb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch

import tcpr_plugins as tcpr
from tcpr_plugins.core.top_k.recall import least_calls
from tests.messages import codes, refuses, shows, warns
from tests.teacher.teachers import SIZE, STUDENTS, TRUTH, Teacher, X, calibrator, raising

ROOT = Path(__file__).parents[2]
K, ROUGH = 100, TRUTH + 0.6 * X[:, 2]
LEAST = least_calls(SIZE, K, 0.9, 0.95)


def find(teacher=None, student=ROUGH, rows=X, **keywords):
    keywords = {"k": K, "batch_size": 50, "teacher_name": "big", "progress": False, **keywords}
    return tcpr.top_k(Teacher() if teacher is None else teacher, student, rows, **keywords)


def outcome(best):
    return best.rows.tolist(), best.scores.tolist(), best.calls, best.certified


@pytest.fixture(scope="module")
def whole():
    return find()


def test_each_row_is_paid_for_once_and_the_best_of_them_come_back():
    teacher = Teacher()
    best = find(teacher)
    assert LEAST < best.calls == best.paid == len(teacher.seen) == len(set(teacher.seen)) < SIZE
    assert best.rows.tolist() == sorted(teacher.seen, key=lambda row: -TRUTH[row])[:K]
    assert max(map(len, teacher.batches)) == 50
    assert best.certified
    assert best.guarantee == (
        "With 95% confidence, these rows include at least 90 of the teacher's true top 100 (a recall of "
        "90%). This holds if:\n"
        "- the student was not trained or tuned on the random sample that this seed draws\n"
        "- the options and the seed were chosen before looking at that sample\n"
        "- where the teacher's scores are equal, the student's order counts as the true order"
    )


def test_the_batch_size_and_the_form_of_the_models_change_nothing(whole):
    for best in (
        find(batch_size=7),
        find(TRUTH, rows=None),
        find(student=lambda rows: rows[:, 1] + 0.6 * rows[:, 2]),
        find(student=(lambda view: [float(text) for text in view], [str(each) for each in ROUGH])),
        find(student=tcpr.value_algorithm(lambda rows: -rows[:, 1] - 0.6 * rows[:, 2], returns_ranks=True)),
    ):
        assert outcome(best) == outcome(whole)


def test_a_step_taken_from_x_in_parts_makes_the_same_calls(monkeypatch, whole):
    at_once, in_parts = Teacher(), Teacher()
    find(at_once)
    monkeypatch.setattr("tcpr_plugins.teacher.model._ROWS_TAKEN", 120)
    assert outcome(find(in_parts)) == outcome(whole)
    assert list(map(list, in_parts.batches)) == list(map(list, at_once.batches))


@pytest.mark.parametrize(
    ("rows", "teacher"),
    [
        (pd.DataFrame(X, index=np.arange(SIZE)[::-1]), lambda rows: rows[1]),
        (pl.DataFrame(X, schema=list("abc")), lambda rows: rows["b"]),
        (scipy.sparse.coo_matrix(X), lambda rows: rows.toarray()[:, 1]),
        (X.tolist(), lambda rows: [row[1] for row in rows]),
        (torch.tensor(X), lambda rows: rows[:, 1]),
    ],
)
def test_rows_are_positions_in_any_container(tmp_path, whole, rows, teacher):
    assert outcome(find(teacher, (lambda _: ROUGH, rows), rows, cache=tmp_path)) == outcome(whole)


@pytest.mark.parametrize("make", [np.array, pd.DataFrame, torch.tensor])
def test_a_student_that_writes_into_its_rows_does_not_change_the_teachers(whole, make):
    def scaling_in_place(rows):
        rows *= -1
        return ROUGH

    assert outcome(find(lambda rows: np.asarray(rows)[:, 1], scaling_in_place, make(X.copy()))) == outcome(
        whole
    )


def test_the_least_cost_is_said_before_the_first_call_and_a_lower_budget_is_refused(tmp_path, capsys):
    with pytest.raises(ConnectionError):
        find(Teacher(1, raising(ConnectionError())), progress=True)
    assert f"at least {LEAST} teacher calls" in capsys.readouterr().err
    teacher = Teacher()
    with refuses("budget_too_small", least=LEAST):
        find(teacher, budget=LEAST - 1, cache=tmp_path)
    assert (teacher.seen, list(tmp_path.iterdir()), capsys.readouterr()) == ([], [], ("", ""))


def test_reruns_with_larger_budgets_go_on_to_the_same_answer_at_the_same_cost(tmp_path, whole):
    teacher = Teacher()
    for budget in (LEAST, LEAST + 1, (LEAST + whole.calls) // 2):
        best = find(teacher, budget=budget, cache=tmp_path)
        assert (best.certified, best.calls, len(teacher.seen)) == (False, budget, budget)
        assert best.rows.tolist() == sorted(teacher.seen, key=lambda row: -TRUTH[row])[:K]
        assert "no guarantee" in best.guarantee
        assert "not certified" in repr(best)
    assert outcome(find(teacher, budget=10**30, cache=tmp_path)) == outcome(whole)
    assert len(teacher.seen) == whole.calls
    again = find(teacher, cache=tmp_path)
    assert (outcome(again), again.paid, len(teacher.seen)) == (outcome(whole), 0, whole.calls)


@pytest.mark.parametrize("audited", [200, 800])
@pytest.mark.parametrize("audit_first", [True, False])
def test_one_cache_serves_an_audit_and_a_search(tmp_path, whole, audit_first, audited):
    teacher = Teacher()
    if not audit_first:
        assert outcome(find(teacher, cache=tmp_path)) == outcome(whole)
    calibrator(teacher, audited, cache=tmp_path).audit(STUDENTS)
    best = find(teacher, cache=tmp_path, budget=whole.calls)
    assert (best.certified, best.depth, best.sampled) == (True, whole.depth, whole.sampled)
    assert best.calls == len(teacher.seen) == len(set(teacher.seen))
    assert (best.calls == whole.calls) == (audited == 200)
    assert best.rows.tolist() == sorted(teacher.seen, key=lambda row: -TRUTH[row])[:K]


def test_a_cached_row_joins_the_answer_though_the_search_never_asks_for_it(tmp_path):
    sampled = tcpr.sample_positions(SIZE, 800)[600:]
    buried = sampled[TRUTH[sampled].argmax()]
    student = np.where(np.arange(SIZE) == buried, -9, TRUTH)
    assert buried not in find(student=student).rows
    calibrator(budget=800, cache=tmp_path).audit(STUDENTS)
    assert buried in find(student=student, cache=tmp_path).rows


def test_a_budget_neither_refuses_nor_stops_for_cached_rows(tmp_path, whole):
    teacher = Teacher()
    calibrator(budget=400, cache=tmp_path).audit(STUDENTS)
    with refuses("budget_too_small"):
        find(teacher, cache=tmp_path, budget=K // 2)
    assert teacher.seen == []
    assert 0 < find(cache=tmp_path, budget=K).paid < K
    find(cache=tmp_path)
    again = find(cache=tmp_path, budget=1)
    assert (again.certified, again.paid, again.depth) == (True, 0, whole.depth)


def test_a_cache_of_nearly_the_whole_pool_certifies_for_free(tmp_path):
    made = calibrator(budget=SIZE - 10, cache=tmp_path)
    best_known = made.sampled[np.argsort(-made.teacher_scores)[:K]]
    best = find(student=-TRUTH, cache=tmp_path, budget=1, verify=3)
    assert (best.rows.tolist(), best.certified, best.calls, best.paid) == (best_known.tolist(), True, 990, 3)


def test_a_student_chosen_by_an_audit_on_this_cache_shares_the_risk(tmp_path):
    with tcpr.collected_warnings():
        calibrator(cache=tmp_path).audit({"a": ROUGH, "b": TRUTH})
    best = find(cache=tmp_path)
    assert best.least_calls == least_calls(SIZE, K, 0.9, 0.975) > LEAST
    assert outcome(best) == outcome(find(confidence=0.975)) == outcome(find(chosen_among=2))
    assert [(note.code, note.fields) for note in best.notes] == [("chosen_student", {"among": 2})]
    assert find(cache=tmp_path, chosen_among=1).least_calls == LEAST


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_a_killed_search_costs_one_batch(tmp_path, whole):
    code = f"""
import os, signal, sys, tcpr_plugins as tcpr
from tests.teacher.teachers import TRUTH, Teacher, X
def die(scores):
    print(*teacher.seen[: -len(scores)], flush=True)
    os.kill(os.getpid(), signal.SIGKILL)
teacher = Teacher(10, die)
tcpr.top_k(teacher, TRUTH + 0.6 * X[:, 2], X, {K}, batch_size=50, teacher_name="big", cache=sys.argv[1])
"""
    done = subprocess.run([sys.executable, "-c", code, tmp_path], cwd=ROOT, capture_output=True, text=True)
    before, teacher = set(map(int, done.stdout.split())), Teacher()
    assert (done.returncode, len(before) > LEAST) == (-signal.SIGKILL, True)
    assert outcome(find(teacher, cache=tmp_path)) == outcome(whole)
    assert len(before) + len(teacher.seen) == len(before | set(teacher.seen)) == whole.calls


def test_a_bad_score_costs_its_own_row_alone(tmp_path, whole):
    teacher = Teacher(4, lambda scores: [np.nan, *scores[1:]])
    with refuses("no_score"):
        find(teacher, cache=tmp_path)
    assert outcome(find(teacher, cache=tmp_path)) == outcome(whole)
    assert len(teacher.seen) == whole.calls + 1


def test_an_unnamed_function_is_doubted_once_a_run_and_verify_checks_it(tmp_path):
    assert find(cache=tmp_path, teacher_name=None, verify=5).notes == ()
    with warns("unknown_teacher") as heard:
        best = find(cache=tmp_path, teacher_name=None, verify=5)
    assert (best.paid, best.notes) == (5, tuple(heard))
    with warns("unknown_teacher"), refuses("scores_differ"):
        find(lambda rows: rows[:, 2], cache=tmp_path, teacher_name=None, verify=5)


def test_a_booster_is_known_by_its_trees(tmp_path):
    big, other = (lgb.train({"verbose": -1}, lgb.Dataset(X, X[:, column]), 10) for column in (1, 2))
    first, again = (find(big, cache=tmp_path, teacher_name=None) for _ in range(2))
    assert first.scores.tolist() == big.predict(X[first.rows]).tolist()
    assert (outcome(again), again.paid, again.notes) == (outcome(first), 0, ())
    with refuses("other_teacher"):
        find(other, cache=tmp_path, teacher_name=None)


def test_a_reversed_student_is_named_early_and_still_gives_the_answer(capsys):
    best = find(student=-TRUTH, progress=True)
    assert codes(best.notes) == ["reversed_student"]
    assert best.notes[0] in capsys.readouterr().err
    assert best.certified
    assert np.isin(best.rows, np.argsort(-TRUTH)[:K]).sum() >= 90


@pytest.mark.parametrize(("size", "k"), [(1, 1), (7, 7), (7, 1)])
def test_a_tiny_pool_is_scored_whole(size, k):
    best = find(rows=X[:size], student=ROUGH[:size], k=k, recall=1)
    assert outcome(best)[::2] == (np.argsort(-TRUTH[:size])[:k].tolist(), size)


def test_pandas_objects_in_another_order_are_noticed():
    with warns("misaligned_index", names=("X", "student")):
        find(lambda rows: rows[1], pd.Series(ROUGH)[::-1], pd.DataFrame(X))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"k": 0}, "k must be an integer"),
        ({"k": 0.1}, "k must be an integer"),
        ({"k": SIZE + 1}, "more than the pool's 1,000 rows"),
        ({"max_score": "5"}, "max_score must be a finite number"),
        ({"max_score": np.inf}, "max_score must be a finite number"),
        ({"recall": 90}, "For 90%, pass 0.9"),
        ({"recall": True}, "recall must be a number"),
        ({"confidence": None}, "confidence must be a number"),
        ({"confidence": 1}, "confidence must lie"),
        ({"budget": 2.5}, "budget must be an integer"),
        ({"seed": -1}, "seed must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"chosen_among": 0}, "chosen_among must be"),
        ({"teacher_name": ""}, "one line of text"),
        ({"recal": 0.9}, "Did you mean 'recall'"),
        ({"student": STUDENTS}, "one model or column"),
        ({"student": ROUGH[1:]}, "student: its column of scores has 999 rows"),
        ({"student": lambda rows: rows[:, 1] * np.nan}, "student: .*NaN"),
        ({"rows": None}, "X is a NoneType"),
        ({"rows": []}, "X is empty"),
        ({"teacher": TRUTH, "cache": "unused"}, "teacher is a column"),
        ({"teacher": np.where(TRUTH > 1, np.nan, TRUTH)}, r"no finite score for row \d+"),
        ({"teacher": tcpr.value_algorithm(len, pool_level=True)}, "pool-level"),
    ],
)
def test_bad_input_is_refused_before_anything_is_paid(keywords, message):
    teacher = Teacher()
    with pytest.raises(tcpr.InputError, match=message):
        find(**{"teacher": teacher, **keywords})
    assert teacher.seen == []


def labelled_result():
    frame = pd.DataFrame(X, index=pd.Index([f"item {row}" for row in range(SIZE)], name="id"))
    return find(lambda rows: rows[1], rows=frame, teacher_name="<big>")


def test_the_result_reads_as_a_frame_as_text_and_as_json(whole):
    best = labelled_result()
    frame = best.to_frame()
    assert frame.index.tolist() == [f"item {row}" for row in whole.rows]
    assert frame.to_dict("list") == {"row": whole.rows.tolist(), "score": whole.scores.tolist()}
    assert shows(best, best.guarantee)
    assert "rows, certified (teacher: &lt;big&gt;)" in best._repr_html_()
    assert json.loads(json.dumps(best.to_dict()))["rows"] == whole.rows.tolist()


def test_a_saved_or_pickled_result_comes_back_whole(tmp_path):
    best = labelled_result()
    best.save(tmp_path / "best")
    for copy in (tcpr.load(tmp_path / "best"), pickle.loads(pickle.dumps(best))):
        assert (copy.to_dict(), repr(copy)) == (best.to_dict(), repr(best))
        assert copy.to_frame().equals(best.to_frame())
        assert not copy.rows.flags.writeable
    assert b"tcpr_plugins.selection" not in pickle.dumps(best)


def test_the_version_1_sample_opens_whole():
    best = tcpr.load(ROOT / "tests" / "samples" / "top_k_v1.tcpr")
    assert outcome(best) == ([49, 48, 47], [24.5, 24.0, 23.5], 49, True)
    assert (best.index.tolist(), best.teacher, best.recall) == (["r49", "r48", "r47"], "halves", 0.9)


def test_the_version_2_sample_opens_whole():
    best = tcpr.load(ROOT / "tests" / "samples" / "top_k_v2.tcpr")
    assert outcome(best) == ([49, 48, 47], [4.0, 4.0, 4.0], 3, True)
    assert (best.max_score, best.certain, best.failed, best.index[0]) == (4, 3, 0, "r49")


def test_a_student_s_index_is_checked_against_a_teacher_s_column_when_x_has_none():
    scores = pd.Series(np.random.default_rng(0).normal(size=500))
    with warns("misaligned_index") as heard:
        tcpr.top_k(scores, scores.sort_values(), np.zeros((500, 1)), k=50, progress=False)
    assert heard[0].fields["names"][1] == "student"


def test_a_code_for_a_failed_call_gets_a_note():
    student = np.random.default_rng(0).normal(size=2000)
    grades = np.where(np.arange(2000) % 5, np.digitize(student, [0, 1, 2]), -1)
    with warns("failure_code", score=-1):
        best = tcpr.top_k(grades, student, k=200, progress=False)
    assert codes(best.notes)[0] == "failure_code"


def test_a_dict_of_arrays_is_a_pool_for_a_search_an_audit_and_their_cache(tmp_path):
    rng = np.random.default_rng(0)
    X = {"tokens": rng.normal(size=(3000, 2)), "length": rng.normal(size=3000).tolist()}
    seen = []

    def teacher(rows):
        seen.extend(rows["length"])
        return rows["tokens"][:, 0] + 0.1 * np.array(rows["length"])

    truth, student = X["tokens"][:, 0] + 0.1 * np.array(X["length"]), X["tokens"][:, 0]
    paid = {"cache": tmp_path, "teacher_name": "judge", "progress": False}
    calibrator = tcpr.DistillationCalibrator(teacher, X, 300, **paid)
    assert np.array_equal(calibrator.teacher_scores, truth[calibrator.sampled])
    best = tcpr.top_k(teacher, student, X, k=200, **paid)
    assert np.array_equal(best.scores, truth[best.rows])
    assert best.calls == len(seen) == len(set(seen))
    with refuses("other_data"):
        tcpr.top_k(teacher, student, X | {"length": X["length"][::-1]}, k=200, **paid)
    with pytest.raises(tcpr.InputError, match="dict of arrays of one length"):
        tcpr.top_k(teacher, student, X | {"length": [1.0]}, k=200)
