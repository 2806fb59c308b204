"""A rerank depth in words: its promise, or why there is none, and the facts that go with it."""

import math

from tcpr_plugins.base.messages import option
from tcpr_plugins.core.queries.depth import fewest_for_metric
from tcpr_plugins.options import Options
from tcpr_plugins.queries.rerank.facts import DepthFacts
from tcpr_plugins.queries.targets import targets_name
from tcpr_plugins.results.wording import percent, promise

_MANY_TIED = 0.05
_INDEPENDENT = "new and calibration queries are drawn independently from one source"


def guarantee(found: DepthFacts) -> str:
    """State what the depth promises, or why there is none."""
    if found.depth is None:
        obstacle = _metric_obstacle(found) if found.metric else _recall_obstacle(found)
        return f"No depth is certified, so keep every item: {obstacle}."
    claim, conditions = _metric_promise(found) if found.metric else _recall_promise(found)
    claim = f"Rerank the first {found.depth:,} of each new query's items: {claim}"
    return promise(claim, *conditions, *found.teacher_conditions)


def notes(found: DepthFacts) -> list[str]:
    """Return the facts that go with the guarantee."""
    lines, name, depth = [], targets_of(found), found.depth
    queries = f"In the {found.calibration_queries:,} calibration queries"
    if found.metric:
        certified = "" if depth is None else f", {found._at(depth):.4f} at that depth"
        return [
            f"{queries}, {found.metric} is {found.first_stage:.4f} with no reranking{certified} and "
            f"{found._curve[-1]:.4f} with all of it. It is highest, {found._curve.max():.4f}, at a depth of "
            f"{max(int(found._curve.argmax()) + 1, found.k or 1):,}."
        ]
    if depth is not None:
        lines.append(f"{queries}, that depth keeps {found._at(depth):.1%} of the {name}.")
    elif found.estimated_depth:
        lines.append(f"An estimate, with no guarantee, is a depth of {found.estimated_depth:,}.")
    if found.queries_left_out:
        lines.append(f"Queries left out, as they have no {name}: {found.queries_left_out:,}.")
    if found.missing:
        lines.append(
            f"The lists lack {found.missing_targets:,} of the {name} ({found.missing:.1%} of a query's, on "
            "average), which count as misses at every depth."
        )
    return lines


def targets_of(found: DepthFacts) -> str:
    """Name the targets of a depth for recall, to follow "its"."""
    name = targets_name(found.k, found.relevant, found.options)
    return f"{name} of the judged items" if found.judged_only and found.k else name


def tied_clause(share: float, options: Options) -> str:
    """Say that the rule for ties chose a share of the targets, unless it is small."""
    how = "at random" if options.ties == "random" else "in the model's favour"
    return f"ties between equal labels chose {share:.0%} of those targets, {how}" * (share >= _MANY_TIED)


def ungraded_clause(graded: int) -> str:
    """Say what a metric means when the grades stop early."""
    return f"items beyond the first {graded:,} have no grades, and count as not relevant"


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
    return ["each list stops, at the latest, where its measuring would have stopped in calibration"]


def _recall_promise(found: DepthFacts) -> tuple[str, list[str]]:
    kept = f"at least {percent(found.recall or 0)} of its {targets_of(found)}"
    if found.measured_items:
        kept += f" among its {_first_items(*found.measured_items)}, which are all that the truth covers"
    if found.relevant is not None:
        kept += " (where it has any)"
    if tied := tied_clause(found.tied_targets, found.options):
        kept += f", but {tied}"
    if found.confidence is None:
        claim, conditions = f"on average that keeps {kept}", ["new and calibration queries are drawn alike"]
    else:
        claim = f"with {percent(found.confidence)} confidence, that keeps on average {kept}"
        conditions = [_INDEPENDENT]
    conditions += ["the model never trained on either", *_measured_alike(found)]
    if not found.missing and not found.measured_items:
        conditions.append(
            f"the targets are those within its list, of {found.list_size:,.0f} items on average"
        )
    elif found.missing and found.confidence is None:
        conditions.append(
            "a calibration that finds no depth, as lists lack targets, counts as losing nothing"
        )
    if found.k and found.options.ties != "raise":
        rule = "at random" if found.options.ties == "random" else "as the model orders them"
        conditions.append(f"equal labels are ordered {rule}")
    return claim, conditions


def _metric_promise(found: DepthFacts) -> tuple[str, list[str]]:
    whole = f"whole list, of {found.list_size:,.0f} items on average"
    if found.measured_items:
        whole = _first_items(*found.measured_items)
    least = "" if found.relevant is None else f" (grades from {found.relevant:.12g} being relevant)"
    claim = (
        f"with {percent(found.confidence or 0)} confidence, the mean {found.metric}{least} is then at most "
        f"{found.max_loss:.10g} below that of reranking its {whole}"
    )
    if found.graded_items:
        claim += f", but {ungraded_clause(found.graded_items)}"
    ties = f"ties in either score are broken {'by falling docno' if found.by_docno else 'at random'}"
    gaps = "items that the reranker fails to score rank last" * (found.unscored_items > 0)
    return claim, [_INDEPENDENT, "neither model trained on either", *_measured_alike(found), ties, gaps]


def _too_few(found: DepthFacts, wanted: str) -> str:
    count = found.calibration_queries
    return f"{count:,} calibration {'query is' if count == 1 else 'queries are'} too few for {wanted}"


def _metric_obstacle(found: DepthFacts) -> str:
    max_loss, confidence = found.max_loss or 0, found.confidence or 0
    wanted = f"a loss of at most {max_loss:.10g} in {found.metric} with {percent(confidence)} confidence"
    estimate = f"An estimate, with no guarantee, is a depth of {found.estimated_depth:,}"
    if (fewest := fewest_for_metric(max_loss, confidence)) is None:
        return f"{wanted} would take many millions of queries; raise {option('max_loss')}. {estimate}"
    needed = "Many millions of" if found.queries_needed is None else f"About {found.queries_needed:,}"
    depth = "it" if found._depth_in_reach == found.estimated_depth else f"one of {found._depth_in_reach:,}"
    sooner = f". A greater depth takes fewer, but at least {fewest:,}"
    sooner *= (found.queries_needed or math.inf) > 1.1 * fewest
    return f"{_too_few(found, wanted)}. {estimate}. {needed} such queries would certify {depth}{sooner}"


def _recall_obstacle(found: DepthFacts) -> str:
    name, wanted = targets_of(found), f"a recall of {percent(found.recall or 0)}"
    if found.confidence is not None:
        wanted += f" with {percent(found.confidence)} confidence"
    if found.calibration_queries == 0:
        return f"no calibration query has any {name}; check {option('relevant')} and the labels"
    lacking = f"the lists lack {found.missing:.1%} of the {name} at any depth"
    if found.queries_needed is None and found.missing:
        cure = f"ask for a recall well below {1 - found.missing:.1%}, or retrieve longer lists"
        return f"{lacking}, which rules out {wanted}; {cure}"
    if found.queries_needed is None:
        return f"{wanted} would take many millions of queries; lower the recall"
    have, enough = _too_few(found, wanted), f"{found.queries_needed:,} would do"
    if found.queries_left_out:
        enough += f", not counting those that have no {name} ({found.queries_left_out:,} here)"
    return f"{have}, as {lacking}; about {enough}" if found.missing else f"{have}, and {enough}"
