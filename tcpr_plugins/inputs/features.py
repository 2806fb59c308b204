"""Reduce the many kinds of table to the three that model libraries read reliably."""

import numbers
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.aliases import Rows
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.hugging_face import plain_values
from tcpr_plugins.base.imported import is_instance
from tcpr_plugins.inputs.columns import align_columns, column_names

_KINDS = "Pass the rows as a NumPy array, a pandas, polars or Arrow frame, or a SciPy sparse matrix."


def as_features(X: Rows) -> Any:
    """Return `X` as a pandas frame, a 2-D float array or a float `csr_matrix`, with no value changed.

    Frames stay frames, whose columns are NumPy numbers (NaN for a null), categoricals or text. Sparse input
    stays sparse and keeps its stored zeros. `X` is not changed, but the result may share its memory.

    Raises:
        InputError: `X` is not a table, or holds something else, such as dates.

    Args:
        X: A table in any container.

    Returns:
        The same values, in a form that boosters read.

    >>> tcpr.as_features([[1, 2], [3, 4]]).dtype
    dtype('float64')
    """
    if column_names(X) is not None:
        return _as_frame(align_columns(X))
    if hasattr(X, "tocsr"):
        return _as_csr(X)
    return _as_array(plain_values("X", X))


def _as_frame(X: Rows) -> Any:
    import narwhals as nw
    import pandas as pd

    if not isinstance(X, pd.DataFrame):
        X = X.to_pandas() if is_instance(X, "pyarrow", "RecordBatch") else nw.from_native(X).to_pandas()
    odd = [position for position, dtype in enumerate(X.dtypes) if not _is_plain(dtype)]
    frame = X.copy(deep=False) if odd else X
    for position in odd:
        frame.isetitem(position, _plain_column(X.iloc[:, position]))
    return frame


def _is_plain(dtype: Any) -> bool:
    if isinstance(dtype, np.dtype):
        return dtype.kind in "biu" or dtype in (np.dtype(np.float32), np.dtype(np.float64))
    return bool(dtype.name == "category")


def _plain_column(column: Any) -> Any:
    import pandas as pd

    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.name.startswith("dictionary"):
        return column.array.__arrow_array__().to_pandas().array
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    present = column.dropna()
    # With no value to go by, the dtype decides.
    if pd.api.types.infer_dtype(present) == "string" or _is_text_type(column.dtype):
        return column.array
    if all(
        isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex) for value in present
    ):
        return column.astype(object).to_numpy(dtype=np.float64, na_value=np.nan)
    raise InputError(
        f"X: column {column.name!r} ({column.dtype}) must hold only numbers or only text. Convert it as you "
        "did for training."
    )


def _is_text_type(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) and dtype.type is str


def _as_csr(X: Rows) -> Any:
    from scipy.sparse import csr_matrix

    if X.ndim != 2:
        raise _not_2d(X.shape)
    matrix = csr_matrix(X.tocsr())
    if not matrix.has_canonical_format:
        # SciPy adds up repeated entries, whereas the boosters keep the last.
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix.astype(_float_type(matrix.dtype), copy=False)


def _as_array(X: Rows) -> NDArray[Any]:
    if isinstance(X, str | os.PathLike):
        raise InputError(f"X is the path {str(X)!r}, not rows. Read the file first. {_KINDS}")
    try:
        array = np.asarray(X)
    except (TypeError, ValueError) as error:
        raise InputError(f"X cannot be read as a table ({error}). {_KINDS}") from error
    if array.ndim == 0:
        raise InputError(f"X is a {type(X).__name__}, which this model cannot score. {_KINDS}")
    if array.ndim != 2:
        raise _not_2d(array.shape)
    dtype = _float_type(array.dtype)
    try:
        array = array.astype(dtype, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"X must hold numbers ({error}). Pass categories in a data frame.") from error
    return np.where(X.mask, np.nan, array) if np.ma.is_masked(X) else array


def _float_type(dtype: np.dtype[Any]) -> type[np.floating[Any]]:
    """The smaller float type that holds every value: left to itself, LightGBM rounds int64 to float32."""
    if dtype.kind not in "biufO":
        raise InputError(f"X must hold real numbers, not {dtype}. Pass categories in a data frame.")
    return np.float32 if np.can_cast(dtype, np.float32) else np.float64


def _not_2d(shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"X must be 2-D but has shape {shape}. Pass a row for each item and a column for each feature."
    )
