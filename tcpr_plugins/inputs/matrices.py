"""Score matrices, with a row for each query or user and a column for each item."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.aliases import GroupSizes, Ids, Labels, Scores
from tcpr_plugins.base.arrays import BoolArray, IntArray
from tcpr_plugins.base.errors import InputError, warn
from tcpr_plugins.base.hugging_face import plain_values
from tcpr_plugins.base.imported import is_instance
from tcpr_plugins.base.messages import counted
from tcpr_plugins.inputs.rows import warn_if_misaligned

_LEVELS = ["matrix_row", "matrix_column"]


def is_matrix(values: Any) -> bool:
    """Tell a table of two or more columns. A single column is a vector."""
    if isinstance(values, list | tuple):
        first = values[0] if values else ()
        return (isinstance(first, list | tuple) or getattr(first, "ndim", 0) == 1) and len(first) > 1
    shape: Any = getattr(values, "shape", ())
    return len(shape) == 2 and shape[1] > 1


@dataclass(frozen=True, eq=False)
class Matrix:
    """The scores of every item for each query.

    Attributes:
        values: The scores, as they were given.
        axes: The index and the columns, if they were a pandas frame.
        cells: Which of them take part; None for all. Flat arrays list those row after row.
    """

    values: NDArray[Any]
    axes: list[Any] | None
    cells: BoolArray | None = None

    @classmethod
    def of(cls, scores: Scores, qid: Ids, group: GroupSizes) -> Self | None:
        """Read the argument `scores`, or return None if it is no matrix."""
        if qid is None and group is None:
            scores = plain_values("scores", scores)
        if not is_matrix(scores):
            return None
        values = _dense("scores", scores)
        if qid is not None or group is not None:
            raise InputError(
                f"scores must be 1-D when qid or group is given, but has shape {values.shape}. Pass one "
                "value for each item. For a matrix with a row for each query, leave qid and group out.",
                code="matrix_with_queries",
            )
        axes = scores.axes if is_instance(scores, "pandas", "DataFrame") else None
        if axes and not all(axis.is_unique for axis in axes):
            raise InputError(
                "scores has duplicate row or column names. Give each query one row, and each item one column."
            )
        return cls(values, axes)

    @property
    def ids(self) -> NDArray[Any]:
        """The id of each row's query."""
        return self.axes[0].to_numpy() if self.axes else np.arange(len(self.values))

    @property
    def queries(self) -> tuple[Ids, GroupSizes]:
        """The `qid` and the `group` of the flat scores."""
        rows, width = self.values.shape
        sizes = np.full(rows, width) if self.cells is None else self.cells.sum(axis=1)
        return (None, sizes) if self.axes is None and sizes.all() else (np.repeat(self.ids, sizes), None)

    @property
    def scores(self) -> NDArray[Any]:
        """The flat scores."""
        if self.values.dtype.kind == "f" and (bad := ~(self.values < np.inf)).any():
            row, column = np.unravel_index(bad.argmax(), bad.shape)
            raise InputError(
                f"scores is {self.values[row, column]} in row {row}, column {column}. Every item needs a "
                "number. Use minus infinity for an item that should not be ranked, such as an item already "
                "seen.",
                code="bad_cell",
            )
        return self._flat(self.values)

    @property
    def index(self) -> Any:
        """A pandas index that gives each flat score's row and column."""
        import pandas as pd

        levels = [axis.to_flat_index() for axis in self.axes or map(pd.RangeIndex, self.values.shape)]
        cells = np.ones(self.values.shape, np.bool_) if self.cells is None else self.cells
        return pd.MultiIndex(levels, np.nonzero(cells), names=_LEVELS)

    def scored(self) -> Self:
        """Leave out the cells that have no score."""
        return replace(self, cells=self.values != -np.inf)

    def highest(self, count: int | None) -> BoolArray | None:
        """Mark each row's `count` best scores, and all that tie with them; None if they are no floats."""
        if self.values.dtype not in (np.float32, np.float64) or not self.values.size:
            return None
        values = self.scores.reshape(self.values.shape)
        last = max(len(values[0]) - count, 0) if count else 0
        return np.asarray((values >= np.partition(values, last)[:, [last]]) & (values > -np.inf))

    def beside(self, name: str, other: Any, *, sparse: bool = False) -> Any:
        """Check another matrix of the same cells. Return it as an array or, with `sparse`, as it may be."""
        return _beside(name, other, self.values.shape, self.axes, sparse=sparse)

    def flat(self, name: str, other: Any) -> Any:
        """Flatten an optional matrix of the same cells."""
        return None if other is None else self._flat(self.beside(name, other))

    def flat_ids(self, name: str, ids: Ids) -> Any:
        """Flatten optional ids of the items: one for each column, or one for each cell."""
        if ids is not None and np.shape(ids) == self.values.shape[1:]:
            ids = np.broadcast_to(ids, self.values.shape)
        return self.flat(name, ids)

    def with_labels(self, y: Labels) -> tuple[Self, NDArray[Any]]:
        """Flatten the labels too. A cell with neither a score nor a label takes no part."""
        labels, matrix = _array(self.beside("y", y, sparse=True)), self
        if self.cells is None and labels.dtype.kind == "f":
            blank = (self.values == -np.inf) & ~(labels > -np.inf)
            matrix = replace(self, cells=~blank) if blank.any() else self
        flat = matrix._flat(labels)
        if flat.dtype.kind == "f" and (count := int(np.isnan(flat).sum())):
            raise InputError(
                f"y is NaN in {counted(count, 'cell')} with a score. If NaN means no click, replace it with "
                "0.",
                code="bad_cell",
            )
        if self.cells is not None:
            _warn_of_unscored_labels(labels, flat)
        return matrix, flat

    def _flat(self, array: NDArray[Any]) -> NDArray[Any]:
        return array.ravel() if self.cells is None else array[self.cells]


def labels_at(index: Any, y: Labels) -> Labels:
    """Pick from a matrix of labels the cells that `Matrix.index` names. Other labels stay as they are."""
    if getattr(index, "names", None) != _LEVELS or not is_matrix(y):
        return y
    cells: tuple[IntArray, ...] = tuple(index.codes)
    labels = _array(_beside("y", y, index.levshape, list(index.levels), sparse=True))
    _warn_of_unscored_labels(labels, picked := labels[cells])
    return picked


def _warn_of_unscored_labels(labels: NDArray[Any], picked: NDArray[Any]) -> None:
    """Warn if a label other than 0, such as a click, is not among those `picked` from the scored cells."""
    if count := _count_labels(labels) - _count_labels(picked):
        warn(
            f"Left out {counted(count, 'nonzero label')} of y in cells whose score is minus infinity. "
            "Intervals cover only the items that have a score, so such a label never counts as a miss. If "
            "these items should be ranked, give them a finite score. If not, set their labels to 0.",
            "unscored_labels",
            count=count,
        )


def _count_labels(labels: NDArray[Any]) -> int:
    if labels.dtype.kind == "O":
        return sum(isinstance(label, Real) and -np.inf < float(label) != 0 for label in labels.flat)
    return int(np.count_nonzero((labels != 0) & (labels > -np.inf))) if labels.dtype.kind in "biuf" else 0


def _beside(name: str, other: Any, shape: tuple[int, ...], axes: list[Any] | None, *, sparse: bool) -> Any:
    other = plain_values(name, other)
    if sparse and is_instance(other, "torch", "Tensor"):
        other = other.to_dense()
    matrix = other if sparse and hasattr(other, "tocsr") else _dense(name, other)
    if matrix.shape != shape:
        hint = "Transpose it." if matrix.shape == shape[::-1] else "Give both the same rows and columns."
        raise InputError(
            f"scores is a matrix of shape {shape}, with a row for each query, but {name} has shape "
            f"{matrix.shape}. {hint} For scores of single items, pass 1-D arrays with qid or group.",
            code="matrix_shape",
            name=name,
        )
    if axes and is_instance(other, "pandas", "DataFrame"):
        for ours, theirs in zip(axes, other.axes, strict=True):
            are_named = not any(is_instance(axis, "pandas", "RangeIndex") for axis in (ours, theirs))
            if are_named and len(odd := ours[~ours.isin(theirs.to_flat_index())]):
                raise InputError(
                    f"scores has a row or column {odd[0]!r} that {name} lacks. Match them, as in "
                    f"{name}.reindex_like(scores), or pass {name}.to_numpy() if the positions are right.",
                    code="other_names",
                )
        warn_if_misaligned("scores", axes[0], name, other)
        warn_if_misaligned("scores.T", axes[1], f"{name}.T", other.columns.to_series())
    return matrix


def _array(matrix: Any) -> NDArray[Any]:
    return np.asarray(matrix.toarray() if hasattr(matrix, "tocsr") else matrix)


def _dense(name: str, values: Any) -> NDArray[Any]:
    if hasattr(values, "tocsr") or "sparse" in str(getattr(values, "layout", "")):
        raise InputError(
            f"{name} is sparse, and an absent entry could be a score of 0 or no score at all. Pass a dense "
            "matrix, with minus infinity for no score.",
            code="sparse_scores",
        )
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values. Fill them in, as in {name}.filled(-np.inf).")
    if hasattr(values, "detach"):  # A torch tensor; NumPy has no bfloat16.
        values = values.detach().cpu()
        values = values.float() if values.is_floating_point() and values.element_size() < 4 else values
        values = values.numpy()
    try:
        return np.asarray(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} is not a matrix ({error}). Pad rows of different lengths with minus infinity, or pass "
            "one flat sequence with qid or group."
        ) from error
