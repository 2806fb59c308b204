"""Look into a batch, and copy it, whatever its type."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

# What a module or a hook raises when it is given the wrong part of a batch, or the wrong dtype.
REFUSALS = (RuntimeError, TypeError, ValueError, LookupError, AttributeError, AssertionError)


def parts_of(batch: Any) -> dict[Any, Any]:
    """Return the parts of a batch by key, attribute or position. A tensor, or a list of values, has none."""
    if type(batch) in (tuple, list) and batch and type(batch[0]) is Tensor:  # The usual batch, quickly.
        return dict(enumerate(batch))
    if isinstance(batch, (Tensor, np.ndarray, PackedSequence, nn.Module, type)) or is_column(batch):
        return {}
    if isinstance(batch, Mapping):
        return dict(batch.items())
    if isinstance(batch, tuple | list):
        return dict(zip(getattr(batch, "_fields", range(len(batch))), batch, strict=True))
    if dataclasses.is_dataclass(batch):
        return {field.name: getattr(batch, field.name, None) for field in dataclasses.fields(batch)}
    if hasattr(batch, "keys") and hasattr(batch, "__getitem__"):  # Such as a batch of graphs.
        return {key: batch[key] for key in batch.keys()}  # noqa: SIM118
    attributes = getattr(batch, "__dict__", {})
    return dict(attributes) if any(isinstance(part, Tensor) for part in attributes.values()) else {}


def is_column(value: Any) -> bool:
    """Tell whether `value` is a plain list of texts or numbers, which is how torch collates texts."""
    return type(value) in (tuple, list) and all(map(np.isscalar, value))


def is_text(value: Any) -> bool:
    """Tell whether `value` is a list of texts."""
    return is_column(value) and bool(value) and isinstance(value[0], str)


def tensors_in(batch: Any) -> list[Tensor]:
    """Return every tensor of a batch, in order."""
    if isinstance(batch, Tensor):
        return [batch]
    if isinstance(batch, PackedSequence):
        return [batch.data]
    return [tensor for part in parts_of(batch).values() for tensor in tensors_in(part)]


def map_tensors(function: Callable[[Tensor], Tensor], batch: Any) -> Any:
    """Return a copy of `batch`, of its own type, with `function` applied to each tensor."""
    if isinstance(batch, Tensor):
        return function(batch)
    if isinstance(batch, PackedSequence):
        packed: Any = batch._replace(data=function(batch.data))
        return packed.to(packed.data.device)  # Which leaves its batch sizes on the CPU, as they must be.
    parts = {key: map_tensors(function, part) for key, part in parts_of(batch).items()}
    if not parts:
        opaque = isinstance(batch, np.ndarray) or _is_movable(batch)
        return list(batch) if type(batch) is list else copy.deepcopy(batch) if opaque else batch
    if isinstance(batch, tuple):
        return batch._make(parts.values()) if hasattr(batch, "_make") else type(batch)(parts.values())
    if type(batch) in (list, dict):
        return parts if type(batch) is dict else list(parts.values())
    if isinstance(batch, Mapping) and not isinstance(batch, MutableMapping):
        return of_type(batch, parts)
    if not isinstance(batch, Mapping | list) and not tensors_in(batch):
        return batch
    changed = copy.copy(batch) if isinstance(batch, dict | list) else _with_own_storage(batch)
    by_key = isinstance(batch, list) or (hasattr(batch, "keys") and hasattr(batch, "__setitem__"))
    for key, part in parts.items():
        if by_key:
            changed[key] = part
        else:
            object.__setattr__(changed, key, part)  # The class may be frozen.
    return changed


def moved_to(device: Any, batch: Any) -> Any:
    """Call `to(device)` on the objects in a batch that have it: only they know all their tensors."""
    if isinstance(batch, Tensor) or device is None:
        return batch
    if _is_movable(batch):
        return batch if (moved := batch.to(device)) is None else moved
    if type(batch) is dict:
        return {key: moved_to(device, part) for key, part in batch.items()}
    holds_parts = type(batch) in (tuple, list) and parts_of(batch)
    return type(batch)(moved_to(device, part) for part in batch) if holds_parts else batch


def _is_movable(batch: Any) -> bool:
    return callable(getattr(batch, "to", None)) and not isinstance(batch, Tensor | nn.Module | type)


def as_array(values: Any) -> NDArray[Any]:
    """Copy a tensor from any device to an array, with floats as float64."""
    if not isinstance(values, Tensor):
        return np.asarray(values)
    try:
        array: NDArray[Any] = values.numpy(force=True)
    except (TypeError, RuntimeError):  # It is quantised, nested, sparse or bfloat16.
        values = (values.dequantize() if values.is_quantized else values).detach().cpu()
        values = values.to_padded_tensor(0) if values.is_nested else values.to_dense()
        array = (values.double() if values.is_floating_point() else values).numpy()
    return array.astype(np.float64 if array.dtype.kind == "f" else array.dtype)


def comparable(batch: Any) -> Any:
    """Return `batch` with plain tensors: nested ones padded, and a number for each row of a sparse one."""
    special = any(is_sparse(tensor) or tensor.is_nested for tensor in tensors_in(batch))
    return map_tensors(_row_marks, batch) if special else batch


def is_sparse(part: Any) -> bool:
    """Tell whether `part` is a sparse tensor of any layout."""
    return isinstance(part, Tensor) and "sparse" in str(part.layout)


def _row_marks(tensor: Tensor) -> Tensor:
    if not is_sparse(tensor):
        return tensor.to_padded_tensor(0) if tensor.is_nested else tensor
    entries = tensor.detach().cpu().to_sparse(layout=torch.sparse_coo).coalesce()
    places, values = entries.indices(), entries.values().double()
    weighted = values.unsqueeze(-1).flatten(1).sum(1) * (1 + places[1:].sum(0)).double().cos()
    return torch.zeros(len(tensor), dtype=torch.float64).index_add(0, places[0], weighted)


def of_type(batch: Mapping[Any, Any], parts: dict[Any, Any]) -> Any:
    """Return `parts` as the kind of mapping that `batch` is, if a dict can be made one."""
    try:
        return type(batch)(parts)  # type: ignore[call-arg]
    except TypeError:
        return parts


def _with_own_storage(batch: Any) -> Any:
    """Copy an object, and the dicts in which it may keep its parts."""
    changed = copy.copy(batch)
    attributes = getattr(changed, "__dict__", {})
    attributes.update({name: dict(value) for name, value in attributes.items() if type(value) is dict})
    return changed
