"""`rerank_depth` and `RerankDepth` as a user meets them."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import tcpr_plugins as tcpr
from tcpr_plugins.io.saved.archive import read_archive, write_archive
from tests.messages import refuses, shows, warns
from tests.queries.data import generate

SAMPLE = Path(__file__).parents[1] / "samples" / "rerank_depth_v1.tcpr"
DATA = generate(0, 60, (20, 60), graded=False)
GRADED = generate(0, 60, (1, 12))


def certify(data=DATA, **options):
    return tcpr.RerankDepth.from_scores(data.scores, data.y, qid=data.qid, **options)


def by_hand():
    """The model puts the two best of four items first and third, in 19 queries."""
    return tcpr.RerankDepth.from_scores([4, 3, 2, 1] * 19, [3, 1, 2, 0] * 19, group=[4] * 19, k=2)


def test_a_model_gives_what_its_scores_give_whatever_the_order_of_the_rows():
    expected = certify(confidence=0.9)
    rows = np.random.default_rng(0).permutation(DATA.y.size)
    found = tcpr.rerank_depth(np.exp, DATA.scores[rows], DATA.y[rows], qid=DATA.qid[rows], confidence=0.9)
    assert (found.depth, found.k, found.recall, found.confidence) == (expected.depth, 10, 0.9, 0.9)
    assert type(found.depth) is int
    assert certify(DATA._replace(y=1 - DATA.y), y_is_rank=True, confidence=0.9).depth == expected.depth


def test_keep_and_evaluate_worked_by_hand():
    found, qid = by_hand(), list("aaaaabbbbc")
    scores, y = [5, 4, 3, 3, 1, 1, 2, 3, -np.inf, 0], [0, 1, 2, 3, 4, 0, 1, 2, 3, 0]
    assert found.depth == 3
    assert found.keep(scores, qid=qid).astype(int).tolist() == [1, 1, 1, 1, 0, 1, 1, 1, 0, 1]
    measured = found.evaluate(scores, y, qid=qid)
    assert measured.query_recall == {"a": 0.5, "b": 0.5, "c": 1}
    assert (measured.recall, measured.kept, measured.missing) == pytest.approx((2 / 3, 8 / 3, 1 / 6))


def test_the_table_the_words_and_the_plot():
    found = by_hand()
    frame = found.to_frame()
    assert frame.recall.tolist() == pytest.approx([0.5, 0.5, 1])
    assert frame.certified.tolist() == [False, False, True]
    assert found.guarantee == (
        "Rerank the first 3 items of each new query. On average, they include at least 90% of a query's true "
        "top 2. This holds if:\n"
        "- new queries are drawn in the same way as the calibration queries\n"
        "- the model was not trained or tuned on any of these queries\n"
        "- only the items in a query's list count (4 on average), not items that were never retrieved\n"
        "- where labels are equal, the model's order counts as the true order"
    )
    assert certify(ties="random").guarantee.endswith("a random order counts as the true order")
    assert shows(found, found.guarantee)
    assert "<td>3</td>" in found._repr_html_()
    assert "With 95% confidence" in certify(confidence=0.95).guarantee
    lines = {line.get_label(): line.get_xydata() for line in found.plot(ax=Figure().subplots()).lines}
    np.testing.assert_allclose(lines["certified depth: 3"], [[3, 1]])
    assert certify().plot(ax=Figure().subplots()).get_xscale() == "log"


def test_too_few_queries_keep_everything_and_say_how_many_would_do():
    with warns("no_depth", queries=5, needed=9):
        found = certify(DATA.rows(DATA.qid < 5))
    assert found.depth is None
    assert found.keep(DATA.scores, qid=DATA.qid).all()
    assert found.evaluate(DATA.scores, DATA.y, qid=DATA.qid).recall == 1
    assert "none" in repr(found)
    assert len(found.plot(ax=Figure().subplots()).lines) == 2


def test_queries_with_nothing_relevant_are_left_out():
    has_any = np.isin(GRADED.qid, GRADED.qid[GRADED.y == 2])
    found, without = certify(GRADED, relevant=2), certify(GRADED.rows(has_any), relevant=2)
    assert (found.depth, found.calibration_queries, found.k) == (
        without.depth,
        without.calibration_queries,
        None,
    )
    assert found.queries_left_out == 60 - found.calibration_queries > 5
    assert "items labelled 2 or more. Queries with no such items are not counted." in found.guarantee
    assert np.isnan(found.evaluate([2, 1], [1, 0], group=[2]).recall)
    with warns("no_depth", queries=0):
        assert "none" in repr(certify(GRADED, relevant=3))


def test_targets_that_the_lists_lack_are_reported_apart():
    scores = np.where(DATA.y > 3, -np.inf, DATA.scores)
    found = certify(DATA._replace(scores=scores))
    assert found.missing_targets == (DATA.y > 3).sum() > 0
    assert found.missing == pytest.approx(found.missing_targets / 600)
    assert found.depth > certify().depth
    assert shows(found, f"The lists miss {found.missing_targets} of the true top 10")
    with refuses("unlisted_items"):
        tcpr.QueryCalibrator.from_scores(scores, DATA.y, qid=DATA.qid)


def test_a_mean_that_rests_on_few_missing_targets_is_warned_of():
    data = DATA._replace(scores=np.where(DATA.y > 2.55, -np.inf, DATA.scores))
    with warns("lucky_depth"):
        assert certify(data).depth is not None


def test_the_warning_of_luck_goes_by_what_the_queries_can_show():
    def one_lacking_in_ten(affected, count):
        scores = np.tile(np.arange(10.0), (count, 1))
        scores[:affected, 0] = -np.inf
        return tcpr.RerankDepth.from_scores(scores.ravel(), np.tile(range(10), count), group=[10] * count)

    with warns("lucky_depth", missing=pytest.approx(1 / 150), queries=15):
        assert one_lacking_in_ten(1, 15).depth == 10
    lacks_more = one_lacking_in_ten(240, 400)
    assert (lacks_more.depth, lacks_more.missing) == (10, pytest.approx(0.06))


def test_the_queries_that_would_do_are_those_with_a_target():
    y = np.zeros((100, 2))
    y[:7, 0] = 1
    with warns("no_depth", queries=7, needed=9):
        found = tcpr.RerankDepth.from_scores([2, 1] * 100, y.ravel(), group=[2] * 100, relevant=1)
    assert "(93 here)" in found.guarantee


@pytest.mark.parametrize(
    ("data", "options", "code", "fields"),
    [
        (DATA._replace(y=-DATA.y), {}, "reversed_labels", {}),
        (generate(0, 60, (8, 12)), {"k": 7}, "tied_targets", {"relevant": 1}),
        (
            GRADED._replace(y=np.where(GRADED.y == 0, -1, GRADED.y)),
            {"relevant": 1},
            "unjudged_label",
            {"label": -1},
        ),
        (DATA, {"confidence": 0.05}, "loose_levels", {"meant": 0.95}),
    ],
)
def test_advice(data, options, code, fields):
    with warns(code, **fields):
        certify(data, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 0}, "k must be an integer"),
        ({"recall": 1}, "recall must lie"),
        ({"confidence": 90}, "confidence must lie"),
        ({"relevant": True}, "relevant must be the lowest label"),
        ({"recal": 0.9}, "Did you mean 'recall'"),
        ({"y": [1, 2]}, "X has 3 rows but y has 2"),
        ({"group": None}, "pass qid"),
    ],
)
def test_bad_input_is_refused_before_any_scoring(arguments, message):
    with pytest.raises(tcpr.InputError, match=message):
        tcpr.rerank_depth(pytest.fail, **{"X": [1, 2, 3], "y": [0, 1, 2], "group": [3], **arguments})


def test_it_comes_back_from_a_file_and_a_pickle(tmp_path):
    with pytest.warns(tcpr.CalibrationWarning):
        none = certify(GRADED, relevant=2, recall=0.999, ties="random", seed=3)
    for found in (certify(confidence=0.9), none):
        found.save(tmp_path / "depth.tcpr")
        for copy in (tcpr.load(tmp_path / "depth.tcpr"), pickle.loads(pickle.dumps(found))):
            assert type(copy) is tcpr.RerankDepth
            assert (repr(copy), copy.options, copy.depth) == (repr(found), found.options, found.depth)
            pd.testing.assert_frame_equal(copy.to_frame(), found.to_frame())


def test_the_version_1_file_opens():
    loaded = tcpr.load(SAMPLE)
    assert (loaded.depth, loaded.k, loaded.calibration_queries) == (3, 2, 19)
    assert repr(loaded) == repr(by_hand())


@pytest.mark.parametrize("change", [{"depth": 0}, {"depth": 9}, {"recall": 2}, {"curve": np.ones((3, 3))}])
def test_a_damaged_file_is_refused(tmp_path, change):
    content = read_archive(SAMPLE, {"rerank_depth": 1})[2]
    write_archive(tmp_path / "file", "rerank_depth", 1, content | change)
    with pytest.raises(tcpr.InputError, match="damaged"):
        tcpr.load(tmp_path / "file")


def test_evaluations_warn_of_a_code_for_unjudged_rows():
    scores, group = np.tile(np.arange(10.0), 30), [10] * 30
    partly = np.where(np.arange(300) % 3, scores, -1)
    found = tcpr.RerankDepth.from_scores(scores, scores, group=group, k=3)
    calibrator = tcpr.QueryCalibrator.from_scores(scores, scores, group=group)
    with warns("unjudged_label", label=-1, count=100, total=300):
        found.evaluate(scores, partly, group=group)
    with warns("unjudged_label", label=-1, count=100, total=300):
        calibrator.predict_from_scores(scores, group=group).evaluate(partly)
