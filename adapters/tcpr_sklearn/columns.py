"""Give an estimator a frame's columns in the order of training, and demand no more than it does."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import tcpr_plugins as tcpr


def columns_of(model: Any) -> tuple[int | None, tuple[str, ...] | None]:
    """Return the width and the column names of training, where the estimator has kept them."""
    width, names = getattr(model, "n_features_in_", None), getattr(model, "feature_names_in_", None)
    names = () if names is None else tuple(map(str, names))
    # An ensemble takes its names from its members, and some LightGBM versions make them up.
    made_up = all(name == f"Column_{position}" for position, name in enumerate(names))
    return None if width is None else int(width), None if made_up else names


def call_aligned(call: Callable[[Any], Any], model: Any, X: Any, *, reads_others: bool = False) -> Any:
    """Return `call(X)`, with the columns that `model` was fitted on.

    With `reads_others`, the call is the user's own and may want other columns too, such as an offset.
    """
    width, names = columns_of(model)
    if names is None and len(getattr(X, "shape", (0, 0))) != 2:
        return call(X)  # Text or images, whose shape is the estimator's business.
    stored = set(names or ())

    def spelling(name: Any) -> str:
        # Names that came from a LightGBM member have underscores for spaces.
        return str(name) if name in stored else str(name).replace(" ", "_")

    given = dict.fromkeys(map(spelling, tcpr.column_names(X) or ()))
    known = [name for name in names or () if name in given]
    others = [name for name in given if name not in stored]

    def call_with(chosen: list[str]) -> Any:
        return call(tcpr.align_columns(X, chosen, spelling=spelling) if names and given else X)

    if reads_others and (others or not names or not given):
        with suppress(Exception):  # It did not want them.
            return call_with(known + others)
    try:
        aligned = tcpr.align_columns(X, names, width, spelling=spelling)
    except tcpr.InputError as lack:
        if not 0 < len(known) < len(stored):
            raise
        # A step that selects columns does not need all that were in the training frame, such as the label.
        try:
            return call_with(known)
        except Exception as error:
            text = f"{lack} Scoring without those columns failed: {error}"
            raise tcpr.InputError(text, code=lack.code, **lack.fields) from error
    return call(aligned)
