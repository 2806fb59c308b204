import datetime
import json
import pickle
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tcpr_plugins as tcpr
from tests.pools import noisy

SAMPLES = Path(__file__).parents[2] / "samples"
SCORES, LABELS = (np.round(values, 1) for values in noisy(300))
ARRAYS = ["lower", "upper", "predicted_rank", "scores", "calibration_lower", "calibration_upper", "pool_size"]


def calibrated(index=None, **options):
    return tcpr.from_scores(SCORES[:200], LABELS[:200], pd.Series(SCORES[200:], index), **options)


def observed(result, y_test):
    """All that a user can get from a result."""
    return {
        **{name: getattr(result, name).tolist() for name in ARRAYS},
        "among_test": [side.tolist() for side in result.among_test()],
        "shortlist": result.shortlist(60, 0.7).tolist(),
        "true_ranks": result.true_ranks(y_test).tolist(),
        "metrics": [
            round(result.evaluate(y_test)[name], 9) for name in ("fcp", "oracle_ratio", "rank_error")
        ],
        "frame": result.to_frame().to_csv(lineterminator="\n"),
        "delta": result.delta,
    }


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"score": "value", "ties": "random", "confidence": 0.8, "bands": (0.3,), "seed": 4},
        {"qid_cal": [("a", 1), 7] * 100, "qid_test": [7, ("a", 1)] * 50},
        {"qid_cal": np.full(200, "2020-01-02", "M8[ns]"), "qid_test": np.full(100, "2020-01-02", "M8[ns]")},
    ],
)
def test_a_saved_result_comes_back_whole(tmp_path, options):
    result = calibrated(**options)
    result.save(tmp_path / "result")
    loaded = tcpr.load(tmp_path / "result")
    assert observed(loaded, LABELS[200:]) == observed(result, LABELS[200:])
    assert (loaded.options, repr(loaded)) == (result.options, repr(result))
    assert [path.name for path in tmp_path.iterdir()] == ["result"]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 205, 2, name="row"),
        pd.Index([f"{row:05}" for row in range(99)] + [None]),
        pd.Index([1, "1", 2.5, (1, 2), None] * 20, dtype=object),
        pd.Index([uuid.UUID(int=row) for row in range(100)]),
        pd.Index([datetime.date(2024, 2, 29)] * 100),
        pd.Index([2**62 + 1] * 99 + [None], dtype="Int64"),
        pd.date_range("2024-03-30", periods=100, freq="h", tz="Europe/Paris"),
        pd.date_range("2024-03-30", periods=100),
        pd.period_range("2024-01", periods=100, freq="M"),
        pd.interval_range(0, 100),
        pd.CategoricalIndex(["b", "a"] * 50, categories=["b", "a", "c"], ordered=True),
        pd.MultiIndex.from_product([["u", "v"], range(50)], names=["user", None]),
    ],
)
def test_the_index_comes_back(tmp_path, index):
    calibrated(index).save(tmp_path / "result")
    pd.testing.assert_index_equal(tcpr.load(tmp_path / "result").to_frame().index, index, exact=True)


@pytest.mark.parametrize("name", ["pool", "queries"])
def test_version_1_files_open_whole(name):
    expected = json.loads((SAMPLES / f"rank_intervals_v1_{name}.json").read_text())
    loaded = tcpr.load(SAMPLES / f"rank_intervals_v1_{name}.tcpr")
    assert observed(loaded, expected.pop("y_test")) == expected


def test_a_failed_save_leaves_the_old_file(tmp_path):
    (path := tmp_path / "result").write_text("kept")
    with pytest.raises(tcpr.InputError, match="not plain data"):
        calibrated(pd.Index([object()] * 100)).save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("result", "kept")]
    with pytest.raises(tcpr.InputError, match="folder does not exist"):
        calibrated().save(tmp_path / "absent" / "result")


def test_other_and_damaged_files_are_refused(tmp_path):
    calibrated().save(path := tmp_path / "result")
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(SCORES[:200].tobytes()) + 20] ^= 1
    for content in (b"", b"score,truth\n", pickle.dumps([1]), whole[:-40], whole[:900], flipped):
        path.write_bytes(content)
        with pytest.raises(tcpr.InputError, match="not a saved tcpr result, or is damaged"):
            tcpr.load(path)
    with pytest.raises(tcpr.InputError, match="No such file"):
        tcpr.load(tmp_path / "absent")


def test_a_file_from_a_later_release_says_so(tmp_path):
    header = {"format": "tcpr", "kind": "rank_intervals", "version": 99, "written_by": "9.0", "content": {}}
    np.savez(tmp_path / "later.npz", header=np.frombuffer(json.dumps(header).encode(), np.uint8))
    with pytest.raises(tcpr.InputError, match=r"version 99, from tcpr-plugins 9\.0.*Upgrade"):
        tcpr.load(tmp_path / "later.npz")
