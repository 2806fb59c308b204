"""The adapter on Dask's threaded scheduler, with no client."""

import itertools
import subprocess
import sys
import threading

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import tcpr_dask
import tcpr_plugins as tcpr
from tests.counts.pools import ScorePlugin, counter
from tests.messages import warns

pytestmark = pytest.mark.usefixtures("two_threads")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(6500, 3))
X_CAL, Y_CAL, X_TEST = X[:500], X[:500, 0] + 0.3 * X[:500, 1], X[500:]
TABLE = pd.DataFrame(X_TEST, columns=["a", "b", "c"])
TABLE_CAL = pd.DataFrame(X_CAL, columns=TABLE.columns)
UNEVEN = (0, 1, 3999, 0, 2000, 0)


def first(rows):
    assert len(rows)
    return rows["a"] if isinstance(rows, pd.DataFrame) else rows[:, 0]


def expected(scores=X_TEST[:, 0], index=None, **options):
    return pd.DataFrame(tcpr.from_counts(X_CAL[:, 0], Y_CAL, counter(scores), **options)(scores), index)


def uneven_frame(table):
    edges = np.cumsum([0, *UNEVEN])
    return dd.from_map(lambda at: table.iloc[edges[at] : edges[at + 1]], range(len(UNEVEN)), meta=table[:0])


@pytest.mark.parametrize("persist", [True, False])
@pytest.mark.parametrize("chunks", [-1, (70, 2), (UNEVEN, (3,))], ids=["one", "many", "uneven"])
def test_arrays_give_one_result_however_they_are_chunked(chunks, persist):
    frame = tcpr_dask.rank_intervals(first, X_CAL, Y_CAL, da.from_array(X_TEST, chunks), persist=persist)
    assert isinstance(frame, dd.DataFrame)
    pd.testing.assert_frame_equal(frame.compute(), expected())
    assert frame.dtypes.equals(expected().dtypes)
    assert frame.loc[4321:4321].compute().index.tolist() == [4321]


def test_unknown_chunk_sizes():
    array, kept = da.from_array(X_TEST, (1000, 2)), X_TEST[:, 2] > 0
    frame = tcpr_dask.rank_intervals(first, X_CAL, Y_CAL, array[array[:, 2] > 0])
    pd.testing.assert_frame_equal(frame.compute(), expected(X_TEST[kept, 0]))


INDEXES = {
    "duplicates": pd.Index(RNG.integers(9, size=6000), name="shop"),
    "text": pd.Index([f"item{row}" for row in RNG.permutation(6000)], dtype="string[pyarrow]"),
    "times": pd.date_range("2020-01-01", periods=6000, freq="h", tz="UTC")[::-1],
    "two levels": pd.MultiIndex.from_product([range(60), range(100)], names=["shop", "shelf"]),
}


@pytest.mark.parametrize("index", INDEXES)
def test_frames_keep_their_index(index):
    frame = tcpr_dask.rank_intervals(first, TABLE_CAL, Y_CAL, uneven_frame(TABLE.set_axis(INDEXES[index])))
    pd.testing.assert_frame_equal(frame.compute(), expected(index=INDEXES[index]), check_freq=False)


def test_known_divisions_let_the_result_join_its_input():
    pool = dd.from_pandas(TABLE, npartitions=5)
    frame = tcpr_dask.rank_intervals(first, TABLE_CAL, Y_CAL, pool)
    assert frame.divisions == pool.divisions
    assert pool.assign(lower=frame["lower"]).compute()["lower"].equals(expected()["lower"])


def test_from_parquet_to_parquet_with_an_id_column(tmp_path):
    table = TABLE.assign(sku=[f"s{row}" for row in range(6000)], **{f"unused{at}": 0.0 for at in range(9)})
    dd.from_pandas(table, npartitions=12).to_parquet(tmp_path / "in", write_index=False)
    # Left to itself, Dask merges partitions when few of the columns are read.
    pool = dd.read_parquet(tmp_path / "in")[["a", "sku"]]
    frame = tcpr_dask.rank_intervals(first, TABLE_CAL, Y_CAL, pool, keep=["sku"])
    assert frame.npartitions == 12
    frame.to_parquet(tmp_path / "out")
    written = dd.read_parquet(tmp_path / "out").compute().reset_index(drop=True)
    assert written.pop("sku").tolist() == table["sku"].tolist()
    pd.testing.assert_frame_equal(written, expected())


def test_a_series_of_scores_and_lazy_calibration_rows():
    cal = dd.from_pandas(TABLE_CAL.assign(y=Y_CAL), npartitions=3)
    frame = tcpr_dask.rank_intervals(
        np.asarray, cal["a"], cal["y"], dd.from_pandas(TABLE["a"], npartitions=4)
    )
    pd.testing.assert_frame_equal(frame.compute(), expected())


@pytest.mark.parametrize("score", ["value", "wobbly"])
def test_options_are_passed_on(register, score):
    register(ScorePlugin())
    options = {"score": score, "alpha": 0.2, "confidence": 0.8, "bands": (0.3,), "method": "paper"}
    frame = tcpr_dask.rank_intervals(first, X_CAL, Y_CAL, da.from_array(X_TEST, 2500), **options)
    pd.testing.assert_frame_equal(frame.compute(), expected(**options))


def test_the_guarantee_and_the_advice_reach_the_caller():
    pool, exact = da.from_array(X_TEST, 2500), tcpr.rank_intervals(first, X_CAL, Y_CAL, X_TEST)
    frame = tcpr_dask.rank_intervals(first, X_CAL, Y_CAL, pool)
    assert frame.guarantee == frame.compute().attrs["guarantee"] == exact.guarantee
    assert frame.relative_length == pytest.approx(exact.relative_length, rel=0.01)
    with pytest.warns(tcpr.CalibrationWarning) as caught:
        tcpr_dask.rank_intervals(first, X_CAL, -Y_CAL, pool)
    assert (caught[0].message.code, caught[0].filename) == ("reversed_labels", __file__)


def test_each_row_is_scored_once_and_the_model_need_not_pickle():
    lock, seen = threading.Lock(), []

    def model(rows):
        with lock:
            seen.append(len(rows))
        return rows[:, 0]

    tcpr_dask.rank_intervals(model, X_CAL, Y_CAL, da.from_array(X_TEST, 1000)).compute()
    assert seen.count(1000) == 6


def test_a_model_that_looks_at_its_batch_is_reported():
    def standardised(rows):
        return (rows[:, 0] - rows[:, 0].mean()) / rows[:, 0].std()

    with warns("scores_depend_on_batch"):
        tcpr_dask.rank_intervals(standardised, X_CAL, Y_CAL, da.from_array(X_TEST, 2000))


def test_scores_that_change_between_passes_are_refused():
    calls, pool = itertools.count(), da.from_array(X_TEST, 2000)

    def drifting(rows):
        scores = rows[:, 0].copy()
        if drift and rows[0, 0] == X_TEST[2000, 0]:
            scores[7] += 1e-12 * next(calls)
        return scores

    drift = False
    frame = tcpr_dask.rank_intervals(drifting, X_CAL, Y_CAL, pool, persist=False)
    drift, _ = True, next(calls)
    with pytest.raises(tcpr.InputError, match="partition 1: its scores changed"):
        frame.compute()
    with pytest.raises(tcpr.InputError, match="partition 1: its scores changed"):
        tcpr_dask.rank_intervals(drifting, X_CAL, Y_CAL, pool, persist=False)


def test_a_models_own_error_names_the_partition():
    def fussy(rows):
        return rows[:, 0 if len(rows) != 3999 else 9]

    with pytest.raises(IndexError) as caught:
        tcpr_dask.rank_intervals(fussy, X_CAL, Y_CAL, da.from_array(X_TEST, (UNEVEN, (3,))))
    assert "X_test, partition 2" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X_test": X_TEST}, "X_test must be a Dask array or frame"),
        ({"X_test": da.zeros((0, 3))}, "X_test is empty"),
        ({"X_cal": X_CAL[:0]}, "X_cal is empty"),
        ({"X_cal": X_CAL * np.nan}, "X_cal: .*NaN"),
        ({"y_cal": Y_CAL[1:]}, "X_cal has 500 rows but y_cal has 499"),
        ({"model": tcpr.value_algorithm(first, pool_level=True)}, "pool-level"),
        ({"qid_cal": Y_CAL, "qid_test": Y_CAL}, "calibrate_queries"),
        ({"alpah": 0.1}, "Did you mean 'alpha'"),
        ({"score": "valeu"}, "Did you mean 'value'"),
        ({"keep": ["id"]}, "no column 'id'"),
        ({"X_test": dd.from_pandas(TABLE.assign(lower=1)), "keep": "lower"}, "already has a column 'lower'"),
    ],
)
def test_bad_input_is_refused_before_the_pool_is_read(changes, message):
    def unreadable(block):
        raise AssertionError

    pool = da.from_array(X_TEST).map_blocks(unreadable, meta=X_TEST[:0])
    with pytest.raises(tcpr.InputError, match=message):
        tcpr_dask.rank_intervals(
            **{"model": first, "X_cal": X_CAL, "y_cal": Y_CAL, "X_test": pool, **changes}
        )


def test_without_dask_the_import_names_the_extra():
    code = "import sys; sys.modules['dask'] = None; import tcpr_dask"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "Install tcpr-plugins[dask]" in done.stderr


@pytest.mark.parametrize("kind", ["array", "unknown chunks", "sparse", "frame"])
def test_a_sample_is_the_in_memory_one_and_the_rest_is_all_else(kind):
    values = np.where(X_TEST > 1, np.nan, X_TEST)
    table = pd.DataFrame(values, INDEXES["duplicates"], TABLE.columns)
    array = da.from_array(values, (UNEVEN, (2, 1)))
    pool = {
        "array": lambda: array,
        "unknown chunks": lambda: uneven_frame(table).to_dask_array(),
        "sparse": lambda: array.rechunk((2500, 3)).map_blocks(scipy.sparse.csr_matrix),
        "frame": lambda: uneven_frame(table),
    }[kind]()
    drawn, positions = tcpr_dask.sample(pool, 300, seed=4), np.sort(tcpr.sample_positions(6000, 300, 4))
    rows, rest = drawn.rows, drawn.rest.compute()
    if kind == "sparse":
        rows, rest = rows.toarray(), rest.toarray()
    assert np.array_equal(drawn.positions, positions)
    np.testing.assert_array_equal(rows, values[positions])
    np.testing.assert_array_equal(rest, np.delete(values, positions, axis=0))
    if kind == "frame":
        assert rest.index.equals(table.index.delete(positions))


def test_a_pool_whose_order_changes_cannot_be_split():
    seeds = iter(range(10**6))
    pool = dd.from_map(lambda at: TABLE.sample(frac=1, random_state=next(seeds)), [0], meta=TABLE[:0])
    with pytest.raises(tcpr.InputError, match="partition 0: its rows, or their order, changed"):
        tcpr_dask.sample(pool, 100).rest.compute()
    with pytest.raises(tcpr.InputError, match="budget"):
        tcpr_dask.sample(pool, 6000)


def test_an_audit_gives_the_in_memory_verdicts(tmp_path):
    def teacher(rows):
        return rows["a"] + 0.02 * rows["b"]

    students = {"close": first, "graded": lambda rows: rows["a"].round(), "poor": lambda rows: rows["b"]}
    levels = {"tolerance": 0.05, "costs": {"close": 3, "graded": 2, "poor": 1}, "seed": 2}
    exact = tcpr.DistillationCalibrator(teacher, TABLE, 1000, seed=2).audit(students, **levels)
    drawn = tcpr_dask.sample(uneven_frame(TABLE), 1000, seed=2)
    found = tcpr_dask.audit(students, drawn.rows, teacher(drawn.rows), drawn.rest, **levels)

    assert [student.passed for student in found.values()] == [True, False, False]
    assert (found.verdict, found.guarantee) == (exact.verdict, exact.guarantee)
    same = ["verdict", "max_rank_error", "estimated_rank_error", "tolerance"]
    pd.testing.assert_frame_equal(found.to_frame()[same], exact.to_frame()[same])
    assert np.allclose(found.to_frame()["relative_length"], exact.to_frame()["relative_length"], rtol=0.01)
    assert found["close"].intervals.compute().index.equals(exact["close"].intervals.to_frame().index)
    assert "close" in found.to_html(tmp_path / "audit.html").read_text()


def test_an_audit_names_the_student_in_errors_and_notes():
    pool = da.from_array(X_TEST, 2500)
    with pytest.warns(tcpr.CalibrationWarning, match="'flat'"):
        found = tcpr_dask.audit({"flat": lambda rows: 0 * rows[:, 0]}, X_CAL, Y_CAL, pool)
    assert found.notes[0].code == "constant_scores"
    with pytest.raises(tcpr.InputError, match="Student 'broken': X_cal"):
        tcpr_dask.audit({"broken": lambda rows: rows}, X_CAL, Y_CAL, pool)


def test_an_audit_says_when_random_scores_could_pass():
    X = np.random.default_rng(0).normal(size=(100_000, 2))
    teacher = X[:5000, 0] > 2.3
    with warns("mostly_tied"):
        audit = tcpr_dask.audit(
            {"noise": lambda rows: rows[:, 1]}, X[:5000], teacher, da.from_array(X[5000:])
        )
    assert audit.noise_passes
