"""A rerank depth in words: its promise, or why there is none, and the facts that go with it."""

import math

from tcpr_plugins.base.messages import option
from tcpr_plugins.core.queries.depth import fewest_for_metric
from tcpr_plugins.options import Options
from tcpr_plugins.queries.rerank.facts import DepthFacts
from tcpr_plugins.queries.targets import targets_name
from tcpr_plugins.results.wording import percent, promise, tie_rule

_MANY_TIED = 0.05
_INDEPENDENT = "new queries and calibration queries are drawn independently from the same distribution"


def guarantee(found: DepthFacts) -> str:
    """State what the depth promises, or why there is none."""
    if found.depth is None:
        obstacle = _metric_obstacle(found) if found.metric else _recall_obstacle(found)
        return f"No depth is certified, so keep every item. {obstacle}."
    claim, conditions = _metric_promise(found) if found.metric else _recall_promise(found)
    claim = f"Rerank the first {found.depth:,} items of each new query. {claim}"
    return promise(claim, *conditions, *found.teacher_conditions)


def notes(found: DepthFacts) -> list[str]:
    """Return the facts that go with the guarantee."""
    lines, name, depth = [], targets_of(found), found.depth
    queries = f"On the {found.calibration_queries:,} calibration queries"
    if found.metric:
        certified = "" if depth is None else f", {found._at(depth):.4f} at depth {depth:,}"
        return [
            f"{queries}, {found.metric} is {found.first_stage:.4f} with no reranking{certified} and "
            f"{found._curve[-1]:.4f} with full reranking. It peaks at {found._curve.max():.4f}, at depth "
            f"{max(int(found._curve.argmax()) + 1, found.k or 1):,}."
        ]
    if depth is not None:
        lines.append(f"{queries}, depth {depth:,} keeps {found._at(depth):.1%} of the {name}.")
    elif found.estimated_depth:
        lines.append(f"{_estimate(found)}.")
    if found.queries_left_out:
        lines.append(f"Queries left out because they have no {name}: {found.queries_left_out:,}.")
    if found.missing:
        lines.append(
            f"The lists miss {found.missing_targets:,} of the {name} ({found.missing:.1%} per query, on "
            "average). Those count as lost at every depth."
        )
    return lines


def targets_of(found: DepthFacts) -> str:
    """Name the targets of a depth for recall, to follow "its"."""
    name = targets_name(found.k, found.relevant, found.options)
    return f"{name} of the judged items" if found.judged_only and found.k else name


def tied_clause(share: float, options: Options) -> str:
    """Say that the rule for ties chose a share of the targets, unless it is small."""
    how = "at random" if options.ties == "random" else "in the model's favour"
    text = f"Many labels are equal, so {share:.0%} of those items were picked by breaking ties {how}"
    return text * (share >= _MANY_TIED)


def ungraded_clause(graded: int) -> str:
    """Say what a metric means when the grades stop early."""
    return f"Items after the first {graded:,} have no grades, so they count as not relevant"


def baseline(found: DepthFacts) -> str:
    """Name what a metric's loss is measured against."""
    return (
        f"reranking the {_first_items(*found.measured_items)}"
        if found.measured_items
        else "reranking everything"
    )


def _first_items(least: int, most: int) -> str:
    return f"first {most:,} items" if least == most else f"first {least:,} to {most:,} items"


def _measured_alike(found: DepthFacts) -> list[str]:
    if found.measured_items is None or len(set(found.measured_items)) == 1:
        return []
    measured = "reranked" if found.metric else "labelled"
    return [f"each new list is no longer than the part of it that would have been {measured} in calibration"]


def _sentences(*parts: str) -> str:
    return ". ".join(filter(None, parts))


def _recall_promise(found: DepthFacts) -> tuple[str, list[str]]:
    kept = f"at least {percent(found.recall or 0)} of a query's {targets_of(found)}"
    if found.measured_items:
        kept += f" among its {_first_items(*found.measured_items)}. The labels go no further than that"
    if found.confidence is None:
        claim = f"On average, they include {kept}"
        conditions = ["new queries are drawn in the same way as the calibration queries"]
    else:
        claim = f"With {percent(found.confidence)} confidence, they include on average {kept}"
        conditions = [_INDEPENDENT]
    untrained = "the model was not trained or tuned on any of these queries"
    if found._from_matrix and found.confidence is None:  # The proof for held-out clicks is on average only.
        untrained += (
            " (a recommender may be trained on the same users, if every user's labels were held out and "
            "the calibration users were picked at random after training; the guarantee is then about the "
            "other users' held-out labels)"
        )
    conditions += [untrained, *_measured_alike(found)]
    if not found.missing and not found.measured_items:
        conditions.append(
            f"only the items in a query's list count ({found.list_size:,.0f} on average), not items that "
            "were never retrieved"
        )
    elif found.missing and found.confidence is None:
        conditions.append(
            "the average counts a calibration that finds no depth as losing nothing, although the lists miss "
            "some of these items"
        )
    if found.k and found.options.ties != "raise":
        conditions.append(tie_rule(found.options))
    uncounted = "Queries with no such items are not counted" * (found.relevant is not None)
    is_unsaid = found.judged_only and not found.k and not found.measured_items
    unlabelled = "Some items have no label, and they are not counted even if they are relevant" * is_unsaid
    tied = tied_clause(found.tied_targets, found.options)
    return _sentences(claim, uncounted, unlabelled, tied), conditions


def _metric_promise(found: DepthFacts) -> tuple[str, list[str]]:
    whole = f"whole list ({found.list_size:,.0f} items on average)"
    if found.measured_items:
        whole = _first_items(*found.measured_items)
    claim = _sentences(
        f"With {percent(found.confidence or 0)} confidence, mean {found.metric} is then at most "
        f"{found.max_loss:.10g} lower than if you rerank the {whole}",
        "" if found.relevant is None else f"Grades of {found.relevant:.12g} or more count as relevant",
        ungraded_clause(found.graded_items) if found.graded_items else "",
    )
    untrained = "neither model was trained or tuned on any of these queries"
    ties = f"both models' tied scores are ordered {'by descending docno' if found.by_docno else 'at random'}"
    gaps = "items that the reranker fails to score are ranked last" * (found.unscored_items > 0)
    return claim, [_INDEPENDENT, untrained, *_measured_alike(found), ties, gaps]


def _estimate(found: DepthFacts) -> str:
    return f"The estimated depth, with no guarantee, is {found.estimated_depth:,}"


def _too_few(found: DepthFacts, wanted: str) -> str:
    count = found.calibration_queries
    return f"{count:,} calibration {'query is' if count == 1 else 'queries are'} too few to certify {wanted}"


def _metric_obstacle(found: DepthFacts) -> str:
    max_loss, confidence = found.max_loss or 0, found.confidence or 0
    wanted = f"a loss of at most {max_loss:.10g} in {found.metric} with {percent(confidence)} confidence"
    if (fewest := fewest_for_metric(max_loss, confidence)) is None:
        fix = f"Raise {option('max_loss')}"
        return _sentences(
            f"It would take many millions of queries to certify {wanted}", fix, _estimate(found)
        )
    needed = "many millions of" if found.queries_needed is None else f"about {found.queries_needed:,}"
    is_far = (found.queries_needed or math.inf) > 1.1 * fewest
    return _sentences(
        _too_few(found, wanted),
        _estimate(found),
        f"It would take {needed} similar queries to certify a depth of {found._depth_in_reach:,}",
        f"A larger depth needs fewer queries, but at least {fewest:,}" * is_far,
    )


def _recall_obstacle(found: DepthFacts) -> str:
    name, wanted = targets_of(found), f"a recall of {percent(found.recall or 0)}"
    if found.confidence is not None:
        wanted += f" with {percent(found.confidence)} confidence"
    if found.calibration_queries == 0:
        return f"No calibration query has any {name}. Check {option('relevant')} and the labels"
    lacking = f"even the whole lists miss {found.missing:.1%} of the {name}"
    if found.queries_needed is None and found.missing:
        fix = f"Ask for a recall well below {1 - found.missing:.1%}, or retrieve longer lists"
        return f"No depth can reach {wanted}, because {lacking}. {fix}"
    if found.queries_needed is None:
        return f"It would take many millions of queries to certify {wanted}. Lower the recall"
    have, enough = _too_few(found, wanted), f"{found.queries_needed:,} queries"
    if found.queries_left_out:
        enough += f", not counting those that have no {name} ({found.queries_left_out:,} here)"
    return (
        (f"{have}, because {lacking}. You need about {enough}")
        if found.missing
        else f"{have}. You need {enough}"
    )
