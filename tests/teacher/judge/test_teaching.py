"""A `Judge` as a teacher: failed rows, outages, noise, and the promise about first answers."""

import asyncio
import multiprocessing
import sqlite3
import sys
import time
from contextlib import closing

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.teacher.cache.store import Transaction
from tests.messages import codes, refuses, warns
from tests.teacher.judge.pool import AGAIN, ROWS, SIZE, STUDENT, TRUTH, Ask, calibrator, find

DRAWN = tcpr.sample_positions(SIZE, 100)
DECLINED = sorted({*np.argsort(-STUDENT)[:3].tolist(), *DRAWN[[0, 50, 99]].tolist()})


def declining():
    return Ask(lambda row, *_: "I cannot help." if row in DECLINED else ...)


def test_its_name_is_the_teachers_name(tmp_path):
    assert find(tcpr.Judge(Ask(), "v1"), cache=tmp_path).teacher == "v1"
    with refuses("other_teacher_name", was="v1", now="v2"):
        find(tcpr.Judge(Ask(), "v2"), cache=tmp_path)
    with refuses("two_names"):
        find(tcpr.Judge(Ask(), "v2"), cache=tmp_path, teacher_name="v1")
    with refuses("outside_scale"):
        find(tcpr.Judge(Ask(), "v1", scale=(0, 1)), cache=tmp_path)


def test_a_declined_row_stops_the_run_or_ranks_last_for_good(tmp_path):
    ask = declining()
    with refuses("no_score", answer="'I cannot help.'") as caught:
        find(tcpr.Judge(ask, "big"), cache=tmp_path)
    assert caught.value.fields["row"] in DECLINED
    best = find(tcpr.Judge(ask, "big", on_failure="last"), cache=tmp_path)
    assert best.certified
    assert list(best.failed_rows) == sorted(set(DECLINED) & set(ask.asked))
    assert best.failed == len(best.failed_rows) >= 3
    assert not set(best.rows) & set(DECLINED)
    assert "rows that the judge fails to score count as last, however good they are" in best.guarantee

    willing = Ask()
    again = find(tcpr.Judge(willing, "big", on_failure="last"), cache=tmp_path)
    assert (again.rows.tolist(), again.failed, again.paid, willing.asked) == (
        best.rows.tolist(),
        best.failed,
        0,
        {},
    )
    assert find(tcpr.Judge(willing, "big"), cache=tmp_path).failed == 0
    assert set(best.failed_rows) <= set(willing.asked)
    assert find(tcpr.Judge(willing, "big", on_failure="last"), cache=tmp_path).failed == best.failed


@pytest.mark.parametrize("retries", [0, 1, 3])
@pytest.mark.parametrize("y_is_rank", [False, True])
def test_an_audit_ranks_failed_rows_last(retries, y_is_rank):
    ask, sign = declining(), -1 if y_is_rank else 1
    options = {"students": {"a": sign * STUDENT}, "y_is_rank": y_is_rank}
    audit = calibrator(tcpr.Judge(ask, on_failure="last", retries=retries)).audit(**options)
    twin = calibrator(np.where(np.isin(ROWS, DECLINED), -9.5 * sign, TRUTH)).audit(**options)
    assert audit["a"].intervals.upper.tolist() == twin["a"].intervals.upper.tolist()
    assert audit.best_rows == twin.best_rows
    assert list(audit.failed_rows) == sorted(set(DECLINED) & set(DRAWN))
    assert {ask.asked[row] for row in audit.failed_rows} == {max(retries, 1) + 1}
    assert codes(audit.teacher_conditions) == ["first_answers", "ranked_last"]
    assert codes(audit.notes) == ["asked_again", "failed_rows"]


def test_a_depth_says_that_rows_failed(tmp_path):
    made = calibrator(tcpr.Judge(declining(), on_failure="last"), 395, group=[5] * 80)
    with warns("failed_rows"):
        found = made.rerank_depth(STUDENT, k=2)
    assert codes(found.teacher_conditions) == ["first_answers", "ranked_last"]
    found.save(tmp_path / "depth")
    assert all(clause in tcpr.load(tmp_path / "depth").guarantee for clause in found.teacher_conditions)


@pytest.mark.parametrize("begins", [0, 40, 98])
@pytest.mark.parametrize("retries", [0, 3])
def test_an_outage_stops_the_run_and_leaves_no_failure(tmp_path, begins, retries):
    down = Ask(lambda row, tries, calls: None if calls > begins else ...)
    options = {"name": "big", "on_failure": "last", "retries": retries, "concurrency": 4}
    with refuses("outage"):
        calibrator(tcpr.Judge(down, **options), cache=tmp_path).audit({"a": STUDENT})
    assert down.asked.total() <= begins + 70
    back = Ask()
    made = calibrator(tcpr.Judge(back, **options), cache=tmp_path)
    assert made.teacher_scores.tolist() == TRUTH[made.sampled].tolist()
    assert back.asked.total() == 100 - begins


@pytest.mark.parametrize("lasts", [1, 5, 12, 24, 26])
def test_an_outage_that_ends_by_itself_fails_no_row(lasts):
    ask = Ask(lambda row, tries, calls: None if 30 < calls <= 30 + lasts else ...)
    made = calibrator(tcpr.Judge(ask, on_failure="last", concurrency=1))
    assert made.teacher_scores.tolist() == TRUTH[made.sampled].tolist()


@pytest.mark.parametrize("retries", [0, 1, 3])
@pytest.mark.parametrize("begins", [0, 120])
def test_overload_does_not_pass_for_refusals(retries, begins):
    calls, served = [], set()

    async def ask(row):
        calls.append(row)
        if len(served) >= 3 and len(calls) > begins:
            return "Too many requests"
        served.add(row)
        await asyncio.sleep(0.002)
        served.discard(row)
        return TRUTH[row] if row % 8 else None

    audit = calibrator(tcpr.Judge(ask, on_failure="last", retries=retries), 200).audit({"a": STUDENT})
    assert list(audit.failed_rows) == sorted(row for row in tcpr.sample_positions(SIZE, 200) if row % 8 == 0)


@pytest.mark.parametrize("retries", [0, 3])
@pytest.mark.parametrize("declines", [False, True])
def test_a_rate_limit_does_not_pass_for_refusals(monkeypatch, retries, declines):
    tokens = [20.0]  # A call earns a third of a token, and a pause earns five.
    monkeypatch.setattr(time, "sleep", lambda seconds: tokens.append(tokens.pop() + 5 * (seconds > 0)))

    async def ask(row):
        tokens[0] += 1 / 3
        if tokens[0] < 1:
            return "Quota exceeded"
        tokens[0] -= 1
        return None if declines and row % 8 == 0 else TRUTH[row]

    audit = calibrator(tcpr.Judge(ask, on_failure="last", retries=retries), 200).audit({"a": STUDENT})
    refused = [row for row in tcpr.sample_positions(SIZE, 200) if declines and row % 8 == 0]
    assert list(audit.failed_rows) == sorted(refused)


@pytest.mark.skipif(sys.platform != "linux", reason="fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_calibrator_made_before_a_fork_does_not_wait_for_its_parents_threads():
    judge = tcpr.Judge(Ask(), concurrency=1, retries=0, timeout=5)
    made = calibrator(judge)
    judge([0])
    child = multiprocessing.get_context("fork").Process(target=lambda: made.teacher_scores, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_rows_that_a_short_reply_leaves_out_are_asked_about_alone():
    def ask(rows):
        return [{"index": at, "score": TRUTH[row]} for at, row in enumerate(rows[:10])]

    made = calibrator(tcpr.Judge(ask, rows_per_call=20, retries=0, on_failure="last"))
    assert made.teacher_scores.tolist() == TRUTH[made.sampled].tolist()


def test_a_judge_of_whole_queries_gets_one_a_call_and_cannot_rank_failures_last():
    def listwise(**options):
        judge = tcpr.Judge(lambda rows: TRUTH[rows] - TRUTH[rows].mean(), rows_per_call=5, **options)
        return calibrator(tcpr.value_algorithm(judge, pool_level=True), 350, group=[5] * 80)

    audit = listwise().audit({"copy": TRUTH})
    assert (audit["copy"].estimated_rank_error, codes(audit.teacher_conditions)) == (0, ["first_answers"])
    with refuses("listwise_failures"):
        listwise(on_failure="last")


def test_ctrl_c_between_two_saves_harms_neither_the_cache_nor_another_runs_answers(tmp_path, monkeypatch):
    cache, lock, others = tmp_path / "cache", Transaction.lock, []

    def interrupted(transaction):
        if not (transaction.connection.in_transaction or others):
            others.append(calibrator(lambda rows: TRUTH[rows] + 1, cache=cache, teacher_name="big"))
            assert others[0].teacher_scores.size == 100
            raise KeyboardInterrupt
        return lock(transaction)

    async def ask(row):
        await asyncio.sleep(0 if row == DRAWN[0] else 0.02)
        return TRUTH[row]

    monkeypatch.setattr(Transaction, "lock", interrupted)
    with pytest.raises(KeyboardInterrupt):
        calibrator(tcpr.Judge(ask, "big"), cache=cache).audit({"a": STUDENT})
    with closing(sqlite3.connect(cache)) as connection:
        stored = [score for (score,) in connection.execute("SELECT score FROM scores ORDER BY position")]
    assert stored == others[0].teacher_scores.tolist()
    assert list(tmp_path.iterdir()) == [cache]


def test_a_long_run_of_real_refusals_is_no_outage():
    head = np.argsort(-STUDENT)[:60]
    best = find(tcpr.Judge(Ask(lambda row, *_: None if row in head else ...), on_failure="last", retries=1))
    assert (best.certified, list(best.failed_rows)) == (True, sorted(head))


@pytest.mark.parametrize("error", [PermissionError("quota"), KeyboardInterrupt()])
def test_a_quota_smaller_than_a_batch_loses_only_the_calls_in_flight(tmp_path, error):
    spent, renewed = Ask(lambda row, tries, calls: error if calls > 37 else ...), Ask()
    with pytest.raises(type(error)):
        calibrator(tcpr.Judge(spent, "big", concurrency=4), cache=tmp_path).audit({"a": STUDENT})
    made = calibrator(tcpr.Judge(renewed, "big"), cache=tmp_path)
    assert made.teacher_scores.tolist() == TRUTH[made.sampled].tolist()
    assert 63 <= renewed.asked.total() <= 63 + 3 * isinstance(error, KeyboardInterrupt)


@pytest.mark.parametrize("noise", [0, 1])
def test_it_asks_again_once_for_each_cache_and_keeps_the_first_answers(tmp_path, noise):
    ask = Ask(lambda row, tries, calls: TRUTH[row] + noise * (tries - 1))
    first, second = (find(tcpr.Judge(ask, "big"), cache=tmp_path) for _ in range(2))
    assert ask.asked.total() == first.paid == first.calls + AGAIN
    for best in (first, second):
        assert best.scores.tolist() == TRUTH[best.rows].tolist()
        assert [(note.code, note.fields) for note in best.notes] == [
            ("asked_again", {"asked": AGAIN, "changed": noise * AGAIN})
        ]
        assert "its true score, and that answer does not depend on when the row is sent or" in best.guarantee


def test_a_result_is_not_lost_if_the_judge_cannot_be_asked_again():
    with warns("not_asked_again"):
        assert find(tcpr.Judge(Ask(lambda row, tries, calls: OSError() if tries > 1 else ...))).certified


def test_progress_counts_calls_retries_and_failures(capsys):
    ask = Ask(lambda row, tries, calls: None if row == DRAWN[0] else OSError() if calls == 9 else ...)
    made = calibrator(tcpr.Judge(ask, on_failure="last", concurrency=1), progress=True)
    assert made.teacher_scores.size == 100
    # One more call shows that the judge was working after the failure.
    assert "100 rows done; 105 calls, 4 retries, 1 failures" in capsys.readouterr().err


def graded_judge(seed, noise):
    """Grades with ties and refusals. Return a judge, and its first answers as a column."""
    rng = np.random.default_rng([seed, 1])
    answers = np.round(2 * (TRUTH + noise * rng.normal(size=(3, SIZE)))).clip(-9, 9)
    answers[:, rng.random(SIZE) < 0.02] = np.nan
    tries = np.zeros(SIZE, int)

    async def ask(rows):
        tries[rows] += 1
        return answers[np.minimum(tries[rows], 3) - 1, rows]

    options = {"rows_per_call": 20, "concurrency": 2, "retries": 0, "on_failure": "last"}
    return tcpr.Judge(ask, **options), np.nan_to_num(answers[0], nan=-1e30)


@pytest.mark.parametrize("seed", range(3))
def test_a_search_is_that_of_the_first_answers_as_a_column(seed):
    judge, first = graded_judge(seed, 0.3)
    best = find(judge, seed=seed)
    with tcpr.collected_warnings():
        twin = find(first, seed=seed)
    assert (best.certified, best.depth, best.sampled) == (twin.certified, twin.depth, twin.sampled)
    assert best.scores.tolist() == first[best.rows].tolist()
    assert (best.scores >= twin.scores).all()  # A judge's spare workers score a few rows more.


def test_the_promise_holds_for_first_answers_and_not_for_noise_free_scores():
    short = np.zeros(2, int)
    for seed in range(40):
        judge, first = graded_judge(seed, 0.6)
        best = find(judge, seed=seed, confidence=0.9)
        for at, scores in enumerate((first, TRUTH)):
            short[at] += np.isin(np.lexsort((-STUDENT, -scores))[:100], best.rows).sum() < 90
    assert short[0] <= 8  # The 98th percentile, at a risk of 0.1.
    assert short[1] > 30
