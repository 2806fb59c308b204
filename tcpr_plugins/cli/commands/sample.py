"""`tcpr sample`: rows for a teacher that runs elsewhere."""

from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.cli.flags import Id, Output, PoolFile, Qid, Reading, Seed, command, flag
from tcpr_plugins.cli.inputs.pool import codes, item_table, named_columns, read_pool
from tcpr_plugins.cli.inputs.sample_file import read_labels, sampled_rows
from tcpr_plugins.cli.messages import say
from tcpr_plugins.cli.output import check_outputs, deliver, refuse_filled_sample
from tcpr_plugins.io.tables.header import is_id_name, name_key
from tcpr_plugins.io.tables.numbers import is_blank
from tcpr_plugins.io.tables.table import Table, is_text
from tcpr_plugins.io.tables.write import output_format
from tcpr_plugins.teacher.sampling import sample_positions

EXAMPLES = (
    "tcpr sample pool.csv --budget 2000 -o to_label.csv",
    "tcpr sample pool.csv --budget 3000 --labels to_label.csv -o more.csv",
    "tcpr audit pool.csv --labels to_label.csv --teacher teacher --student small.txt",
)
_EXACT_DIGITS = 1e15
_SPELLINGS: tuple[Callable[[float], str], ...] = (
    lambda value: repr(value).removesuffix(".0"),
    lambda value: np.format_float_positional(value, trim="-"),
    lambda value: str(pa.scalar(value).cast(pa.string())),
)


@command
def sample(
    pool: PoolFile,
    *,
    budget: Annotated[
        int, flag("How many rows to draw. With --qid, whole queries are drawn, up to N rows in total.", "N")
    ] = 2000,
    teacher: Annotated[
        str, flag("The name of the empty column for the teacher's scores.", "COL")
    ] = "teacher",
    labels: Annotated[
        Path | None,
        flag("An earlier, smaller sample. Its filled-in scores are copied to the new sample.", "FILE"),
    ] = None,
    id: Id = None,
    qid: Qid = None,
    seed: Seed = 0,
    output: Output,
    reading: Reading,
) -> None:
    """Draw a random sample of rows for an expensive model (the teacher) to score elsewhere.

    Fill in the teacher's column, then pass the file to `tcpr audit --labels`.
    """
    if name_key(teacher) in ("", "row"):
        raise InputError(f"--teacher cannot be {teacher!r}. Give the column of scores another name.")
    check_outputs(output, [pool, labels], sample=True)
    table = read_pool(pool, [id, qid], reading)
    roles = {} if qid is None else {"--qid": table.require(qid, "--qid")}
    if id is not None or [name_key(name) for name in table.names].count("id") == 1:
        roles = named_columns(table, {"--id": id, "--qid": qid})
    if output.output is not None:
        refuse_filled_sample(output.output.expanduser(), table, teacher)
    queries = codes(table.keys(roles["--qid"])) if "--qid" in roles else None
    rows = np.sort(sample_positions(len(table), budget, seed, qid=queries))
    kind = "," if output.output is None else output_format(output.output)
    copied = dict(enumerate(table.names))
    scores = {} if (own := table.find(teacher)) is not None else {teacher: pa.nulls(rows.size, pa.float64())}
    carried = 0
    if labels is not None:
        if own is not None:
            raise InputError(
                f"{table.source} already has a column {teacher!r}. Either rename that column, or copy the "
                f"scores of {labels} into it and leave --labels out."
            )
        earlier = read_labels(labels, teacher, reading)
        scores[teacher] = _carried(table, earlier, teacher, roles.get("--id"), rows)
        carried = rows.size - scores[teacher].null_count
    drawn = None if queries is None else np.unique(queries[rows]).size
    which = f"the {rows.size - carried:,} that {labels} has no score for" if carried else "all of them"
    say(
        f"Drew {rows.size:,} of {len(table):,} rows{f' ({drawn:,} whole queries)' if drawn else ''} with "
        f"seed {seed}. Fill in {teacher!r} for {which}, and pass the file to `tcpr audit` as --labels."
    )
    summary = {"rows": len(table), "sampled_rows": rows.size, "sampled_queries": drawn, "seed": seed}
    table = _with_numbers(table, rows, roles.values(), kind)
    deliver("sample", item_table(table, rows, copied, scores), summary | {"carried_over": carried}, output)


def _carried(pool: Table, earlier: Table, teacher: str, id_column: int | None, rows: IntArray) -> pa.Array:
    """Return an earlier sample's scores for the increasing `rows`, with null where it has none."""
    column = earlier.require(teacher, "--teacher")
    places = sampled_rows(pool, earlier, column, id_column)
    cells = earlier.labels(column)
    if is_text(cells):
        cells = pc.if_else(is_blank(cells), None, cells)
    if not is_text(cells) or pc.any(pc.match_substring_regex(cells, r"\d[.,]\d")).as_py():
        cells = pa.chunked_array([pa.array(earlier.numbers(column), from_pandas=True)])
    if (outside := cells.is_valid().to_numpy() & ~np.isin(places, rows)).any():
        earlier.refuse(
            column,
            int(outside.argmax()),
            "is the score of a row that this sample does not draw. Pass the same --seed and --qid as "
            "before, and no smaller --budget",
        )
    return cells.take(pc.index_in(pa.array(rows), pa.array(places))).combine_chunks()


def _with_numbers(table: Table, rows: IntArray, ids: Collection[int], kind: str) -> Table:
    """Turn text into numbers where the output has types, or where a comma would trip the teacher's reader."""
    style = table.style
    has_commas = style.decimal == "," or (
        style.decimal is None and style.seen == {","} and style.separator not in (",", None)
    )
    columns = list(table.columns)
    for column, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        if column in ids or is_id_name(name) or not is_text(cells):
            continue
        if kind in ("parquet", "xlsx") or (has_commas and pc.any(pc.match_substring(cells, ",")).as_py()):
            columns[column] = _as_numbers(table, column, rows, "," if has_commas else ".", kind) or cells
    return replace(table, columns=columns)


def _as_numbers(table: Table, column: int, rows: IntArray, mark: str, kind: str) -> pa.ChunkedArray | None:
    """Return a column as numbers if they spell the cells of `rows` again, as those of 3E5 or 6.10 do not."""
    try:
        values = table.numbers(column)
    except InputError:
        return None
    filled = rows[~np.isnan(values[rows])]
    texts, numbers = table.labels(column).take(filled).to_pylist(), values[filled].tolist()
    if not numbers or np.abs(numbers).max() >= _EXACT_DIGITS:
        return None
    mark = "." if column in table.fractions else mark
    # Only Parquet keeps the zero of 2.0. It counts in a version, but not among numbers of many decimals.
    zero_may_go = kind == "parquet" or any(round(number, 2) != number for number in numbers)
    for spell in (repr, *_SPELLINGS) if zero_may_go else _SPELLINGS:
        if all(spell(number).replace(".", mark) == text for number, text in zip(numbers, texts, strict=True)):
            return pa.chunked_array([pa.array(values, from_pandas=True)])
    return None
