"""Run a user's code, and then put back whatever it changed."""

import copy
import operator
import random
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils import data

GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
_FRAMEWORKS = {"torch", "lightning", "pytorch_lightning", "tcpr_lightning", "transformers"}
_LIBRARIES = {*_FRAMEWORKS, *sys.stdlib_module_names, "lightning_fabric", "numpy", "pandas", "tcpr_plugins"}
_HOLDERS = (data.DataLoader, data.Dataset, data.Sampler, SimpleNamespace, Namespace)
_COUNTERS = {count, type(iter([])), type(iter(())), type(iter(range(0)))}  # Iterators that can be copied.
_ATOMS = {bool, int, float, str, bytes, type(None)}
_HOOK_TABLES = {name for name in vars(nn.Module()) if "hooks" in name}
_SMALL_BYTES, _FEW_ITEMS, _MANY_ITEMS, _DEPTH = 2**16, 32, 1000, 6


def is_own(owner: Any, method: str) -> bool:
    """Tell whether `owner` has such a method, and it is not one that a framework supplies."""
    function = getattr(owner, method, None)
    return function is not None and _package(function) not in _FRAMEWORKS


def class_data(kind: type) -> dict[str, Any]:
    """Return the attributes of a user's class, and of its bases, that are data and not code."""
    members = [pair for each in kind.__mro__[::-1] if _is_users(each) for pair in vars(each).items()]
    return {
        name: value for name, value in members if not name.startswith("__") and not hasattr(value, "__get__")
    }


class Restoring:
    """A block after which the global generators, and all that `roots` hold, are as they were.

    That covers attributes, containers, tensors, arrays and generators, and so modes, buffers and metrics.
    The first use also saves up to `budget` bytes of large tensors. To be quick enough for every batch, later
    uses skip those, the parameters and torch's own layers, except for what the first use saw change.
    """

    def __init__(self, *roots: Any, budget: float = 2**28) -> None:
        self._roots, self._budget, self._first = list(roots), budget, True
        self._changing: dict[int, Any] = {}

    def __enter__(self) -> None:
        # Asking for the state of a GPU that is not in use would start it.
        gpus = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []  # type: ignore[no-untyped-call]
        streams = (
            random,
            np.random,
            torch.default_generator,
            *(torch.cuda.default_generators[at] for at in gpus),
        )
        self._streams = list(map(_rewinder, streams))
        self._seen: dict[int, int] = {}
        self._saved: list[tuple[Any, Callable[[Any, Any], bool], Any]] = []
        for root in (*self._roots, *self._changing.values()):
            self._save(root, _DEPTH)

    def __exit__(self, *failure: Any) -> None:
        for value, put_back, saved in self._saved:
            if put_back(value, saved) and self._first:
                self._changing[id(value)] = value
        for rewind in self._streams:
            rewind()
        self._first, self._saved = False, []

    def _save(self, value: Any, depth: int) -> None:
        if self._seen.get(id(value), 0) >= depth:
            return
        self._seen[id(value)] = _DEPTH if isinstance(value, (Tensor, np.ndarray, nn.Module)) else depth
        thorough = self._first or id(value) in self._changing
        if isinstance(value, (Tensor, np.ndarray)):
            self._save_values(value)
        elif isinstance(value, (list, dict, set, deque, tuple)):
            if not isinstance(value, tuple) and (thorough or len(value) <= _MANY_ITEMS):
                self._saved.append((value, _refill, dict(value) if isinstance(value, dict) else list(value)))
            parts = value.values() if isinstance(value, dict) else value
            if self._first and _FEW_ITEMS < len(value) <= _MANY_ITEMS:  # Outputs that pile up later are not.
                self._roots += [part for part in parts if not isinstance(part, (Tensor, *_ATOMS))]
            if 0 < len(value) <= (_MANY_ITEMS if self._first else _FEW_ITEMS):
                self._save_each(parts, depth - 1)
        elif isinstance(value, GENERATORS) and not isinstance(value, random.SystemRandom):
            self._streams.append(_rewinder(value))
        elif isinstance(value, nn.Module):
            if self._first or not _is_layer(value):
                self._save_module(value)
        elif isinstance(value, (FunctionType, MethodType, staticmethod, classmethod)):
            for generator in list(_generators_of(value, set())) if self._first else ():
                self._changing[id(generator)] = generator
                self._save(generator, 1)
        elif isinstance(value, type):
            if thorough and _is_users(value):
                self._saved.append((value, _reassign, class_data(value)))
                self._save_each([*vars(value).values(), *value.__bases__], _DEPTH)
        elif isinstance(value, _HOLDERS) or _is_users(type(value)):
            self._save_attributes(value, depth - 1)

    def _save_each(self, values: Any, depth: int) -> None:
        for value in [each for each in values if type(each) not in _ATOMS]:
            self._save(value, depth)

    def _save_attributes(self, owner: Any, depth: int) -> None:
        attributes, slots = getattr(owner, "__dict__", {}), getattr(owner, "__slots__", ())
        if slots and (slotted := {name: getattr(owner, name) for name in slots if hasattr(owner, name)}):
            self._saved.append((owner, _reassign, slotted))
            self._save_each(slotted.values(), depth)
        self._seen[id(attributes)] = _DEPTH
        self._saved.append((attributes, _refill, dict(attributes)))
        self._save_each(
            [*(attributes[name] for name in attributes.keys() - _HOOK_TABLES), type(owner)], depth
        )
        with suppress(TypeError):  # An iterator cannot be wound back, so the block gets a copy.
            attributes |= {
                name: copy.copy(part) for name, part in attributes.items() if type(part) in _COUNTERS
            }

    def _save_module(self, module: nn.Module) -> None:
        if self._first:
            self._roots += [] if _is_layer(module) else [module]
            if getattr(module, "max_norm", None):  # Such an embedding rescales the rows that it reads.
                self._changing |= {id(weight): weight for weight in module.parameters()}
            self._save_each([*module.parameters(False), *module.buffers(False), *module.children()], _DEPTH)
        self._save_attributes(module, _DEPTH)

    def _save_values(self, values: Any) -> None:
        tensor = values
        if isinstance(values, np.ndarray) and values.flags.writeable:
            with suppress(TypeError, ValueError):  # Of objects or texts.
                tensor = torch.from_numpy(values)
        if type(tensor) not in (Tensor, nn.Parameter) or tensor.layout != torch.strided:
            return
        if tensor.is_meta or tensor.is_nested:
            return
        small = tensor.nbytes <= _SMALL_BYTES
        if self._first and not small and tensor.nbytes <= self._budget:
            self._budget -= tensor.nbytes
        elif id(values) not in self._changing and not (small and (self._first or type(tensor) is Tensor)):
            return
        kept = tensor.detach().to(tensor.device if small else "cpu", copy=True)
        self._saved.append((values, _rewrite, (tensor, kept, tensor.requires_grad)))


def _generators_of(code: Any, seen: set[int]) -> Iterator[Any]:
    """Find the generators that a user's function closes over, or names as globals: no copy has its own."""
    code = code.__func__ if isinstance(code, MethodType | staticmethod | classmethod) else code
    if isinstance(code, GENERATORS):
        yield code
    if isinstance(code, FunctionType) and id(code) not in seen and _is_users(code):
        seen.add(id(code))
        codes = [code.__code__, *(each for each in code.__code__.co_consts if hasattr(each, "co_names"))]
        named = [code.__globals__.get(name) for each in codes for name in each.co_names]
        named += [cell.cell_contents for cell in code.__closure__ or () if cell != type(cell)()]
        named += [
            part for each in named if _is_users(each) for part in getattr(each, "__dict__", {}).values()
        ]
        for each in named:
            yield from _generators_of(each, seen)


def _package(thing: Any) -> str:
    return str(getattr(thing, "__module__", "")).partition(".")[0]


def _is_users(thing: Any) -> bool:
    return (package := _package(thing)) != "" and package not in _LIBRARIES


def _is_layer(module: nn.Module) -> bool:
    return type(module).__module__.startswith("torch.nn.")


def _rewinder(generator: Any) -> Callable[[], Any]:
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if generator is np.random and (state := generator.get_state(legacy=False))["bit_generator"] == "MT19937":
        state["state"]["key"] = state["state"]["key"].tolist()  # It reads a list twenty times as fast.
        return partial(generator.set_state, state)
    if hasattr(generator, "getstate"):
        return partial(generator.setstate, generator.getstate())
    return partial(generator.set_state, generator.get_state())


def _refill(container: Any, saved: Any) -> bool:
    """Put the saved items back if they changed, and tell whether they did. So do the next two."""
    in_order = all(map(operator.is_, container, saved))
    if in_order and len(container) == len(saved):
        if not isinstance(saved, dict) or all(map(operator.is_, container.values(), saved.values())):
            return False
    elif not isinstance(saved, dict) or not in_order:
        container.clear()
    if isinstance(
        saved, dict
    ):  # Emptied only if need be, since it may be the attributes of an object in use.
        for key in container.keys() - saved.keys():
            del container[key]
        for key, value in saved.items():
            container[key] = value
    else:
        (container.update if isinstance(container, set) else container.extend)(saved)
    return True


def _reassign(owner: Any, saved: dict[str, Any]) -> bool:
    changed = [name for name, value in saved.items() if getattr(owner, name, saved) is not value]
    for name in changed:
        setattr(owner, name, saved[name])
    return bool(changed)


def _rewrite(_: Any, saved: tuple[Tensor, Tensor, bool]) -> bool:
    tensor, values, learns = saved
    changed = tensor.requires_grad != learns or not torch.equal(tensor.to(values.device), values)
    if changed:
        with torch.inference_mode(tensor.is_inference()):
            if tensor.shape == values.shape:
                tensor.data.copy_(values)
            else:
                tensor.data = values.to(tensor.device)
            tensor.requires_grad_(learns)
    return changed
