import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import tcpr_plugins as tcpr

COLUMNS = {"b": [1, 2], "qid": [7, 7], "a": [3, 4]}
each_frame = pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch])


@each_frame
def test_a_frame_is_matched_by_name_and_keeps_its_type(make):
    frame = make(COLUMNS)
    aligned = tcpr.align_columns(frame, ["a", "b"])
    assert type(aligned) is type(frame)
    assert tcpr.as_features(aligned).to_numpy().tolist() == [[3, 1], [4, 2]]
    assert tcpr.align_columns(frame, list(COLUMNS)) is frame


@each_frame
def test_without_names_only_a_spare_qid_is_dropped(make):
    frame = make(COLUMNS)
    assert tcpr.align_columns(frame) is frame
    assert tcpr.align_columns(frame, n_features=3) is frame
    assert list(tcpr.as_features(tcpr.align_columns(frame, n_features=2))) == ["b", "a"]
    with pytest.raises(tcpr.InputError, match=r"3 column.* takes 1"):
        tcpr.align_columns(frame, n_features=1)


@each_frame
def test_missing_columns_are_named(make):
    with pytest.raises(tcpr.InputError, match=r"lacks .*'c0'.*'c7' and 2 more\. It has 'b', 'qid', 'a'"):
        tcpr.align_columns(make(COLUMNS), ["a", *(f"c{number}" for number in range(10))])


@pytest.mark.parametrize(
    "frame", [pd.DataFrame([[1, 2, 3]], columns=list("aab")), pa.table([[1], [2], [3]], names=list("aab"))]
)
def test_a_repeated_name_matters_only_if_the_model_wants_it(frame):
    assert tcpr.align_columns(frame, ["b"]).shape == (1, 1)
    with pytest.raises(tcpr.InputError, match="ambiguous"):
        tcpr.align_columns(frame, ["a", "b"])


def test_spelling_and_index():
    frame = pd.DataFrame(COLUMNS, index=["x", "y"])
    pd.testing.assert_frame_equal(
        tcpr.align_columns(frame, ["A", "B"], spelling=str.upper), frame[["a", "b"]]
    )


@pytest.mark.parametrize("make", [np.array, scipy.sparse.coo_array, list])
def test_anything_else_has_its_width_checked(make):
    X = make([[1, 2], [3, 4]])
    assert tcpr.align_columns(X, ["a", "b"]) is X
    with pytest.raises(tcpr.InputError, match=r"2 column.* takes 3"):
        tcpr.align_columns(X, ["a", "b", "c"])


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        (bool, "f4"),
        ("i2", "f4"),
        ("f2", "f4"),
        ("f4", "f4"),
        ("i4", "f8"),
        ("u8", "f8"),
        (">f8", "f8"),
        ("O", "f8"),
    ],
)
def test_arrays_become_the_smaller_float_that_holds_them(given, kept):
    features = tcpr.as_features(np.eye(2).astype(given))
    assert (features.dtype, features.tolist()) == (np.dtype(kept), [[1, 0], [0, 1]])


def test_floats_are_not_copied_and_stored_zeros_stay():
    array = np.ones((2, 2))
    assert tcpr.as_features(array) is array
    features = tcpr.as_features(scipy.sparse.coo_array(([0, 5], ([0, 1], [1, 0]))))
    assert isinstance(features, scipy.sparse.csr_matrix)
    assert (features.dtype, features.data.tolist()) == (np.float64, [0, 5])


def test_a_column_of_mixed_things_is_named():
    with pytest.raises(tcpr.InputError, match="column 'a'"):
        tcpr.as_features(pd.DataFrame({"a": [1, "one"]}))
