"""Copies of a user's loaders, datasets and DataModules that share nothing which reading them could change."""

import copy
import io
import pickle
from collections.abc import Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np
import torch
from torch.utils import data

from tcpr_lightning.state import GENERATORS

_Value = TypeVar("_Value")
MAX_BYTES = 2**30
_CODE = (type, FunctionType, ModuleType)


class CannotCopy(Exception):
    """There is no isolated copy to be had. The message says why."""


def isolated(value: _Value, shared: Iterable[Any] = (), settled: dict[int, Any] | None = None) -> _Value:
    """Return a deep copy that shares only code, read-only data and the objects in `shared`.

    It goes by pickle, as a dataset goes to a worker, which lets its size be counted before memory is taken.
    `settled` maps objects' ids to their copies. It gains those of the generators, for a later copy to share.
    """
    copies = {} if settled is None else settled
    table, stream, size = {id(each): each for each in shared} | copies, io.BytesIO(), 0
    alive: list[Any] = []  # Or a later object could get the id of a temporary one.

    class Writer(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            nonlocal size
            key, home = id(part), str(type(part).__module__)
            if key in table:
                return key
            array = isinstance(part, np.ndarray) and not part.dtype.hasobject
            if isinstance(part, _CODE) or home.startswith("pyarrow") or (array and not part.flags.writeable):
                table[key] = part
            elif home == data.DataLoader.__module__ and isinstance(part, Iterator):
                table[key] = None  # A loader's hold on its persistent workers.
            elif isinstance(part, GENERATORS):
                table[key] = copies[key] = _cloned(part)
            elif array or isinstance(part, torch.Tensor):
                size += part.nbytes if getattr(part, "layout", torch.strided) == torch.strided else 0
                table[key] = None if size > MAX_BYTES else _cloned(part)
            if size + stream.tell() > MAX_BYTES:
                raise MemoryError(f"a copy would take over {MAX_BYTES / 2**30:.2g} GiB")
            alive.extend([part] if key in table else [])
            return key if key in table else None

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return table[key]

    try:
        Writer(stream).dump(value)
        stream.seek(0)
        return Reader(stream).load()  # type: ignore[no-any-return]
    except Exception as error:  # Whatever an open file, a lock or a connection raises.
        raise CannotCopy(f"it cannot be copied ({type(error).__name__}: {error})") from error


def isolated_or_same(value: _Value, shared: Iterable[Any] = ()) -> _Value:
    """Return a copy if there is one, for what the user asked us to read in any case."""
    try:
        return isolated(value, shared)
    except CannotCopy:
        return value


def _cloned(part: Any) -> Any:
    if isinstance(part, torch.Generator):
        return torch.Generator(part.device).set_state(part.get_state())
    return part.detach().clone() if isinstance(part, torch.Tensor) else copy.deepcopy(part)
