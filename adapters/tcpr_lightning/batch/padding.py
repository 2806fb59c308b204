"""Tell the real items from the padding, in a batch of lists of shape (lists, items)."""

from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tcpr_lightning.batch.tensors import as_array, parts_of, tensors_in

_LENGTHS = ("lengths", "length", "lens", "sizes", "size", "n", "n_items", "num_items", "n_docs", "num_docs")
_Mask = NDArray[np.bool_]


def find_padding(
    content: Any, shape: tuple[int, ...], key: str | int | None = None, taken: Collection[Any] = ()
) -> tuple[Any, _Mask | None]:
    """Return the part of a batch that tells its real items, and those. Parts in `taken` are not tried."""
    parts = parts_of(content)
    candidates = [name for name in parts if name not in taken and name != 0] if key is None else [key]
    features = _features(content, shape)
    for name in reversed(candidates):
        if not isinstance(parts.get(name), Tensor | np.ndarray):
            continue
        values, word = as_array(parts[name]), str(name).lower()
        named = key is not None or "mask" in word or "pad" in word or word in ("real", "valid", *_LENGTHS)
        if not named and not isinstance(name, int):
            continue
        real = None
        if values.shape in (shape, (*shape, 1)) and np.isin(values, (0, 1)).all():
            certain = named or values.dtype == bool
            real = _from_mask(values.reshape(shape) != 0, word, features, named=named, certain=certain)
        elif values.shape == shape[:1] and values.dtype.kind in "iu" and "mask" not in word:
            real = _from_lengths(values, shape, features, named=named)
        if real is not None:
            return name, real
    return None, None


def mask_likeness(part: Any) -> tuple[bool, bool]:
    """Return a key by which masks sort last: 0/1 rows that change value once at most, and Booleans."""
    if not isinstance(part, Tensor) or part.ndim < 2 or not ((part == 0) | (part == 1)).all():
        return False, False
    return bool((part[:, 1:] != part[:, :-1]).sum(1).max() <= 1), part.dtype == torch.bool


def blank_tails(content: Any, shape: tuple[int, ...]) -> _Mask:
    """Return the items at the end of each list whose features are all zero."""
    features = _features(content, shape)
    if features is None:
        return np.zeros(shape, bool)
    return tails(~np.nan_to_num(features).any(axis=2))


def tails(marked: _Mask) -> _Mask:
    """Return the marked items after which every item of the list is marked too."""
    return np.logical_and.accumulate(marked[:, ::-1], axis=1)[:, ::-1]


def _features(content: Any, shape: tuple[int, ...]) -> NDArray[Any] | None:
    found = next((each for each in tensors_in(content) if each.ndim > 2 and each.shape[:2] == shape), None)
    return None if found is None else as_array(found).reshape(*shape, -1)


def _alike(features: NDArray[Any] | None, chosen: _Mask) -> bool:
    return features is not None and bool((features[chosen] == features[chosen][:1]).all())


def _from_mask(
    mask: _Mask, word: str, features: NDArray[Any] | None, *, named: bool, certain: bool
) -> _Mask | None:
    """Some masks mark the items and some, like torch's `key_padding_mask`, the padding."""
    if mask.all() or (certain and not mask.any()):
        return np.ones_like(mask)
    if not certain and not mask.any(axis=1).all():
        return None  # Query ids, of which the first two are 0 and 1.
    if _alike(features, ~mask) != _alike(features, mask):  # Padding is the same everywhere.
        return mask if _alike(features, ~mask) else ~mask
    padded_right = [each for each in (mask, ~mask) if (tails(~each) == ~each).all() and each[:, 0].all()]
    if padded_right and certain and (named or padded_right[0] is mask):
        return padded_right[0]
    return (~mask if "pad" in word else mask) if named else None


def _from_lengths(
    lengths: NDArray[Any], shape: tuple[int, ...], features: NDArray[Any] | None, *, named: bool
) -> _Mask | None:
    real: _Mask = np.arange(shape[1]) < lengths[:, None]
    possible = 0 <= lengths.min() <= lengths.max() <= shape[1]
    # Unnamed, these numbers may be query ids.
    return real if possible and (named or (lengths.min() > 0 and _alike(features, ~real))) else None
