"""Where could this item really rank? Rank intervals with a finite-sample guarantee."""

from types import FunctionType

from tcpr_plugins import _old_paths  # noqa: F401
from tcpr_plugins.audit.calibrator import DistillationCalibrator
from tcpr_plugins.audit.findings import StudentAudit
from tcpr_plugins.audit.planning import Plan, plan
from tcpr_plugins.audit.result import Audit
from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.errors import CalibrationWarning, InputError
from tcpr_plugins.base.version import __version__
from tcpr_plugins.core.envelopes import Envelope
from tcpr_plugins.counts.calls import IntervalRule, from_counts
from tcpr_plugins.counts.score_counts import ScoreCounts
from tcpr_plugins.loading import load
from tcpr_plugins.options import Options
from tcpr_plugins.plugin_api import (
    Bands,
    ConformityScore,
    FilePath,
    GroupSizes,
    Ids,
    Items,
    Labels,
    Model,
    Pool,
    Rows,
    Scores,
    adapter_options,
    align_columns,
    as_features,
    blaming,
    check_adapter,
    check_integer,
    collected_warnings,
    column_names,
    count_rows,
    hookimpl,
    is_instance,
    keywords_for,
    module_weights,
    overridden_methods,
    plugin_manager,
    read_model_file,
    same_column_order,
    shows_options,
    take_rows,
    warn,
    warn_if_misaligned,
)
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.plugins.envelopes import envelope
from tcpr_plugins.plugins.models import load_model, value_algorithm
from tcpr_plugins.pool.calls import from_scores, rank_intervals
from tcpr_plugins.pool.result import RankBounds, RankIntervals
from tcpr_plugins.queries.calibrator import QueryCalibrator, calibrate_queries
from tcpr_plugins.queries.depth import RerankDepth, rerank_depth
from tcpr_plugins.queries.depth_evaluation import DepthEvaluation
from tcpr_plugins.queries.evaluation import QueryEvaluation
from tcpr_plugins.queries.result import QueryIntervals
from tcpr_plugins.queries.runs import read_trec
from tcpr_plugins.results.evaluation import Evaluation, SliceCoverage
from tcpr_plugins.selection.call import top_k
from tcpr_plugins.selection.result import TopK
from tcpr_plugins.teacher.draw import sample_positions
from tcpr_plugins.training.monitor import Monitor

__all__ = [
    "Audit",
    "AuditTerms",
    "Bands",
    "CalibrationWarning",
    "ConformityScore",
    "DepthEvaluation",
    "DistillationCalibrator",
    "Envelope",
    "Evaluation",
    "FilePath",
    "GroupSizes",
    "Ids",
    "InputError",
    "IntervalRule",
    "Items",
    "Labels",
    "Model",
    "Monitor",
    "Options",
    "Plan",
    "Pool",
    "QueryCalibrator",
    "QueryEvaluation",
    "QueryIntervals",
    "RankBounds",
    "RankIntervals",
    "RerankDepth",
    "Rows",
    "ScoreCounts",
    "Scores",
    "SliceCoverage",
    "StudentAudit",
    "TopK",
    "ValueAlgorithm",
    "__version__",
    "adapter_options",
    "align_columns",
    "as_features",
    "blaming",
    "calibrate_queries",
    "check_adapter",
    "check_integer",
    "collected_warnings",
    "column_names",
    "count_rows",
    "envelope",
    "from_counts",
    "from_scores",
    "hookimpl",
    "is_instance",
    "keywords_for",
    "load",
    "load_model",
    "module_weights",
    "overridden_methods",
    "plan",
    "plugin_manager",
    "rank_intervals",
    "read_model_file",
    "read_trec",
    "rerank_depth",
    "same_column_order",
    "sample_positions",
    "shows_options",
    "take_rows",
    "top_k",
    "value_algorithm",
    "warn",
    "warn_if_misaligned",
]

# Pickles, tracebacks and help() then name the public place, which stays when files move.
for _value in map(globals().get, __all__):
    if isinstance(_value, type | FunctionType):
        _value.__module__ = __name__
