import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tcpr_plugins as tcpr
from tests.messages import warns
from tests.training.data import POOL, synthetic

SAMPLE = Path(__file__).parents[1] / "samples" / "monitor_state_v1_depth.json"
_, Y, SIGNAL = synthetic(2400)
QID = np.repeat(np.arange(80), 30)
CAL, TEST = slice(1800), slice(1800, None)
ROWS = Y[CAL], Y[CAL], Y[TEST], Y[TEST]
IDS = {"qid_cal": QID[CAL], "qid_test": QID[TEST]}


@pytest.mark.parametrize("options", [{}, {"recall": 0.7, "confidence": 0.8, "seed": 2, "ties": "random"}])
def test_the_depth_is_that_of_the_calibration_queries(options, capsys):
    monitor = tcpr.Monitor(*ROWS, **IDS, top_k=5, verbose=True, **options)
    entry = monitor.update(SIGNAL[CAL], SIGNAL[TEST])
    expected = tcpr.RerankDepth.from_scores(SIGNAL[CAL], Y[CAL], qid=QID[CAL], k=5, **options)
    assert 4 < entry["tcpr_depth"] == expected.depth == monitor.rerank_depth.depth < 30
    assert monitor.measure(SIGNAL[CAL], SIGNAL[TEST])["tcpr_depth"] == expected.depth
    assert capsys.readouterr().out.endswith(f"tcpr_depth: {expected.depth}\n")
    assert pickle.loads(pickle.dumps(monitor)).update(SIGNAL[CAL], SIGNAL[TEST], step=0) == entry


def test_without_a_depth_the_whole_list_is_logged():
    monitor = tcpr.Monitor(*ROWS, **IDS, top_k=5, recall=0.99)
    with warns("no_depth", needed=99):
        assert monitor.update(SIGNAL[CAL], SIGNAL[TEST])["tcpr_depth"] == 30
    assert monitor.rerank_depth.depth is None
    with warns("diverged"):
        assert monitor.update(SIGNAL[CAL] * np.nan, SIGNAL[TEST])["tcpr_depth"] == 30


def test_queries_split_between_the_sets_are_put_together_again():
    cal = np.arange(2400) % 3 > 0
    ids = {"qid_cal": QID[cal], "qid_test": QID[~cal], "top_k": 5, "alpha": 0.3}
    entry = tcpr.Monitor(Y[cal], Y[cal], Y[~cal], Y[~cal], **ids).update(SIGNAL[cal], SIGNAL[~cal])
    assert entry["tcpr_depth"] == tcpr.RerankDepth.from_scores(SIGNAL, Y, qid=QID, k=5).depth
    with warns("depth_needs_labels"):
        monitor = tcpr.Monitor(Y[cal], Y[cal], Y[~cal], **ids)
    assert "tcpr_depth" not in monitor.update(SIGNAL[cal], SIGNAL[~cal])


def test_a_single_pool_has_no_depth():
    with warns("depth_needs_ids"):
        monitor = tcpr.Monitor(*POOL.labelled, top_k=10)
    assert "tcpr_depth" not in monitor.update(POOL.y_cal, POOL.y_test)
    with pytest.raises(tcpr.InputError, match="top_k must be an integer"):
        tcpr.Monitor(*POOL.labelled, top_k=0)


def test_rows_may_come_later_and_change():
    monitor = tcpr.Monitor(None, None, None, top_k=5)
    with pytest.raises(tcpr.InputError, match="set_rows"):
        monitor.update(SIGNAL[CAL], SIGNAL[TEST])
    monitor.set_rows(*ROWS, **IDS)
    first = monitor.update(SIGNAL[CAL], SIGNAL[TEST])
    assert first == tcpr.Monitor(*ROWS, **IDS, top_k=5).update(SIGNAL[CAL], SIGNAL[TEST])
    monitor.set_rows(*(part[::-1] for part in ROWS), **{name: ids[::-1] for name, ids in IDS.items()})
    assert monitor.update(SIGNAL[CAL][::-1], SIGNAL[TEST][::-1], step=0) == pytest.approx(first)
    assert len(monitor.history) == 2
    with pytest.raises(tcpr.InputError, match="y_test has"):
        monitor.set_rows(*ROWS[:3], Y, **IDS)
    with pytest.raises(tcpr.InputError, match="set_rows"):
        monitor.update(SIGNAL[CAL], SIGNAL[TEST])


@pytest.mark.parametrize("name", ["y_cal", "y_test", "qid_cal", "qid_test", "cal_scores", "test_scores"])
def test_an_index_in_another_order_is_noticed(name):
    given = dict(zip(("X_cal", "y_cal", "X_test", "y_test"), ROWS, strict=True)) | IDS
    given |= {"cal_scores": SIGNAL[CAL], "test_scores": SIGNAL[TEST]}
    given = {key: pd.Series(values) for key, values in given.items()}
    given[name].index = given[name].index[::-1]
    scores = given.pop("cal_scores"), given.pop("test_scores")
    with warns("misaligned_index") as heard:
        tcpr.Monitor(**given).update(*scores)
    assert heard[0].fields["names"] in [("X_cal", name), ("X_test", name)]


def test_a_stored_history_with_depths_loads_whole():
    state, monitor = json.loads(SAMPLE.read_text()), tcpr.Monitor(*ROWS, **IDS, top_k=5)
    monitor.load_state_dict(state)
    assert monitor.state_dict() == state
    assert monitor.update(SIGNAL[CAL], SIGNAL[TEST], epoch=0) == pytest.approx(state["history"][0])


def test_a_loose_level_is_warned_of_at_construction_alone():
    with warns("loose_levels") as caught:
        monitor = tcpr.Monitor(*ROWS, **IDS, top_k=5, confidence=0.1, bands="auto")
    assert len(caught) == 1
    monitor.update(SIGNAL[CAL], SIGNAL[TEST])
    assert monitor.intervals.bands[:2] == (3, 10)


def test_relevant_follows_the_advice_of_its_warning():
    clicks = (np.quantile(Y, 0.9) < Y).astype(float)
    rows = clicks[CAL], clicks[CAL], clicks[TEST], clicks[TEST]
    with tcpr.collected_warnings() as advice:
        tcpr.Monitor(*rows, **IDS, top_k=5).update(SIGNAL[CAL], SIGNAL[TEST])
    [relevant] = {message.fields["relevant"] for message in advice}
    entry = tcpr.Monitor(*rows, **IDS, top_k=5, relevant=relevant).update(SIGNAL[CAL], SIGNAL[TEST])
    given = {"qid": QID[CAL], "relevant": 1}
    calibrated = tcpr.QueryCalibrator.from_scores(SIGNAL[CAL], clicks[CAL], **given)
    expected = calibrated.predict_from_scores(SIGNAL[TEST], qid=QID[TEST])
    assert entry["tcpr_relative_length"] == expected.relative_length
    assert entry["tcpr_fcp"] == expected.evaluate(clicks[TEST]).fcp
    assert entry["tcpr_depth"] == tcpr.RerankDepth.from_scores(SIGNAL[CAL], clicks[CAL], k=5, **given).depth


def test_relevant_is_checked_and_is_not_dropped_in_silence():
    with pytest.raises(tcpr.InputError, match="relevant must be"):
        tcpr.Monitor(None, None, None, relevant="yes")
    with warns("relevant_needs_queries"):
        tcpr.Monitor(*POOL.labelled, relevant=1)


def test_the_same_advice_about_two_arguments_is_given_for_each():
    rows = [pd.Series(part) for part in ROWS]
    monitor = tcpr.Monitor(*rows)
    with warns("misaligned_index") as advice:
        for _ in range(2):
            monitor.update(
                *(pd.Series(SIGNAL[part], rows[at].index[::-1]) for at, part in ((0, CAL), (2, TEST)))
            )
    assert len(advice) == 2
