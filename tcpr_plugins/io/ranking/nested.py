"""Runs and qrels as `{query: {document: number}}`, in a dict or in JSON: BEIR's, MTEB's and ranx's."""

import json
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.limits import check_size
from tcpr_plugins.io.ranking.columns import (
    as_cells,
    from_columns,
    from_records,
    has_id_names,
    id_texts,
    scores_or_grades,
)
from tcpr_plugins.io.ranking.listing import Listing, Origin, numbered
from tcpr_plugins.io.tables.table import Table

_MTEB_MARK = "mteb_model_meta"
_BYTES_A_VALUE = 150
"""About what Python takes to hold one entry of a JSON object."""


class _Repeating(dict[str, Any]):
    """A JSON object that has a key twice, of which a dict would keep the last in silence."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


def parse_json(text: bytes, origin: Origin, stored: int) -> Listing:
    """Read the UTF-8 text of a file that takes `stored` bytes on disk."""
    check_size(origin.name, _BYTES_A_VALUE * sum(map(text.count, b",[{")), stored)
    try:
        content = json.loads(text.decode(), object_pairs_hook=_object)
    except (ValueError, RecursionError) as error:
        cause = "it nests too deeply" if isinstance(error, RecursionError) else error
        raise InputError(
            f"{origin.name} is not one whole JSON value ({cause}). It must hold "
            "{query: {document: score}}, or on each line an object with qid, docno and score.",
            code="bad_json",
        ) from error
    return from_dict(content, origin) if isinstance(content, dict) else from_records(content, origin)


def from_dict(content: Mapping[Any, Any], origin: Origin) -> Listing:
    """Read a dict of queries, MTEB's predictions, or a dict of columns."""
    if has_id_names(content):
        return from_columns(content, origin)
    if _MTEB_MARK in content:
        subsets = {name: splits for name, splits in content.items() if name != _MTEB_MARK}
        content = _only(_only(subsets, "subset", origin), "split", origin)
    names, sizes, docnos, numbers = [], [], [], []
    for name, documents in _pairs(content):
        if not isinstance(documents, Mapping):
            raise InputError(
                f"{origin.name}: query {reprlib.repr(name)} has {reprlib.repr(documents)}instead of a dict "
                "{document: score}. Give each document a score or a grade.",
                code="not_nested",
            )
        pairs = list(_pairs(documents))
        names.append(name)
        sizes.append(len(pairs))
        docnos += [docno for docno, _ in pairs]
        numbers += [number for _, number in pairs]
    if not docnos:
        raise InputError(f"{origin.name} has no documents. Check that it is complete.", code="no_documents")
    keys = Table(origin.name, ["query"], [as_cells(names)], lambda row: f"key {reprlib.repr(names[row])}")
    queries, codes = numbered(id_texts(keys, 0))
    query = np.repeat(codes, sizes)

    def place(row: int) -> str:
        entry = np.sum(query[: row + 1] == query[row])
        return f"entry {entry} of query {queries[query[row]].as_py()[:40]!r}"

    table = Table(origin.name, ["document", "score"], [as_cells(docnos), as_cells(numbers)], place)
    if isinstance(numbers[0], Mapping | list):
        raise InputError(
            f"{origin.name} nests deeper than {{query: {{document: score}}}}. Pass only that part.",
            code="not_nested",
        )
    values = table.scores(1)
    layout = origin.layout or scores_or_grades(origin, table.columns[1], values)
    return Listing(origin, layout, queries, query, id_texts(table, 0), values, place)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    plain = dict(pairs)
    return plain if len(plain) == len(pairs) else _Repeating(pairs)


def _pairs(content: Mapping[Any, Any]) -> Iterable[tuple[Any, Any]]:
    return content.pairs if isinstance(content, _Repeating) else content.items()


def _only(parts: Mapping[Any, Any], what: str, origin: Origin) -> Mapping[Any, Any]:
    """MTEB keeps predictions by subset, and then by split."""
    found = [part for _, part in _pairs(parts)]
    if len(found) != 1 or not isinstance(found[0], Mapping):
        raise InputError(
            f"{origin.name} holds MTEB's predictions, but not for exactly one {what}: "
            f"{reprlib.repr(list(parts))}. Pass predictions[subset][split], or save that part alone as JSON.",
            code="several_parts",
        )
    return found[0]
