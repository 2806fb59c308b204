"""A digest of the models that can be found inside a teacher, such as the booster that a lambda calls.

The search misses too much to vouch for a teacher, so the digest only ever rules one out. Caches of version 1
hold nothing else, and `has_content` must go on recognising what they stored.
"""

import dis
import functools
import hashlib
import inspect
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from tcpr_plugins.base.errors import InputError, collected_warnings
from tcpr_plugins.base.imported import is_instance
from tcpr_plugins.inputs.fingerprint import fingerprint
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.plugins.identity import teacher_fingerprint
from tcpr_plugins.plugins.models import value_algorithm

_KINDS = (("lightgbm", "Booster"), ("xgboost", "Booster"), ("torch.nn", "Module"))
# The adapter settings that change a model's scores.
_DETAILS = ("rounds", "output", "absent", "method", "fingerprint")
# What a scikit-learn estimator holds that does not.
_INCIDENTAL = {"n_jobs", "n_threads", "verbose", "_sklearn_version", "refit_time_", "cv_results_", "memory"}


def held_content(model: Any, algorithm: ValueAlgorithm) -> str | None:
    """Return the digest of the models in a teacher, or else of its file. None if there is neither."""
    return _digest(model, algorithm, _adapted_estimator)


def has_content(model: Any, algorithm: ValueAlgorithm, content: str) -> bool:
    """Tell whether `content` is this teacher's digest, as this release or version 1 takes it."""
    if content in (held_content(model, algorithm), _digest(model, algorithm, _raw_estimator)):
        return True
    # Version 1 had no adapter for a booster's bound method.
    return inspect.ismethod(model) and content == _digest(model, ValueAlgorithm(model), _raw_estimator)


def version_1_read_whole(algorithm: ValueAlgorithm) -> bool:
    """Tell whether the digest holds all that this teacher's fingerprint does. Of a network it has weights."""
    return any(key in algorithm.details for key in _DETAILS)


def _digest(model: Any, algorithm: ValueAlgorithm, read_estimator: Callable[[Any], str | None]) -> str | None:
    try:
        found = [_content(part, read_estimator) for part in _models(algorithm.function)]
    except (TypeError, RecursionError):
        found = []
    contents = [content for content in found if content] or _file(model)
    if not contents and "fingerprint" not in algorithm.details:
        return None
    return fingerprint([contents, algorithm.returns_ranks, [algorithm.details.get(key) for key in _DETAILS]])


def _file(model: Any) -> list[str]:
    if not (isinstance(model, str | os.PathLike) and (path := Path(model).expanduser()).is_file()):
        return []
    with path.open("rb") as file:
        return [hashlib.file_digest(file, "sha256").hexdigest()]


def _models(part: Any) -> Iterator[Any]:
    """Find the models inside a scoring function. Users' own objects are left alone: they may count calls."""
    library = type(part).__module__.partition(".")[0]
    if library == "sklearn" or any(is_instance(part, *kind) for kind in _KINDS):
        yield part
    elif isinstance(part, ValueAlgorithm):
        yield from _models((part.function, part.unbatched))
    elif library.startswith("tcpr_") and is_dataclass(part):
        if (missing := getattr(part, "missing", None)) is not None:
            yield float(missing)
        yield from _models(tuple(getattr(part, field.name) for field in fields(part)))
    elif isinstance(part, functools.partial):
        yield from _models((part.func, *part.args))
    elif inspect.ismethod(part):
        yield from _models(part.__self__)
    elif inspect.isfunction(part):
        yield from _models(_referred_to(part))
    elif isinstance(part, tuple):
        for member in part:
            yield from _models(member)


def _content(part: Any, read_estimator: Callable[[Any], str | None]) -> str | None:
    if is_instance(part, "lightgbm", "Booster"):
        # The training parameters follow the trees, and change when a model is saved and loaded.
        trees = part.model_to_string().partition("end of trees")[0]
        return fingerprint([trees, part.pandas_categorical or []])
    if is_instance(part, "xgboost", "Booster"):
        return fingerprint(_xgboost_trees(part))
    if is_instance(part, "torch.nn", "Module"):
        return fingerprint(weights) if (weights := part.state_dict()) else None
    return fingerprint(part) if isinstance(part, float) else read_estimator(part)


def _raw_estimator(estimator: Any) -> str:
    """Some estimators change this digest as they predict."""
    return fingerprint(_fitted_state(estimator))


def _adapted_estimator(estimator: Any) -> str | None:
    try:
        with collected_warnings():
            return teacher_fingerprint(value_algorithm(estimator))
    except InputError:  # A transformer, say, which gives no scores.
        return None


def _referred_to(function: Any) -> tuple[Any, ...]:
    """Return what a function such as `lambda X: booster.predict(X)` names, other functions aside."""
    try:
        named = inspect.getclosurevars(function)
    except ValueError:  # One of its variables is not assigned yet.
        return ()
    # On older Pythons the globals include any that merely share a name with an attribute in the code.
    read = {step.argval for step in dis.get_instructions(function) if step.opname == "LOAD_GLOBAL"}
    values = {name: value for name, value in named.globals.items() if name in read} | dict(named.nonlocals)
    return tuple(values[name] for name in sorted(values) if not inspect.isfunction(values[name]))


def _xgboost_trees(booster: Any) -> list[Any]:
    learner = json.loads(booster.save_raw("json"))["learner"]
    model = (
        learner["gradient_booster"],
        learner["learner_model_param"]["base_score"],
        learner["objective"]["name"],
    )
    return [json.dumps(model, sort_keys=True), booster.feature_names]


def _fitted_state(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_fitted_state(member) for member in value]
    if not (hasattr(value, "get_params") and hasattr(value, "__dict__")) or isinstance(value, type):
        return value
    state = {name: _fitted_state(member) for name, member in vars(value).items() if name not in _INCIDENTAL}
    return type(value).__name__, state
