"""Quotes in a text table that do not follow the CSV standard."""

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.io.tables.numbers import looks_like_number

_DOUBLED = rb'"(?:[^"]|"")*"'
_BACKSLASHED = rb'"(?:[^"\\]|\\.)*"'


def with_standard_quotes(text: bytes, separator: str, style: str | None) -> bytes:
    r"""Rewrite the fields that a CSV parser would read without complaint, but not as they were meant.

    Those are `"24\" chair"`, as Spark and R write it, and `"Heroes" on vinyl`, which was never quoted.
    Every line keeps its number.
    """
    if style == "none" or b'"' not in text:
        return text
    gap = rb"\x%02x" % ord(separator)
    padding = b"" if separator == " " else b" *"
    if style != "backslash" and _all_fields(text, gap, rb'%b%b|[^"%b\n]*' % (padding, _DOUBLED, gap)):
        return text
    opening = rb"(?<![^%b\n])(%b)" % (gap, padding)
    backslashed = rb'%b%b|(?:[^"%b\n][^%b\n]*)?' % (padding, _BACKSLASHED, gap, gap)
    if style == "backslash" or (style is None and b'\\"' in text and _all_fields(text, gap, backslashed)):
        return re.sub(rb'(?s)%b"((?:[^"\\]++|\\.)*+)"' % opening, _unescaped, text)
    proper = rb'("(?:[^"]++|"")*+")%b(?=[%b\r\n]|\Z)' % (padding, gap)
    runs_on = rb'("[^"\n]*+"[^%b\r\n]++)' % gap
    return re.sub(rb"%b(?:%b|%b)" % (opening, proper, runs_on), _as_typed, text)


def joined_rows(cells: Sequence[str], separator: str) -> int | None:
    """Return the column in which two quotes that were only text seem to have made one record of several."""
    for column, cell in enumerate(cells):
        if "\n" not in cell:
            continue
        first, *middle, last = (line.split(separator) for line in cell.split("\n"))
        inner = [row for row in middle if "".join(row).strip()]
        rows = [[*cells[:column], *first], *inner, [*last, *cells[column + 1 :]]]
        if len(cells) < 2 or any(len(row) != len(cells) for row in rows):
            continue
        # Two lines of prose may have just the right number of commas, but not numbers between them.
        if separator == "\t" or len(rows) > 4 or any(map(_are_numbers, zip(*rows, strict=True))):
            return column
    return None


def _are_numbers(cells: Sequence[str]) -> bool:
    return all(map(looks_like_number, cells))


def _all_fields(text: bytes, gap: bytes, field: bytes) -> bool:
    """Tell whether every field has a form. Arrow's regular expressions take one quick pass for that."""
    pattern = rb"(?s)\A(?:(?:%b)(?:%b|\r?\n))*(?:%b)\z" % (field, gap, field)
    end = text.find(b"\n", text.rfind(b'"')) + 1 or len(text)  # Often only the header has quotes.
    offsets = pa.array([0, end], pa.int64()).buffers()[1]
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, pa.py_buffer(text)])
    return bool(pc.match_substring_regex(whole, pattern.decode())[0].as_py())


def _unescaped(field: re.Match[bytes]) -> bytes:
    parts = (part.replace(b'\\"', b'""') for part in field[2].split(b"\\\\"))
    return b'"%b"' % b"\\".join(parts)


def _as_typed(field: re.Match[bytes]) -> bytes:
    return field[2] or b'"%b"' % field[3].replace(b'"', b'""')
