"""The budgets that an audit's demands need, worked out by the audit's own code."""

import functools
import math
from bisect import bisect_left
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from tcpr_plugins.audit.sampled_ranks import SampledRanks
from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.arrays import IntArray
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.core.levels import exact, smallest_calibration_size
from tcpr_plugins.core.scores import UnreadPool
from tcpr_plugins.core.top_k.pool_depth import perfect_pass_chance, smallest_depth_sample
from tcpr_plugins.options import Options
from tcpr_plugins.plugins.envelopes import MAX_CALIBRATION
from tcpr_plugins.pool.calibration_set import Sample
from tcpr_plugins.teacher.sampling import affordable_queries

# "Nearly every seed" is 99 in 100. Certified errors are skewed, so that takes 3 standard deviations.
_NEARLY_ALWAYS, _DEVIATIONS = 0.99, 3
# How many audits are simulated at each budget. A forecast's own sample is noisier than a few more would mend.
_PLAN_AUDITS, _FORECAST_AUDITS = 60, 10
_LARGEST_FORECAST = 60_000
_PRECISION = 0.01
_NO_ERRORS = np.zeros(1, np.int64)


def budget_for_alpha(terms: AuditTerms, start: int = 1) -> int:
    """Return the least budget from `start` that certifies any error short of the whole list.

    Like the functions below, it returns the pool's size if no budget will do.
    """
    options, size = Options(**terms.student_options), terms.size
    alpha = exact(options.alpha)

    def is_enough(budget: int) -> bool:
        return (
            smallest_calibration_size(size - budget, options.alpha, options.confidence, options.delta)
            <= budget
        )

    # A larger sample leaves fewer rows, of which fewer may miss. It helps only while that number stands.
    while start < size:
        allowed = math.floor(alpha * (size - start))
        last = size - max(1, math.ceil(allowed / alpha))
        if is_enough(last):
            return bisect_left(range(last), True, start, key=is_enough)
        start = last + 1
    return size


def budget_for_tolerance(terms: AuditTerms) -> int:
    """Return the least budget with which a perfect student meets the tolerance on nearly every seed."""
    error_at = functools.partial(_simulated_error, terms, _NO_ERRORS, _PLAN_AUDITS)
    most = min(terms.size - 1, MAX_CALIBRATION)
    return _least_budget(error_at, terms.tolerance, budget_for_alpha(terms), most) or terms.size


def budget_for_recall(terms: AuditTerms) -> int:
    """Return the least budget that certifies any depth."""
    assert terms.top_k is not None
    return smallest_depth_sample(terms.size, terms.top_k, terms.recall, terms.claim_risk)


def budget_for_max_depth(terms: AuditTerms) -> int:
    """Return the least budget with which a perfect student meets `max_depth` on nearly every seed."""

    def is_enough(budget: int) -> bool:
        rule = replace(terms, sampled=budget).depth_rule
        if rule is None or terms.max_depth is None:
            return False
        return perfect_pass_chance(terms.size, budget, rule, terms.max_depth) >= _NEARLY_ALWAYS

    # The chance does not rise steadily, so look close to the lower limit before looking far from it.
    low = high = budget_for_recall(terms)
    while high < terms.size and not is_enough(high):
        low, high = high + 1, min(math.ceil(1.05 * high), terms.size)
    return bisect_left(range(high), True, low, key=is_enough) if low < high else high


def rows_for_queries(sizes: IntArray, count: int) -> int:
    """Return the least budget, in rows, that draws `count` of these queries."""
    budgets = range(int(sizes.sum()))
    return bisect_left(budgets, True, 1, key=lambda budget: affordable_queries(sizes, budget) >= count)


def forecast(terms: AuditTerms, ranks: SampledRanks, failed: Collection[str]) -> int:
    """Estimate the budget with which a student like this one would pass, given the claims that it failed."""
    needed = max(
        _error_forecast(terms, ranks.estimated_errors) if "rank error" in failed else 0,
        _depth_forecast(terms, ranks) if "depth" in failed else 0,
    )
    # It did fail, so a budget that is hardly larger would be a poor bet.
    return _rounded_up(max(needed, 1.2 * terms.sampled), terms)


def query_forecast(terms: AuditTerms, sizes: IntArray, failing: float) -> int:
    """Estimate the same for queries, if the share `failing` of the sampled ones broke the tolerance."""

    def is_enough(count: int) -> bool:
        failures = count * failing + math.sqrt(count * failing)  # One standard deviation to spare.
        return failures + 1 <= terms.claim_risk * (count + 1)

    count = bisect_left(range(sizes.size), True, 1, key=is_enough)
    return _rounded_up(rows_for_queries(sizes, count), terms)


def _rounded_up(budget: float, terms: AuditTerms) -> int:
    """Keep two digits of an estimate, and keep it between the budget that was tried and the pool's size."""
    unit = 10 ** max(0, math.floor(math.log10(budget)) - 1)
    return max(terms.sampled + 1, min(int(math.ceil(budget / unit) * unit), terms.size - 1))


def _error_forecast(terms: AuditTerms, errors: IntArray) -> float:
    error_at = functools.cache(functools.partial(_simulated_error, terms, errors, _FORECAST_AUDITS))
    most = min(terms.size - 1, MAX_CALIBRATION, max(_LARGEST_FORECAST, 2 * terms.sampled))
    if found := _least_budget(error_at, terms.tolerance, budget_for_alpha(terms, terms.sampled), most):
        return found
    # Larger samples are slow to simulate. Their margin over the true error shrinks as a standard error does.
    true_error = float(np.quantile(errors, 1 - terms.student_options["alpha"]))
    shrinkage = max(terms.tolerance - true_error, 0) / max(error_at(most) - true_error, 1)
    return 1 / (1 / terms.size + shrinkage**2 * (1 / most - 1 / terms.size))


def _depth_forecast(terms: AuditTerms, ranks: SampledRanks) -> int:
    assert terms.max_depth is not None
    budget = max(terms.sampled, budget_for_max_depth(terms))
    while budget < terms.size:
        if (rule := replace(terms, sampled=budget).depth_rule) is not None:
            # The rows that a sample of this size would watch reach about this far down the teacher's list.
            spread = math.sqrt(rule.watched * (1 - budget / terms.size))
            reach = (rule.watched + spread) * terms.size / budget
            spared = rule.spared - math.sqrt(rule.spared)  # Like `reach`, one standard deviation to spare.
            if ranks.depth_holding(reach, 1 - spared / rule.watched) <= terms.max_depth:
                return budget
        budget = math.ceil(1.1 * budget)
    return terms.size


def _least_budget(error_at: Callable[[int], float], tolerance: float, low: int, most: int) -> int | None:
    """Search from `low` to `most` for where a falling error reaches the tolerance."""
    if low > most:
        return None
    high = low
    low_error = high_error = error_at(low)
    while high_error > tolerance:
        if high == most:
            return None
        low, low_error = high, high_error
        high = min(most, math.ceil(high * min(max(high_error / max(tolerance, 1), 1.1), 8)))
        high_error = error_at(high)
    while high > (1 + _PRECISION) * low + 1 and high_error < (1 - _PRECISION) * tolerance:
        # The error falls roughly as a power of the budget.
        way = math.log(low_error / tolerance) / math.log(low_error / max(high_error, 0.5))
        trial = min(max(math.ceil(low * (high / low) ** min(max(way, 0.1), 0.9)), low + 1), high - 1)
        if (error := error_at(trial)) <= tolerance:
            high, high_error = trial, error
        else:
            low, low_error = trial, error
    return high


def _simulated_error(terms: AuditTerms, errors: IntArray, audits: int, budget: int) -> float:
    """Return the error that nearly every seed certifies, if rows are off by a random one of `errors`."""
    options, size = Options(**terms.student_options), terms.size
    # A simulated envelope would take seconds at each budget, and the exact one is much like it.
    options = replace(options, envelope="exact", ties="model", bands=None)
    stream, certified = random_stream(0, "audit plan"), []
    for _ in range(min(max(audits * 1000 // budget, 3), audits)):  # Large samples differ little.
        ranks = np.sort(stream.choice(size, budget, replace=False)) + 1
        moved = ranks + stream.choice(errors, budget) * stream.choice([-1, 1], budget)
        truth = size - np.abs(size - np.abs(moved))  # Folded back at both ends of the list.
        scores, labels = -np.array([ranks, truth], np.float64)
        sample = Sample.locate(scores, labels, (ranks, ranks), size - budget, options)
        certified.append(sample.certified_rank_error(UnreadPool(size), options))
    return min(float(np.mean(certified) + _DEVIATIONS * np.std(certified, ddof=1)), size - 1)
