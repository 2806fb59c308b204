"""What a cache must have in common with a call before its scores may be used."""

import dis
import functools
import hashlib
import inspect
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

from tcpr_plugins.inputs.rows import is_instance
from tcpr_plugins.plugins.algorithms import ValueAlgorithm
from tcpr_plugins.teacher.fingerprint import fingerprint

# The adapter settings that change a model's scores.
_DETAILS = ("rounds", "output", "absent", "method", "fingerprint")
# What a scikit-learn estimator holds that does not.
_INCIDENTAL = {"n_jobs", "n_threads", "verbose", "_sklearn_version", "refit_time_", "cv_results_", "memory"}


@dataclass(frozen=True)
class Identity:
    """The data, seed and teacher behind some scores.

    Attributes:
        data: The fingerprint of the rows and their queries.
        seed: The seed of the sample, in decimal.
        teacher_name: The name that the user gave the teacher.
        teacher_content: The fingerprint of its trees or weights, where they can be read.
        teacher_description: What its adapter calls it; for a function, its name.
        teacher_code: The fingerprint of a function's own bytecode, which also changes with Python's version.
    """

    data: str
    seed: str
    teacher_name: str | None
    teacher_content: str | None
    teacher_description: str
    teacher_code: str | None

    def conflict(self, stored: "Identity") -> str | None:
        """Say what rules the stored scores out, if anything does."""
        if stored.data != self.data:
            return "other data: the values, order, columns, type or queries of X differ. Pass the same X"
        if stored.seed != self.seed:
            return f"seed {stored.seed}, not {self.seed}. Pass the same seed"
        if stored.teacher_name != self.teacher_name:
            return (
                f"another teacher: teacher_name was {stored.teacher_name!r} and is now "
                f"{self.teacher_name!r}. Pass the same name"
            )
        if self._both_read(stored) and stored.teacher_content != self.teacher_content:
            return (
                f"another teacher: {stored.teacher_description}, whose content or scoring options differ "
                "from this one's. Pass the same model"
            )
        return None

    def doubt(self, stored: "Identity") -> str | None:
        """Say why the teacher may be another one, where that cannot be settled."""
        renamed = not self._both_read(stored) and stored.teacher_description != self.teacher_description
        if self.teacher_name or not (renamed or stored.teacher_code != self.teacher_code):
            return None
        now = repr(self.teacher_description) if renamed else "other code"
        return (
            f"The cache was filled by {stored.teacher_description!r}, and the teacher is now "
            f"{now}. Nothing shows whether they are the same, and the cached "
            "scores are used. If they differ, the audit is void: use a new cache, and a teacher_name."
        )

    def _both_read(self, stored: "Identity") -> bool:
        return bool(self.teacher_content and stored.teacher_content)


def model_content(model: Any, algorithm: ValueAlgorithm) -> str | None:
    """Return the fingerprint of a model, the same for a booster and its file, or None for opaque code."""
    try:
        contents = list(_contents(algorithm.function))
    except (TypeError, RecursionError):
        contents = []
    if not contents and isinstance(model, str | os.PathLike) and (path := Path(model).expanduser()).is_file():
        with path.open("rb") as file:
            contents = [hashlib.file_digest(file, "sha256").hexdigest()]
    if not contents and "fingerprint" not in algorithm.details:
        return None
    return fingerprint([contents, algorithm.returns_ranks, [algorithm.details.get(key) for key in _DETAILS]])


def function_code(algorithm: ValueAlgorithm) -> str | None:
    """Return the fingerprint of a plain function's instructions and constants, wherever it was written."""
    function = algorithm.function
    if not inspect.isfunction(function) or (function.__module__ or "").startswith("tcpr_"):
        return None
    return fingerprint(_instructions(function.__code__))


def _instructions(value: Any) -> Any:
    if inspect.iscode(value):
        return [value.co_code, value.co_names, [_instructions(constant) for constant in value.co_consts]]
    return sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)


def _contents(part: Any) -> Iterator[str]:
    """Find the models inside a scoring function. Users' own objects are left alone: they may count calls."""
    library = type(part).__module__.partition(".")[0]
    if is_instance(part, "lightgbm", "Booster"):
        # The training parameters follow the trees, and change when a model is saved and loaded.
        yield fingerprint(
            [part.model_to_string().partition("end of trees")[0], part.pandas_categorical or []]
        )
    elif is_instance(part, "xgboost", "Booster"):
        yield fingerprint(_xgboost_trees(part))
    elif is_instance(part, "torch.nn", "Module"):
        if weights := part.state_dict():
            yield fingerprint(weights)
    elif library == "sklearn":
        yield fingerprint(_fitted_state(part))
    elif library.startswith("tcpr_") and is_dataclass(part):
        if (missing := getattr(part, "missing", None)) is not None:
            yield fingerprint(float(missing))
        yield from _contents(tuple(getattr(part, field.name) for field in fields(part)))
    elif isinstance(part, functools.partial):
        yield from _contents((part.func, *part.args))
    elif inspect.ismethod(part):
        yield from _contents(part.__self__)
    elif inspect.isfunction(part):
        yield from _contents(_referred_to(part))
    elif isinstance(part, tuple):
        for member in part:
            yield from _contents(member)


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
