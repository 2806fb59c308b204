"""Evaluating, showing, saving and loading."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import tcpr_plugins as tcpr
from tcpr_plugins.io.saved.archive import read_archive, write_archive
from tests.messages import shows, warns
from tests.queries.data import calibrate, generate, predict

SAMPLES = Path(__file__).parents[1] / "samples"
KINDS = {"query_calibrator": 1, "query_intervals": 1}
CAL, NEW = generate(0, 60), generate(1, 20)


def by_hand():
    """Zero-width intervals on a query whose top two are swapped, and on a query of one item."""
    perfect = tcpr.QueryCalibrator.from_scores(range(20), range(20), group=[2] * 10)
    scores = pd.Series([4.0, 9.0, 3.0, 2.0, 1.0], index=pd.Index(list("vwxyz"), name="doc"))
    return perfect.predict_from_scores(scores, qid=["a", "b", "a", "a", "a"]), [1, 0, 2, 0, 0]


def test_evaluation_worked_by_hand():
    result, y = by_hand()
    assert result.true_ranks(y).tolist() == [2, 1, 1, 3, 4]
    found = result.evaluate(y, slices=[0.5])
    assert found.query_fcp == {"a": 0.5, "b": 0}
    assert (found.fcp, found.pooled_fcp, found.within_alpha, found.rank_error) == (0.25, 0.4, 0.5, 0.25)
    assert found.relative_length == result.relative_length == (1 / 4 + 1) / 2
    # Hindsight reaches one rank each way for the top two: lengths 2, 3, 1, 1 of 4, and 1 of 1.
    assert found.oracle_ratio == (1 / 4 + 1) / (7 / 16 + 1)
    assert found.slices == ((0, 0.5, 2, 1, 0.25), (0.5, 1, 3, 0, 0.625))
    assert found["fcp"] == 0.25
    assert "In 50.0% of the 2 queries, the share missed is at most alpha" in repr(found)
    with pytest.raises(tcpr.InputError, match="y has 2 rows but the result has 5"):
        result.evaluate([1, 2])


def test_frame_and_summaries():
    result, _ = by_hand()
    frame = result.to_frame()
    assert frame.loc["x"].to_dict() == {"qid": "a", "score": 3, "predicted_rank": 2, "lower": 2, "upper": 2}
    assert repr(result).startswith("QueryIntervals: 5 items in 2 new queries, 10 calibration queries")
    assert "<td>b</td>" in result._repr_html_()
    assert result.guarantee == (
        "On average over queries and tie-breaks, the interval contains the true rank for at least 90% of a "
        "new query's items. This holds if:\n"
        "- new queries are drawn in the same way as the calibration queries\n"
        "- none of these queries were used to train or choose the model, or to choose the options\n"
        "- where labels are equal, the model's order counts as the true order"
    )
    sentence = calibrate(CAL, alpha=0.2, confidence=0.85, bands=[0.5]).guarantee
    assert sentence.startswith("With probability at least 85% over")
    assert "at least 80% of a new query's items in a band. This applies to each band separately" in sentence


def test_a_calibrator_indents_its_conditions_and_shows_them_in_a_notebook():
    calibrator = calibrate(CAL)
    assert shows(calibrator, calibrator.guarantee)
    assert all(line.startswith("  ") for line in repr(calibrator).splitlines()[1:])
    assert repr(calibrator).count("\n  - ") == calibrator._repr_html_().count("<li>") == 3


def test_results_are_immutable_and_leave_the_input_alone():
    scores = NEW.scores.copy()
    result = calibrate(CAL).predict_from_scores(scores, qid=NEW.qid)
    scores[:] = 0
    assert np.array_equal(result.scores, NEW.scores)
    for name in ("lower", "upper", "predicted_rank", "scores", "pool_size"):
        assert not getattr(result, name).flags.writeable
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.lower = None


def test_plot_shows_misses_and_coverage_by_slice():
    result = predict(calibrate(CAL, bands=[0.2]), NEW)
    found, ax = result.evaluate(NEW.y), result.plot(NEW.y, ax=Figure().subplots())
    assert f"top 20% {1 - found.slices[0].fcp:>6.1%}" in ax.texts[0].get_text()
    assert len(ax.collections[-1].get_offsets()) == round(found.pooled_fcp * len(result))
    assert not result.plot(ax=Figure().subplots()).texts


@pytest.mark.parametrize("options", [{}, {"score": "value", "confidence": 0.8, "bands": (0.3,), "seed": 4}])
def test_a_saved_calibrator_serves_with_the_model_given_again_or_with_scores(tmp_path, options):
    calibrator = tcpr.calibrate_queries(np.tanh, CAL.scores, CAL.y, qid=CAL.qid, **options)
    calibrator.save(tmp_path / "ranker.tcpr")
    assert (tmp_path / "ranker.tcpr").stat().st_size < 1000
    loaded = tcpr.load(tmp_path / "ranker.tcpr")
    assert (loaded.options, loaded.thresholds) == (calibrator.options, calibrator.thresholds)
    for result in (
        loaded.predict(NEW.scores, qid=NEW.qid, model=np.tanh),
        loaded.with_model(np.tanh).predict(NEW.scores, qid=NEW.qid),
        loaded.predict_from_scores(np.tanh(NEW.scores), qid=NEW.qid),
    ):
        pd.testing.assert_frame_equal(
            result.to_frame(), calibrator.predict(NEW.scores, qid=NEW.qid).to_frame()
        )
    assert "no model attached" in repr(loaded)
    with pytest.raises(tcpr.InputError, match=r"has no model.*model=model.*predict_from_scores"):
        loaded.predict(NEW.scores, qid=NEW.qid)


def test_an_infinite_threshold_survives_saving(tmp_path):
    with warns("too_few_queries"):
        calibrate(CAL.rows(CAL.qid < 3)).save(tmp_path / "few")
    assert tcpr.load(tmp_path / "few").thresholds == (np.inf,)


def test_a_saved_result_keeps_its_ids_index_and_ties(tmp_path):
    scores = pd.Series(NEW.scores, index=pd.date_range("2020", periods=NEW.y.size))
    result = calibrate(CAL, ties="random", seed=3).predict_from_scores(
        scores, qid=[("q", n) for n in NEW.qid]
    )
    result.save(tmp_path / "result")
    loaded = tcpr.load(tmp_path / "result")
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame())
    assert dict(loaded.evaluate(NEW.y)) == dict(result.evaluate(NEW.y))
    assert not loaded.lower.flags.writeable


def test_the_version_1_calibrator_opens():
    loaded = tcpr.load(SAMPLES / "query_calibrator_v1.tcpr")
    assert loaded.options == tcpr.Options(alpha=0.2, confidence=0.8, ties="random", bands=(0.25,), seed=7)
    assert (loaded.thresholds, loaded.calibration_queries) == ((0.125, 0.25), 12)
    result = loaded.predict(np.arange(8.0, 0, -1), group=[8], model=np.sqrt)
    assert result.upper.tolist() == [2, 3, 5, 6, 6, 7, 8, 8]
    with warns("other_model", returns_ranks=True):
        loaded.with_model(tcpr.value_algorithm(np.sqrt, returns_ranks=True))


def test_the_version_1_result_opens():
    loaded, (result, y) = tcpr.load(SAMPLES / "query_intervals_v1.tcpr"), by_hand()
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame(), check_index_type=False)
    assert (loaded.options, loaded.calibration_queries) == (tcpr.Options(), 10)
    assert loaded.evaluate(y).query_fcp == {"a": 0.5, "b": 0}


@pytest.mark.parametrize(
    ("kind", "version", "change", "message"),
    [
        ("query_calibrator", 99, {}, "Upgrade"),
        ("query_intervals", 99, {}, "Upgrade"),
        ("query_calibrator", 1, {"cutoffs": []}, "one cutoff for each band"),
        ("query_calibrator", 1, {"cutoffs": [{"threshold": -1, "depth": 1}] * 2}, "out of range"),
        ("query_calibrator", 1, {"cutoffs": [{"threshold": 1, "depth": np.nan}] * 2}, "out of range"),
        ("query_calibrator", 1, {"options": {"alpha": 3}}, "damaged"),
        ("query_intervals", 1, {"lower": np.ones(2)}, "differ in length"),
        ("query_intervals", 1, {"ids": ("a",)}, "do not match"),
    ],
)
def test_newer_and_damaged_files_are_refused(tmp_path, kind, version, change, message):
    content = read_archive(SAMPLES / f"{kind}_v1.tcpr", KINDS)[2]
    write_archive(tmp_path / "file", kind, version, content | change)
    with pytest.raises(tcpr.InputError, match=message):
        tcpr.load(tmp_path / "file")
