"""What tells one pool, or one teacher, from another."""

import datetime
import json
import os
import subprocess
import sys
import threading
from collections import namedtuple
from dataclasses import dataclass
from pathlib import Path

import lightgbm as lgb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
import xgboost as xgb
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import tcpr_plugins as tcpr
from tcpr_plugins.inputs.fingerprint import fingerprint
from tcpr_plugins.plugins.identity import teacher_fingerprint
from tcpr_plugins.teacher.cache.held_models import held_content
from tests.messages import refuses
from tests.teacher.teachers import TRUTH, X


@dataclass
class Pair:
    query: str
    tags: frozenset


def words(table):
    return [" ".join(map(str, row)) for row in table]


def columns(table):
    return {"a": table[:, 0], "b": words(table[:, 1:2]), "c": table[:, 2].astype(np.float32)}


CONTAINERS = {
    "array": lambda table: table,
    "text array": lambda table: table.astype(str),
    "object array": lambda table: table.astype(object),
    "records": lambda table: np.rec.fromarrays(table.T, dtype=np.dtype("i1,f8,i2", align=True)),
    "masked": lambda table: np.ma.masked_equal(table, 2),
    "texts": words,
    "lists": lambda table: table.tolist(),
    "dicts": lambda table: [dict(zip("abc", row, strict=True)) for row in table],
    "objects": lambda table: [Pair(str(a), frozenset({f"b{b}", f"c{c}", "d"})) for a, b, c in table],
    "paths": lambda table: [Path(text) for text in words(table)],
    "pandas": lambda table: pd.DataFrame(columns(table)),
    "pandas nullable": lambda table: pd.DataFrame(columns(table)).convert_dtypes(),
    "pandas categories": lambda table: pd.DataFrame(columns(table)).astype("category"),
    "pandas index": lambda table: pd.DataFrame(columns(table)).set_index(["a", "b"]),
    "pandas times": lambda table: pd.DataFrame({k: pd.to_datetime(table[:, k], utc=True) for k in range(3)}),
    "pandas cells": lambda table: pd.Series(list(table)),
    "polars": lambda table: pl.DataFrame(columns(table)).with_columns(pl.col("b").cast(pl.Categorical)),
    "polars lists": lambda table: pl.Series(table.tolist()),
    "arrow": lambda table: pa.table(columns(table)),
    "dates": lambda table: [[datetime.date(2020, 1, 1 + day) for day in row] for row in table],
    "sparse": scipy.sparse.coo_array,
    "tensor": lambda table: torch.tensor(table, dtype=torch.bfloat16, requires_grad=True),
    "sparse tensor": lambda table: torch.tensor(table).to_sparse(),
    "dataset": lambda table: torch.utils.data.TensorDataset(*torch.tensor(table).T),
    "DMatrix": xgb.DMatrix,
}
TABLE = np.arange(12).reshape(4, 3)
FEATURES = X[:, 1:]


def teachers(shift=0):
    labels = TRUTH + shift * X[:, 2]
    network = torch.nn.Linear(2, 1, bias=False)
    network.weight.data = torch.tensor([[1.0, shift]])
    booster = lgb.train({"verbose": -1}, lgb.Dataset(FEATURES, labels), 3)
    ridge = Ridge().fit(FEATURES, labels)
    forest = RandomForestRegressor(2, max_depth=3, random_state=0)
    return {
        "lightgbm": booster,
        "closure": lambda rows: booster.predict(rows),
        "closure over an estimator": lambda rows: ridge.predict(rows),
        "xgboost": xgb.XGBRegressor(n_estimators=3).fit(FEATURES, labels),
        "pipeline": make_pipeline(StandardScaler(), forest).fit(FEATURES, labels),
        "histogram": HistGradientBoostingRegressor(max_iter=3, random_state=0).fit(FEATURES, labels),
        "torch": network,
    }


def fingerprints():
    pools = {name: fingerprint(make(TABLE)) for name, make in CONTAINERS.items()}
    algorithms = {name: tcpr.value_algorithm(model) for name, model in teachers().items()}
    return pools | {
        name: [held_content(None, each), teacher_fingerprint(each)] for name, each in algorithms.items()
    }


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_cell_and_the_row_order_count(name):
    tables = [TABLE, TABLE[::-1].copy(), *(TABLE + 12 * (cell == TABLE) for cell in range(12))]
    assert len({fingerprint(CONTAINERS[name](table)) for table in tables}) == len(tables)


def test_fingerprints_are_the_same_in_another_process():
    code = "import json, tests.teacher.cache.test_identity as t; print(json.dumps(t.fingerprints()))"
    environment, root = {**os.environ, "PYTHONHASHSEED": "123"}, Path(__file__).parents[3]
    output = subprocess.check_output([sys.executable, "-c", code], cwd=root, env=environment)
    assert json.loads(output) == fingerprints()


def test_the_last_value_of_a_long_pool_counts():
    numbers, texts = np.zeros((70_000, 2)), ["a"] * 70_000
    before = fingerprint(numbers), fingerprint(texts)
    numbers[-1, -1], texts[-1] = 1e-300, "b"
    assert not {fingerprint(numbers), fingerprint(texts)} & set(before)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (["ab", "c"], ["a", "bc"]),
        ([1, 2], ["1", "2"]),
        ([None], ["None"]),
        (np.zeros((2, 3)), np.zeros((3, 2))),
        (pd.DataFrame({"a": [1]}), pd.DataFrame({"b": [1]})),
        (pa.array([2**60, None]), pa.array([2**60 + 1, None])),
        (pa.array([1.0, None]), pa.array([None, 1.0])),
        (scipy.sparse.csr_matrix((1, 2)), scipy.sparse.csr_matrix(([0.0], ([0], [1])), (1, 2))),
    ],
)
def test_near_misses_differ(one, other):
    assert fingerprint(one) != fingerprint(other)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (TABLE, np.asfortranarray(TABLE).astype(">i8")),
        (np.array([np.nan]), -np.array([np.nan])),
        (scipy.sparse.csc_matrix(TABLE), scipy.sparse.coo_array(TABLE)),
        (pa.chunked_array([["a"], ["b", None]]), pa.array(["a", "b", None], pa.large_string())),
        (pd.Series(["a", None], dtype=object), pd.Series(["a", None], dtype="string")),
        ([{"a": 1, "b": 2}], [{"b": 2, "a": 1}]),
    ],
)
def test_layout_in_memory_does_not_count(one, other):
    assert fingerprint(one) == fingerprint(other)


class Tagged(str):
    def __new__(cls, text, language=None):
        made = super().__new__(cls, text)
        made.language = language
        return made


def adding(step):
    return lambda x: x + step


class Slate:
    def __init__(self, query):
        self.query = query

    def __len__(self):
        return 2

    def __getitem__(self, place):
        return ["first", "second"][place]


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (namedtuple("Pair", "query text")("a", "b"), namedtuple("Pair", "text query")("a", "b")),
        (Tagged("gift", "en"), Tagged("gift", "de")),
        (Slate("cats"), Slate("dogs")),
        ({"slate": Slate("cats")}, {"slate": Slate("dogs")}),
        (lambda x: x + 1, lambda x: x + 2),
        (adding(1), adding(2)),
    ],
)
def test_what_a_row_carries_beside_its_items_counts(tmp_path, one, other):
    def open_with(row):
        made = tcpr.DistillationCalibrator(
            lambda rows: np.ones(len(rows)), [row] * 9, 3, cache=tmp_path, teacher_name="big"
        )
        return made.teacher_scores.tolist()

    assert open_with(one) == open_with(one)
    with refuses("other_data"):
        open_with(other)


def test_a_pools_own_bookkeeping_does_not_count():
    class Counting(list):
        reads = 0

    pool = Counting([1, 2])
    before = fingerprint(pool, pool=pool)
    pool.reads += 1
    assert fingerprint(pool, pool=pool) == before


def test_rows_with_no_content_cannot_be_cached(tmp_path):
    with pytest.raises(tcpr.InputError, match="X cannot be fingerprinted"):
        tcpr.DistillationCalibrator(len, [threading.Lock()] * 9, 3, cache=tmp_path)


def scores(teacher, cache, **keywords):
    return tcpr.DistillationCalibrator(teacher, FEATURES, 50, cache=cache, **keywords).teacher_scores.tolist()


def test_a_retrained_teacher_is_refused_even_under_the_same_name(tmp_path):
    first, again, retrained = teachers(), teachers(), teachers(shift=0.5)
    for name in first:
        cache = tmp_path / name
        assert scores(first[name], cache, teacher_name="big") == scores(
            again[name], cache, teacher_name="big"
        )
        with refuses("other_teacher"):
            scores(retrained[name], cache, teacher_name="big")


@pytest.mark.parametrize(
    ("name", "file"), [("lightgbm", "m.txt"), ("xgboost", "m.json"), ("xgboost", "m.ubj")]
)
def test_a_booster_is_its_file_but_not_its_first_trees(tmp_path, name, file):
    booster, path, cache = teachers()[name], tmp_path / file, tmp_path / "cache"
    booster.save_model(path)
    assert scores(booster, cache) == scores(path, cache)
    with refuses("other_teacher"):
        scores(tcpr.value_algorithm(path, iterations=2), cache)
    teachers(shift=0.5)[name].save_model(path)
    with refuses("other_teacher"):
        scores(path, cache)


def test_a_plugins_model_file_is_known_by_its_bytes(tmp_path, register):
    class Plugin:
        @tcpr.hookimpl
        def tcpr_load_model(self, path):
            return lambda rows: rows @ np.loadtxt(path)

    register(Plugin())
    path = tmp_path / "weights"
    path.write_text("1 0")
    scores(path, tmp_path)
    path.write_text("0 1")
    with refuses("other_teacher"):
        scores(path, tmp_path)


def test_a_teacher_trained_further_after_the_calibrator_was_made_is_refused(tmp_path):
    network = torch.nn.Linear(2, 1)
    made = tcpr.DistillationCalibrator(network, FEATURES, 50, cache=tmp_path)
    network.weight.data += 1
    with refuses("teacher_changed"):
        made.audit({"a": TRUTH})
