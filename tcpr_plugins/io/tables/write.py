"""Writing a table in the format that its file name asks for."""

import csv
import gzip
import io
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import counted
from tcpr_plugins.io.atomic import atomic_path
from tcpr_plugins.io.tables.table import is_text
from tcpr_plugins.io.text import printable

_FORMATS = {".csv": ",", ".txt": ",", "": ",", ".tsv": "\t", ".tab": "\t"}
_BINARY_FORMATS = {".parquet": "parquet", ".pq": "parquet", ".xlsx": "xlsx"}
_FORMULA_STARTS = ("=", "+", "-", "@")
_SIGNED_NUMBER = r"(?i)^[+-]((\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?( ?%)?|inf|infinity)$"


def output_format(path: Path) -> str:
    """Return "parquet", "xlsx", or the separator of a text format."""
    name = path.name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix in _FORMATS:
        return _FORMATS[suffix]
    if suffix in _BINARY_FORMATS and not name.endswith(".gz"):
        return _BINARY_FORMATS[suffix]
    raise InputError(
        f"Cannot tell which format to write from the name {path}. "
        "End it with .csv, .tsv, .csv.gz, .tsv.gz, .parquet or .xlsx."
    )


def write_table(table: pa.Table, path: Path | None, *, escape_formulas: bool = True) -> None:
    """Write a file atomically, or CSV to standard output if `path` is None."""
    if path is None:
        table = table.rename_columns([printable(name) for name in table.column_names])
        on_terminal = sys.stdout.isatty()
        for block in _delimited(table, ",", escape_formulas):
            _write_all(printable(bytes(block).decode()).encode() if on_terminal else block)
        sys.stdout.buffer.flush()
        return
    kind = output_format(path)
    if kind not in _BINARY_FORMATS.values():
        write_text(_delimited(table, kind, escape_formulas), path)
        return
    with atomic_path(path) as scratch:
        if kind == "parquet":
            import pyarrow.parquet

            pyarrow.parquet.write_table(table, scratch)
        else:
            from tcpr_plugins.io.tables.excel import MOST_ROWS, write_workbook

            if len(table) > MOST_ROWS:
                raise InputError(f"{len(table):,} rows are too many for Excel. Write CSV or Parquet.")
            write_workbook(table, scratch)


def _write_all(block: bytes | pa.Buffer) -> None:
    # Under PYTHONUNBUFFERED the stream is raw, and may take only a part.
    rest = memoryview(block)
    while rest:
        rest = rest[sys.stdout.buffer.write(rest) :]


def write_text(blocks: Iterable[bytes | pa.Buffer], path: Path) -> None:
    """Write a file atomically, gzipped if its name ends with .gz."""
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if path.suffix.lower() != ".gz":
            file.writelines(blocks)
            return
        # No name and no time in the header, so that equal tables give equal files.
        with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as compressed:
            compressed.writelines(blocks)


def _delimited(table: pa.Table, separator: str, escape_formulas: bool) -> Iterator[bytes | pa.Buffer]:
    names = pa.chunked_array([table.column_names])
    columns = [_writable(name, cells) for name, cells in zip(table.column_names, table.columns, strict=True)]
    if escape_formulas:
        names = _escaped("the header", names)
        columns = [_escaped(f"column {n!r}", c) for n, c in zip(table.column_names, columns, strict=True)]
    header = io.StringIO()
    csv.writer(header, delimiter=separator, lineterminator="\n").writerow(names.to_pylist())
    yield header.getvalue().encode()
    # Arrow quotes all text or none, and none is easier on the eye and on `cut`.
    pattern = f'[{separator}"\r\n]'
    special = any(is_text(c) and pc.any(pc.match_substring_regex(c, pattern)).as_py() for c in columns)
    options = pyarrow.csv.WriteOptions(
        include_header=False,
        delimiter=separator,
        quoting_style="needed" if special else "none",
        batch_size=2**13,
    )
    for batch in pa.table(columns, names=table.column_names).to_batches(2**16):
        block = pa.BufferOutputStream()
        pyarrow.csv.write_csv(batch, block, options)
        yield block.getvalue()


def _writable(name: str, cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) or is_text(cells):
        return cells
    try:
        return cells.cast(pa.string())
    except pa.ArrowException as error:
        raise InputError(
            f"Column {name!r} holds {cells.type}, which CSV cannot store. Write Parquet."
        ) from error


def _escaped(where: str, cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Put an apostrophe before the text that a spreadsheet would run as a formula."""
    if not is_text(cells):
        return cells
    first = pc.utf8_slice_codeunits(pc.utf8_ltrim_whitespace(cells), 0, 1)
    formula = pc.is_in(first, pa.array(_FORMULA_STARTS, cells.type))
    if pc.any(formula).as_py():
        formula = pc.and_not(formula, pc.match_substring_regex(cells, _SIGNED_NUMBER)).fill_null(False)
    if not (count := pc.sum(formula).as_py()):
        return cells
    warn(
        f"Put an apostrophe before {counted(count, 'value')} in {where}, such as "
        f"{cells.filter(formula)[0].as_py()[:40]!r}, so that a spreadsheet does not run a formula. Pass "
        "--bare-formulas to turn this off.",
        "escaped_formulas",
        where=where,
        count=count,
    )
    return pc.if_else(formula, pc.utf8_replace_slice(cells, 0, 0, "'"), cells)
