"""Recognise Hugging Face's containers of rows and scores, without importing its libraries."""

from collections.abc import Mapping
from typing import Any

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.imported import is_instance


class DatasetBatch(dict[str, Any]):
    """Some rows of a `datasets.Dataset`: its own dict of columns, which adapters read as a table."""

    def __missing__(self, key: Any) -> Any:
        if isinstance(key, int):
            raise KeyError(
                f"{key}: a batch is a dict of columns. For rows, as a Trainer needs, use "
                "datasets.Dataset.from_dict(batch)."
            )
        raise KeyError(key)

    def __reduce__(self) -> Any:
        return dict, (dict(self),)


def is_dataset(value: object) -> bool:
    """Tell a `datasets.Dataset`."""
    return is_instance(value, "datasets", "Dataset")


def is_dataset_column(value: object) -> bool:
    """Tell what `dataset["name"]` gives: a lazy sequence, which is very slow to read item by item."""
    return is_instance(value, "datasets.arrow_dataset", "Column")


def is_prediction_output(value: object) -> bool:
    """Tell what a `Trainer` returns from `predict`, or hands to `compute_metrics`."""
    kinds = ("PredictionOutput", "EvalPrediction", "EvalLoopOutput")
    return any(is_instance(value, "transformers.trainer_utils", kind) for kind in kinds)


def holds_scores(value: object) -> bool:
    """Tell the containers that `plain_values` reads. None of them is a model."""
    return is_dataset_column(value) or is_prediction_output(value) or is_dataset(value)


def plain_values(name: str, values: Any) -> Any:
    """Return the values in one of these containers as a list, array or tensor; anything else as it is."""
    if is_dataset(values):
        if len(columns := dataset_columns(values)) != 1:
            raise InputError(f"{name} is a Dataset with the columns {columns}. Pass one, as dataset[name].")
        values = values[columns[0]]
    if is_dataset_column(values):
        return values[:]
    if not is_prediction_output(values):
        return values
    shape = getattr(values.predictions, "shape", None)
    if shape is None or shape[1:] not in ((), (1,)):
        found = f"are a {type(values.predictions).__name__}" if shape is None else f"have the shape {shape}"
        raise InputError(
            f"{name} is a Trainer's output whose .predictions {found}, and a ranking needs one number for "
            "each row. Pick or combine them: for two classes, .predictions[:, 1] - .predictions[:, 0].",
            code="several_predictions",
        )
    return values.predictions


def refuse_ambiguous_labels(name: str, labels: Any) -> None:
    """Refuse a Trainer's output in the place of labels, if it holds true labels as well as predictions."""
    if is_prediction_output(labels) and labels.label_ids is not None:
        raise InputError(
            f"{name} is a Trainer's output, with both labels and predictions. Pass its .label_ids, or its "
            ".predictions if that model's order is the true one.",
            code="labels_or_predictions",
        )


def rows_for(model: Any, X: Any) -> Any:
    """Turn a dict of columns into records for a Trainer's `predict`. Other models get `X` as it is."""
    if not isinstance(X, Mapping) or _trainer_of(model) is None:
        return X
    return [dict(zip(X, row, strict=True)) for row in zip(*X.values(), strict=True)]


def _trainer_of(model: Any) -> Any:
    trainer: Any = getattr(model, "__self__", None)
    is_trainer = is_instance(trainer, "transformers.trainer", "Trainer")
    return trainer if is_trainer and model == trainer.predict else None


def refuse_shuffling_trainer(model: Any) -> None:
    """Refuse the `predict` of a Trainer that groups rows by length: it does not restore their order."""
    if (trainer := _trainer_of(model)) is None:
        return
    strategy = getattr(trainer.args, "train_sampling_strategy", None)
    if strategy == "group_by_length" or getattr(trainer.args, "group_by_length", False):
        raise InputError(
            "this Trainer has group_by_length on, so its predict returns the scores in a different order "
            "from the rows. Predict with a Trainer that has it off.",
            about="model",
            code="shuffling_trainer",
        )


def dataset_columns(dataset: Any) -> list[str]:
    """Return the names of the columns that a Dataset's rows show, given its format or transform."""
    shown = dataset.format
    if shown["type"] == "custom":
        return list(dataset[:1])
    return [name for name in dataset.column_names if shown["output_all_columns"] or name in shown["columns"]]


def dataset_frame(dataset: Any, columns: list[str]) -> Any:
    """Return some columns of a Dataset, or of a batch, as a pandas frame."""
    import pandas as pd

    if is_dataset(dataset) and dataset.format["type"] != "custom":
        return dataset.with_format("pandas", columns=columns)[:][columns]
    rows = dataset[:] if is_dataset(dataset) else dataset
    return pd.DataFrame({name: _listed(rows[name]) for name in columns})


def _listed(column: Any) -> Any:
    return column.tolist() if hasattr(column, "tolist") else column
