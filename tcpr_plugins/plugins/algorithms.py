"""From any model to a function that scores rows."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.checks import as_scores, check_same_length
from tcpr_plugins.base.errors import InputError, unknown_name
from tcpr_plugins.inputs.rows import count_rows
from tcpr_plugins.plugins.registry import failed_plugins, plugin_manager


@dataclass(frozen=True, eq=False)
class ValueAlgorithm:
    """A model as a function: `f(X)` gives one finite float64 score for each row, higher being better.

    Attributes:
        function: The unchecked scoring function.
        description: A few words that name the model in messages and reports.
        n_features: The width of the input, if the model fixes it.
        feature_names: The model's columns in order, if it has names for them.
        pool_level: A row's score depends on the other rows, so the whole pool must go in one call.
        returns_ranks: `function` returns ranks, 1 the best. They are negated to give scores.
        details: Plain facts from the adapter, such as the number of boosting rounds used.
        unbatched: Takes the place of a `function` that works in batches, once `pool_level` is set.
    """

    function: Callable[[Any], Any]
    description: str = "model"
    n_features: int | None = None
    feature_names: tuple[str, ...] | None = None
    pool_level: bool = False
    returns_ranks: bool = False
    details: Mapping[str, Any] = field(default_factory=dict)
    unbatched: Callable[[Any], Any] | None = None

    def __call__(self, X: Any) -> FloatArray:
        rows = count_rows(X)
        if rows == 0:
            raise InputError("X has no rows. Pass at least one item.")
        name = f"The output of {self.description}"
        scores = as_scores(name, raw_output(self, X))
        if rows is not None:
            check_same_length(name, scores.size, "its input", rows)
        # A copy, since a model may write each answer into the same buffer.
        return -scores if self.returns_ranks else scores.copy()


def raw_output(algorithm: ValueAlgorithm, X: Any) -> Any:
    """Return what the model gives for `X`, unchecked and with ranks not yet negated."""
    if algorithm.pool_level and algorithm.unbatched:
        return algorithm.unbatched(X)
    return algorithm.function(X)


def value_algorithm(
    model: Any, *, pool_level: bool | None = None, returns_ranks: bool | None = None, **options: Any
) -> ValueAlgorithm:
    """Turn a model, or the path of a saved one, into a function from rows to scores.

    The result is accepted wherever a model is, which is how adapter options reach the other calls.

    Args:
        model: Anything that an installed plugin accepts, or a plain callable.
        pool_level: The model ranks the pool as a whole, and is to be called once on all of its items.
        returns_ranks: The model returns ranks, 1 the best. Implies `pool_level` unless that is given.
        **options: For the model's adapter.
    """
    if isinstance(model, ValueAlgorithm):
        adapter_options("a model that value_algorithm has already wrapped", options)
        algorithm = model
    else:
        algorithm = _adapt(load_model(model) if isinstance(model, str | os.PathLike) else model, options)
    if returns_ranks is not None:
        algorithm = replace(
            algorithm, returns_ranks=returns_ranks, pool_level=returns_ranks or algorithm.pool_level
        )
    return algorithm if pool_level is None else replace(algorithm, pool_level=pool_level)


def load_model(path: str | os.PathLike[str]) -> Any:
    """Read a saved model through the plugin that knows its format. The built-in ones never unpickle."""
    file = Path(path).expanduser()
    if not file.exists():
        raise InputError(f"model: there is no file {str(file)!r}. Pass a fitted model or a saved one's path.")
    try:
        model = plugin_manager().hook.tcpr_load_model(path=file)
    except OSError as error:
        raise InputError(f"model: cannot read {str(file)!r}: {error.strerror or error}.") from error
    if model is None and file.suffix in (".ckpt", ".pt", ".pth"):
        raise InputError(
            f"model: {str(file)!r} looks like a torch file, which cannot be used without the module's class. "
            "Load it yourself, for instance by load_from_checkpoint, and pass the module."
        )
    if model is None:
        raise InputError(
            f"model: no plugin reads the format of {str(file)!r}. Save it with the library's own save_model; "
            f"pickles are never opened, so pass those as loaded objects. {_present('tcpr_load_model')}"
        )
    return model


def adapter_options(adapter: str, options: Mapping[str, Any], /, **defaults: Any) -> dict[str, Any]:
    """Return `defaults` updated by `options`, refusing an option that `adapter` does not have."""
    for name in options:
        if name not in defaults:
            raise unknown_name(f"option for {adapter}:", name, defaults)
    return {**defaults, **options}


def _adapt(model: Any, options: Mapping[str, Any]) -> ValueAlgorithm:
    function = plugin_manager().hook.tcpr_value_algorithm(model=model, options=options)
    kind = type(model)
    if function is None:
        raise InputError(
            f"model: no adapter accepts a {kind.__module__}.{kind.__qualname__}. Pass a fitted model, or a "
            f"function from rows to scores such as model.predict. {_present('tcpr_value_algorithm')}"
        )
    if isinstance(function, ValueAlgorithm):
        return function
    if not callable(function):
        raise InputError(
            f"model: a plugin's tcpr_value_algorithm returned {function!r}, not a function or None."
        )
    return ValueAlgorithm(function, description=kind.__name__)


def _present(hook: str) -> str:
    names = sorted(impl.plugin_name for impl in getattr(plugin_manager().hook, hook).get_hookimpls())
    failed = "".join(f" Plugin {name!r} failed to load: {cause}." for name, cause in failed_plugins().items())
    return (
        f"Adapters present: {', '.join(names) or 'none'}.{failed} Each framework is an extra to install: "
        "tcpr-plugins[lightgbm], [xgboost], [xgboost-cpu], [lightning] or [sklearn]."
    )
