"""Results in words and as small tables."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from tcpr_plugins.options import Options

_MOST_NAMES = 4
_PREVIEW_ROWS = 5


def percent(share: float) -> str:
    """Write a level in full: a guarantee must not be rounded up."""
    return f"{100 * share:.10g}%"


def chance(options: Options) -> str:
    """Open a guarantee with the sense in which it holds."""
    if options.confidence is None:
        return "On average"
    return f"With probability at least {percent(options.confidence)}"


def listed(names: Sequence[str]) -> str:
    """Quote some names, and count the rest."""
    quoted = [repr(str(name)) for name in names]
    if len(quoted) > _MOST_NAMES:
        quoted[_MOST_NAMES - 1 :] = [f"{len(quoted) - _MOST_NAMES + 1:,} others"]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))


def guarantee_sentence(options: Options, m: int, size: int | None) -> str:
    """State the guarantee for m new items in a pool of `size`, or in several queries if that is None."""
    items, among = (
        (f"the {m:,} new items", f"all {size:,}") if size else ("the new items", "their query's items")
    )
    scopes = [*([] if size else ["query"]), *(["band"] if options.bands else [])]
    scope = f" in each {' and '.join(scopes)} taken on its own" if scopes else ""
    return (
        f"{chance(options)}, at least {percent(1 - options.alpha)} of {items}{scope} have their true rank "
        f"among {among} inside their interval, provided the calibration items are a random sample of the "
        "pool that the model never trained on."
    )


def text_summary(title: str, lines: list[str], columns: Mapping[str, NDArray[Any]]) -> str:
    """Lay out a title, some lines and the first rows of a table for a terminal."""
    cells, more = _preview(columns)
    widths = [max(len(row[column]) for row in cells) for column in range(len(columns))]
    table = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in cells]
    return "\n".join([title, *(f"  {line}" for line in [*lines, *table, *more])])


def html_summary(title: str, lines: list[str], columns: Mapping[str, NDArray[Any]]) -> str:
    """Lay out the same for a notebook."""
    cells, more = _preview(columns)
    rows = "".join(
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * _PREVIEW_ROWS, cells, strict=False)
    )
    above, below = ("".join(f"<p>{html.escape(line)}</p>" for line in part) for part in (lines, more))
    return f"<div><b>{html.escape(title)}</b>{above}<table>{rows}</table>{below}</div>"


def _preview(columns: Mapping[str, NDArray[Any]]) -> tuple[list[list[str]], list[str]]:
    heads = [[str(value) for value in column[:_PREVIEW_ROWS]] for column in columns.values()]
    hidden = len(next(iter(columns.values()))) - _PREVIEW_ROWS
    return [list(columns), *map(list, zip(*heads, strict=True))], [f"and {hidden:,} more rows"] * (hidden > 0)
