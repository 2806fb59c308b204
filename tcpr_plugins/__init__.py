"""Where could this item really rank? Rank intervals with a finite-sample guarantee."""

from tcpr_plugins import _old_paths, plugin_api  # noqa: F401
from tcpr_plugins.audit.calibrator import DistillationCalibrator
from tcpr_plugins.audit.findings import StudentAudit
from tcpr_plugins.audit.plan import Plan, plan
from tcpr_plugins.audit.result import Audit
from tcpr_plugins.base.errors import CalibrationWarning, InputError
from tcpr_plugins.base.version import __version__
from tcpr_plugins.core.envelope.exact import Envelope
from tcpr_plugins.loading import load
from tcpr_plugins.options import Options
from tcpr_plugins.plugin_api import *  # noqa: F403
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.plugins.envelopes import envelope
from tcpr_plugins.plugins.models import load_model, value_algorithm
from tcpr_plugins.pool.calls import from_scores, rank_intervals
from tcpr_plugins.pool.result import RankBounds, RankIntervals
from tcpr_plugins.queries.calibrator import QueryCalibrator, calibrate_queries
from tcpr_plugins.queries.depth import RerankDepth, rerank_depth
from tcpr_plugins.queries.evaluation import QueryEvaluation
from tcpr_plugins.queries.rerank.evaluation import DepthEvaluation
from tcpr_plugins.queries.result import QueryIntervals
from tcpr_plugins.queries.runs import read_trec
from tcpr_plugins.results.evaluation import Evaluation, SliceCoverage
from tcpr_plugins.selection.result import Selection, TopK
from tcpr_plugins.selection.select import select
from tcpr_plugins.selection.top_k import top_k
from tcpr_plugins.teacher.judge.judge import Judge
from tcpr_plugins.teacher.sampling import sample_positions
from tcpr_plugins.training.monitor import Monitor

__all__ = [
    "Audit",
    "CalibrationWarning",
    "DepthEvaluation",
    "DistillationCalibrator",
    "Envelope",
    "Evaluation",
    "InputError",
    "Judge",
    "Monitor",
    "Options",
    "Plan",
    "QueryCalibrator",
    "QueryEvaluation",
    "QueryIntervals",
    "RankBounds",
    "RankIntervals",
    "RerankDepth",
    "Selection",
    "SliceCoverage",
    "StudentAudit",
    "TopK",
    "ValueAlgorithm",
    "__version__",
    "calibrate_queries",
    "envelope",
    "from_scores",
    "load",
    "load_model",
    "plan",
    "rank_intervals",
    "read_trec",
    "rerank_depth",
    "sample_positions",
    "select",
    "top_k",
    "value_algorithm",
]
__all__ += plugin_api.__all__


def __dir__() -> list[str]:
    """Keep the helpers for plugin authors, and the private modules, out of tab completion."""
    return [*(name for name in globals() if name.startswith("__")), *set(__all__) - set(plugin_api.__all__)]


for _name in __all__:
    plugin_api.publish(__name__)(globals()[_name])
