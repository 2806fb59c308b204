"""Read all that a fitted estimator holds as plain data, unless some of it is the user's own code."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

import tcpr_plugins as tcpr

# The packages whose code is known by its name. Some compiled classes of scikit-learn's are in `_loss`.
_LIBRARIES = {"sklearn", "_loss", "numpy", "scipy", "pandas", "builtins", "operator", "functools"}
# What an estimator holds that has no say in its scores: how it was run, and how it was chosen.
_INCIDENTAL = {
    *("n_jobs", "n_threads", "verbose", "memory", "_sklearn_version", "_stop_words_id"),
    *("cv", "scoring", "score_func"),
}
_PLAIN = str | bytes | int | float | np.generic | None


class _UnreadableError(Exception):
    """The estimator holds something whose behaviour cannot be told from its content."""


def fitted_content(value: Any) -> Any | None:
    """Return estimators, or lists of them, as plain data; or None if they cannot be read whole."""
    try:
        return _read(value)
    except (_UnreadableError, RecursionError):
        return None


def is_booster_wrapper(model: Any) -> bool:
    """Tell whether `model` is an estimator of LightGBM's or XGBoost's."""
    return tcpr.is_instance(model, "lightgbm", "LGBMModel") or tcpr.is_instance(model, "xgboost", "XGBModel")


def _read(value: Any) -> Any:
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, np.ndarray):
        return [value.shape, _read(value.ravel().tolist())] if value.dtype.kind == "O" else value
    if type(value) in (list, tuple):
        return [_read(member) for member in value]
    if type(value) in (set, frozenset):
        return sorted(repr(_read(member)) for member in value)
    if type(value) is dict:
        return [_read(pair) for pair in value.items()]
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return "random"  # Kept from training. It may be the global generator, which anyone advances.
    if is_booster_wrapper(value):
        return _read_booster(value)
    if inspect.ismethod(value):
        return [value.__name__, _read(value.__self__)]
    if isinstance(value, np.ufunc | type) or inspect.isroutine(value):
        return _name(value)
    return [_name(type(value)), _read_object(value)]


def _name(code: Any) -> str:
    if isinstance(code, np.ufunc):
        known = "vectorized" not in code.__name__  # Made by frompyfunc, round any function.
    else:
        # A function's globals, since a decorator copies its `__module__` from the one that it wraps.
        module = getattr(code, "__globals__", {}).get("__name__", getattr(code, "__module__", None))
        known = str(module).partition(".")[0] in _LIBRARIES and "<" not in code.__qualname__
    if not known:
        raise _UnreadableError
    return str(getattr(code, "__qualname__", code.__name__))


def _read_object(value: Any) -> Any:
    if hasattr(value, "get_params") and tcpr.overridden_methods(value, "sklearn"):
        raise _UnreadableError
    if hasattr(value, "build_analyzer") and value.input != "content":  # It reads files that X only names.
        raise _UnreadableError
    if tcpr.is_instance(value, "sklearn.model_selection._search", "BaseSearchCV"):
        return _read(getattr(value, "best_estimator_", None))
    if isinstance(value, Mapping):
        return _read(dict(value))
    if hasattr(value, "tocsr"):  # Its flags change with use.
        matrix = value.tocsr().sorted_indices()
        return [matrix.shape, matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data]
    if any(tcpr.is_instance(value, "sklearn.neighbors", tree) for tree in ("KDTree", "BallTree")):
        # Its integers count the queries so far.
        return _read([part for part in value.__getstate__() if not isinstance(part, int)])
    try:
        reduced = dict(enumerate(value.__reduce_ex__(4)))  # What pickle would store, in up to six parts.
    except TypeError as error:
        raise _UnreadableError from error
    arguments, state, items = reduced[1], reduced.get(2), list(reduced.get(3) or ())
    if isinstance(state, dict):
        state = {name: state[name] for name in sorted(state.keys() - _INCIDENTAL)}
    return _read([arguments, state, items])


def _read_booster(wrapper: Any) -> Any:
    if type(wrapper).__module__.partition(".")[0] not in ("lightgbm", "xgboost"):
        raise _UnreadableError
    if not wrapper.__sklearn_is_fitted__():  # The pattern that an ensemble's fitted members were cloned from.
        return type(wrapper).__name__
    try:
        fingerprint = tcpr.value_algorithm(wrapper).fingerprint
    except tcpr.InputError as error:
        raise _UnreadableError from error
    if fingerprint is None or (content := fingerprint()) is None:
        raise _UnreadableError
    return [type(wrapper).__name__, content, _read(getattr(wrapper, "classes_", None))]
