"""A depth for a metric equals ir_measures and its slow twin, and keeps its promise."""

import math
import pickle
from dataclasses import replace
from itertools import product
from pathlib import Path

import ir_measures
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import tcpr_plugins as tcpr
from tcpr_plugins.io.saved.archive import read_archive, write_archive
from tcpr_plugins.queries.rerank.lists import tie_keys
from tests.messages import refuses, warns
from tests.queries.data import generate
from tests.queries.slow_depth import slow_metric_depth

SAMPLE = Path(__file__).parents[1] / "samples" / "rerank_depth_v2.tcpr"
METRICS = ["nDCG@5", "RR@3", "P@4", "R@5", "Success@2"]
quiet = pytest.mark.filterwarnings("ignore::tcpr_plugins.CalibrationWarning")


def two_stage(seed, queries, sizes=(20, 40), decimals=None, lacking=0.0):
    """Rows in the order of their grades, as files often are, with a good but imperfect reranker."""
    data, rng = generate(seed, queries, sizes, graded=False, decimals=decimals), np.random.default_rng(seed)
    big = data.y + 0.4 * rng.normal(size=data.y.size)
    frame = pd.DataFrame(
        {
            "qid": data.qid,
            "docno": rng.permutation(data.y.size),
            "score": np.where(rng.random(data.y.size) < lacking, -np.inf, data.scores),
            "label": np.digitize(data.y, [0.8, 1.5, 2.2]),
            "big": big if decimals is None else big.round(decimals),
        }
    )
    return frame.sort_values("label", ascending=False, kind="stable", ignore_index=True)


def certify(frame, metric="nDCG@10", **options):
    return tcpr.RerankDepth.from_scores(
        frame.score, frame.label, qid=frame.qid, reranker=frame.big, metric=metric, **options
    )


def evaluate(found, frame, **options):
    return found.evaluate(frame.score, frame.label, qid=frame.qid, reranker=frame.big, **options)


def by_hand(count=120):
    """The relevant item is second of four. The reranker puts it first, until it sees the last item."""
    columns = [4, 3, 2, 1] * count, [0, 1, 0, 0] * count
    return tcpr.RerankDepth.from_scores(
        *columns, group=[4] * count, reranker=[1, 3, 2, 4] * count, metric="P@1"
    )


def by_ir_measures(frame, measure, depth):
    """Cut and rerank as trec_eval orders. No ties are left, since its RR@k has another rule for them."""
    rows = frame.astype({"qid": str, "docno": str}).rename(columns={"qid": "query_id", "docno": "doc_id"})
    run = rows[rows.score > -np.inf].sort_values(["score", "doc_id"], ascending=False)
    run = run.groupby("query_id").head(depth).sort_values(["big", "doc_id"], ascending=False)
    run["score"] = -np.arange(len(run), dtype=float)
    found = ir_measures.iter_calc([measure], rows.rename(columns={"label": "relevance"}), run)
    return {each.query_id: each.value for each in found}


FRAME = two_stage(0, 300)


@quiet
@pytest.mark.parametrize(
    "name", ["nDCG@5", "RR@3", "RR(rel=2)@10", "P@4", "P(rel=2)@30", "R@5", "R(rel=3)@2", "Success(rel=2)@2"]
)
def test_the_values_are_those_of_ir_measures(name):
    frame, measure = two_stage(1, 40, (1, 25), decimals=0, lacking=0.15), ir_measures.parse_measure(name)
    frame.loc[frame.index % 7 == 0, "label"] -= 1
    found = certify(frame, measure, docno=frame.docno, max_loss=0.2)
    curve = found.to_frame().set_index("depth")[found.metric]
    for depth in curve.index[::3]:
        assert curve[depth] == pytest.approx(np.mean([*by_ir_measures(frame, measure, depth).values()]))
    values = {str(qid): value for qid, value in evaluate(found, frame, docno=frame.docno).query_value.items()}
    assert values == pytest.approx(by_ir_measures(frame, measure, found.depth))
    unchanged = by_ir_measures(frame.assign(big=frame.score), measure, 25)
    assert found.first_stage == pytest.approx(np.mean([*unchanged.values()]))


@quiet
def test_the_values_on_real_runs(data_folder):
    folder = data_folder / "two_stage"
    qrels, big = folder / "scifact.qrels.gz", folder / "scifact-e5.run.gz"
    frame = tcpr.read_trec(folder / "scifact-tfidf.run.gz", against=qrels, reranked=big)
    found = certify(frame.rename(columns={"reranker": "big"}), docno=frame.docno)
    asked = set(frame.qid)
    judged = [each for each in ir_measures.read_trec_qrels(str(qrels)) if each.query_id in asked]
    whole = ir_measures.calc_aggregate([ir_measures.nDCG @ 10], judged, ir_measures.read_trec_run(str(big)))
    assert found.to_frame()["nDCG@10"].iloc[-1] == pytest.approx(*whole.values())
    assert found.estimated_depth == 11 < found.depth < 30


@quiet
@pytest.mark.parametrize("metric", METRICS)
def test_the_depth_equals_the_slow_twin(metric):
    depths = set()
    for seed in range(8):
        frame = two_stage(seed, 12 + 9 * seed, (1, 14), [0, None][seed % 3 == 2], 0.1 * (seed % 2))
        if seed == 5:  # Only the first eight or so were reranked.
            frame.loc[frame.groupby("qid").score.rank(ascending=False, method="min") > 8, "big"] = -np.inf
        options = {"max_loss": [0.05, 0.1][seed % 2], "confidence": [0.6, 0.9][seed // 2 % 2], "seed": seed}
        docno = frame.docno.to_numpy() if seed % 4 == 3 else None
        found = certify(frame, metric, docno=docno, **options)
        data = generate(0, 1)._make(frame[name].to_numpy() for name in ("score", "label", "qid"))
        depth, curve = slow_metric_depth(data, frame.big.to_numpy(), metric, docno=docno, **options)
        assert found.depth == depth
        assert found.to_frame()[metric].tolist() == pytest.approx(curve[: len(found.to_frame())])
        depths.add(depth)
    assert len(depths) > 2


@quiet
def test_the_confidence_over_every_sequence_of_queries():
    """Depth 1 loses nothing on average, but depth 2 loses just too much: only depth 3 may be certified."""
    grades, chances, wrong = [(1, 0, 1), (0, 1, 1)], [0.401, 0.599], 0
    reranker = [1, 2, 3] * 8  # It always prefers the last item that it sees.
    for drawn in product(range(2), repeat=8):
        y = np.ravel([grades[kind] for kind in drawn])
        found = tcpr.RerankDepth.from_scores(
            [3, 2, 1] * 8, y, group=[3] * 8, reranker=reranker, metric="P@1", max_loss=0.4, confidence=0.7
        )
        wrong += (found.depth < 3) * math.prod(chances[kind] for kind in drawn)
    assert 0.1 < wrong <= 0.3


def test_a_good_depth_below_a_bad_one_is_not_certified():
    found = tcpr.RerankDepth.from_scores(
        [3, 2, 1] * 200, [1, 0, 1] * 200, group=[3] * 200, reranker=[1, 2, 3] * 200, metric="P@1"
    )
    assert found.to_frame().loss.tolist() == [0, 1, 0]
    assert found.depth == found.estimated_depth == 3


@quiet
def test_rows_sorted_by_grade_gain_nothing_from_ties():
    count, y = 400, [1, 0, 0, 0] * 400
    tied = np.zeros(4 * count)
    found = tcpr.RerankDepth.from_scores(tied, y, group=[4] * count, reranker=tied, metric="P@1")
    assert found.first_stage == pytest.approx(0.25, abs=0.06)
    kept = found.keep(tied, group=[4] * count).reshape(count, 4)
    assert (kept.sum(axis=1) == found.depth).all()
    assert kept.mean(axis=0) == pytest.approx([found.depth / 4] * 4, abs=0.06)


@quiet
def test_it_holds_when_serving_breaks_the_rerankers_ties_on_its_own():
    """Nine relevant items tie in both scores. The irrelevant first one ties with them for the reranker."""
    cheap, big, y = np.repeat([[2, 1, 0], [1, 1, 0], [0, 1, 0]], [1, 9, 30], axis=1)
    columns = np.tile(cheap, 2000), np.tile(y, 2000)
    found = tcpr.RerankDepth.from_scores(
        *columns, group=[40] * 2000, reranker=np.tile(big, 2000), metric="P@1"
    )
    kept = found.keep(columns[0], group=[40] * 2000).reshape(2000, 40)
    untied = big + 0.1 * np.random.default_rng(0).random(kept.shape)
    assert y[untied.argmax(axis=1)].mean() - y[np.where(kept, untied, -1).argmax(axis=1)].mean() <= 0.02
    assert found.to_frame()["P@1"][1] == pytest.approx(0.5, abs=0.04)


def test_ids_fall_as_text():
    docno = ["9", "10", "1", "é", "z", "", "1 ", "\U0001f600"]
    found = certify(FRAME, docno=FRAME.docno)
    for depth in range(1, 8):
        kept = replace(found, depth=depth).keep([0] * 8, group=[8], docno=docno)
        assert set(np.array(docno)[kept]) == set(sorted(docno)[-depth:])


@pytest.mark.parametrize("extra", [0, -1, 10**17])
def test_whole_numbers_fall_as_their_text_does(extra):
    ids = np.array([extra, 1, 9, 10, 11, 19, 100, 101, 2, 20, 10**16, 10**17 - 1, 99])
    for rows in (np.arange(ids.size), np.arange(5)):
        keys = tie_keys(None, None, ids, 0, "")(rows)
        assert ids[rows][np.argsort(keys)].tolist() == sorted(ids[rows].tolist(), key=str, reverse=True)


def test_the_table_the_words_and_the_plot():
    with tcpr.collected_warnings():
        found = by_hand()
    assert found.to_frame().to_dict("list") == {
        "depth": [1, 2, 3, 4],
        "P@1": [0, 1, 1, 0],
        "loss": [0, -1, -1, 0],
        "certified": [True] * 4,
    }
    found = certify(FRAME, "rr@10", relevant=2, docno=FRAME.docno)
    assert (found.metric, found.k, found.recall, found.max_loss, found.confidence) == (
        "RR@10",
        10,
        None,
        0.02,
        0.9,
    )
    assert found.guarantee == (
        f"Rerank the first {found.depth} items of each new query. With 90% confidence, mean RR@10 is then at "
        "most 0.02 lower than if you rerank the whole list (31 items on average). Grades of 2 or more count "
        "as relevant. This holds if:\n"
        "- new queries and calibration queries are drawn independently from the same distribution\n"
        "- neither model was trained or tuned on any of these queries\n"
        "- both models' tied scores are ordered by descending docno"
    )
    lines = {line.get_label(): line.get_xydata() for line in found.plot(ax=Figure().subplots()).lines}
    table = found.to_frame().set_index("depth", drop=False)[["depth", "RR@10"]]
    np.testing.assert_allclose(lines["calibration queries"], table)
    np.testing.assert_allclose(lines[f"certified depth: {found.depth}"], table.loc[[found.depth]])
    assert "<th>RR@10</th>" in found._repr_html_()
    assert evaluate(found, FRAME, docno=FRAME.docno).to_frame().columns.tolist() == ["qid", "RR@10", "loss"]


def test_too_few_queries_get_an_estimate_and_the_number_that_would_certify_it():
    few = FRAME[FRAME.qid < 50]
    with warns("no_depth", queries=50):
        found = certify(few)
    frame = found.to_frame()
    assert found.estimated_depth == frame.depth[frame.loss > 0.02].max() + 1
    assert (found.depth, frame.certified.any(), found.keep(few.score, qid=few.qid).all()) == (
        None,
        False,
        True,
    )
    assert f"The estimated depth, with no guarantee, is {found.estimated_depth}." in found.guarantee
    labels = [line.get_label() for line in found.plot(ax=Figure().subplots()).lines]
    assert f"estimate, not certified: {found.estimated_depth}" in labels
    copies = math.ceil(found.queries_needed / 50)
    enough, fewer = (
        certify(pd.concat([few.assign(qid=few.qid + 50 * copy) for copy in range(count)], ignore_index=True))
        for count in (2 * copies, max(copies // 4, 3))
    )
    in_reach = frame.depth[frame.loss > 0.018].max() + 1
    assert f"{found.queries_needed:,} similar queries to certify a depth of {in_reach}." in found.guarantee
    assert enough.depth <= in_reach < fewer.depth


@quiet
def test_even_no_loss_takes_118_queries():
    assert (by_hand(117).depth, by_hand(118).depth, by_hand(5).queries_needed) == (None, 1, 120)


def test_keep_cuts_at_exactly_the_depth_as_calibration_did():
    frame = two_stage(2, 200, decimals=0)
    found = certify(frame, docno=frame.docno)
    served = frame.astype({"docno": str}).sort_values(["score", "docno"], ascending=False).groupby("qid")
    kept = found.keep(frame.score, qid=frame.qid, docno=frame.docno)
    assert sorted(served.head(found.depth).index) == np.flatnonzero(kept).tolist()
    for call in (lambda: found.keep(frame.score, qid=frame.qid), lambda: evaluate(found, frame)):
        with refuses("no_docno"):
            call()

    frame["big"] += frame.docno / 1e6
    at_random = certify(frame, "R@10")
    kept = at_random.keep(frame.score, qid=frame.qid)
    with tcpr.collected_warnings():
        as_served = evaluate(at_random, frame.assign(score=frame.score.where(kept, frame.score - 99)))
    assert frame.qid[kept].value_counts().max() == at_random.depth
    assert as_served.query_value == evaluate(at_random, frame).query_value


def test_the_reranker_may_be_a_model_or_a_column():
    X, expected = FRAME[["score", "big"]], certify(FRAME).to_frame()
    for reranker in (lambda rows: rows["big"], FRAME.big, FRAME.big.tolist()):
        found = tcpr.rerank_depth(
            lambda rows: rows["score"], X, FRAME.label, qid=FRAME.qid, reranker=reranker, metric="nDCG@10"
        )
        pd.testing.assert_frame_equal(found.to_frame(), expected)


@pytest.mark.parametrize(
    ("change", "options", "code"),
    [
        ({"big": -FRAME.big}, {}, "reversed_labels"),
        ({"score": -FRAME.score}, {}, "reversed_labels"),
        ({"big": 1}, {}, "constant_scores"),
        ({"label": FRAME.big}, {}, "not_grades"),
        ({"big": FRAME.big.mask(FRAME.index % 100 == 0)}, {}, "unscored_items"),
        ({}, {"relevant": 2}, "unused_relevant"),
    ],
)
def test_advice(change, options, code):
    with warns(code):
        found = certify(FRAME.assign(**change), **options)
    assert ("fails to score are ranked last" in found.guarantee) == (code == "unscored_items")


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"label": 0}, "nothing_relevant"),
        ({"big": FRAME.big.mask(FRAME.qid == 3)}, "not_reranked"),
        ({"big": FRAME.big.where(FRAME.groupby("qid").big.rank(ascending=False) <= 10)}, "unscored_items"),
    ],
)
def test_data_that_cannot_show_the_metric_is_refused(change, code):
    with refuses(code):
        certify(FRAME.assign(**change))


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"metric": "MAP@10"}, "MAP@10"),
        ({"metric": "nDCG"}, "cutoff"),
        ({"metric": "P@0"}, "P@0"),
        ({"metric": "RR(rel=2)@10", "relevant": 1}, "relevant=1"),
        ({"metric": None}, "reranker"),
        ({"metric": None, "reranker": None, "max_loss": 0.1}, "max_loss"),
        ({"reranker": None}, "reranker"),
        ({"max_loss": 2}, "max_loss"),
        ({"k": 5}, "k does not"),
        ({"recall": 0.8}, "recall"),
        ({"ties": "random"}, "ties"),
        ({"y_is_rank": True}, "y_is_rank"),
    ],
)
def test_bad_arguments_are_refused_before_any_scoring(arguments, named):
    usual = {"group": [3], "metric": "RR@10", "reranker": pytest.fail}
    with pytest.raises(tcpr.InputError, match=named):
        tcpr.rerank_depth(pytest.fail, [1, 2, 3], [0, 1, 2], **usual | arguments)


@pytest.mark.parametrize(
    "column", [{"reranker": [1, 2]}, {"reranker": [1, np.inf, 2]}, {"reranker": list("abc")}, {"docno": [1]}]
)
def test_bad_columns_are_named(column):
    with pytest.raises(tcpr.InputError, match=next(iter(column))):
        tcpr.RerankDepth.from_scores(
            [1, 2, 3], [0, 1, 2], group=[3], metric="P@1", **{"reranker": [1, 2, 3]} | column
        )


@quiet
def test_it_comes_back_from_a_file_a_pickle_and_the_sample(tmp_path):
    for found in (certify(FRAME, "R@5", relevant=2, docno=FRAME.docno), certify(FRAME[FRAME.qid < 9])):
        found.save(tmp_path / "depth.tcpr")
        for copy in (tcpr.load(tmp_path / "depth.tcpr"), pickle.loads(pickle.dumps(found))):
            np.testing.assert_equal(vars(copy), vars(found))
    np.testing.assert_equal(vars(tcpr.load(SAMPLE)), vars(by_hand()))


@pytest.mark.parametrize("change", [{"metric": "MAP"}, {"k": 3}, {"max_loss": None}, {"measured_items": ()}])
def test_a_damaged_file_is_refused(tmp_path, change):
    content = read_archive(SAMPLE, {"rerank_depth": 2})[2]
    write_archive(tmp_path / "file", "rerank_depth", 2, content | change)
    with pytest.raises(tcpr.InputError, match="damaged"):
        tcpr.load(tmp_path / "file")
