"""Reading a table, whatever its format."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.compression import PARQUET, ZIP
from tcpr_plugins.io.limits import check_size
from tcpr_plugins.io.tables.csv import read_delimited
from tcpr_plugins.io.tables.folders import part_files, stacked, with_partitions
from tcpr_plugins.io.tables.header import count_named
from tcpr_plugins.io.tables.jsonl import is_json, read_json_lines
from tcpr_plugins.io.tables.table import ReadOptions, Table
from tcpr_plugins.io.tables.totals import refuse_summaries
from tcpr_plugins.io.text import STANDARD_STREAM, as_utf8, display_name, read_bytes


def read_table(path: Path, wanted: Sequence[str] = (), options: ReadOptions | None = None) -> Table:
    """Read CSV, TSV, JSON Lines, Parquet or xlsx, compressed or not. The content tells the format.

    Args:
        path: The file, a folder of parts, or "-" for standard input.
        wanted: Names that the header is likely to have. They help to find it, but are not required.
        options: What the user said about the file.
    """
    options = options or ReadOptions()
    if path != STANDARD_STREAM and path.is_dir():
        return _read_folder(path, wanted, options)
    table, _ = parse_table(read_bytes(path), display_name(path), wanted, options)
    if len(table) == 0:
        raise InputError(f"{table.source} has a header but no rows. It needs one row for each item.")
    return table


def parse_table(
    content: bytes, source: str, wanted: Sequence[str], options: ReadOptions
) -> tuple[Table, bool]:
    """Return one file's table, and whether its format leaves out a column that is blank throughout."""
    gaps = False
    if content.startswith(PARQUET):
        from tcpr_plugins.io.tables.parquet import read_parquet

        table = read_parquet(content, source, options.style)
    elif content.startswith(ZIP):
        from tcpr_plugins.io.tables.excel import read_workbook

        table = _with_header(read_workbook(content, source, wanted, options), wanted, options)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an old (.xls) or password-protected workbook. Save it as xlsx or CSV.")
    elif content.startswith(b"ARROW1\0\0"):
        raise InputError(f"{source} is an Arrow (Feather) file. Save it as Parquet or CSV.")
    else:
        text = as_utf8(content, source, options.encoding, borrowed=options.borrowed)
        if gaps := is_json(text):
            table = read_json_lines(text, source, options.style)
        else:
            table = _with_header(_tidied(read_delimited(text, source, wanted, options)), wanted, options)
    refuse_summaries(table)
    return table, gaps


def _read_folder(folder: Path, wanted: Sequence[str], options: ReadOptions) -> Table:
    files = part_files(folder)
    stored = sum(file.stat().st_size for file in files if file.exists())
    parts, size, all_gaps = [], 0, True
    for file in files:
        content = read_bytes(file)
        if not content or content.isspace():
            continue
        part, gaps = parse_table(content, str(file), wanted, options)
        size += sum(cells.nbytes for cells in part.columns)
        check_size(str(folder), size, stored)
        if len(part):
            parts.append(with_partitions(part, file.relative_to(folder)))
            all_gaps &= gaps
    if not parts:
        raise InputError(f"Cannot read {folder}: the folder has no file with rows in it. Check the path.")
    return stacked(str(folder), parts, stored, gaps=all_gaps)


def _tidied(table: Table) -> Table:
    """Drop the rows that are wholly empty, and the empty columns that have no name."""
    columns, empty = table.columns, None
    for cells in columns:
        empty = _is_empty(cells) if empty is None else pc.and_(empty, _is_empty(cells))
        if not pc.any(empty).as_py():
            break
    else:
        columns = [cells.filter(pc.invert(empty)) for cells in columns]
    kept = [i for i, name in enumerate(table.names) if name or _has_text(columns[i])]
    return replace(table, names=[table.names[i] for i in kept], columns=[columns[i] for i in kept])


def _is_empty(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_is_space(cells).fill_null(True)


def _has_text(cells: pa.ChunkedArray) -> bool:
    return bool(cells.null_count < len(cells) and not pc.all(_is_empty(cells)).as_py())


def _with_header(table: Table, wanted: Sequence[str], options: ReadOptions) -> Table:
    """Return the table, unless its first row was taken for a header that it lacks."""
    if options.header_line or count_named(table.names, wanted):
        return table
    number = next(
        (name for name in table.names if re.fullmatch(r"[+-]?\d+[.,]\d+([eE][+-]?\d+)?", name)), None
    )
    if number is not None:
        raise InputError(
            f"{table.source} seems to have no header: a column would be called {number!r}. Add a line of "
            "column names, or point to it with --header-line."
        )
    return table
