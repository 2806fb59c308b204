"""What the author of an adapter, a score or a distributed engine builds on.

Every name here is also importable from `tcpr_plugins`, though `dir` does not list it there.
"""

from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.aliases import Bands, FilePath, GroupSizes, Ids, Labels, Model, Rows, Scores
from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import blaming, collected_warnings, warn, warning_once
from tcpr_plugins.base.imported import is_instance
from tcpr_plugins.base.messages import Message
from tcpr_plugins.base.public import publish
from tcpr_plugins.base.signatures import keywords_for, shows_options
from tcpr_plugins.core.scores import ConformityScore, Items, Pool
from tcpr_plugins.counts.calls import IntervalRule, from_counts
from tcpr_plugins.counts.score_counts import ScoreCounts
from tcpr_plugins.inputs.columns import align_columns, column_names, same_column_order
from tcpr_plugins.inputs.features import as_features
from tcpr_plugins.inputs.rows import count_rows, take_rows, warn_if_misaligned
from tcpr_plugins.io.model_files import read_model_file
from tcpr_plugins.plugins.algorithms import adapter_options
from tcpr_plugins.plugins.conformance import check_adapter
from tcpr_plugins.plugins.hookspecs import hookimpl
from tcpr_plugins.plugins.overrides import overridden_methods
from tcpr_plugins.plugins.registry import plugin_manager
from tcpr_plugins.plugins.weights import module_weights

__all__ = [
    "AuditTerms",
    "Bands",
    "ConformityScore",
    "FilePath",
    "GroupSizes",
    "Ids",
    "IntervalRule",
    "Items",
    "Labels",
    "Message",
    "Model",
    "Pool",
    "Rows",
    "ScoreCounts",
    "Scores",
    "adapter_options",
    "align_columns",
    "as_features",
    "blaming",
    "check_adapter",
    "check_integer",
    "collected_warnings",
    "column_names",
    "count_rows",
    "from_counts",
    "hookimpl",
    "is_instance",
    "keywords_for",
    "module_weights",
    "overridden_methods",
    "plugin_manager",
    "publish",
    "read_model_file",
    "same_column_order",
    "shows_options",
    "take_rows",
    "warn",
    "warn_if_misaligned",
    "warning_once",
]
