"""`top_k` with a known highest score."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import tcpr_plugins as tcpr
from tests.messages import codes, refuses
from tests.selection import slow_top_k
from tests.selection.searches import graded_pool, recorded_steps

STUDENT, NOISE = np.random.default_rng(0).normal(size=(2, 10_000))
GRADES = np.digitize(STUDENT + 0.6 * NOISE, [-1, 0, 1, 1.6])
ROWS = np.arange(GRADES.size)


def find(teacher=GRADES, student=STUDENT, k=100, **keywords):
    keywords = {"max_score": 4, "progress": False, **keywords}
    return tcpr.top_k(teacher, student, ROWS if callable(teacher) else None, k, **keywords)


def walk(teacher, student, k, top):
    """Return how far down the student's list its k-th row with the top grade lies."""
    return np.flatnonzero(teacher[np.argsort(-student, kind="stable")] == top)[k - 1] + 1


@pytest.mark.parametrize("k", [1, 10, 100, 400])
def test_a_walk_down_the_list_gives_the_exact_answer_with_no_sample(k):
    best = find(k=k)
    assert best.rows.tolist() == np.lexsort((-STUDENT, -GRADES))[:k].tolist()
    assert (best.certified, best.certain, best.sampled, best.least_calls) == (True, k, 0, k)
    assert best.calls <= 1.1 * walk(GRADES, STUDENT, k, 4)


def test_the_guarantee_is_certain_and_says_how_many_rows_are():
    assert find().guarantee.splitlines() == [
        "These rows are exactly the teacher's true top 100. This holds if:",
        "- no row can score above 4",
        "- where the teacher's scores are equal, the student's order counts as the true order",
    ]
    short = find(np.where(ROWS < 93, 4, 0), -ROWS)
    assert short.guarantee.startswith(
        "These rows are certain to include at least 93 of the teacher's true top 100."
    )
    assert (short.sampled, short.calls < 200) == (0, True)
    assert pickle.loads(pickle.dumps(short)).to_dict() == short.to_dict()


@pytest.mark.parametrize("seed", range(40))
def test_every_step_equals_its_slow_twin_and_the_certain_rows_are_in_the_true_top(monkeypatch, seed):
    (teacher, student), rng = graded_pool(seed), np.random.default_rng([seed, 1])
    k, recall = int(rng.integers(1, min(teacher.size, 80) + 1)), float(rng.choice([0.5, 0.8, 0.9, 1]))
    asked = {"recall": recall, "confidence": 0.7, "seed": seed, "max_score": teacher.max() + (seed % 8 == 0)}
    steps, budget = recorded_steps(monkeypatch), None if seed % 3 else k + int(rng.integers(60))
    best, slow = (
        find(teacher, student, k, budget=budget, **asked),
        slow_top_k.SlowSearch(teacher, student, k, **asked),
    )
    assert (best.rows.tolist(), best.calls, best.certified) == slow.at(best.depth, best.sampled)
    assert [(d, n, slow.at(d, n)[2]) for d, n, _ in steps] == steps
    assert best.rows[: best.certain].tolist() == slow.by_teacher[: best.certain]
    assert best.certified or best.calls == budget


def test_a_head_that_is_one_top_grade_short_is_not_certain_and_keeps_the_promise():
    # Of the 40 rows with the top grade, the student buries 5, and 4 may be missed.
    teacher, student = np.r_[np.full(35, 4), np.zeros(460), np.full(5, 4)], -np.arange(500)
    found = [find(teacher, student, 40, confidence=0.7, seed=seed) for seed in range(300)]
    failed = sum(best.certified and (best.scores == 4).sum() < 36 for best in found)
    assert binom.ppf(0.001, 300, 0.15) <= failed <= binom.ppf(0.999, 300, 0.3)
    assert all(best.certain < 36 or best.depth > 495 for best in found)


@pytest.mark.parametrize("k", [100, 500])
@pytest.mark.parametrize("share_of_k", [0, 0.5, 0.86])
@pytest.mark.parametrize("noise", [0, 0.15])
def test_a_highest_score_that_few_rows_reach_costs_little(k, share_of_k, noise):
    truth = STUDENT + noise * NOISE
    top = np.sort(truth)[-round(share_of_k * k)] if share_of_k else 9
    calls = [
        sum(find(truth.clip(max=top), k=k, max_score=given, seed=seed).calls for seed in range(4))
        for given in (top, None)
    ]
    assert calls[0] <= 1.05 * calls[1]


def test_top_grades_that_are_sparse_in_the_head_still_spare_the_sample():
    teacher = np.where(ROWS % 60 == 59, 4, 0)
    best = find(teacher, -ROWS, k=10)
    assert (best.certain, best.sampled, best.calls < 650) == (10, 0, True)


def test_the_least_cost_and_the_smallest_budget_are_k(capsys):
    with refuses("budget_too_small", least=100):
        find(budget=99)
    short = find(budget=100, progress=True)
    assert "at least 100 teacher calls" in capsys.readouterr().err
    assert (short.certified, short.calls) == ((GRADES[np.argsort(-STUDENT)[:100]] == 4).sum() >= 90, 100)
    assert find(budget=200).certain == 100
    with refuses("budget_too_small") as caught:
        find(budget=200, max_score=None)
    assert "max_score" in str(caught.value)


def test_a_higher_score_is_refused_whether_new_cached_or_in_a_column(tmp_path):
    asked = []

    def teacher(rows):
        asked.extend(rows)
        return GRADES[rows]

    paid = {"cache": tmp_path, "teacher_name": "grader"}
    for _ in range(2):
        with refuses("above_max_score", score=4):
            find(teacher, max_score=3, **paid)
        assert len(asked) == 100
    assert find(teacher, **paid).calls == len(asked)
    with refuses("above_max_score", row=9999):
        find(np.r_[GRADES[:-1], 5], np.r_[STUDENT[:-1], -9])


def test_a_shared_best_score_is_noticed_before_the_sample_is_paid_for(capsys):
    said = []

    def teacher(rows):
        said.append(capsys.readouterr().err)
        return GRADES[rows]

    best = find(teacher, max_score=None, progress=True)
    assert [(note.code, note.fields["score"]) for note in best.notes] == [("suggest_max_score", 4)]
    assert ["pass max_score=4." in text for text in said[:2]] == [False, True]
    assert codes(find().notes) == codes(find(STUDENT + NOISE, max_score=None).notes) == []


def test_a_note_keeps_its_code_and_fields_in_a_file_and_a_pickle(tmp_path):
    best = find(max_score=None)
    best.save(tmp_path / "best")
    (note,) = best.notes
    for copy in (tcpr.load(tmp_path / "best"), pickle.loads(pickle.dumps(best))):
        (kept,) = copy.notes
        assert (kept, kept.code, kept.fields) == (note, "suggest_max_score", note.fields)


def test_a_tie_with_a_row_that_is_left_out_is_named_in_the_guarantee():
    assert "student's order counts" in find(k=1, max_score=None).guarantee


@pytest.mark.parametrize("k", [100, 500])
def test_a_language_models_grades_cost_little_more_than_the_walk(data_folder, k):
    table = pd.read_csv(data_folder / "judges" / "gpt4o_grades.csv.gz")
    teacher, student = table["truth"].to_numpy(), table["score"].to_numpy()
    best = find(teacher, student, k, max_score=3)
    assert (best.certain, best.calls <= 1.2 * walk(teacher, student, k, 3)) == (k, True)
