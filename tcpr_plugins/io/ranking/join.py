"""Put a run in order, beside its labels and a reranker's scores, and say how the inputs differ."""

import sys
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import counted, option
from tcpr_plugins.core.sorting import sort_with_order
from tcpr_plugins.io.ranking.checks import signed_values, warn_of_self
from tcpr_plugins.io.ranking.listing import Listing
from tcpr_plugins.io.ranking.settings import RunSettings

_BLOCK = 2**12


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


class _Rows(NamedTuple):
    """An input's rows. `query` and `pair` are numbered alike in all inputs; `docno` points to an id."""

    query: IntArray
    pair: IntArray
    docno: IntArray
    values: FloatArray

    def where(self, kept: BoolArray) -> "_Rows":
        return self if kept.all() else _Rows._make(column[kept] for column in self)

    def find(self, other: "_Rows") -> IntArray:
        """Return the row here of each row of `other`, or -1."""
        rows = np.full(max(self.pair.max(initial=0), other.pair.max()) + 1, -1)
        rows[self.pair] = np.arange(self.pair.size)
        return rows[other.pair]


def joined(listings: Mapping[str, Listing], settings: RunSettings) -> tuple[pa.Table, Differences]:
    """Return `qid`, `docno` and `score` of the "run", a `label` from "against", a `reranker` from "reranked".

    The truth's documents that the run lacks come last in their query, with a score of minus infinity.
    """
    queries, documents, rows, truth_order = _numbered_rows(listings, settings)
    has = {role: np.bincount(each.query, minlength=len(queries)) > 0 for role, each in rows.items()}
    kept, counts = _kept_queries(listings, has, settings)
    rows = {role: each.where(kept[each.query]) for role, each in rows.items()}
    run = rows["run"]
    columns = {"qid": run.query, "docno": run.docno, "score": run.values}
    if "reranked" in rows:
        found = _matches(listings, rows, "reranked")
        columns["reranker"] = np.where(found < 0, -np.inf, rows["reranked"].values[found])
        counts["documents_not_reranked"] = (found < 0).sum()
        counts["documents_only_in_reranked"] = rows["reranked"].values.size - (found >= 0).sum()
    order = _best_first(run.query, run.values, run.docno, documents)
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
            turns = _turns(len(listings["run"].queries), truth_order, kept.size)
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


def _numbered_rows(
    listings: Mapping[str, Listing], settings: RunSettings
) -> tuple[pa.Array, pa.Array, dict[str, _Rows], IntArray]:
    """Return the distinct queries, all the rows' document ids, the rows, and the truth's order of queries."""
    queries = pc.unique(pa.chunked_array([each.queries for each in listings.values()]))
    own = {role: pc.index_in(each.queries, queries).to_numpy() for role, each in listings.items()}
    # Each query comes last as a document of its own, to show which rows name it.
    query = np.concatenate(
        [*(own[role][each.query] for role, each in listings.items()), np.arange(len(queries))]
    )
    chunks = [*(chunk for each in listings.values() for chunk in each.docno.chunks), queries]
    documents = pa.chunked_array(chunks).cast(pa.large_string()).combine_chunks()
    pair, rows, start = _pair_numbers(query, documents), {}, 0
    for role, each in listings.items():
        part = slice(start, start := start + each.values.size)
        given = _Rows(query[part], pair[part], np.arange(part.start, part.stop), each.values)
        rows[role] = _checked(each, given, given.pair == pair[-len(queries) :][given.query], settings)
    return queries, documents, rows, own.get("against", own["run"])


def _pair_numbers(query: IntArray, documents: pa.Array) -> IntArray:
    """Give each distinct pair of query and document a number, below twice the count of rows.

    A few queries are taken at a time, since a hash table that fits the processor's cache is far faster.
    """
    order = np.argsort(query, kind="stable")
    query, pair, count = query[order], np.empty_like(order), 0
    starts = np.unique(np.searchsorted(query, query[::_BLOCK]))
    for start, stop in pairwise([*starts, query.size]):
        ids = documents.take(order[start:stop]).dictionary_encode()
        pairs = (query[start:stop] - query[start]) * len(ids.dictionary) + ids.indices.to_numpy()
        if pairs.max() >= 2 * pairs.size:  # Many short queries would leave wide gaps between the numbers.
            pairs = pa.array(pairs).dictionary_encode().indices.to_numpy()
        pair[order[start:stop]] = pairs + np.int64(count)
        count += int(pairs.max()) + 1
    return pair


def _checked(listing: Listing, rows: _Rows, is_self: BoolArray, settings: RunSettings) -> _Rows:
    """Apply the settings to one input, and refuse a document that a query still has twice."""
    origin = listing.origin
    if listing.layout == "qrels" and origin.role != "against":
        raise InputError(
            f"{origin.name} holds qrels and no scores, but a run is needed here. Pass the qrels as "
            f"{option('against')}. If its numbers are scores, pass {origin.layout_option('scores')}.",
            code="not_a_run",
        )
    values = signed_values(listing, origin.role in settings.lower_is_better)
    if settings.drop_self is None:
        warn_of_self(listing, values, is_self)
    kept = ~is_self if settings.drop_self else np.ones(values.size, np.bool_)
    if np.bincount(rows.pair).max() > 1:
        _, firsts, which = np.unique(rows.pair, return_index=True, return_inverse=True)
        later = np.flatnonzero(kept & (firsts[which] < np.arange(which.size)))
        earlier = firsts[which[later]]
        is_wrong = (listing.layout != "qrels") | (values[earlier] != values[later])
        if settings.repeats == "raise" and is_wrong.any():
            raise _repeated(listing, earlier[is_wrong], later[is_wrong])
        np.maximum.at(values, earlier, values[later])
        kept[later] = False
    if not kept.any():
        raise InputError(f"{origin.name} has no documents but the queries themselves.", code="no_documents")
    return rows._replace(values=values).where(kept)


def _repeated(listing: Listing, earlier: IntArray, later: IntArray) -> InputError:
    one, other = int(earlier[0]), int(later[0])
    qid, docno = listing.queries[listing.query[one]].as_py(), listing.docno[one].as_py()
    twice = "twice, with different grades" if listing.layout == "qrels" else "twice"
    return InputError(
        f"{listing.origin.name}, {listing.place(one)} and {listing.place(other)}: query {qid[:40]!r} has "
        f"the document {docno[:40]!r} {twice} ({counted(later.size, 'repeat')} in total). Keep one of each, "
        f"or pass {option('repeats', 'best')} to keep the best.",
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
    order = _best_first(lacking.query, lacking.values, lacking.docno, documents)
    added = {"qid": lacking.query[order], "docno": lacking.docno[order], "label": lacking.values[order]}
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
        f"and {theirs!r}. Check that they are for the same queries and collection, and write ids the same "
        "way.",
        code="nothing_shared",
        what=what,
    )


def _in_words(differences: Differences, listings: Mapping[str, Listing], settings: RunSettings) -> str:
    run, truth, reranked = (
        listings[role].origin.name if role in listings else "" for role in ("run", "against", "reranked")
    )
    is_run = "against" in listings and listings["against"].layout != "qrels"
    unlabelled = (
        f"missing from {truth} (ranked below all of its documents)"
        if is_run
        else "with no judgement (counted as not relevant)"
    )
    lacking = "Documents" if is_run else "Documents graded above 0"
    are_misses = settings.empty_queries == "miss"
    kinds = (
        f"Queries found only in {run} (left out)",
        f"Queries found only in {truth} ({'counted as misses' if are_misses else 'left out'})",
        f"Documents in {run} {unlabelled}",
        f"{lacking} found only in {truth} (missed at every depth)",
        "Negative grades, which mean not judged or junk (read as 0)",
        f"Queries missing from {reranked} (left out)",
        f"Documents in {run} with no score in {reranked}",
        f"Documents in {reranked} missing from {run} (scores not used)",
    )
    sentences = [f"{kind}: {count:,}." for count, kind in zip(differences, kinds, strict=True) if count]
    if differences.queries_only_in_truth and not are_misses:
        sentences.append(f"If the run found nothing for a query, pass {option('empty_queries', 'miss')}.")
    return " ".join(sentences)
