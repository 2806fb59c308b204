"""Scores that are already computed, given where a model could be."""

import numpy as np

from tcpr_plugins.base.aliases import Model
from tcpr_plugins.base.hugging_face import holds_scores


def is_column(model: Model) -> bool:
    """Tell scores that are already computed from a model."""
    if holds_scores(model):
        return True
    if isinstance(model, list | tuple):
        return not model or any(value is None or np.isscalar(value) for value in model)
    return hasattr(model, "__array__") and not callable(model)
