"""`tcpr sample`."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.cli.files import check_outputs, codes, deliver, item_table, read_pool
from tcpr_plugins.cli.flags import Output, Reading
from tcpr_plugins.cli.running import say
from tcpr_plugins.io.header import name_key
from tcpr_plugins.io.table import Table, is_text
from tcpr_plugins.io.writing import output_format
from tcpr_plugins.teacher.draw import sample_positions


def run(
    pool: Path, budget: int, teacher: str, qid: str | None, seed: int, reading: Reading, output: Output
) -> None:
    """Write a uniform sample of the pool's rows, with an empty column for the teacher's scores."""
    check_outputs(output, [pool])
    table = read_pool(pool, [qid], reading)
    queries = None if qid is None else codes(table.keys(table.require(qid, "--qid")))
    rows = np.sort(sample_positions(len(table), budget, seed, qid=queries))
    blank = {} if table.find(teacher) is not None else {teacher: pa.nulls(rows.size, pa.float64())}
    drawn = None if queries is None else np.unique(queries[rows]).size
    say(
        f"Drew {rows.size:,} of {len(table):,} rows{f' ({drawn:,} whole queries)' if drawn else ''} with "
        f"seed {seed}. Fill in {teacher!r} for all of them, and pass the file to `tcpr audit` as --labels."
    )
    summary = {"rows": len(table), "sampled_rows": rows.size, "sampled_queries": drawn, "seed": seed}
    typed = output.output is not None and output_format(output.output) in ("parquet", "xlsx")
    table = _with_numbers(table, qid, typed)
    deliver("sample", item_table(table, rows, dict(enumerate(table.names)), blank), summary, output)


def _with_numbers(table: Table, qid: str | None, typed: bool) -> Table:
    """Turn text into numbers where the output has types, or where a comma would trip the teacher's reader."""
    columns = list(table.columns)
    for column, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        is_id = name_key(name).rpartition("_")[2] in ("id", "qid") or name_key(name) == name_key(qid or "id")
        if is_id or not is_text(cells) or not (typed or pc.any(pc.match_substring(cells, ",")).as_py()):
            continue
        if pc.any(pc.match_substring_regex(cells, r"^\s*(0\d|[+-]?\d{16,}\s*$)")).as_py():
            continue  # A code such as 00123, or one with more digits than a float keeps.
        with suppress(InputError):
            columns[column] = pa.chunked_array([pa.array(table.numbers(column), from_pandas=True)])
    return replace(table, columns=columns)
