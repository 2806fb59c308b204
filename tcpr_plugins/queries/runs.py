"""A run as a frame, ready for the query calls."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def read_trec(
    run: Any,
    against: Any = None,
    *,
    reranked: Any = None,
    lower_is_better: str | Collection[str] | None = None,
    drop_self: bool | None = None,
    repeats: str = "raise",
    empty_queries: str = "skip",
    layout: Mapping[str, str] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a run, with its labels, into a frame. As in trec_eval, the scores give the order.

    Only the queries of all the inputs are kept, and a warning counts what one of them lacks. A document that
    the qrels lack, or grade below 0, gets the label 0. One that a second run lacks gets a label below all of
    that run's scores. A document of the truth that `run` lacks (from qrels: one graded above 0) gets a row
    with the score minus infinity, which `RerankDepth` counts as a miss at every depth.

    Args:
        run: A dict `{query: {document: score}}`; a frame or records with PyTerrier's or ir_measures' column
            names; or the path of any of these, or of a TREC, MS MARCO or ColBERT file. It may be compressed.
        against: The truth, likewise: qrels, or a second run, such as an expensive model's.
        reranked: A reranker's run, likewise, for a depth that keeps a metric.
        lower_is_better: Which of "run", "against" and "reranked" hold distances. Their scores are negated.
        drop_self: Whether to drop each document that has its query's id, from all the inputs. None keeps
            them, and warns if they come first.
        repeats: A document that a query has twice will "raise" an error, or keeps its "best" score or grade.
        empty_queries: For a query of the truth that has no results in `run`: "skip" it, or count a "miss".
        layout: What an input's numbers are, where its content leaves doubt: "scores", "ranks" or "qrels", as
            in `{"against": "qrels"}`. Ranks are negated to serve as scores.
        encoding: The encoding of the files, if it is not UTF-8 and they do not mark it.

    Returns:
        A pandas frame with the text columns `qid` and `docno`, and the `score`. `against` adds `label`, and
        `reranked` adds `reranker`, which is minus infinity where that run has no score. Queries are in the
        order of `run`, and their rows in order of falling score, then of falling `docno`.

    >>> tcpr.read_trec({"7": {"a": 0.2, "b": 0.9}}, against={"7": {"a": 2, "b": 0}}).to_numpy().tolist()
    [['7', 'b', 0.9, 0.0], ['7', 'a', 0.2, 2.0]]
    """
    # Arrow is slow to import, and most programs never read a run.
    from tcpr_plugins.io.ranking.join import joined
    from tcpr_plugins.io.ranking.read import read_listing
    from tcpr_plugins.io.ranking.settings import RunSettings
    from tcpr_plugins.io.tables.table import ReadOptions

    others = {"against": against, "reranked": reranked}
    given = {"run": run} | {role: each for role, each in others.items() if each is not None}
    settings = RunSettings.parse(given, lower_is_better, layout, drop_self, repeats, empty_queries)
    options = ReadOptions(encoding=encoding)
    listings = {
        role: read_listing(each, role, settings.layout.get(role), options) for role, each in given.items()
    }
    return joined(listings, settings)[0].to_pandas()
