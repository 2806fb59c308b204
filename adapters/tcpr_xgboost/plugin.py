"""Hook implementations. XGBoost itself is imported only once a model has proved to be one of its own."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tcpr_plugins as tcpr
from tcpr_xgboost.files import read_booster
from tcpr_xgboost.scoring import booster_algorithm

_SCORING_METHODS = {"predict", "predict_proba", "inplace_predict"}


@tcpr.hookimpl
def tcpr_value_algorithm(model: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm | None:
    if inspect.ismethod(model):
        return _adapt_method(model, options)
    if isinstance(model, dict) and model.keys() == {"booster", "history"}:  # From xgboost.dask.train.
        model = model["booster"]
    if not _is_model(model):
        return None
    if own := min(_own_methods(model), default=None):
        bypass = "" if _is_booster(model) else ", or model.get_booster() to ignore it"
        raise tcpr.InputError(
            f"{type(model).__name__} overrides {own}, and its trees alone would score differently. "
            f"Pass model.{own} to use the override{bypass}.",
            about="model",
        )
    return _adapt(model, options)


@tcpr.hookimpl
def tcpr_load_model(path: Path) -> Any | None:
    return read_booster(path)


def _is_booster(model: Any) -> bool:
    return tcpr.is_instance(model, "xgboost", "Booster")


def _is_model(model: Any) -> bool:
    return _is_booster(model) or tcpr.is_instance(model, "xgboost", "XGBModel")


def _own_methods(model: Any) -> set[str]:
    return tcpr.overridden_methods(model, "xgboost") & _SCORING_METHODS


def _adapt_method(method: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm | None:
    """Give the numbers that XGBoost's own method would. Any other method is simply to be called."""
    owner = method.__self__
    if not _is_model(owner):
        return None
    name = next((name for name in _SCORING_METHODS if method == getattr(owner, name, None)), None)
    if name is None or _own_methods(owner) & {name, "predict", "inplace_predict"}:
        return None
    if name == "predict_proba":
        if str(owner.objective).startswith("multi:"):  # Even of two classes, it has an output for each.
            return None
    elif tcpr.is_instance(owner, "sklearn.base", "ClassifierMixin"):
        raise tcpr.InputError(
            "a classifier's predict gives labels, not scores. Pass the classifier itself.", about="model"
        )
    iterations = "all" if _is_booster(owner) else "best"
    return _adapt(owner, {"output": "prediction", "iterations": iterations, **options})


def _adapt(model: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm:
    if _is_booster(model):
        return booster_algorithm(model, options)
    if not model.__sklearn_is_fitted__():
        raise tcpr.InputError(f"this {type(model).__name__} is not fitted. Call fit first.", about="model")
    # The wrapper alone knows which value stood for "missing" in training.
    return booster_algorithm(model.get_booster(), {"missing": model.missing, **options})
