"""Run a user's code, and then put back whatever it changed."""

import operator
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils import data

GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
_FRAMEWORKS = {
    "torch",
    "lightning",
    "pytorch_lightning",
    "lightning_fabric",
    "tcpr_lightning",
    "transformers",
}
_LIBRARIES = {*_FRAMEWORKS, *sys.stdlib_module_names, "numpy", "pandas", "tcpr_plugins"} - {
    "types",
    "argparse",
}
_ATOMS = {bool, int, float, str, bytes, type(None)}
_HOOK_TABLES = {name for name in vars(nn.Module()) if "hooks" in name}
_SMALL_BYTES, _FEW_ITEMS, _MANY_ITEMS, _DEPTH = 2**16, 32, 1000, 6


def is_own(owner: Any, method: str) -> bool:
    """Tell whether `owner` has such a method, and it is not one that a framework supplies."""
    function = getattr(owner, method, None)
    return function is not None and _package(function) not in _FRAMEWORKS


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
        streams = [
            random,
            np.random,
            torch.default_generator,
            *(torch.cuda.default_generators[at] for at in gpus),
        ]
        self._streams = [_rewinder(each) for each in streams]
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
            if 0 < len(value) <= (_MANY_ITEMS if self._first else _FEW_ITEMS):
                self._save_each(value.values() if isinstance(value, dict) else value, depth - 1)
        elif isinstance(value, GENERATORS) and not isinstance(value, random.SystemRandom):
            self._streams.append(_rewinder(value))
        elif isinstance(value, nn.Module):
            if self._first or not _is_layer(value):
                self._save_module(value)
        elif isinstance(value, FunctionType | MethodType | type):
            self._save_generators_of(value)
        elif isinstance(value, data.DataLoader | data.Dataset | data.Sampler) or _is_users(value):
            self._save_attributes(value, depth - 1)

    def _save_each(self, values: Any, depth: int) -> None:
        for value in [each for each in values if type(each) not in _ATOMS]:
            self._save(value, depth)

    def _save_attributes(self, owner: Any, depth: int) -> None:
        attributes = getattr(owner, "__dict__", {})
        self._seen[id(attributes)] = _DEPTH
        self._saved.append((attributes, _refill, dict(attributes)))
        self._save_each([attributes[name] for name in attributes.keys() - _HOOK_TABLES], depth)
        self._save_generators_of(type(owner))

    def _save_module(self, module: nn.Module) -> None:
        if self._first:
            self._roots += [] if _is_layer(module) else [module]
            if (
                getattr(module, "max_norm", None) is not None
            ):  # Such an embedding rescales the rows that it reads.
                self._changing |= {id(weight): weight for weight in module.parameters()}
            self._save_each([*module.parameters(False), *module.buffers(False), *module.children()], _DEPTH)
        self._save_attributes(module, _DEPTH)

    def _save_values(self, values: Any) -> None:
        if isinstance(values, np.ndarray):
            usual = values.flags.writeable and values.dtype.kind in "biuf"
        else:
            usual = type(values) in (Tensor, nn.Parameter) and values.layout == torch.strided
            usual = usual and not (values.is_meta or values.is_nested)
        if not usual:
            return
        small = values.nbytes <= _SMALL_BYTES
        if self._first and not small and values.nbytes <= self._budget:
            self._budget -= values.nbytes
        elif id(values) not in self._changing and not (
            small and (self._first or type(values) is not nn.Parameter)
        ):
            return
        if isinstance(values, np.ndarray):
            self._saved.append((values, _rewrite_array, values.copy()))
        else:
            kept = values.detach().to(values.device if small else "cpu", copy=True)
            self._saved.append((values, _rewrite_tensor, (kept, values.requires_grad)))

    def _save_generators_of(self, code: Any) -> None:
        if self._first:
            for generator in list(_generators_of(code, set())):
                self._changing[id(generator)] = generator
                self._save(generator, 1)


def _generators_of(code: Any, seen: set[int]) -> Iterator[Any]:
    """Find the generators that a user's class or function holds, or names as globals: no copy has its own."""
    code = code.__func__ if isinstance(code, MethodType | staticmethod | classmethod) else code
    if isinstance(code, GENERATORS):
        yield code
    if not isinstance(code, type | FunctionType) or id(code) in seen or _package(code) in _LIBRARIES:
        return
    seen.add(id(code))
    if isinstance(code, type):
        named = [*vars(code).values(), *code.__bases__]
    else:
        codes = [code.__code__, *(each for each in code.__code__.co_consts if hasattr(each, "co_names"))]
        named = [code.__globals__.get(name) for each in codes for name in each.co_names]
        named += [cell.cell_contents for cell in code.__closure__ or () if cell != type(cell)()]
        named += [part for each in named if _is_users(each) for part in vars(each).values()]
    for each in named:
        yield from _generators_of(each, seen)


def _package(thing: Any) -> str:
    return str(getattr(thing, "__module__", "")).partition(".")[0]


def _is_users(value: Any) -> bool:
    return _package(type(value)) not in _LIBRARIES and type(getattr(value, "__dict__", None)) is dict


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
    ours, theirs = (each.values() if isinstance(saved, dict) else each for each in (container, saved))
    if len(ours) == len(theirs) and all(map(operator.is_, ours, theirs)):
        return False
    if isinstance(saved, dict):  # Not emptied, since it may be the attributes of an object in use.
        for key in container.keys() - saved.keys():
            del container[key]
        for key, value in saved.items():
            container[key] = value
    else:
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(saved)
    return True


def _rewrite_array(array: Any, saved: Any) -> bool:
    if changed := not np.array_equal(array, saved, equal_nan=True):
        array[...] = saved
    return changed


def _rewrite_tensor(tensor: Tensor, saved: tuple[Tensor, bool]) -> bool:
    values, learns = saved
    changed = tensor.requires_grad != learns or not torch.equal(tensor.to(values.device), values)
    if changed:
        with torch.inference_mode(tensor.is_inference()):
            if tensor.shape == values.shape:
                tensor.data.copy_(values)
            else:
                tensor.data = values.to(tensor.device)
            tensor.requires_grad_(learns)
    return changed
