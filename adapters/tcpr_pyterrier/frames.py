"""Check PyTerrier's result frames, and give their rows grades and a reranker's scores."""

from functools import partial
from operator import itemgetter
from typing import Any

import pandas as pd
import pyterrier as pt

import tcpr_plugins as tcpr

KEY = ["qid", "docno"]


def checked_run(results: pd.DataFrame) -> pd.DataFrame:
    """Return the ids as text and the scores as finite floats, row for row."""
    if missing := [name for name in (*KEY, "score") if name not in results]:
        raise tcpr.InputError(f"The results lack these columns: {missing}. Put a retriever before Rerank.")
    scores = tcpr.ValueAlgorithm(itemgetter("score"), "the stage before Rerank")(results)
    return _keys(results).to_frame(index=False).assign(score=scores)


def with_grades(run: pd.DataFrame, qrels: Any) -> pd.DataFrame:
    """Join the grades. It is usual for qrels to hold other topics and documents, and gets no warning."""
    if qrels is None:
        raise tcpr.InputError("A depth for a metric needs qrels. Pass them to fit.", code="no_qrels")
    with tcpr.collected_warnings():
        judged = tcpr.read_trec(run, qrels, drop_self=False, layout={"run": "scores", "against": "qrels"})
    if count := run["qid"].nunique() - judged["qid"].nunique():
        tcpr.warn(f"Topics with no judgements were left out: {count:,}.", "unjudged_topics", count=count)
    return judged


def reranker_scores(reranker: tcpr.Model, rows: pd.DataFrame) -> Any:
    """Return a transformer's or a model's score for each row. It gets a copy, which it may change."""
    with tcpr.blaming("reranker"):
        if isinstance(reranker, pt.Transformer):
            reranker = tcpr.ValueAlgorithm(partial(_through_stage, reranker), type(reranker).__name__)
        score = tcpr.value_algorithm(reranker)
        if score.pool_level:
            raise tcpr.InputError(
                "it is pool-level, so its scores would change with the depth. Use a reranker that scores "
                "each document independently."
            )
        return score(rows.reset_index(drop=True).copy())


def _through_stage(stage: Any, rows: pd.DataFrame) -> Any:
    asked, output = _keys(rows), stage.transform(rows)
    if missing := [name for name in (*KEY, "score") if name not in output]:
        raise tcpr.InputError(
            f"its output lacks these columns: {missing}. It must return qid, docno and score."
        )
    places = _keys(output).get_indexer(asked)
    if lost := int((places < 0).sum()):
        text = f"it left out {lost:,} of {len(asked):,} rows. Put any cutoff after Rerank, not inside it."
        raise tcpr.InputError(text, code="dropped_rows", count=lost)
    return output["score"].to_numpy()[places]


def _keys(results: pd.DataFrame) -> pd.MultiIndex:
    keys = pd.MultiIndex.from_frame(results[KEY].astype(str))
    if not keys.is_unique:
        raise tcpr.InputError(f"The results hold {keys[keys.duplicated()][0]} twice. Drop the repeats.")
    return keys
