"""The files of one run: reading the pool, checking the outputs early, and delivering the result."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.cli.flags import Decimal, Output, Reading
from tcpr_plugins.cli.overwriting import refuse_any_sample, refuse_cache
from tcpr_plugins.cli.running import print_summary, say
from tcpr_plugins.io.tables.duplicates import repeated_rows
from tcpr_plugins.io.tables.header import name_key
from tcpr_plugins.io.tables.read import read_table
from tcpr_plugins.io.tables.table import ReadOptions, Table
from tcpr_plugins.io.tables.write import output_format, write_table
from tcpr_plugins.io.text import STANDARD_STREAM


def read_pool(path: Path, wanted: Iterable[str | None], reading: Reading, *, borrowed: bool = False) -> Table:
    """Read a table as the flags say. If they are `borrowed` from another file, they only settle doubts."""
    separator = "\t" if reading.separator in ("tab", r"\t") else reading.separator
    if separator is not None and not (
        len(separator) == 1 and separator.isascii() and separator not in '"\r\n'
    ):
        raise InputError(f"--separator must be one character, or tab, not {separator!r}.")
    if reading.header_line is not None:
        check_integer("--header-line", reading.header_line)
    decimal = {Decimal.POINT: ".", Decimal.COMMA: ",", None: None}[reading.decimal]
    quotes = reading.quotes and reading.quotes.value
    options = ReadOptions(
        separator, decimal, reading.encoding, reading.sheet, reading.header_line, quotes, borrowed
    )
    return read_table(path, [name for name in wanted if name], options)


def named_columns(table: Table, flags: Mapping[str, str | None]) -> dict[str, int]:
    """Map each flag that was given to its column. `--id` falls back on a column called id."""
    columns: dict[str, int] = {}
    for flag, name in flags.items():
        if name is not None:
            column = table.require(name, flag)
            if twin := next((other for other, taken in columns.items() if taken == column), None):
                raise InputError(f"{twin} and {flag} both name the column {name!r}. Give each its own.")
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
    cure = "Keep one row for each item" + (
        "" if qid_column is not None else ", or name the queries with --qid"
    )
    warn(
        f"{table.source}: {count:,} row(s) repeat an id, such as {ids[first].as_py()!r} in "
        f"{table.place(first)} and {table.place(second)}. Each row counts as an item of its own. {cure}."
    )


def copied_columns(
    table: Table, flags: Mapping[str, str | None], roles: Mapping[str, int], keep: Sequence[str] | None
) -> dict[int, str]:
    """Return the columns that go from the input to the output, named as the flags spell them."""
    copied = {roles[flag]: flags.get(flag) or "id" for flag in ("--id", "--qid") if flag in roles}
    for name in keep or []:
        copied.setdefault(table.require(name, "--keep"), name)
    return {column: name.strip() for column, name in copied.items()}


def interval_columns(result: Any) -> dict[str, Any]:
    """Return the columns that every table of intervals has."""
    ranks = {name: getattr(result, name) for name in ("predicted_rank", "lower", "upper")}
    return {"score": result.scores, **ranks}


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


def check_outputs(
    output: Output,
    inputs: Sequence[Path | None],
    others: Mapping[str, Path | None] | None = None,
    *,
    sample: bool = False,
) -> None:
    """Refuse, before any work is done, an output that cannot be written or would replace what is needed.

    That is an input, or a teacher's scores. For a `sample`, the caller checks the scores against its pool.
    """
    if output.output == STANDARD_STREAM and output.json:
        raise InputError("-o - and --json would both write to standard output. Give -o a file.")
    outputs = {"-o": _table_path(output), **(others or {})}
    seen = {path.expanduser(): "an input" for path in inputs if path is not None}
    for flag, given in outputs.items():
        if given is None:
            continue
        path = given.expanduser()
        if clash := next((role for other, role in seen.items() if _same_file(other, path)), None):
            raise InputError(
                f"{flag}: {given} is also {clash}, and would be overwritten. Choose another name."
            )
        if parts := next((other for other in seen if _is_among_parts(path, other)), None):
            raise InputError(
                f"{flag}: {given} is in the input {parts}, and would be read as a part of it. Write it "
                "outside that folder."
            )
        seen[path] = f"given to {flag}"
        if given == STANDARD_STREAM or (path.exists() and not path.is_file()):
            raise InputError(f"{flag}: {given} is not a regular file. Give a file's name.")
        folder = path.resolve().parent
        if not folder.is_dir():
            raise InputError(f"{flag}: the folder of {given} does not exist. Create it first.")
        if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise InputError(f"{flag}: there is no permission to write {given}. Choose another place.")
        refuse_cache(flag, path)
        if not sample:
            refuse_any_sample(flag, path)
    if (table_path := _table_path(output)) is not None:
        output_format(table_path)


def deliver(command: str, table: pa.Table, summary: Mapping[str, Any], output: Output) -> None:
    """Write a command's table, and its summary if that was asked for."""
    path = _table_path(output)
    if path is not None:
        write_file(table, path, output)
    elif not output.json:
        write_table(table, None, escape_formulas=not output.bare_formulas)
    if output.json:
        print_summary(command, {**summary, "output": path})


def write_file(table: pa.Table, path: Path, output: Output) -> None:
    """Write a table to a file, and say so."""
    write_table(table, path, escape_formulas=not output.bare_formulas)
    say(f"Wrote {len(table):,} row(s) to {path}.")


def is_standard_output(path: Path | None) -> bool:
    """Tell whether an output's name stands for standard output."""
    return path in (STANDARD_STREAM, Path("/dev/stdout"))


def _table_path(output: Output) -> Path | None:
    return None if is_standard_output(output.output) else output.output


def _is_among_parts(path: Path, folder: Path) -> bool:
    return (
        folder not in (STANDARD_STREAM, Path())
        and folder.is_dir()
        and folder.resolve() in path.resolve().parents
    )


def _same_file(first: Path, second: Path) -> bool:
    try:
        known = os.fstat(sys.stdin.fileno()) if first == STANDARD_STREAM else first.stat()
        return os.path.samestat(known, second.stat())
    except OSError:
        return first.resolve() == second.resolve()
