"""Excel workbooks."""

import datetime
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pyarrow as pa
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.worksheet._reader import WorkSheetParser

from tcpr_plugins.base.errors import InputError, unknown_name, warn
from tcpr_plugins.io.limits import check_cells, check_size
from tcpr_plugins.io.tables.header import HEAD_ROWS, count_named, find_header
from tcpr_plugins.io.tables.table import ReadOptions, Table

MOST_ROWS = 1_048_575
_LONGEST_TEXT = 32_767
# Excel spells these as _x001B_. XML forbids them, or in the case of a carriage return would not keep it.
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]")
_SPELLED_OUT = re.compile("_x(00[01][0-9A-F]|FFF[EF])_")

_Rows = dict[int, dict[int, str | float]]
"""The cells that hold something, by row and then by column, both from 1. A float is not a whole number."""


def read_workbook(content: bytes, source: str, wanted: Sequence[str], options: ReadOptions) -> Table:
    """Read the sheet that the user named, or else the first that has the `wanted` columns."""
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if not any(member.filename.endswith(".xml") for member in members):
            raise InputError(
                f"{source} is a zip of {sum(not member.is_dir() for member in members):,} files. Unpack it, "
                "and name one of them, or name the folder if they are parts of one table."
            )
        check_size(source, sum(member.file_size for member in members), len(content))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles that it does not keep.
            sheet, other_sheets, rows = _read_sheet(content, wanted, options.sheet)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(
            f"{source} is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error
    if other_sheets:
        text = f"{source}: read the sheet {sheet!r}, and not {other_sheets[0]!r}. Choose with --sheet."
        warn(text, "several_sheets", sheet=sheet)
    check_cells(source, len(rows), len(set().union(*rows.values())), len(content))
    header = options.header_line or _header(rows, wanted)
    if header is None or header > max(rows, default=0):
        raise InputError(
            f"{source}: the sheet {sheet!r} is empty. It needs a header and one row for each item."
        )
    titles, body = rows.get(header, {}), sorted(number for number in rows if number > header)
    used = sorted(set(titles).union(*(rows[number] for number in body)))
    columns, fractions = [], {}
    for position, column in enumerate(used):
        cells = [rows[number].get(column) for number in body]
        columns.append(pa.chunked_array([pa.array([c and str(c) for c in cells], pa.string())]))
        if float in map(type, cells):
            fractions[position] = np.array([cell if isinstance(cell, float) else np.nan for cell in cells])
    names = [str(titles.get(column, "")).strip() for column in used]
    return Table(
        source, names, columns, lambda i: f"sheet {sheet!r}, row {body[i]}", options.style, fractions
    )


def _header(rows: _Rows, wanted: Sequence[str]) -> int | None:
    head = [rows.get(number, {}) for number in range(1, HEAD_ROWS + 1)]
    columns = sorted({1}.union(*head))
    position = find_header([[str(row.get(column, "")) for column in columns] for row in head], wanted)
    return None if position is None else position + 1


def _read_sheet(content: bytes, wanted: Sequence[str], name: str | None) -> tuple[str, list[str], _Rows]:
    """Return the chosen sheet's name, those of the sheets that would do as well, and its cells."""
    with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if name is not None and name not in sheets:
            raise unknown_name("--sheet", name, sheets)
        merits = {title: _merit(sheets[title], wanted) for title in ([name] if name else sheets)}
        chosen, *other_sheets = (title for title, merit in merits.items() if merit == max(merits.values()))
        rows: _Rows = {}
        has_formulas = False
        for number, cells in _written_rows(sheets[chosen]):
            rows.setdefault(number, {}).update((cell.column, _value(cell)) for cell in cells)
            has_formulas = has_formulas or any(cell.data_type == "f" for cell in cells)
        # A formula that was never computed has no result here, and stays a formula, lest it pass for a blank.
        for number, cells in _written_rows(sheets[chosen], results=True) if has_formulas else ():
            rows[number].update((cell.column, _value(cell)) for cell in cells)
    filled = ({column: cell for column, cell in row.items() if str(cell).strip()} for row in rows.values())
    return chosen, other_sheets, {number: row for number, row in zip(rows, filled, strict=True) if row}


def _written_rows(sheet: Any, *, results: bool = False) -> Iterator[tuple[int, list[Any]]]:
    """Yield each row's number, and the cells that have more than a format.

    This is the parser behind `iter_rows`, which pads every row up to its last formatted cell.
    """
    book = sheet.parent
    with sheet._get_source() as source:
        parser = WorkSheetParser(
            source, sheet._shared_strings, results, book.epoch, book._date_formats, book._timedelta_formats
        )
        for number, cells in parser.parse():
            written = (cell for cell in cells if cell["value"] is not None or cell["data_type"] != "n")
            yield number, [ReadOnlyCell(sheet, **cell) for cell in written]


def _merit(sheet: Any, wanted: Sequence[str]) -> tuple[int, bool, bool]:
    first_rows = takewhile(lambda row: row[0] <= HEAD_ROWS, _written_rows(sheet))
    head = [[cell for cell in cells if str(_value(cell)).strip()] for _, cells in first_rows]
    named = max((count_named([str(_value(cell)) for cell in row], wanted) for row in head), default=0)
    return named, sheet.sheet_state == "visible", any(cell.column > 1 for row in head for cell in row)


def _value(cell: Any) -> str | float:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if isinstance(value, float):
        return value
    if isinstance(value, str):
        return _SPELLED_OUT.sub(lambda match: chr(int(match[1], 16)), value)
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return f"{value:0{len(cell.number_format)}d}"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "=" if cell.data_type == "f" else str(value)


def write_workbook(table: pa.Table, path: Path) -> None:
    """Write one sheet, in which text is always text and never a formula."""
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("tcpr")
    sheet.freeze_panes = "A2"
    try:
        sheet.append([_cell(sheet, name) for name in table.column_names])
        for batch in table.to_batches(10_000):
            for row in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                sheet.append([_cell(sheet, value) for value in row])
    finally:
        book.save(path)  # Also what removes openpyxl's own scratch file.


def _cell(sheet: Any, value: Any) -> Any:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    # Excel keeps 15 digits, so a longer id goes in as text.
    if (isinstance(value, int) and abs(value) < 1e15) or (isinstance(value, float) and math.isfinite(value)):
        return value
    text = _NOT_IN_XML.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))
    if len(text) > _LONGEST_TEXT:
        raise InputError(f"A cell that begins {text[:30]!r} is too long for Excel. Write CSV or Parquet.")
    cell = WriteOnlyCell(sheet, text)
    cell.data_type = "s"
    return cell
