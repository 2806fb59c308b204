"""The built-in hook implementations."""

from collections.abc import Callable, Mapping
from typing import Any

from tcpr_plugins.base.hugging_face import refuse_shuffling_trainer
from tcpr_plugins.core.envelope.exact import Envelope, exact_envelope, theoretical_envelope
from tcpr_plugins.core.envelope.simulated import simulated_linear_envelope, simulated_quantile_envelope
from tcpr_plugins.core.scores import ConformityScore, RankScore, ValueScore
from tcpr_plugins.plugins.algorithms import ValueAlgorithm, adapter_options
from tcpr_plugins.plugins.hookspecs import hookimpl

SCORES = {"rank": RankScore(), "value": ValueScore()}
SEEDLESS_ENVELOPES = ("exact", "theoretical")
_SIMULATED_ENVELOPES = {"quantile": simulated_quantile_envelope, "linear": simulated_linear_envelope}
ENVELOPES = (*SEEDLESS_ENVELOPES, *_SIMULATED_ENVELOPES)


@hookimpl(trylast=True)
def tcpr_value_algorithm(model: Any, options: Mapping[str, Any]) -> Callable[[Any], Any] | None:
    if not callable(model) or isinstance(model, type):
        return None
    refuse_shuffling_trainer(model)
    adapter_options("a plain callable", options)
    return ValueAlgorithm(model, description=getattr(model, "__name__", type(model).__name__))


@hookimpl(trylast=True)
def tcpr_envelope(kind: str, n: int, m: int, delta: float, options: Mapping[str, Any]) -> Envelope | None:
    if kind == "exact":
        return exact_envelope(n, m, delta, quick=options.get("quick", False))
    if kind == "theoretical":
        return theoretical_envelope(n, m, delta)
    if kind in _SIMULATED_ENVELOPES:
        return _SIMULATED_ENVELOPES[kind](n, m, delta, options["simulations"], options["seed"])
    return None


@hookimpl(trylast=True)
def tcpr_conformity_score(name: str) -> ConformityScore | None:
    return SCORES.get(name)
