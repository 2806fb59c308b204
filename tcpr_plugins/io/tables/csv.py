"""CSV and its relatives.

Arrow parses the body. Python's `csv` module finds the layout, gives line numbers, and takes over for the
files that Arrow refuses or could misread: ragged ones, and those with unbalanced quotes.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.messages import counted
from tcpr_plugins.io.limits import MOST_COLUMNS, check_cells, check_columns
from tcpr_plugins.io.tables.header import HEAD_ROWS, count_named, filled_width, find_header
from tcpr_plugins.io.tables.numbers import decimal_marks
from tcpr_plugins.io.tables.quotes import joined_rows, with_standard_quotes
from tcpr_plugins.io.tables.table import ReadOptions, Table, arrow_copy, text_columns

# The comma comes late because it also occurs within the numbers of files that use another separator.
_SEPARATORS = "\t;,|"
_LONGEST_FIELD = 2**31 - 1
_HEAD_CELLS = 200_000
_WIDEST_FOR_ARROW = 20_000
"""Arrow reserves some 15 kB for each column of each block, which is more than wider tables' cells take."""
_QUOTE_FIX = 'write a quote inside a field as "". Or pass --quotes none if no field is quoted'


@dataclass(frozen=True)
class _Record:
    line: int
    last_line: int
    end: int
    """The offset of the byte after it."""
    cells: list[str]
    starts_quoted: bool


@dataclass(frozen=True)
class _Text:
    """A file's content, and how it is cut into fields."""

    content: bytes
    source: str
    separator: str
    quotes: str | None

    def records(self, strict_from: int | None = None) -> Iterator[_Record]:
        """Yield every record, or those from the offset `strict_from`, whose quotes must then be right."""
        start = strict_from or 0
        stream = io.BytesIO(self.content)
        stream.seek(start)
        before = self.content.count(b"\n", 0, start)
        reader = csv.reader(
            (line.decode() for line in stream),
            delimiter=self.separator,
            skipinitialspace=True,
            quoting=csv.QUOTE_NONE if self.quotes == "none" else csv.QUOTE_MINIMAL,
            strict=strict_from is not None,
        )
        line = before + 1
        try:
            for cells in reader:
                last_line, end = before + reader.line_num, stream.tell()
                yield _Record(line, last_line, end, cells, self.content.startswith(b'"', start))
                line, start = last_line + 1, end
        except csv.Error as error:
            raise InputError(
                f"{self.source}, line {line}: a quoted field is not closed properly ({error}). "
                f"Close the quote, and {_QUOTE_FIX}."
            ) from error

    def head(self, first_line: int = 1) -> list[_Record]:
        """Return the first records: fewer of them if they are very wide."""
        head, cells = [], 0
        for record in islice((r for r in self.records() if r.line >= first_line), HEAD_ROWS):
            head.append(record)
            cells += len(record.cells)
            if len(record.cells) > MOST_COLUMNS or (cells > _HEAD_CELLS and len(head) >= 10):
                break
        return head


def read_delimited(content: bytes, source: str, wanted: Sequence[str], options: ReadOptions) -> Table:
    """Read a table of UTF-8 text. The `wanted` column names help to find its separator and its header."""
    limit = csv.field_size_limit(_LONGEST_FIELD)
    try:
        return _read(content, source, wanted, options)
    finally:
        csv.field_size_limit(limit)


def _read(content: bytes, source: str, wanted: Sequence[str], options: ReadOptions) -> Table:
    declared = re.match(rb'(?i)"?sep=([\t !#-~])"?\r?\n', content)
    separator = options.separator or (declared[1].decode() if declared else None)
    separator = separator or _separator(content, source, wanted, options.quotes)
    text = _Text(with_standard_quotes(content, separator, options.quotes), source, separator, options.quotes)
    head = text.head(options.header_line or (2 if declared else 1))
    check_columns(source, max((len(record.cells) for record in head), default=0))
    if _has_row_names(head, separator, wanted):
        head[0] = replace(head[0], cells=["", *head[0].cells])
    position = find_header([record.cells for record in head], wanted)
    if position is None:
        raise InputError(f"{source} is empty. It needs a header and one row for each item.")
    header = head[0 if options.header_line else position]
    columns = _parse_regular(text, header)
    if columns is None:
        columns = _parse_irregular(text, header)
    _refuse_joined_rows(text, [header], columns)

    def place(row: int) -> str:
        body = (r for r in text.records() if r.line > header.line and filled_width(r.cells))
        try:
            return f"line {next(islice(body, row, None)).line}"
        except (InputError, StopIteration):  # A field above the csv module's usual limit.
            return f"row {row + 1} below the header"

    seen = decimal_marks(cell for record in head if record.line > header.line for cell in record.cells)
    names = [cell.strip() for cell in header.cells]
    return Table(source, names, columns, place, replace(options.style, separator=separator, seen=seen))


def _separator(content: bytes, source: str, wanted: Sequence[str], quotes: str | None) -> str:
    """Choose the separator that yields the wanted names, and then the most rows of one width."""
    start = content[: content.find(b"\n", 2**20) + 1 or len(content)]

    def merit(separator: str) -> tuple[int, int]:
        rows = [record.cells for record in _Text(start, source, separator, quotes).head()]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        named = (count_named(row[:MOST_COLUMNS], wanted) for row in rows)
        return max(named, default=0), max(widths.values(), default=0)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    # Spaces occur in all text, so they separate only a first line of bare names, as R's write.table has.
    if re.match(rb'"[^"\n]*+"( "[^"\n]*+")++\r?\n', start) or (
        re.match(rb"[\w.]++( [\w.]++)++\r?\n", start) and merit(" ")[0] > max(1, merits[best][0])
    ):
        return " "
    return best if merits[best][1] else ","


def _has_row_names(head: Sequence[_Record], separator: str, wanted: Sequence[str]) -> bool:
    """Tell a file from R's write.table, whose header has no field above the names of the rows."""
    body = [record for record in head[1:] if record.cells]
    if not body or any(len(record.cells) != len(head[0].cells) + 1 for record in body):
        return False
    if not any(record.cells[-1].strip() for record in body):
        return False
    if separator == "," and "." not in decimal_marks(cell for record in body for cell in record.cells):
        return False  # The field too many may come from a decimal comma.
    names = [record.cells[0] for record in body]
    if not all(record.starts_quoted for record in [head[0], *body]):
        return separator != "," and names == [str(number + 1) for number in range(len(names))]
    return names[0].isdecimal() or count_named(head[0].cells, wanted) > count_named(body[0].cells, wanted)


def _parse_regular(text: _Text, header: _Record) -> list[pa.ChunkedArray] | None:
    """Parse the rows below the header, or return None if they need a closer look."""
    quoted = text.quotes != "none" and text.content.find(b'"', header.end) >= 0
    if not 0 < len(header.cells) <= _WIDEST_FOR_ARROW or (
        quoted and f'{text.separator} "'.encode() in text.content
    ):
        return None
    names = [str(column) for column in range(len(header.cells))]
    try:
        table = pyarrow.csv.read_csv(
            arrow_copy(memoryview(text.content)[header.end :]),
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**23),
            pyarrow.csv.ParseOptions(
                delimiter=text.separator, quote_char=quoted and '"', newlines_in_values=quoted
            ),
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


def _parse_irregular(text: _Text, header: _Record) -> list[pa.ChunkedArray]:
    width, rows, long_records = filled_width(header.cells), [], []
    for record in text.records(strict_from=header.end):
        filled = filled_width(record.cells)
        if filled and (len(record.cells) < width or filled > len(header.cells)):
            if record.last_line > record.line:
                fix = f"A quoted field continues to line {record.last_line}. If it should not, {_QUOTE_FIX}."
            elif len(record.cells) < width:
                fix = "Give every row all of its separators, even where a cell is blank."
            else:
                fix = (
                    f"Put quotes around any value that contains {text.separator!r}, such as a decimal comma."
                )
            raise InputError(
                f"{text.source}, line {record.line}: found {counted(len(record.cells), 'field')}, beginning "
                f"{record.cells[0][:40]!r}, but the header on line {header.line} has {width}. {fix} Delete "
                "the line if it is not an item."
            )
        if filled:
            rows.append(record.cells[:filled])
            if record.last_line > record.line:
                long_records.append(record)
    check_cells(text.source, len(rows), max(map(len, rows), default=0), len(text.content))
    columns = text_columns(rows, len(header.cells))
    _refuse_joined_rows(text, long_records, columns)
    return columns


def _refuse_joined_rows(text: _Text, records: Sequence[_Record], columns: Sequence[pa.ChunkedArray]) -> None:
    quotes = None
    for record in records if text.quotes is None else ():
        if (column := joined_rows(record.cells, text.separator)) is None:
            continue
        quotes = quotes or text.content.count(b'"')
        # A program that quotes every cell of the column meant these quotes too.
        if quotes < 2 * (len(columns[column]) - columns[column].null_count):
            raise InputError(
                f"{text.source}, lines {record.line}-{record.last_line}: a pair of quotes joins what look "
                f"like {record.last_line - record.line + 1:,} rows into one field. Pass --quotes none if "
                "quotes are plain text in this file, or --quotes double if it really is one field."
            )
