"""Hook implementations. Importing this module does not import torch."""

import inspect
from collections.abc import Mapping
from typing import Any

import tcpr_plugins as tcpr


@tcpr.hookimpl
def tcpr_value_algorithm(model: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm | None:
    if not tcpr.is_instance(model.__self__ if inspect.ismethod(model) else model, "torch.nn", "Module"):
        return None

    from tcpr_lightning.model.scoring import module_algorithm

    return module_algorithm(model, options)
