import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import tcpr_plugins as tcpr
from tests.messages import codes, warns
from tests.training.data import POOL, assert_same_intervals, synthetic

SAMPLE = Path(__file__).parents[1] / "samples" / "monitor_state_v1.json"
SCORES = POOL.y_cal + 0.1 * POOL.X_cal[:, 0], POOL.y_test + 0.1 * POOL.X_test[:, 0]
NAN = SCORES[0], np.where(np.arange(201) == 7, np.nan, SCORES[1])


def test_a_report_is_from_scores_and_its_evaluation(capsys):
    options = {"alpha": 0.2, "confidence": 0.8, "score": "value", "seed": 3}
    monitor = tcpr.Monitor(*POOL.labelled, verbose=True, **options)
    assert (monitor.history, monitor.intervals) == ([], None)
    entry = monitor.update(*SCORES, epoch=np.int64(4))
    expected = tcpr.from_scores(SCORES[0], POOL.y_cal, SCORES[1], **options)
    assert_same_intervals(monitor.intervals, expected)
    evaluation = expected.evaluate(POOL.y_test)
    figures = {f"tcpr_{name}": evaluation[name] for name in ("relative_length", "fcp", "oracle_ratio")}
    assert monitor.measure(*SCORES) == figures
    assert monitor.history == [entry] == [{"epoch": 4, "diverged": False, **figures}]
    assert {type(value) for value in entry.values()} == {int, bool, float}
    assert capsys.readouterr().out.startswith("[epoch 4]  tcpr_relative_length: 0.")


def test_without_labels_the_bound_is_not_passed_off_as_an_fcp():
    entry = tcpr.Monitor(*POOL.unlabelled, alpha=0.2).update(*SCORES)
    assert entry.keys() == {"step", "diverged", "tcpr_relative_length", "tcpr_fcp_bound"}
    assert entry["tcpr_fcp_bound"] == 0.2


def test_divergence_warns_each_time_and_keeps_the_last_intervals():
    monitor = tcpr.Monitor(*POOL.labelled)
    monitor.update(*SCORES)
    intervals = monitor.intervals
    for step in (1, 2):
        with warns("diverged", position={"step": step}):
            entry = monitor.update(*NAN)
    assert (entry["diverged"], entry["tcpr_relative_length"]) == (True, 1)
    assert np.isnan(entry["tcpr_fcp"])
    assert monitor.intervals is intervals


def test_advice_is_given_once_a_run():
    monitor = tcpr.Monitor(POOL.X_cal[:3], POOL.y_cal[:3], POOL.X_test)
    with tcpr.collected_warnings() as caught:
        for _ in range(3):
            monitor.update(SCORES[0][:3], SCORES[1])
    assert codes(caught) == ["too_few_items"]


def test_each_report_is_saved_with_the_test_index(tmp_path):
    X_test, folder = pd.DataFrame(POOL.X_test, index=np.arange(201) + 500), tmp_path / "new" / "folder"
    monitor = tcpr.Monitor(POOL.X_cal, POOL.y_cal, X_test, folder=folder)
    monitor.update(*SCORES, round=10)
    saved = tcpr.load(folder / "round=10.npz")
    assert_same_intervals(saved, monitor.intervals)
    assert saved.to_frame().index.equals(X_test.index)
    folder.rename(tmp_path / "gone")
    with warns("not_saved"):
        monitor.update(*SCORES, round=20)
    assert len(monitor.history) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": 2}, "alpha"),
        ({"alpah": 0.1}, "Did you mean 'alpha'"),
        ({"envelope": "none"}, "envelope"),
        ({"y_cal": POOL.y_cal[1:]}, "y_cal has 149 rows"),
        ({"y_test": POOL.y_test[1:]}, "y_test has 200 rows"),
        ({"X_test": POOL.X_test[:0]}, "X_test is empty"),
        ({"X_test": iter([])}, "cannot be counted"),
        ({"y_cal": POOL.y_cal.round(), "ties": "raise"}, "tie"),
        ({"qid_cal": np.zeros(150)}, "go together"),
        ({"qid_cal": [1] * 150, "qid_test": ["1"] * 201}, "different types"),
        ({"new_queries": True}, "needs qid_cal"),
        ({"folder": __file__}, "folder"),
    ],
)
def test_bad_input_fails_on_construction(change, message):
    with pytest.raises(tcpr.InputError, match=message):
        tcpr.Monitor(**{"X_cal": POOL.X_cal, "y_cal": POOL.y_cal, "X_test": POOL.X_test} | change)


def test_scores_for_other_rows_are_refused():
    with pytest.raises(tcpr.InputError, match="test_scores has 200 rows"):
        tcpr.Monitor(*POOL.unlabelled).update(SCORES[0], SCORES[1][1:])


def test_new_queries_keep_their_guarantee():
    fcps = []
    for seed in range(40):
        _, y, signal = synthetic(800, seed)
        qid = np.repeat(np.arange(80), 10)
        monitor = tcpr.Monitor(y[:400], y[:400], y[400:], y[400:], qid_cal=qid[:400], qid_test=qid[400:])
        entry = monitor.update(signal[:400], signal[400:])
        assert entry["tcpr_relative_length"] < 0.7
        fcps.append(entry["tcpr_fcp"])
    assert 0.01 < np.mean(fcps) <= 0.1


def test_new_queries_can_be_declared_when_both_sets_number_theirs_from_zero():
    qid_cal, qid_test = np.arange(150) // 5, np.arange(201) // 5
    declared = tcpr.Monitor(*POOL.labelled, qid_cal=qid_cal, qid_test=qid_test, new_queries=True)
    inferred = tcpr.Monitor(*POOL.labelled, qid_cal=qid_cal, qid_test=qid_test + 100)
    assert (
        declared.update(*SCORES)["tcpr_relative_length"]
        == inferred.update(*SCORES)["tcpr_relative_length"]
        < 1
    )


def test_the_stored_sample_loads_whole():
    state, monitor = json.loads(SAMPLE.read_text()), tcpr.Monitor(*POOL.labelled)
    monitor.load_state_dict(state)
    assert monitor.state_dict() == state
    assert [entry["epoch"] for entry in monitor.history] == [0, 1]
    assert monitor.update(*SCORES, stage="fit", epoch=2, step=12).keys() == monitor.history[0].keys()


@pytest.mark.parametrize(("state", "message"), [({"version": 2}, "newer"), ({"version": 1}, "damaged")])
def test_an_unreadable_state_loses_nothing(state, message):
    monitor = tcpr.Monitor(*POOL.labelled)
    entry = monitor.update(*SCORES)
    with pytest.raises(tcpr.InputError, match=message):
        monitor.load_state_dict(state)
    assert monitor.history == [entry]


@pytest.mark.parametrize("labelled", [True, False])
def test_the_plot_shows_the_history(labelled):
    monitor = tcpr.Monitor(*(POOL.labelled if labelled else POOL.unlabelled))
    with pytest.raises(tcpr.InputError, match="history is empty"):
        monitor.plot_history()
    first = monitor.update(*SCORES, epoch=0, step=5)
    with warns("diverged"):
        monitor.update(*NAN, epoch=0, step=10)
    ax = monitor.plot_history(ax=Figure().add_subplot())
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    np.testing.assert_array_equal(
        lines["relative length"], [[5, first["tcpr_relative_length"]], [10, np.nan]]
    )
    assert ("FCP (measured)" in lines) == labelled
    assert lines["diverged"][0, 0] == 10
    assert ax.get_xlabel() == "Step"
