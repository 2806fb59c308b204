"""`Judge` as a model: what it takes, what it reads, and how it calls."""

import asyncio
import decimal
import multiprocessing
import pickle
import random
import sys
import threading
import time
from email.utils import formatdate
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch

import tcpr_plugins as tcpr
from tcpr_plugins.teacher.judge.service import retry_after
from tests.messages import refuses, warns
from tests.teacher.judge.pool import ROWS, STUDENT, TRUTH, Ask, calibrator, find

TABLE = {"id": [2**60 + 1, 2**60 + 2], "x": [0.5, 1.5]}


async def ask_later(row):
    await asyncio.sleep(0)
    return TRUTH[row]


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_a_frames_row_is_a_dict_with_its_columns_own_types(make):
    seen = []
    assert tcpr.Judge(lambda row: seen.append(row) or row["x"], concurrency=1)(make(TABLE)).tolist() == [
        0.5,
        1.5,
    ]
    assert seen == [{"id": 2**60 + 1, "x": 0.5}, {"id": 2**60 + 2, "x": 1.5}]


@pytest.mark.parametrize(
    ("rows", "ask"),
    [
        (["a", "bb"], len),
        (pd.Series(["a", "bb"], [1, 0]), len),
        (pl.Series(["a", "bb"]), len),
        (np.array([[0, 1], [1, 1]]), sum),
        (torch.tensor([[0.0, 1], [1, 1]]), torch.sum),
        (scipy.sparse.coo_matrix([[0, 1], [1, 1]]), lambda row: row.sum()),
    ],
)
def test_other_rows_come_as_they_are(rows, ask):
    assert tcpr.Judge(ask)(rows).tolist() == [1, 2]


def test_an_ask_that_writes_into_its_row_changes_neither_x_nor_its_retry():
    rows, tries = [{"x": 3}], []

    def ask(row):
        tries.append(row.pop("x"))
        return 1 / (len(tries) - 1)

    assert tcpr.Judge(ask)(rows).tolist() == [1]
    assert (rows, tries) == ([{"x": 3}], [3, 3])


@pytest.mark.parametrize("answer", [4, 4.0, " 4\n", "4e0", np.int8(4), np.array([4.0]), decimal.Decimal(4)])
def test_a_number_or_text_that_is_one_is_the_score(answer):
    assert tcpr.Judge(lambda row: answer, scale=(1, 4))([0]).tolist() == [4]


@pytest.mark.parametrize(
    "answer", [None, np.nan, np.inf, "nan", "", "4/5", "0_4", 5, 0.99, [4], {"a": 4}, 4j]
)
def test_anything_else_is_retried_and_then_named(answer):
    ask = Ask(lambda *_: answer)
    with refuses("no_score", row=0, answer=repr(answer)):
        tcpr.Judge(ask, retries=2, scale=(1, 4))([0])
    assert ask.asked == {0: 3}


@pytest.mark.parametrize("ask", [Ask(), ask_later, lambda row: ask_later(row)])
def test_plain_and_async_functions_work_under_a_running_loop(ask):
    async def cell():
        return tcpr.Judge(ask)(ROWS[:40])

    assert asyncio.run(cell()).tolist() == TRUTH[:40].tolist()


def test_all_calls_share_one_loop_so_that_a_client_keeps_its_connections():
    loops = set()

    async def ask(row):
        loops.add(asyncio.get_running_loop())
        return 1

    tcpr.Judge(ask)([0]), tcpr.Judge(ask)([0])
    assert len(loops) == 1


def test_it_is_a_model_for_every_call():
    judge, qid = tcpr.Judge(ask_later), ROWS[:200] // 5
    given = tcpr.from_scores(TRUTH[:100], STUDENT[:100], TRUTH[100:200])
    assert (
        tcpr.rank_intervals(judge, ROWS[:100], STUDENT[:100], ROWS[100:200]).upper.tolist()
        == given.upper.tolist()
    )
    goal = {"qid": qid, "k": 2}
    expected = tcpr.RerankDepth.from_scores(TRUTH[:200], STUDENT[:200], **goal).depth
    assert tcpr.rerank_depth(judge, ROWS[:200], STUDENT[:200], **goal).depth == expected
    by_query = tcpr.DistillationCalibrator(judge, ROWS, 200, group=[5] * 80, progress=False)
    known = tcpr.DistillationCalibrator(TRUTH, ROWS, 200, group=[5] * 80)
    assert by_query.rerank_depth(STUDENT, k=2).depth == known.rerank_depth(STUDENT, k=2).depth
    assert tcpr.top_k(STUDENT, judge, ROWS, k=100, progress=False).certified


def test_exactly_concurrency_calls_run_at_once():
    gate, running, most = threading.Barrier(5, timeout=30), [], []

    def ask(row):
        running.append(row)
        most.append(len(running))
        gate.wait()  # Passes only if five are here together.
        return running.pop() * 0

    tcpr.Judge(ask, concurrency=5, retries=0)(ROWS[:30])
    assert max(most) == 5


def test_the_rate_limit_counts_retries_and_holds_across_calls():
    ask = Ask(lambda row, tries, calls: OSError() if tries == 1 else ...)
    judge, start = tcpr.Judge(ask, per_minute=3000), time.monotonic()
    for row in range(5):
        judge([row])
    assert ask.asked.total() == 10
    assert time.monotonic() - start >= 9 * 60 / 3000


def test_an_error_is_retried_with_growing_waits_and_then_raised(monkeypatch):
    monkeypatch.setattr("tcpr_plugins.teacher.judge.service.FIRST_WAIT", 0.02)
    times, state = [], random.getstate()
    with pytest.raises(ConnectionError, match="row 0 of X"):
        tcpr.Judge(Ask(lambda *_: times.append(time.monotonic()) or ConnectionError()), on_failure="last")(
            [7]
        )
    assert len(times) == 4
    assert (np.diff(times) >= [0.01, 0.02, 0.04]).all()
    assert random.getstate() == state


@pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit, asyncio.CancelledError])
@pytest.mark.parametrize("is_async", [False, True])
def test_an_interruption_inside_ask_stops_the_run_and_not_the_loop(error, is_async):
    plain = Ask(lambda *_: error())

    async def ask(row):
        return plain(row)

    with pytest.raises(error):
        tcpr.Judge(ask if is_async else plain)([0])
    assert plain.asked == {0: 1}
    assert tcpr.Judge(ask_later)([0]) == TRUTH[0]


def test_an_async_call_that_hangs_is_cancelled():
    async def ask(row):
        await asyncio.sleep(30)

    with pytest.raises(TimeoutError, match=r"timeout=0\.01"):
        tcpr.Judge(ask, timeout=0.01, retries=1)([0])


def error_with(**attributes):
    error = OSError()
    vars(error).update(attributes)
    return error


def test_retry_after_is_found_where_clients_put_it():
    wrapped = RuntimeError()
    wrapped.__cause__ = error_with(retry_after=7)
    assert retry_after(wrapped) == 7
    assert retry_after(error_with(headers={"Retry-After": "3"})) == 3
    assert retry_after(error_with(response=SimpleNamespace(headers={"retry-after-ms": "250"}))) == 0.25
    assert (
        50 < retry_after(error_with(headers={"Retry-After": formatdate(time.time() + 60, usegmt=True)})) <= 60
    )
    for unreadable in ({"headers": {"Retry-After": "soon"}}, {"headers": None}, {"retry_after": "inf"}):
        assert retry_after(error_with(**unreadable)) is None


def test_a_pause_of_hours_stops_the_run_at_once():
    ask = Ask(lambda *_: error_with(retry_after=7200))
    with pytest.raises(OSError, match="120 minutes"):
        tcpr.Judge(ask)([0])
    assert ask.asked == {0: 1}


def test_being_told_to_wait_uses_up_retries_only_while_nothing_gets_through():
    ask = Ask(lambda row, tries, calls: error_with(retry_after=0) if row == 0 and tries < 5 else ...)
    with pytest.raises(OSError, match="gave up"):
        tcpr.Judge(ask, retries=1)([0])
    ask.asked.clear()

    async def in_turn(row):  # Row 0 is turned away each time that another row has been served.
        served = ask.asked.total()
        while row == 0 and ask.asked.total() < min(served + 2, 30):
            await asyncio.sleep(0.001)
        return ask(row)

    assert tcpr.Judge(in_turn, retries=1, concurrency=2)(ROWS[:200]).tolist() == TRUTH[:200].tolist()


def best_first(rows):
    return sorted(enumerate(TRUTH[rows].tolist()), key=lambda pair: -pair[1])


@pytest.mark.parametrize(
    "ask",
    [
        lambda rows: TRUTH[rows],
        lambda rows: (str(score) for score in TRUTH[rows]),
        lambda rows: [{"index": at, "score": score} for at, score in best_first(rows)],
        lambda rows: [SimpleNamespace(index=at, relevance_score=score) for at, score in best_first(rows)],
        lambda rows: [{"index": at, "score": score} for at, score in best_first(rows)[:20]],
        lambda rows: pd.Series(TRUTH[rows]).sort_values(),
    ],
)
def test_a_call_of_many_rows_is_paired_by_order_or_by_index(ask):
    sizes = []
    judge = tcpr.Judge(lambda rows: sizes.append(len(rows)) or ask(rows), rows_per_call=30)
    assert judge(ROWS[:100]).tolist() == TRUTH[:100].tolist()
    assert max(sizes) == 30


@pytest.mark.parametrize(
    "records", [[(1, 1), (2, 1)], [(0, 1), (0, 2)], [(-1, 1), (0, 1)]], ids=["from 1", "repeated", "negative"]
)
def test_records_that_cannot_be_paired_are_refused(records):
    with refuses("bad_record"):
        tcpr.Judge(lambda rows: [{"index": at, "score": score} for at, score in records], rows_per_call=2)(
            [0, 1]
        )


def test_a_service_that_sorts_without_an_index_is_refused():
    with refuses("batch_dependence"):
        find(tcpr.Judge(lambda rows: np.sort(TRUTH[rows]), rows_per_call=30))


@pytest.mark.parametrize("retries", [0, 3])
def test_a_row_that_spoils_its_whole_call_fails_alone(retries):
    judge = tcpr.Judge(
        lambda rows: None if 7 in rows else TRUTH[rows], rows_per_call=20, on_failure="last", retries=retries
    )
    with warns("failed_rows", count=1):
        assert judge(ROWS[:60]).tolist() == np.where(ROWS == 7, judge.failed_score, TRUTH)[:60].tolist()


@pytest.mark.parametrize(
    "keywords",
    [
        {"ask": 3},
        {"name": ""},
        {"concurrency": 0},
        {"per_minute": 0},
        {"retries": -1},
        {"timeout": np.nan},
        {"on_failure": "skip"},
        {"scale": (5, 1)},
        {"scale": 5},
        {"rows_per_call": 0.5},
    ],
)
def test_a_bad_option_is_named(keywords):
    with pytest.raises(tcpr.InputError, match=next(iter(keywords))):
        tcpr.Judge(**{"ask": len, **keywords})


def test_a_function_of_two_rows_is_told_about_pairwise_judges():
    for make in (
        tcpr.Judge,
        find,
        calibrator,
        lambda model: tcpr.rank_intervals(model, [1, 2], [1, 2], [3]),
        lambda model: tcpr.rerank_depth(model, [1, 2], [1, 2], group=[2]),
    ):
        with refuses("pairwise_judge") as caught:
            make(lambda first, second: 1)
        assert "y_is_rank=True" in str(caught.value)


def test_an_async_ask_cannot_block_on_another_judge():
    async def ask(row):
        return tcpr.Judge(len)(["a"])

    with pytest.raises(tcpr.InputError, match="Await"):
        tcpr.Judge(ask)([0])


def test_a_used_judge_and_its_calibrator_can_be_pickled(tmp_path):
    made = calibrator(tcpr.Judge(ask_later, "big", per_minute=1e9), cache=tmp_path)
    audit = made.audit({"a": STUDENT})
    stored = pickle.dumps(made)
    assert b"tcpr_plugins." not in stored
    assert pickle.loads(stored).audit({"a": STUDENT}).to_dict() == audit.to_dict()


@pytest.mark.skipif(sys.platform != "linux", reason="fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_gets_a_loop_of_its_own():
    judge = tcpr.Judge(ask_later, per_minute=1e9)
    judge([0, 1])
    child = multiprocessing.get_context("fork").Process(target=judge, args=([0, 1],), daemon=True)
    child.start()
    child.join(30)
    assert child.exitcode == 0
