"""Label the cells of wide tables, so that site.css can stack them on a narrow screen."""

import re
from html import escape, unescape
from itertools import cycle

_MOST_COLUMNS = 2  # With more, a phone has to break names in the middle.


def on_page_content(html: str, **_: object) -> str:
    return re.sub(r"<table>.*?</table>", lambda table: _labelled(table[0]), html, flags=re.DOTALL)


def _labelled(table: str) -> str:
    headings = re.findall(r"<th\b[^>]*>(.*?)</th>", table, flags=re.DOTALL)
    if len(headings) <= _MOST_COLUMNS:
        return table
    labels = cycle(escape(unescape(re.sub(r"<[^>]+>", "", heading))) for heading in headings)
    table = re.sub(r"<td\b", lambda _: f'<td data-label="{next(labels)}"', table)
    # Not a class, because the theme styles only tables that have none.
    return table.replace("<table>", "<table data-wide>", 1)
