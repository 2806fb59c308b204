"""CSV and its relatives.

Arrow parses the body. Python's `csv` module finds the layout, gives line numbers, and takes over for the
files that Arrow refuses or could misread: ragged ones, and those with unbalanced quotes.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.header import HEAD_ROWS, count_named, filled_width, find_header
from tcpr_plugins.io.numbers import shows_decimal_comma
from tcpr_plugins.io.table import ReadOptions, Table, text_columns
from tcpr_plugins.io.text import as_utf8

# The comma comes late because it also occurs within the numbers of files that use another separator.
_SEPARATORS = "\t;,|"
_LONGEST_FIELD = 2**31 - 1


@dataclass(frozen=True)
class _Record:
    line: int
    end: int
    """The offset of the byte after it."""
    cells: list[str]


def read_delimited(content: bytes, source: str, wanted: Sequence[str], options: ReadOptions) -> Table:
    """Read a text table. The `wanted` column names help to find its separator and its header."""
    text = as_utf8(content, source, options.encoding)
    limit = csv.field_size_limit(_LONGEST_FIELD)
    try:
        return _read(text, source, wanted, options)
    finally:
        csv.field_size_limit(limit)


def _read(text: bytes, source: str, wanted: Sequence[str], options: ReadOptions) -> Table:
    declared = re.match(rb'(?i)"?sep=([\t -~])"?\r?\n', text)
    separator = options.separator or (declared[1].decode() if declared else _separator(text, source, wanted))
    first_line = options.header_line or (2 if declared else 1)
    head = list(islice((r for r in _records(text, separator, source) if r.line >= first_line), HEAD_ROWS))
    position = find_header([record.cells for record in head], wanted)
    if position is None:
        raise InputError(f"{source} is empty. It needs a header and one row for each item.")
    header = head[0 if options.header_line else position]
    columns = _parse_regular(text, header, separator)
    if columns is None:
        columns = _parse_irregular(text, header, separator, source)

    def place(row: int) -> str:
        body = (
            r for r in _records(text, separator, source) if r.line > header.line and filled_width(r.cells)
        )
        try:
            return f"line {next(islice(body, row, None)).line}"
        except InputError:  # A field above the csv module's usual limit.
            return f"row {row + 1} below the header"

    body = (cell for record in head if record.line > header.line for cell in record.cells)
    names = [cell.strip() for cell in header.cells]
    return Table(source, names, columns, place, options.decimal, separator, shows_decimal_comma(body))


def _records(text: bytes, separator: str, source: str, strict_from: int | None = None) -> Iterator[_Record]:
    """Yield every record, or only those from the offset `strict_from`, whose quotes must then be right."""
    stream = io.BytesIO(text)
    stream.seek(strict_from or 0)
    before = text.count(b"\n", 0, strict_from or 0)
    lines = (line.decode() for line in stream)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict_from is not None)
    line = before + 1
    try:
        for cells in reader:
            yield _Record(line, stream.tell(), cells)
            line = before + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{source}, line {line}: a quoted field is not closed properly ({error}). "
            'Close the quote, and write a quote within a field as "".'
        ) from error


def _separator(text: bytes, source: str, wanted: Sequence[str]) -> str:
    """Choose the separator that yields the wanted names, and then the most rows of one width."""

    def merit(separator: str) -> tuple[int, int]:
        rows = [record.cells for record in islice(_records(text[: 2**20], separator, source), HEAD_ROWS)]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max((count_named(row, wanted) for row in rows), default=0), max(widths.values(), default=0)

    text = text[: text.rfind(b"\n", 0, 2**20) + 1] if len(text) > 2**20 else text
    best = max(_SEPARATORS, key=merit)
    return best if merit(best)[1] else ","


def _parse_regular(text: bytes, header: _Record, separator: str) -> list[pa.ChunkedArray] | None:
    """Parse the rows below the header, or return None if they need a closer look."""
    quoted = text.find(b'"', header.end) >= 0
    if quoted and f'{separator} "'.encode() in text:
        return None
    # In Arrow's own memory: its threads may outlive an interpreter that stops at an error.
    body = pa.allocate_buffer(len(text) - header.end)
    memoryview(body).cast("B")[:] = memoryview(text)[header.end :]
    names = [str(column) for column in range(len(header.cells))]
    try:
        table = pyarrow.csv.read_csv(
            body,
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**23),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    # A quote that is never closed swallows the rows below it, and Arrow does not mind.
    if quoted and any(pc.any(pc.match_substring(cells, "\n")).as_py() for cells in table.columns):
        return None
    return list(table.columns)


def _parse_irregular(text: bytes, header: _Record, separator: str, source: str) -> list[pa.ChunkedArray]:
    width, rows = filled_width(header.cells), []
    for record in _records(text, separator, source, strict_from=header.end):
        filled = filled_width(record.cells)
        if filled and (len(record.cells) < width or filled > len(header.cells)):
            cure = (
                "Give every row all of its separators, even where a cell is blank."
                if len(record.cells) < width
                else f"Put quotes around any value that contains {separator!r}, such as a decimal comma."
            )
            raise InputError(
                f"{source}, line {record.line}: {len(record.cells)} field(s), beginning "
                f"{record.cells[0][:40]!r}, but the header on line {header.line} has {width}. {cure} "
                "Delete the line if it is not an item."
            )
        if filled:
            rows.append(record.cells)
    return text_columns(rows, len(header.cells))
