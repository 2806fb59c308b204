"""The ways in which a batch may be handed to a module, the likeliest first."""

import inspect
import itertools
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

import tcpr_plugins as tcpr
from tcpr_lightning.batch.iterate import Batch
from tcpr_lightning.batch.labels import LABEL_NAMES, QUERY_NAMES, is_among
from tcpr_lightning.batch.padding import mask_likeness
from tcpr_lightning.batch.tensors import is_text, parts_of
from tcpr_lightning.state import SMALL_BUDGET, Restoring

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_FIRST_TEXTS_ONLY = tcpr.Message(
    "The batches begin with two columns of text, and the module is given only the first. If it needs both, "
    "the scores are wrong: pass score_fn=lambda module, batch: module(list(zip(batch[0], batch[1]))). "
    "Passing any score_fn silences this.",
    "first_texts_only",
)
# These take any arguments, and hand them to their `module`.
_WRAPPERS = (nn.DataParallel, nn.parallel.DistributedDataParallel, torch.optim.swa_utils.AveragedModel)


@dataclass(frozen=True)
class Form:
    """A function that gives scores, and how to pick its arguments from a batch.

    Attributes:
        pick: Returns them as a tuple, or as a dict of keywords.
        advice: What to warn of if this form is the one that works.
    """

    function: Callable[..., Any]
    pick: Callable[[Batch], tuple[Any, ...] | dict[str, Any]]
    advice: str | None = None


def count_inputs(module: nn.Module) -> int:
    """Return how many inputs the module needs, which is one if it does not say."""
    return max(1, len(_required(_parameters(module))))


def input_places(function: Callable[..., Any], content: Any) -> tuple[int, ...]:
    """Return the parts of a tuple that go to a module: the first ones, but for a mask that comes later."""
    required = _required(_parameters(function))
    if len(required) < 2 or not _is_tuple(content) or parts_of(content[0]):
        return (0,)
    places = list(range(min(len(required), len(content))))
    if len(places) == len(required) and "mask" in required[-1]:  # As in (X, y, mask).
        places[-1] = max(range(places[-1], len(content)), key=lambda at: mask_likeness(content[at]))
    return tuple(places)


def whole_batch_forms(function: Callable[[Any], Any], batch: Batch) -> list[Form]:
    """Return the forms for a function of the whole batch."""
    return [Form(function, _whole), *([Form(function, _listed)] if batch.listed else [])]


def step_forms(module: Any, batch: Batch, dataloader_idx: int = 0, restore: bool = True) -> list[Form]:
    """Return the forms for `predict_step`, which may have been written for batches without labels.

    A `predict_step` often stores its output or updates a metric, so `restore` undoes each call's changes.
    """
    if not hasattr(module, "predict_step"):
        return []
    guard = Restoring(module, budget=SMALL_BUDGET) if restore else nullcontext()
    parameters = _parameters(module.predict_step)
    takes_any = any(each.kind is each.VAR_POSITIONAL for each in parameters)
    places = 2 if takes_any else sum(each.kind in _POSITIONAL for each in parameters)
    batch_numbers = itertools.count()

    def step(content: Any) -> Any:
        with guard:
            if places == 2 and parameters[-1].name == "dataloader_idx":
                return module.predict_step(content, dataloader_idx)
            return module.predict_step(*(content, next(batch_numbers), dataloader_idx)[:places])

    if not _is_tuple(batch.content):
        picks = (_whole, lambda batch: ([batch.content],), _with_blank_labels) if batch.rows else (_whole,)
        return [Form(step, pick) for pick in picks]
    counts = range(len(batch.content) - 1, 0, -1)
    return [Form(step, _whole), Form(step, _at((0,))), *(Form(step, _first_parts(count)) for count in counts)]


def forward_forms(function: Callable[..., Any], batch: Batch) -> list[Form]:
    """Return the forms for a module, or for a method of one."""
    content, parameters = batch.content, _parameters(function)
    required = _required(parameters)
    whole = [Form(function, _whole)] if len(required) < 2 else []
    if batch.listed is not None and (content is batch.listed or are_text_pairs(content)) and whole:
        return [Form(function, _listed), *whole]
    if not _is_tuple(content):
        by_name = _named_forms(function, parameters, lambda batch: batch.content, content)
        return [*whole, *by_name] or [Form(function, _whole)]
    if are_text_pairs(content) and whole:
        if any(len(text.split()) > 1 for text in content[1]):
            return whole  # The first part alone would be the queries without their documents.
        return [Form(function, _at((0,)), _FIRST_TEXTS_ONLY), *whole]  # The second may be ids or labels.
    inner = _named_forms(function, parameters, lambda batch: batch.content[0], content[0])
    if _is_tuple(content[0]) and len(required) > 1:
        inner.append(Form(function, lambda batch: tuple(batch.content[0])))
    count = max(1, len(required))
    first = Form(function, _at(input_places(function, content)), _left_out(parameters, content, count))
    by_name = _named_forms(function, parameters, lambda batch: batch.content, content)
    if by_name and required and all(name in content._fields for name in required):
        return [*by_name, first, *whole]
    return [first, *inner, *by_name, *whole] if count == 1 else [*inner, first]


def _named_forms(
    function: Callable[..., Any],
    parameters: list[inspect.Parameter],
    holder: Callable[[Batch], Any],
    content: Any,
) -> list[Form]:
    """Return the forms that pass the parts of a dict, a dataclass or a named tuple by their names."""
    names = [name for name in parts_of(content) if isinstance(name, str)]
    required, known = _required(parameters), {each.name for each in parameters}
    inputs = [name for name in names if not is_among(name, (*LABEL_NAMES, *QUERY_NAMES))]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    # A model that is given labels may return its loss.
    passed = [
        name
        for name in names
        if name in required
        or (name in known and not is_among(name, LABEL_NAMES))
        or (takes_any and name in inputs)
    ]

    def by_name(chosen: list[str]) -> Callable[[Batch], dict[str, Any]]:
        return lambda batch: {name: parts_of(holder(batch))[name] for name in chosen}

    optional = [each.name for each in parameters if each.default is None and each.name not in passed]
    unused = [name for name in inputs if name not in passed and ("mask" in name or "len" in name)]
    optional = [name for name in optional if not is_among(name, (*LABEL_NAMES, *QUERY_NAMES))]
    advice = _advice(optional[0], f"..., {optional[0]}=...") if optional and unused else None
    if passed and set(required) <= set(passed):
        return [Form(function, by_name(passed), advice)]
    rest = [name for name in inputs if name not in passed]
    if len(rest) > 1:  # A mask that the module has no parameter for.
        rest = [name for name in rest if "mask" not in name]
    if len(rest) > 1 and not optional:  # Ids, texts and weights that travel with the features.
        rest = [name for name in rest if _is_wide(parts_of(content)[name])]
    if len(rest) != 1 or len(required) > 1:
        return []
    first = required[0] if required else next((each.name for each in parameters[:1]), "input")

    def with_the_rest(batch: Batch) -> dict[str, Any]:
        return {first: parts_of(holder(batch))[rest[0]], **by_name(passed)(batch)}

    def alone(batch: Batch) -> tuple[Any, ...]:
        return (parts_of(holder(batch))[rest[0]],)

    return [Form(function, with_the_rest if passed else alone, advice)]


def _left_out(parameters: list[inspect.Parameter], content: Any, count: int) -> str | None:
    """Say so if the module has an optional input, and the batch a part that is no label."""
    optional = [each.name for each in parameters[count : count + 1] if each.default is None]
    further = content[count:]
    wide = any(map(_is_wide, further))
    if not optional or optional[0] in (*LABEL_NAMES, *QUERY_NAMES) or not (wide or len(further) > 1):
        return None
    likeliest = max(range(count, len(content)), key=lambda at: mask_likeness(content[at]))
    return _advice(optional[0], ", ".join(f"batch[{at}]" for at in (*range(count), likeliest)))


def _advice(parameter: str, arguments: str) -> str:
    return tcpr.Message(
        f"The module is given no {parameter!r}, and some parts of the batches go unused. If one of them is "
        f"that input, the scores are wrong: pass score_fn=lambda module, batch: module({arguments}). "
        "Passing any score_fn silences this.",
        "unused_input",
        parameter=parameter,
    )


def _parameters(function: Any) -> list[inspect.Parameter]:
    while isinstance(function, _WRAPPERS) or hasattr(function, "_orig_mod"):
        function = getattr(function, "_orig_mod", None) or function.module
    function = function.forward if isinstance(function, nn.Module) else function
    if (schema := getattr(function, "schema", None)) is not None:  # TorchScript
        kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
        return [
            inspect.Parameter(name, kind, default=each.default_value if each.has_default_value() else empty)
            for each in schema.arguments[1:]
            if (name := each.name.partition(".")[0])
        ]
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def _required(parameters: list[inspect.Parameter]) -> list[str]:
    named = (each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD))
    return [each.name for each in named if each.default is each.empty]


def _is_wide(part: Any) -> bool:
    return isinstance(part, Tensor) and part.shape[1:].numel() > 1


def _is_tuple(content: Any) -> bool:
    return isinstance(content, tuple | list) and bool(parts_of(content))


def are_text_pairs(content: Any) -> bool:
    """Tell whether a batch begins with two columns of text."""
    return _is_tuple(content) and len(content) > 1 and is_text(content[0]) and is_text(content[1])


def _whole(batch: Batch) -> tuple[Any, ...]:
    return (batch.content,)


def _listed(batch: Batch) -> tuple[Any, ...]:
    return (batch.listed,)


def _with_blank_labels(batch: Batch) -> tuple[Any, ...]:
    return ([batch.content, torch.zeros(batch.rows or 0)],)


def _at(places: tuple[int, ...]) -> Callable[[Batch], tuple[Any, ...]]:
    return lambda batch: tuple(batch.content[at] for at in places)


def _first_parts(count: int) -> Callable[[Batch], tuple[Any, ...]]:
    return lambda batch: (list(batch.content[:count]),)
