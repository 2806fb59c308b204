"""Any container of rows as batches, in row order."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils import data

import tcpr_plugins as tcpr
from tcpr_lightning.loaders import in_row_order


def batches_of(name: str, X: Any, batch_size: int | None) -> Iterable[Any]:
    """Return the rows of `X` in batches. A DataLoader keeps its own batch size; None means one batch."""
    if not isinstance(X, data.DataLoader | data.Dataset):
        X = _numeric_rows(name, X)
        if hasattr(X, "shape"):
            size = batch_size or X.shape[0] or 1
            return (_as_tensor(X[start : start + size]) for start in range(0, X.shape[0], size))
    loader = loader_of(name, X, batch_size)
    return _steady(name, loader) if is_stream(X) else loader


def loader_of(name: str, X: Any, batch_size: int | None) -> data.DataLoader[Any]:
    """Return a loader that goes through a Dataset, or another loader's rows, in row order."""
    if not isinstance(X, data.DataLoader):
        X = data.DataLoader(X, batch_size=batch_size or tcpr.count_rows(X) or 2**62)
    return in_row_order(name, X)


def is_stream(X: Any) -> bool:
    """Tell whether `X` can only be read in the order that it chooses."""
    return isinstance(X.dataset if isinstance(X, data.DataLoader) else X, data.IterableDataset)


def inputs_of(batch: Any) -> Any:
    """Return the part of a batch that goes to the module: the X of `(X, y, ...)`."""
    # A batch of texts is collated as a plain list of them.
    return batch[0] if isinstance(batch, tuple | list) and not isinstance(batch[0], str) else batch


def map_tensors(function: Callable[[Tensor], Any], batch: Any) -> Any:
    """Apply `function` to each tensor inside nested tuples, lists and mappings."""
    if isinstance(batch, Tensor):
        return function(batch)
    if isinstance(batch, Mapping):
        return {key: map_tensors(function, part) for key, part in batch.items()}
    if isinstance(batch, tuple | list):
        parts = [map_tensors(function, part) for part in batch]
        return batch._make(parts) if hasattr(batch, "_make") else type(batch)(parts)
    return batch


def as_array(values: Any) -> NDArray[Any]:
    """Return a tensor from any device as an array, with floats widened since NumPy has no bfloat16."""
    if not isinstance(values, Tensor):
        return np.asarray(values)
    values = values.detach().cpu()
    return np.array((values.double() if values.is_floating_point() else values).numpy())


def _numeric_rows(name: str, X: Any) -> Any:
    """Return a tensor, array or CSR matrix; or a list whose items are left to torch's collation."""
    if hasattr(X, "tocsr"):
        return X.tocsr()
    if isinstance(X, Sequence) and not isinstance(X, str | bytes):
        flat = not X or np.isscalar(X[0]) or (isinstance(X[0], list | tuple) and all(map(np.isscalar, X[0])))
        if not flat or (X and isinstance(X[0], str)):
            return X
    if not isinstance(X, Tensor):
        try:
            X = _real_array(X)
        except (TypeError, ValueError) as error:
            raise tcpr.InputError(
                f"{name} ({type(X).__name__}) cannot be read as rows of numbers: {error}. Pass a numeric "
                "array, tensor or frame, a Dataset or a DataLoader."
            ) from error
    if X.ndim == 0:
        raise tcpr.InputError(f"{name} is a single value. Pass one row for each item.")
    return X


def _real_array(X: Any) -> NDArray[Any]:
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    array = frame.to_numpy() if isinstance(frame, nw.DataFrame) else np.ma.asarray(X)
    if np.ma.is_masked(array) or array.dtype.kind not in "biufO":
        raise TypeError("it has masked values" if np.ma.is_masked(array) else f"it holds {array.dtype}")
    return np.asarray(array, np.float64 if array.dtype.kind == "O" else array.dtype.newbyteorder("="))


def _as_tensor(rows: Any) -> Tensor:
    # Always a copy: a module may work in place, and torch refuses read-only or reversed arrays.
    if isinstance(rows, Tensor):
        return rows.detach().clone()
    return torch.from_numpy(rows.toarray() if hasattr(rows, "toarray") else rows.copy())


def _steady(name: str, stream: data.DataLoader[Any]) -> Iterator[Any]:
    """Yield a stream's batches, then refuse it if a second pass begins differently."""
    first = None
    for batch in stream:
        first = _fingerprint(batch) if first is None else first
        yield batch
    again = next(iter(stream), None)
    if again is not None and _fingerprint(again) != first:
        raise tcpr.InputError(
            f"{name} is an IterableDataset that yields other rows, or another order, on each pass, so its "
            "scores cannot be matched to items. Turn its shuffling off, or pass list(dataset)."
        )


def _fingerprint(batch: Any) -> list[bytes]:
    parts: list[bytes] = []
    map_tensors(lambda tensor: parts.append(as_array(tensor).tobytes()), batch)
    return parts
