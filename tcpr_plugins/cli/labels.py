"""The way back for a teacher's scores: from a filled-in sample to the rows of its pool."""

from contextlib import suppress

import numpy as np
import pyarrow as pa

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.io.header import name_key
from tcpr_plugins.io.table import Table
from tcpr_plugins.teacher.draw import sample_positions

_COINCIDENCE = 1e-6


def labelled_column(pool: Table, labels: Table, teacher: str, id_column: int | None) -> FloatArray:
    """Spread the scores of a filled-in sample over the pool's rows, with NaN for the others."""
    score_column = labels.require(teacher, "--teacher")
    scores = labels.scores(score_column)
    their_id = None if id_column is None else labels.find(pool.names[id_column])
    if (key := labels.find("row")) is not None:
        rows = _rows_by_number(pool, labels, key)
        if id_column is not None and their_id is not None:
            _check_same_ids(pool, id_column, labels, their_id, rows)
        else:
            _check_same_values(pool, labels, rows, {key, score_column})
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
    column = np.full(len(pool), np.nan)
    column[rows] = scores
    return column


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


def _ids(cells: pa.ChunkedArray) -> list[str]:
    """Return ids as text, without the apostrophe that keeps one from being a formula."""
    return ["" if cell is None else str(cell).removeprefix("'") for cell in cells.to_pylist()]


def _rows_by_id(pool: Table, ours: int, labels: Table, theirs: int) -> IntArray:
    wanted = _ids(labels.labels(theirs))
    found: dict[str, list[int]] = {name: [] for name in wanted}
    for row, name in enumerate(_ids(pool.labels(ours))):
        if name in found:
            found[name].append(row)
    for row, name in enumerate(wanted):
        if len(found[name]) != 1:
            labels.refuse(
                theirs, row, f"names {len(found[name])} rows of {pool.source}. Keep the column 'row'"
            )
    return np.array([found[name][0] for name in wanted])


def _check_same_ids(pool: Table, ours: int, labels: Table, theirs: int, rows: IntArray) -> None:
    pairs = zip(_ids(pool.labels(ours).take(rows)), _ids(labels.labels(theirs)), strict=True)
    for row, (expected, found) in enumerate(pairs):
        # A spreadsheet drops leading zeros.
        if expected.lstrip("0") != found.lstrip("0"):
            labels.refuse(theirs, row, _other_pool(pool, rows[row], expected))


def _check_same_values(pool: Table, labels: Table, rows: IntArray, skipped: set[int]) -> None:
    """Without ids, any column of numbers that the files share shows whether the row numbers still hold."""
    shared = {name_key(name): column for column, name in enumerate(pool.names)}
    for theirs, name in enumerate(labels.names):
        if theirs in skipped or name_key(name) not in shared:
            continue
        try:
            expected, found = pool.numbers(shared[name_key(name)])[rows], labels.numbers(theirs)
        except InputError:
            continue
        # A spreadsheet saves only the digits that it shows.
        if (bad := ~np.isclose(found, expected, rtol=1e-2, atol=1e-2, equal_nan=True)).any():
            row = int(bad.argmax())
            labels.refuse(theirs, row, _other_pool(pool, rows[row], float(expected[row])))


def _other_pool(pool: Table, row: int, expected: object) -> str:
    return (
        f"differs from {expected!r} in {pool.source}, {pool.place(int(row))}. Use the pool that was sampled, "
        "in the same order; or delete the column 'row' to match by id"
    )
