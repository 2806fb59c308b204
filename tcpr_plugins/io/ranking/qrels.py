"""Label a run from qrels or from a second run, and say how the two files differ."""

import sys
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.io.ranking.trec import TrecFile, pair_keys


class Differences(NamedTuple):
    """What one file has and the other lacks. Documents are counted in the queries that both have."""

    queries_only_in_run: int
    queries_only_in_truth: int
    documents_only_in_run: int
    documents_only_in_truth: int
    negative_grades: int


def scored_rows(run: TrecFile) -> pa.Table:
    """Return the columns `qid`, `docno` and `score` of a file that must be a run."""
    if not run.is_run:
        raise InputError(
            f"{run.source} has four fields a line, so it holds qrels and no scores. Give a run in its place; "
            "the qrels are what a run is compared against."
        )
    return run.rows.rename_columns(["qid", "docno", "score"])


def labelled_rows(run: TrecFile, truth: TrecFile) -> tuple[pa.Table, Differences]:
    """Return the queries of both files, with a `label` for each row. Warn of what differs.

    The truth's documents that the run lacks come last in their query, with a score of minus infinity.
    """
    scored, judged = scored_rows(run), truth.rows
    run_queries, truth_queries = pc.unique(scored["qid"]), pc.unique(judged["qid"])
    scored = scored.filter(pc.is_in(scored["qid"], truth_queries))
    judged = judged.filter(pc.is_in(judged["qid"], run_queries))
    if len(scored) == 0:
        raise _nothing_shared(run, truth, "query", "qid")
    pairs = pa.concat_tables(rows.select(["qid", "docno"]) for rows in (scored, judged))
    run_keys, truth_keys = np.split(pair_keys(pairs), [len(scored)])
    _, in_run, in_truth = np.intersect1d(run_keys, truth_keys, assume_unique=True, return_indices=True)
    if in_run.size == 0:
        raise _nothing_shared(run, truth, "document", "docno")

    values = judged["value"].to_numpy()
    if truth.is_run:
        grades, unlabelled = values, label_below(float(values.min()))
    else:
        grades, unlabelled = np.maximum(values, 0.0), 0.0
    labels = np.full(len(scored), unlabelled)
    labels[in_run] = grades[in_truth]
    is_lacking = truth.is_run | (grades > 0)
    is_lacking[in_truth] = False
    lacking = judged.filter(is_lacking).drop_columns("value")
    lacking = lacking.append_column("score", pa.array(np.full(len(lacking), -np.inf)))
    rows = pa.concat_tables([scored, lacking])
    rows = rows.append_column("label", pa.array(np.concatenate([labels, grades[is_lacking]])))

    shared = len(pc.unique(scored["qid"]))
    differences = Differences(
        len(run_queries) - shared,
        len(truth_queries) - shared,
        len(scored) - in_run.size,
        len(lacking),
        int((grades != values).sum()),
    )
    if any(differences):
        warn(_in_words(differences, run, truth), "files_differ", **differences._asdict())
    return rows.sort_by("qid") if len(lacking) else rows, differences  # Arrow's sort is stable.


def label_below(lowest: float) -> float:
    """Return a finite label below `lowest`. Never -1 for 0, which reads as a code for an unjudged item."""
    return max(lowest - max(1.5, abs(lowest)), -sys.float_info.max)


def _nothing_shared(run: TrecFile, truth: TrecFile, what: str, column: str) -> InputError:
    ours, theirs = (file.rows[column][0].as_py()[:40] for file in (run, truth))
    return InputError(
        f"{run.source} and {truth.source} have no {what} in common: their ids look like {ours!r} and "
        f"{theirs!r}. Check that they are for the same queries and collection, and spell ids alike."
    )


def _in_words(differences: Differences, run: TrecFile, truth: TrecFile) -> str:
    if truth.is_run:
        unlabelled = f"document(s) of {run.source} are not in {truth.source}, and rank below all that are"
    else:
        unlabelled = f"document(s) of {run.source} are not judged, and count as not relevant"
    lacking = "document(s)" if truth.is_run else "document(s) graded above 0"
    outcomes = (
        f"query id(s) are only in {run.source}, and were left out",
        f"query id(s) are only in {truth.source}, and were left out",
        unlabelled,
        f"{lacking} are only in {truth.source}: no depth of the run reaches them",
        "negative grade(s), which mark a document as not judged or as junk, were read as 0",
    )
    counted = zip(differences, outcomes, strict=True)
    return " ".join(f"{count:,} {outcome}." for count, outcome in counted if count)
