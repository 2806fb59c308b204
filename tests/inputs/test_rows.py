import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xgboost

import tcpr_plugins as tcpr
from tcpr_plugins.inputs.rows import join_rows

ROWS = np.arange(1.0, 9.0).reshape(4, 2)
FRAME = pd.DataFrame(ROWS, columns=["a", "b"], index=[3, 2, 1, 0])
TABLES = {
    "array": ROWS,
    "list": ROWS.tolist(),
    "pandas": FRAME,
    "polars": pl.from_pandas(FRAME),
    "arrow": pa.Table.from_pandas(FRAME, preserve_index=False),
    "csr": scipy.sparse.csr_matrix(ROWS),
    "coo": scipy.sparse.coo_array(ROWS),
}


def values(X):
    X = X.get_data() if isinstance(X, xgboost.DMatrix) else tcpr.as_features(X)
    return (X.toarray() if scipy.sparse.issparse(X) else np.asarray(X)).tolist()


@pytest.mark.parametrize("X", [*TABLES.values(), xgboost.DMatrix(ROWS)], ids=[*TABLES, "dmatrix"])
def test_rows_are_counted_and_taken_by_position(X):
    taken = tcpr.take_rows(X, np.array([2, 0]))
    assert (tcpr.count_rows(X), tcpr.count_rows(taken)) == (4, 2)
    assert values(taken) == [[5, 6], [1, 2]]
    assert type(taken) is type(X) or scipy.sparse.issparse(taken)


@pytest.mark.parametrize("X", TABLES.values(), ids=TABLES)
def test_rows_are_joined_in_order(X):
    assert values(join_rows(tcpr.take_rows(X, np.array([3])), X)) == [[7, 8], *ROWS.tolist()]


def test_frames_are_joined_by_name():
    assert values(join_rows(FRAME, FRAME[["b", "a"]])) == 2 * ROWS.tolist()


@pytest.mark.parametrize(("first", "second"), [(FRAME, ROWS), (FRAME, FRAME[["a"]])])
def test_unlike_rows_are_not_joined(first, second):
    with pytest.raises(tcpr.InputError, match="X_cal and X_test"):
        join_rows(first, second)


def test_a_stream_has_no_count_and_no_positions():
    assert tcpr.count_rows(iter(ROWS)) is None
    with pytest.raises(tcpr.InputError, match="cannot be selected"):
        tcpr.take_rows(iter(ROWS), np.array([0]))


def test_is_instance_imports_nothing():
    assert tcpr.is_instance(FRAME, "pandas", "DataFrame")
    assert not tcpr.is_instance(FRAME, "pandas", "concat")
    assert not tcpr.is_instance(FRAME, "tabnanny", "NannyNag")
    assert "tabnanny" not in sys.modules
