"""From any model, or its file, to a function that scores rows: asked of the plugins."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from tcpr_plugins.base.aliases import Model
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.plugins.algorithms import ValueAlgorithm, adapter_options, refuse_pairwise
from tcpr_plugins.plugins.registry import failed_plugins, plugin_manager


def value_algorithm(
    model: Model, *, pool_level: bool | None = None, returns_ranks: bool | None = None, **options: Any
) -> ValueAlgorithm:
    """Turn a model, or the path of a saved one, into a function from rows to scores.

    The result is accepted wherever a model is, which is how adapter options reach the other calls.

    Args:
        model: Anything that an installed plugin accepts, or a plain callable.
        pool_level: The model ranks the pool as a whole, and is to be called once on all of its items.
        returns_ranks: The model returns ranks, where 1 is the best. Implies `pool_level` unless that is
            given.
        **options: For the model's adapter.

    Returns:
        A checked function from rows to scores, which describes the model too.

    >>> by_rank = tcpr.value_algorithm(lambda rows: [2, 1], returns_ranks=True)
    >>> by_rank(["b", "a"]).tolist()
    [-2.0, -1.0]
    """
    if isinstance(model, ValueAlgorithm):
        adapter_options("a model that value_algorithm has already wrapped", options)
        algorithm = model
    else:
        algorithm = _adapt(load_model(model) if isinstance(model, str | os.PathLike) else model, options)
    refuse_pairwise(algorithm.description, algorithm.function)
    if returns_ranks is not None:
        algorithm = replace(
            algorithm, returns_ranks=returns_ranks, pool_level=returns_ranks or algorithm.pool_level
        )
    return algorithm if pool_level is None else replace(algorithm, pool_level=pool_level)


def load_model(path: str | os.PathLike[str]) -> Any:
    """Read a saved model through the plugin that knows its format. The built-in ones never unpickle.

    Args:
        path: The file. Its format is detected from its content.

    Returns:
        The library's own model object.

    >>> import xgboost
    >>> xgboost.train({}, xgboost.DMatrix(np.eye(3), [1, 2, 3]), 2).save_model("model.json")
    >>> tcpr.load_model("model.json").num_boosted_rounds()
    2
    """
    file = Path(path).expanduser()
    if not file.exists():
        raise InputError(
            f"there is no file {str(file)!r}. Pass a fitted model or the path of a model file.", about="model"
        )
    try:
        model = plugin_manager().hook.tcpr_load_model(path=file)
    except OSError as error:
        raise InputError(f"cannot read {str(file)!r}: {error.strerror or error}.", about="model") from error
    if model is None and file.suffix in (".ckpt", ".pt", ".pth"):
        raise InputError(
            f"{str(file)!r} looks like a torch file, which cannot be used without the module's class. "
            "Load it yourself, for instance by load_from_checkpoint, and pass the module.",
            about="model",
        )
    if model is None:
        raise InputError(
            f"no plugin reads the format of {str(file)!r}. Save it with the library's own save_model. "
            "Pickles are never opened, so load a pickle yourself and pass the model. "
            f"{_present('tcpr_load_model')}",
            about="model",
        )
    return model


def _adapt(model: Model, options: Mapping[str, Any]) -> ValueAlgorithm:
    function = plugin_manager().hook.tcpr_value_algorithm(model=model, options=options)
    kind = type(model)
    if function is None:
        raise InputError(
            f"no adapter accepts a {kind.__module__}.{kind.__qualname__}. Pass a fitted model, or a "
            f"function from rows to scores such as model.predict. {_present('tcpr_value_algorithm')}",
            about="model",
        )
    if isinstance(function, ValueAlgorithm):
        return function
    if not callable(function):
        raise InputError(
            f"a plugin's tcpr_value_algorithm returned {function!r}, not a function or None.", about="model"
        )
    return ValueAlgorithm(function, description=kind.__name__)


def _present(hook: str) -> str:
    names = sorted(impl.plugin_name for impl in getattr(plugin_manager().hook, hook).get_hookimpls())
    failed = "".join(f" Plugin {name!r} failed to load: {cause}." for name, cause in failed_plugins().items())
    return (
        f"Adapters present: {', '.join(names) or 'none'}.{failed} Each framework is an extra to install: "
        "tcpr-plugins[lightgbm], [xgboost], [xgboost-cpu], [lightning], [sentence-transformers] or [sklearn]."
    )
