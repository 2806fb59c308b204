"""A digest of every value in a pool of rows, the same in every process.

Pickles and `hash` will not do: they vary with object identity, memory layout and the hash seed.
"""

import copyreg
import hashlib
import os
import types
from collections.abc import Callable, Iterable, Mapping, Set
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.hugging_face import is_dataset_column
from tcpr_plugins.base.imported import is_instance

_CHUNK = 2**16  # Values are copied in pieces of this many, never the whole pool at once.
_PLAIN = (bool, int, float, complex, Decimal, types.NoneType)
# Their containers are taken apart by kind, and their attributes are private state.
_READ_WHOLE = {"builtins", "datasets", "numpy", "pandas", "polars", "pyarrow", "scipy", "torch", "xgboost"}


def fingerprint(value: Any, *, pool: Any = None) -> str:
    """Return the SHA-256 of the content of `value`.

    Args:
        value: Any data.
        pool: The container of rows in `value`, to have what those rows carry beside their items read too.
            Caches of version 1 were made without it.

    Raises:
        TypeError: It holds something with no stable content, such as an open file.
    """
    try:
        return _Writer(pool).digest(value)
    except RecursionError as error:
        raise TypeError("it holds an object that refers to itself") from error


class _Writer:
    """Takes the bytes of one digest."""

    def __init__(self, pool: Any) -> None:
        self.pool, self._hash = pool, hashlib.sha256()

    def __call__(self, data: Any) -> None:
        self._hash.update(data)

    def digest(self, value: Any) -> str:
        """Return the digest of `value` alone, read as this one reads."""
        part = _Writer(self.pool)
        _feed(part, value)
        return part._hash.hexdigest()


def _text(write: _Writer, tag: str, text: str) -> None:
    """Each piece states its kind and length, so that no two contents share a stream of bytes."""
    write(f"{tag}:{len(text)}:{text}".encode(errors="surrogatepass"))


def _feed(write: _Writer, value: Any) -> None:
    if isinstance(value, str):
        _text(write, "text", str.__str__(value))
    elif isinstance(value, bytes | bytearray):
        _text(write, "bytes", str(len(value)))
        write(value)
    elif type(value) in _PLAIN:
        _text(write, "plain", repr(value))
    elif isinstance(value, np.ndarray | np.generic):
        _array(write, np.asanyarray(value))
    elif isinstance(value, list | tuple):
        _items(write, value)
    elif isinstance(value, os.PathLike):
        _text(write, "path", os.fsdecode(value))
    elif isinstance(value, type | types.FunctionType | types.BuiltinFunctionType | np.ufunc):
        _text(write, "name", value.__name__)
    else:
        _items(write, _parts(value, write.digest))
    if write.pool is not None and value is not write.pool and (more := _beside_items(value)):
        with suppress(TypeError, RecursionError):  # A handle, say, that the row reads its items through.
            _text(write, "beside", write.digest(more))


def _beside_items(value: Any) -> Any:
    """Return what a teacher can see of a value, other than its items or its name."""
    kind = type(value)
    if kind is types.FunctionType:
        # A named function may be a library's, whose code changes with every upgrade.
        is_anonymous = "<" in value.__qualname__
        return is_anonymous and (_code(value.__code__), value.__defaults__, _closed_over(value))
    if str(kind.__module__).partition(".")[0] in _READ_WHOLE:
        return None
    is_container = hasattr(kind, "__array__") or (hasattr(kind, "__len__") and hasattr(kind, "__getitem__"))
    if not is_container:
        return None
    return getattr(value, "_fields", None) if isinstance(value, tuple) else getattr(value, "__dict__", None)


def _closed_over(function: Any) -> list[Any]:
    try:
        return [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # One of its variables is not assigned yet.
        return []


def _code(value: Any) -> Any:
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, [_code(constant) for constant in value.co_consts]]
    return value


def _items(write: _Writer, items: Any) -> None:
    _text(write, "items", str(len(items)))
    for start in range(0, len(items), _CHUNK):
        chunk = items[start : start + _CHUNK]
        kinds = set(map(type, chunk))
        if kinds == {str}:
            _text(write, "texts", "".join(chunk))
            write(np.fromiter(map(len, chunk), "<i8", len(chunk)).tobytes())
        elif kinds <= set(_PLAIN):
            _text(write, "plains", repr(list(chunk)))
        else:
            for item in chunk:
                _feed(write, item)


def _array(write: _Writer, array: NDArray[Any]) -> None:
    if isinstance(array, np.ma.MaskedArray):
        _items(write, [array.mask, array.filled()])
    elif array.dtype.names:  # Field by field, because the padding between them is arbitrary.
        _items(write, [(name, array[name]) for name in array.dtype.names])
    elif array.dtype.kind in "OUST" or array.dtype.char in "gG":  # Long doubles are padded too.
        _text(write, "objects", str(array.shape))
        _items(write, (array.astype(str) if array.dtype.char in "gG" else array).ravel().tolist())
    else:
        dtype, rows = array.dtype.newbyteorder("<"), np.atleast_1d(np.asarray(array))
        _text(write, "array", f"{dtype.str}{array.shape}")
        step = max(1, _CHUNK // max(1, rows[:1].size))
        for start in range(0, len(rows), step):
            chunk = rows[start : start + step]
            if dtype.kind == "f" and np.isnan(chunk).any():  # NaN has many bit patterns.
                chunk = np.where(np.isnan(chunk), np.nan, chunk)
            write(chunk.astype(dtype, copy=False).tobytes())


def _parts(value: Any, digest: Callable[[Any], str]) -> list[Any]:
    """Take a container apart into things that `_feed` knows."""
    if is_instance(value, "pandas", "Series"):
        value = value.to_frame()
    if is_instance(value, "pandas", "DataFrame"):
        return ["frame", list(value.columns), *map(digest, _pandas_columns(value))]
    if is_instance(value, "polars", "Series"):
        value = value.to_frame()
    if is_instance(value, "polars", "DataFrame"):
        value = value.to_arrow()
    if is_instance(value, "pyarrow", "Table") or is_instance(value, "pyarrow", "RecordBatch"):
        return ["table", value.schema.names, *map(digest, value.columns)]
    if is_instance(value, "pyarrow", "Array") or is_instance(value, "pyarrow", "ChunkedArray"):
        return _arrow_column(value)
    if is_instance(value, "torch", "Tensor"):
        return _tensor(value.detach().cpu())
    if is_instance(value, "xgboost", "DMatrix"):
        return ["DMatrix", value.get_data(), value.get_base_margin(), value.feature_names]
    if hasattr(value, "tocsr"):
        return _sparse(value.tocsr())
    if isinstance(value, Mapping):
        return ["mapping", *sorted(digest(pair) for pair in value.items())]
    if isinstance(value, Set):
        return ["set", *sorted(map(digest, value))]
    if hasattr(value, "__array__"):
        return ["array", np.asarray(value)]
    if hasattr(value, "__len__") and hasattr(value, "__getitem__") and not hasattr(value, "get_params"):
        rows = value if is_dataset_column(value) else (value[row] for row in range(len(value)))
        return ["rows", *map(digest, rows)]
    return _object(value)


def _pandas_columns(frame: Any) -> Iterable[Any]:
    """The index counts, since a teacher may look its rows up by label."""
    levels = (frame.index.get_level_values(level) for level in range(frame.index.nlevels))
    for column in (*levels, *(column for _, column in frame.items())):
        if column.dtype.name == "category":
            yield list(column.array.categories), column.array.codes
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
            yield column.to_numpy()
        else:
            missing = np.asarray(column.isna())
            yield missing, column[~missing].tolist()


def _arrow_column(column: Any) -> list[Any]:
    import pyarrow as pa

    missing, present = np.asarray(column.is_null()), column.drop_null()
    plain = pa.types.is_primitive(column.type) and not pa.types.is_time(column.type)
    return [missing, np.asarray(present) if plain else present.to_pylist()]


def _tensor(tensor: Any) -> list[Any]:
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    if "sparse" in str(tensor.layout):
        tensor = tensor.to_sparse_coo().coalesce()
        return ["sparse tensor", tuple(tensor.shape), tensor.indices(), tensor.values()]
    narrow = tensor.is_floating_point() and tensor.element_size() < 4  # NumPy has no bfloat16.
    return ["tensor", str(tensor.dtype), (tensor.float() if narrow else tensor).numpy(force=True)]


def _sparse(matrix: Any) -> list[Any]:
    """Stored zeros count: to XGBoost they differ from absent entries."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    indices = (part.astype(np.int64, copy=False) for part in (matrix.indptr, matrix.indices))
    return ["sparse", [int(length) for length in matrix.shape], *indices, matrix.data]


def _object(value: Any) -> list[Any]:
    """Any other object is what pickle would store of it, read here value by value."""
    reduce = copyreg.dispatch_table.get(type(value))
    reduced = reduce(value) if reduce else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return ["constant", reduced]
    # The fourth and fifth parts are iterators over the items of a list or dict.
    return [type(value).__name__, *reduced[1:3], *(list(part or ()) for part in reduced[3:5])]
