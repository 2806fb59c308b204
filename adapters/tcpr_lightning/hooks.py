"""Use a module's batch hooks on batches that they were not written for, and see what they do to the rows."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

import tcpr_plugins as tcpr
from tcpr_lightning.batches import digest, row_counts
from tcpr_lightning.collation import ignores_order
from tcpr_lightning.containers import (
    REFUSALS,
    as_array,
    comparable,
    map_tensors,
    of_type,
    parts_of,
    tensors_in,
)
from tcpr_lightning.fields import BatchFormat

Hooks = Callable[[Any], Any]


def with_labels_lent(hooks: Hooks, content: Any, missing_key: Any = None) -> Any | None:
    """Put an unlabelled batch through hooks that want labels. None if they fail, or the labels matter."""
    try:
        rows = torch.arange(row_counts(content)[0])
        first, second = (_lent(hooks, content, missing_key, labels) for labels in (rows * 0, 1 - rows % 2))
    except REFUSALS:
        return None
    return first if digest(first) == digest(second) else None


def _lent(hooks: Hooks, content: Any, key: Any, labels: Tensor) -> Any:
    if isinstance(content, Mapping):
        result = hooks(of_type(content, {**content, key: labels}))
        return of_type(result, {name: part for name, part in result.items() if name != key})
    inputs = list(content) if isinstance(content, tuple | list) else [content]
    result = hooks([*inputs, labels])
    if not isinstance(result, tuple | list) or len(result) != len(inputs) + 1:
        raise TypeError("the labels cannot be taken out again")
    return list(result[:-1]) if isinstance(content, tuple | list) else result[0]


def only_rearranged(before: Any, after: Any) -> bool:
    """Tell whether the hooks moved or dropped whole rows, and changed no value."""
    ours, theirs = _rows(before), _rows(after)
    return bool(theirs) and ours != theirs and Counter(theirs) <= Counter(ours)


def _rows(content: Any) -> list[tuple[bytes, ...]]:
    tensors = tensors_in(comparable(content))
    if len({tensor.shape[:1] for tensor in tensors}) != 1 or tensors[0].ndim == 0:
        return []
    return list(zip(*([row.tobytes() for row in as_array(each)] for each in tensors), strict=True))


def moves_rows(hooks: Hooks, before: Any, after: Any) -> bool:
    """Tell whether the hooks are seen to move or drop rows: by the labels, or by sorting them."""
    inputs = [digest(tensors_in(each)[:1]) for each in (before, after)]
    if inputs[0] == inputs[1]:
        return False
    ours, theirs = _labels(before), _labels(after)
    if ours is not None and theirs is not None:
        if ours.size != theirs.size:
            return True
        if np.unique(ours).size > 1 and np.allclose(np.sort(ours), np.sort(theirs)):
            return not np.allclose(ours, theirs)
    try:
        backwards = map_tensors(lambda tensor: tensor.flip(0) if tensor.ndim else tensor, before)
        return ignores_order(comparable(after), comparable(hooks(backwards)), row_counts(before)[0])
    except REFUSALS:
        return False


def _labels(content: Any) -> Any | None:
    try:
        labels = BatchFormat(qid_key=False).read(content).labels if parts_of(content) else None
    except tcpr.InputError:
        return None
    return labels if labels is not None and labels.dtype.kind in "biuf" else None
