"""Copies of a user's loaders, datasets and DataModules that share nothing which reading them could change."""

import copy
import io
import pickle
from collections.abc import Callable, Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np
import torch
from torch.utils import data

from tcpr_lightning.state import GENERATORS, class_data

_Value = TypeVar("_Value")
MAX_BYTES = 2**30
_CODE = (type, FunctionType, ModuleType)


class CannotCopy(Exception):
    """An isolated copy cannot be made. The message says why."""


def isolated(value: _Value, shared: Iterable[Any] = (), settled: dict[int, Any] | None = None) -> _Value:
    """Return a deep copy that shares only code, read-only data and the objects in `shared`.

    It uses pickle, as a DataLoader does for workers, so the size can be checked before memory is taken.
    `settled` maps objects' ids to their copies, and gains those of the generators, for a later copy to share.
    With it, views of one array stay views of one array, at the price of copying all of that.
    """
    table, stream, size = {id(each): each for each in shared} | (settled or {}), io.BytesIO(), 0
    alive: list[Any] = []  # Or a later object could get the id of a temporary one.
    blocks: dict[int, Any] = {}

    def spend(amount: int) -> None:
        nonlocal size
        if (size := size + amount) + stream.tell() > MAX_BYTES:
            raise MemoryError(f"a copy would take over {MAX_BYTES / 2**30:.2g} GiB")

    def block(address: int, amount: int, make: Callable[[], Any]) -> Any:
        if address not in blocks:
            spend(amount)
            blocks[address] = make()
        return blocks[address]

    def cloned(part: Any) -> Any:
        dense = getattr(part, "layout", torch.strided) == torch.strided
        if settled is not None and type(part) is torch.Tensor and dense and part.numel():
            storage = part.untyped_storage()
            storage = block(-storage.data_ptr(), storage.nbytes(), storage.clone)
            return part.new_empty(0).set_(storage, part.storage_offset(), part.shape, part.stride())
        base = part.base if isinstance(getattr(part, "base", None), np.ndarray) else part
        if settled is not None and type(part) is np.ndarray and base.flags.c_contiguous:
            whole, offset = (
                block(base.ctypes.data, base.nbytes, base.copy),
                part.ctypes.data - base.ctypes.data,
            )
            return np.ndarray(part.shape, part.dtype, whole, offset, part.strides)
        spend(part.nbytes if dense else 0)
        return part.detach().clone() if isinstance(part, torch.Tensor) else copy.deepcopy(part)

    class Writer(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if (key := id(part)) in table:
                return key
            home, array = (
                str(type(part).__module__),
                isinstance(part, np.ndarray) and not part.dtype.hasobject,
            )
            if isinstance(part, _CODE) or home.startswith("pyarrow") or (array and not part.flags.writeable):
                table[key] = part
            elif home == data.DataLoader.__module__ and isinstance(part, Iterator):
                table[key] = None  # A loader's hold on its persistent workers.
            elif isinstance(part, CannotCopy):
                raise TypeError("it uses an attribute that could not be copied")
            elif home.startswith("multiprocessing"):
                raise TypeError(f"a copy would share its {type(part).__name__} with the original")
            elif hasattr(type(part), "__del__") and not isinstance(part, torch.Tensor):
                raise TypeError(f"a copy of a {type(part).__name__} would run its __del__")
            elif isinstance(part, GENERATORS):
                table[key] = ({} if settled is None else settled)[key] = copy.deepcopy(part)
            elif array or isinstance(part, torch.Tensor):
                table[key] = cloned(part)
            else:
                spend(0)
                return None
            alive.append(part)
            return key

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return table[key]

    try:
        Writer(stream).dump(value)
        stream.seek(0)
        return Reader(stream).load()  # type: ignore[no-any-return]
    except Exception as error:  # Whatever an open file, a lock or a connection raises.
        raise CannotCopy(f"it cannot be copied ({type(error).__name__}: {error})") from error


def twin_of(owner: _Value, shared: list[Any], settled: dict[int, Any]) -> _Value:
    """Return a copy of a module or DataModule, without the attributes that cannot be copied."""
    if hasattr(owner, "__del__"):
        raise CannotCopy("copying the object that defines it would run that object's __del__")
    twin = settled[id(owner)] = object.__new__(type(owner))
    attributes = class_data(type(owner)) | vars(owner)
    try:
        vars(twin).update(isolated(attributes, shared, settled))
    except CannotCopy:
        for name, value in list(attributes.items()):
            try:
                isolated(value, shared, dict(settled))
            except CannotCopy as error:
                vars(twin)[name] = error  # Whatever uses it fails, and no default shows through.
                del attributes[name]
        vars(twin).update(isolated(attributes, shared, settled))
    return twin


def isolated_or_same(value: _Value, shared: Iterable[Any] = ()) -> _Value:
    """Return a copy if possible, and otherwise the original, for data that the user asked us to read."""
    try:
        return isolated(value, shared)
    except CannotCopy:
        return value
