"""What an audit is asked to certify, settled before anything is scored."""

import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from typing import Any, Self

import numpy as np

from tcpr_plugins.audit.query_error import QueryErrors
from tcpr_plugins.base.aliases import Bands, Scores
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import InputError, unknown_name
from tcpr_plugins.base.messages import Message, option
from tcpr_plugins.base.signatures import keywords_for, shows_options
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.core.levels import exact
from tcpr_plugins.core.ranks import true_ranks
from tcpr_plugins.core.top_k.pool_depth import DepthRule, depth_rule
from tcpr_plugins.options import Options, as_labels, check_options, check_query_options
from tcpr_plugins.plugins.envelopes import check_sizes
from tcpr_plugins.teacher.checks import check_recall

_GRID = 10**12  # A student's level is rounded to this many parts, always towards the stricter side.
_USUAL_RECALL = 0.9


@dataclass(frozen=True)
class AuditTerms:
    """The validated settings of one audit. It is public for plugins that audit a pool that is not in memory.

    Make one with `parse`, and calibrate each student with `student_options`. Put each student's result in a
    `StudentAudit`, and pass those to `Audit.conclude`. If you calibrate with `from_counts`, also pass each
    rule's `calibration_blocks`.

    Attributes:
        options: The options as given. Their alpha and confidence apply to all the students together.
        students: The number of students.
        size: The number of rows in the pool.
        sampled: How many of them the teacher scores.
        tolerance: The largest rank error that passes, in `unit`.
        costs: The user's cost for each student, if given.
        queries: The number of queries in the pool and in the sample, or None for a single list.
        top_k: The k of the teacher's top k that each student must find, or None.
        recall: The share of that top k that a student's depth must include.
        max_depth: With `top_k`, the largest certified depth that passes.

    >>> scores = np.arange(1000.0)
    >>> audit = tcpr.DistillationCalibrator(scores, None, 400).audit({"copy": scores}, tolerance=0.1)
    >>> audit.terms.tolerance, audit.terms.unit
    (100, 'ranks')
    """

    options: Options
    students: int
    size: int
    sampled: int
    tolerance: int | float
    costs: Mapping[str, float] | None = None
    queries: tuple[int, int] | None = None
    top_k: int | None = None
    recall: float = _USUAL_RECALL
    max_depth: int | None = None

    @classmethod
    @shows_options(Options)
    def parse(
        cls,
        names: Collection[str],
        size: int,
        sampled: int,
        tolerance: float,
        costs: Mapping[str, float] | None = None,
        queries: tuple[int, int] | None = None,
        *,
        top_k: int | None = None,
        recall: float = 0.9,
        max_depth: int | None = None,
        alpha: float = 0.1,
        confidence: float | None = None,
        method: str = "adaptive",
        score: str = "rank",
        envelope: str = "exact",
        delta: float | None = None,
        ties: str = "model",
        y_is_rank: bool = False,
        bands: Bands | None = None,
        seed: int = 0,
        simulations: int = 100_000,
    ) -> Self:
        """Check the arguments of an audit.

        Args:
            names: The students' names.
            size: The number of rows in the pool.
            sampled: How many of them the teacher scores.
            tolerance: The largest error that passes: a float is a share of the pool, an int is ranks.
            costs: A positive number for each student.
            queries: The number of queries in the pool and in the sample, if there are any.
            top_k: Also certify a depth for each student: how many of its first rows include `recall` of the
                teacher's top k. One `confidence` then covers the depths and the rank errors together.
            recall: The share of the teacher's top k that the depth must include, up to 1.
            max_depth: The largest certified depth that passes. By default twice `top_k`.

        Returns:
            The settings, with the tolerance in ranks unless it is a share of each query.

        >>> tcpr.AuditTerms.parse(["small"], size=1000, sampled=200, tolerance=0.05).tolerance
        50
        """
        options = keywords_for(Options, locals())
        if not names:
            raise InputError("students is empty. Pass at least one, as in {'small': model}.")
        checked = (check_options if queries is None else check_query_options)(**options)
        limit = _tolerance(tolerance)
        if queries is None:
            check_sizes(sampled, size - sampled, checked.envelope)
            limit = limit if isinstance(limit, int) else math.floor(exact(limit) * size)
        top = _top_k_terms(top_k, recall, max_depth, size, checked, queries)
        terms = cls(checked, len(names), size, sampled, limit, _costs(costs, names), queries, *top)
        terms._check_split()
        return terms

    @property
    def unit(self) -> str:
        """The unit of errors: "ranks", or "share of the query" for queries with a float tolerance."""
        return "ranks" if isinstance(self.tolerance, int) else "share of the query"

    @property
    def student_options(self) -> dict[str, Any]:
        """The keyword options to calibrate each student with. The risk is split equally among the claims."""
        options = asdict(self.options)
        if self.students > 1 or self.top_k:
            level = math.floor(self.claim_risk * _GRID)
            if self.options.confidence is None:
                options["alpha"] = level / _GRID
            else:
                options["confidence"] = (_GRID - level) / _GRID
        return options

    @property
    def claim_risk(self) -> Fraction:
        """The risk allowed for each claim. Each student has a rank error and, with `top_k`, a depth."""
        confidence = self.options.confidence
        risk = exact(self.options.alpha) if confidence is None else 1 - exact(confidence)
        return risk / (self.students * (2 if self.top_k else 1))

    @property
    def depth_rule(self) -> DepthRule | None:
        """How a depth is read from the sample. None without `top_k`, or if the sample is too small."""
        if self.top_k is None:
            return None
        return depth_rule(self.size, self.sampled, self.top_k, self.recall, self.claim_risk)

    def noise_warning(self, teacher_scores: Scores, query_codes: IntArray | None = None) -> Message | None:
        """Return a warning if the teacher's sampled scores are so tied that random scores could pass.

        With `ties="model"`, any order of tied rows counts as correct. When nearly all rows are tied, the few
        that matter are fewer than alpha allows to be wrong, so passing means almost nothing.
        """
        options = Options(**self.student_options)
        labels = as_labels("teacher_scores", teacher_scores, options)
        if options.ties != "model" or self._noise_error(labels, query_codes, options) > self.tolerance:
            return None
        if self._noise_error(labels, query_codes, replace(options, ties="random")) <= self.tolerance:
            return None  # It is the tolerance that is wide, as the user chose.
        random = option("ties", "random")
        return Message(
            "The teacher's scores are mostly tied, and any order of tied rows counts as correct. So even "
            "random scores would probably be within the tolerance, and passing means little. Lower alpha or "
            f"the tolerance until random scores fail, or pass {random} to count errors among tied rows too.",
            "mostly_tied",
        )

    def _noise_error(self, labels: FloatArray, codes: IntArray | None, options: Options) -> float:
        """Estimate the error of a student that ranks at random."""
        noise = random_stream(options.seed, "audit noise").permutation(labels.size) + 1
        if codes is not None:
            return QueryErrors(
                noise.astype(float), labels, codes, options, in_ranks=self.unit == "ranks"
            ).bound(0)
        errors = np.abs(true_ranks(labels, noise, options.ties, options.seed) - noise)
        return float(np.quantile(errors, 1 - options.alpha)) * self.size / labels.size

    def _check_split(self) -> None:
        try:
            Options(**self.student_options)
        except InputError as error:
            risk = "alpha" if self.options.confidence is None else "1 - confidence"
            fix = (
                "That is too small. Lower the confidence."
                if self.options.delta is None
                else (
                    f"delta ({self.options.delta:g}) must be smaller than that. Lower it, or leave it as "
                    "None."
                )
            )
            count, sharers = (
                (2 * self.students, "rank errors and depths") if self.top_k else (self.students, "students")
            )
            raise InputError(
                f"The {count:,} {sharers} share {risk} = {float(count * self.claim_risk):g}, which leaves "
                f"each {float(self.claim_risk):.3g}. {fix}"
            ) from error


def _tolerance(tolerance: Any) -> int | float:
    if isinstance(tolerance, numbers.Integral):
        return check_integer("tolerance", tolerance, minimum=0)
    if isinstance(tolerance, numbers.Real) and 0 <= float(tolerance) < 1:
        # Through its shortest decimal, so that float32(0.02) means 0.02.
        return float(tolerance if isinstance(tolerance, numbers.Rational) else str(tolerance))
    raise InputError(
        f"tolerance must be a share of the pool below 1 (a float, like 0.02) or a number of ranks (an int, "
        f"like 50), not {tolerance!r}."
    )


def _top_k_terms(
    top_k: Any, recall: Any, max_depth: Any, size: int, options: Options, queries: tuple[int, int] | None
) -> tuple[int | None, float, int | None]:
    recall, k, depth = check_recall(recall), option("top_k"), option("max_depth")
    if top_k is None:
        if max_depth is not None or recall != _USUAL_RECALL:
            raise InputError(f"{option('recall')} and {depth} are only used for a top k. Pass {k} too.")
        return None, recall, None
    top_k = check_integer("top_k", top_k)
    max_depth = 2 * top_k if max_depth is None else check_integer("max_depth", max_depth)
    if max_depth < top_k:
        raise InputError(
            f"{depth} ({max_depth:,}) must be at least {k} ({top_k:,}). Raise it, or leave it out."
        )
    if queries is not None:
        raise InputError(
            f"{k} works on a single list, but this pool has queries. For the depth that keeps each query's "
            "top k, call the calibrator's rerank_depth, or run `tcpr depth`."
        )
    if options.confidence is None:
        raise InputError(f"{k} needs a confidence. Pass one, such as 0.95.")
    if top_k > size:
        raise InputError(f"{k} ({top_k:,}) exceeds the pool's {size:,} rows. Lower it.")
    return top_k, recall, max_depth


def _costs(costs: Any, names: Collection[str]) -> dict[str, float] | None:
    if costs is None:
        return None
    if not isinstance(costs, Mapping):
        raise InputError(f"costs must map each student's name to a number, not {costs!r}.")
    for name in costs:
        if name not in names:
            raise unknown_name("student in costs:", name, map(str, names))
    for name in names:
        cost = costs.get(name)
        if isinstance(cost, bool) or not isinstance(cost, numbers.Real) or not 0 < float(cost) < math.inf:
            raise InputError(f"costs needs a positive number for every student, but {name!r} has {cost!r}.")
    return {name: float(costs[name]) for name in names}
