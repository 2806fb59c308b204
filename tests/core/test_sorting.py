import numpy as np
import pytest

from tcpr_plugins.core.sorting import descending_within, edges_below, sort_with_order, unsorted

HUGE, TINY = np.finfo(float).max, 5e-324
SHAPES = {
    "normal": lambda x: x,
    "grades": np.round,  # With both zeros.
    "bytes": lambda x: np.clip(np.round(60 * x), -128, 127),
    "whole but wider than a byte": lambda x: np.round(100 * x),
    "float32": lambda x: x.astype(np.float32).astype(float),
    "constant": np.ones_like,
    "narrow": lambda x: 1 + x * 1e-13,
    "narrow and negative": lambda x: -1 + x * 1e-13,
    "narrow beside outliers": lambda x: np.where(np.abs(x) > 2.5, x * 1e300, 1 + x * 1e-13),
    "clusters": lambda x: np.round(x, 1) + np.sin(1e6 * x) * 1e-14,
    "extremes": lambda x: np.array([-np.inf, -HUGE, -TINY, -0.0, 0, TINY, HUGE, np.inf])[x.view(int) % 8],
    "strided": lambda x: np.repeat(x, 2)[::-2],
}


@pytest.mark.parametrize("size", [0, 1, 1999, 2048, 2049, 70_000])
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_the_order_is_numpys_stable_one(shape, size):
    values = shape(np.random.default_rng(size).normal(size=size))
    ascending, order = sort_with_order(values)
    assert np.array_equal(order, np.argsort(values, kind="stable"))
    assert np.array_equal(unsorted(ascending, order), values)
    among_ties = np.random.default_rng(1).permutation(size)
    assert np.array_equal(descending_within(values, among_ties), np.lexsort((among_ties.argsort(), -values)))


def test_threads_give_the_same_order(monkeypatch):
    monkeypatch.setattr("tcpr_plugins.base.threads._ITEMS_A_PART", 700)
    monkeypatch.setenv("TCPR_NUM_THREADS", "3")
    test_the_order_is_numpys_stable_one(SHAPES["clusters"], 5001)


@pytest.mark.parametrize("count", [0, 1, 16, 300])
def test_edges_below_is_searchsorted(count):
    edges, values = np.arange(count) / 2, np.random.default_rng(0).integers(-4, 700, 5000) / 4
    assert np.array_equal(edges_below(edges, values), np.searchsorted(edges, values))
