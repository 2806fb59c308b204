"""Hook implementations. scikit-learn is imported only once a model has proved to be one of its own."""

import inspect
from collections.abc import Mapping
from typing import Any

import tcpr_plugins as tcpr
from tcpr_sklearn.fingerprint import is_booster_wrapper
from tcpr_sklearn.scoring import METHODS, estimator_algorithm, method_algorithm


# Last, because the wrappers of many libraries are estimators too, and their own adapters know them better.
@tcpr.hookimpl(trylast=True)
def tcpr_value_algorithm(model: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm | None:
    if inspect.ismethod(model) and _is_estimator(model.__self__):
        # Its own name will not do: `super().predict` is not the owner's, and a patch may have any name.
        names = [name for name in METHODS if model == getattr(model.__self__, name, None)]
        return method_algorithm(model.__self__, names[0], options) if names else None
    # Were a booster's adapter missing, its wrapper's predict would still be no substitute.
    ours = _is_estimator(model) and not is_booster_wrapper(model)
    return estimator_algorithm(model, options) if ours else None


def _is_estimator(model: Any) -> bool:
    return tcpr.is_instance(model, "sklearn.base", "BaseEstimator")
