"""The joined frame, against a slow twin and against pytrec_eval."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tcpr_plugins as tcpr
from tcpr_plugins import read_trec
from tcpr_plugins.io.ranking.join import label_below
from tests.messages import warns

ROWS = st.lists(
    st.tuples(st.sampled_from("bac"), st.sampled_from("abcé"), st.integers(-1, 2)), min_size=1, max_size=12
)


def slow_join(run, truth, reranked, is_qrels, drop_self, miss):
    def nested(rows):
        found = {qid: {} for qid, _, _ in rows}
        for qid, docno, value in rows:
            if not (drop_self and qid == docno):
                found[qid][docno] = max(value, found[qid].get(docno, -9))
        return found

    def best_first(values):
        return sorted(values, key=lambda docno: (values[docno], docno), reverse=True)

    run, truth, reranked = map(nested, (run, truth, reranked))
    order, last = list(run), None
    for qid in truth:
        if qid not in order:
            order.insert(0 if last is None else order.index(last) + 1, qid)
        last = qid
    kept = [qid for qid in order if truth.get(qid) and (reranked.get(qid) if run.get(qid) else miss)]
    lowest = min((value for qid in kept for value in truth[qid].values()), default=0)
    rows = []
    for qid in kept:
        scores, labels = run.get(qid, {}), truth[qid]
        for docno in best_first(scores):
            label = max(labels.get(docno, 0), 0) if is_qrels else labels.get(docno, label_below(lowest))
            rows.append([qid, docno, scores[docno], label, reranked[qid].get(docno, -np.inf)])
        lacking = [d for d in best_first(labels) if d not in scores and (labels[d] > 0 or not is_qrels)]
        rows += [[qid, docno, -np.inf, labels[docno], -np.inf] for docno in lacking]
    return rows


@settings(max_examples=250)
@given(ROWS, ROWS, ROWS, st.booleans(), st.booleans(), st.booleans())
def test_the_frame_is_the_slow_twins(run, truth, reranked, is_qrels, drop_self, miss):
    tables = [
        [dict(zip(("qid", "docno", "score"), row, strict=True)) for row in rows]
        for rows in (run, truth, reranked)
    ]
    expected = slow_join(run, truth, reranked, is_qrels, drop_self, miss)
    options = {"drop_self": drop_self, "repeats": "best", "empty_queries": "miss" if miss else "skip"}
    options["layout"] = {"against": "qrels" if is_qrels else "scores"}
    listed = {(qid, docno) for qid, docno, score, *_ in expected if score > -np.inf}
    if not all(listed & {row[:2] for row in rows} for rows in (truth, reranked)):
        with tcpr.collected_warnings(), pytest.raises(tcpr.InputError):
            read_trec(*tables[:2], reranked=tables[2], **options)
        return
    with tcpr.collected_warnings():
        assert read_trec(*tables[:2], reranked=tables[2], **options).to_numpy().tolist() == expected


def test_many_shuffled_rows_with_ties_are_ordered_as_pandas_orders_them():
    rng = np.random.default_rng(0)
    run = pd.DataFrame({"qid": rng.integers(50, size=9000), "docno": rng.permutation(9000) + 100}).astype(str)
    run["score"] = rng.normal(size=9000).round(1)
    turns = run.assign(turn=pd.factorize(run.qid)[0])
    expected = turns.sort_values(["turn", "score", "docno"], ascending=[True, False, False]).drop(
        columns="turn"
    )
    assert (
        read_trec(run, run[::-1]).to_numpy().tolist() == expected.assign(label=run.score).to_numpy().tolist()
    )


def test_what_the_reranker_lacks_is_counted():
    run = {"q": {"a": 0.9, "b": 0.5}, "r": {"a": 0.5}}
    with warns(
        "files_differ", queries_not_reranked=1, documents_not_reranked=1, documents_only_in_reranked=2
    ):
        frame = read_trec(run, reranked={"q": {"b": 0.25, "x": 1, "y": 2}})
    assert frame.to_dict("list") == {
        "qid": ["q", "q"],
        "docno": ["a", "b"],
        "score": [0.9, 0.5],
        "reranker": [-np.inf, 0.25],
    }


def test_a_query_with_no_results_is_a_miss_as_in_pytrec_eval():
    pytrec_eval = pytest.importorskip("pytrec_eval")
    qrels = {f"q{number}": {"a": 1} for number in range(40)}
    run = {qid: {} if number % 4 == 1 else {"a": 0.9, "b": 0.5} for number, qid in enumerate(qrels)}
    theirs = pytrec_eval.RelevanceEvaluator(qrels, {"set_recall"}).evaluate(run)
    with tcpr.collected_warnings():
        for empty, missing in (
            ("skip", 0),
            ("miss", 1 - np.mean([each["set_recall"] for each in theirs.values()])),
        ):
            frame = read_trec(run, qrels, empty_queries=empty)
            found = tcpr.RerankDepth.from_scores(frame.score, frame.label, qid=frame.qid, relevant=1)
            assert (found.missing, found.depth) == (missing, None if missing else 1)
    assert frame.qid.unique().tolist() == list(qrels)


@pytest.mark.parametrize("length", [3, 3000])
def test_short_and_long_queries_that_share_documents_are_joined_as_pandas_joins_them(length):
    rng = np.random.default_rng(0)
    documents = np.concatenate([rng.choice(3500, length, replace=False) for _ in range(12_000 // length)])
    run = pd.DataFrame({"qid": np.arange(12_000) // length + 5000, "docno": documents}).astype(str)
    run["score"] = -np.arange(12_000.0)
    truth = run.assign(score=rng.normal(size=12_000)).sample(frac=1, random_state=0)
    expected = run.merge(truth, on=["qid", "docno"], how="left")
    assert read_trec(run, truth).to_numpy().tolist() == expected.to_numpy().tolist()
