"""Reading a table, whatever its format."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.delimited import read_delimited
from tcpr_plugins.io.header import count_named, name_key
from tcpr_plugins.io.table import ReadOptions, Table, is_text
from tcpr_plugins.io.text import display_name, read_bytes

_TOTALS = {"total", "totals", "grand_total", "sum", "summe", "gesamt", "totale", "totaal"}


def read_table(path: Path, wanted: Sequence[str] = (), options: ReadOptions | None = None) -> Table:
    """Read CSV, TSV, Parquet or xlsx, compressed or not. The content tells the format, not the name.

    Args:
        path: The file, or "-" for standard input.
        wanted: Names that the header is likely to have. They help to find it, but are not required.
        options: What the user said about the file.
    """
    source, content, options = display_name(path), read_bytes(path), options or ReadOptions()
    if content.startswith(b"PAR1"):
        table = _read_parquet(content, source, options)
    elif content.startswith(b"PK\x03\x04"):
        from tcpr_plugins.io.workbook import read_workbook

        table = _tidied(read_workbook(content, source, wanted, options))
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an old (.xls) or password-protected workbook. Save it as xlsx or CSV.")
    else:
        table = _tidied(read_delimited(content, source, wanted, options))
    if len(table) == 0:
        raise InputError(f"{source} has a header but no rows. It needs one row for each item.")
    if not (options.header_line or count_named(table.names, wanted) or content.startswith(b"PAR1")):
        _refuse_missing_header(table)
    _refuse_totals(table)
    return table


def _read_parquet(content: bytes, source: str, options: ReadOptions) -> Table:
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.ParquetFile(pa.BufferReader(content), pre_buffer=False).read(
            use_threads=False
        )
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is a damaged Parquet file ({error}). Write or copy it again.") from error
    columns = [
        pa.chunked_array([pa.array(cells.to_pylist(), pa.large_string())])
        if pa.types.is_string_view(cells.type)
        else cells
        for cells in table.columns
    ]
    names = [name.strip() for name in table.column_names]
    return Table(source, names, columns, lambda row: f"row {row + 1}", options.decimal)


def _tidied(table: Table) -> Table:
    """Drop the rows that are wholly empty, and the empty columns that have no name."""
    columns, empty = table.columns, None
    for cells in columns:
        empty = _is_empty(cells) if empty is None else pc.and_(empty, _is_empty(cells))
        if not pc.any(empty).as_py():
            break
    else:
        columns = [cells.filter(pc.invert(empty)) for cells in columns]
    kept = [i for i, name in enumerate(table.names) if name or not pc.all(_is_empty(columns[i])).as_py()]
    return replace(table, names=[table.names[i] for i in kept], columns=[columns[i] for i in kept])


def _is_empty(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_is_space(cells).fill_null(True)


def _refuse_missing_header(table: Table) -> None:
    number = next(
        (name for name in table.names if re.fullmatch(r"[+-]?\d+[.,]\d+([eE][+-]?\d+)?", name)), None
    )
    if number is not None:
        raise InputError(
            f"{table.source} seems to have no header: a column would be called {number!r}. Add a line of "
            "column names, or point to it with --header-line."
        )


def _refuse_totals(table: Table) -> None:
    """Refuse a last row that is called a total and is one: it would pass for the best item of all."""
    last = len(table) - 1
    labels = [
        name_key(cells[last].as_py() or "").rstrip(":") if is_text(cells) else "" for cells in table.columns
    ]
    label = next((column for column, text in enumerate(labels) if text in _TOTALS), None)
    if label is None:
        return
    for column in range(len(table.names)):
        try:
            values = table.numbers(column)
        except InputError:
            continue
        if values[last] and np.isclose(values[last], np.nansum(values[:last]), rtol=1e-3):
            table.refuse(label, last, "marks a row of totals, which is not an item. Delete that row")
