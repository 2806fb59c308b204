"""The way back for a teacher's scores: from a filled-in sample to the rows of its pool."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.cli.files import read_pool
from tcpr_plugins.cli.flags import Reading
from tcpr_plugins.cli.same_rows import as_texts, check_same_rows
from tcpr_plugins.io.tables.labels import LabelScale
from tcpr_plugins.io.tables.table import Table
from tcpr_plugins.teacher.sampling import sample_positions

_COINCIDENCE = 1e-6


def read_labels(path: Path, teacher: str, reading: Reading) -> Table:
    """Read a filled-in sample. The pool's flags need not fit it: we wrote it, and others saved it."""
    hints = Reading(decimal=reading.decimal, encoding=reading.encoding, quotes=reading.quotes)
    if reading.quotes is not None:
        with suppress(InputError):
            return read_pool(path, [teacher, "row"], replace(hints, quotes=None), borrowed=True)
    return read_pool(path, [teacher, "row"], hints, borrowed=True)


def labelled_column(
    pool: Table, labels: Table, teacher: str, id_column: int | None, scale: LabelScale
) -> FloatArray:
    """Spread the scores of a filled-in sample over the pool's rows, with NaN for the others."""
    score_column = labels.require(teacher, "--teacher")
    scores = labels.grades(score_column, scale)
    column = np.full(len(pool), np.nan)
    column[sampled_rows(pool, labels, score_column, id_column)] = scores
    return column


def sampled_rows(pool: Table, labels: Table, score_column: int, id_column: int | None) -> IntArray:
    """Return the pool's row for each row of a sample."""
    their_id = None if id_column is None else labels.find(pool.names[id_column])
    if (key := labels.find("row")) is not None:
        rows = _rows_by_number(pool, labels, key)
        check_same_rows(pool, labels, rows, id_column, {key, score_column})
    elif id_column is not None and their_id is not None:
        key, rows = their_id, _rows_by_id(pool, id_column, labels, their_id)
    else:
        raise InputError(
            f"{labels.source} does not say which rows its scores belong to. Keep the column 'row' that "
            "`tcpr sample` wrote, or name an id column of both files with --id."
        )
    _, firsts = np.unique(rows, return_index=True)
    if firsts.size < rows.size:
        labels.refuse(key, int(np.setdiff1d(np.arange(rows.size), firsts)[0]), "is there twice. Keep one")
    return rows


def check_drawn(pool: Table, filled: IntArray, seed: int, queries: IntArray | None) -> None:
    """Compare the rows that have a teacher's score with the draw of `tcpr sample`."""
    size = len(pool)
    order = np.empty(0, np.int64)
    with suppress(InputError):
        order = sample_positions(
            size, min(size - 1, 4 * filled.size) if queries is None else size - 1, seed, qid=queries
        )
    scored = np.isin(order, filled)
    if scored.sum() == filled.size:
        reach = int(np.flatnonzero(scored)[-1]) + 1
        if reach == filled.size:
            return
        draws = filled.size if queries is None else np.unique(queries[filled]).size
        if (reach / size) ** draws < _COINCIDENCE:
            raise InputError(
                f"The teacher has no score for {reach - filled.size:,} of the rows that `tcpr sample` "
                f"drew, such as {pool.source}, {pool.place(int(order[scored.argmin()]))}. Score them all: "
                "leaving out the rows on which a teacher fails would bias the sample."
            )
    warn(
        f"The {filled.size:,} rows that have a teacher's score are not those that `tcpr sample` draws with "
        f"--seed {seed}. The verdict holds only if they are a uniform random sample of the pool."
    )


def _rows_by_number(pool: Table, labels: Table, column: int) -> IntArray:
    numbers = labels.scores(column)
    if (bad := (numbers < 1) | (numbers > len(pool)) | (numbers % 1 != 0)).any():
        labels.refuse(
            column, int(bad.argmax()), f"is not a row of {pool.source}. Use the pool that was sampled"
        )
    return numbers.astype(np.int64) - 1


def _rows_by_id(pool: Table, ours: int, labels: Table, theirs: int) -> IntArray:
    wanted = as_texts(labels.labels(theirs))
    found: dict[str, list[int]] = {name: [] for name in wanted}
    for row, name in enumerate(as_texts(pool.labels(ours))):
        if name in found:
            found[name].append(row)
    for row, name in enumerate(wanted):
        if len(found[name]) != 1:
            labels.refuse(
                theirs, row, f"names {len(found[name])} rows of {pool.source}. Keep the column 'row'"
            )
    return np.array([found[name][0] for name in wanted])
