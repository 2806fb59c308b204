"""`select` as its user meets it: what is paid, what is said, and what comes back."""

import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.io.saved.archive import write_archive
from tests.messages import codes, shows, warns
from tests.teacher.teachers import SIZE, STUDENTS, TRUTH, Teacher, X, calibrator

ROUGH = TRUTH + 0.6 * X[:, 2]


def select(teacher=None, student=ROUGH, rows=X, **keywords):
    keywords = {"at_least": 1, "batch_size": 50, "teacher_name": "big", "progress": False, **keywords}
    return tcpr.select(Teacher() if teacher is None else teacher, student, rows, **keywords)


def outcome(found):
    return found.rows.tolist(), found.scores.tolist(), found.calls, found.certified


def passing(rows):
    return sorted((row for row in rows if TRUTH[row] >= 1), key=lambda row: -TRUTH[row])


@pytest.fixture(scope="module")
def whole():
    return select()


def test_each_row_is_paid_for_once_and_those_that_pass_come_back():
    teacher = Teacher()
    found = select(teacher)
    assert found.least_calls < found.calls == found.paid == len(teacher.seen) == len(set(teacher.seen)) < 700
    assert (found.rows.tolist(), found.certified) == (passing(teacher.seen), True)
    assert found.guarantee == (
        "With 95% confidence, these are at least 90% of all the rows that the teacher scores 1 or more, so "
        f"the number missed is at most {found.rows.size // 9}. This holds if:\n"
        "- the student was not trained or tuned on the random sample that this seed draws\n"
        "- the options and the seed were chosen before looking at that sample"
    )


def test_it_has_the_options_of_top_k():
    ours, theirs = (inspect.signature(call).parameters for call in (tcpr.select, tcpr.top_k))
    assert [each for name, each in ours.items() if name != "at_least"] == [
        each for name, each in theirs.items() if name not in ("k", "max_score")
    ]


def test_the_batch_size_and_the_form_of_the_teacher_change_nothing(whole):
    for found in (select(batch_size=7), select(TRUTH, rows=None)):
        assert outcome(found) == outcome(whole)
    verdicts = select(lambda rows: rows[:, 1] >= 1)
    assert (set(verdicts.rows), verdicts.calls) == (set(whole.rows), whole.calls)


def test_a_perfect_student_costs_little_more_than_the_least():
    truth = np.random.default_rng(0).normal(size=20_000)
    found = select(truth, truth, None, at_least=2)
    assert found.rows.size == (truth >= 2).sum()
    assert found.calls <= 1.05 * found.least_calls


def test_a_lucky_sample_does_not_end_a_search_while_most_calls_return_a_match():
    truth = -np.arange(3000)
    found = [select(truth, truth, None, at_least=-999, confidence=0.3, seed=seed) for seed in range(10)]
    assert {each.rows.size for each in found} == {1000}


def test_reruns_with_larger_budgets_go_on_to_the_same_answer_at_the_same_cost(tmp_path, whole):
    teacher = Teacher()
    for budget in (1, 40, whole.calls // 2, whole.calls - 30):
        found = select(teacher, budget=budget, cache=tmp_path)
        assert (found.certified, found.calls, len(teacher.seen)) == (False, budget, budget)
        assert found.rows.tolist() == passing(teacher.seen)
        assert "no guarantee" in found.guarantee
    assert outcome(select(teacher, cache=tmp_path)) == outcome(whole)
    again = select(teacher, cache=tmp_path, budget=1)
    assert (outcome(again), again.paid, len(teacher.seen)) == (outcome(whole), 0, whole.calls)


def test_one_cache_serves_an_audit_a_top_k_and_a_selection(tmp_path):
    teacher = Teacher()
    calibrator(teacher, 600, cache=tmp_path).audit(STUDENTS)
    tcpr.top_k(teacher, ROUGH, X, 100, cache=tmp_path, teacher_name="big", progress=False)
    found = select(teacher, cache=tmp_path)
    assert found.paid < 100 < found.calls == len(teacher.seen) == len(set(teacher.seen))
    assert (found.rows.tolist(), found.certified) == (passing(teacher.seen), True)


def test_a_student_chosen_by_an_audit_on_this_cache_shares_the_risk(tmp_path, whole):
    with tcpr.collected_warnings():
        calibrator(budget=10, cache=tmp_path).audit({"a": ROUGH, "b": TRUTH})
    found = select(cache=tmp_path)
    assert outcome(found) == outcome(select(confidence=0.975)) == outcome(select(chosen_among=2))
    assert (found.least_calls > whole.least_calls, codes(found.notes)) == (True, ["chosen_student"])


def test_the_cost_of_rare_matches_is_said_before_the_sample_is_paid_for(capsys):
    truth, paid_by_then = np.r_[np.ones(12), np.zeros(19_988)], []

    def teacher(rows):
        paid_by_then.extend((capsys.readouterr().err, *[""] * (rows.size - 1)))
        return truth[rows]

    found = select(teacher, -np.arange(20_000), np.arange(20_000), progress=True)
    [(paid, said)] = [each for each in enumerate(paid_by_then) if each[1]]
    assert paid < found.calls / 25
    assert int(said.split("take about ")[1].split()[0].replace(",", "")) == pytest.approx(
        found.calls, rel=0.01
    )
    assert [(note.code, note.fields["found"], note in said) for note in found.notes] == [
        ("few_matches", 12, True)
    ]


def test_no_match_is_a_certified_answer_too(tmp_path):
    found = select(at_least=99)
    assert (found.rows.size, found.certified, 0.95 * SIZE < found.calls < SIZE) == (0, True, True)
    assert found.guarantee.startswith(
        "With 95% confidence, there are no rows that the teacher scores 99 or more"
    )
    assert (len(found.to_frame()), shows(found, found.guarantee)) == (0, True)
    found.save(tmp_path / "none")
    assert tcpr.load(tmp_path / "none").to_dict() == found.to_dict()


@pytest.mark.parametrize("size", [1, 7])
def test_a_tiny_pool_is_scored_whole_and_the_answer_is_exact(size):
    found = select(rows=X[:size], student=ROUGH[:size], at_least=-9)
    assert found.rows.tolist() == np.argsort(-TRUTH[:size]).tolist()
    assert (
        found.guarantee
        == "Every row was scored, so these are all the rows that the teacher scores -9 or more."
    )


def test_a_reversed_student_and_a_code_for_failure_are_noticed():
    found = select(student=-TRUTH)
    assert (codes(found.notes)[0], found.rows.size >= 0.9 * (TRUTH >= 1).sum()) == ("reversed_student", True)
    with warns("failure_code", score=-1):
        select(np.where(np.arange(SIZE) % 5, np.digitize(TRUTH, [0, 1]), -1), at_least=2)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"at_least": None}, "at_least must be a finite number"),
        ({"at_least": np.nan}, "at_least must be a finite number"),
        ({"at_least": "4"}, "at_least must be a finite number"),
        ({"recall": 90}, "For 90%, pass 0.9"),
        ({"budget": 0}, "budget must be"),
        ({"atleast": 4}, "Did you mean 'at_least'"),
        ({"student": ROUGH[1:]}, "999 rows"),
    ],
)
def test_bad_input_is_refused_before_anything_is_paid(keywords, message):
    teacher = Teacher()
    with pytest.raises(tcpr.InputError, match=message):
        select(teacher, **keywords)
    assert teacher.seen == []


def test_the_result_reads_as_a_frame_and_as_json_and_comes_back_whole(tmp_path, whole):
    frame = pd.DataFrame(X, index=[f"item {row}" for row in range(SIZE)])
    found = select(lambda rows: rows[1], rows=frame)
    assert found.to_frame().index.tolist() == [f"item {row}" for row in whole.rows]
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["at_least"] == 1
    found.save(tmp_path / "found")
    for copy in (tcpr.load(tmp_path / "found"), pickle.loads(pickle.dumps(found))):
        assert (type(copy), copy.to_dict(), repr(copy)) == (tcpr.Selection, found.to_dict(), repr(found))
        assert copy.to_frame().equals(found.to_frame())
    assert b"tcpr_plugins.selection" not in pickle.dumps(found)


def test_the_version_1_sample_opens_whole():
    found = tcpr.load(Path(__file__).parents[1] / "samples" / "selection_v1.tcpr")
    assert (found.rows.tolist(), found.at_least, found.certified) == (list(range(49, 39, -1)), 4, True)
    assert (found.index[0], found.teacher, found.failed) == ("r49", "tens", 0)


@pytest.mark.parametrize(
    "damage",
    [{"at_least": "4"}, {"rows": [0]}, {"failed_rows": [SIZE]}, {"certified": 1}, {"calls": -1}],
    ids=str,
)
def test_a_damaged_file_is_refused(tmp_path, whole, damage):
    write_archive(tmp_path / "found", "selection", 1, whole._content() | damage)
    with pytest.raises(tcpr.InputError, match="damaged"):
        tcpr.load(tmp_path / "found")
