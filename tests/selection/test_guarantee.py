"""The promise of `top_k`: by enumeration, against a slow twin, and over seeds."""

import itertools
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import tcpr_plugins as tcpr
from tcpr_plugins.core.top_k.recall import allowed_misses, least_calls, looks
from tcpr_plugins.selection import search as searching
from tcpr_plugins.selection.goals import BestRows, Levels
from tcpr_plugins.selection.next_step import Extent
from tcpr_plugins.selection.student_order import StudentOrder
from tests.selection import slow_top_k
from tests.selection.searches import NOTHING, recorded_steps


def find(teacher, student, k, **keywords):
    return tcpr.top_k(teacher, student, None, k, progress=False, **keywords)


def nested_samples(rows, sizes):
    """Yield one order of `rows` for each choice of its first `sizes[0]`, `sizes[1]`, ..., all as likely."""
    if not sizes:
        yield list(rows)
        return
    for first in itertools.combinations(rows, sizes[0]):
        rest = [row for row in rows if row not in first]
        for later in nested_samples(rest, [size - sizes[0] for size in sizes[1:]]):
            yield [*first, *later]


def chance_of_a_false_certificate(monkeypatch, best_first, size, recall, confidence):
    """The student lists rows 0, 1, 2, ... An opponent sees everything, and stops at any depth and look."""
    k, misses = len(best_first), allowed_misses(len(best_first), recall)
    teacher = -np.arange(size, dtype=float)
    teacher[best_first] = np.arange(k, 0, -1)
    order, planned = StudentOrder(-np.arange(size, dtype=float), 0), looks(size, k, recall, confidence)
    sizes = sorted({look.sampled for look in planned})

    def can_fail(sample):
        monkeypatch.setattr(searching, "shuffled_rows", lambda *_: np.array(sample))
        for sampled in sizes:
            goal = BestRows(order, k, Levels(recall, confidence))
            search = searching.Search(goal, 0, NOTHING, size)
            for depth in range(k, size + 1):
                search.extend(Extent(depth, sampled), teacher.take)
                scored = search.scored()
                if len(set(best_first) - set(scored.rows[goal.answer(*scored)].tolist())) <= misses:
                    break  # Scoring more never loses a member.
                if search.is_certified():
                    return True
        return False

    outcomes = [can_fail(sample) for sample in nested_samples(range(k, size), sizes)]
    return Fraction(sum(outcomes), len(outcomes))


@pytest.mark.parametrize(
    ("size", "k", "recall", "confidence"), [(11, 5, 0.8, 0.4), (12, 5, 0.6, 0.5), (10, 3, 1, 0.3)]
)
def test_no_choice_of_depth_and_look_fails_too_often(monkeypatch, size, k, recall, confidence):
    assert len({look.sampled for look in looks(size, k, recall, confidence)}) > 1
    chances = []
    for hidden in range(allowed_misses(k, recall) + 1, k + 1):
        members = [*range(k - hidden), *range(size - hidden, size)]
        for best_first in (members, members[::-1]):
            chances.append(chance_of_a_false_certificate(monkeypatch, best_first, size, recall, confidence))
    risk = 1 - Fraction(str(confidence))
    assert risk / 2 < max(chances) <= risk


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999999])
@pytest.mark.parametrize("recall", [0.01, 0.7, 0.9, 1])
def test_the_looks_equal_their_slow_twin(recall, confidence):
    for size, k, students in [(1, 1, 1), (21, 1, 1), (30, 29, 1), (30, 30, 1), (82, 2, 1), (300, 50, 3)]:
        assert looks(size, k, recall, confidence, students) == slow_top_k.looks(
            size, k, recall, confidence, students
        )


@pytest.mark.parametrize("seed", range(40))
def test_every_step_of_a_search_equals_its_slow_twin(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    size, recall = int(rng.integers(2, 400)), float(rng.choice([0.5, 0.8, 0.9, 1]))
    k = int(rng.integers(1, min(size, 80) + 1))
    student = rng.normal(size=size)
    teacher = (student + rng.choice([0.1, 0.5, 3]) * rng.normal(size=size)).round(rng.choice([0, 9]))
    teacher += 100  # A lone -1 would draw a warning.
    student = student.round(rng.choice([-1, 0, 9]))
    budget = None if seed % 3 else least_calls(size, k, recall, 0.7) + int(rng.integers(30))
    steps = recorded_steps(monkeypatch)
    best = find(teacher, student, k, recall=recall, confidence=0.7, seed=seed, budget=budget)
    slow = slow_top_k.SlowSearch(teacher, student, k, recall, 0.7, seed)
    assert (best.rows.tolist(), best.calls, best.certified) == slow.at(best.depth, best.sampled)
    assert best.scores.tolist() == teacher[best.rows].tolist()
    assert best.certified or best.calls == budget
    assert [(d, n, slow.at(d, n)[2]) for d, n, _ in steps] == steps


def test_a_lucky_sample_does_not_end_a_search_whose_head_is_still_rich():
    # The best 100 are spread evenly over the student's first 200, and some samples miss the second half.
    rows = np.arange(5000)
    teacher = np.where(rows < 200, 1 + rows * 37 % 200, 0)
    found = [find(teacher, -rows, 100, confidence=0.21, recall=0.8, seed=seed) for seed in range(30)]
    assert min(best.depth for best in found) > 100


def hard_pool(size, k, hidden, seed):
    """A perfect student, but for some of the best rows, which it buries in the lower half of its list."""
    teacher, rng = -np.arange(size, dtype=float), np.random.default_rng(seed)
    student = teacher.copy()
    student[rng.choice(k, hidden, replace=False)] = -rng.uniform(size / 2, size, hidden)
    return teacher, student


def failures(teacher, student, k, seeds, **keywords):
    """Count the certified answers with too few rows that score at least as well as the k-th best."""
    kth, found = np.sort(teacher)[-k], (find(teacher, student, k, seed=seed, **keywords) for seed in seeds)
    return sum(best.certified and (best.scores >= kth).sum() < 0.9 * k for best in found)


def test_the_hard_pool_fails_nearly_as_often_as_allowed_and_no_more():
    teacher, student = hard_pool(500, 40, hidden=5, seed=0)
    failed = failures(teacher, student, 40, range(400), confidence=0.7)
    assert binom.ppf(0.001, 400, 0.2) <= failed <= binom.ppf(0.999, 400, 0.3)


@pytest.mark.parametrize("student_ties", ["all", "blocks"])
def test_heavy_ties_in_a_sorted_file_keep_the_promise(student_ties):
    # Of 40 rows with the top grade, five are last in the file, and tied by the student with all the worst.
    teacher = np.r_[np.full(35, 2.0), np.ones(100), np.zeros(360), np.full(5, 2.0)]
    student = np.zeros(500) if student_ties == "all" else np.r_[teacher[:-5], np.zeros(5)]
    assert failures(teacher, student, 40, range(150), confidence=0.8) <= binom.ppf(0.999, 150, 0.2)


def test_the_guarantee_names_its_tie_rule_even_if_no_tie_was_seen():
    scores = np.arange(200.0)
    assert "student's order counts" in find(scores // 50, scores, 20).guarantee
    assert "student's order counts" in find(scores, scores, 20).guarantee


def test_position_in_the_file_never_breaks_a_tie():
    picks = [find(np.zeros(200), np.zeros(200), 20, seed=seed).rows for seed in range(30)]
    assert np.mean(picks) == pytest.approx(99.5, abs=8)


@pytest.mark.parametrize(("size", "k"), [(20_000, 500), (5_000, 100), (300, 1), (300, 19), (50, 48)])
def test_a_perfect_student_costs_just_the_least_and_no_method_could_cost_much_less(size, k):
    truth, least = np.random.default_rng(0).normal(size=size), least_calls(size, k, 0.9, 0.95)
    best = find(truth, truth, k, budget=least)
    assert (best.certified, best.calls, best.least_calls) == (True, least, least)
    assert best.rows.tolist() == np.argsort(-truth)[:k].tolist()
    share = 1 - 0.05 ** (1 / (k // 10 + 1))
    assert max(k, (size - k // 10) * share) <= least <= 1.1 * (k + (size - k) * share)


@pytest.mark.parametrize(
    ("pool", "most"), [("diamonds_student_300x20", 1800), ("food_lambdamart", 1520), ("diamonds_price", 7100)]
)
def test_real_pools_take_few_calls(data_folder, pool, most):
    table = pd.read_csv(data_folder / "pools" / f"{pool}.csv.gz")
    found = [find(table["truth"], table["score"], 500, seed=seed) for seed in range(30)]
    kth = table["truth"].nlargest(500).min()
    assert np.mean([best.calls for best in found]) <= most
    assert sum((best.scores >= kth).sum() < 450 for best in found) <= 2
