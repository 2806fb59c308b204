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
    """Read a run and its labels into a frame. As in trec_eval, the scores decide the order.

    Only queries that appear in every input are kept, and a warning counts the others. A document that is not
    in the qrels, or is graded below 0, gets the label 0. If `against` is a second run, a document that is not
    in it gets a label below all of that run's scores.

    A document that is in `against` but not in `run` gets a row with the score minus infinity. (With qrels,
    this applies only to grades above 0.) `RerankDepth` counts such a row as a miss at every depth.

    Args:
        run: A dict `{query: {document: score}}`, or a frame or records with PyTerrier's or ir_measures'
            column names. It can also be the path of a file that holds one of these, or of a TREC, MS MARCO or
            ColBERT file. Files may be compressed.
        against: The labels, in any of the same forms: qrels, or a second run such as an expensive model's.
        reranked: A reranker's run, in any of the same forms. It is needed for a depth that keeps a metric.
        lower_is_better: Which of "run", "against" and "reranked" hold distances. Their scores are negated.
        drop_self: Whether to drop documents whose id equals their query's id, from all the inputs. None keeps
            them, and warns if they rank first.
        repeats: What to do if a query lists a document twice: "raise" an error, or keep the "best" score or
            grade.
        empty_queries: What to do with a query that is in `against` but has no results in `run`: "skip" it, or
            count it as a "miss".
        layout: What an input's numbers are, if that is not clear from its content: "scores", "ranks" or
            "qrels", as in `{"against": "qrels"}`. Ranks are negated and used as scores.
        encoding: The encoding of the files, if it is not UTF-8 and they have no byte order mark.

    Returns:
        A pandas frame with the text columns `qid` and `docno`, and the column `score`. `against` adds
        `label`. `reranked` adds `reranker`, which is minus infinity where that run has no score. Queries are
        in the order of `run`. Their rows are sorted by descending score, then by descending `docno`.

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
