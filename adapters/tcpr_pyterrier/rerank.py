"""Certify a reranker's depth in `fit`, and rerank only that deep."""

from typing import Any

import numpy as np
import pandas as pd
import pyterrier as pt

import tcpr_plugins as tcpr
from tcpr_pyterrier.frames import KEY, checked_run, reranker_scores, with_grades

_GOAL = ("k", "recall", "metric", "max_loss", "relevant", "confidence", "seed")


@tcpr.publish("tcpr_pyterrier")
class Rerank(pt.Estimator):  # type: ignore[misc]
    """Rerank each query's first results, down to a certified depth. The rest follow in their original order.

    Ties are handled as they were when the depth was certified. For a metric, ties in either score go by
    descending `docno`. For recall, all the rows that tie at the cut are reranked, and rows with equal
    reranker scores keep the first stage's order (or a random order, if the depth has `ties="random"`).
    Only the scores in the reranker's output are used.

    Args:
        reranker: A PyTerrier transformer, or a model that scores the rows of a result frame, such as a
            `CrossEncoder`. A document's score must not depend on which others are reranked with it.
        k: Keep the reranker's own top k. 10 by default.
        recall: The share of that top to keep, as a mean over queries.
        metric: In place of `k` and `recall`, keep a metric such as "nDCG@10". `fit` then needs qrels.
        max_loss: How much of the metric may be lost. 0.02 by default.
        relevant: For any metric but nDCG, the lowest grade that counts as relevant.
        confidence: As in `tcpr_plugins.rerank_depth`.
        seed: As in `tcpr_plugins.rerank_depth`.

    Attributes:
        found: The `RerankDepth` that `fit` found. If it has no depth, whole lists are reranked.

    >>> import pandas as pd, tcpr_pyterrier
    >>> run = pd.DataFrame({"qid": np.repeat(range(20), 3), "docno": [*"abc"] * 20, "score": [3, 2, 1] * 20})
    >>> stage = tcpr_pyterrier.Rerank(lambda rows: rows["docno"] == "b", k=1).fit(run)
    >>> stage.found.depth, stage(run[:3])["docno"].tolist()
    (2, ['b', 'a', 'c'])
    """

    def __init__(
        self,
        reranker: tcpr.Model,
        *,
        k: int | None = None,
        recall: float = 0.9,
        metric: str | None = None,
        max_loss: float | None = None,
        relevant: float | None = None,
        confidence: float | None = None,
        seed: int = 0,
    ) -> None:
        self.reranker, self.k, self.recall, self.confidence, self.seed = reranker, k, recall, confidence, seed
        self.metric, self.max_loss, self.relevant = metric, max_loss, relevant
        self.found: tcpr.RerankDepth | None = None
        if metric is None and relevant is not None:
            raise tcpr.InputError(
                "relevant is for a metric, such as 'RR@10'. Pass metric too, or leave relevant out."
            )
        with tcpr.collected_warnings():  # To refuse a bad option before the reranker is paid.
            self._certify(pd.DataFrame({"qid": 0, "docno": [0], "score": 0, "label": 2**30, "reranker": 0}))

    def fit(self, results: pd.DataFrame, qrels: Any = None, *_: Any, **__: Any) -> "Rerank":
        """Rerank whole lists for topics that no stage was trained on, and certify a depth.

        Args:
            results: The earlier stages' results.
            qrels: The judgements, needed only for a metric. Any further arguments, such as validation topics,
                are ignored.

        Returns:
            This stage.
        """
        run = checked_run(results)
        truth = run if self.metric is None else with_grades(run, qrels)
        is_used = run["qid"].isin(truth["qid"]).to_numpy()
        scored = run.loc[is_used, KEY].assign(reranker=reranker_scores(self.reranker, results[is_used]))
        self.found = self._certify(truth.merge(scored, "left", KEY))
        return self

    def transform(self, inp: pd.DataFrame) -> pd.DataFrame:
        """Return all the rows in their new order. Rows below the depth get lower, decreasing scores."""
        pt.validate.columns(inp, includes=[*KEY, "score"])
        if inp.empty:  # Which is also how PyTerrier asks for a stage's columns.
            return inp.assign(rank=0)
        if self.found is None:
            raise tcpr.InputError("This Rerank has no depth yet. Call fit first.", code="not_fitted")
        run = checked_run(inp)
        is_kept = self.found.keep(run["score"], qid=run["qid"], docno=run["docno"])
        scores, queries = np.full(len(run), np.nan), pd.factorize(run["qid"])[0]
        scores[is_kept] = reranker_scores(self.reranker, inp[is_kept])
        ties = [np.where(is_kept, key, 0) for key in _tie_keys(self.found, run)]
        order = np.lexsort((inp.get("rank", queries), -run["score"], *ties, -scores, queries))
        by_query = (head := pd.Series(scores[order])).groupby(queries[order])
        lowest, ranks = by_query.transform("min"), by_query.cumcount()
        # Steps that single precision can tell apart, since trec_eval reads scores so.
        below = lowest - (ranks + 1 - by_query.transform("count")) * np.maximum(1, 1e-5 * lowest.abs())
        return inp.iloc[order].reset_index(drop=True).assign(score=head.fillna(below), rank=ranks)

    def __repr__(self) -> str:
        is_stage = isinstance(self.reranker, pt.Transformer)
        return f"Rerank({self.reranker if is_stage else type(self.reranker).__name__})"

    def _certify(self, rows: pd.DataFrame) -> tcpr.RerankDepth:
        asked = {name: getattr(self, name) for name in _GOAL} | {"qid": rows["qid"]}
        if self.metric is None:
            return tcpr.RerankDepth.from_scores(rows["score"], rows["reranker"], **asked)
        columns = {name: rows[name] for name in ("reranker", "docno")}
        return tcpr.RerankDepth.from_scores(rows["score"], rows["label"], **columns, **asked)


def _tie_keys(found: tcpr.RerankDepth, run: pd.DataFrame) -> list[Any]:
    """Order the reranker's equal scores by the rule that the depth was certified with; the last key first."""
    by_docno = -pd.factorize(run["docno"], sort=True)[0]
    if found.by_docno:
        return [by_docno]
    if found.metric is None and found.options.ties != "random":
        return [by_docno, -run["score"]]
    return [pd.util.hash_pandas_object(run[KEY].assign(seed=found.options.seed), index=False)]
