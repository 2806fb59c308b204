"""A rerank depth from the queries that a paid teacher scores."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from tcpr_plugins.audit.report.notes import query_budget_advice
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import collected_warnings, warn
from tcpr_plugins.base.signatures import keywords_for
from tcpr_plugins.core.queries.depth import MOST_QUERIES, fewest_queries
from tcpr_plugins.inputs.query_ids import QueryIds
from tcpr_plugins.options import LOOSE_LEVELS, Options
from tcpr_plugins.queries.depth import RerankDepth, check_goal


def sampled_depth(
    student_scores: Callable[[], FloatArray],
    teacher_scores: Callable[[], FloatArray],
    queries: QueryIds,
    sampled: IntArray,
    goal: Mapping[str, Any],
) -> RerankDepth:
    """Check the options `goal`, then call the two models for the `sampled` rows, the teacher last."""
    qid = queries.ids[queries.codes[sampled]]

    def too_few(found: RerankDepth) -> str:
        if found.queries_needed is None or found.calibration_queries == 0:
            return found.guarantee
        drawn = found.calibration_queries + found.queries_left_out
        needed = math.ceil(found.queries_needed * drawn / found.calibration_queries)
        return f"{found.guarantee} {query_budget_advice(queries, sampled, needed)}".strip()

    options = Options(**keywords_for(Options, goal))
    *_, recall = check_goal(goal["k"], goal["relevant"], goal["recall"], options.confidence)
    fewest = fewest_queries(recall, options.confidence) or MOST_QUERIES
    if foreseen := query_budget_advice(queries, sampled, fewest):
        warn(f"Too few sampled queries to certify a depth: these levels need at least {fewest:,}. {foreseen}")

    scores, labels = student_scores(), teacher_scores()
    with collected_warnings() as heard:
        found = RerankDepth.from_scores(scores, labels, qid=qid, **goal)
    for message in heard:
        if message == found.guarantee and not foreseen:
            warn(too_few(found))
        elif message != found.guarantee and not message.startswith(LOOSE_LEVELS):
            warn(message)
    return found
