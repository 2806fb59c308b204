"""The short cuts that keep a search of millions of rows quick, each against the plain way."""

import numpy as np
import pytest
from scipy.stats import binom

import tcpr_plugins as tcpr
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.selection.leaders import Leaders
from tcpr_plugins.selection.next_step import _chances_to_pass
from tcpr_plugins.selection.student_order import StudentOrder


def plain_order(student, seed):
    return np.lexsort((random_stream(seed, "top k ties").random(student.size), -student))


@pytest.mark.parametrize("decimals", [-1, 0, 4, 15])
def test_the_order_is_the_same_however_it_is_extended(decimals):
    student = np.random.default_rng(0).normal(size=300_000).round(decimals)
    order, expected = StudentOrder(student, 3), plain_order(student, 3)
    for depth in (1, 70_000, 5, 172_000, 300_000):
        assert np.array_equal(order.first(depth), expected[:depth])
    rows = np.random.default_rng(1).permutation(expected[::7])
    for count in (-1, 0, 1, 20_000, 50_000):
        chosen = rows[order.preferred(rows, count)]
        assert sorted(chosen) == sorted(expected[::7][: max(count, 0)])


@pytest.mark.parametrize("seed", range(30))
def test_the_leaders_are_the_best_rows_scored_after_any_steps(seed):
    rng, size = np.random.default_rng(seed), 200
    student, teacher = (rng.integers(rng.choice([1, 3, 999]), size=size).astype(float) for _ in range(2))
    by_student, sample = plain_order(student, seed).tolist(), rng.permutation(size).tolist()
    by_teacher, count = sorted(by_student, key=lambda row: -teacher[row]), int(rng.integers(40))
    leaders, head, drawn = Leaders(StudentOrder(student, seed), count), [], []
    while len(head) < size:
        step = int(rng.integers(1, 20))
        if rng.random() < 0.5:
            rows = np.array(by_student[len(head) :][:step])
            leaders.add_head(rows, teacher[rows], ~np.isin(rows, drawn))
            head += rows.tolist()
        else:
            rows = np.array([row for row in sample[len(drawn) :][:step] if row not in head], int)
            leaders.add_sample(rows, teacher[rows], np.argsort(sample)[rows] + 1)
            drawn = sample[: len(drawn) + step]
        expected = {*[row for row in by_teacher if row in {*head, *drawn}][:count]}
        assert leaders.in_head().tolist() == [row in expected for row in head]
        turns = dict(zip(leaders.hits.rows.tolist(), leaders.hits.turns.tolist(), strict=True))
        assert turns == {row: sample.index(row) + 1 for row in expected - {*head}}


@pytest.mark.parametrize("allowed", [0, 1, 8, 4096])
@pytest.mark.parametrize("drawn", [0.001, 0.4, 0.999])
def test_the_chances_to_pass_are_a_binomial_tail(allowed, drawn):
    for seen in (0, 3, 5000):
        chances = _chances_to_pass(seen, allowed, drawn)
        padded = np.pad(chances, (0, seen - chances.size))
        assert padded == pytest.approx(binom.sf(np.arange(seen), allowed, drawn), abs=1e-9)


def test_a_hit_in_a_long_tie_is_not_approached_one_row_at_a_time():
    student, noise = np.random.default_rng(0).normal(size=(2, 100_000))
    truth, batches = student + 0.1 * noise, []

    def teacher(rows):
        batches.append(rows.size)
        return truth[rows]

    for seed in range(5):
        tcpr.top_k(teacher, student.round(), np.arange(truth.size), 10_000, seed=seed, progress=False)
    assert batches.count(1) <= 10
