"""The adapter on two real worker processes."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import dask.dataframe as dd
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost

import tcpr_dask
import tcpr_plugins as tcpr
from benchmarks import dask_scale
from tests.adapters.dask.models import Logged, Stalling, by_process
from tests.counts.pools import ScorePlugin, counter
from tests.messages import has

RNG = np.random.default_rng(0)
X = RNG.normal(size=(43_000, 4))
Y = X[:, 0] + 0.5 * X[:, 1] ** 2 + 0.2 * RNG.normal(size=len(X))
TABLE = pd.DataFrame(X, pd.Index(np.arange(len(X)) * 3, name="id"), list("abcd"))
TRAIN, CAL, TEST = slice(2000), slice(2000, 3000), slice(3000, None)


@pytest.fixture(scope="module")
def client():
    with dask_scale.capped_cluster(threads=2) as client:
        yield client


def pool():
    return da.from_array(X[TEST], (2000, 4))


def expected(**options):
    return pd.DataFrame(tcpr.from_counts(X[CAL, 0], Y[CAL], counter(X[TEST, 0]), **options)(X[TEST, 0]))


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def worker_pids(client):
    return set(client.run(os.getpid, on_error="ignore").values())


def kill(client, pids):
    assert set(pids) <= worker_pids(client)
    before = set(client.nthreads())
    for pid in pids:
        os.kill(pid, signal.SIGKILL)
    wait_for(lambda: len(set(client.nthreads()) - before) == len(pids))


@pytest.mark.parametrize("score", ["rank", "value"])
@pytest.mark.parametrize("library", ["lightgbm", "xgboost"])
def test_boosters_from_parquet_to_parquet(client, tmp_path, library, score):
    if library == "lightgbm":
        model = lightgbm.LGBMRegressor(n_estimators=30, n_jobs=1, verbose=-1)
    else:
        model = xgboost.XGBRegressor(n_estimators=30, n_jobs=1)
    model.fit(TABLE.iloc[TRAIN], Y[TRAIN])
    dd.from_pandas(TABLE.iloc[TEST, ::-1], npartitions=7).to_parquet(tmp_path / "pool")

    arguments = model, TABLE.iloc[CAL], Y[CAL]
    frame = tcpr_dask.rank_intervals(*arguments, dd.read_parquet(tmp_path / "pool"), score=score)
    frame[["lower", "upper"]].to_parquet(tmp_path / "intervals")

    found = dd.read_parquet(tmp_path / "intervals").compute()
    exact = tcpr.rank_intervals(*arguments, TABLE.iloc[TEST], score=score)
    assert found.index.equals(TABLE.index[TEST])
    assert ((found["lower"] <= exact.lower) & (exact.upper <= found["upper"])).all()
    assert (found["upper"] - found["lower"]).mean() <= 1.01 * (exact.upper - exact.lower).mean()
    assert (
        pd.Series(exact.true_ranks(Y[TEST]), found.index).between(found["lower"], found["upper"]).mean() > 0.9
    )


@pytest.mark.parametrize("persist", [True, False])
def test_the_model_is_opened_once_in_each_worker(client, tmp_path, persist):
    model = Logged(tmp_path / "log")
    frame = tcpr_dask.rank_intervals(model, X[CAL], Y[CAL], pool(), persist=persist)
    pd.testing.assert_frame_equal(frame.compute(), expected())
    opened = list(map(int, model.log.read_text().split()))
    assert len(opened) == len(set(opened)) > 0
    assert set(opened) <= worker_pids(client)


def test_a_plugins_score_need_not_be_on_the_workers(client, register):
    register(ScorePlugin())
    frame = tcpr_dask.rank_intervals(lambda rows: rows[:, 0], X[CAL], Y[CAL], pool(), score="gap")
    pd.testing.assert_frame_equal(frame.compute(), expected(score="gap"))


def test_a_nan_names_its_partition_and_the_scoring_is_called_off(client):
    damaged, before = X[TEST].copy(), set(client.who_has())
    damaged[6005, 0] = np.nan
    with pytest.raises(tcpr.InputError, match=r"X_test, partition 3: .*NaN.* position 5 ") as caught:
        tcpr_dask.rank_intervals(lambda rows: rows[:, 0], X[CAL], Y[CAL], da.from_array(damaged, (2000, 4)))
    wait_for(lambda: not any("score_partition" in str(key) for key in set(client.who_has()) - before))
    assert caught.traceback  # Still alive, with every reference that it holds.


def test_a_model_that_cannot_be_pickled_is_refused(client):
    lock = threading.Lock()
    with pytest.raises(tcpr.InputError, match="model cannot be pickled"):
        tcpr_dask.rank_intervals(lambda rows: lock and rows[:, 0], X[CAL], Y[CAL], pool())


def test_advice_from_the_workers_reaches_the_caller(client):
    table = TABLE.assign(colour=pd.Categorical(np.where(X[:, 2] > 0, "red", "blue"), ["red", "blue", "new"]))
    known = table.assign(colour=table["colour"].cat.remove_categories("new"))
    model = lightgbm.LGBMRegressor(n_estimators=5, n_jobs=1, verbose=-1).fit(known.iloc[TRAIN], Y[TRAIN])
    table.iloc[[25_000, 42_000, 42_001], -1] = "new"
    with pytest.warns(tcpr.CalibrationWarning, match="^X_test, partition 2: ") as caught:
        tcpr_dask.rank_intervals(model, table.iloc[CAL], Y[CAL], dd.from_pandas(table.iloc[TEST], 4))
    assert [warning.filename for warning in caught] == [__file__]
    assert has(caught[0].message, "unseen_labels", column="colour", places=2)


def test_sampling_and_auditing(client):
    drawn = tcpr_dask.sample(dd.from_pandas(TABLE, 5), 1000)
    students = {"copy": lambda rows: rows["a"], "other": lambda rows: rows["b"]}
    audit = tcpr_dask.audit(students, drawn.rows, drawn.rows["a"], drawn.rest, tolerance=0.05)
    assert (audit["copy"].passed, audit["other"].passed) == (True, False)
    assert audit["copy"].intervals.index.compute().equals(TABLE.index.delete(drawn.positions))


def test_the_benchmark_measures(client):
    model = tcpr.value_algorithm(lambda rows: rows["a"])
    length, passes, _, _ = dask_scale.measure(client, model, partitions=3, rows=20_000, score="rank")
    assert 0 < length < 1
    assert 2 <= passes <= 4


def test_killed_workers_change_nothing(client, tmp_path):
    model = Stalling(tmp_path, trigger=X[30_000, 0])
    with ThreadPoolExecutor(1) as background:
        call = background.submit(tcpr_dask.rank_intervals, model, X[CAL], Y[CAL], pool(), score="value")
        wait_for(model.marker.exists)
        kill(client, [int(model.marker.read_text())])
        frame = call.result()
    pd.testing.assert_frame_equal(frame.compute(), expected(score="value"))

    # With both gone, so is every copy of the model, the rule and the scores.
    unstable = tcpr_dask.rank_intervals(by_process, X[CAL], Y[CAL], pool())
    kill(client, worker_pids(client))
    pd.testing.assert_frame_equal(frame.compute(), expected(score="value"))
    with pytest.raises(tcpr.InputError, match="its scores changed"):
        unstable.compute()
