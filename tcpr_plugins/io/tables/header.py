"""Column names, and where they stand among the first rows of a sheet or a text file."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import zip_longest

HEAD_ROWS = 200


def name_key(name: str) -> str:
    """Return what two spellings of one column name have in common."""
    return "_".join(unicodedata.normalize("NFKC", name).strip().removeprefix("# ").casefold().split())


def is_id_name(name: str) -> bool:
    """Tell the name of a column of ids, such as "qid" or "Item ID"."""
    return name_key(name).rpartition("_")[2] in ("id", "qid")


def count_named(row: Sequence[str], wanted: Iterable[str]) -> int:
    """Count the `wanted` column names that are among the cells of `row`."""
    return len({name_key(cell) for cell in row} & {name_key(name) for name in wanted})


def filled_width(row: Sequence[str]) -> int:
    """Return the length of `row` without its trailing empty cells."""
    width = len(row)
    while width and not row[width - 1].strip():
        width -= 1
    return width


def find_header(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> int | None:
    """Return the position of the header among the first rows, or None if they are all empty.

    It is the row that has the most `wanted` names. Failing that, it is the first row with a name for
    every column in use, which a title has not. The first column may lack one: pandas writes its index so.
    """
    filled = [position for position, row in enumerate(rows) if filled_width(row)]
    if not filled:
        return None
    named = {position: count_named(rows[position], wanted) for position in filled}
    if (most := max(named.values())) > 0:
        filled = [position for position in filled if named[position] == most]
    in_use = _columns_in_use(rows)
    needed = in_use - {0} or in_use
    for position in filled:
        present = {column for column, cell in enumerate(rows[position]) if cell.strip()}
        if needed <= present and not _is_remark(rows[position:]):
            return position
    return next((position for position in filled if filled_width(rows[position]) > 1), filled[0])


def _columns_in_use(rows: Sequence[Sequence[str]]) -> set[int]:
    """Return the columns that have a value in at least half of the later rows."""
    body = [row for row in rows if filled_width(row)]
    body = body[len(body) // 2 :]
    return {
        column
        for column, cells in enumerate(zip_longest(*body, fillvalue=""))
        if 2 * sum(bool(cell.strip()) for cell in cells) >= len(body)
    }


def _is_remark(rows: Sequence[Sequence[str]]) -> bool:
    """Tell whether the first row is one such as "Exported:,today" that happens to fill every column.

    One with numbers right below it is the header after all: NumPy writes that as "# score,truth".
    """
    first, *later = ([cell.strip() for cell in row if cell.strip()] for row in rows if filled_width(row))
    if not (_looks_like_remark(first) and later):
        return False
    return _looks_like_remark(later[0]) or not any(
        re.fullmatch(r"[+-]?\d[\d.,eE+-]*", cell) for cell in later[0]
    )


def _looks_like_remark(cells: Sequence[str]) -> bool:
    return cells[0].startswith("# ") or (cells[0].endswith(":") and len(cells) <= 2)
