"""Results in words and as small tables."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.messages import counted
from tcpr_plugins.core.levels import exact
from tcpr_plugins.options import Options

Columns = Mapping[str, NDArray[Any]]

#: Stands for the name of a model when only its scores are known.
GIVEN = "given scores"
PREVIEW_ROWS = 5
TEXT_WIDTH = 100
_MOST_NAMES = 4
_BULLET = "- "
_LABEL_TIES = {
    "model": "where labels are equal, the model's order counts as the true order",
    "random": "where labels are equal, a random order counts as the true order",
    "raise": "no two labels are equal",
}
#: The same conditions where the labels are a teacher's scores.
TEACHER_TIES = {
    "model": "where the teacher's scores are equal, the student's order counts as the true order",
    "random": "where the teacher's scores are equal, a random order counts as the true order",
    "raise": "no two of the teacher's scores are equal",
}


def percent(share: float) -> str:
    """Write a level in full: a guarantee must not be rounded up."""
    return f"{100 * share:.{10 if share < 1 - 1e-9 else 15}g}%"


def chance(options: Options) -> str:
    """Open a guarantee with the sense in which it holds."""
    if options.confidence is None:
        return "On average"
    return f"With probability at least {percent(options.confidence)}"


def promise(claim: str, *conditions: str) -> str:
    """Write a guarantee: the claim, and under it a list of its conditions. Empty ones are left out.

    Give each as a clause with no full stop. `as_text` and `as_html` lay the result out.

    >>> print(promise("On average, 90% are kept", "the sample is random", "", "the model is fixed"))
    On average, 90% are kept. This holds if:
    - the sample is random
    - the model is fixed
    """
    given = list(filter(None, conditions))
    return f"\n{_BULLET}".join([f"{claim}. This holds if:", *given]) if given else f"{claim}."


def looser_levels(options: Options) -> str:
    """Say how to ask for less."""
    return "raise alpha" if options.confidence is None else "raise alpha or lower confidence"


def mean_width(relative_length: float) -> str:
    """Say how wide the intervals are."""
    return f"On average, an interval spans {relative_length:.1%} of the list."


def as_text(text: str, width: int, indent: str = "") -> str:
    """Wrap each line of a text to `width` columns, with the items of a list hanging."""
    hanging = (indent + "  " * line.startswith(_BULLET) for line in text.splitlines())
    return "\n".join(
        textwrap.fill(line, width, initial_indent=indent, subsequent_indent=rest, break_on_hyphens=False)
        for line, rest in zip(text.splitlines(), hanging, strict=True)
    )


def as_html(text: str) -> str:
    """Escape a text, and mark up its lines as paragraphs and lists."""
    parts = []
    for is_list, lines in groupby(html.escape(text).splitlines(), lambda line: line.startswith(_BULLET)):
        items = "".join(f"<li>{line[len(_BULLET) :]}</li>" if is_list else f"<p>{line}</p>" for line in lines)
        parts.append(f"<ul>{items}</ul>" if is_list else items)
    return "".join(parts)


def listed(names: Sequence[str]) -> str:
    """Quote some names, and count the rest."""
    quoted = [repr(str(name)) for name in names]
    if len(quoted) > _MOST_NAMES:
        quoted[_MOST_NAMES - 1 :] = [f"{len(quoted) - _MOST_NAMES + 1:,} others"]
    return joined(quoted)


def joined(words: Sequence[str]) -> str:
    """Write one or more words as "a, b and c"."""
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def shares_by_label(shares: Mapping[float, float]) -> str:
    """Write a share for each grade, as in "0: 4.0%, 1: 12.5%"."""
    return ", ".join(f"{label:g}: {share:.1%}" for label, share in shares.items())


def guarantee_sentence(options: Options, m: int, size: int | None, bands: int = 1) -> str:
    """State the guarantee for m new items in a pool of `size`, or in several queries if that is None.

    `bands` is the most bands that a pool has.
    """
    scopes = [*(["band"] if bands > 1 else []), *([] if size else ["query"])]
    items = f"the {m:,} new items"
    if scopes:
        items = f"the new items in a {' of a '.join(scopes)}. This applies to each {scopes[0]} separately"
    whole = whole_list(options, bands, "the whole list" if size else "a query's whole list")
    return promise(
        f"{chance(options)} over calibration samples and tie-breaks, the interval contains the true rank "
        f"({f'out of {size:,}' if size else 'within the query'}) for at least {percent(1 - options.alpha)} "
        f"of {items}{whole}",
        f"the calibration items are a uniformly random sample of {'the pool' if size else 'each query'}",
        "the calibration items were not used to train or choose the model, or to choose the options",
        *option_conditions(options),
    )


def tie_rule(options: Options) -> str:
    """Return the condition that says how equal labels are ordered."""
    return _LABEL_TIES[options.ties]


def option_conditions(options: Options) -> list[str]:
    """Return what any intervals' guarantee assumes of the rule for ties, and of a plugin's error measure."""
    contract = f"the error measure {options.score!r} follows the rules for a ConformityScore"
    return [tie_rule(options), "" if options.score in ("rank", "value") else contract]


def whole_list(options: Options, bands: int, whole: str) -> str:
    """Return the sentence that says what the guarantees of some bands imply for `whole`."""
    if bands == 1:
        return ""
    if options.confidence is None:
        return f". It applies to {whole} too"
    together = joint_confidence(options.confidence, bands)
    if 2 * together < 1:
        return f". It does not apply to {whole}"
    least = percent(float(together))
    return f". For all {bands} bands at once, and so for {whole}, the probability is at least {least}"


def joint_confidence(confidence: float, claims: int) -> Fraction:
    """Return the least chance that several claims hold at once, by the union bound."""
    return max(Fraction(0), 1 - claims * (1 - exact(confidence)))


def paragraphs(title: str, lines: list[str]) -> str:
    """Lay out a title and some paragraphs for a terminal."""
    return "\n".join([title, *(as_text(line, TEXT_WIDTH, "  ") for line in lines)])


def text_summary(title: str, lines: list[str], columns: Columns, total: int | None = None) -> str:
    """Lay out a title, some lines and the first rows of a table of `total` rows for a terminal."""
    cells, more = _preview(columns, total)
    widths = [max(len(row[column]) for row in cells) for column in range(len(columns))]
    table = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in cells]
    return "\n".join([paragraphs(title, lines), *(f"  {line}" for line in [*table, *more])])


def html_summary(title: str, lines: list[str], columns: Columns, total: int | None = None) -> str:
    """Lay out the same for a notebook."""
    cells, more = _preview(columns, total)
    rows = "".join(
        "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * PREVIEW_ROWS, cells, strict=False)
    )
    above, below = ("".join(map(as_html, part)) for part in (lines, more))
    return f"<div><b>{html.escape(title)}</b>{above}<table>{rows}</table>{below}</div>"


def _preview(columns: Columns, total: int | None) -> tuple[list[list[str]], list[str]]:
    firsts = [_cells(column[:PREVIEW_ROWS]) for column in columns.values()]
    hidden = (total or len(next(iter(columns.values())))) - len(firsts[0])
    more = [f"and {counted(hidden, 'more row')}"] * (hidden > 0)
    return [list(columns), *map(list, zip(*firsts, strict=True))], more


def _cells(values: NDArray[Any]) -> list[str]:
    """Write floats with the fewest digits, from four, that tell them apart; whole and half ranks in full."""
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    if (np.abs(values) < 1e15).all() and not (values % 0.5).any():
        return [f"{value:.1f}".removesuffix(".0") for value in values]
    for digits in range(4, 18):
        texts = [f"{value:#.{digits}g}".removesuffix(".") for value in values]
        if len(set(texts)) == np.unique(values).size:
            break
    return texts
