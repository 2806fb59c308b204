"""Rows stay paired with what describes them."""

import numpy as np
import pandas as pd
import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.inputs.rows import warn_if_any_misaligned
from tests.messages import has, refuses, warns

FRAME = pd.DataFrame({"x": [3.0, 1.0, 4.0, 2.0], "qid": ["b", "a", "b", "a"]})
INDEXES = [
    pd.RangeIndex(4),
    pd.Index([2, 0, 1, 3]),
    pd.Index(list("dcab")),
    pd.Index([2**64, "a", 1.5, None], dtype=object),
    pd.MultiIndex.from_product([["u", "v"], [1, 0]]),
    pd.date_range("2020-01-01", periods=4, tz="UTC"),
]


def advice(rows, labels):
    with tcpr.collected_warnings() as texts:
        tcpr.warn_if_misaligned("X", rows, "y", labels)
    return texts


@pytest.mark.parametrize("index", [*INDEXES, pd.Index([1, 1, 2, 2])], ids=lambda index: str(index.dtype))
def test_only_the_same_items_in_another_order_get_a_warning(index):
    rows = FRAME.set_axis(index)
    for first in (rows, index):
        assert has(advice(first, rows["x"].iloc[::-1])[0], "misaligned_index", names=("X", "y"))
        for labels in (rows["x"], rows["x"].iloc[:0:-1], rows["x"].to_numpy(), FRAME.set_axis(range(7, 11))):
            assert advice(first, labels) == []


@pytest.mark.parametrize("dtype", ["Int64", "category", "float64", "int64[pyarrow]"])
def test_the_type_of_an_index_is_not_its_order(dtype):
    assert advice(FRAME, FRAME.set_axis(FRAME.index.astype(dtype))) == []


def test_several_arguments_are_checked_against_the_first_with_an_index():
    with warns("misaligned_index", names=("y", "qid")):
        warn_if_any_misaligned(X=FRAME.to_numpy(), y=FRAME["x"], group=None, qid=FRAME["qid"][::-1])


@pytest.mark.parametrize("index", INDEXES[:3] + INDEXES[4:], ids=lambda index: str(index.dtype))
@pytest.mark.parametrize(
    "model",
    [
        lambda rows: rows["x"].sort_values(),
        lambda rows: rows[["x"]].sort_index(ascending=False),
        lambda rows: rows.groupby("qid")["x"].apply(lambda values: values),
        lambda rows: pd.Series(rows["x"].to_numpy()),
    ],
    ids=["sorted", "sorted by index", "grouped", "new index"],
)
def test_a_function_that_reorders_a_frame_still_scores_each_row(model, index):
    np.testing.assert_array_equal(tcpr.value_algorithm(model)(FRAME.set_axis(index)), FRAME["x"])


def test_an_index_that_may_be_mere_positions_is_read_so_with_a_warning():
    numbered = tcpr.value_algorithm(lambda rows: pd.Series(rows["x"].to_numpy(), np.arange(len(rows))))
    with warns("ambiguous_index"):
        np.testing.assert_array_equal(numbered(FRAME.set_axis([2, 0, 3, 1])), FRAME["x"])


def test_reordered_scores_that_cannot_be_paired_are_refused():
    with refuses("duplicate_index"):
        tcpr.value_algorithm(lambda rows: rows["x"].sort_values())(FRAME.set_index("qid"))


def test_lazy_columns_of_a_shuffle_are_not_computed_apart():
    dd = pytest.importorskip("dask.dataframe")
    rng = np.random.default_rng(0)
    items = pd.DataFrame({"id": rng.permutation(400), "score": rng.normal(size=400)})
    lazy = dd.from_pandas(items, 4)
    merged = lazy.merge(dd.from_pandas(items.rename(columns={"score": "y"}), 4), on="id", broadcast=False)
    for call in (
        lambda: tcpr.from_scores(merged["score"], merged["y"], items["score"] + 1),
        lambda: tcpr.RerankDepth.from_scores(items["score"], merged["y"].to_dask_array(), group=[20] * 20),
        lambda: tcpr.QueryCalibrator.from_scores(items["score"], items["score"], qid=merged["id"] % 20),
        lambda: tcpr.top_k(merged["y"], merged["score"], k=50),
    ):
        with refuses("shuffled_column"):
            call()
    for ordered in (lazy, lazy.set_index("id", divisions=[0, 100, 200, 399])):
        assert tcpr.RerankDepth.from_scores(ordered["score"], ordered["score"], group=[20] * 20).depth == 10
