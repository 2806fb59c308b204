"""Saving and loading results and calibrators."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

from tcpr_plugins.io import saved_intervals, saved_queries
from tcpr_plugins.io.archive import damaged, read_archive, write_archive
from tcpr_plugins.pool.result import RankIntervals
from tcpr_plugins.queries.calibrator import QueryCalibrator
from tcpr_plugins.queries.result import QueryIntervals


class _Format(NamedTuple):
    """`from_content` reads every version up to `version`, which is the one written."""

    type: type
    version: int
    to_content: Callable[[Any], dict[str, Any]]
    from_content: Callable[[dict[str, Any], int], Any]


_FORMATS = {
    "rank_intervals": _Format(
        RankIntervals, saved_intervals.VERSION, saved_intervals.to_content, saved_intervals.from_content
    ),
    "query_calibrator": _Format(
        QueryCalibrator,
        saved_queries.CALIBRATOR_VERSION,
        saved_queries.calibrator_to_content,
        saved_queries.calibrator_from_content,
    ),
    "query_intervals": _Format(
        QueryIntervals,
        saved_queries.INTERVALS_VERSION,
        saved_queries.intervals_to_content,
        saved_queries.intervals_from_content,
    ),
}


def save(value: object, path: str | os.PathLike[str]) -> None:
    """Write a result or calibrator to exactly `path`, whole or not at all."""
    kind, form = next((kind, form) for kind, form in _FORMATS.items() if isinstance(value, form.type))
    write_archive(path, kind, form.version, form.to_content(value))


def load(path: str | os.PathLike[str]) -> Any:
    """Read what a `save` method wrote, in this release or an earlier one. No code in the file is run."""
    kind, version, content = read_archive(path, {kind: form.version for kind, form in _FORMATS.items()})
    try:
        return _FORMATS[kind].from_content(content, version)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
