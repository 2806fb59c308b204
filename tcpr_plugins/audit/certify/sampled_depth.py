"""A rerank depth from the queries that a paid teacher scores."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from tcpr_plugins.audit.report.notes import with_query_budget
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import collected_warnings, warn
from tcpr_plugins.base.messages import Message
from tcpr_plugins.base.signatures import keywords_for
from tcpr_plugins.core.queries.depth import MOST_QUERIES, fewest_queries
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.options import Options
from tcpr_plugins.queries.depth import RerankDepth
from tcpr_plugins.queries.rerank.goal import check_goal


def sampled_depth(
    student_scores: Callable[[], FloatArray],
    teacher_scores: Callable[[], FloatArray],
    queries: QueryIds,
    sampled: IntArray,
    goal: Mapping[str, Any],
) -> RerankDepth:
    """Check the options `goal`, then call the two models for the `sampled` rows, the teacher last."""
    options = Options(**keywords_for(Options, goal))
    *_, recall = check_goal(goal["k"], goal["relevant"], goal["recall"], options.confidence)
    fewest, drawn = fewest_queries(recall, options.confidence) or MOST_QUERIES, queries.counts(sampled)[1]
    if drawn < fewest:
        text = (
            "Too few sampled queries to certify a depth. This recall and confidence need at least "
            f"{fewest:,}."
        )
        warn(with_query_budget(Message(text, "no_depth", needed=fewest), queries, sampled, fewest))

    scores, labels = student_scores(), teacher_scores()
    with collected_warnings() as heard:
        found = RerankDepth.from_scores(scores, labels, qid=queries.ids[queries.codes[sampled]], **goal)
    for message in heard:
        if message.code == "no_depth" and drawn >= fewest:
            usable, needed = found.calibration_queries, found.queries_needed or 0
            warn(with_query_budget(message, queries, sampled, usable and math.ceil(needed * drawn / usable)))
        elif message.code not in ("no_depth", "loose_levels"):
            warn(message)
    return found
