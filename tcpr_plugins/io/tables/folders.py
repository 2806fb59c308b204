"""A table that Spark, Dask or a warehouse wrote as a folder of parts."""

import os
import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.compression import is_hidden
from tcpr_plugins.io.limits import check_cells
from tcpr_plugins.io.tables.table import Table

_LOGS = ("_delta_log", ".hoodie")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def part_files(folder: Path) -> list[Path]:
    """List the parts, at any depth, with part.2 before part.10."""
    if folder == Path():  # Which is also what an unset variable gives.
        raise InputError(
            "Cannot read '.': it is the current folder. Name a file, or give the folder's full path."
        )
    if log := next((name for name in _LOGS if (folder / name).exists()), None):
        raise InputError(
            f"{folder} has a {log}, so its files may include rows that were since deleted or changed. "
            "Export the table to a folder of its own."
        )

    def unreadable(error: OSError) -> None:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}. Check its permissions.") from error

    files = []
    for parent, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        folders[:] = [name for name in folders if "=" in name or not is_hidden(name)]
        files += [Path(parent, name) for name in names if not is_hidden(name)]
    return sorted(files, key=_natural_order)


def with_partitions(part: Table, within: Path) -> Table:
    """Add the columns that the folders on the way to a part stand for, as in shop=a/part-0.parquet."""
    names, columns = list(part.names), list(part.columns)
    for folder in within.parent.parts:
        name, equals, value = map(unquote, folder.partition("="))
        if equals and name not in names:
            cell = pa.scalar(None if value == _NO_VALUE else value, pa.string())
            names.append(name)
            columns.append(pa.chunked_array([pa.repeat(cell, len(part))]))
    return replace(part, names=names, columns=columns)


def stacked(source: str, parts: Sequence[Table], stored: int, *, gaps: bool) -> Table:
    """Put the parts one below the other. With `gaps`, a column that a part lacks is blank there."""
    first = parts[0]
    names = list(dict.fromkeys(name for part in parts for name in part.names)) if gaps else first.names
    starts = [0, *accumulate(map(len, parts))]
    if gaps:
        check_cells(source, starts[-1], len(names), stored)
    aligned = [_aligned(part, names, first.source, gaps) for part in parts]
    columns = [_joined(source, *column) for column in zip(names, zip(*aligned, strict=True), strict=True)]

    def place(row: int) -> str:
        index = bisect_right(starts, row) - 1
        return f"{os.path.relpath(parts[index].source, source)}, {parts[index].place(row - starts[index])}"

    style = replace(first.style, seen=frozenset().union(*(part.style.seen for part in parts)))
    return Table(source, names, columns, place, style)


def _natural_order(path: Path) -> list[str | int]:
    pieces = re.split(r"([0-9]+)", path.as_posix())
    return [*(int(piece) if odd % 2 else piece for odd, piece in enumerate(pieces)), -1, path.as_posix()]


def _aligned(part: Table, names: Sequence[str], first: str, gaps: bool) -> Sequence[pa.ChunkedArray]:
    if list(part.names) == list(names):
        return part.columns
    by_name = dict(zip(part.names, part.columns, strict=True))
    odd = sorted(set(names) ^ set(by_name))
    if len(by_name) < len(part.names) or len(set(names)) < len(names) or (odd and not gaps):
        which = f": only one has {odd[0][:40]!r}" if odd else ""
        raise InputError(
            f"{part.source} and {first} do not have the same columns{which}. Give every part the same "
            "header, and move other files out of the folder."
        )
    return [by_name.get(name, pa.chunked_array([pa.nulls(len(part))])) for name in names]


def _joined(source: str, name: str, pieces: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    """Join one column's pieces. One that is blank throughout has whatever type its writer chose."""
    if len({piece.type for piece in pieces}) > 1:
        pieces = [pa.nulls(len(piece)) if piece.null_count == len(piece) else piece for piece in pieces]
    try:
        tables = [pa.table({"cells": piece}) for piece in pieces]
        return pa.concat_tables(tables, promote_options="permissive")["cells"]
    except pa.ArrowException as error:
        kinds = " and ".join(sorted({str(piece.type) for piece in pieces} - {"null"}))
        raise InputError(
            f"{source}: the column {name!r} holds {kinds} in different parts. Write them all with one type."
        ) from error
