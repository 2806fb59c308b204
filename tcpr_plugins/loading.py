"""From a saved file's kind to the class that reads it."""

import os
from typing import Any

from tcpr_plugins.io.saved.archive import damaged, read_archive
from tcpr_plugins.io.saved.stored import Stored
from tcpr_plugins.pool.result import RankIntervals
from tcpr_plugins.queries.calibrator import QueryCalibrator
from tcpr_plugins.queries.depth import RerankDepth
from tcpr_plugins.queries.result import QueryIntervals
from tcpr_plugins.selection.result import Selection, TopK

_CLASSES: tuple[type[Stored], ...] = (
    RankIntervals,
    QueryCalibrator,
    QueryIntervals,
    RerankDepth,
    Selection,
    TopK,
)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what a `save` method wrote, in this release or an earlier one. No code in the file is run.

    Args:
        path: The file.

    Returns:
        The result or calibrator that was saved.

    >>> tcpr.from_scores(range(50), range(50), [10.5, 30.5]).save("result.tcpr")
    >>> tcpr.load("result.tcpr").predicted_rank.tolist()
    [41.0, 20.0]
    """
    classes = {each._KIND: each for each in _CLASSES}
    kind, version, content = read_archive(path, {kind: each._VERSION for kind, each in classes.items()})
    try:
        return classes[kind]._from_content(content, version)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
