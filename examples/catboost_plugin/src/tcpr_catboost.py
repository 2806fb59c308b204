"""A tcpr plugin for CatBoost rankers."""

import io
import tempfile
from collections.abc import Mapping
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import tcpr_plugins as tcpr


@tcpr.hookimpl
def tcpr_value_algorithm(model: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm | None:
    if not tcpr.is_instance(model, "catboost", "CatBoost"):
        return None
    if "predict" in tcpr.overridden_methods(model, "catboost"):
        raise tcpr.InputError(
            "it overrides predict, which this plugin would skip. Pass model.predict.", about="model"
        )
    if not model.is_fitted():
        raise tcpr.InputError("this CatBoost model is not fitted. Call fit first.", about="model")
    if len(model.get_leaf_values()) > model.get_tree_leaf_counts().sum():
        raise tcpr.InputError(
            "it has several outputs for a row. Pass a function that combines them.", about="model"
        )

    # CatBoost has already cut the model back to its best iteration, unless it was told not to.
    total = model.tree_count_
    trees = tcpr.adapter_options("CatBoost", options, iterations=total)["iterations"]
    if not isinstance(trees, Integral) or not 1 <= int(trees) <= total:
        raise tcpr.InputError(f"iterations must be a count from 1 to the model's {total}, not {trees!r}.")

    width = len(model.feature_names_)
    unnamed = model.feature_names_ == [str(position) for position in range(width)]
    names = None if unnamed else tuple(model.feature_names_)
    return tcpr.ValueAlgorithm(
        partial(_score, model, names, width, int(trees)),
        description=f"CatBoost ({trees} of {total} trees)",
        n_features=width,
        feature_names=names,
        details={"rounds": int(trees)},
        fingerprint=partial(_fingerprint, model, int(trees)),
    )


@tcpr.hookimpl
def tcpr_load_model(path: Path) -> Any | None:
    content = tcpr.read_model_file(path, rb"CBM1")
    if content is None:
        return None

    import catboost

    try:
        # As a stream: given a blob, CatBoost reads past the end of a truncated file and crashes.
        return catboost.CatBoost().load_model(stream=io.BytesIO(content))
    except catboost.CatBoostError as error:
        raise tcpr.InputError(f"{path} is damaged ({error}). Save it again.", about="model") from error


def _fingerprint(model: Any, trees: int) -> list[Any]:
    """Identify the model by its saved bytes, without metadata such as the time of training."""
    bare = model.copy()
    for key in list(bare.get_metadata()):
        del bare.get_metadata()[key]
    with tempfile.TemporaryDirectory() as folder:
        bare.save_model(file := Path(folder, "model.cbm"))
        return [file.read_bytes(), trees]


def _score(model: Any, names: tuple[str, ...] | None, width: int, trees: int, X: Any) -> Any:
    import catboost

    features = tcpr.as_features(tcpr.align_columns(X, names, width))
    try:
        # The base class's method, because each subclass returns a different kind of prediction.
        return catboost.CatBoost.predict(model, features, prediction_type="RawFormulaVal", ntree_end=trees)
    except catboost.CatBoostError as error:
        raise tcpr.InputError(f"X: CatBoost cannot score these rows ({error}).") from error
