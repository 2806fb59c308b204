"""How large a file may be. A few megabytes can declare, or expand to, more than any machine holds."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tcpr_plugins.base.errors import InputError

MOST_COLUMNS = 100_000
LONGEST_LINE = 32_000_000

_USUAL_SIZE = 10**9
_USUAL_RATIO = 50
"""Real tables shrink to a third or a twentieth, so a large file may expand beyond `_USUAL_SIZE`."""
_BLANK_BYTES = 8
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}

_given: ContextVar[int | None] = ContextVar("max_size", default=None)


@contextmanager
def size_limit(size: str | None) -> Iterator[None]:
    """Let every file that the block reads expand to `size`, such as "8GB". None changes nothing."""
    token = _given.set(_given.get() if size is None else _bytes("--max-size", size))
    try:
        yield
    finally:
        _given.reset(token)


def check_size(source: str, expanded: float, stored: int) -> None:
    """Refuse a file of `stored` bytes that comes to too many in memory."""
    limit = _given.get()
    if limit is None and (size := os.environ.get("TCPR_MAX_SIZE")):
        limit = _bytes("TCPR_MAX_SIZE", size)
    limit = limit or max(_USUAL_SIZE, _USUAL_RATIO * stored)
    if expanded > limit:
        raise InputError(
            f"{source} expands to more than the limit of {_spelled(limit)}. If you trust it and have the "
            "memory, raise the limit with --max-size, such as --max-size 20GB, or with TCPR_MAX_SIZE."
        )


def check_columns(source: str, count: int) -> None:
    """Refuse a table that is too wide."""
    if count > MOST_COLUMNS:
        raise InputError(
            f"{source} has more than the limit of {MOST_COLUMNS:,} columns. Give each item a row, and leave "
            "out the columns that are not needed."
        )


def check_cells(source: str, rows: int, columns: int, stored: int) -> None:
    """Refuse a table of `stored` bytes that leaves its blank cells out, and is too large with them."""
    check_columns(source, columns)
    check_size(source, _BLANK_BYTES * rows * columns, stored)


def check_lines(source: str, text: bytes) -> None:
    """Refuse text with a line that is too long."""
    start = 0
    while len(text) - start > LONGEST_LINE:
        end = text.rfind(b"\n", start, start + LONGEST_LINE + 1)
        if end < 0:
            line = text.count(b"\n", 0, start) + 1
            raise too_long(f"{source}, line {line}")
        start = end + 1


def too_long(where: str) -> InputError:
    """Build the error for a line that is too long."""
    return InputError(
        f"{where}: a line is longer than the limit of {_spelled(LONGEST_LINE)}. "
        "Give each item a line of its own."
    )


def _bytes(setting: str, size: str) -> int:
    parts = re.fullmatch(r"(\d{1,20}(?:\.\d+)?) ?([kmgt]?)(?:i?b)?", size.strip().lower())
    if parts is None or (count := int(float(parts[1]) * _UNITS[parts[2]])) < 1:
        raise InputError(f"{setting} must be a size such as 500MB or 20GB, not {size!r}.")
    return count


def _spelled(count: int) -> str:
    unit = max((unit for unit, size in _UNITS.items() if size <= count), key=_UNITS.__getitem__)
    return f"{count / _UNITS[unit]:.4g} {unit.upper()}B"
