"""The module paths that pickles of release 0.1.0 name, and what each name is today.

Importing this file puts a stand-in for each vanished module in `sys.modules`, which is where pickle looks.
"""

import sys
from types import ModuleType
from typing import Any, NamedTuple

from tcpr_plugins import loading, options
from tcpr_plugins.audit import calibrator as auditing
from tcpr_plugins.audit import findings, settings
from tcpr_plugins.audit import result as audit_result
from tcpr_plugins.base import checks, errors, imported
from tcpr_plugins.core.envelope import exact
from tcpr_plugins.counts import calls as count_calls
from tcpr_plugins.counts import cell_pool, score_counts
from tcpr_plugins.inputs import columns, features, rows
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.io import model_files
from tcpr_plugins.plugins import models
from tcpr_plugins.pool import calibration_set, calls, in_memory, result
from tcpr_plugins.queries import calibrator, cutoffs
from tcpr_plugins.queries import evaluation as query_evaluation
from tcpr_plugins.queries import result as query_result
from tcpr_plugins.results import evaluation
from tcpr_plugins.teacher import sampling
from tcpr_plugins.teacher.cache import identity, store
from tcpr_plugins.training import monitor


class _Attributes:
    """Receives the attributes of a class that is gone, for its owner's `__setstate__` to read."""


class _IdsAndCodes(NamedTuple):
    ids: tuple[Any, ...]
    codes: Any


_REPLACED = {
    ("calibration.query_input", "QueryIds"): _IdsAndCodes,
    ("calibration.result", "QueryLayout"): _Attributes,
    ("calibration.sampling", "PoolQueries"): QueryIds,
    ("calibration.teacher", "Teacher"): _Attributes,
}
_MOVED: dict[str, list[Any]] = {
    "calibration.audit": [audit_result.Audit, findings.StudentAudit],
    "calibration.cache": [store.Cache],
    "calibration.counts": [count_calls.IntervalRule, count_calls._Table, count_calls.from_counts],
    "calibration.distillation": [auditing.DistillationCalibrator],
    "calibration.evaluation": [evaluation.Evaluation, evaluation.SliceCoverage],
    "calibration.identity": [identity.Identity],
    "calibration.monitor": [monitor.Monitor],
    "calibration.options": [options.Options],
    "calibration.pool": [calls.from_scores, calls.rank_intervals],
    "calibration.queries": [calibrator.QueryCalibrator, calibrator.calibrate_queries],
    "calibration.query_bands": [cutoffs.Cutoff],
    "calibration.query_evaluation": [query_evaluation.QueryEvaluation],
    "calibration.query_result": [query_result.QueryIntervals],
    "calibration.result": [result.RankBounds, result.RankIntervals],
    "calibration.sample": [calibration_set.Sample],
    "calibration.sampling": [sampling.sample_positions],
    "calibration.solved": [in_memory.SolvedPool],
    "calibration.terms": [settings.AuditTerms],
    "core.brackets": [cell_pool.CellPool],
    "core.cells": [score_counts.ScoreCounts],
    "core.checks": [checks.check_integer],
    "core.envelopes": [exact.Envelope],
    "core.errors": [errors.CalibrationWarning, errors.InputError, errors.warn],
    "io.saved": [loading.load],
    "plugins.algorithms": [models.load_model, models.value_algorithm],
    "plugins.columns": [columns.align_columns, columns.same_column_order],
    "plugins.features": [features.as_features],
    "plugins.model_files": [model_files.read_model_file],
    "plugins.rows": [rows.count_rows, imported.is_instance, rows.take_rows],
}


def _alias(path: str, name: str, value: Any) -> None:
    module = f"tcpr_plugins.{path}"
    setattr(sys.modules.setdefault(module, ModuleType(module)), name, value)


_alias("calibration", "__path__", [])
for _path, _values in _MOVED.items():
    for _value in _values:
        _alias(_path, _value.__name__, _value)
for (_path, _name), _value in _REPLACED.items():
    _alias(_path, _name, _value)
