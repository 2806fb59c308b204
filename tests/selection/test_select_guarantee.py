"""The promise of `select`: by enumeration, against a slow twin, and over seeds."""

import itertools
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import tcpr_plugins as tcpr
from tcpr_plugins.core.top_k.recall import match_looks, provable_misses
from tcpr_plugins.selection import search as searching
from tcpr_plugins.selection.goals import Levels, MatchingRows
from tcpr_plugins.selection.next_step import Extent
from tcpr_plugins.selection.student_order import StudentOrder
from tests.selection import slow_top_k
from tests.selection.searches import NOTHING, graded_pool, recorded_steps


def select(teacher, student, at_least=1, **keywords):
    return tcpr.select(teacher, student, at_least=at_least, progress=False, **keywords)


def chance_of_a_false_certificate(monkeypatch, size, matches, hidden, recall, confidence):
    """The student lists rows 0, 1, 2, ..., and puts `hidden` matches last. An opponent sees everything, and
    stops at any depth and any size of the sample. Only the turns of those matches can matter."""
    teacher = np.r_[np.ones(matches - hidden), np.zeros(size - matches), np.ones(hidden)]
    order, needed = StudentOrder(-np.arange(size, dtype=float), 0), Fraction(str(recall)) * matches

    def can_fail(turns):
        sample = np.full(size, -1)
        sample[list(turns)] = np.arange(size - hidden, size)
        sample[sample < 0] = np.arange(size - hidden)
        monkeypatch.setattr(searching, "shuffled_rows", lambda *_: sample)
        for depth in range(size - hidden, size):
            goal = MatchingRows(order, 1, Levels(recall, confidence))
            search = searching.Search(goal, 0, NOTHING, size)
            for sampled in sorted({*turns, size}):  # Just before each of those matches is drawn.
                search.extend(Extent(depth, sampled), teacher.take)
                if goal.leaders.found >= needed:
                    break
                if search.is_certified():
                    return True
        return False

    outcomes = [can_fail(turns) for turns in itertools.permutations(range(size), hidden)]
    return Fraction(sum(outcomes), len(outcomes))


@pytest.mark.parametrize(("size", "matches", "recall", "confidence"), [(11, 7, 0.8, 0.4), (9, 6, 1, 0.3)])
def test_no_choice_of_depth_and_sample_fails_too_often(monkeypatch, size, matches, recall, confidence):
    chances = [
        chance_of_a_false_certificate(monkeypatch, size, matches, hidden, recall, confidence)
        for hidden in (1, 2, 3)
    ]
    risk = 1 - Fraction(str(confidence))
    assert risk / 2 < max(chances) <= risk


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999999])
@pytest.mark.parametrize("recall", [0.3, 0.9, 1])
def test_the_looks_equal_their_slow_twin_and_never_grow_as_matches_are_found(recall, confidence):
    for size in (1, 7, 150):
        sizes = {}
        for found in sorted({min(size, each) for each in (0, 1, 2, 8, 9, 10, 40, 140)}):
            h, expected = slow_top_k.match_looks(size, found, recall, confidence)
            assert provable_misses(found, recall) == h
            assert list(match_looks(size, found, recall, confidence)) == (expected or [(0, 0)])
            assert all(n <= sizes.get(c, size) for c, n in expected)
            assert [n for _, n in expected] == sorted(n for _, n in expected)
            sizes |= expected


@pytest.mark.parametrize("seed", range(40))
def test_every_step_equals_its_slow_twin(monkeypatch, seed):
    (teacher, student), rng = graded_pool(seed), np.random.default_rng([seed, 1])
    at_least, recall = int(rng.integers(1, teacher.max() + 2)), float(rng.choice([0.5, 0.8, 0.9, 1]))
    asked = {"at_least": at_least, "recall": recall, "confidence": 0.7, "seed": seed}
    steps, budget = recorded_steps(monkeypatch), None if seed % 3 else int(rng.integers(1, 200))
    found = select(teacher, student, budget=budget, **asked)
    slow = slow_top_k.SlowSelect(teacher, student, **asked)
    assert (found.rows.tolist(), found.calls, found.certified) == slow.at(found.depth, found.sampled)
    assert found.scores.tolist() == teacher[found.rows].tolist()
    assert found.certified or found.calls == budget
    assert [(d, n, slow.at(d, n)[2]) for d, n, _ in steps] == steps


def failures(teacher, student, seeds, **keywords):
    found = (select(teacher, student, seed=seed, **keywords) for seed in range(seeds))
    return sum(each.certified and 10 * each.rows.size < 9 * teacher.sum() for each in found)


@pytest.mark.parametrize(("shown", "hidden"), [(0, 1), (8, 1), (44, 5)])
def test_a_pool_that_hides_one_match_too_many_fails_nearly_as_often_as_allowed_and_no_more(shown, hidden):
    teacher = np.r_[np.ones(shown), np.zeros(400 - shown - hidden), np.ones(hidden)]
    failed = failures(teacher, -np.arange(400), 300, confidence=0.7)
    assert binom.ppf(0.001, 300, 0.2) <= failed <= binom.ppf(0.999, 300, 0.3)


def test_matches_that_thin_out_slowly_keep_the_promise_at_the_later_looks():
    student, noise = np.random.default_rng(0).normal(size=(2, 3000))
    teacher = student + 1.5 * noise > 1.5
    assert failures(teacher, student, 60, confidence=0.7) <= binom.ppf(0.999, 60, 0.3)


@pytest.mark.parametrize("student_ties", ["all", "blocks"])
def test_heavy_ties_in_a_sorted_file_keep_the_promise(student_ties):
    teacher = np.r_[np.ones(36), np.zeros(359), np.ones(5)]
    student = np.zeros(400) if student_ties == "all" else np.r_[teacher[:-5], np.zeros(5)]
    assert failures(teacher, student, 100, confidence=0.8) <= binom.ppf(0.999, 100, 0.2)


@pytest.mark.parametrize(
    ("pool", "at_least", "most"),
    [("supg_imagenet", 1, 23_000), ("docking", 9.3, 14_000), ("gpt4o_grades", 3, 7590)],
)
def test_real_pools_take_few_calls(data_folder, pool, at_least, most):
    table = pd.read_csv(data_folder / "judges" / f"{pool}.csv.gz")
    found = [select(table["truth"], table["score"], at_least, seed=seed) for seed in range(20)]
    assert np.mean([each.calls for each in found]) <= most
    assert sum(each.rows.size < 0.9 * (table["truth"] >= at_least).sum() for each in found) <= 2
