"""The options that every call shares."""

from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.checks import as_scores, as_vector, check_choice, check_integer, check_level
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.hugging_face import refuse_ambiguous_labels
from tcpr_plugins.base.signatures import shows_options
from tcpr_plugins.core.levels import exact
from tcpr_plugins.core.ranks import Cuts
from tcpr_plugins.plugins.envelopes import check_envelope_name
from tcpr_plugins.plugins.scores import conformity_score

#: Where a query's list is cut by default. Cuts read from the calibration queries' sizes would not treat a new
#: query as they treat those.
HEAD_RANKS = (3, 10, 30, 100, 300, 1_000, 3_000, 10_000)

_SCORE_ALIASES = {"RA": "rank", "VA": "value"}
_ENVELOPE_OPTIONS = ("method", "envelope", "delta", "simulations")


@shows_options()
@dataclass(frozen=True)
class Options:
    """The options that the calls share, checked and as plain Python values. Each is an attribute too.

    Args:
        alpha: The share of new items whose interval may miss: the false coverage proportion (FCP).
            For 90% coverage it is 0.1; above 0.5 it gets a warning.
        confidence: None promises E[FCP] <= alpha; a number promises P(FCP <= alpha) >= confidence.
        method: "adaptive" uses the model's own ranks to narrow the intervals; "paper" is the published
            method.
        score: The error measure (conformity score): "rank" (the paper's "RA"), "value" ("VA"), or a plugin's.
        envelope: How to bound the calibration items' ranks in the whole pool: "exact", "quantile", "linear",
            "theoretical", or a plugin's.
        delta: The probability that the envelope's bounds fail. It must be below `alpha`, or below 1 -
            confidence if `confidence` is set. None chooses it from the levels and sizes.
        ties: How to order tied labels: "model" follows the model's order, "random" shuffles them, and "raise"
            raises an error.
        y_is_rank: The labels are ranks, where 1 is the best.
        bands: Where to cut the predicted list, so that each band gets its own guarantee and width. Integers
            are ranks, as in (10, 100), and floats are shares, as in (0.02, 0.1). For a pool, "auto" starts
            with the smallest top band that the sample can certify, and each later cut is three times the one
            before. For new queries, it cuts at 3, 10, 30, 100 and so on.
        seed: The random seed for tie-breaking and simulation. The same input and seed give the same output.
        simulations: The number of simulations for the "quantile" and "linear" envelopes.

    >>> tcpr.Options(score="VA", bands=[0.1]) == tcpr.Options(score="value", bands=(0.1,))
    True
    """

    alpha: float = 0.1
    confidence: float | None = None
    method: str = "adaptive"
    score: str = "rank"
    envelope: str = "exact"
    delta: float | None = None
    ties: str = "model"
    y_is_rank: bool = False
    bands: Cuts | Literal["auto"] | None = None
    seed: int = 0
    simulations: int = 100_000

    def __post_init__(self) -> None:
        for name in ("score", "envelope"):  # Names that plugins supply are looked up when they are used.
            if not isinstance(getattr(self, name), str):
                raise InputError(f"{name} must be a name, not {getattr(self, name)!r}.")
        if not isinstance(self.y_is_rank, bool | np.bool_):
            raise InputError(f"y_is_rank must be True or False, not {self.y_is_rank!r}.")
        is_auto = isinstance(self.bands, str) and self.bands == "auto"
        vars(self).update(
            alpha=check_level("alpha", self.alpha),
            confidence=None if self.confidence is None else check_level("confidence", self.confidence),
            method=check_choice("method", self.method, ("adaptive", "paper")),
            score=_SCORE_ALIASES.get(self.score.upper(), self.score),
            delta=None if self.delta is None else check_level("delta", self.delta),
            ties=check_choice("ties", self.ties, ("model", "random", "raise")),
            y_is_rank=bool(self.y_is_rank),
            bands="auto" if is_auto else None if self.bands is None else check_cuts("bands", self.bands),
            seed=check_integer("seed", self.seed, minimum=0),
            simulations=check_integer("simulations", self.simulations),
        )
        self._check_delta()

    @classmethod
    def parse(cls, **options: Any) -> Self:
        """Build the options, as the constructor does."""
        return cls(**options)

    def _check_delta(self) -> None:
        if self.delta is None:
            return
        if self.confidence is None and self.delta >= self.alpha:
            raise InputError(
                f"delta ({self.delta:g}) must be smaller than alpha ({self.alpha:g}), because it is a part "
                "of alpha. Lower it, or leave it out."
            )
        if self.confidence is not None and exact(self.confidence) + exact(self.delta) >= 1:
            raise InputError(
                f"confidence + delta must be below 1, not {self.confidence:g} + {self.delta:g}. Lower "
                "delta, or leave it out."
            )


#: The options that apply to whole queries.
QUERY_OPTIONS = tuple(field.name for field in fields(Options) if field.name not in _ENVELOPE_OPTIONS)


def check_cuts(name: str, given: Any) -> Cuts:
    """Return increasing ranks as ints, or increasing shares as floats."""
    forms = "ranks such as (10, 100), or shares of the list such as (0.02, 0.1)"
    if name == "bands":
        forms = f'"auto", {forms}'
    if isinstance(given, str):
        raise InputError(f"{name} must be {forms}, not {given!r}.")
    values = as_vector(name, np.atleast_1d(given) if np.isscalar(given) else given)
    if values.dtype.kind in "iu" or all(type(value) is int for value in values):
        cuts: Cuts = tuple(check_integer(f"Each rank in {name}", int(rank)) for rank in values)
    elif (as_scores(name, values) >= 1).any():
        raise InputError(
            f"{name} must be {forms}, not {given!r}. Write ranks as integers, and shares strictly between 0 "
            "and 1, and do not mix the two."
        )
    else:
        cuts = tuple(check_level(f"Each of {name}", share) for share in as_scores(name, values))
    if any(left >= right for left, right in pairwise(cuts)):
        raise InputError(f"{name} must increase, like (10, 100) or (0.02, 0.1), not {cuts}.")
    return cuts


def band_cuts(options: Options) -> Cuts:
    """Return the cuts between the bands, if any. A pool settles its own "auto" first, by `pool_options`."""
    return HEAD_RANKS if options.bands == "auto" else options.bands or ()


def check_options(**options: Any) -> Options:
    """Parse the options and look up the names that plugins supply, before any costly scoring.

    This is where a call warns of its levels. `Options` itself is silent, since loading a result builds one.
    """
    checked = Options(**options)
    conformity_score(checked.score)
    check_envelope_name(checked.envelope)
    warn_if_loose(alpha=checked.alpha, confidence=checked.confidence)
    return checked


def warn_if_loose(*, alpha: float | None = None, confidence: float | None = None) -> None:
    """Warn of a checked level that was probably meant as 1 minus itself."""
    if alpha is not None and alpha > 0.5:
        meant = float(1 - exact(alpha))
        text = (
            f"alpha is the share of intervals that may miss, so alpha={alpha:.10g} promises a coverage of "
            f"only {100 * meant:.10g}%. For {100 * alpha:.10g}% coverage, pass alpha={meant:.10g}."
        )
        warn(text, "loose_levels", level="alpha", meant=meant)
    if confidence is not None and confidence <= 0.2:  # The range of the usual significance levels.
        meant = float(1 - exact(confidence))
        text = (
            f"confidence is the chance that the promise holds, so confidence={confidence:.10g} lets it fail "
            f"{100 * meant:.10g}% of the time. For a risk of {100 * confidence:.10g}%, pass "
            f"confidence={meant:.10g}."
        )
        warn(text, "loose_levels", level="confidence", meant=meant)


def check_query_options(**options: Any) -> Options:
    """Parse the options. Those of the envelope may only be left at their defaults."""
    return check_options(
        **{name: value for name, value in options.items() if not idle_for_queries(name, value)}
    )


def idle_for_queries(name: str, value: Any) -> bool:
    """Tell an option of the envelope that is at its default, and refuse one that is not."""
    if name not in _ENVELOPE_OPTIONS:
        return False
    default = getattr(Options, name)
    if type(value) is not type(default) or value != default:
        raise InputError(
            f"{name}={value!r} does not apply to new queries: fully labelled queries have known ranks, "
            "so there is no envelope. Leave it out. For partly judged queries, use rank_intervals "
            "with qid_cal and qid_test."
        )
    return True


def as_labels(name: str, y: Any, options: Options) -> FloatArray:
    """Return a copy of the labels, signed so that higher is better."""
    refuse_ambiguous_labels(name, y)
    return as_scores(name, y) * (-1.0 if options.y_is_rank else 1.0)
