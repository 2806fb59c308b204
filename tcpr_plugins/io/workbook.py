"""Excel workbooks."""

import datetime
import io
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl
import pyarrow as pa
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from tcpr_plugins.base.errors import InputError, unknown_name, warn
from tcpr_plugins.io.header import HEAD_ROWS, count_named, filled_width, find_header
from tcpr_plugins.io.table import ReadOptions, Table, text_columns

MOST_ROWS = 1_048_575
_LONGEST_TEXT = 32_767


def read_workbook(content: bytes, source: str, wanted: Sequence[str], options: ReadOptions) -> Table:
    """Read the sheet that the user named, or else the first that has the `wanted` columns."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles that it does not keep.
            sheet, rivals, rows = _read_sheet(content, wanted, options.sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(
            f"{source} is not a readable xlsx workbook ({error}). Save it as xlsx or CSV; unpack a zip file."
        ) from error
    if rivals:
        warn(f"{source}: read the sheet {sheet!r}, and not {rivals[0]!r}. --sheet names another.")
    header = options.header_line - 1 if options.header_line else find_header(rows[:HEAD_ROWS], wanted)
    if header is None or header >= len(rows):
        raise InputError(
            f"{source}: the sheet {sheet!r} is empty. It needs a header and one row for each item."
        )
    body = [position for position in range(header + 1, len(rows)) if filled_width(rows[position])]
    width = max(filled_width(row) for row in rows[header:])
    names = [cell.strip() for cell in [*rows[header], *[""] * width][:width]]
    columns = text_columns([rows[position] for position in body], width)
    return Table(source, names, columns, lambda row: f"sheet {sheet!r}, row {body[row] + 1}", options.decimal)


def _read_sheet(
    content: bytes, wanted: Sequence[str], name: str | None
) -> tuple[str, list[str], list[list[str]]]:
    """Return the chosen sheet's name, those of the sheets that would do as well, and its cells as text."""
    with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if name is not None and name not in sheets:
            raise unknown_name("--sheet", name, sheets)
        merits = {title: _merit(sheets[title], wanted) for title in ([name] if name else sheets)}
        chosen, *rivals = (title for title, merit in merits.items() if merit == max(merits.values()))
        rows = [[_text(cell) for cell in row] for row in _rows(sheets[chosen])]
    if any(cell.startswith("=") for row in rows for cell in row):
        with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book:
            for row, results in zip(rows, _rows(book[chosen]), strict=True):
                for column, result in enumerate(results):
                    # A formula that was never computed stays a formula, lest it pass for a blank.
                    if result.value is not None or result.data_type != "n":
                        row[column] = _text(result)
    return chosen, rivals, rows


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    yield from sheet.iter_rows()


def _merit(sheet: Any, wanted: Sequence[str]) -> tuple[int, bool, bool]:
    head = [[_text(cell) for cell in row] for row in islice(_rows(sheet), HEAD_ROWS)]
    named = max((count_named(row, wanted) for row in head), default=0)
    return named, sheet.sheet_state == "visible", any(filled_width(row) > 1 for row in head)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return f"{value:0{len(cell.number_format)}d}"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "=" if cell.data_type == "f" and not isinstance(value, str) else str(value)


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
    text = ILLEGAL_CHARACTERS_RE.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))
    if len(text) > _LONGEST_TEXT:
        raise InputError(f"A cell that begins {text[:30]!r} is too long for Excel. Write CSV or Parquet.")
    cell = WriteOnlyCell(sheet, text)
    cell.data_type = "s"
    return cell
