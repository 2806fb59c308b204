"""Put rows in the form in which an XGBoost booster saw its training data."""

import re
from typing import Any

import numpy as np

import tcpr_plugins as tcpr
from tcpr_xgboost.categories import check_dmatrix_labels, encode_frame, recorded_labels


def prepare(booster: Any, X: Any) -> Any:
    """Return `X` as an array or a CSR matrix with the booster's columns, in order."""
    width = booster.num_features()
    features = tcpr.as_features(tcpr.align_columns(X, booster.feature_names, width, spelling=_stored_name))
    if tcpr.is_instance(features, "pandas", "DataFrame"):
        return encode_frame(booster, features)
    if recorded_labels(booster):
        raise tcpr.InputError(
            "X: the model was trained on a frame with categorical columns, and XGBoost would take an array's "
            "numbers for its own category codes. Pass a frame with those columns as categories."
        )
    return tcpr.align_columns(features, n_features=width)


def check_dmatrix(booster: Any, matrix: Any, missing: float) -> None:
    """Refuse a caller's DMatrix that XGBoost would score wrongly. Unlike a frame, it cannot be fixed."""
    if matrix.num_col() != booster.num_features():
        raise tcpr.InputError(
            f"X is a DMatrix of width {matrix.num_col():,}, but the model takes {booster.num_features():,} "
            "features. Build it from the columns that the model was trained on."
        )
    if booster.feature_names and matrix.feature_names and matrix.feature_names != booster.feature_names:
        raise tcpr.InputError(
            "X is a DMatrix whose columns differ from the model's in name or order. Build it from "
            "frame[booster.feature_names], or pass the frame itself."
        )
    check_dmatrix_labels(booster, matrix)
    if tcpr.is_instance(matrix, "xgboost", "QuantileDMatrix"):
        tcpr.warn(
            "X is a QuantileDMatrix, which stores bins instead of values. Its scores are right only if it "
            "was built with the training matrix as ref. A DMatrix or the rows themselves are safer.",
            "binned_rows",
        )
    elif not np.isnan(missing) and (matrix.get_data().data == np.float32(missing)).any():
        raise tcpr.InputError(
            f"X is a DMatrix that holds {missing:g} as a value, but to the model it means missing. "
            f"Build it with missing={missing:g}."
        )


def cause(error: Exception) -> str:
    """Return XGBoost's complaint without its time, source line and stack trace."""
    message = str(error).partition("Stack trace")[0].strip().partition("\n")[0]
    return re.sub(r"^\[[\d:]+\] \S+:\d+: ", "", message).rstrip(". ")


def _stored_name(column: Any) -> str:
    return " ".join(map(str, column)) if isinstance(column, tuple) else str(column)
