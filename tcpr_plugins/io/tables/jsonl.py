"""JSON Lines: an object for each item, one a line.

Arrow parses a file whose first lines show all its keys and their types. Left to infer them, it would turn
ids into dates and floats. Python's `json` module gives line numbers, and takes over for the other files.
"""

import io
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.json

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.limits import check_cells
from tcpr_plugins.io.tables.header import HEAD_ROWS
from tcpr_plugins.io.tables.numbers import NumberStyle
from tcpr_plugins.io.tables.table import Table, arrow_copy

_TYPES = {
    frozenset({str}): pa.string(),
    frozenset({bool}): pa.bool_(),
    frozenset({int}): pa.int64(),
    frozenset({float}): pa.float64(),
    frozenset({int, float}): pa.float64(),
    frozenset(): pa.float64(),
}
_Cells = dict[str, dict[int, Any]]
"""For each key, its values by row. Nulls are left out."""


def is_json(text: bytes) -> bool:
    """Tell text that begins with a JSON object, or with a list of them, perhaps below a remark."""
    return (
        re.match(rb'(?:\s*+(?:#|//|```)[^\n]*+\n)*+\s*+(\[\s*+)?\{\s*+("(?:[^"\\]|\\.)*+"\s*+:|\})', text)
        is not None
    )


def read_json_lines(text: bytes, source: str, style: NumberStyle) -> Table:
    """Read UTF-8 text. A key that a line leaves out is blank there, and a nested value is its JSON text."""
    if re.match(rb"\s*\[", text):
        raise InputError(
            f"{source} is one JSON list. Write an object on each line: to_json(orient='records', lines=True) "
            "in pandas, or jq -c '.[]'."
        )
    table = _parse_regular(text, source)
    if table is None:
        cells, count = _gathered(_lines(text), source, len(text))
        table = pa.table({name: _column(values, count) for name, values in cells.items()})

    def place(row: int) -> str:
        return f"line {next(islice(_lines(text), row, None))[0]}"

    return Table(source, [name.strip() for name in table.column_names], table.columns, place, style)


def _lines(text: bytes) -> Iterator[tuple[int, bytes]]:
    return ((number, line) for number, line in enumerate(io.BytesIO(text), start=1) if line.strip())


def _parse_regular(text: bytes, source: str) -> pa.Table | None:
    head, _ = _gathered(islice(_lines(text), HEAD_ROWS), source, len(text))
    types = {name: _type(values) for name, values in head.items()}
    if any(kind is None for kind in types.values()):
        return None
    check_cells(source, text.count(b"\n"), len(types), len(text))
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(arrow_copy(text)),
            pyarrow.json.ReadOptions(block_size=2**23),
            pyarrow.json.ParseOptions(pa.schema(types), unexpected_field_behavior="error"),
        )
        table.validate(full=True)
    except pa.ArrowException:
        return None
    # Arrow also takes several objects on one line, and a line that says null.
    return table if len(table) == len(re.findall(rb"(?m)^[ \t]*\{", text)) else None


def _gathered(lines: Iterable[tuple[int, bytes]], source: str, size: int) -> tuple[_Cells, int]:
    """Return the values of some lines, and the number of lines."""
    cells: _Cells = {}
    decoder, count = json.JSONDecoder(object_pairs_hook=_without_repeats), 0
    for number, line in lines:
        try:
            item = decoder.decode(line.decode())
            if not isinstance(item, dict):
                raise ValueError("it is another kind of value")
            if b"\\u" in line:  # Half of a surrogate pair is valid JSON, but no text.
                json.dumps(item, ensure_ascii=False).encode()
        except (ValueError, RecursionError) as error:
            cause = (
                "it nests too deeply" if isinstance(error, RecursionError) else getattr(error, "msg", error)
            )
            raise InputError(
                f"{source}, line {number}: it is not one whole JSON object ({cause}). Give each item an "
                "object on a line of its own."
            ) from error
        for name, value in item.items():
            values = cells.setdefault(name, {})
            if value is not None:
                values[count] = value
        count += 1
        if count % 1000 == 0:
            check_cells(source, count, len(cells), size)
    check_cells(source, count, len(cells), size)
    return cells, count


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    item = dict(pairs)
    if len(item) < len(pairs):
        raise ValueError("a key is repeated")
    return item


def _type(values: dict[int, Any]) -> pa.DataType | None:
    return _TYPES.get(frozenset(map(type, values.values())))


def _column(values: dict[int, Any], count: int) -> pa.Array:
    cells = list(map(values.get, range(count)))
    if (kind := _type(values)) is not None:
        with suppress(OverflowError, pa.ArrowInvalid):  # As text, a long integer keeps all its digits.
            return pa.array(cells, kind)
    texts = [c if c is None or isinstance(c, str) else json.dumps(c, ensure_ascii=False) for c in cells]
    return pa.array(texts, pa.string())
