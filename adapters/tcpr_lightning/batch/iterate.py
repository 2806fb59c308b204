"""Any container of rows as batches, each of which knows where its rows belong."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils import data

import tcpr_plugins as tcpr
from tcpr_lightning.batch.collate import Layout
from tcpr_lightning.batch.dataloader import each_row_once
from tcpr_lightning.batch.tensors import as_array, comparable, is_column, of_type, parts_of, tensors_in


@dataclass(frozen=True)
class Batch:
    """Some rows, ready for a module.

    Attributes:
        content: What a loader yields, or a slice of an array or a list.
        rows: The number of rows of such a slice. None for a loader's batch, whose items may be whole lists.
        positions: Its items' positions in the dataset. None if the loader is bound to keep their order.
        layout: Where a `collate_fn` of the user's put them.
        listed: The slice of a list, before torch's collation.
    """

    content: Any
    rows: int | None = None
    positions: Sequence[int] | None = None
    layout: Layout | None = None
    listed: list[Any] | None = None


def batches_of(name: str, X: Any, batch_size: int | None) -> Iterable[Batch]:
    """Return the rows of `X` in batches. A DataLoader keeps its own batch size; None means one batch."""
    X = X[:] if tcpr.is_instance(X, "datasets", "Dataset") else X  # A dict of columns, or a frame.
    if isinstance(X, data.DataLoader | data.Dataset):
        batches = loader_batches(name, X, batch_size)
        return _steady(name, batches, X, batch_size) if is_stream(X) else batches
    if isinstance(X, Mapping):
        return _column_batches(name, X, batch_size)
    X = _rows(name, X)
    if hasattr(X, "shape"):
        return (Batch(_as_tensor(X[cut]), cut.stop - cut.start) for cut in _cuts(X.shape[0], batch_size))
    slices = ([X[row] for row in range(cut.start, cut.stop)] for cut in _cuts(len(X), batch_size))
    return (Batch(_collated(items), len(items), listed=items) for items in slices)


def loader_batches(name: str, X: Any, batch_size: int | None) -> Iterator[Batch]:
    """Go once through a Dataset, or through the rows of a DataLoader."""
    if not isinstance(X, data.DataLoader):
        X = data.DataLoader(X, batch_size=batch_size or tcpr.count_rows(X) or 2**62)
    start = 0
    for content, positions, layout in each_row_once(name, X):
        if layout is not None and positions is None:
            positions, start = range(start, start + layout.items), start + layout.items
        yield Batch(content, positions=positions, layout=layout)


def is_stream(X: Any) -> bool:
    """Tell whether `X` can only be read in the order that it chooses."""
    return isinstance(X.dataset if isinstance(X, data.DataLoader) else X, data.IterableDataset)


def row_counts(content: Any) -> list[int]:
    """Return the length of each tensor or list in a batch, any of which may be its number of rows."""
    if type(content) is Tensor or (hasattr(content, "shape") and not isinstance(content, Mapping)):
        return list(content.shape)[:1]
    if isinstance(content, torch.nn.utils.rnn.PackedSequence):
        return [int(content.batch_sizes[0])]
    counts = [count for part in parts_of(content).values() for count in row_counts(part)]
    return [len(content)] if isinstance(content, list | tuple) and not counts else counts


def digest(content: Any) -> list[Any]:
    """Return the values of a batch, in a form that can be compared."""
    if isinstance(content, Tensor | np.ndarray):
        return [as_array(comparable(content)).tobytes()]
    if is_column(content) or np.isscalar(content):
        return ["\0".join(map(str, np.atleast_1d(content))).encode()]
    parts = parts_of(content).values() or tensors_in(content)
    return [value for part in parts for value in digest(part)]


def _cuts(rows: int, batch_size: int | None) -> list[slice]:
    size = batch_size or rows or 1
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]


def _collated(items: list[Any]) -> Any:
    try:
        return data.default_collate(items)
    except (TypeError, RuntimeError):  # Of different lengths, or of a class that torch does not know.
        return items


def _column_batches(name: str, X: Mapping[Any, Any], batch_size: int | None) -> Iterator[Batch]:
    """Cut up a dict of arrays, such as a tokenizer returns."""
    columns = {key: _rows(f"{name}[{key!r}]", column) for key, column in X.items()}
    lengths = {tcpr.count_rows(column) or 0 for column in columns.values()}
    if len(lengths) != 1:
        raise tcpr.InputError(f"{name} must hold arrays of one length, not of {sorted(lengths)} rows.")
    for cut in _cuts(lengths.pop(), batch_size):
        content = {
            key: _as_tensor(column[cut]) if hasattr(column, "shape") else _collated(column[cut])
            for key, column in columns.items()
        }
        yield Batch(of_type(X, content), cut.stop - cut.start)


def _rows(name: str, X: Any) -> Any:
    """Return a tensor, array or CSR matrix; or a list whose items are left to torch's collation."""
    if hasattr(X, "tocsr"):
        return X.tocsr()
    if isinstance(X, Sequence) and not isinstance(X, str | bytes) and len(X) and not _is_table(X):
        return X
    if not isinstance(X, Tensor):
        try:
            X = _real_array(X)
        except (TypeError, ValueError) as error:
            if texts := _texts(X):
                return texts
            raise tcpr.InputError(
                f"{name} ({type(X).__name__}) cannot be read as rows of numbers: {error}. Pass a numeric "
                "array, tensor or frame, a list of texts, a Dataset or a DataLoader."
            ) from error
    if X.ndim == 0:
        raise tcpr.InputError(f"{name} is a single value. Pass one row for each item.")
    return X


def _is_table(X: Sequence[Any]) -> bool:
    """Tell whether `X` lists numbers, or rows of equally many numbers."""
    first = X[0] if type(X[0]) in (list, tuple) else [X[0]]
    if not all(np.isscalar(value) and not isinstance(value, str) for value in first):
        return False
    return first is not X[0] or len({len(row) for row in X if hasattr(row, "__len__")}) == 1


def _texts(X: Any) -> list[Any] | None:
    """Return a column of texts as a list, and a table of two or more such columns as a list of tuples."""
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    table = frame.to_numpy() if isinstance(frame, nw.DataFrame) else np.asarray(X, object)
    if table.shape[1:] == (1,) or table.ndim not in (1, 2):
        return None
    if not all(isinstance(value, str) for value in table.flat):
        return None
    return [row if table.ndim == 1 else tuple(row) for row in table.tolist()]


def _real_array(X: Any) -> NDArray[Any]:
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    array = frame.to_numpy() if isinstance(frame, nw.DataFrame) else np.ma.asarray(X)
    if np.ma.is_masked(array) or array.dtype.kind not in "biufO":
        raise TypeError("it has masked values" if np.ma.is_masked(array) else f"it holds {array.dtype}")
    return np.asarray(array, np.float64 if array.dtype.kind == "O" else array.dtype.newbyteorder("="))


def _as_tensor(rows: Any) -> Tensor:
    if isinstance(rows, Tensor):
        return rows.detach()
    # A copy, since torch refuses read-only or reversed arrays.
    return torch.from_numpy(rows.toarray() if hasattr(rows, "toarray") else rows.copy())


def _steady(name: str, batches: Iterable[Batch], X: Any, batch_size: int | None) -> Iterator[Batch]:
    """Yield a stream's batches, then refuse it if a second pass begins differently."""
    first = None
    for batch in batches:
        first = digest(batch.content) if first is None else first
        yield batch
    again = next(loader_batches(name, X, batch_size), None)
    if again is not None and digest(again.content) != first:
        raise tcpr.InputError(
            f"{name} is an IterableDataset that yields other rows, or another order, on each pass, so its "
            "scores cannot be matched to items. Turn its shuffling off, or pass list(dataset)."
        )
