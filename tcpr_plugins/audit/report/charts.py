"""The geometry of the audit report's charts, in percent of the plot area from its top left corner.

The template draws them as SVG. So the report needs no Matplotlib, and its text stays legible at any width.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tcpr_plugins.audit.findings import Findings, StudentAudit
from tcpr_plugins.audit.report import text
from tcpr_plugins.audit.settings import AuditTerms
from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.pool.result import RankIntervals
from tcpr_plugins.queries.result import QueryIntervals

_COLUMNS = 100  # Intervals are gathered into this many strips, whatever the size of the pool.
_MOST_DOTS = 400
_HEADROOM = 1.08


class Tick(NamedTuple):
    at: float
    label: str


class Point(NamedTuple):
    """A student on the chart of error against cost; `number` is its row in the table."""

    number: int
    student: StudentAudit
    x: float
    certified: float
    estimated: float


@dataclass(frozen=True)
class Chart:
    """Axes, guide lines and marks. `band` and `dots` are SVG paths."""

    x_label: str
    y_label: str
    x_ticks: Sequence[Tick]
    y_ticks: Sequence[Tick]
    tolerance: Sequence[float]
    teacher: float | None = None
    points: Sequence[Point] = ()
    band: str = ""
    dots: str = ""


def cost_chart(audit: Findings) -> Chart | None:
    """Plot certified and estimated error against cost on a log scale, if any student's cost is known."""
    terms, costs = audit.terms, {name: cost for name, cost in audit.costs.items() if cost > 0}
    if not costs:
        return None
    teacher = None if terms.costs else audit.teacher_seconds_per_row
    logs = np.log10([*costs.values(), *([teacher] if teacher else [])])
    margin = max(0.08 * np.ptp(logs), 0.35 - np.ptp(logs) / 2)
    low, high = logs.min() - margin, logs.max() + margin
    shown = [(number, each) for number, each in enumerate(audit.students, 1) if each.name in costs]
    errors = [error for _, each in shown for error in (each.max_rank_error, each.estimated_rank_error)]
    top = _HEADROOM * (max(terms.tolerance, *errors) or (1 if terms.unit == "ranks" else 0.01))
    across, down = _scale(low, high), _scale(top, 0)
    write: Callable[[float], str] = "{:g}".format if terms.costs else text.duration
    return Chart(
        x_label="Cost (log scale)" if terms.costs else "Scoring time per row (log scale)",
        y_label=f"Rank error ({terms.unit})",
        x_ticks=[Tick(across(math.log10(cost)), write(cost)) for cost in _log_ticks(low, high)],
        y_ticks=[Tick(down(error), _error_label(error, terms)) for error in _ticks(0, top, terms)],
        tolerance=[down(terms.tolerance)],
        teacher=across(math.log10(teacher)) if teacher else None,
        points=[
            Point(
                number,
                each,
                across(math.log10(costs[each.name])),
                down(each.max_rank_error),
                down(each.estimated_rank_error),
            )
            for number, each in shown
        ],
    )


def interval_chart(student: StudentAudit, terms: AuditTerms) -> Chart | None:
    """Plot the intervals as offsets from the student's rank: on a diagonal, good ones are a hairline."""
    intervals = student.intervals
    if not isinstance(intervals, RankIntervals | QueryIntervals):
        return None
    predicted, sizes = intervals.predicted_rank, intervals.pool_size
    unit = 1 if terms.unit == "ranks" else sizes
    # Half a rank each way, so that an interval of one rank has a height.
    above, below = (intervals.lower - 0.5 - predicted) / unit, (intervals.upper + 0.5 - predicted) / unit
    reach = _HEADROOM * max(terms.tolerance, -above.min(), below.max())
    down = _scale(-reach, reach)

    strips = ((predicted - 0.5) / sizes * _COLUMNS).astype(np.int64)
    tops, bottoms = np.full(_COLUMNS, np.inf), np.full(_COLUMNS, -np.inf)
    np.minimum.at(tops, strips, above)
    np.maximum.at(bottoms, strips, below)
    width = 100 / _COLUMNS
    band = "".join(
        f"M{strip * width:g} {down(tops[strip])}h{width:g}V{down(bottoms[strip])}h-{width:g}z"
        for strip in np.flatnonzero(np.isfinite(tops))
    )
    places, offsets = _sampled_rows(intervals)
    dots = zip(np.round(100 * places, 2), down(np.clip(offsets, -reach, reach)), strict=True)
    return Chart(
        x_label="Position in the student's list"
        if terms.queries is None
        else "Position in the student's list for the query",
        y_label="Teacher's rank minus the student's",
        x_ticks=[Tick(0, "top"), *(Tick(at, f"{at}%") for at in (25, 50, 75)), Tick(100, "last")],
        y_ticks=[Tick(down(offset), _error_label(offset, terms)) for offset in _ticks(-reach, reach, terms)],
        tolerance=[down(-terms.tolerance), down(terms.tolerance)],
        band=band,
        dots="".join(f"M{x:g} {y:g}h0" for x, y in dots),
    )


def _sampled_rows(intervals: RankIntervals | QueryIntervals) -> tuple[FloatArray, FloatArray]:
    """Return some sampled rows' places in the list, and their estimated offsets."""
    if isinstance(intervals, QueryIntervals):
        return np.empty(0), np.empty(0)
    (pool,) = intervals._pools
    sample = pool.sample
    rows = np.argsort(sample.keyed_ranks)[:: math.ceil(sample.size / _MOST_DOTS)]
    estimated, predicted = np.sort(sample.keyed_ranks)[sample.places[rows]], sample.predicted_ranks[rows]
    return (predicted - 0.5) / pool.size, estimated - predicted


def _scale(start: float, stop: float) -> Callable[[Any], Any]:
    return lambda value: np.round(100 * (value - start) / (stop - start), 2)


def _ticks(low: float, high: float, terms: AuditTerms) -> list[float]:
    """Return up to seven round values."""
    rough = max((high - low) / 6, 1 if terms.unit == "ranks" else 0)
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= rough)
    return [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _log_ticks(low: float, high: float) -> list[float]:
    """Return a few round values whose logarithms lie in the range."""
    factors = (1, 2, 5) if high - low < 1.7 else (1, 3) if high - low < 2.5 else (1,)
    decades = range(math.floor(low), math.ceil(high) + 1, math.ceil((high - low) / 5))
    values = (factor * 10.0**decade for decade in decades for factor in factors)
    return [value for value in values if low <= math.log10(value) <= high]


def _error_label(error: float, terms: AuditTerms) -> str:
    return rank_label(error) if terms.unit == "ranks" else f"{100 * error:g}%"


def rank_label(ranks: float) -> str:
    """Write a number of ranks in a few characters."""
    if abs(ranks) >= 1_000_000:
        return f"{ranks / 1_000_000:g}M"
    if abs(ranks) >= 10_000:
        return f"{ranks / 1000:g}k"
    return f"{ranks:,.0f}"
