"""A table that was read from a file, and that can say where each of its cells came from."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.checks import as_scores
from tcpr_plugins.base.errors import InputError, unknown_name
from tcpr_plugins.io.tables.header import name_key
from tcpr_plugins.io.tables.labels import LabelScale, refuse_words
from tcpr_plugins.io.tables.numbers import NumberStyle, first_true, parse_numbers


@dataclass(frozen=True)
class ReadOptions:
    """What a user may say about a file. Whatever is None is worked out from the file.

    With `borrowed`, `decimal` and `encoding` were said of another file, and only settle what is in doubt.
    """

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    quotes: str | None = None
    borrowed: bool = False

    @property
    def style(self) -> NumberStyle:
        """What the options say of numbers."""
        return NumberStyle(self.decimal, borrowed=self.borrowed)


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns. Those of text files and sheets stay text until they are asked for as numbers.

    Attributes:
        source: The file's name, for messages.
        names: The column names, trimmed. They may repeat, or be empty.
        columns: The cells, with null for an empty one.
        place: Describes where a row, counted from 0, stands in the file, such as "line 7".
        style: What is known of how text spells numbers.
        fractions: For a column of a sheet, the values of the cells that hold a number with decimals, and NaN
            for the others. No decimal mark applies to them.
    """

    source: str
    names: Sequence[str]
    columns: Sequence[pa.ChunkedArray]
    place: Callable[[int], str]
    style: NumberStyle = field(default_factory=NumberStyle)
    fractions: Mapping[int, FloatArray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def find(self, name: str) -> int | None:
        """Return the position of a column. Letter case and spaces count only if they tell two apart."""
        found = [column for column, have in enumerate(self.names) if have == name.strip()] or [
            column for column, have in enumerate(self.names) if name_key(have) == name_key(name)
        ]
        if len(found) > 1:
            listed = " and ".join(f"{column + 1} ({self.names[column]!r})" for column in found)
            raise InputError(f"{self.source}: {name!r} could mean columns {listed}. Rename one of them.")
        return found[0] if found else None

    def require(self, name: str, flag: str) -> int:
        """Return the position of the column that the option `flag` names."""
        column = self.find(name)
        if column is None:
            shown = [have[:100] if have.isprintable() else repr(have[:100]) for have in self.names[:40]]
            shown += ["..."] if len(self.names) > 40 else []
            raise InputError(f"{flag}: {unknown_name(f'column of {self.source}:', name, shown)}")
        return column

    def refuse(self, column: int, row: int, cause: str) -> NoReturn:
        """Raise the error for one cell."""
        cell = self.columns[column][row].as_py()
        shown = "the empty cell" if cell is None else repr(cell[:60] if isinstance(cell, str) else cell)
        raise InputError(f"{self.source}, {self.place(row)}, column {self.names[column]!r}: {shown} {cause}.")

    def labels(self, column: int) -> pa.ChunkedArray:
        """Return a column as it was typed, less the spaces around text."""
        cells = self.columns[column]
        if pa.types.is_dictionary(cells.type):
            cells = cells.cast(cells.type.value_type)
        return pc.utf8_trim_whitespace(cells) if is_text(cells) else cells

    def keys(self, column: int) -> pa.ChunkedArray:
        """Return a column of labels, none of which may be empty."""
        cells = self.labels(column)
        empty = pc.is_null(cells, nan_is_null=True)
        if is_text(cells):
            empty = pc.or_kleene(empty, pc.equal(cells, ""))
        if (row := first_true(empty)) is not None:
            self.refuse(column, row, "is not a query id. Fill it in on every row")
        return cells

    def numbers(self, column: int) -> FloatArray:
        """Return a column as floats, with NaN for blanks."""
        cells = self.columns[column]
        if pa.types.is_dictionary(cells.type):
            cells = self.labels(column)
        if is_text(cells):
            refuse, stored = partial(self.refuse, column), self.fractions.get(column)
            if stored is None:
                return parse_numbers(cells, refuse, self.style)
            is_stored = ~np.isnan(stored) & cells.is_valid().to_numpy()
            typed = parse_numbers(pc.if_else(is_stored, None, cells), refuse, self.style)
            return np.where(is_stored, stored, typed)
        try:
            return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(), dtype=np.float64)
        except pa.ArrowException as error:
            raise InputError(
                f"{self.source}: column {self.names[column]!r} holds {cells.type}. Convert it to numbers."
            ) from error

    def scores(self, column: int, *, blanks: bool = False, unlisted: bool = False) -> FloatArray:
        """Return a column of finite numbers.

        With `blanks`, an empty cell gives NaN and is no error. With `unlisted`, nor is minus infinity.
        """
        values = self.numbers(column)
        bad = np.isinf(values) if blanks else ~np.isfinite(values)
        if unlisted:
            bad &= values != -np.inf
        if bad.any():
            self.refuse(column, int(bad.argmax()), "is not a finite number. Fix the cell or delete the row")
        if np.fmax.reduce(np.abs(values), initial=0) >= 2**53:
            # Such integers may merge as floats, which `as_scores` refuses.
            with suppress(pa.ArrowInvalid):
                whole = self.labels(column).drop_null().cast(pa.int64()).to_numpy()
                as_scores(f"{self.source}: column {self.names[column]!r}", whole)
        return values

    def grades(self, column: int, scale: LabelScale, *, blanks: bool = False) -> FloatArray:
        """Return a column of labels as `scale` reads them. With `blanks`, an unjudged row gives NaN."""
        refuse = partial(self.refuse, column)

        def numbers(cells: pa.ChunkedArray) -> FloatArray:
            columns = [*self.columns[:column], cells, *self.columns[column + 1 :]]
            try:
                return replace(self, columns=columns).scores(column, blanks=True)
            except InputError:
                refuse_words(cells, refuse)
                raise

        if pa.types.is_nested(self.columns[column].type):
            return self.numbers(column)  # Which refuses it.
        values = scale.values(self.labels(column), numbers, refuse)
        if not blanks and (blank := np.isnan(values)).any():
            cause = "counts as not judged" if scale.blank else "is not a finite number"
            refuse(int(blank.argmax()), f"{cause}. Give the row a label")
        return values


def is_text(cells: pa.ChunkedArray) -> bool:
    """Tell whether a column holds strings."""
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def text_columns(rows: Sequence[Sequence[str]], width: int) -> list[pa.ChunkedArray]:
    """Turn rows of text into `width` columns, with null for what is empty or left out."""
    filled = min(width, max(map(len, rows), default=0))
    columns = [
        pa.chunked_array([pa.array([row[i] or None if i < len(row) else None for row in rows], pa.string())])
        for i in range(filled)
    ]
    return columns + [pa.chunked_array([pa.nulls(len(rows), pa.string())])] * (width - filled)


def arrow_copy(content: bytes | memoryview) -> pa.Buffer:
    """Copy bytes to Arrow's own memory: its threads may outlive an interpreter that stops at an error."""
    buffer = pa.allocate_buffer(len(content))
    memoryview(buffer).cast("B")[:] = content
    return buffer
