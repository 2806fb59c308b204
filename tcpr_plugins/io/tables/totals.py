"""Rows that sum up the others. Taken for an item, a total would be the best of all."""

import functools
import math
import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.tables.header import is_id_name, name_key
from tcpr_plugins.io.tables.numbers import BLANKS, looks_like_number
from tcpr_plugins.io.tables.table import Table, is_text

_Statistics = Callable[[FloatArray], list[float]]

_LAST_ROWS = 8
_SHEET_ROWS = 2**20
"""Only a spreadsheet leaves a total without a name, so a table too long for one is spared the search."""
_MOST_COLUMNS = 200
_COINCIDENCE = 1e-7
_COINCIDENCE_WITH_A_SIGN = 0.01
"""For a row that has a word such as "Average", or that lacks a name which every other row has."""


def _sums(values: FloatArray) -> list[float]:
    return [values.sum(), values.sum() / 2]  # Subtotals count every item a second time.


def _means(values: FloatArray) -> list[float]:
    return [values.mean()]


_WORDS: dict[str, _Statistics] = {
    r"(.+_)?((sub)?totals?|sum|summe|gesamt\w*|totale|totaal|somme|suma|итого|合计|合計)(_.+)?": _sums,
    r"(.+_)?(average|avg|mean|mittelwert|durchschnitt|moyenne|promedio|media|gemiddelde|平均)(_.+)?": _means,
    r"all|overall": lambda values: _sums(values) + _means(values),
    r"median": lambda values: [float(np.median(values))],
    r"count|anzahl": lambda values: [values.size],
    r"max(imum)?": lambda values: [values.max()],
    r"min(imum)?": lambda values: [values.min()],
    r"sd|std|st(andar)?d?\.?_?dev(iation)?": lambda values: [values.std(), values.std(ddof=1)],
}


def refuse_summaries(table: Table) -> None:
    """Refuse a total, an average or the like among the last rows, or as the first."""

    @functools.cache
    def numbers(column: int) -> FloatArray | None:
        with suppress(InputError):
            return table.numbers(column)
        return None

    size = len(table)
    footers = [(row, slice(row)) for row in range(max(2, size - _LAST_ROWS), size)]
    for row, others in [*footers, (0, slice(1, size))] if size > 1 else []:
        with np.errstate(all="ignore"):
            column = _summary_cell(table, row, others, numbers)
        if column is not None:
            table.refuse(
                column,
                row,
                "marks a row of totals or averages, which is not an item. Delete that row. If it really is "
                "an item, move it to the middle of the table",
            )


def _summary_cell(
    table: Table, row: int, others: slice, numbers: Callable[[int], FloatArray | None]
) -> int | None:
    """Return the column that shows `row` to sum up the `others`, or None if it is an item."""
    words, figures, nameless = _kinds_of_cell(table, row, others)

    def chance(column: int, statistics: _Statistics, slack: float) -> float | None:
        values = numbers(column)
        return None if values is None else _chance(values[row], values[others], statistics, slack)

    for column, word in words.items():
        name = name_key(word).rstrip(":.")
        statistics = next((each for pattern, each in _WORDS.items() if re.fullmatch(pattern, name)), None)
        cells = table.columns[column]
        # A word that other rows have too, such as the grade Average, is a value of its column.
        if statistics is None or (
            statistics is not _sums and pc.index(cells[others], cells[row]).as_py() >= 0
        ):
            continue
        # "Total Recall" and "Max" may be items, so the rest of the row must bear the word out.
        chances = [each for figure in figures if (each := chance(figure, statistics, 1e-3)) is not None]
        alone = len(words) == 1 and "_" not in name.removeprefix("grand_")
        if alone and figures and (nameless or len(chances) == len(figures)):
            return column
        if chances and ((alone and statistics is _sums) or math.prod(chances) < _COINCIDENCE_WITH_A_SIGN):
            return column
    if len(words) > 1 or not figures or not 10 <= len(table) <= _SHEET_ROWS:
        return None
    together = 1.0
    for figure in figures:
        if (each := chance(figure, lambda values: [values.sum(), values.mean()], 1e-5)) is None:
            return None
        together *= each
    rare = _COINCIDENCE_WITH_A_SIGN if nameless else _COINCIDENCE
    return next(iter([*words, *figures])) if together < rare else None


def _kinds_of_cell(table: Table, row: int, others: slice) -> tuple[dict[int, str], list[int], bool]:
    """Return a row's words, the columns of its numbers, and whether it lacks a name that all others have."""
    words, figures, nameless = {}, [], False
    for column, cells in enumerate(table.columns[:_MOST_COLUMNS]):
        if not (is_text(cells) or pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
            continue
        text = str(cells[row].as_py()).strip()
        if text.lower() in BLANKS:
            lacking = not cells[row].is_valid and cells[others].null_count == 0
            nameless |= lacking and _holds_names(table.names[column], cells[others])
        elif looks_like_number(text):
            figures.append(column)
        else:
            words[column] = text[:100]
    return words, figures, nameless


def _holds_names(name: str, cells: pa.ChunkedArray) -> bool:
    """Tell a column of text or ids. A blank in any other may just mark an item that has no label."""
    return is_id_name(name) or not looks_like_number(str(cells[0].as_py()))


def _chance(value: float, others: FloatArray, statistics: _Statistics, slack: float) -> float | None:
    """Return how likely an item is to come as close to a statistic as `value`, or None if it is not close."""
    others = others[np.isfinite(others)]
    if others.size < 2 or not np.isfinite(value) or others.min() == others.max() == value:
        return None
    last_digit = 10.0 ** min(0, int(Decimal(repr(float(value))).normalize().as_tuple().exponent))
    # A short number that is no spreadsheet's rounding, such as 2 or 0.5, is close to too much.
    rounding = 0.51 * last_digit if last_digit < 0.1 else min(0.51 * last_digit, 0.05 * abs(value))
    margin = max(rounding, slack * abs(value))
    if not value or not any(abs(value - each) <= margin for each in statistics(others)):
        return None
    if not others.min() <= value <= others.max():
        return float(2 * margin / abs(value) / others.size)
    return float(max(np.mean(abs(others - value) <= margin), min(1, margin / others.std())))
