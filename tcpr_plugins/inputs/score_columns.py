"""Scores that are already computed, given where a model could be."""

import numpy as np

from tcpr_plugins.base.aliases import Model


def is_column(model: Model) -> bool:
    """Tell scores that are already computed from a model."""
    if isinstance(model, list | tuple):
        return not model or any(value is None or np.isscalar(value) for value in model)
    return hasattr(model, "__array__") and not callable(model)
