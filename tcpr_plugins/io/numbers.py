"""Columns of numbers as people write them."""

import re
from collections.abc import Callable, Iterable
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import FloatArray

BLANKS = ("", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "\\n")

# One mark before exactly three digits: 1.234 is a thousand in Berlin and barely more than one in Boston.
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_SURE_COMMA = re.compile(r"[+-]?(\d+|\d{1,3}(\.\d{3})+),\d+([eE][+-]?\d+)?")
_OTHER_MARK = {".": ",", ",": "."}

Refuse = Callable[[int, str], NoReturn]


def shows_decimal_comma(cells: Iterable[str]) -> bool:
    """Tell whether any cell is a number that can only have a decimal comma."""
    return any(_SURE_COMMA.fullmatch(cell) and not re.match(_EITHER, cell) for cell in map(str.strip, cells))


def first_true(mask: pa.ChunkedArray) -> int | None:
    """Return the position of the first true value."""
    position = int(pc.index(mask, True).as_py())
    return None if position < 0 else position


def is_blank(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Mark the cells that are empty or say that there is no value."""
    return pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(text)), pa.array([*BLANKS, None], text.type))


def parse_numbers(
    text: pa.ChunkedArray, refuse: Refuse, *, decimal: str | None, separator: str | None, comma_seen: bool
) -> FloatArray:
    """Convert a column of text, with NaN for blanks.

    Args:
        text: The cells.
        refuse: Raises the error for a position and a cause.
        decimal: The decimal mark, if the user named it.
        separator: The file's field separator, if it has one.
        comma_seen: Other cells of the file have a decimal comma.
    """
    if decimal == "." or (decimal is None and not comma_seen):
        try:
            return _floats(text)
        except pa.ArrowInvalid:
            pass
    text = pc.if_else(is_blank(text), None, pc.utf8_trim_whitespace(text))
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = _plain_characters(text)
    mark = decimal or _decimal_mark(text, refuse, separator, comma_seen)
    if not _has(text, _OTHER_MARK[mark]):
        try:
            return _floats(pc.replace_substring(text, ",", ".") if mark == "," else text)
        except pa.ArrowInvalid:
            pass
    return _floats(_ungrouped(text, mark, refuse))


def _floats(text: pa.ChunkedArray) -> FloatArray:
    return np.asarray(pc.cast(text, pa.float64()).to_numpy(), dtype=np.float64)


def _has(text: pa.ChunkedArray, mark: str) -> bool:
    return bool(pc.any(pc.match_substring(text, mark), min_count=0).as_py())


def _plain_characters(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Replace typographic minus signs, thin spaces and full-width digits."""
    # Normalising everything would read 10² as 102.
    odd = pc.match_substring_regex(text, r"[^\x00-\x7f\p{Zs}\x{2212}\x{2019}\x{ff01}-\x{ff5e}]")
    plain = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "\u2212", "-")
    return pc.if_else(odd, text, pc.replace_substring(plain, "\u2019", "'"))


def _decimal_mark(text: pa.ChunkedArray, refuse: Refuse, separator: str | None, comma_seen: bool) -> str:
    commas, points = _has(text, ","), _has(text, ".")
    if not commas and not (points and comma_seen):
        return "."
    if commas and points:
        for mark in ".,":
            if (
                first_true(pc.match_substring_regex(text, rf"\d\{_OTHER_MARK[mark]}\d{{3}}\{mark}\d"))
                is not None
            ):
                return mark
        comma, point = (first_true(pc.match_substring(text, mark)) or 0 for mark in ",.")
        refuse(
            max(comma, point),
            f"does not go with {text[min(comma, point)].as_py()!r} above it: one has a point and the other "
            "a comma. Write them alike, or name the decimal mark with --decimal",
        )
    mark = "," if commas else "."
    marked = pc.match_substring(text, mark)
    if first_true(pc.match_substring_regex(text, rf"^[+-]?\d{{1,3}}(\{mark}\d{{3}}){{2,}}$")) is not None:
        return _OTHER_MARK[mark]
    if commas and (comma_seen or separator == ";"):
        return ","
    if first_true(pc.and_not(marked, pc.match_substring_regex(text, _EITHER))) is None:
        refuse(
            first_true(marked) or 0,
            f"is ambiguous: {mark!r} may mark decimals or thousands. Pass --decimal point or --decimal comma",
        )
    return mark


def _ungrouped(text: pa.ChunkedArray, mark: str, refuse: Refuse) -> pa.ChunkedArray:
    """Check every cell, and return it with a decimal point and no thousands separators."""
    group = f"[{_OTHER_MARK[mark]} ']"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    number = rf"(?i)^[+-]?(({whole}(\{mark}\d*)?|\{mark}\d+)(e[+-]?\d+)?|inf|infinity)$"
    if (bad := first_true(pc.invert(pc.match_substring_regex(text, number)))) is not None:
        written = " written with a decimal comma" if mark == "," else ""
        refuse(bad, f"is not a number{written}. Mend the cell, or delete the row if it is not an item")
    return pc.replace_substring(pc.replace_substring_regex(text, group, ""), ",", ".")
