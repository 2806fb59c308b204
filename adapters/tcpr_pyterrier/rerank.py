"""Certify a reranker's depth in `fit`, and rerank only that deep."""

from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import pyterrier as pt
from numpy.typing import NDArray

import tcpr_plugins as tcpr

_KEY = ["qid", "docno"]


@tcpr.publish("tcpr_pyterrier")
class Rerank(pt.Estimator):  # type: ignore[misc]
    """Rerank each query's first results, down to a certified depth, and keep the others below in their order.

    Args:
        reranker: A PyTerrier transformer, or a model that scores the rows of a result frame, such as a
            `CrossEncoder`. A document's score must not depend on which others are reranked with it.
        k: Keep the reranker's own top k. 10 by default.
        recall: The share of that top to keep, as a mean over queries.
        metric: In place of `k` and `recall`, keep a metric such as "nDCG@10". `fit` then needs qrels.
        max_loss: How much of the metric may be lost. 0.02 by default.
        relevant: For any metric but nDCG, the least grade that is relevant.
        confidence: As in `tcpr_plugins.rerank_depth`.
        seed: Likewise.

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
                "relevant is for a metric, such as metric='RR@10'. Pass one, or leave it out."
            )
        with tcpr.collected_warnings():  # To refuse a bad option before the reranker is paid.
            self._certify(pd.DataFrame({"qid": 0, "docno": [0], "score": 0, "label": 2**30, "reranker": 0}))

    def fit(self, results: pd.DataFrame, qrels: Any = None, *_: Any, **__: Any) -> "Rerank":
        """Rerank whole lists for topics that no stage was trained on, and certify a depth.

        Args:
            results: The earlier stages' results.
            qrels: The judgements, for a metric. Validation topics, which may follow, are not used.

        Returns:
            This stage.
        """
        keys = _keys(results)
        first = tcpr.ValueAlgorithm(itemgetter("score"), "the stage before Rerank")(results)
        frame = keys.to_frame(index=False).assign(score=first)
        if self.metric is None:
            self.found = self._certify(frame.assign(label=self._scores(results)))
            return self
        judged = _judged(frame, qrels)
        is_judged = frame["qid"].isin(judged["qid"]).to_numpy()
        scores = pd.Series(self._scores(results[is_judged]), keys[is_judged])
        self.found = self._certify(judged.assign(reranker=scores.reindex(_keys(judged)).to_numpy()))
        return self

    def transform(self, inp: pd.DataFrame) -> pd.DataFrame:
        """Return all the rows in their new order. Those below the depth get falling scores under the rest."""
        pt.validate.columns(inp, includes=[*_KEY, "score"])
        if inp.empty:  # Which is also how PyTerrier asks for a stage's columns.
            return inp.assign(rank=0)
        if self.found is None:
            raise tcpr.InputError("This Rerank has no depth yet. Call fit first.", code="not_fitted")
        queries, docnos = (_keys(inp).get_level_values(name) for name in _KEY)
        is_kept = self.found.keep(inp["score"].to_numpy(), qid=queries, docno=docnos)
        scores = inp["score"].to_numpy(np.float64, copy=True)
        scores[is_kept] = self._scores(inp[is_kept])
        # The reranker's ties go by falling docno, as in trec_eval and in the calibration.
        ties = np.where(is_kept, -pd.factorize(docnos, sort=True)[0], inp.get("rank", 0))
        codes = pd.factorize(queries)[0]
        order = np.lexsort((ties, -scores, ~is_kept, codes))
        head = pd.Series(scores[order]).where(is_kept[order])
        by_query = head.groupby(codes[order])
        lowest, ranks = by_query.transform("min"), by_query.cumcount()
        # Steps that single precision can tell apart, since trec_eval reads scores so.
        below = lowest - (ranks + 1 - by_query.transform("count")) * np.maximum(1, 1e-5 * lowest.abs())
        return inp.iloc[order].reset_index(drop=True).assign(score=head.fillna(below), rank=ranks)

    def __repr__(self) -> str:
        is_stage = isinstance(self.reranker, pt.Transformer)
        return f"Rerank({self.reranker if is_stage else type(self.reranker).__name__})"

    def _certify(self, rows: pd.DataFrame) -> tcpr.RerankDepth:
        names = ("k", "recall", "metric", "max_loss", "relevant", "confidence", "seed")
        asked = {name: getattr(self, name) for name in names}
        if self.metric is not None:
            asked |= {"reranker": rows["reranker"], "docno": rows["docno"]}
        return tcpr.RerankDepth.from_scores(rows["score"], rows["label"], qid=rows["qid"], **asked)

    def _scores(self, rows: pd.DataFrame) -> NDArray[np.float64]:
        with tcpr.blaming("reranker"):
            is_stage = isinstance(self.reranker, pt.Transformer)
            score = tcpr.value_algorithm(self._through_stage if is_stage else self.reranker)
            if score.pool_level:
                raise tcpr.InputError("it is pool-level, so its scores would change with the depth.")
            return score(rows.reset_index(drop=True).copy())

    def _through_stage(self, rows: pd.DataFrame) -> Any:
        asked, output = _keys(rows), self.reranker.transform(rows)
        places = _keys(output).get_indexer(asked)
        if lost := int((places < 0).sum()):
            text = f"it left out {lost:,} of {len(asked):,} rows. Put any cutoff after Rerank, not inside it."
            raise tcpr.InputError(text, code="dropped_rows", count=lost)
        return output["score"].to_numpy()[places]


def _judged(run: pd.DataFrame, qrels: Any) -> pd.DataFrame:
    """Join the grades. It is usual for qrels to hold other topics and documents, and gets no warning."""
    if qrels is None:
        raise tcpr.InputError("A depth for a metric needs qrels. Pass them to fit.", code="no_qrels")
    with tcpr.collected_warnings() as advice:
        judged = tcpr.read_trec(run, qrels, drop_self=False, layout={"run": "scores", "against": "qrels"})
    for message in advice:
        if message.code != "files_differ":
            tcpr.warn(message)
    if count := run["qid"].nunique() - judged["qid"].nunique():
        tcpr.warn(f"{count:,} topic(s) have no judgements, and are left out.", "unjudged_topics", count=count)
    return judged


def _keys(results: pd.DataFrame) -> pd.MultiIndex:
    if missing := [name for name in (*_KEY, "score") if name not in results]:
        raise tcpr.InputError(f"The results lack the column(s) {missing}. Put a retriever before Rerank.")
    keys = pd.MultiIndex.from_frame(results[_KEY].astype(str))
    if not keys.is_unique:
        raise tcpr.InputError(f"The results hold {keys[keys.duplicated()][0]} twice. Drop the repeats.")
    return keys
