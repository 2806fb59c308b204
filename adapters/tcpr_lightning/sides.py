"""The calibration rows and the test rows of a report. The callback and the metric share this."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

import tcpr_plugins as tcpr


@dataclass(frozen=True)
class Side:
    """Some rows' labels, query ids and scores, each an array or None, and their positions among all."""

    positions: Any
    labels: Any
    qid: Any
    scores: Any

    def halves(self, seed: int) -> tuple[Self, Self]:
        """Give a random half of the rows, or of the queries, to each side."""
        units = self.positions if self.qid is None else np.unique(self.qid, return_inverse=True)[1]
        count = int(units.max()) + 1
        if count < 2:
            unit = "row" if self.qid is None else "query"
            raise tcpr.InputError(
                f"There is only one {unit}, so the data cannot be split.", code="too_few_to_split"
            )
        calibrates = np.zeros(count, bool)
        calibrates[tcpr.sample_positions(count, (count + 1) // 2, seed)] = True
        cal, test = (
            type(self)(*(None if column is None else column[chosen] for column in vars(self).values()))
            for chosen in map(np.flatnonzero, (calibrates[units], ~calibrates[units]))
        )
        return cal, test

    def __str__(self) -> str:
        queries = "" if self.qid is None else f" in {np.unique(self.qid).size:,} queries"
        return f"{self.positions.size:,} rows{queries}"


def set_sides(monitor: tcpr.Monitor, cal: Side, test: Side, new: bool | None, earlier: Any) -> list[Any]:
    """Make these the monitor's rows, unless they already are. `earlier` is what the last call returned."""
    columns = [cal.labels, cal.qid, test.labels, test.qid, test.positions, new]
    if earlier is None or not all(map(np.array_equal, columns, earlier)):
        rows = cal.positions, cal.labels, test.positions, test.labels
        monitor.set_rows(*rows, qid_cal=cal.qid, qid_test=test.qid, new_queries=new)
        if new is None and cal.qid is not None and not set(cal.qid.tolist()).isdisjoint(test.qid.tolist()):
            tcpr.warn(
                "The validation and test rows share query ids, so each query is ranked as one list with its "
                "rows from both. If the same id means different queries in the two sets, pass "
                "new_queries=True. Otherwise pass new_queries=False to silence this.",
                "shared_query_ids",
            )
    return columns


def check_prefix(prefix: str) -> str:
    """Return the word that is logged in place of "tcpr"."""
    if not isinstance(prefix, str) or not re.fullmatch(r"[\w/-]+", prefix):
        raise tcpr.InputError(f"prefix must be a name such as 'tcpr' or 'strict', not {prefix!r}.")
    return prefix
