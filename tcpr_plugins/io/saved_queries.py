"""The stored forms of `QueryCalibrator` and `QueryIntervals`."""

from dataclasses import asdict
from typing import Any

import numpy as np

from tcpr_plugins.options import Options
from tcpr_plugins.queries.calibrator import QueryCalibrator
from tcpr_plugins.queries.cutoffs import Cutoff
from tcpr_plugins.queries.input import QueryIds, QueryOptionKeywords
from tcpr_plugins.queries.result import QueryIntervals

CALIBRATOR_VERSION = 1
INTERVALS_VERSION = 1

_COLUMNS = ("lower", "upper", "predicted_rank", "scores")


def calibrator_to_content(calibrator: QueryCalibrator) -> dict[str, Any]:
    """Return the cutoffs and what they mean. The model and the calibration rows stay out."""
    cutoffs = [cutoff._asdict() for cutoff in calibrator._cutoffs]
    return {**_shared(calibrator), "cutoffs": cutoffs, "model": calibrator._model_facts}


def calibrator_from_content(content: dict[str, Any], version: int) -> QueryCalibrator:
    """Undo `calibrator_to_content`."""
    options = Options.parse(**content["options"])
    cutoffs = tuple(Cutoff(float(band["threshold"]), float(band["depth"])) for band in content["cutoffs"])
    if len(cutoffs) != len(options.bands or ()) + 1:
        raise ValueError("it does not hold one cutoff for each band")
    least = 0 if options.score in ("rank", "value") else -np.inf
    if not all(threshold >= least and 0 < depth <= 1 for threshold, depth in cutoffs):
        raise ValueError("it holds a cutoff that is out of range")
    return QueryCalibrator(options, int(content["calibration_queries"]), cutoffs, dict(content["model"]))


def intervals_to_content(result: QueryIntervals) -> dict[str, Any]:
    """Return everything that the result's methods need."""
    columns = {name: getattr(result, name) for name in _COLUMNS}
    return {**_shared(result), **columns, **result._queries._asdict(), "index": result._index}


def intervals_from_content(content: dict[str, Any], version: int) -> QueryIntervals:
    """Undo `intervals_to_content`."""
    queries = QueryIds(content["ids"], content["codes"])
    if any(content[name].shape != queries.codes.shape for name in _COLUMNS):
        raise ValueError("its arrays differ in length")
    if not np.array_equal(np.unique(queries.codes), np.arange(len(queries.ids))):
        raise ValueError("its query ids do not match its rows")
    return QueryIntervals(
        Options.parse(**content["options"]),
        int(content["calibration_queries"]),
        **{name: content[name] for name in _COLUMNS},
        _queries=queries,
        _index=content["index"],
    )


def _shared(value: QueryCalibrator | QueryIntervals) -> dict[str, Any]:
    options = asdict(value.options)
    return {
        "options": {name: options[name] for name in QueryOptionKeywords.__annotations__},
        "calibration_queries": value.calibration_queries,
    }
