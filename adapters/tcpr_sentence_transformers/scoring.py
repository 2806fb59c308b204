"""Score text pairs with a CrossEncoder's own `predict`, leaving no trace on the model."""

import inspect
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import tcpr_plugins as tcpr
from tcpr_sentence_transformers.fingerprint import encoder_content
from tcpr_sentence_transformers.pairs import as_pairs

# A fast tokenizer fails when two threads share it, and one thread finishing would turn dropout on in another.
_one_at_a_time = threading.RLock()


@dataclass(frozen=True)
class Scorer:
    """A CrossEncoder and how to call it.

    Attributes:
        encoder: The model.
        logits: Leave out an activation that only squashes the scores.
        feature_names: A frame's query and document columns, or None to find them.
        keywords: The caller's options for `predict`.
    """

    encoder: Any
    logits: bool
    feature_names: tuple[str, ...] | None
    keywords: Mapping[str, Any]

    def __call__(self, X: Any) -> Any:
        pairs = as_pairs(X, self.feature_names)
        with _one_at_a_time, _left_as_found(self.encoder):
            if not self._skips_activation():
                return self.encoder.predict(pairs, **self.keywords)
            if _has_own_predict(self.encoder):
                return self._through_override(pairs)
            return self.encoder.predict(pairs, activation_fn=_identity(), **self.keywords)

    def fingerprint(self) -> list[Any] | None:
        """Return the model and the options, or None if some of it is the user's code or cannot be read."""
        activation = _identity() if self._skips_activation() else self.encoder.activation_fn
        with _one_at_a_time:
            content = encoder_content(self.encoder, activation)
        prompts = getattr(self.encoder, "prompts", None) or {}
        name = self.keywords.get("prompt_name", getattr(self.encoder, "default_prompt_name", None))
        prompt = self.keywords.get("prompt", prompts.get(name))
        return None if content is None else ["CrossEncoder", content, prompt, self.feature_names]

    def _skips_activation(self) -> bool:
        """Any activation but these is the user's way to a score, and may change the order."""
        import torch

        activation = self.encoder.activation_fn
        squashes = type(activation) in (torch.nn.Sigmoid, torch.nn.Tanh) or activation is torch.sigmoid
        return self.logits and squashes and _takes(self.encoder.predict, "activation_fn")

    def _through_override(self, pairs: list[tuple[Any, Any]]) -> Any:
        """Ask a `predict` of the user's for logits, if it only hands them on, at most rescaled."""
        seen: list[float] = []
        watcher = _identity()
        watcher.register_forward_hook(lambda _, __, logits: seen.extend(logits.flatten().tolist()))
        output = self.encoder.predict(pairs, activation_fn=watcher, **self.keywords)
        scores = tcpr.ValueAlgorithm(lambda _: output, type(self.encoder).__name__)(pairs)
        if seen and not _are_rescaled(scores, np.array(seen)):
            raise tcpr.InputError(
                f"{type(self.encoder).__name__} overrides predict and changes the scores, so its logits may "
                "give a different ranking. Pass model.predict to use its output as it is.",
                about="model",
            )
        return scores


def encoder_algorithm(encoder: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm:
    """Check the adapter's options against `encoder`, and describe the result."""
    defaults = dict.fromkeys(("batch_size", "prompt", "prompt_name", "feature_names", "score_fn"))
    chosen = tcpr.adapter_options("a CrossEncoder", options, output="margin", **defaults)
    if chosen["output"] not in ("margin", "prediction"):
        raise tcpr.InputError(f"output must be 'margin' or 'prediction', not {chosen['output']!r}.")
    _check_single_output(encoder)
    names = _checked_names(chosen["feature_names"])
    scorer = Scorer(encoder, chosen["output"] == "margin", names, _predict_keywords(encoder, chosen))
    return tcpr.ValueAlgorithm(
        scorer,
        description=type(encoder).__name__,
        feature_names=names,
        details={"output": chosen["output"]},
        fingerprint=scorer.fingerprint,
        recipe=partial(tcpr.value_algorithm, encoder, **options),
    )


def _predict_keywords(encoder: Any, chosen: Mapping[str, Any]) -> dict[str, Any]:
    keywords = {
        name: chosen[name] for name in ("batch_size", "prompt", "prompt_name") if chosen[name] is not None
    }
    if "batch_size" in keywords:
        keywords["batch_size"] = tcpr.check_integer("batch_size", keywords["batch_size"])
    for name, value in keywords.items():
        if not _takes(encoder.predict, name):
            raise tcpr.InputError(f"{name}: this model's predict has no such argument. Leave it out.")
        if name != "batch_size" and not isinstance(value, str):
            raise tcpr.InputError(f"{name} must be text, not {value!r}.")
    known = list(getattr(encoder, "prompts", None) or ())
    if chosen["prompt_name"] not in (None, *known):
        raise tcpr.InputError(
            f"prompt_name must be one of the model's {known}, not {chosen['prompt_name']!r}."
        )
    if _takes(encoder.predict, "show_progress_bar"):
        keywords["show_progress_bar"] = False  # Or a logger at INFO draws a bar for each batch of ours.
    return keywords


def _checked_names(names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str) or not hasattr(names, "__len__") or len(names) != 2:
        raise tcpr.InputError(
            f"feature_names must name the query's column and the document's, not {names!r}."
        )
    return tuple(map(str, names))


def _check_single_output(encoder: Any) -> None:
    stock_activation = str(getattr(encoder.activation_fn, "__module__", "")).startswith("torch")
    if encoder.num_labels > 1 and stock_activation and not _has_own_predict(encoder):
        raise tcpr.InputError(
            f"this CrossEncoder has {encoder.num_labels} outputs for each pair, and a ranking needs "
            "one. Pass a function that combines them, such as "
            "lambda pairs: model.predict(pairs, apply_softmax=True)[:, 1].",
            about="model",
        )


def _has_own_predict(encoder: Any) -> bool:
    return "predict" in tcpr.overridden_methods(encoder, "sentence_transformers")


def _takes(function: Any, name: str) -> bool:
    parameters = inspect.signature(function).parameters
    return name in parameters or any(each.kind is each.VAR_KEYWORD for each in parameters.values())


def _identity() -> Any:
    import torch

    return torch.nn.Identity()


def _are_rescaled(scores: Any, logits: Any) -> bool:
    """Tell whether the scores are a multiple of the logits plus a constant. The two differ in order."""
    if scores.size != logits.size:
        return False
    ours, theirs = (np.sort(values) - values.mean() for values in (scores, logits))
    ours, theirs = ours * np.ptp(theirs), theirs * np.ptp(ours)
    rounding = 1e-5 * np.abs(scores).max() * np.ptp(logits)
    return any(np.abs(ours - each).max() <= rounding for each in (theirs, -theirs[::-1]))


@contextmanager
def _left_as_found(encoder: Any) -> Iterator[None]:
    """`predict` turns training off, and in some versions keeps the activation that it is given."""
    modes, activation = [(part, part.training) for part in encoder.modules()], encoder.activation_fn
    try:
        yield
    finally:
        if encoder.activation_fn is not activation:
            encoder.activation_fn = activation
        for part, mode in modes:
            part.training = mode
