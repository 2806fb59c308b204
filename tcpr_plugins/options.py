"""The options that every call shares."""

from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any, Self

import numpy as np

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.checks import as_scores, check_choice, check_integer, check_level
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.signatures import shows_options
from tcpr_plugins.core.levels import exact
from tcpr_plugins.plugins.envelopes import check_envelope_name
from tcpr_plugins.plugins.scores import conformity_score

_SCORE_ALIASES = {"RA": "rank", "VA": "value"}
_ENVELOPE_OPTIONS = ("method", "envelope", "delta", "simulations")


@shows_options()
@dataclass(frozen=True)
class Options:
    """The options that the calls share, checked and as plain Python values. Each is an attribute too.

    Args:
        alpha: The share of new items whose interval may miss: the false coverage proportion (FCP).
        confidence: None promises E[FCP] <= alpha; a number promises P(FCP <= alpha) >= confidence.
        method: "adaptive", or "paper" for the published method unchanged.
        score: The conformity score: "rank" (or "RA"), "value" (or "VA"), or a plugin's.
        envelope: "exact", "quantile", "linear", "theoretical", or a plugin's.
        delta: The envelope's failure probability. None chooses it from the levels and sizes.
        ties: Tied labels are ordered as the "model" orders them, at "random", or "raise" an error.
        y_is_rank: The labels are ranks, 1 the best.
        bands: Cut points, as shares of the predicted list; each slice gets its own guarantee.
        seed: For tie-breaking and simulation.
        simulations: The number of paths behind a simulated envelope.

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
    bands: tuple[float, ...] | None = None
    seed: int = 0
    simulations: int = 100_000

    def __post_init__(self) -> None:
        for name in ("score", "envelope"):  # Names that plugins supply are looked up when they are used.
            if not isinstance(getattr(self, name), str):
                raise InputError(f"{name} must be a name, not {getattr(self, name)!r}.")
        if not isinstance(self.y_is_rank, bool | np.bool_):
            raise InputError(f"y_is_rank must be True or False, not {self.y_is_rank!r}.")
        vars(self).update(
            alpha=check_level("alpha", self.alpha),
            confidence=None if self.confidence is None else check_level("confidence", self.confidence),
            method=check_choice("method", self.method, ("adaptive", "paper")),
            score=_SCORE_ALIASES.get(self.score.upper(), self.score),
            delta=None if self.delta is None else check_level("delta", self.delta),
            ties=check_choice("ties", self.ties, ("model", "random", "raise")),
            y_is_rank=bool(self.y_is_rank),
            bands=None if self.bands is None else check_bands(self.bands),
            seed=check_integer("seed", self.seed, minimum=0),
            simulations=check_integer("simulations", self.simulations),
        )
        self._check_delta()

    @classmethod
    def parse(cls, **options: Any) -> Self:
        """Do what the constructor does."""
        return cls(**options)

    def _check_delta(self) -> None:
        if self.delta is None:
            return
        if self.confidence is None and self.delta >= self.alpha:
            raise InputError(
                f"delta ({self.delta:g}) is paid out of alpha ({self.alpha:g}), so it must be smaller. "
                "Lower it, or leave it as None."
            )
        if self.confidence is not None and exact(self.confidence) + exact(self.delta) >= 1:
            raise InputError(
                f"confidence + delta must be below 1, not {self.confidence:g} + {self.delta:g}. "
                "Lower delta, or leave it as None."
            )


#: The options that apply to whole queries.
QUERY_OPTIONS = tuple(field.name for field in fields(Options) if field.name not in _ENVELOPE_OPTIONS)


def check_bands(bands: Any) -> tuple[float, ...]:
    """Return increasing cut points strictly between 0 and 1."""
    cuts = tuple(check_level("Each of bands", cut) for cut in as_scores("bands", np.atleast_1d(bands)))
    if any(left >= right for left, right in pairwise(cuts)):
        raise InputError(f"bands must increase, like (0.02, 0.1), not {cuts}.")
    return cuts


def check_options(**options: Any) -> Options:
    """Parse the options and look up the names that plugins supply, before any costly scoring."""
    checked = Options(**options)
    conformity_score(checked.score)
    check_envelope_name(checked.envelope)
    return checked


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
    return as_scores(name, y) * (-1.0 if options.y_is_rank else 1.0)
