"""The way back for a teacher's scores: from a filled-in sample to the rows of its pool.

The sample may have been through a spreadsheet, which drops leading zeros, respells dates, and saves only the
digits that it shows. Those changes must pass, and a pool that was sorted since must not.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.cli.flags import Reading
from tcpr_plugins.cli.inputs.pool import read_pool
from tcpr_plugins.io.tables.header import name_key
from tcpr_plugins.io.tables.labels import LabelScale
from tcpr_plugins.io.tables.table import Table
from tcpr_plugins.teacher.sampling import sample_positions

_COINCIDENCE = 1e-6
_COARSEST = 0.01
_FLOAT32 = 2e-7


class _Comparison(NamedTuple):
    differs: BoolArray
    tells_apart: BoolArray
    """The rows in which the column agrees with the pool's, and would not with another row of it."""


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
        _check_same_rows(pool, labels, rows, id_column, {key, score_column})
    elif id_column is not None and their_id is not None:
        key, rows = their_id, _rows_by_id(pool, id_column, labels, their_id)
    else:
        raise InputError(
            f"{labels.source} does not say which rows its scores belong to. Keep the column 'row' that "
            "`tcpr sample` wrote, or name an id column of both files with --id."
        )
    _, firsts = np.unique(rows, return_index=True)
    if firsts.size < rows.size:
        labels.refuse(
            key, int(np.setdiff1d(np.arange(rows.size), firsts)[0]), "appears twice. Keep one of the two rows"
        )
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
        f"--seed {seed}. The verdict holds only if they are a uniform random sample of the pool.",
        "other_sample",
    )


def _rows_by_number(pool: Table, labels: Table, column: int) -> IntArray:
    numbers = labels.scores(column)
    if (bad := (numbers < 1) | (numbers > len(pool)) | (numbers % 1 != 0)).any():
        labels.refuse(
            column, int(bad.argmax()), f"is not a row of {pool.source}. Use the pool that was sampled"
        )
    return numbers.astype(np.int64) - 1


def _rows_by_id(pool: Table, ours: int, labels: Table, theirs: int) -> IntArray:
    wanted = _as_texts(labels.labels(theirs))
    found: dict[str, list[int]] = {name: [] for name in wanted}
    for row, name in enumerate(_as_texts(pool.labels(ours))):
        if name in found:
            found[name].append(row)
    for row, name in enumerate(wanted):
        if len(found[name]) != 1:
            labels.refuse(
                theirs,
                row,
                f"matches {len(found[name])} rows of {pool.source}, and must match exactly one. Keep the "
                "column 'row' that `tcpr sample` wrote",
            )
    return np.array([found[name][0] for name in wanted])


def _check_same_rows(
    pool: Table, sample: Table, rows: IntArray, id_column: int | None, skipped: Collection[int]
) -> None:
    """Refuse a sample whose cells are not those of the pool's `rows`. The `skipped` columns are its own."""
    ours = {name_key(name): column for column, name in enumerate(pool.names)}
    ours |= {name: column for column, name in enumerate(pool.names)}
    shared = {
        theirs: ours.get(name, ours[name_key(name)])
        for theirs, name in enumerate(sample.names)
        if theirs not in skipped and name_key(name) in ours
    }
    their_id = None if id_column is None else sample.find(pool.names[id_column])
    renumbered = False
    if id_column is not None and their_id is not None:
        ids = pool.labels(id_column)
        if (bad := _unlike(_as_texts(ids.take(rows)), _as_texts(sample.labels(their_id)))).any():
            _refuse(pool, id_column, sample, their_id, rows, bad)
        renumbered = _are_row_numbers(pool, id_column)
        if not renumbered and pc.count_distinct(ids).as_py() == len(ids):
            return
    confirmed = np.zeros(rows.size, dtype=bool)
    for theirs, column in shared.items():
        found = _compare(pool, column, sample, theirs, rows, only_moves=renumbered)
        if found.differs.any():
            _refuse(pool, column, sample, theirs, rows, found.differs)
        confirmed |= found.tells_apart
    if rows.size > 1 and not renumbered and confirmed.mean() < 0.25:
        warn(
            f"{sample.source} has no column that shows whether {pool.source} is still in the order in which "
            "it was sampled. If the order has changed, the scores are matched to the wrong rows. Keep an id "
            "column in both files.",
            "unchecked_order",
        )


def _as_texts(cells: pa.ChunkedArray) -> list[str]:
    """Return cells as text, without the apostrophe that keeps one from being a formula."""
    return ["" if cell is None else str(cell).removeprefix("'") for cell in cells.to_pylist()]


def _compare(
    pool: Table, ours: int, sample: Table, theirs: int, rows: IntArray, *, only_moves: bool
) -> _Comparison:
    """Compare one column. With `only_moves` its values may have been updated, but not have changed rows."""
    cells = pool.labels(ours)
    if pa.types.is_nested(cells.type):
        return _Comparison(np.zeros(rows.size, dtype=bool), np.zeros(rows.size, dtype=bool))
    expected, found = _as_texts(cells.take(rows)), _as_texts(sample.labels(theirs))
    unlike = _unlike(expected, found)
    if not unlike.any():
        return _Comparison(unlike, _unlike(expected[1:] + expected[:1], found))
    try:
        exact, shown = pool.numbers(ours), sample.numbers(theirs)
    except InputError:
        # Text that the pool has nowhere was respelled. Text that it has in another row has moved.
        elsewhere = Counter(_as_texts(cells))
        counts = np.array([elsewhere[text] if text else 0 for text in found])
        moved = unlike & ((counts == 1) if only_moves else (counts > 0))
        return _Comparison(moved, ~unlike & _unlike(expected[1:] + expected[:1], found))
    margin = _rounding(shown)
    unlike &= _apart(exact[rows], shown, margin)
    if only_moves:
        values, counts = np.unique(exact, return_counts=True)
        moved = unlike & np.isin(shown, values[counts == 1])
        unlike = moved if 2 * moved.sum() > unlike.sum() else np.zeros_like(moved)
    return _Comparison(unlike, _apart(np.roll(exact[rows], 1), shown, margin))


def _unlike(expected: Sequence[str], found: Sequence[str]) -> BoolArray:
    pairs = zip(expected, found, strict=True)
    return np.array([one != other and not _one_number(one, other) for one, other in pairs], dtype=bool)


def _one_number(one: str, other: str) -> bool:
    try:
        return Decimal(one) == Decimal(other)
    except InvalidOperation:
        return one.lstrip("0") == other.lstrip("0")


def _rounding(shown: FloatArray) -> FloatArray:
    """Return how far each number may be from its true value, going by the digits that its column shows."""
    finite = np.where(np.isfinite(shown), shown, 0.0)
    spelled = [Decimal(repr(value)).normalize().as_tuple() for value in set(finite.tolist())]
    decimals = max(0, *(-int(each.exponent) for each in spelled))
    significant = max(len(each.digits) for each in spelled)
    with np.errstate(divide="ignore"):
        leading = np.floor(np.log10(abs(finite)))
    last_digit = np.maximum(10.0**-decimals, 10.0 ** (leading + 1 - significant))
    # Whole numbers such as grades show few digits, but were not rounded.
    margin = np.minimum(0.51 * last_digit, _COARSEST * (1 + abs(finite)))
    return np.asarray(margin + _FLOAT32 * abs(finite) * (finite % 1 != 0))


def _apart(exact: FloatArray, shown: FloatArray, margin: FloatArray) -> BoolArray:
    with np.errstate(invalid="ignore"):
        alike = (abs(exact - shown) <= margin) | (exact == shown) | (np.isnan(exact) & np.isnan(shown))
    return np.asarray(~alike)


def _are_row_numbers(pool: Table, column: int) -> bool:
    """Tell ids that count the rows. A program that sorts the pool may well have counted them afresh."""
    try:
        numbers = pool.numbers(column)
    except InputError:
        return False
    return bool(numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def _refuse(pool: Table, ours: int, sample: Table, theirs: int, rows: IntArray, bad: BoolArray) -> NoReturn:
    first = int(bad.argmax())
    expected = _as_texts(pool.labels(ours).slice(rows[first], 1))[0]
    sample.refuse(
        theirs,
        first,
        f"differs from {expected[:60]!r} in {pool.source}, {pool.place(int(rows[first]))}. Use the pool "
        "that was sampled, in the same order. If the pool was reordered, delete the sample's column 'row' "
        "to match by id. If only this column has changed, delete it from the sample",
    )
