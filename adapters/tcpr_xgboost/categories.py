"""Turn category labels into the codes that an XGBoost model was trained on.

XGBoost can do this itself from 3.1 on, but 3.2 reads an unseen label as the next one in the alphabet, and
refuses integer labels of another width and columns that are empty. So it is only ever given codes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import tcpr_plugins as tcpr
from tcpr_xgboost.garbled import (
    Labels,
    ambiguous_label,
    are_garbled,
    as_stored_from_pandas,
    beyond_ascii,
    recovered,
)

_SAME_CATEGORIES = "Give the column exactly the training frame's categories, in the same order."


def recorded_labels(holder: Any) -> dict[int, Labels]:
    """Map each categorical column of a booster or DMatrix to its labels, if they are recorded."""
    if "c" not in (holder.feature_types or ()) or not hasattr(holder, "get_categories"):
        return {}
    categories = holder.get_categories(export_to_arrow=True)
    columns = () if categories.empty() else categories.to_arrow()
    return {
        position: (labels.view("binary") if labels.type == "string" else labels).to_pylist()
        for position, (_, labels) in enumerate(columns)
        if labels is not None
    }


def readable_labels(booster: Any) -> dict[int, list[str | int]]:
    """Return `recorded_labels` as text, leaving out the columns whose labels were stored garbled."""
    return {
        position: [label.decode() if isinstance(label, bytes) else label for label in labels]
        for position, labels in recorded_labels(booster).items()
        if not are_garbled(labels)
    }


def encode_frame(booster: Any, frame: Any) -> NDArray[np.float64]:
    """Return a frame's values as an array, with the model's codes in place of labels."""
    recorded = recorded_labels(booster)
    trained_types = booster.feature_types or [None] * frame.shape[1]
    frame = frame.copy(deep=False)
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if position in recorded:
            frame.isetitem(position, _recoded(frame.iloc[:, position], recorded[position]))
        elif dtype.name == "category" and trained_types[position] == "c":
            frame.isetitem(position, _own_codes(frame.iloc[:, position]))
            _warn_of_raw_codes()
        elif dtype.kind in "biuf" and trained_types[position] == "c":
            tcpr.warn(
                f"The model treats column {name!r} as categorical but did not store its categories, so the "
                "column's numbers are read as the category codes used in training. If they are the original "
                "values and not codes, the scores are wrong.",
                "numbers_as_codes",
                column=name,
            )
        elif dtype.kind not in "biuf":
            raise tcpr.InputError(
                f"X: column {name!r} is {dtype}, but the model stores no categories for it. Give it the "
                "type that it had in training.",
                code="unrecorded_labels",
                column=name,
            )
    return np.asarray(frame.to_numpy(dtype=np.float64))


def check_dmatrix_labels(booster: Any, matrix: Any) -> None:
    """Refuse a DMatrix whose categories XGBoost could not match to the model's."""
    given, recorded = recorded_labels(matrix), recorded_labels(booster)
    for position, labels in recorded.items():
        if position not in given or not set(given[position]) <= set(labels):
            raise tcpr.InputError(
                f"X is a DMatrix whose column {position} has raw category codes, or categories that the "
                "model never saw. Build it from a frame with the training categories, or pass the frame "
                "itself.",
                code="unseen_labels",
                column=position,
            )
        if beyond_ascii(labels):
            _check_pieces(position, labels, given[position])
    may_have_labels = given if hasattr(matrix, "get_categories") else "c" in (matrix.feature_types or ())
    if may_have_labels and not recorded:
        _warn_of_raw_codes()


def _check_pieces(position: int, labels: Labels, given: Labels) -> None:
    """A DMatrix garbles its own labels too, and XGBoost then matches pieces with pieces."""
    if given == labels:
        _warn_if_order_is_unknown(position, labels, used=len(labels))
    elif are_garbled(labels) or are_garbled(given):
        raise tcpr.InputError(
            f"X: XGBoost garbled the non-ASCII categories of column {position} when it stored them. "
            f"{_SAME_CATEGORIES}"
        )
    else:
        tcpr.warn(
            "XGBoost garbles non-ASCII categories from pandas, so it may mismatch those of column "
            f"{position}. Pass the frame in place of the DMatrix.",
            "garbled_labels",
            column=position,
        )


def _warn_of_raw_codes() -> None:
    tcpr.warn(
        "The model does not store its categories (XGBoost stores them from version 3.1), so its scores are "
        "right only if X has the training frame's categories, in the same order.",
        "unrecorded_labels",
    )


def _recoded(column: Any, labels: Labels) -> NDArray[np.float64]:
    if column.dtype.kind in "biuf" and column.notna().any():
        raise tcpr.InputError(
            f"X: column {column.name!r} was categorical in training but now holds plain numbers, which "
            "could be category values or codes. Pass the values, with astype('category')."
        )
    column = column.astype("category")
    own = [label.encode() if isinstance(label, str) else label for label in column.cat.categories]
    if as_stored_from_pandas(own) == labels:
        if own != labels:
            used, inferred = int(column.cat.codes.max()) + 1, own == sorted(own)  # pandas sorts labels.
            _warn_if_order_is_unknown(column.name, labels, used, inferred=inferred)
        return _own_codes(column)
    garbled = are_garbled(labels, own)
    if not garbled and (label := ambiguous_label(labels, own)) is not None:
        raise tcpr.InputError(
            f"X: XGBoost may have garbled the non-ASCII categories of column {column.name!r}, so {label!r} "
            f"matches two of them. {_SAME_CATEGORIES}"
        )
    code_of = {label: code for code, label in enumerate(recovered(labels) if garbled else labels)}
    # The last entry serves pandas' code for a gap, -1.
    codes = np.array([*(code_of.get(label, np.nan) for label in own), np.nan])[column.cat.codes.to_numpy()]
    if len(unseen := column[np.isnan(codes) & column.notna().to_numpy()]) == 0:
        return np.asarray(codes)
    example = unseen.iloc[0]
    if garbled:
        raise tcpr.InputError(
            f"X: XGBoost garbled the non-ASCII categories of column {column.name!r}, so {example!r} cannot "
            f"be matched. {_SAME_CATEGORIES}"
        )
    hint = (
        (
            " If they were in the training data, XGBoost garbled them because they are not ASCII. "
            f"{_SAME_CATEGORIES}"
        )
        if beyond_ascii(labels)
        else ""
    )
    raise tcpr.InputError(
        f"X: column {column.name!r} has categories that the model never saw, such as {example!r}, in "
        f"{len(unseen):,} of {len(column):,} rows. Fix them, or set them to missing.{hint}"
    )


def _warn_if_order_is_unknown(column: Any, labels: Labels, used: int, *, inferred: bool = False) -> None:
    """The first `used` categories occur in the rows.

    A single lost label has no other to swap with. But in categories that were `inferred` from the rows, any
    unseen label of its length may stand in its place.
    """
    known = len(recovered(labels))
    if used > known and (inferred or len(labels) - known > 1):
        tcpr.warn(
            f"XGBoost garbles non-ASCII categories from pandas, so {len(labels) - known:,} of those in "
            f"column {column!r} cannot be verified. The scores are right only if X has the training frame's "
            "categories, in the same order. To avoid this, use ASCII categories or train on a polars frame.",
            "garbled_labels",
            column=column,
        )


def _own_codes(column: Any) -> NDArray[np.float64]:
    return np.where(column.isna(), np.nan, column.cat.codes)
