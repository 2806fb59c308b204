"""What was found about a rerank depth, and its stored form."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, frozen
from tcpr_plugins.base.checks import check_integer, check_level
from tcpr_plugins.io.saved.stored import Stored
from tcpr_plugins.options import Options
from tcpr_plugins.queries.rerank.goal import Goal, parse_metric
from tcpr_plugins.queries.targets import check_targets

_STORED_OPTIONS = ("confidence", "ties", "y_is_rank", "seed")
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DepthFacts(Stored):
    """The attributes of a `RerankDepth`, which describes them.

    `_curve` is the calibration queries' mean recall or metric at the depths 1, 2, ... It is flat after that.
    """

    depth: int | None
    k: int | None
    relevant: float | None
    recall: float | None
    options: Options
    metric: str | None = None
    max_loss: float | None = None
    calibration_queries: int
    queries_left_out: int = 0
    queries_needed: int | None = None
    list_size: float
    measured_items: tuple[int, int] | None = None
    graded_items: int | None = None
    missing: float = 0.0
    missing_targets: int = 0
    tied_targets: float = 0.0
    judged_only: bool = False
    by_docno: bool = False
    unscored_items: int = 0
    first_stage: float | None = None
    teacher_conditions: tuple[str, ...] = ()
    _from_matrix: bool = False
    _curve: FloatArray

    _KIND, _VERSION = "rerank_depth", 2

    def __post_init__(self) -> None:
        frozen(self._curve)

    @property
    def confidence(self) -> float | None:
        """The probability with which the guarantee holds, or None if it holds on average."""
        return self.options.confidence

    @property
    def estimated_depth(self) -> int | None:
        """The smallest depth from which the calibration queries meet the goal. It has no guarantee."""
        return self._depth_reaching(self._wanted)

    @property
    def _goal(self) -> Goal:
        return Goal(*(getattr(self, name) for name in Goal._fields))

    @property
    def _wanted(self) -> float:
        """The height on the curve that is asked for."""
        return self.recall or float(self._curve[-1]) - (self.max_loss or 0.0)

    @property
    def _depth_in_reach(self) -> int:
        """For a metric, the estimate with a tenth of `max_loss` to spare. With none, no number would do."""
        return self._depth_reaching(self._wanted + (self.max_loss or 0.0) / 10) or 1

    def _depth_reaching(self, height: float) -> int | None:
        short = np.flatnonzero(self._curve < height - _ROUNDING)
        depth = int(short[-1]) + 2 if short.size else 1
        return max(depth, self.k or 1) if depth <= self._curve.size else None

    def _at(self, depth: Any) -> Any:
        """Read the curve at one depth or at several."""
        return self._curve[np.minimum(depth, self._curve.size) - 1]

    def _content(self) -> dict[str, Any]:
        content = {field.name.lstrip("_"): getattr(self, field.name) for field in fields(self)}
        return content | {"options": {name: getattr(self.options, name) for name in _STORED_OPTIONS}}

    @classmethod
    def _from_content(cls, content: dict[str, Any], version: int) -> Self:
        def count(name: str) -> int | None:
            return None if content[name] is None else check_integer(name, content[name])

        k, relevant = check_targets(content["k"], content["relevant"])
        options, curve = Options(**content["options"]), np.array(content["curve"], np.float64)
        if curve.ndim != 1 or curve.size == 0 or max(curve.size, k or 1) < (count("depth") or 1):
            raise ValueError("its curve does not reach its depth")
        kinds: dict[str, Any] = {"calibration_queries": int, "queries_left_out": int, "missing_targets": int}
        kinds |= {"list_size": float, "missing": float}
        if version > 1:
            kinds |= {"tied_targets": float, "judged_only": bool, "by_docno": bool}
            kinds["measured_items"] = lambda pair: None if pair is None else (int(pair[0]), int(pair[-1]))
        if version > 1 and content["metric"] is not None:
            metric = parse_metric(content["metric"], relevant)
            if (metric.k, metric.relevant) != (k, relevant) or options.confidence is None:
                raise ValueError("its metric does not go with its options")
            goal = Goal(k, relevant, None, options, str(metric), check_level("max_loss", content["max_loss"]))
            kinds |= {"first_stage": float, "unscored_items": int}
            if content.get("graded_items") is not None:
                kinds["graded_items"] = int
        else:
            goal = Goal(k, relevant, check_level("recall", content["recall"]), options)
        plain = {name: kind(content[name]) for name, kind in kinds.items()}
        plain["teacher_conditions"] = tuple(map(str, content.get("teacher_conditions", ())))
        plain["_from_matrix"] = bool(content.get("from_matrix"))
        counts = {name: count(name) for name in ("depth", "queries_needed")}
        return cls(**goal._asdict() | plain | counts, _curve=curve)
