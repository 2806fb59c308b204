"""What an audit is asked to certify, settled before anything is scored."""

import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from tcpr_plugins.audit.query_error import certified_query_error
from tcpr_plugins.base.aliases import Bands, Scores
from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.checks import check_integer
from tcpr_plugins.base.errors import InputError, unknown_name
from tcpr_plugins.base.signatures import keywords_for, shows_options
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.core.levels import exact
from tcpr_plugins.core.ranks import true_ranks
from tcpr_plugins.options import Options, as_labels, check_options, check_query_options
from tcpr_plugins.plugins.envelopes import check_sizes

_GRID = 10**12  # A student's level is rounded to this many parts, always towards the stricter side.


@dataclass(frozen=True)
class AuditTerms:
    """The checked settings of one audit. Public for plugins that audit a pool which is not in memory.

    Attributes:
        options: The options as given, whose levels hold for all the students together.
        students: How many students share those levels.
        size: The number of rows in the pool.
        sampled: How many of them the teacher scores.
        tolerance: The largest rank error that passes, in `unit`.
        costs: The user's cost for each student, if given.
        queries: The number of queries in the pool and in the sample, or None for a single list.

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
        terms = cls(checked, len(names), size, sampled, limit, _costs(costs, names), queries)
        terms._check_split()
        return terms

    @property
    def unit(self) -> str:
        """The unit of errors: "ranks", or "share of the query" for queries with a float tolerance."""
        return "ranks" if isinstance(self.tolerance, int) else "share of the query"

    @property
    def student_options(self) -> dict[str, Any]:
        """The keyword options to calibrate each student with: an equal share of the risk for each."""
        options = asdict(self.options)
        if self.students > 1:
            level = math.floor(exact(self._risk) / self.students * _GRID)
            if self.options.confidence is None:
                options["alpha"] = level / _GRID
            else:
                options["confidence"] = (_GRID - level) / _GRID
        return options

    def noise_warning(self, teacher_scores: Scores, query_codes: IntArray | None = None) -> str | None:
        """Return a warning if the teacher's sampled scores are so tied that random scores could pass.

        Under `ties="model"` a student is never blamed among tied rows. When nearly all rows are tied, the
        few that matter fit inside alpha, and a true certificate says next to nothing.
        """
        options = Options(**self.student_options)
        labels = as_labels("teacher_scores", teacher_scores, options)
        if options.ties != "model" or self._noise_error(labels, query_codes, options) > self.tolerance:
            return None
        if self._noise_error(labels, query_codes, replace(options, ties="random")) <= self.tolerance:
            return None  # It is the tolerance that is wide, as the user chose.
        return (
            "The teacher's scores are mostly tied, and no student is blamed for its order among tied rows. "
            "By the estimate, even random scores are within the tolerance, so a pass says little. Lower "
            "alpha or the tolerance until random scores fail, or count tied rows too with ties='random'."
        )

    def _noise_error(self, labels: FloatArray, codes: IntArray | None, options: Options) -> float:
        """Estimate the error of a student that ranks at random."""
        noise = random_stream(options.seed, "audit noise").permutation(labels.size) + 1
        if codes is not None:
            error = certified_query_error(noise.astype(np.float64), labels, codes, options, unseen=0)
            return error.ranks if self.unit == "ranks" else error.share
        errors = np.abs(true_ranks(labels, noise, options.ties, options.seed) - noise)
        return float(np.quantile(errors, 1 - options.alpha)) * self.size / labels.size

    @property
    def _risk(self) -> float:
        confidence = self.options.confidence
        return self.options.alpha if confidence is None else float(1 - exact(confidence))

    def _check_split(self) -> None:
        try:
            Options(**self.student_options)
        except InputError as error:
            risk = "alpha" if self.options.confidence is None else "1 - confidence"
            cure = (
                "That is too little to work with: lower the confidence."
                if self.options.delta is None
                else f"delta ({self.options.delta:g}) is paid out of that share and must be smaller. "
                "Lower it, or leave it as None."
            )
            raise InputError(
                f"The {self.students:,} students share {risk} = {self._risk:g}, which leaves each "
                f"{self._risk / self.students:.3g}. {cure}"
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
