"""Parquet files, measured before they are decoded."""

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.limits import check_columns, check_size
from tcpr_plugins.io.tables.numbers import NumberStyle
from tcpr_plugins.io.tables.table import Table

_VALUE_BYTES = {"BOOLEAN": 1, "INT64": 8, "DOUBLE": 8, "INT96": 12, "FIXED_LEN_BYTE_ARRAY": 16}


def read_parquet(content: bytes, source: str, style: NumberStyle) -> Table:
    """Read a file whose columns keep their types."""
    try:
        names, columns = _read(content, source)
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{source} is a damaged Parquet file ({error}). Write or copy it again.") from error
    return Table(source, [name.strip() for name in names], columns, lambda row: f"row {row + 1}", style)


def _read(content: bytes, source: str) -> tuple[list[str], list[pa.ChunkedArray]]:
    declared = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
    check_columns(source, declared.metadata.num_columns)
    size = _declared_size(declared.metadata)
    check_size(source, size, len(content))
    # One long text may stand for millions of cells, so text stays in its dictionary until it is measured.
    texts = {field.name for field in declared.schema_arrow if _plain_type(field.type) is not None}
    file = pyarrow.parquet.ParquetFile(pa.BufferReader(content), read_dictionary=texts, pre_buffer=False)
    table = file.read(use_threads=False)
    check_size(source, size + sum(map(_repeated_bytes, table.columns)), len(content))
    kinds = map(_plain_type, declared.schema_arrow.types)
    return table.column_names, list(map(_plain, table.columns, kinds))


def _plain(cells: pa.ChunkedArray, kind: pa.DataType | None) -> pa.ChunkedArray:
    if kind is None:
        return cells
    cells = cells.cast(kind)
    try:
        cells.validate(full=True)
    except pa.ArrowInvalid:  # Text that is not UTF-8 does no harm unless it is used.
        return cells.cast(pa.large_binary())
    return cells


def _declared_size(metadata: pyarrow.parquet.FileMetaData) -> int:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(column) for group in groups for column in range(group.num_columns))
    return sum(
        max(chunk.total_uncompressed_size, chunk.num_values * _VALUE_BYTES.get(chunk.physical_type, 4))
        for chunk in chunks
    )


def _plain_type(kind: pa.DataType) -> pa.DataType | None:
    """Return the type in which a column of text or bytes is held, or None for any other column."""
    if pa.types.is_string_view(kind):
        return pa.large_string()
    return kind if kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()) else None


def _repeated_bytes(cells: pa.ChunkedArray) -> int:
    """Return what a column gains when it is taken out of its dictionary."""
    if not pa.types.is_dictionary(cells.type) or _plain_type(cells.type.value_type) is None:
        return 0
    return sum(
        max(0, (pc.sum(pc.binary_length(part.dictionary).take(part.indices)).as_py() or 0) - part.nbytes)
        for part in cells.chunks
    )
