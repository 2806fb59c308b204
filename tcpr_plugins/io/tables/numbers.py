"""Columns of numbers as people write them."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.errors import InputError

BLANKS = ("", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "\\n")

# One mark before exactly three digits: 1.234 is a thousand in Berlin and barely more than one in Boston.
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_SURELY_DECIMAL = {
    ",": re.compile(r"[+-]?(\d+|\d{1,3}(\.\d{3})+),\d+([eE][+-]?\d+)?"),
    ".": re.compile(r"[+-]?(\d+|\d{1,3}(,\d{3})+)\.\d+([eE][+-]?\d+)?"),
}
_ANY_NUMBER = re.compile(r"[+\u2212-]?[.,]?\d[\d.,'\s]*([eE][+-]?\d+)?%?")
_OTHER_MARK = {".": ",", ",": "."}
_FIRST_CELLS = 1000
_NAME_THE_MARK = "Pass --decimal point or --decimal comma"

Refuse = Callable[[int, str], NoReturn]


@dataclass(frozen=True)
class NumberStyle:
    """What is known of how a file writes its numbers.

    Attributes:
        decimal: The decimal mark, if the user named it.
        separator: The field separator of a text file.
        seen: The marks that are surely decimal in some cell of the first rows.
        borrowed: `decimal` was named for another file, so it only settles what this one leaves in doubt.
    """

    decimal: str | None = None
    separator: str | None = None
    seen: frozenset[str] = frozenset()
    borrowed: bool = False


def decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """Return the marks that can only be decimal in one of the cells."""
    plain = {cell.strip().rstrip("% ") for cell in cells}
    sure = [cell for cell in plain if not re.match(_EITHER, cell)]
    return frozenset(mark for mark, number in _SURELY_DECIMAL.items() if any(map(number.fullmatch, sure)))


def looks_like_number(cell: str) -> bool:
    """Tell whether a cell is a number in some country's spelling."""
    return _ANY_NUMBER.fullmatch(cell.strip()) is not None


def first_true(mask: pa.ChunkedArray) -> int | None:
    """Return the position of the first true value."""
    position = int(pc.index(mask, True).as_py())
    return None if position < 0 else position


def is_blank(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Mark the cells that are empty or say that there is no value."""
    return pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(text)), pa.array([*BLANKS, None], text.type))


def parse_numbers(text: pa.ChunkedArray, refuse: Refuse, style: NumberStyle) -> FloatArray:
    """Convert a column of text, with NaN for blanks. `refuse` raises the error for a position and a cause."""
    if style.borrowed and style.decimal is not None:
        return _with_borrowed_mark(text, refuse, style)
    if style.decimal == "." or (style.decimal is None and "," not in style.seen):
        with suppress(pa.ArrowInvalid):
            return _unless_thousands(_floats(text), text, ".", refuse, style)
    text = pc.if_else(is_blank(text), None, pc.utf8_trim_whitespace(text))
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = _plain_characters(text)
    if (truths := _truth_values(text)) is not None:
        return truths
    if pc.any(percent := pc.ends_with(text, "%")).as_py():
        return _shares(text, percent, refuse, style)
    return _marked_numbers(text, refuse, style)


def _with_borrowed_mark(text: pa.ChunkedArray, refuse: Refuse, style: NumberStyle) -> FloatArray:
    """Go by the cells, and by another file's mark only if they leave doubt and do not speak against it."""
    unaided = replace(style, decimal=None)
    if not style.seen or style.decimal in style.seen:
        with suppress(InputError):
            return parse_numbers(text, refuse, unaided)
        return parse_numbers(text, refuse, replace(style, borrowed=False))

    def refuse_without_flag(row: int, cause: str) -> NoReturn:
        fix = (
            "--decimal describes the pool and not this file, so remove the thousands separators, or write "
            "440 as 440.0"
        )
        refuse(row, cause.replace(_NAME_THE_MARK, fix))

    return parse_numbers(text, refuse_without_flag, unaided)


def _marked_numbers(text: pa.ChunkedArray, refuse: Refuse, style: NumberStyle) -> FloatArray:
    mark = style.decimal or _decimal_mark(text, refuse, style)
    if not _has(text, _OTHER_MARK[mark]):
        with suppress(pa.ArrowInvalid):
            values = _floats(pc.replace_substring(text, ",", ".") if mark == "," else text)
            return _unless_thousands(values, text, mark, refuse, style)
    return _floats(_ungrouped(text, mark, refuse))


def _truth_values(text: pa.ChunkedArray) -> FloatArray | None:
    """Return a column of TRUE and FALSE as 1 and 0, or None for any other column."""
    values = pc.index_in(pc.ascii_lower(text), pa.array(["false", "true"], text.type))
    return _floats(values) if values.null_count == text.null_count else None


def _shares(
    text: pa.ChunkedArray, percent: pa.ChunkedArray, refuse: Refuse, style: NumberStyle
) -> FloatArray:
    """Convert percentages, so that 21.3% is exactly what 0.213 would be."""
    values = _marked_numbers(pc.replace_substring_regex(text, r" ?%$", ""), refuse, style)
    if (bare := ~percent.fill_null(True).to_numpy() & (values != 0)).any():
        example = text[first_true(percent)].as_py()
        refuse(
            int(bare.argmax()),
            f"has no % sign, but {example[:40]!r} has one. Use the same format for the whole column",
        )
    digits = pa.array(values, mask=~np.isfinite(values)).cast(pa.string())
    shifted = pc.replace_substring_regex(digits, r"^([^e]*)$", r"\1e-2")
    has_exponent = pc.match_substring(digits, "e").fill_null(True).to_numpy(zero_copy_only=False)
    return np.where(has_exponent, values / 100, _floats(pa.chunked_array([shifted])))


def _unless_thousands(
    values: FloatArray, text: pa.ChunkedArray, mark: str, refuse: Refuse, style: NumberStyle
) -> FloatArray:
    """Return `values`, unless the column looks as if its thousands were grouped: 2.739 beside 440."""
    if style.decimal is not None:
        return values
    for cells in (text[:_FIRST_CELLS], text):  # The first cells clear nearly every column.
        marked = pc.match_substring(cells, mark)
        if not _all_doubtful(cells, marked):
            return values
    has_mark = marked.fill_null(False).to_numpy()
    grouped, small = abs(values[has_mark]), abs(values[~has_mark & np.isfinite(values) & (values != 0)])
    if not (grouped.size and small.size and grouped.min() < small.max() < 1000):
        return values  # Both readings put the items in one order, or thousands are not grouped.
    # Where the mark is decimal elsewhere, only a wide gap between the two kinds of cell speaks against it.
    usual = mark in style.seen or (mark, style.separator) == (".", ",")
    if not usual or (small.max() >= 100 and np.median(small) > np.median(grouped)):
        _refuse_ambiguous(int(has_mark.argmax()), mark, refuse)
    return values


def _all_doubtful(text: pa.ChunkedArray, marked: pa.ChunkedArray) -> bool:
    return bool(pc.all(pc.match_substring_regex(text.filter(marked), _EITHER), min_count=0).as_py())


def _refuse_ambiguous(row: int, mark: str, refuse: Refuse) -> NoReturn:
    refuse(row, f"is ambiguous: {mark!r} may mark decimals or thousands. {_NAME_THE_MARK}")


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


def _decimal_mark(text: pa.ChunkedArray, refuse: Refuse, style: NumberStyle) -> str:
    # Between commas, beside decimal points, "10,20" is a list and says nothing of the other columns.
    comma_seen = "," in style.seen and not ("." in style.seen and style.separator == ",")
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
            f"does not match the format of {text[min(comma, point)].as_py()!r} above it: one has a point "
            "and the other a comma. Use one format for the whole column, or name the decimal mark with "
            "--decimal",
        )
    mark = "," if commas else "."
    marked = pc.match_substring(text, mark)
    if first_true(pc.match_substring_regex(text, rf"^[+-]?\d{{1,3}}(\{mark}\d{{3}}){{2,}}$")) is not None:
        return _OTHER_MARK[mark]
    if commas and (comma_seen or style.separator == ";"):
        return ","
    if _all_doubtful(text, marked):
        _refuse_ambiguous(first_true(marked) or 0, mark, refuse)
    return mark


def _ungrouped(text: pa.ChunkedArray, mark: str, refuse: Refuse) -> pa.ChunkedArray:
    """Check every cell, and return it with a decimal point and no thousands separators."""
    group = f"[{_OTHER_MARK[mark]} ']"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    number = rf"(?i)^[+-]?(({whole}(\{mark}\d*)?|\{mark}\d+)(e[+-]?\d+)?|inf|infinity)$"
    if (bad := first_true(pc.invert(pc.match_substring_regex(text, number)))) is not None:
        written = " written with a decimal comma" if mark == "," else ""
        refuse(bad, f"is not a number{written}. Fix the cell, or delete the row if it is not an item")
    return pc.replace_substring(pc.replace_substring_regex(text, group, ""), ",", ".")
