"""A row's score must depend on that row alone: how answers are read, the watch on batches, and `verify`."""

import asyncio
import contextlib

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, log_softmax, softmax
from scipy.stats import rankdata, zscore

import tcpr_plugins as tcpr
from tcpr_plugins.teacher.batch_watch import BatchWatch
from tests.messages import codes, refuses, warns

SIZE = 4000
ROWS = np.arange(SIZE)
TRUTH, NOISE = np.random.default_rng(0).normal(size=(2, SIZE))
STUDENT, GRADES = TRUTH + 0.3 * NOISE, np.round(TRUTH + 1).clip(0, 4)


def find(teacher, student=STUDENT, rows=ROWS, **keywords):
    return tcpr.top_k(teacher, student, rows, **{"k": 200, "progress": False, **keywords})


def audit(teacher, budget=2000, **keywords):
    made = tcpr.DistillationCalibrator(teacher, ROWS, budget, **keywords)
    return made.audit({"a": STUDENT})


async def awaitable(rows):
    await asyncio.sleep(0)
    return TRUTH[rows]


async def streamed(rows):
    for row in rows:
        yield TRUTH[row]


@pytest.mark.parametrize(
    "teacher",
    [
        awaitable,
        streamed,
        lambda rows: (TRUTH[row] for row in rows),
        lambda rows: [str(score) for score in TRUTH[rows]],
        lambda rows: pd.Series(TRUTH[rows]).sort_values(),
        lambda rows: pd.Series(TRUTH[rows], rows).sort_values(),
        lambda rows: pd.Series(TRUTH).iloc[rows],
        lambda rows: [{"index": at, "relevance_score": TRUTH[rows[at]]} for at in np.argsort(TRUTH[rows])],
    ],
)
def test_every_form_of_answer_is_paired_with_its_row(teacher):
    assert find(teacher).rows.tolist() == find(TRUTH).rows.tolist()


def test_an_index_of_the_rows_themselves_is_not_taken_for_places():
    """The first batch holds rows 0 to 199."""
    falling = pd.Series(np.sort(TRUTH)[::-1])
    for rows, teacher in ((ROWS, falling.take), (falling.to_frame(), lambda rows: rows[0])):
        assert find(teacher, falling.to_numpy(), rows).rows.tolist() == list(range(200))


def test_an_index_that_reads_two_ways_is_refused():
    ids = np.append(ROWS[:200][::-1], ROWS[200:])
    with refuses("ambiguous_index"):
        find(lambda rows: pd.Series(TRUTH[rows]).sort_values(), -ROWS, ids)


def test_places_in_no_clear_order_are_honoured_with_a_warning():
    with warns("paired_by_index"):
        best = find(lambda rows: pd.Series(TRUTH[rows]).iloc[np.argsort(rows)])
    assert best.scores.tolist() == TRUTH[best.rows].tolist()


@pytest.mark.parametrize("teacher", [lambda row: 3, lambda rows: [awaitable(row) for row in rows]])
def test_a_function_of_one_row_is_pointed_to_judge(teacher):
    with refuses("needs_judge"):
        find(teacher)


@pytest.mark.parametrize("said", ["Sorry, no.", {"error": 1}, ValueError("no"), [1, 2]])
def test_an_unreadable_answer_is_named_and_costs_its_own_row(said):
    row = int(STUDENT.argmax())
    with refuses("no_score", row=row, answer=repr(said), kept=199):
        find(lambda rows: [said if each == row else TRUTH[each] for each in rows])


PER_BATCH = {
    "best first": lambda scores: np.sort(scores)[::-1],
    "worst first": np.sort,
    "sorted in pieces": lambda scores: np.concatenate([np.sort(each) for each in np.array_split(scores, 4)]),
    "softmax": softmax,
    "softmax in single precision": lambda scores: softmax(scores.astype(np.float32)),
    "sharp softmax": lambda scores: softmax(5 * scores),
    "log softmax": log_softmax,
    "z-scores": zscore,
    "unit length": lambda scores: scores / np.linalg.norm(scores),
    "ranks": rankdata,
    "negated ranks": lambda scores: -rankdata(-scores),
    "percentiles": lambda scores: rankdata(scores) / scores.size,
    "min-max": lambda scores: (scores - scores.min()) / np.ptp(scores),
}


@pytest.mark.parametrize("name", PER_BATCH)
@pytest.mark.parametrize("call", [find, audit])
def test_a_teacher_that_works_on_whole_batches_is_refused(name, call):
    with refuses("batch_dependence"):
        call(lambda rows: PER_BATCH[name](TRUTH[rows]))


@pytest.mark.parametrize("name", ["best first", "softmax", "z-scores", "ranks"])
def test_so_is_one_that_does_it_to_grades(name):
    with refuses("batch_dependence"):
        audit(lambda rows: PER_BATCH[name](GRADES[rows]))


def test_a_rerun_does_not_certify_the_scores_that_were_cached_before_the_refusal(tmp_path):
    options = {"cache": tmp_path, "teacher_name": "big"}
    with refuses("batch_dependence"):
        find(lambda rows: softmax(TRUTH[rows]), **options)
    with refuses("batch_dependence"):
        find(lambda rows: TRUTH[rows], **options)


def test_a_single_suspicious_batch_gets_a_warning_in_every_run(tmp_path):
    for _ in range(2):
        with warns("batch_suspicion", pattern="add up to 1"):
            found = audit(lambda rows: softmax(TRUTH[rows]), 250, cache=tmp_path, teacher_name="big")
        assert codes(found.notes) == codes(found.teacher_conditions) == ["batch_suspicion"]


HONEST = {
    "continuous": lambda rng, n: rng.normal(size=n),
    "uniform": lambda rng, n: rng.random(n),
    "grades": lambda rng, n: rng.integers(0, 3, n),
    "signs": lambda rng, n: rng.choice([-1, 1], n) / 3**0.5,
    "tenths": lambda rng, n: rng.integers(0, 11, n) / 10,
    "one yes a batch": lambda rng, n: rng.random(n) < 1 / n,
    "one confident yes a batch": lambda rng, n: expit(
        rng.normal(size=n) + 15 * np.sign(1 / n - rng.random(n))
    ),
    "confident yes or no": lambda rng, n: expit(rng.normal(size=n) + rng.choice([-15, 15], n)),
    "confident logits": lambda rng, n: rng.choice([-2.3, 2.3], n) + 1e-5 * rng.normal(size=n),
    "nearly constant": lambda rng, n: 1 + 1e-4 * rng.normal(size=n),
    "mostly zero": lambda rng, n: rng.integers(1, 4, n) * (rng.random(n) < 0.02),
}


@pytest.mark.parametrize("name", HONEST)
def test_an_honest_teacher_raises_no_alarm(name):
    rng = np.random.default_rng(0)
    for size in [4, 8, 32, 256] * 50:
        watch = BatchWatch()
        for _ in range(8):
            watch.observe(ROWS[1 : size + 1], HONEST[name](rng, size).astype(float))
        assert watch.suspicion() is None


@pytest.mark.parametrize("scores", [TRUTH, -rankdata(-TRUTH), softmax(TRUTH), GRADES])
def test_nor_does_a_perfect_student_whose_head_is_in_order(scores):
    assert find(lambda rows: scores[rows], scores).certified


def test_nor_does_a_teacher_that_ranks_whole_queries_of_a_sorted_file():
    falling = np.sort(TRUTH.reshape(-1, 50))[:, ::-1].ravel()
    for teacher, batch_size in (
        (tcpr.value_algorithm(lambda rows: rankdata(-falling[rows]), returns_ranks=True), 256),
        (lambda rows: softmax(falling[rows]), 50),
        (lambda rows: falling[rows], 20),
    ):
        made = tcpr.DistillationCalibrator(teacher, ROWS, 3500, group=[50] * 80, batch_size=batch_size)
        assert made.audit({"copy": falling}).notes == ()


def test_a_teacher_that_sorts_across_queries_is_refused():
    with refuses("batch_dependence"):
        audit(lambda rows: np.sort(TRUTH[rows]), group=[50] * 80)


class Counted:
    def __init__(self, teacher):
        self.teacher, self.rows = teacher, 0

    def __call__(self, rows):
        self.rows += len(rows)
        return self.teacher(rows)


def jittered(rows, size):
    """An error that depends on the batch, as rounding does."""
    return TRUTH[rows] + size * np.random.default_rng(rows).uniform(-1, 1, len(rows))


def noisy(share):
    rng = np.random.default_rng(1)
    return lambda rows: (
        GRADES[rows] + rng.choice([-1, 1], len(rows)) * (rng.random(len(rows)) < share) / 2 + 1
    )


@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize(
    ("teacher", "outcome"),
    [
        (lambda rows: TRUTH[rows], None),
        (lambda rows: jittered(rows, 1e-7).astype(np.float32), None),
        (lambda rows: jittered(rows, 2e-3).astype(np.float16), None),
        (lambda rows: torch.tensor(jittered(rows, 1e-2)).bfloat16(), None),
        (lambda rows: expit(jittered(rows, 2e-3).astype(np.float16).astype(float)), None),
        (noisy(0.3), "asked_again"),
        (noisy(1), "asked_again"),
        (lambda rows: TRUTH[rows] - np.median(TRUTH[rows]), "batch_dependence"),
        (lambda rows: TRUTH[rows] - np.arange(len(rows)) / 20, "batch_dependence"),
        (lambda rows: TRUTH[rows] / len(rows), "batch_dependence"),
    ],
)
def test_verify_tells_rounding_noise_and_dependence_apart(tmp_path, cached, teacher, outcome):
    options = {"cache": tmp_path, "teacher_name": "big"} if cached else {}
    if cached:
        assert tcpr.DistillationCalibrator(teacher, ROWS, 600, **options).teacher_scores.size == 600
    made = tcpr.DistillationCalibrator(counted := Counted(teacher), ROWS, 600, verify=30, **options)
    expected = {None: contextlib.nullcontext, "asked_again": warns, "batch_dependence": refuses}[outcome]
    with expected(outcome):
        assert codes(made.audit({"a": STUDENT}).teacher_conditions) == ["first_answers"] * bool(outcome)
    assert counted.rows - 600 * (not cached) in (30, 90)


def test_a_plain_function_is_called_more_only_if_verify_asks():
    plain, verified = Counted(lambda rows: TRUTH[rows]), Counted(lambda rows: TRUTH[rows])
    best, checked = find(plain), find(verified, verify=25)
    assert (plain.rows, verified.rows, checked.paid) == (best.calls, best.calls + 25, best.calls + 25)
    assert checked.rows.tolist() == best.rows.tolist()


@pytest.mark.parametrize("new_cache", [False, True])
def test_verify_stops_a_search_after_its_first_step(tmp_path, new_cache):
    teacher = Counted(lambda rows: TRUTH[rows] - np.median(TRUTH[rows]))
    with refuses("batch_dependence"):
        find(teacher, verify=20, cache=tmp_path if new_cache else None)
    assert teacher.rows <= 200 + 60


@pytest.mark.parametrize("verify", [0, 50])
def test_a_new_cache_is_verified_on_as_many_rows_as_were_asked_for(tmp_path, verify):
    teacher = Counted(lambda rows: TRUTH[rows])  # The first step of `select` has only 16 rows.
    found = tcpr.select(teacher, TRUTH, ROWS, at_least=1, verify=verify, cache=tmp_path, progress=False)
    assert teacher.rows == found.calls + verify


def test_noise_does_not_excuse_another_teacher(tmp_path):
    options, teacher = {"cache": tmp_path, "teacher_name": "big"}, noisy(0.3)
    audit(teacher, 600, **options)
    with refuses("scores_differ"):
        audit(lambda rows: teacher(rows) + 2, 600, verify=40, **options)


@pytest.mark.parametrize("seed", range(6))
def test_a_noisy_teacher_keeps_its_cache_from_an_unrelated_one(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def scores(means, **options):
        def teacher(rows):
            return np.round(means[rows] + 1 + 0.3 * rng.normal(size=len(rows))).clip(0, 4)

        return tcpr.DistillationCalibrator(
            teacher, ROWS, 600, seed, tmp_path, teacher_name="big", **options
        ).teacher_scores

    first = scores(TRUTH)
    for options in ({"verify": 20}, {"verify": 50, "adopt_cache": True}):
        with refuses("scores_differ"):
            scores(NOISE, **options)
    with warns("asked_again"):
        assert scores(TRUTH, verify=40).tolist() == first.tolist()
