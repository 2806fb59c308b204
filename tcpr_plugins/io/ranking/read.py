"""Reading a run or qrels, whatever its form. The content tells the form, never the name."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import narwhals as nw

from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.messages import option
from tcpr_plugins.io.compression import PARQUET, ZIP
from tcpr_plugins.io.limits import check_lines
from tcpr_plugins.io.ranking.columns import NAMES, from_frame, from_records, from_table, has_id_names
from tcpr_plugins.io.ranking.listing import Listing, Origin
from tcpr_plugins.io.ranking.nested import from_dict, parse_json
from tcpr_plugins.io.ranking.trec import parse_lines
from tcpr_plugins.io.tables.jsonl import is_json
from tcpr_plugins.io.tables.read import parse_table, read_table
from tcpr_plugins.io.tables.table import ReadOptions
from tcpr_plugins.io.text import STANDARD_STREAM, as_utf8, display_name, read_bytes

_HEAD_BYTES, _HEAD_LINES = 10_000, 30
_FOR_TABLES = ("separator", "decimal", "sheet", "header_line", "quotes")


def read_listing(given: Any, role: str, layout: str | None, options: ReadOptions) -> Listing:
    """Read a path, a dict, a frame or records, as the argument `role`."""
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        return _read_file(path, Origin(role, display_name(path), layout), options)
    origin = Origin(role, role, layout)
    if isinstance(given, Mapping):
        return from_dict(given, origin)
    try:
        frame = nw.from_native(given, eager_only=True, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise InputError(f"{role} has two columns with the same name. Drop one.") from error
    if isinstance(frame, nw.DataFrame):
        return from_frame(frame, origin)
    if isinstance(given, Iterable) and not isinstance(given, bytes) and not hasattr(given, "read"):
        return from_records(given, origin)
    raise InputError(
        f"{role} must be a path, a dict {{query: {{document: score}}}}, a frame in memory or records, not a "
        f"{type(given).__name__}."
    )


def _read_file(path: Path, origin: Origin, options: ReadOptions) -> Listing:
    if path != STANDARD_STREAM and path.is_dir():
        return from_table(read_table(path, NAMES, options), origin)
    content = read_bytes(path, lines=False)  # JSON often has it all on one line.
    if not content.startswith((PARQUET, ZIP)):
        content = as_utf8(content, origin.name, options.encoding, lines=False)
        if not _is_table(content):
            if idle := [option(name) for name in _FOR_TABLES if getattr(options, name) is not None]:
                cause = (
                    f"{origin.name} is not a table with a header, so {', '.join(idle)} had no effect on it."
                )
                warn(cause, "idle_option", options=idle)
            if is_json(content[:_HEAD_BYTES]):
                return parse_json(content, origin, path.stat().st_size if path.is_file() else len(content))
            check_lines(origin.name, content)
            return parse_lines(content, origin)
        options = ReadOptions(**vars(options) | {"encoding": None})
    return from_table(parse_table(content, origin.name, NAMES, options)[0], origin)


def _is_table(text: bytes) -> bool:
    """Tell text with a header near its top, or with a JSON object on each line."""
    if is_json(text[:_HEAD_BYTES]):
        return re.match(rb"\s*+\{.*+(?:(?<=\})|(?<=\}\s))\s*+\{", text) is not None
    head = text[:_HEAD_BYTES].decode(errors="ignore").strip().splitlines()[:_HEAD_LINES]
    # A remark above TREC's lines may name their fields too.
    lines = (line for line in head if not line.lstrip().startswith("#"))
    return any(has_id_names(re.split(r'[\t,;|"]', line) + line.split()) for line in lines)
