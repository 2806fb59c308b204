"""A table of items: reading it, finding the columns that flags name, and copying them to the output."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import counted
from tcpr_plugins.cli.flags import Decimal, Reading
from tcpr_plugins.io.tables.duplicates import repeated_rows
from tcpr_plugins.io.tables.header import name_key
from tcpr_plugins.io.tables.read import read_table
from tcpr_plugins.io.tables.table import ReadOptions, Table


class Pool:
    """A table of items, and the columns that flags have named.

    Attributes:
        roles: The column of each flag.
        copied: The columns that go to the output, named as the flags spell them.
    """

    def __init__(self, table: Table, flags: Mapping[str, str | None], keep: Sequence[str] | None) -> None:
        self.table, self.roles = table, named_columns(table, flags)
        ids = [flag for flag in ("--id", "--qid") if flag in self.roles]
        self.copied = {self.roles[flag]: (flags.get(flag) or "id").strip() for flag in ids}
        for name in keep or []:
            self.copied.setdefault(table.require(name, "--keep"), name.strip())

    def queries(self) -> IntArray | None:
        """Number the rows' queries, if there are any."""
        return codes(self.table.keys(self.roles["--qid"])) if "--qid" in self.roles else None

    def items(self, rows: IntArray, results: Mapping[str, Any]) -> pa.Table:
        """Put the copied columns of the increasing `rows`, and their numbers, before the `results`."""
        return item_table(self.table, rows, self.copied, results)


def read_pool(path: Path, wanted: Iterable[str | None], reading: Reading, *, borrowed: bool = False) -> Table:
    """Read a table as the flags say. If they are `borrowed` from another file, they only settle doubts."""
    return read_table(path, [name for name in wanted if name], read_options(reading, borrowed=borrowed))


def read_options(reading: Reading, *, borrowed: bool = False) -> ReadOptions:
    """Return the flags as the readers take them."""
    separator = "\t" if reading.separator in ("tab", r"\t") else reading.separator
    if separator is not None and not (
        len(separator) == 1 and separator.isascii() and separator not in '"\r\n'
    ):
        raise InputError(f"--separator must be one character, or tab, not {separator!r}.")
    if reading.header_line is not None:
        check_integer("--header-line", reading.header_line)
    decimal = {Decimal.POINT: ".", Decimal.COMMA: ",", None: None}[reading.decimal]
    quotes = reading.quotes and reading.quotes.value
    return ReadOptions(
        separator, decimal, reading.encoding, reading.sheet, reading.header_line, quotes, borrowed
    )


def named_columns(table: Table, flags: Mapping[str, str | None]) -> dict[str, int]:
    """Map each flag that was given to its column. `--id` falls back on a column called id."""
    columns: dict[str, int] = {}
    for flag, name in flags.items():
        if name is not None:
            column = table.require(name, flag)
            if twin := next((other for other, taken in columns.items() if taken == column), None):
                raise InputError(
                    f"{twin} and {flag} both name the column {name!r}. Use a different column for each."
                )
            columns[flag] = column
    if "--id" not in columns and (found := table.find("id")) is not None and found not in columns.values():
        columns["--id"] = found
    if "--id" in columns:
        _warn_of_repeats(table, columns["--id"], columns.get("--qid"))
    return columns


def _warn_of_repeats(table: Table, id_column: int, qid_column: int | None) -> None:
    ids = table.labels(id_column)
    repeats = repeated_rows(ids, None if qid_column is None else table.labels(qid_column))
    if repeats is None:
        return
    count, first, second = repeats
    fix = "Keep one row for each item" + (
        "" if qid_column is not None else ", or name the queries with --qid"
    )
    warn(
        f"{table.source}: an id is repeated in {counted(count, 'row')}, such as {ids[first].as_py()!r} in "
        f"{table.place(first)} and {table.place(second)}. Each row counts as a separate item. {fix}.",
        "repeated_ids",
        count=count,
    )


def codes(ids: pa.Array | pa.ChunkedArray) -> IntArray:
    """Number query ids in the order in which they first appear."""
    return np.asarray(pc.index_in(ids, pc.unique(ids)).to_numpy(), dtype=np.int64)


def item_table(
    table: Table, rows: IntArray, copied: Mapping[int, str], results: Mapping[str, Any]
) -> pa.Table:
    """Put together the `copied` columns of the increasing `rows`, their numbers, and the `results`."""
    ours = {"row": rows + 1, **results}
    taken = {name_key(name) for name in ours}
    columns, chosen = {}, np.zeros(len(table), dtype=bool)
    chosen[rows] = True
    for column, name in copied.items():
        while name_key(name) in taken:
            name = f"input_{name}"
        taken.add(name_key(name))
        columns[name] = table.labels(column).filter(chosen)
    return pa.table(columns | ours)
