"""A matrix with a row for each query gives what its cells give as flat rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_array_equal

import tcpr_plugins as tcpr
from tcpr_plugins.inputs.matrices import Matrix
from tcpr_plugins.queries.rerank.catalogue import WIDEST_LIST, catalogue_depth
from tests.messages import codes, refuses, warns

depth_of = tcpr.RerankDepth.from_scores


def recommender(users=60, items=40, share=0.1, seed=0):
    """Scores with ties and items already seen, and ratings from 0 to 3. The first user has none."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(users, items)).round(2).astype(np.float32)
    taste = scores + 0.5 * rng.normal(size=scores.shape)
    ratings = np.digitize(taste, np.quantile(taste, 1 - share * np.array([1, 0.5, 0.2])))
    seen = rng.random(scores.shape) < 0.1
    scores[seen], ratings[seen], ratings[0] = -np.inf, 0, 0
    return scores, ratings


SCORES, RATINGS = recommender()
GROUP = [SCORES.shape[1]] * len(SCORES)
SCORED = np.isfinite(SCORES)


def assert_same(found, expected):
    assert found.to_frame().equals(expected.to_frame())
    assert {**vars(found), "_curve": None} == {
        **vars(expected),
        "_curve": None,
        "_from_matrix": found._from_matrix,
    }


FORMS = {
    "arrays": (SCORES, RATINGS),
    "lists": (SCORES.tolist(), RATINGS.tolist()),
    "rows": (list(torch.tensor(SCORES)), list(RATINGS)),
    "csr": (SCORES, scipy.sparse.csr_matrix(RATINGS)),
    "coo": (np.asfortranarray(SCORES), scipy.sparse.coo_array(RATINGS)),
    "frames": (pd.DataFrame(SCORES), pd.DataFrame(RATINGS)),
    "tensors": (torch.tensor(SCORES, requires_grad=True), torch.tensor(RATINGS).to_sparse()),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_depth_and_its_use_are_those_of_the_flat_rows(form):
    scores, ratings = FORMS[form]
    expected = depth_of(SCORES.ravel(), RATINGS.ravel(), group=GROUP, relevant=1)
    found = depth_of(scores, ratings, relevant=1)
    assert_same(found, expected)
    assert_array_equal(found.keep(scores), expected.keep(SCORES.ravel(), group=GROUP).reshape(SCORES.shape))
    measured = expected.evaluate(SCORES.ravel(), RATINGS.ravel(), group=GROUP)
    assert found.evaluate(scores, ratings).query_recall == measured.query_recall
    assert not found.keep(scores)[~SCORED].any()


@pytest.mark.parametrize("depth", [None, 1, 7, 39, 40, 41])
def test_a_matrix_is_cut_with_its_ties_whole_and_without_seen_items(depth):
    found, scores = replace(depth_of(SCORES, RATINGS, relevant=1), depth=depth), SCORES.round()
    assert_array_equal(found.keep(scores).ravel(), found.keep(scores.ravel(), group=GROUP))
    with refuses("bad_cell"):
        found.keep(np.where(SCORED, scores, np.nan))


def test_a_metric_takes_the_reranker_as_a_matrix_and_an_id_for_each_column():
    big = RATINGS + np.random.default_rng(1).normal(size=SCORES.shape).round(1)
    items, asked = np.arange(SCORES.shape[1]), {"metric": "nDCG@5", "max_loss": 0.1}
    flat = {"group": GROUP, "docno": np.tile(items, len(SCORES))}
    expected = depth_of(SCORES.ravel(), RATINGS.ravel(), reranker=big.ravel(), **flat, **asked)
    found = depth_of(SCORES, scipy.sparse.csr_matrix(RATINGS), reranker=big, docno=items, **asked)
    assert_same(found, expected)
    assert_array_equal(found.keep(SCORES, docno=items).ravel(), expected.keep(SCORES.ravel(), **flat))


def test_a_cell_with_neither_score_nor_label_takes_no_part():
    big = np.where(SCORED, SCORES + 0.3 * np.random.default_rng(1).normal(size=SCORES.shape), -np.inf)
    expected = depth_of(SCORES[SCORED], big[SCORED], group=SCORED.sum(axis=1), k=3)
    assert_same(depth_of(SCORES, big, k=3), expected)
    assert (expected.missing, expected.judged_only) == (0, False)


def test_on_clicks_the_default_top_ten_says_that_ties_chose_the_targets():
    with tcpr.collected_warnings() as advice:
        found = depth_of(np.random.default_rng(1).normal(size=SCORES.shape), RATINGS == 3)
    assert "tied_targets" in codes(advice)
    assert found.tied_targets > 0.8
    assert "tie" in found.guarantee


def test_on_clicks_short_intervals_for_a_random_model_get_a_warning():
    scores, clicks = np.random.default_rng(1).normal(size=(30, 100)), np.eye(30, 100)
    with warns("equal_labels", count=30, relevant=1):
        flattered = tcpr.QueryCalibrator.from_scores(scores, clicks)
    honest = tcpr.QueryCalibrator.from_scores(scores, clicks, relevant=1)
    assert flattered.thresholds[0] <= 0.01 < 0.5 < honest.thresholds[0]


@pytest.mark.parametrize("form", ["arrays", "csr", "frames"])
def test_intervals_are_among_the_scored_cells(form, tmp_path):
    scores, ratings = FORMS[form]
    flat = {"group": SCORED.sum(axis=1)}
    by_rows = tcpr.QueryCalibrator.from_scores(SCORES[SCORED], RATINGS[SCORED], **flat, relevant=1)
    expected = by_rows.predict_from_scores(SCORES[SCORED], **flat)
    found = tcpr.QueryCalibrator.from_scores(scores, ratings, relevant=1).predict_from_scores(scores)
    found.save(tmp_path / "found.tcpr")
    for result in (found, tcpr.load(tmp_path / "found.tcpr")):
        assert_array_equal(result.upper, expected.upper)
        assert result.to_frame().index.tolist() == list(zip(*np.nonzero(SCORED), strict=True))
        assert_array_equal(result.true_ranks(ratings), expected.true_ranks(RATINGS[SCORED]))
        assert result.evaluate(ratings).fcp == result.evaluate(RATINGS[SCORED]).fcp


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, lambda y: y.astype(object)])
def test_intervals_say_how_many_clicks_have_no_score(form):
    expected, clicks = tcpr.QueryCalibrator.from_scores(SCORES, RATINGS, relevant=1), RATINGS.astype(float)
    rows, columns = np.nonzero(~SCORED)
    clicks[rows[:5], columns[:5]] = [1, 2, 3, np.nan, -np.inf]
    with warns("unscored_labels", count=3):
        found = tcpr.QueryCalibrator.from_scores(SCORES, form(clicks), relevant=1)
    assert found.thresholds == expected.thresholds
    result = found.predict_from_scores(SCORES)
    with warns("unscored_labels", count=3) as heard:
        assert result.evaluate(form(clicks)).fcp == result.evaluate(RATINGS).fcp
    assert len(heard) == 1


def test_a_user_who_has_seen_everything_keeps_the_others_their_numbers():
    calibrator = tcpr.QueryCalibrator.from_scores(SCORES, RATINGS, relevant=1)
    found = calibrator.predict_from_scores([[-np.inf, -np.inf], [1, -np.inf], [2, 3]])
    assert found.to_frame()["qid"].tolist() == [1, 2, 2]


def test_a_frame_names_the_queries_and_its_order_is_checked():
    scores, ratings = (pd.DataFrame(each).rename(index="u{}".format) for each in (SCORES, RATINGS))
    found = depth_of(scores, ratings, relevant=1)
    assert next(iter(found.evaluate(scores, ratings).query_recall)) == "u1"
    for other in (ratings[::-1], ratings.iloc[:, ::-1]):
        with tcpr.collected_warnings() as advice:
            depth_of(scores, other, relevant=1)
        assert codes(advice).count("misaligned_index") == 1
    with refuses("other_names"):
        depth_of(scores, ratings.rename(index={"u3": "u300"}), relevant=1)


@pytest.mark.parametrize(
    ("code", "call"),
    [
        ("matrix_shape", lambda: depth_of(SCORES, RATINGS.T)),
        ("matrix_shape", lambda: depth_of(SCORES, RATINGS.ravel())),
        ("matrix_with_queries", lambda: depth_of(SCORES, RATINGS, qid=range(len(SCORES)))),
        ("sparse_scores", lambda: depth_of(scipy.sparse.csr_matrix(SCORES), RATINGS)),
        ("bad_cell", lambda: depth_of(np.where(SCORED, SCORES, np.nan), RATINGS)),
        ("bad_cell", lambda: depth_of(SCORES, np.where(RATINGS, RATINGS, np.nan))),
        ("matrix_with_model", lambda: tcpr.rerank_depth(len, SCORES, RATINGS)),
    ],
)
def test_what_could_be_misread_is_refused(code, call):
    with refuses(code):
        call()


def test_masked_and_ragged_scores_are_refused():
    with pytest.raises(tcpr.InputError, match="masked"):
        depth_of(np.ma.masked_invalid(SCORES), RATINGS)
    with pytest.raises(tcpr.InputError, match="different lengths"):
        depth_of([[1, 2], [1, 2, 3]], [[1, 2], [1, 2, 3]])


WIDE = WIDEST_LIST + 1


@pytest.mark.parametrize("confidence", [None, 0.8])
@pytest.mark.parametrize(("relevant", "k"), [(1, None), (2, None), (1, 5), (2, 3)])
def test_the_shortcut_for_catalogues_equals_the_flat_rows(relevant, k, confidence):
    scores, ratings = recommender(80, WIDE, share=0.01, seed=relevant)
    scores[1:3][ratings[1:3] == 1] = -np.inf
    asked = {"relevant": relevant, "k": k, "confidence": confidence, "recall": 0.7}
    expected = depth_of(scores.ravel(), ratings.ravel(), group=[WIDE] * 80, **asked)
    assert expected.depth
    assert catalogue_depth(Matrix.of(scores, None, None), ratings, expected._goal) is not None
    rows, columns = np.nonzero(ratings)
    halves = np.r_[ratings[rows, columns] / 2, ratings[rows, columns] / 2, 0]
    repeated = scipy.sparse.coo_matrix(
        (halves, (np.r_[rows, rows, 0], np.r_[columns, columns, 0])), scores.shape
    )
    for y in (ratings, ratings.astype(">i4"), scipy.sparse.csr_array(ratings), repeated):
        assert_same(depth_of(scores, y, **asked), expected)
    assert repeated.nnz == halves.size


def test_a_catalogue_gets_the_same_warnings_and_errors():
    scores, ratings = recommender(40, WIDE, share=0.01)
    finite = np.nan_to_num(scores, neginf=0)
    with warns("reversed_labels"):
        depth_of(-finite, ratings, relevant=1)
    with tcpr.collected_warnings() as advice:
        depth_of(0 * finite, ratings, relevant=1)
    assert "constant_scores" in codes(advice)
    with refuses("bad_cell"):
        depth_of(np.where(ratings == 3, np.inf, scores), ratings, relevant=1)


def test_clicks_on_only_the_items_that_the_model_showed_narrow_the_promise():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(200, WIDE))
    clicks = (np.argsort(np.argsort(-scores)) < 20) & (rng.random(scores.shape) < 0.2)
    with warns("targets_at_end"):
        assert depth_of(scores, scipy.sparse.csr_matrix(clicks), relevant=1).measured_items == (20, 20)
