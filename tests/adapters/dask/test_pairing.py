"""Rows, labels, ids and intervals stay paired, or the call is refused."""

import itertools
import uuid
from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import tcpr_dask
import tcpr_plugins as tcpr
from tests.messages import warns

pytestmark = pytest.mark.usefixtures("two_threads")

RNG = np.random.default_rng(0)
ITEMS = pd.DataFrame({"id": RNG.permutation(2000), "a": RNG.normal(size=2000)})
LABELS = ITEMS.sample(500, random_state=0).rename(columns={"a": "y"}).reset_index(drop=True)
POOL = pd.DataFrame({"a": RNG.normal(size=1500)})


def first(rows):
    return np.asarray(rows)[:, 0].astype(float)


def merged():
    return dd.from_pandas(ITEMS, 3).merge(dd.from_pandas(LABELS, 3), on="id")


def restless():
    """Like a database query with no ORDER BY."""
    seeds, table = itertools.count(), LABELS.assign(a=LABELS["y"])
    return dd.from_map(
        lambda at: table.sample(frac=1, random_state=next(seeds), ignore_index=True), [0], meta=table[:0]
    )


def length(X_cal, y_cal):
    return tcpr_dask.rank_intervals(first, X_cal, y_cal, dd.from_pandas(POOL, 2)).relative_length


TOGETHER = {
    "columns of one frame": lambda table: (table[["a"]], table["y"]),
    "columns of one array": lambda table: ((both := table[["a", "y"]].to_dask_array())[:, :1], both[:, 1]),
    "persisted": lambda table: ((kept := table.persist())[["a"]], kept["y"].to_dask_array()),
}
APART = {
    "a frame and an array": lambda table: (table[["a"]], table["y"].to_dask_array()),
    "two arrays": lambda table: (table[["a"]].to_dask_array(), table["y"].to_dask_array()),
    "labels computed before": lambda table: (table[["a"]], table["y"].compute()),
}


@pytest.mark.parametrize("source", [merged, restless])
@pytest.mark.parametrize("form", TOGETHER)
def test_what_is_computed_together_stays_paired(source, form):
    assert length(*TOGETHER[form](source())) == length(LABELS[["y"]], LABELS["y"])


@pytest.mark.parametrize("source", [merged, restless])
@pytest.mark.parametrize("form", APART)
def test_what_is_computed_apart_in_no_fixed_order_is_paired_or_refused(source, form):
    try:
        found = length(*APART[form](source()))
    except tcpr.InputError as error:
        assert "cannot be paired" in str(error)  # noqa: PT017
    else:
        assert source is restless  # Dask may see that the two share their one read.
        assert found == length(LABELS[["y"]], LABELS["y"])


def test_rows_computed_before_their_shuffled_labels_are_refused_in_an_audit_too():
    with pytest.raises(tcpr.InputError, match=r"cannot be paired.*judged.compute\(\)"):
        tcpr_dask.audit({"s": first}, merged()[["a"]].compute(), merged()["y"], dd.from_pandas(POOL, 2))


@pytest.mark.parametrize("form", APART)
def test_a_fixed_order_is_not_refused(form):
    plain = dd.from_pandas(LABELS.assign(a=LABELS["y"]), 3)
    assert length(*APART[form](plain)) == length(LABELS[["y"]], LABELS["y"])


def test_a_shuffle_that_ends_in_an_index_of_ids_is_not_refused():
    by_id = merged().set_index("id")
    assert length(by_id[["a"]], by_id["y"].compute()) == length(LABELS[["y"]], LABELS["y"])


def test_one_collection_may_be_both_rows_and_labels():
    scores = merged()["a"]
    assert (
        tcpr_dask.rank_intervals(np.asarray, scores, scores, dd.from_pandas(POOL["a"], 2)).relative_length
        < 0.1
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_labels_under_the_rows_index_in_another_order_get_a_warning(lazy):
    labels = LABELS["y"].sample(frac=1, random_state=1)
    with warns("misaligned_index", names=("X_cal", "y_cal")):
        length(LABELS[["y"]], dd.from_pandas(labels, 2, sort=False) if lazy else labels)


def test_intervals_of_a_merged_pool_need_an_id():
    cal, pool = (POOL[:500], POOL["a"][:500]), merged()[["a", "id"]]
    for anonymous in (pool, pool.to_dask_array()):
        with warns("shuffled_pool"):
            tcpr_dask.rank_intervals(first, *cal, anonymous)
    expected = LABELS.set_index("id")["y"].sort_index().tolist()
    for persist in (True, False):
        found = tcpr_dask.rank_intervals(first, *cal, pool, keep=["id"], persist=persist).compute()
        assert found.sort_values("id")["score"].tolist() == expected
    assert tcpr_dask.rank_intervals(first, *cal, pool.set_index("id")).compute()["score"].tolist() == expected


IDS = {
    "beyond 2**53": np.arange(600) + 2**62,
    "unsigned": np.arange(600, dtype=np.uint64) + np.uint64(2**63),
    "beyond 64 bits": np.array([2**70 + row for row in range(600)], object),
    "with gaps": pd.array([None, *range(2**60, 2**60 + 599)], "Int64"),
    "mixed": np.array([row if row % 2 else f"{row:05}" for row in range(600)], object),
    "decimal": [Decimal(row) / 100 for row in range(600)],
    "uuid": [uuid.UUID(int=row) for row in range(600)],
    "bytes": pd.Series([bytes([row % 256, 0]) for row in range(600)], dtype=object),
    "category": pd.Categorical([f"é{row}" for row in range(600)]),
}


@pytest.mark.parametrize("kind", IDS)
def test_ids_come_back_exactly(kind):
    table = POOL[:600].assign(id=IDS[kind]).set_axis(pd.Index(IDS[kind]))
    with dask.config.set({"dataframe.convert-string": False}):
        pool = dd.from_map(lambda at: table.iloc[at : at + 200], [0, 200, 400], meta=table[:0])
    drawn = tcpr_dask.sample(pool, 200)
    pd.testing.assert_frame_equal(drawn.rows, table.iloc[drawn.positions])
    audit = tcpr_dask.audit({"s": lambda rows: rows["a"]}, drawn.rows, drawn.rows["a"], drawn.rest, keep="id")
    rest = table.iloc[np.delete(np.arange(600), drawn.positions)]
    pd.testing.assert_series_equal(audit["s"].intervals.compute()["id"], rest["id"])


@pytest.mark.filterwarnings("ignore:.*far down its list")
@pytest.mark.parametrize(
    "options", [{}, {"ties": "random", "bands": "auto"}, {"y_is_rank": True, "bands": (900,)}]
)
def test_an_audit_of_the_head_equals_the_one_in_memory(options):
    X = np.random.default_rng(1).normal(size=(5000, 2))
    truth = (X[:, 0] + 0.05 * X[:, 1]).round(2) * (-1 if options.get("y_is_rank") else 1)
    students = {
        "close": lambda rows: rows[:, 0],
        "graded": lambda rows: rows[:, 0].round(1),
        "buries": lambda rows: np.where(rows[:, 0] > 2.3, -9, rows[:, 0]),
    }
    asked = {"top_k": 300, "max_depth": 400, "tolerance": 0.1, "costs": dict.fromkeys(students, 1), **options}
    exact = tcpr.DistillationCalibrator(truth, X, 1000, seed=2).audit(students, **asked)
    drawn = tcpr_dask.sample(da.from_array(X, (1500, 2)), 1000, seed=2)
    found = tcpr_dask.audit(students, drawn.rows, truth[drawn.positions], drawn.rest, seed=2, **asked)

    same = ["verdict", "max_rank_error", "depth", "estimated_depth", "budget_needed"]
    pd.testing.assert_frame_equal(found.to_frame()[same], exact.to_frame()[same])
    assert exact["close"].depth < 500 < exact["buries"].depth
    assert (found.verdict, found.guarantee) == (exact.verdict, exact.guarantee)
    assert drawn.positions[list(found.best_rows)].tolist() == list(exact.best_rows)
    assert f"row {found.best_rows[0]} of X_cal at rank" in found.notes[0]
    with pytest.raises(tcpr.InputError, match="first `depth` rows"):
        found["close"].shortlist(300)


def test_keep_takes_none_and_a_column_named_by_a_number():
    table = POOL.assign(id=np.arange(1500)).set_axis([0, 1], axis=1)
    arguments = first, table[:500], table[0][:500], dd.from_pandas(table[500:], 2)
    assert tcpr_dask.rank_intervals(*arguments, keep=1).compute()[1].tolist() == list(range(500, 1500))
    assert tcpr_dask.rank_intervals(*arguments, keep=None).compute().shape == (1000, 4)


def test_a_student_that_is_a_column_is_named_and_shown_a_function():
    pool = dd.from_pandas(POOL, 2)
    for student in (pool["a"], (first, pool)):
        with pytest.raises(tcpr.InputError, match=r"Student 's': .*lambda rows: rows\['score'\]"):
            tcpr_dask.audit({"s": student}, POOL[:500], POOL["a"][:500], pool)
