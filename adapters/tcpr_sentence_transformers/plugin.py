"""Hook implementations. Importing this module imports neither sentence-transformers nor torch."""

import inspect
from collections.abc import Mapping
from typing import Any

import tcpr_plugins as tcpr
from tcpr_sentence_transformers.scoring import encoder_algorithm


# First, because a CrossEncoder is a torch module too, whose `forward` takes no text.
@tcpr.hookimpl(tryfirst=True)
def tcpr_value_algorithm(model: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm | None:
    encoder: Any = model.__self__ if inspect.ismethod(model) else model
    if not tcpr.is_instance(encoder, "sentence_transformers", "CrossEncoder"):
        return None
    if options.get("score_fn") is not None:  # The caller drives the module, through the torch adapter.
        return None
    if model is encoder:
        return encoder_algorithm(encoder, options)
    if model == encoder.rank:
        raise tcpr.InputError(
            "CrossEncoder.rank sorts one query's documents. Pass the model itself.", about="model"
        )
    if model == encoder.predict:
        return encoder_algorithm(encoder, {"output": "prediction", **options})
    return None
