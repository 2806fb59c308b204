"""The stage on the real PyTerrier, with runs in place of an index, so that no Java is needed.

Never draw a pipeline here: `_repr_html_` downloads the index of PyTerrier's documentation.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tcpr_plugins as tcpr
from tests.adapters.pickles import private_names
from tests.messages import refuses, warns

pt = pytest.importorskip("pyterrier")
Rerank = pytest.importorskip("tcpr_pyterrier").Rerank

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # PyTerrier's, on the newest pandas.

SIZE = 40
_rng = np.random.default_rng(0)
_quality = _rng.normal(size=300 * SIZE)
# Both scores have ties. Each query's last document is judged, but not retrieved.
ALL = pd.DataFrame(
    {
        "qid": np.repeat([f"q{query}" for query in range(300)], SIZE),
        "docno": [f"d{number}" for number in range(SIZE)] * 300,
        "score": (_quality + 0.5 * _rng.normal(size=_quality.size)).round(1),
        "big": (_quality + 0.2 * _rng.normal(size=_quality.size)).round(1) - 50,
        "label": np.digitize(_quality, [1, 1.8]),
    }
)
RUN = ALL[ALL["docno"] != f"d{SIZE - 1}"].drop(columns="label").sample(frac=1, random_state=0)
RUN["rank"] = RUN.groupby("qid")["score"].rank(method="first", ascending=False).astype(int) - 1
QRELS = ALL[["qid", "docno", "label"]]
TOPICS = pd.DataFrame({"qid": ALL["qid"].unique(), "query": "text"})
OLD, NEW = TOPICS[:200], TOPICS[200:]
FIRST = pt.Transformer.from_df(RUN)


class Big(pt.Transformer):
    """Like a real reranker, it sorts its output and writes into its input."""

    rows = 0

    def transform(self, inp):
        self.rows += len(inp)
        inp["score"] = inp["big"]
        return pt.model.add_ranks(inp.sort_values("score"))


def fitted(reranker=None, **goal):
    stage = Rerank(reranker or Big(), **goal)
    (FIRST >> stage).fit(OLD, QRELS if "metric" in goal else None)
    return stage


def big_column(rows):
    return rows["big"]


@pytest.mark.parametrize("reranker", [None, big_column], ids=["transformer", "model"])
def test_it_reranks_to_the_certified_depth_and_keeps_the_rest_in_order(reranker):
    stage, old, new = fitted(reranker, k=5), FIRST(OLD), FIRST(NEW)
    expected = tcpr.RerankDepth.from_scores(old["score"], old["big"], qid=old["qid"], k=5)
    assert 5 < stage.found.depth == expected.depth < SIZE / 2
    before, output = new.copy(), stage(new)
    assert new.equals(before)
    assert set(output) == set(new)
    for qid, rows in output.groupby("qid"):
        given = new[new["qid"] == qid].sort_values("rank")
        head = given[given["score"] >= given["score"].iloc[expected.depth - 1]]
        best = head.sort_values(["big", "score", "docno"], ascending=False)
        assert rows["docno"].tolist() == [*best["docno"], *given["docno"][len(head) :]]
        assert_array_equal(rows["score"][: len(head)], best["big"])
        assert (np.diff(rows["score"].astype(np.float32)[len(head) - 1 :]) < 0).all()
        assert rows["rank"].tolist() == list(range(SIZE - 1))


@pytest.mark.parametrize(("metric", "relevant"), [("nDCG@5", None), ("P@3", 2)])
def test_an_experiment_measures_what_the_calibration_did(metric, relevant):
    stage = fitted(metric=metric, relevant=relevant, max_loss=0.03)
    depth, paid = stage.found.depth, stage.reranker.rows
    assert paid == len(OLD) * (SIZE - 1)
    measure = pt.measures.P(rel=2) @ 3 if relevant else pt.measures.nDCG @ 5
    table = pt.Experiment([FIRST >> stage, Big()(FIRST(OLD))], OLD, QRELS, [measure], names=["cut", "whole"])
    curve = stage.found.to_frame().set_index("depth")[stage.found.metric]
    assert table[str(measure)].tolist() == pytest.approx([curve[depth], curve.iloc[-1]])
    assert stage.reranker.rows - paid == len(OLD) * depth < paid / 2


def coarse(rows):
    return (rows["big"] / 2).round()


def test_a_depth_for_recall_serves_the_targets_that_it_counted_when_the_reranker_ties():
    run = FIRST(OLD).assign(score=lambda rows: rows["score"] + np.linspace(0, 0.01, len(rows)))
    stage = Rerank(coarse, k=5).fit(run)
    targets = run.assign(big=coarse).sort_values(["big", "score"], ascending=False).groupby("qid").head(5)
    served = stage(run).query("rank < 5").merge(targets, on=["qid", "docno"])
    recall = stage.found.evaluate(run["score"], coarse(run), qid=run["qid"]).recall
    assert len(served) / len(targets) == pytest.approx(recall)


def test_a_depth_that_was_certified_with_random_ties_is_served_so():
    run, stage = FIRST(OLD), Rerank(lambda rows: np.zeros(len(rows)))
    stage.found = tcpr.RerankDepth.from_scores(run["score"], run["big"], qid=run["qid"], k=5, ties="random")
    output = stage(run)
    assert stage(FIRST(OLD[:1])).equals(output[: SIZE - 1])
    head = output.query("score == 0").merge(run, on=["qid", "docno"], suffixes=("", "_first"))
    for rule in (head["rank_first"], head["docno"].rank()):
        assert abs(head["rank"].corr(rule)) < 0.15


def test_topics_without_judgements_are_not_reranked():
    stage = Rerank(Big(), metric="RR@5", max_loss=0.1)
    with warns("unjudged_topics", count=100):
        stage.fit(FIRST(TOPICS), QRELS[QRELS["qid"].isin(OLD["qid"])])
    assert (stage.found.calibration_queries, stage.reranker.rows) == (200, 200 * (SIZE - 1))


def test_with_too_few_topics_it_reranks_everything():
    with warns("no_depth"):
        stage = Rerank(Big()).fit(FIRST(OLD[:3]))
    output = stage(FIRST(NEW[:2]))
    assert_array_equal(output["score"], output["big"])


def test_pyterrier_can_inspect_cut_and_pickle_it():
    stage = fitted(big_column)
    assert set(pt.inspect.transformer_outputs(Rerank(Big()), ["qid", "docno", "score"])) >= {"rank", "score"}
    assert {each.name for each in pt.inspect.transformer_attributes(stage)} >= {"reranker", "k", "metric"}
    top = ((FIRST >> stage) % 3).compile()(NEW)
    assert top["docno"].tolist() == stage(FIRST(NEW)).query("rank < 3")["docno"].tolist()
    assert private_names(stage) == set()
    assert pickle.loads(pickle.dumps(stage))(FIRST(NEW)).equals(stage(FIRST(NEW)))
    assert not pt.java.started()


def test_mistakes_are_named_before_the_reranker_is_paid():
    big, results = Big(), FIRST(OLD)
    with refuses("unknown_metric"):
        Rerank(big, metric="map")
    with pytest.raises(tcpr.InputError, match="relevant is for a metric"):
        Rerank(big, relevant=1)
    with refuses("no_qrels"):
        Rerank(big, metric="RR@10").fit(results)
    with refuses("not_fitted"):
        Rerank(big)(results)
    with pytest.raises(tcpr.InputError, match="twice"):
        Rerank(big).fit(pd.concat([results, results[:1]]))
    with pytest.raises(tcpr.InputError, match="Put a retriever before"):
        Rerank(big).fit(OLD)
    with pytest.raises(tcpr.InputError, match="NaN"):
        Rerank(big).fit(results.assign(score=np.nan))
    assert big.rows == 0
    with refuses("dropped_rows", count=200 * (SIZE - 1 - 10)):
        Rerank(big % 10).fit(results)
    with pytest.raises(tcpr.InputError, match="its output lacks"):
        Rerank(pt.apply.generic(lambda rows: rows.drop(columns="score"))).fit(results)
    with pytest.raises(tcpr.InputError, match="pool-level"):
        Rerank(tcpr.value_algorithm(big_column, pool_level=True)).fit(results)
