"""What a command writes: checking the names early, so that nothing paid for is lost, and delivering."""

import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.errors import InputError, collected_warnings
from tcpr_plugins.base.messages import counted
from tcpr_plugins.cli.flags import Output
from tcpr_plugins.cli.messages import print_summary, say
from tcpr_plugins.io.compression import PARQUET, ZIP
from tcpr_plugins.io.tables.header import name_key
from tcpr_plugins.io.tables.numbers import is_blank
from tcpr_plugins.io.tables.read import read_table
from tcpr_plugins.io.tables.table import ReadOptions, Table, is_text
from tcpr_plugins.io.tables.write import output_format, write_table
from tcpr_plugins.io.text import STANDARD_STREAM, read_bytes
from tcpr_plugins.teacher.cache.store import is_cache

_LARGEST_SAMPLE = 20_000_000
"""Other commands than `sample` do not read a larger output only to replace it."""


def interval_columns(result: Any) -> dict[str, Any]:
    """Return the columns that every table of intervals has."""
    ranks = {name: getattr(result, name) for name in ("predicted_rank", "lower", "upper")}
    return {"score": result.scores, **ranks}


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
    table_path = _table_path(output)
    seen = {path.expanduser(): "an input" for path in inputs if path is not None}
    for flag, given in {"-o": table_path, **(others or {})}.items():
        if given is None:
            continue
        path = given.expanduser()
        if clash := next((role for other, role in seen.items() if _same_file(other, path)), None):
            raise InputError(
                f"{flag}: {given} is also {clash}, and would be overwritten. Choose another name."
            )
        if parts := next((other for other in seen if _is_among_parts(path, other)), None):
            raise InputError(
                f"{flag}: {given} is inside the input folder {parts}, so it would be read as input next "
                "time. Write it outside that folder."
            )
        seen[path] = f"given to {flag}"
        if given == STANDARD_STREAM or (path.exists() and not path.is_file()):
            raise InputError(f"{flag}: {given} is not a regular file. Give a file's name.")
        folder = path.resolve().parent
        if not folder.is_dir():
            raise InputError(f"{flag}: the folder of {given} does not exist. Create it first.")
        if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise InputError(f"{flag}: there is no permission to write {given}. Choose another place.")
        if is_cache(path):
            raise InputError(
                f"{flag}: {path} is a teacher's cache, and would be overwritten. Choose another name."
            )
        if not sample:
            _refuse_any_sample(flag, path)
    if table_path is not None:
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
    say(f"Wrote {counted(len(table), 'row')} to {path}.")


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


def _refuse_any_sample(flag: str, path: Path) -> None:
    """Refuse an output that is a filled-in sample with the usual column names, whatever its pool."""
    old = _old_table(path, "teacher") if path.is_file() and path.stat().st_size <= _LARGEST_SAMPLE else None
    keys = [] if old is None else [name_key(name) for name in old.names]
    if old and "row" in keys and "teacher" in keys and (count := _filled(old, keys.index("teacher"))):
        raise InputError(
            f"{flag}: {path} is a sample with {counted(count, 'teacher score')}, which would be "
            "overwritten. Choose another name."
        )


def refuse_filled_sample(path: Path, pool: Table, teacher: str) -> None:
    """Refuse to write a sample over one that holds anything which the pool does not."""
    if not path.is_file():
        return
    old = _old_table(path, teacher)
    if old is None:
        if _may_be_sample(path):
            raise InputError(
                f"-o: {path} cannot be read, and may hold a teacher's scores. Choose another name, or "
                "delete it."
            )
        return
    for column in _added_columns(old, pool, teacher):
        if count := _filled(old, column):
            raise InputError(
                f"-o: {path} has {counted(count, 'value')} in {old.names[column]!r}, which would be lost. "
                f"Choose another name, and add --labels {path} to copy the teacher's scores to the new "
                "sample. Or delete the old file."
            )


def _old_table(path: Path, teacher: str) -> Table | None:
    with suppress(InputError), collected_warnings():
        return read_table(path, [teacher, "row"], ReadOptions(encoding="latin-1", borrowed=True))
    return None


def _may_be_sample(path: Path) -> bool:
    try:
        content = read_bytes(path)
    except InputError:
        return True
    return content.startswith((ZIP, PARQUET)) or b"row" in content[: 2**20].replace(b"\0", b"").lower()


def _added_columns(old: Table, pool: Table, teacher: str) -> list[int]:
    """Return the columns of an earlier sample that someone may have filled in."""
    keys = [name_key(name).removeprefix("'").removeprefix("input_") for name in old.names]
    ours = {name_key(name).removeprefix("input_") for name in pool.names}
    row = next((column for column, name in enumerate(old.names) if name_key(name) == "row"), None)
    added = [
        column
        for column, key in enumerate(keys)
        if key in (name_key(teacher), "teacher") and not _is_copied(old, column, row, pool)
    ]
    if row is not None and "predicted_rank" not in keys:
        # In another pool's sample, the columns before `row` are that pool's own.
        first = 0 if ours <= set(keys) else row
        added += [c for c in range(first, len(keys)) if c != row and keys[c] not in ours]
    return added


def _is_copied(old: Table, column: int, row: int | None, pool: Table) -> bool:
    """Tell whether a column holds only what the pool's column of that name has in the same rows."""
    with suppress(InputError, pa.ArrowException):
        if row is not None and (ours := pool.find(old.names[column])) is not None:
            rows = pa.array(old.scores(row) - 1).cast(pa.int64())
            theirs, expected = old.numbers(column), pa.array(pool.numbers(ours)).take(rows).to_numpy()
            return bool((np.isnan(theirs) | (abs(theirs - expected) <= 1e-12 * abs(expected))).all())
    return False


def _filled(table: Table, column: int) -> int:
    cells = table.labels(column)
    blank = is_blank(cells) if is_text(cells) else pc.is_null(cells, nan_is_null=True)
    return len(cells) - int(pc.sum(blank).as_py())
