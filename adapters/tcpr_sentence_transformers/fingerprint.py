"""Read all that decides a CrossEncoder's scores, unless some of it is the user's own code."""

import json
from typing import Any

import tcpr_plugins as tcpr

# The packages whose code is known by its name. A model's remote code is in `transformers_modules`.
_LIBRARIES = ("torch", "transformers", "sentence_transformers")
_SCORING_METHODS = {"predict", "_inference", "preprocess", "tokenize", "forward"}
# What a configuration holds that has no say in the scores: where it came from, and how it was saved.
_INCIDENTAL = {
    *("_name_or_path", "transformers_version", "architectures", "dtype", "torch_dtype"),
    *("sentence_transformers", "sbert_ce_default_activation_function", "_attn_implementation_autoset"),
}
_TOKENIZER_SETTINGS = (
    *("model_max_length", "truncation_side", "padding_side", "split_special_tokens"),
    *("model_input_names", "special_tokens_map", "chat_template"),
)


def encoder_content(encoder: Any, activation: Any) -> list[Any] | None:
    """Return the weights, layers and tokenizer as plain data, or None if they cannot be read whole."""
    # Other backends keep their weights outside torch.
    if getattr(encoder, "backend", "torch") != "torch" or not tcpr.is_instance(
        activation, "torch.nn", "Module"
    ):
        return None
    # Some versions list the model's own activation among its layers. Only the one in use counts.
    layers = [part for part in encoder.modules() if part is not encoder.activation_fn]
    layers += activation.modules()
    if not all(map(_is_stock, layers)):
        return None
    parts = [tcpr.module_weights(encoder), tcpr.module_weights(activation), _tokenizer_content(encoder)]
    return None if any(part is None for part in parts) else [*parts, list(map(_settings, layers))]


def _is_stock(layer: Any) -> bool:
    hooks = [*layer._forward_pre_hooks.values(), *layer._forward_hooks.values()]
    known = all(map(_is_theirs, [type(layer), *hooks]))
    return known and not tcpr.overridden_methods(layer, *_LIBRARIES) & _SCORING_METHODS


def _is_theirs(code: Any) -> bool:
    return str(getattr(code, "__module__", None)).partition(".")[0] in _LIBRARIES


def _settings(layer: Any) -> list[str]:
    config: dict[str, Any] = {}
    if tcpr.is_instance(layer, "transformers.modeling_utils", "PreTrainedModel"):
        config = {key: value for key, value in layer.config.to_dict().items() if key not in _INCIDENTAL}
    elif hasattr(layer, "get_config_dict"):
        config = layer.get_config_dict()
    return [type(layer).__name__, layer.extra_repr(), json.dumps(config, sort_keys=True, default=repr)]


def _tokenizer_content(encoder: Any) -> str | None:
    tokenizer = encoder.tokenizer
    # Any other processor may open images or sounds that the rows only name.
    text_only = getattr(encoder, "processor", tokenizer) is tokenizer
    if not (text_only and _is_theirs(type(tokenizer)) and hasattr(tokenizer, "backend_tokenizer")):
        return None
    try:
        rules = json.loads(tokenizer.backend_tokenizer.to_str())
    except Exception:  # tokenizers raises this very class for a step that is written in Python.
        return None
    rules.update(truncation=None, padding=None)  # Each call sets these, from the settings.
    settings = [getattr(tokenizer, name, None) for name in _TOKENIZER_SETTINGS]
    return json.dumps([rules, settings], sort_keys=True, default=str)
