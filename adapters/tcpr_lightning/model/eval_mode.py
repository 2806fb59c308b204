"""Put a module in evaluation mode for a while, and leave no trace on it or on the global generators."""

import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.parameter import is_lazy

# Packages whose methods are not the user's. Their `train` sets flags and moves no weight.
_FRAMEWORKS = ("torch", "lightning", "pytorch_lightning", "tcpr_lightning", "transformers")
_ABSENT = object()


def is_own(owner: Any, method: str) -> bool:
    """Tell whether `owner` has such a method, and it is not one that a framework supplies."""
    function = getattr(owner, method, None)
    return function is not None and str(getattr(function, "__module__", "")).split(".")[0] not in _FRAMEWORKS


@contextmanager
def isolated_random_state() -> Iterator[None]:
    """Undo whatever a dataset or a module draws from the global generators."""
    # Asking for the state of a GPU that is not in use would start it.
    gpus = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []  # type: ignore[no-untyped-call]
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=gpus):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


@contextmanager
def evaluating(module: nn.Module) -> Iterator[bool]:
    """Do `module.eval()`, and afterwards undo exactly that. Yields whether undoing it may change weights."""
    parts = list(module.modules())
    overriding = [part for part in parts if is_own(part, "train") or is_own(part, "eval")]
    switching = any(part.training for part in overriding)
    with _switched(module, parts, overriding) if overriding else flags_off(parts):
        yield switching


@contextmanager
def flags_off(parts: Iterable[nn.Module]) -> Iterator[None]:
    """Clear each `training` flag, and restore them one by one: `train()` would thaw frozen layers."""
    modes = [(part, part.training) for part in parts if hasattr(part, "training")]
    try:
        for part, _ in modes:
            part.training = False
        yield
    finally:
        for part, mode in modes:
            part.training = mode


@contextmanager
def _switched(module: nn.Module, parts: list[nn.Module], overriding: list[nn.Module]) -> Iterator[None]:
    """Go through the user's own `eval` and `train`, and then put back what the round trip did not."""
    training = [part for part in overriding if part.training]
    modes = [(part, part.training) for part in parts if hasattr(part, "training")]
    # Merging an adapter into the weights, and taking it out again, rounds them.
    tensors = {id(each): each for part in training for each in chain(part.parameters(), part.buffers())}
    weights = [(each, each.detach().to("cpu", copy=True)) for each in tensors.values() if _has_values(each)]
    learning = [(weight, weight.requires_grad) for weight in module.parameters()]
    replaced = _attributes_changed(parts, module.eval)
    try:
        yield
    finally:
        if training:
            replaced += _attributes_changed(parts, lambda: [part.train() for part in training])
            for part, name, value in reversed(replaced):
                if value is not _ABSENT:
                    vars(part)[name] = value
        for tensor, values in weights:
            if tensor.shape == values.shape and not torch.equal(tensor.detach().cpu(), values):
                tensor.data.copy_(values)
        for weight, learns in learning:
            if weight.requires_grad != learns:
                weight.requires_grad_(learns)
        for part, mode in modes:
            part.training = mode


def _has_values(tensor: torch.Tensor) -> bool:
    return not (is_lazy(tensor) or tensor.is_meta or tensor.is_sparse)


def _attributes_changed(parts: list[nn.Module], switch: Callable[[], Any]) -> list[tuple[Any, str, Any]]:
    """Call `switch`, and return each attribute that it set, with its earlier value."""
    before = [dict(vars(part)) for part in parts]
    with suppress(NotImplementedError):  # An exported module has its mode built in.
        switch()
    return [
        (part, name, earlier.get(name, _ABSENT))
        for part, earlier in zip(parts, before, strict=True)
        for name, value in vars(part).items()
        if value is not earlier.get(name, _ABSENT)
    ]
