"""Hook implementations. LightGBM itself is imported only once a model has proved to be one of its own."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tcpr_plugins as tcpr
from tcpr_lightgbm.files import read_booster
from tcpr_lightgbm.scoring import EARLY_STOP, booster_algorithm

_OUTPUTS = {"predict": "prediction", "predict_proba": "prediction", "decision_function": "margin"}


@tcpr.hookimpl
def tcpr_value_algorithm(model: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm | None:
    if inspect.ismethod(model):
        return _adapt_method(model, options)
    if tcpr.is_instance(model, "lightgbm", "CVBooster"):
        raise tcpr.InputError(
            "a CVBooster holds a model for each fold. Pass one of model.boosters, or a function that "
            "averages their scores.",
            about="model",
        )
    if not _is_model(model):
        return None
    if own := min(_own_methods(model), default=None):
        bypass = "" if tcpr.is_instance(model, "lightgbm", "Booster") else ", or model.booster_ to ignore it"
        raise tcpr.InputError(
            f"{type(model).__name__} overrides {own}, and its trees alone would score differently. Pass "
            f"model.{own} to use the override{bypass}.",
            about="model",
        )
    return _adapt(model, options)


@tcpr.hookimpl
def tcpr_load_model(path: Path) -> Any | None:
    return read_booster(path)


def _is_model(model: Any) -> bool:
    return any(tcpr.is_instance(model, "lightgbm", kind) for kind in ("Booster", "LGBMModel"))


def _own_methods(model: Any) -> set[str]:
    return tcpr.overridden_methods(model, "lightgbm") & set(_OUTPUTS)


def _adapt_method(method: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm | None:
    """Give the numbers that LightGBM's own method would. Any other method is simply to be called."""
    owner = method.__self__
    if not _is_model(owner):
        return None
    name = next((name for name in _OUTPUTS if method == getattr(owner, name, None)), None)
    own = _own_methods(owner)
    if name is None or name in own:
        return None
    if tcpr.is_instance(owner, "lightgbm", "LGBMClassifier"):
        if name == "predict":
            raise tcpr.InputError(
                "a classifier's predict gives labels, not scores. Pass the classifier itself.", about="model"
            )
        if own or (owner.__sklearn_is_fitted__() and owner.booster_.num_model_per_iteration() > 1):
            return None
    return _adapt(owner, {"output": _OUTPUTS[name], **options})


def _adapt(model: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm:
    if tcpr.is_instance(model, "lightgbm", "Booster"):
        return booster_algorithm(model, options)
    if not model.__sklearn_is_fitted__():
        raise tcpr.InputError(f"this {type(model).__name__} is not fitted. Call fit first.", about="model")
    passed_on = {name: value for name, value in model.get_params().items() if name in EARLY_STOP}
    # Zero is OpenMP's default; the wrapper's negative counts mean nothing to the booster.
    threads = max(model.n_jobs or 0, 0)
    return booster_algorithm(model.booster_, {"num_threads": threads, **passed_on, **options})
