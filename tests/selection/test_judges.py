"""Searches whose teacher is a `Judge`: its scale, its failures and its workers."""

import pickle

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.selection.goals import BestRows, Levels, MatchingRows
from tcpr_plugins.selection.search import Scored, Search
from tcpr_plugins.selection.student_order import StudentOrder
from tests.messages import codes, refuses, warns
from tests.selection.searches import NOTHING

STUDENT, NOISE = np.random.default_rng(0).normal(size=(2, 6000))
TRUTH = STUDENT + 0.5 * NOISE
GRADES = np.digitize(TRUTH[:600], [-1, 0, 0.5, 1]) + 1
POOL = {"student": STUDENT[:600], "X": list(range(600)), "progress": False}
DECLINED = sorted(np.argsort(-STUDENT[:600])[[1, 4, 9]].tolist())


def judge(declined=(), **options):
    async def ask(row):
        return None if row in declined else int(GRADES[row])

    return tcpr.Judge(ask, **{"name": "grader", "scale": (1, 5), "retries": 0, **options})


def test_the_scale_gives_max_score_and_bounds_at_least():
    best = tcpr.top_k(judge(), k=30, **POOL)
    assert (best.max_score, best.certain, best.sampled, best.teacher) == (5, 30, 0, "grader")
    assert tcpr.top_k(judge(scale=(0, 10)), k=30, max_score=5, **POOL).certain == 30
    assert tcpr.top_k(judge(scale=None), k=30, **POOL).sampled > 0
    with refuses("above_scale"):
        tcpr.select(judge(), at_least=6, **POOL)


@pytest.mark.parametrize("scale", [(1, 5), None])
@pytest.mark.parametrize(
    ("search", "goal"),
    [(tcpr.top_k, {"k": 30}), (tcpr.select, {"at_least": 5}), (tcpr.select, {"at_least": -1e40})],
)
def test_failed_rows_are_counted_left_out_and_named_in_the_guarantee(tmp_path, search, goal, scale):
    found = search(judge(DECLINED, on_failure="last", scale=scale), **goal, **POOL)
    assert (found.failed, found.failed_rows.tolist(), found.certified) == (3, DECLINED, True)
    assert "failed_rows" in codes(found.notes)
    assert not np.isin(DECLINED, found.rows).any()
    assert found.conditions
    assert all(condition in found.guarantee for condition in found.conditions)
    found.save(tmp_path / "found")
    for copy in (tcpr.load(tmp_path / "found"), pickle.loads(pickle.dumps(found))):
        assert copy.to_dict() == found.to_dict()


@pytest.mark.parametrize(("search", "goal"), [(tcpr.top_k, {"k": 150}), (tcpr.select, {"at_least": 5})])
def test_a_rerun_pays_nothing_whatever_its_concurrency(tmp_path, search, goal):
    first, *others = (search(judge(concurrency=each), cache=tmp_path, **goal, **POOL) for each in (32, 7, 1))
    for again in others:
        assert (again.paid, again.calls, again.rows.tolist()) == (0, first.calls, first.rows.tolist())
        assert (again.depth, again.sampled) == (first.depth, first.sampled)


def test_several_audits_on_the_cache_are_a_condition_unless_their_number_is_given(tmp_path):
    paid = {"cache": tmp_path, "teacher_name": "grader"}
    with tcpr.collected_warnings():
        for student in (STUDENT[:600], TRUTH[:600]):
            tcpr.DistillationCalibrator(GRADES.take, POOL["X"], 50, **paid).audit({"small": student})
    with warns("serial_audits", audits=2):
        doubted = tcpr.select(GRADES.take, at_least=5, **paid, **POOL)
    told = tcpr.select(GRADES.take, at_least=5, chosen_among=2, **paid, **POOL)
    assert "2 audits" in doubted.guarantee
    assert (told.conditions, codes(told.notes)[0], told.calls) == ((), "chosen_student", doubted.calls)


def run(goal, width, budget=TRUTH.size, cached=NOTHING):
    """Return a finished search, and the number of rows that each of its steps paid for."""
    order, paid = StudentOrder(STUDENT, 0), []
    goals = {
        "top k": lambda: BestRows(order, 300, Levels(0.9, 0.95)),
        "select": lambda: MatchingRows(order, 1.8, Levels(0.9, 0.95)),
    }

    def buy(rows):
        paid.append(np.setdiff1d(rows, cached.rows).size)
        return TRUTH[rows]

    search = Search(goals[goal](), 0, cached, budget, width)
    for step in search.steps():
        search.extend(step, buy)
    return search, np.array(paid)


@pytest.mark.parametrize("goal", ["top k", "select"])
def test_workers_are_kept_busy_by_scoring_a_few_rows_early(goal):
    (alone, steps), (wide, rounds), (widest, _) = run(goal, 1), run(goal, 32), run(goal, 1600)
    assert np.ceil(rounds / 32).sum() <= 1.12 * wide.calls / 32 < np.ceil(steps / 32).sum()
    assert alone.extent == wide.extent == widest.extent
    assert alone.calls <= wide.calls < alone.calls + 64
    assert widest.calls <= 1.13 * alone.calls


@pytest.mark.parametrize("goal", ["top k", "select"])
def test_rows_scored_early_count_towards_the_budget_in_every_run(goal):
    cached = NOTHING
    for budget in (950, 950, 1100):
        search, _ = run(goal, 32, budget, cached)
        assert (search.calls, search.is_certified()) == (budget, False)
        cached = Scored(*search.scored())
