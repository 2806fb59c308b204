"""Run a user's code, and then put back whatever it changed."""

import copy
import ctypes
import random
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, count, islice
from mmap import mmap
from operator import is_
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils import data

GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
SMALL_BUDGET = 2**24
_FRAMEWORKS = {"torch", "lightning", "pytorch_lightning", "tcpr_lightning", "transformers"}
_LIBRARIES = {*_FRAMEWORKS, *sys.stdlib_module_names, "lightning_fabric", "numpy", "pandas", "tcpr_plugins"}
_LIBRARIES.add("torchmetrics")
_HOLDERS = (nn.Module, data.DataLoader, data.Dataset, data.Sampler, SimpleNamespace, Namespace)
_COUNTERS = {count, type(iter([])), type(iter(())), type(iter(range(0)))}  # Iterators that can be copied.
_ATOMS = {bool, int, float, str, bytes, type(None)}
_HOOK_TABLES = {name for name in vars(nn.Module()) if "hooks" in name}
_FEW_ITEMS, _MANY_ITEMS, _DEPTH = 32, 1000, 6


def package_of(thing: Any) -> str:
    """Return the top-level package that defines a class or function."""
    return str(getattr(thing, "__module__", "")).partition(".")[0]


def is_own(owner: Any, method: str) -> bool:
    """Tell whether `owner` has such a method, and it is not one that a framework supplies."""
    function = getattr(owner, method, None)
    return function is not None and package_of(function) not in _FRAMEWORKS


def class_data(kind: type) -> dict[str, Any]:
    """Return the attributes of a user's class, and of its bases, that are data and not code."""
    members = [pair for each in kind.__mro__[::-1] if _is_users(each) for pair in vars(each).items()]
    return {name: part for name, part in members if name[:2] != "__" and not hasattr(type(part), "__get__")}


class Restoring:
    """A block after which the global random generators, and everything that `roots` hold, are as before.

    That covers attributes, containers, tensors, arrays and generators, and so modes, buffers and metrics.
    It can be entered at every batch, since it looks through the roots again only if they have changed.
    The first use saves `budget` bytes of tensors, smallest first. Later uses save `SMALL_BUDGET` bytes and
    skip very long containers, but always save what an earlier block changed. Keys added to a very long dict
    are still removed, or it would be out of step with a restored counter.
    """

    def __init__(self, *roots: Any, budget: float = 2**28) -> None:
        self._roots, self._budget = roots, budget
        self._seen: dict[int, tuple[int, Any]] = {}  # What the latest search found, and at which depth.
        self._first, self._changed = self._seen, set[int]()
        self._generators: dict[int, Any] = {0: random, 1: torch.default_generator}
        self._spare: set[_Values] = set()
        self._numpy: tuple[bytes | None, Any] = None, None
        if torch.cuda.is_initialized():  # type: ignore[no-untyped-call]  # Asking an idle GPU would start it.
            self._generators[2] = torch.cuda.default_generators[torch.cuda.current_device()]

    def __enter__(self) -> None:
        if not self._seen or not self._is_as_saved():
            self._search()
        for values in self._tensors:
            values.save()
        self._ends = [(each, len(each), next(reversed(each), None)) for each in self._long_dicts]
        self._streams = [self._numpy_rewinder(), *map(_rewinder, self._generators.values())]
        for attributes, name in self._counters:  # An iterator cannot be rewound, so the block gets a copy.
            with suppress(TypeError):
                attributes[name] = copy.copy(attributes[name])

    def __exit__(self, *failure: Any) -> None:
        for each, size, last in self._ends:
            newest = list(islice(reversed(each), max(0, len(each) - size) + 1))
            if newest and newest.pop() is last:  # The older keys are all in place.
                for key in newest:
                    del each[key]
        if not self._is_as_saved():
            self._changed |= {id(each) for each in self._containers if _refill(each, self._saved[id(each)])}
            for owner, name, value in self._fields:
                if getattr(owner, name, self) is not value:
                    setattr(owner, name, value)
        self._changed |= {id(values.source) for values in self._tensors if values.restore()}
        for rewind in self._streams:
            rewind()
        if self._budget > SMALL_BUDGET:
            self._budget, self._seen = SMALL_BUDGET, {}
            self._spare = {*self._tensors} - {*self._within_budget(self._tensors)}

    def generators(self) -> list[Any]:
        """Return the random generators that the roots hold."""
        self._search()
        return [each for key, each in self._generators.items() if key == id(each)]

    def missed_a_change(self) -> bool:
        """Tell whether a tensor that only the first use saved has changed since then."""
        return any(values.differs() for values in self._spare)

    def _numpy_rewinder(self) -> Callable[[], Any]:
        """NumPy's `get_state` takes as long as a small network, so it is skipped if nothing was drawn."""
        bits, words = np.random.get_bit_generator(), None  # type: ignore[attr-defined]
        if type(bits) is np.random.MT19937:  # Its state is 624 words and a position.
            words = ctypes.string_at(bits.ctypes.state_address, 4 * 625)
        if words is None or words != self._numpy[0] or self._numpy[1]["has_gauss"]:
            state: Any = np.random.get_state(legacy=False)  # noqa: NPY002
            if words:
                key, position = state["state"]["key"], np.intc(state["state"]["pos"])
                # NumPy does not promise that layout, so the bytes count only if they spell out the state.
                words = words if words == key.tobytes() + position.tobytes() else None
                state["state"]["key"] = key.tolist()  # `set_state` reads a list twenty times as fast.
            self._numpy = words, state
        return partial(np.random.set_state, self._numpy[1])

    def _is_as_saved(self) -> bool:
        return (
            list(map(len, self._containers)) == self._sizes
            and all(map(is_, chain.from_iterable(self._views), self._items))
            and all(getattr(owner, name, self) is value for owner, name, value in self._fields)
        )

    def _search(self) -> None:
        self._seen = {}
        self._containers: list[Any] = []
        self._long_dicts: list[dict[Any, Any]] = []
        self._fields: list[tuple[Any, str, Any]] = []  # Slots, and the attributes of classes.
        self._counters: list[tuple[dict[str, Any], str]] = []
        self._tensors: list[_Values] = []
        self._visit(self._roots, _DEPTH, in_data=False)
        self._first, self._tensors = self._first or self._seen, self._within_budget(self._tensors)
        self._saved = {
            id(each): dict(each) if isinstance(each, dict) else [*each] for each in self._containers
        }
        # Live views of all the containers, so that one flat comparison shows whether any has changed.
        self._views = [each for each in self._containers if len(each)]
        self._views += [dict.values(each) for each in self._views if isinstance(each, dict)]
        self._sizes, self._items = list(map(len, self._containers)), list(chain.from_iterable(self._views))

    def _within_budget(self, tensors: list["_Values"]) -> list["_Values"]:
        spent, tensors = 0, sorted(tensors, key=lambda values: values.tensor.nbytes)
        return [
            values
            for values in tensors
            if id(values.source) in self._changed or (spent := spent + values.tensor.nbytes) <= self._budget
        ]

    def _visit(self, values: Iterable[Any], depth: int, in_data: bool) -> None:
        for value in values:
            if type(value) in _ATOMS or self._seen.get(id(value), (0,))[0] >= depth:
                continue
            once = isinstance(value, (Tensor, np.ndarray, nn.Module))
            self._seen[id(value)] = _DEPTH if once else depth, value
            if isinstance(value, (Tensor, np.ndarray)):
                self._tensors += _Values.of(value, in_data)
            elif isinstance(value, (list, dict, set, deque, tuple)):
                self._visit(self._items_of(value), depth - 1, in_data)
            elif isinstance(value, (*GENERATORS, FunctionType, MethodType, staticmethod, classmethod)):
                if id(value) not in self._first:
                    self._generators |= {id(each): each for each in _generators_of(value, set())}
            elif isinstance(value, type) and _is_users(value):
                self._fields += [(value, *pair) for pair in class_data(value).items()]
                self._visit([*vars(value).values(), *value.__bases__], _DEPTH, in_data)
            elif isinstance(value, _HOLDERS) or _is_users(type(value)):
                deeper = _DEPTH if isinstance(value, nn.Module) else depth - 1
                loads = hasattr(type(value), "prepare_data") and not isinstance(value, nn.Module)
                is_data = in_data or loads or isinstance(value, data.Dataset)
                self._visit(self._attributes_of(value), deeper, is_data)

    def _items_of(self, container: Any) -> Iterable[Any]:
        """Save a container, and return the items to look into."""
        size = len(container)
        too_long = self._first and size > _MANY_ITEMS and id(container) not in self._changed
        if not isinstance(container, tuple) and not too_long:
            self._containers.append(container)
        elif isinstance(container, dict):
            self._long_dicts.append(container)
        items = () if size > _MANY_ITEMS else container.values() if isinstance(container, dict) else container
        if self._first and size > _FEW_ITEMS:  # Skip the outputs that pile up during an epoch.
            return [each for each in items if id(each) in self._first]
        return items

    def _attributes_of(self, owner: Any) -> list[Any]:
        """Save an object's attributes, and return the values to look into."""
        attributes, slots = getattr(owner, "__dict__", {}), getattr(type(owner), "__slots__", ())
        fields = [(owner, name, getattr(owner, name)) for name in slots if hasattr(owner, name)]
        self._fields += fields
        self._containers.append(attributes)
        self._counters += [(attributes, name) for name, part in attributes.items() if type(part) in _COUNTERS]
        values = [part for name, part in attributes.items() if name not in _HOOK_TABLES]
        if isinstance(owner, nn.Module):
            if attributes.get("max_norm"):  # Such an embedding rescales the rows that it reads.
                self._changed |= set(map(id, owner.parameters()))
            if isinstance(owner, torch.jit.ScriptModule):  # It keeps these outside its attributes.
                values += [*owner.parameters(), *owner.buffers()]
        return [*values, *(value for *_, value in fields), type(owner)]


class _Values:
    """A copy of the values of a tensor or an array."""

    def __init__(self, source: Any, tensor: Tensor) -> None:
        self.source, self.tensor, self.large = source, tensor, tensor.nbytes > 2**20
        self.kept: Any = None

    @classmethod
    def of(cls, source: Any, in_data: bool) -> list["_Values"]:
        """Return one, or none if the values cannot be restored."""
        tensor = memory = source
        if isinstance(source, np.ndarray) and source.flags.writeable:
            backwards = tuple(axis for axis, step in enumerate(source.strides) if step < 0)
            with suppress(TypeError, ValueError):  # It holds objects or texts.
                tensor = torch.from_numpy(np.flip(source, backwards) if backwards else source)
        dense = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
        if not dense or tensor.is_meta or tensor.is_nested:
            return []
        while isinstance(memory, np.ndarray):
            memory = memory.base
        # A loader's workers may be filling a shared cache right now, and restoring it would undo their work.
        shared = tensor.is_shared() or isinstance(memory, mmap | memoryview | ctypes.Array)
        return [] if in_data and tensor.is_cpu and shared else [cls(source, tensor)]

    def differs(self) -> bool:
        tensor = self.tensor.cpu() if self.large else self.tensor
        same = torch.equal(tensor, self.kept)
        if not same and tensor.is_floating_point() and tensor.shape == self.kept.shape:
            # NaN is unequal to itself, and writing it back to read-only memory would crash.
            same = torch.allclose(tensor, self.kept.to(tensor.dtype), rtol=0, atol=0, equal_nan=True)
        return not same or self.tensor.requires_grad != self.learns

    def save(self) -> None:
        self.memory = self.tensor.data
        if self.kept is None or self.differs():
            device = "cpu" if self.large else self.tensor.device  # A GPU may be nearly full.
            self.kept, self.learns = self.tensor.detach().to(device, copy=True), self.tensor.requires_grad

    def restore(self) -> bool:
        """Put the values back if they have changed, and tell whether they had."""
        tensor, memory = self.tensor, self.memory
        if moved := tensor.data_ptr() != memory.data_ptr() or tensor.shape != memory.shape:
            tensor.data = memory  # Its new memory may belong to something else, so never write there.
        if changed := self.differs():
            once = tuple(slice(None if step else 1) for step in memory.stride())  # It may be expanded.
            with torch.inference_mode(tensor.is_inference()):
                tensor.data[once].copy_(self.kept[once])
                if tensor.is_leaf:
                    tensor.requires_grad_(self.learns)
        return moved or changed


def _generators_of(code: Any, seen: set[int]) -> Iterator[Any]:
    """Find the generators that a user's function closes over or names as globals. Copies share these."""
    code = code.__func__ if isinstance(code, MethodType | staticmethod | classmethod) else code
    if isinstance(code, GENERATORS) and not isinstance(code, random.SystemRandom):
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


def _is_users(thing: Any) -> bool:
    return (package := package_of(thing)) != "" and package not in _LIBRARIES


def _rewinder(generator: Any) -> Callable[[], Any]:
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if hasattr(generator, "getstate"):
        return partial(generator.setstate, generator.getstate())
    return partial(generator.set_state, generator.get_state())


def _refill(container: Any, saved: Any) -> bool:
    """Put the saved items back if they have changed, and tell whether they had."""
    in_order, is_dict = all(map(is_, container, saved)), isinstance(saved, dict)
    if in_order and len(container) == len(saved):
        if not is_dict or all(map(is_, container.values(), saved.values())):
            return False
    elif not is_dict or not in_order:  # Only if need be: a dict may hold the attributes of an object in use.
        container.clear()
    if is_dict:
        for key in container.keys() - saved.keys():
            del container[key]
        for key, value in saved.items():
            container[key] = value
    else:
        (container.update if isinstance(container, set) else container.extend)(saved)
    return True
