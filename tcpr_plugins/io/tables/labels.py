"""Labels that are not plain numbers: words in a given order, and a label that stands for "not judged"."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.io.tables.header import name_key
from tcpr_plugins.io.tables.numbers import BLANKS, Refuse, first_true, is_blank, looks_like_number

_FIRST_LABELS = 10_000
_MOST_WORDS = 20


@dataclass(frozen=True)
class LabelScale:
    """What a user may say about labels. Letter case does not count, nor how a number is spelled.

    Attributes:
        order: The labels from worst to best. They are read as 0, 1, 2 and so on.
        blank: The labels that mean "not judged".
    """

    order: tuple[str, ...] = ()
    blank: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        keys = [_key(label) for label in self.order]
        if len(keys) == 1 or "" in keys or len(set(keys)) < len(keys):
            raise InputError(
                "--label-order must list each label once, from worst to best, such as Bad,Fair,Good, "
                f"not {','.join(self.order)!r}."
            )
        if both := next((label for label in self.blank if _key(label) in keys), None):
            raise InputError(
                f"{both!r} is in --label-order and is a --blank-label too. Remove it from one of them."
            )

    def values(
        self, cells: pa.ChunkedArray, numbers: Callable[[pa.ChunkedArray], FloatArray], refuse: Refuse
    ) -> FloatArray:
        """Return labels as floats, with NaN for blanks. `numbers` converts those that need no order."""
        if not (self.order or self.blank):
            return numbers(cells)
        distinct = pc.unique(cells)
        keys = ["" if cell is None else _key(str(cell)) for cell in distinct.to_pylist()]
        codes = pc.index_in(cells, distinct).to_numpy()
        blank = {_key(label) for label in self.blank}
        if not self.order:
            unjudged = np.array([key in blank for key in keys], dtype=bool)[codes]
            return numbers(pc.if_else(unjudged, None, cells))
        grades: dict[str | float, float] = dict.fromkeys([*BLANKS, *blank], np.nan)
        grades |= {_key(label): grade for grade, label in enumerate(self.order)}
        values: FloatArray = np.array([grades.get(key, -1) for key in keys], dtype=np.float64)[codes]
        if (unknown := values < 0).any():
            refuse(
                int(unknown.argmax()),
                f"is not in --label-order {','.join(self.order)}. Add it there, or name it with "
                "--blank-label if it means that the item was not judged",
            )
        return values


def refuse_words(cells: pa.ChunkedArray, refuse: Refuse) -> None:
    """Name the fix for labels that are no numbers, if they are a few words or one word among numbers."""
    if not (pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)):
        return
    distinct = pc.unique(cells.filter(pc.invert(is_blank(cells))))[:_FIRST_LABELS].to_pylist()
    words = [
        label for label in distinct if not looks_like_number(label) and not isinstance(_key(label), float)
    ]
    if not words or len(words) > _MOST_WORDS:
        return
    row = first_true(pc.equal(cells, words[0])) or 0
    if len(words) == len(distinct):
        listed = ", ".join(repr(word[:40]) for word in words)
        refuse(row, f"is not a number. List the labels ({listed}) from worst to best in --label-order")
    refuse(row, "is not a number. Fix the cell, or name it with --blank-label if it means not judged")


def _key(label: str) -> str | float:
    """Return what two spellings of one label have in common, such as -1 and -1,0."""
    try:
        number = float(label.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return name_key(label)
    return "nan" if np.isnan(number) else number
