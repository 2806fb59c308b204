"""Put a run in order, beside its labels and a reranker's scores, and say how the inputs differ."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import option
from tcpr_plugins.core.sorting import sort_with_order
from tcpr_plugins.io.ranking.checks import signed_values, warn_of_self
from tcpr_plugins.io.ranking.listing import Listing, numbered
from tcpr_plugins.io.ranking.settings import RunSettings


class Differences(NamedTuple):
    """What one input has and another lacks. Documents are counted in the queries that are kept."""

    queries_only_in_run: int = 0
    queries_only_in_truth: int = 0
    documents_only_in_run: int = 0
    documents_only_in_truth: int = 0
    negative_grades: int = 0
    queries_not_reranked: int = 0
    documents_not_reranked: int = 0
    documents_only_in_reranked: int = 0


@dataclass(frozen=True, eq=False)
class _Rows:
    """Rows with ids that are numbered alike in all the inputs. `by_key` orders them by query and document."""

    query: IntArray
    document: IntArray
    values: FloatArray
    by_key: IntArray

    @property
    def keys(self) -> IntArray:
        return (self.query << 32 | self.document)[self.by_key]

    def where(self, kept: BoolArray) -> "_Rows":
        if kept.all():
            return self
        by_key = (np.cumsum(kept) - 1)[self.by_key[kept[self.by_key]]]
        return _Rows(self.query[kept], self.document[kept], self.values[kept], by_key)

    def find(self, other: "_Rows") -> IntArray:
        """Return the row here of each row of `other`, or -1."""
        found, ours, theirs = np.full(other.query.size, -1), self.keys, other.keys
        if ours.size:
            at = np.minimum(np.searchsorted(ours, theirs), ours.size - 1)
            found[other.by_key] = np.where(ours[at] == theirs, self.by_key[at], -1)
        return found


def joined(listings: Mapping[str, Listing], settings: RunSettings) -> tuple[pa.Table, Differences]:
    """Return `qid`, `docno` and `score` of the "run", a `label` from "against", a `reranker` from "reranked".

    The truth's documents that the run lacks come last in their query, with a score of minus infinity.
    """
    queries, query_codes = _numbered_alike([pa.chunked_array([each.queries]) for each in listings.values()])
    documents, document_codes = _numbered_alike([each.docno for each in listings.values()])
    rows = {
        role: _checked(each, codes[each.query], document, settings)
        for (role, each), codes, document in zip(listings.items(), query_codes, document_codes, strict=True)
    }
    has = {role: np.bincount(each.query, minlength=len(queries)) > 0 for role, each in rows.items()}
    kept, counts = _kept_queries(listings, has, settings)
    rows = {role: each.where(kept[each.query]) for role, each in rows.items()}
    run = rows["run"]
    columns = {"qid": run.query, "docno": run.document, "score": run.values}
    if "reranked" in rows:
        found = _matches(listings, rows, "reranked")
        columns["reranker"] = np.where(found < 0, -np.inf, rows["reranked"].values[found])
        counts["documents_not_reranked"] = (found < 0).sum()
        counts["documents_only_in_reranked"] = rows["reranked"].values.size - (found >= 0).sum()
    order = _best_first(run.query, run.values, run.document, documents)
    columns = {name: column[order] for name, column in columns.items()}
    if "against" in rows:
        truth, found = rows["against"], _matches(listings, rows, "against")
        is_run = listings["against"].layout != "qrels"
        labels = truth.values if is_run else np.maximum(truth.values, 0.0)
        unlabelled = label_below(float(labels.min())) if is_run else 0.0
        columns["label"] = np.where(found < 0, unlabelled, labels[found])[order]
        is_lacking = is_run | (labels > 0)
        is_lacking[found[found >= 0]] = False
        counts |= {"documents_only_in_run": (found < 0).sum(), "documents_only_in_truth": is_lacking.sum()}
        counts["negative_grades"] = (labels != truth.values).sum()
        if is_lacking.any():
            turns = _turns(
                len(listings["run"].queries), query_codes[list(listings).index("against")], kept.size
            )
            columns = _with_lacking(columns, truth.where(is_lacking), documents, turns)
    differences = Differences(**{name: int(count) for name, count in counts.items()})
    if any(differences):
        warn(_in_words(differences, listings, settings), "files_differ", **differences._asdict())
    columns |= {"qid": queries.take(columns["qid"]), "docno": documents.take(columns["docno"])}
    names = [name for name in ("qid", "docno", "score", "label", "reranker") if name in columns]
    return pa.table(columns).select(names), differences


def label_below(lowest: float) -> float:
    """Return a finite label below `lowest`. Never -1 for 0, which reads as a code for an unjudged item."""
    return max(lowest - max(1.5, abs(lowest)), -sys.float_info.max)


def _numbered_alike(columns: list[pa.ChunkedArray]) -> tuple[pa.Array, list[IntArray]]:
    ids, codes = numbered(pa.chunked_array([chunk for column in columns for chunk in column.chunks]))
    return ids, np.split(codes, np.cumsum([len(column) for column in columns[:-1]], dtype=np.int64))


def _checked(listing: Listing, query: IntArray, document: IntArray, settings: RunSettings) -> _Rows:
    """Apply the settings to one input, and refuse a document that a query still has twice."""
    origin = listing.origin
    if listing.layout == "qrels" and origin.role != "against":
        raise InputError(
            f"{origin.name} holds qrels and no scores. Give a run in its place; the qrels are what a run is "
            f"compared against. If its numbers are scores, pass {origin.telling('scores')}.",
            code="not_a_run",
        )
    values = signed_values(listing, origin.role in settings.lower_is_better)
    if settings.drop_self is None:
        warn_of_self(listing, values)
    kept = ~listing.is_self if settings.drop_self else np.ones(values.size, np.bool_)
    keys, by_key = sort_with_order(query * (document.max() + 1.0) + document)
    if (is_repeat := (keys[1:] == keys[:-1]) & kept[by_key[1:]]).any():
        earlier, later = by_key[:-1][is_repeat], by_key[1:][is_repeat]
        is_wrong = (listing.layout != "qrels") | (values[earlier] != values[later])
        if settings.repeats == "raise" and is_wrong.any():
            raise _repeated(listing, earlier[is_wrong], later[is_wrong])
        starts = np.flatnonzero(np.append(True, ~is_repeat))
        values[by_key[starts]] = np.maximum.reduceat(values[by_key], starts)
        kept[later] = False
    if not kept.any():
        raise InputError(f"{origin.name} has no documents but the queries themselves.", code="no_documents")
    return _Rows(query, document, values, by_key).where(kept)


def _repeated(listing: Listing, earlier: IntArray, later: IntArray) -> InputError:
    one, other = int(earlier[later.argmin()]), int(later.min())
    qid, docno = listing.queries[listing.query[one]].as_py(), listing.docno[one].as_py()
    twice = "twice, with different grades" if listing.layout == "qrels" else "twice"
    return InputError(
        f"{listing.origin.name}, {listing.place(one)} and {listing.place(other)}: query {qid[:40]!r} has the "
        f"document {docno[:40]!r} {twice} ({later.size:,} repeat(s) in all). Keep one of each, or pass "
        f"{option('repeats', 'best')} to keep the best.",
        code="repeated_document",
        count=later.size,
    )


def _kept_queries(
    listings: Mapping[str, Listing], has: Mapping[str, BoolArray], settings: RunSettings
) -> tuple[BoolArray, dict[str, Any]]:
    kept, counts = has["run"].copy(), {}
    for role in ("against", "reranked"):
        if role in has:
            counts["queries_only_in_run" if role == "against" else "queries_not_reranked"] = (
                kept & ~has[role]
            ).sum()
            kept &= has[role]
            if not kept.any():
                raise _nothing_shared(listings, role, "query")
    if "against" in has:
        is_empty = has["against"] & ~has["run"]
        counts["queries_only_in_truth"] = is_empty.sum()
        kept |= is_empty & (settings.empty_queries == "miss")
    return kept, counts


def _matches(listings: Mapping[str, Listing], rows: Mapping[str, _Rows], role: str) -> IntArray:
    found = rows[role].find(rows["run"])
    if (found < 0).all():
        raise _nothing_shared(listings, role, "document")
    return found


def _best_first(query: IntArray, values: FloatArray, document: IntArray, documents: pa.Array) -> IntArray:
    """Order rows by query, then by falling value, then by falling document id, as trec_eval does."""
    order, moves = np.arange(query.size), np.diff(query)
    if (moves < 0).any() or ((moves == 0) & (values[1:] > values[:-1])).any():
        order = sort_with_order(-values)[1]
        order = order[sort_with_order(query[order].astype(np.float64))[1]]
        values, moves = values[order], np.diff(query[order])
    if (is_tied := (moves == 0) & (values[1:] == values[:-1])).any():
        tied = np.flatnonzero(np.append(is_tied, False) | np.append(False, is_tied))
        blocks = np.cumsum(np.append(True, ~is_tied))[tied]
        table = pa.table({"block": blocks, "docno": documents.take(document[order[tied]])})
        order[tied] = order[tied][pc.sort_indices(table, [("block", "ascending"), ("docno", "descending")])]
    return order


def _turns(in_run: int, in_truth: IntArray, count: int) -> FloatArray:
    """Place the queries: the run's as they are numbered, and others after their forerunner in the truth."""
    turns, is_known = np.arange(count, dtype=np.float64), in_truth < in_run
    before = np.append(-1, in_truth[is_known])[np.cumsum(is_known)]
    turns[in_truth[~is_known]] = (before + np.arange(1, before.size + 1) / (before.size + 1))[~is_known]
    return turns


def _with_lacking(
    columns: Mapping[str, Any], lacking: _Rows, documents: pa.Array, turns: FloatArray
) -> dict[str, Any]:
    order = _best_first(lacking.query, lacking.values, lacking.document, documents)
    added = {"qid": lacking.query[order], "docno": lacking.document[order], "label": lacking.values[order]}
    unlisted = np.full(order.size, -np.inf)
    columns = {name: np.concatenate([column, added.get(name, unlisted)]) for name, column in columns.items()}
    order = np.argsort(turns[columns["qid"]], kind="stable")
    return {name: column[order] for name, column in columns.items()}


def _nothing_shared(listings: Mapping[str, Listing], role: str, what: str) -> InputError:
    run, other = listings["run"], listings[role]
    ours, theirs = (
        (each.queries if what == "query" else each.docno)[0].as_py()[:40] for each in (run, other)
    )
    return InputError(
        f"{run.origin.name} and {other.origin.name} have no {what} in common: their ids look like {ours!r} "
        f"and {theirs!r}. Check that they are for the same queries and collection, and spell ids alike.",
        code="nothing_shared",
        what=what,
    )


def _in_words(differences: Differences, listings: Mapping[str, Listing], settings: RunSettings) -> str:
    run, truth, reranked = (
        listings[role].origin.name if role in listings else "" for role in ("run", "against", "reranked")
    )
    is_run = "against" in listings and listings["against"].layout != "qrels"
    unlabelled = (
        f"not in {truth}, and rank below all that are" if is_run else "not judged, and count as not relevant"
    )
    lacking = "document(s)" if is_run else "document(s) graded above 0"
    are_misses = settings.empty_queries == "miss"
    outcomes = (
        f"query id(s) are only in {run}, and were left out",
        f"query id(s) are only in {truth}, and {'count as misses' if are_misses else 'were left out'}",
        f"document(s) of {run} are {unlabelled}",
        f"{lacking} are only in {truth}: no depth of the run reaches them",
        "negative grade(s), which mark a document as not judged or as junk, were read as 0",
        f"query id(s) are not in {reranked}, and were left out",
        f"document(s) of {run} have no score in {reranked}",
        f"document(s) of {reranked} are not in {run}, so their scores were not used",
    )
    counted = zip(differences, outcomes, strict=True)
    sentences = [f"{count:,} {outcome}." for count, outcome in counted if count]
    if differences.queries_only_in_truth and not are_misses:
        sentences.append(f"If the run found nothing for a query, pass {option('empty_queries', 'miss')}.")
    return " ".join(sentences)
