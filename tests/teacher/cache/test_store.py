import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.teacher.cache.store import Transaction
from tests.messages import codes, refuses, warns
from tests.teacher.teachers import SIZE, STUDENTS, TRUTH, Teacher, X, calibrator, raising

ROOT = Path(__file__).parents[3]

# Logs each batch, and then takes `pause` seconds over it; on call number `hang` it never returns.
WORKER = """
import sys, time
from tests.teacher import teachers

cache, log, pause, hang = sys.argv[1:]

class Teacher(teachers.Teacher):
    def __call__(self, rows):
        scores = super().__call__(rows)
        with open(log, "a") as file:
            print(*self.batches[-1], file=file)
        time.sleep(600 if len(self.batches) == int(hang) else float(pause))
        return scores

made = teachers.calibrator(Teacher(), cache=cache)
print("ready", flush=True)
sys.stdin.readline()
assert made.teacher_scores.tolist() == teachers.TRUTH[made.sampled].tolist()
"""


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "scores.cache"


@pytest.fixture
def filled(cache):
    calibrator(cache=cache).audit(STUDENTS)
    return cache


@pytest.fixture
def start_workers(cache):
    workers = []

    def start(count, pause=0, hang=0):
        command = [sys.executable, "-c", WORKER, cache, cache.with_suffix(".log"), str(pause), str(hang)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        workers.extend(subprocess.Popen(command, cwd=ROOT, text=True, **pipes) for _ in range(count))
        assert [worker.stdout.readline() for worker in workers] == ["ready\n"] * count
        for worker in workers:
            print(file=worker.stdin, flush=True)
        return workers

    yield start
    for worker in workers:
        with worker:
            worker.kill()


def logged(cache):
    log = cache.with_suffix(".log")
    return log.read_text().split() if log.exists() else []


def sql(cache, statement):
    with closing(sqlite3.connect(cache)) as connection, connection:
        return connection.execute(statement).fetchall()


def paid_on_rerun(cache, **keywords):
    teacher = Teacher()
    made = calibrator(teacher, cache=cache, **keywords)
    assert made.teacher_scores.tolist() == TRUTH[made.sampled].tolist()
    return teacher.seen


def test_a_rerun_pays_nothing_and_gives_the_same_audit(cache):
    first, teacher = calibrator(cache=cache).audit(STUDENTS), Teacher()
    second = calibrator(teacher, cache=str(cache), batch_size=7).audit(STUDENTS)
    assert teacher.seen == []
    assert second.to_dict() == first.to_dict()
    assert list(cache.parent.iterdir()) == [cache]


def test_another_budget_pays_only_for_extra_rows(filled):
    assert paid_on_rerun(filled, budget=120) == []
    assert paid_on_rerun(filled, budget=330) == tcpr.sample_positions(SIZE, 330)[200:].tolist()


def test_earlier_verdicts_at_smaller_budgets_are_reported(filled):
    with warns("earlier_verdicts", budgets=[200]):
        audit = calibrator(budget=300, cache=filled).audit(STUDENTS)
    assert codes(audit.notes) == ["earlier_verdicts"]
    assert calibrator(cache=filled).audit(STUDENTS).notes == ()


def test_scores_without_a_verdict_are_no_earlier_verdict(cache):
    paid_on_rerun(cache, budget=100)
    assert calibrator(cache=cache).audit(STUDENTS).notes == ()


@pytest.mark.parametrize("error", [ConnectionError, KeyboardInterrupt, sqlite3.OperationalError])
@pytest.mark.parametrize("call", [1, 3])
def test_an_error_costs_one_batch(cache, error, call):
    with pytest.raises(error):
        calibrator(Teacher(call, raising(error())), cache=cache).audit(STUDENTS)
    assert len(paid_on_rerun(cache)) == 200 - 50 * (call - 1)


@pytest.mark.parametrize("bad", [np.nan, np.inf, None])
def test_a_bad_score_costs_its_own_row_alone(cache, bad):
    teacher = Teacher(3, lambda scores: [bad, *scores[1:]])
    with refuses("no_score", kept=149) as caught:
        calibrator(teacher, cache=cache).audit(STUDENTS)
    spoilt = teacher.batches[2][0]
    assert caught.value.fields["row"] == spoilt
    assert set(paid_on_rerun(cache)) & set(teacher.seen) == {spoilt}


def test_output_of_the_wrong_length_is_not_kept(cache):
    with pytest.raises(tcpr.InputError, match=r"teacher: the output .* 49 rows"):
        calibrator(Teacher(2, lambda scores: scores[1:]), cache=cache).audit(STUDENTS)
    assert len(paid_on_rerun(cache)) == 150


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_killed_process_costs_one_batch(cache, start_workers, name):
    (worker,) = start_workers(1, hang=3)
    while len(logged(cache)) < 150:
        assert worker.poll() is None
        time.sleep(0.01)
    worker.send_signal(getattr(signal, name))
    assert worker.wait() != 0
    assert paid_on_rerun(cache) == tcpr.sample_positions(SIZE, 200)[100:].tolist()


def test_processes_that_share_a_cache_pay_for_each_row_once(cache, start_workers):
    for worker in start_workers(3, pause=0.3):
        assert (worker.stdout.read(), worker.wait()) == ("", 0)
    assert Counter(map(int, logged(cache))) == Counter(tcpr.sample_positions(SIZE, 200).tolist())
    assert paid_on_rerun(cache) == []


def test_a_full_disk_loses_no_paid_score(cache, monkeypatch):
    teacher, create = Teacher(), Transaction.create

    def create_with_no_room(transaction):
        create(transaction)
        transaction.run("PRAGMA max_page_count = 1")

    made = calibrator(teacher, 600, cache=cache, batch_size=300)
    with monkeypatch.context() as patch:
        patch.setattr(Transaction, "create", create_with_no_room)
        with pytest.raises(tcpr.InputError, match=r"cannot be written .*full"):
            made.audit(STUDENTS)
    made.audit(STUDENTS)
    assert len(teacher.seen) == 600
    assert paid_on_rerun(cache, budget=600) == []


@pytest.mark.parametrize(
    ("rows", "keywords", "code"),
    [
        (X[::-1], {}, "other_data"),
        (X[:-1], {}, "other_data"),
        (X, {"group": [10] * 100}, "other_data"),
        (X, {"seed": 1}, "other_seed"),
        (X, {"teacher_name": "v2"}, "other_teacher_name"),
    ],
)
def test_a_cache_of_something_else_is_refused_and_left_alone(filled, rows, keywords, code):
    before = filled.read_bytes()
    with refuses(code):
        tcpr.DistillationCalibrator(Teacher(), rows, 200, cache=filled, **{"teacher_name": "big", **keywords})
    assert filled.read_bytes() == before


def test_a_cache_that_another_call_claimed_meanwhile_is_refused(cache):
    teacher = Teacher()
    late = calibrator(teacher, cache=cache, seed=1)
    paid_on_rerun(cache)
    with refuses("other_seed"):
        late.audit(STUDENTS)
    assert teacher.seen == []


@pytest.mark.parametrize("content", [b"x", b"id,score\n1,2\n", b"id,score\n" * 1000, None])
def test_some_other_file_is_refused_and_left_alone(cache, content):
    if content is None:
        sql(cache, "CREATE TABLE scores (position, score)")
    else:
        cache.write_bytes(content)
    before = cache.read_bytes()
    with pytest.raises(tcpr.InputError, match="is not a cache"):
        calibrator(cache=cache)
    assert cache.read_bytes() == before


def test_an_empty_file_a_folder_and_a_new_folder_all_serve(tmp_path):
    (tmp_path / "empty").touch()
    for cache in (tmp_path / "empty", tmp_path, tmp_path / "new" / "deeper" / "cache"):
        assert (len(paid_on_rerun(cache)), paid_on_rerun(cache)) == (200, [])


def test_a_path_that_cannot_be_written_is_refused_before_the_teacher_is_paid(cache):
    cache.touch()
    teacher = Teacher()
    with pytest.raises(tcpr.InputError, match="cannot be opened"):
        calibrator(teacher, cache=cache / "inside").audit(STUDENTS)
    assert teacher.seen == []


def test_a_truncated_cache_is_refused_and_left_alone(filled):
    filled.write_bytes(cut := filled.read_bytes()[:-5000])
    with pytest.raises(tcpr.InputError, match="damaged"):
        calibrator(cache=filled)
    assert filled.read_bytes() == cut


def test_a_changed_score_is_paid_for_again(filled):
    row = tcpr.sample_positions(SIZE, 1)[0]
    sql(filled, f"UPDATE scores SET score = score + 1 WHERE position = {row}")
    with warns("damaged_scores", count=1):
        assert paid_on_rerun(filled) == [row]
    assert paid_on_rerun(filled) == []


@pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")
def test_no_damaged_byte_gives_a_wrong_score_or_a_strange_error(filled):
    whole, outcomes = filled.read_bytes(), Counter()
    used = np.flatnonzero(np.frombuffer(whole, np.uint8))
    for position in [*range(100), *np.random.default_rng(0).choice(used, 200)]:
        filled.write_bytes(whole[:position] + bytes([whole[position] ^ 0x90]) + whole[position + 1 :])
        try:
            outcomes["repaid" if paid_on_rerun(filled) else "unharmed"] += 1
        except tcpr.InputError:
            outcomes["refused"] += 1
    assert len(outcomes) == 3


def test_a_newer_format_is_refused(filled):
    sql(filled, "PRAGMA user_version = 4")
    with pytest.raises(tcpr.InputError, match=r"version 4.*Upgrade"):
        calibrator(cache=filled)


def test_the_version_1_sample_opens_whole(cache):
    def judge(rows):
        pytest.fail("Every score is in the cache.")

    shutil.copy(ROOT / "tests" / "samples" / "teacher_cache_v1.sqlite", cache)
    texts = [f"document {number}" for number in range(200)]
    made = tcpr.DistillationCalibrator(judge, texts, 80, seed=7, cache=cache, teacher_name="judge v1")
    assert made.teacher_scores.tolist() == ((100 - made.sampled) / -8).tolist()
    with warns("earlier_verdicts", budgets=[60]):
        audit = made.audit({"number": np.arange(200)})
    assert audit.teacher_seconds_per_row == pytest.approx(sql(cache, "SELECT avg(seconds) FROM scores")[0][0])
