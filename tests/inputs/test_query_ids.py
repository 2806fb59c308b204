"""Ids come back as they were given, whatever their type or size."""

import datetime as dt
import pickle
from collections import deque
from decimal import Decimal
from functools import partial
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tcpr_plugins as tcpr

SIZE = 12
SCORES = np.random.default_rng(0).normal(size=3 * SIZE)
LABELS = SCORES + np.random.default_rng(1).normal(0, 0.3, SCORES.size)
ABOVE_INT64 = [2**63, 2**63 + 1, 5]
NEAR_THE_END_OF_INT64 = [2**63 - 1, 2**63 - 2, -(2**63)]
ZONED = [dt.datetime(2020, 1, day, tzinfo=dt.UTC) for day in (3, 1, 2)]

CASES = {
    "both signs, above int64": ([2**63, 2**63 + 1, -1], list),
    "above int64": (ABOVE_INT64, tuple),
    "above uint64": ([2**80, 2**80 + 1, 0], list),
    "uint64 array": (ABOVE_INT64, partial(np.array, dtype=np.uint64)),
    "int64 array": (NEAR_THE_END_OF_INT64, np.array),
    "NumPy scalars": ([np.uint64(2**63), np.uint64(2**63 + 1), np.int64(-1)], list),
    "nullable": (ABOVE_INT64, lambda ids: pd.Series(np.array(ids, np.uint64), dtype="UInt64")),
    "categorical": (NEAR_THE_END_OF_INT64, pd.Categorical),
    "arrow": (ABOVE_INT64, partial(pa.array, type=pa.uint64())),
    "polars": (ABOVE_INT64, partial(pl.Series, dtype=pl.UInt64)),
    "polars, 128 bits": ([2**80, 2**80 + 1, 0], lambda ids: pl.Series(ids, dtype=pl.Int128)),
    "numbers as text": (["007", "7", "7.0"], pd.Series),
    "text beside a number": ([1, "1", "1\0"], deque),
    "bytes": ([b"a", b"a\0", b""], list),
    "tuples": ([(1, "a"), (1, "b"), (2**64, "a")], list),
    "decimals": ([Decimal(10**20), Decimal(10**20 + 1), Decimal(1)], pl.Series),
    "uuids": ([UUID(int=number) for number in (3, 1, 2)], pd.Series),
    "nanoseconds": ([pd.Timestamp(10**18 + number) for number in (3, 1, 2)], pd.Series),
    "zoned pandas": (ZONED, pd.Series),
    "zoned polars": (ZONED, pl.Series),
    "zoned arrow": (ZONED, pa.array),
}


@pytest.mark.parametrize("case", CASES)
def test_ids_stay_apart_and_come_back_exactly(case):
    distinct, container = CASES[case]
    if "128" in case and not hasattr(pl, "Int128"):
        pytest.skip("this polars has no 128-bit integers")
    ids = distinct * SIZE
    qid = container(ids)
    pools = tcpr.from_scores(SCORES, LABELS, SCORES, qid_cal=qid, qid_test=qid, alpha=0.4)
    calibrated = tcpr.QueryCalibrator.from_scores(SCORES, LABELS, qid=qid, alpha=0.4)
    for result, size in ((pools, 2 * SIZE), (calibrated.predict_from_scores(SCORES, qid=qid), SIZE)):
        assert set(result.pool_size) == {size}
        for each in (result, pickle.loads(pickle.dumps(result))):
            assert each.to_frame()["qid"].tolist() == ids


def test_signed_and_unsigned_ids_meet_without_rounding():
    ids = [2**62, 2**62 + 1, 2**62 + 2] * SIZE
    signed, unsigned = np.array(ids, np.int64), np.array(ids, np.uint64)
    result = tcpr.from_scores(SCORES, LABELS, SCORES, qid_cal=signed, qid_test=unsigned, alpha=0.4)
    assert result.to_frame()["qid"].tolist() == ids
    assert set(result.pool_size) == {2 * SIZE}


def test_a_list_of_tensors_is_read_by_value():
    torch = pytest.importorskip("torch")
    ids = NEAR_THE_END_OF_INT64 * SIZE
    scores = list(torch.tensor(SCORES, requires_grad=True))
    calibrated = tcpr.QueryCalibrator.from_scores(scores, LABELS, qid=list(torch.tensor(ids)), alpha=0.4)
    assert (
        calibrated.predict_from_scores(scores, qid=list(torch.tensor(ids))).to_frame()["qid"].tolist() == ids
    )
