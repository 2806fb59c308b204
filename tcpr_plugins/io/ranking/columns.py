"""Runs and qrels whose fields have names: frames, records, and tables with a header."""

import numbers
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.ranking.listing import Listing, Origin, are_grades, are_whole, numbered
from tcpr_plugins.io.tables.header import name_key
from tcpr_plugins.io.tables.numbers import first_true
from tcpr_plugins.io.tables.table import Table

# PyTerrier's names, then ir_measures', BEIR's and ranx's. The first that is there counts.
_QUERY = ("qid", "query_id", "query-id", "q_id")
_DOCUMENT = ("docno", "doc_id", "corpus-id", "corpus_id", "docid", "pid")
_GRADE = ("label", "relevance")
NAMES = (*_QUERY, *_DOCUMENT, *_GRADE, "score", "rank")


def has_id_names(names: Iterable[Any]) -> bool:
    """Tell whether there is a name for the queries, and one for the documents."""
    keys = {name_key(name) for name in names if isinstance(name, str)}
    return not (keys.isdisjoint(_QUERY) or keys.isdisjoint(_DOCUMENT))


def from_frame(frame: nw.DataFrame[Any], origin: Origin) -> Listing:
    """Read a pandas, Polars or Arrow frame."""
    columns: dict[Any, Any] = dict.fromkeys(frame.columns, ())
    for name in filter(_is_known, frame.columns):
        try:
            columns[name] = frame[name].to_arrow()
        except (pa.ArrowException, OverflowError, UnicodeError):
            columns[name] = frame[name].to_list()
    return from_columns(columns, origin)


def from_records(records: Iterable[Any], origin: Origin) -> Listing:
    """Read a dict or a named tuple for each row, as ir_measures and ir_datasets give."""
    rows = [row._asdict() if hasattr(row, "_asdict") else row for row in records]
    if not all(isinstance(row, Mapping) for row in rows):
        raise InputError(
            f"{origin.name} is a list, but not of records with fields such as qid, docno and score."
        )
    names = rows[0] if rows else ("qid", "docno")
    columns = {name: [row.get(name) for row in rows] if _is_known(name) else () for name in names}
    return from_columns(columns, origin)


def from_columns(columns: Mapping[Any, Any], origin: Origin) -> Listing:
    """Read a column for each name. A column may be a dict by row, as in pandas' `to_dict` and `to_json`."""
    _require_ids(list(columns), origin)
    known = {name: cells for name, cells in columns.items() if _is_known(name)}
    if not all(isinstance(cells, Iterable) and not isinstance(cells, str) for cells in known.values()):
        known = {name: [cell] for name, cell in known.items()}  # A single record.
    if all(isinstance(cells, Mapping) for cells in known.values()):
        rows = dict.fromkeys(row for cells in known.values() for row in cells)
        known = {name: [cells.get(row) for row in rows] for name, cells in known.items()}
    cells = [as_cells(each) for each in known.values()]
    if len(set(map(len, cells))) > 1:
        raise InputError(
            f"{origin.name}: the columns {', '.join(known)} differ in length. Give each column one value "
            "for each row."
        )
    return from_table(Table(origin.name, list(known), cells, lambda row: f"position {row}"), origin)


def from_table(table: Table, origin: Origin) -> Listing:
    """Read a table by its column names."""
    _require_ids(table.names, origin)
    if len(table) == 0:
        raise InputError(f"{origin.name} has no documents. Check that it is complete.", code="no_documents")

    def first(*names: str) -> int | None:
        return next((column for name in names if (column := table.find(name)) is not None), None)

    qid, docno = (id_texts(table, first(*names) or 0) for names in (_QUERY, _DOCUMENT))
    score, rank, grade = first("score"), first("rank"), first(*_GRADE)
    layout = origin.layout
    if layout is None and grade is not None:
        if origin.role == "against" and score is not None:
            raise origin.unclear(f"it has both 'score' and {table.names[grade]!r}", "qrels", "scores")
        layout = "qrels" if origin.role == "against" or (score, rank) == (None, None) else None
    if layout is None and rank is not None:
        layout = "ranks" if score is None else "scores"
    column = {"ranks": rank, "qrels": grade}.get(layout or "")
    if (column := score if column is None else column) is None:
        raise InputError(
            f"{origin.name} has no column of {layout or 'scores'}. In a run, name the column 'score' or "
            "'rank'. In qrels, name it 'label' or 'relevance'.",
            code="no_such_column",
        )
    values = table.scores(column)
    if layout is None and first("corpus-id") is not None and are_whole(values):
        layout = "qrels"  # BEIR calls its grades scores.
    layout = layout or scores_or_grades(origin, table.columns[column], values)
    ranks = None
    if rank is not None and layout == "scores":
        with suppress(InputError):
            ranks = table.numbers(rank)
    return Listing(origin, layout, *numbered(qid), docno, values, table.place, ranks)


def scores_or_grades(origin: Origin, cells: pa.ChunkedArray, values: FloatArray) -> str:
    """Settle what numbers are that have no telling name. pytrec_eval takes floats for scores, as we do."""
    if origin.role != "against" or not are_whole(values):
        return "scores"
    if are_grades(values):
        return "qrels"
    if pa.types.is_floating(cells.type):
        return "scores"
    why = f"its values are whole numbers from {values.min():g} to {values.max():g}"
    raise origin.unclear(why, "qrels", "scores", "ranks")


def as_cells(values: Any) -> pa.ChunkedArray:
    """Return a column of Python values as Arrow's, or as text if they are of several kinds."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return pa.chunked_array([values]) if isinstance(values, pa.Array) else values
    values = list(values)
    kinds = set(map(type, values))
    if all(issubclass(kind, str | numbers.Real | np.bool_) for kind in kinds):
        with suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.chunked_array([pa.array(values)])
    return pa.chunked_array([pa.array(list(map(_as_text, values)), pa.string())])


def id_texts(table: Table, column: int) -> pa.ChunkedArray:
    """Return a column of ids as text, so that 7, 7.0 and "7" are one id."""
    cells = table.labels(column)
    if pa.types.is_floating(cells.type):
        values, exact = table.numbers(column), 2.0 ** (np.finfo(cells.type.to_pandas_dtype()).nmant + 1)
        if not (is_whole := (values == np.floor(values)) & (np.abs(values) < exact)).all():
            table.refuse(column, int(is_whole.argmin()), "is not a valid id. Keep ids as text or as integers")
        cells = pa.chunked_array([values.astype(np.int64)])
    try:
        texts = cells.cast(pa.string())
    except pa.ArrowException:
        table.refuse(column, 0, "is not a valid id. Keep ids as text or as integers")
    if (row := first_true(pc.equal(texts, "").fill_null(True))) is not None:
        table.refuse(column, row, "is not a valid id. Fill it in on every row")
    return texts


def _as_text(value: Any) -> str | None:
    """Spell one value. None stands for what is neither text nor a number, and is refused by its place."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    with suppress(ValueError):  # An integer of thousands of digits.
        if isinstance(value, numbers.Number) and value == value:
            return str(int(value) if isinstance(value, bool) else value)
    return None


def _is_known(name: Any) -> bool:
    return isinstance(name, str) and name_key(name) in NAMES


def _require_ids(names: Sequence[Any], origin: Origin) -> None:
    if not has_id_names(names):
        raise InputError(
            f"{origin.name} needs a column of queries ({', '.join(_QUERY)}) and one of documents "
            f"({', '.join(_DOCUMENT)}), but has {reprlib.repr(list(names))}. Rename them.",
            code="no_such_column",
        )
