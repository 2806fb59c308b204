"""Find the labels, the query ids and the padding in a batch."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

import tcpr_plugins as tcpr
from tcpr_lightning.batch.iterate import row_counts
from tcpr_lightning.batch.padding import blank_tails, find_padding, tails
from tcpr_lightning.batch.tensors import as_array, is_column, is_sparse, parts_of, tensors_in

LABEL_NAMES = (
    *("y", "label", "labels", "relevance", "relevances", "rel"),
    *("grade", "grades", "target", "targets", "rating", "ratings"),
)
_ID_NAMES = ("qid", "qids", "query_id", "query_ids", "q_id", "group_id", "group_ids")
QUERY_NAMES = (*_ID_NAMES, "group", "groups", "group_sizes")
# These are as often an input of the model's, so they count only if they hold one id or text for each row.
_LIKELY_QUERY_NAMES = ("query", "queries", "indexes")

Key = str | int


@dataclass(frozen=True)
class Fields:
    """A batch's number of rows, and their labels and query ids if it has any. Padding is left out.

    Attributes:
        real: Which items are not padding, in a batch of lists.
        keys: The parts that "label", "qid" and "mask" were read from.
        other_labels: Parts of a tuple that were not read, and hold a fraction for each row as labels might.
        starts: Which rows begin a list, if the batch is padded lists or gives its queries' sizes.
    """

    rows: int
    labels: NDArray[Any] | None
    qid: NDArray[Any] | None
    real: NDArray[np.bool_] | None
    keys: dict[str, Any]
    other_labels: list[int]
    starts: NDArray[np.bool_] | None

    def like(self, content: Any) -> "Fields | None":
        """Read a batch of the same shapes from the same parts; or None, if its values could say otherwise."""
        parts, label, key = parts_of(content), self.keys["label"], self.keys["qid"]
        if self.labels is None or self.starts is not None or label not in parts or key not in (None, *parts):
            return None
        others = [part for at, part in parts.items() if at != label and part.numel() == self.rows]
        if any(part.is_floating_point() for part in others):
            return None
        qid = None if key is None else _for_each_row(as_array(parts[key]), (self.rows,))
        return Fields(self.rows, as_array(parts[label]).reshape(-1), qid, None, self.keys, [], None)


@dataclass(frozen=True)
class BatchFormat:
    """Where to look in a batch. The three keys are those of `RankIntervalCallback`.

    Attributes:
        inputs: The parts of a tuple that go to the module.
        lists: Each batch holds padded lists, of shape (lists, items).
    """

    label_key: Key | None = None
    qid_key: Key | None = None
    mask_key: Key | None = None
    inputs: tuple[int, ...] = (0,)
    lists: bool = False

    def __post_init__(self) -> None:
        for name in ("label_key", "qid_key", "mask_key"):
            key = getattr(self, name)
            allowed = isinstance(key, str | int | None) and not isinstance(key, bool)
            if not allowed and (name, key) != ("qid_key", False):
                raise tcpr.InputError(f"{name} must be a key, an attribute or a position, not {key!r}.")

    def has_labels(self, content: Any) -> bool:
        """Tell whether the batch has a part to read labels from."""
        return _find(content, self._label_key(content)) is not None

    def holds_lists(self, content: Any) -> bool:
        """Tell whether the labels have a row for each list, and not a value for each row."""
        labels = _find(content, self._label_key(content))
        return labels is not None and labels.ndim > 1 and labels.shape[1] > 1

    def read(self, content: Any) -> Fields:
        """Return what the batch holds."""
        keys = {"label": self._label_key(content)}
        labels, real = _find(content, keys["label"]), None
        if self.lists:
            labels = labels if labels is not None and labels.ndim > 1 else None
            keys["label"] = None if labels is None else keys["label"]
            keys["mask"], real = self._padding(content, labels, keys["label"])
            shape: tuple[int, ...] = real.shape
        else:
            shape = (_row_count(content, labels),)
        labels = labels.reshape(shape) if labels is not None and labels.size == math.prod(shape) else None
        lists = self._groups(content, shape) if real is None else np.nonzero(real)[0]
        sized = real is None and lists is not None
        keys["qid"], qid = (None, None) if sized else self._queries(content, shape, keys, real)
        unread = (at for at in parts_of(content) if isinstance(at, int) and at not in keys.values())
        other_labels = [at for at in unread if at and _holds_fractions(_find(content, at), shape)]
        if real is not None:
            labels, qid = (None if values is None else values[real] for values in (labels, qid))
        starts = None if lists is None else np.diff(lists, prepend=-1) > 0
        return Fields(
            shape[0] if real is None else int(real.sum()), labels, qid, real, keys, other_labels, starts
        )

    def _groups(self, content: Any, shape: tuple[int, ...]) -> NDArray[np.intp] | None:
        """Return each row's query, if the batch gives the sizes of consecutive queries."""
        name = _first_present(content, ("group", "groups", "group_sizes")) if self.qid_key is None else None
        sizes = None if name is None or _first_present(content, _ID_NAMES) else _find(content, name)
        if sizes is None or sizes.ndim != 1 or sizes.dtype.kind not in "iu" or sizes.size >= shape[0]:
            return None
        return (
            np.repeat(np.arange(sizes.size), sizes) if sizes.min() > 0 and sizes.sum() == shape[0] else None
        )

    def _label_key(self, content: Any) -> Any:
        if self.label_key is not None:
            return _own_key(content, self.label_key)
        name = _first_present(content, LABEL_NAMES)
        if not isinstance(content, tuple | list) or name in parts_of(content):
            return name
        others = [_own_key(content, key) for key in (self.qid_key, self.mask_key) if key is not False]
        free = [key for at, key in enumerate(parts_of(content)) if at not in self.inputs]
        places = [key for key in free if key not in (*others, *QUERY_NAMES)]
        masks = [key for key in parts_of(content) if _is_mask(_find(content, key))]
        place = next((key for key in places if key not in masks[-1:]), None)
        return name if name and _find(content, place) is None else place

    def _padding(
        self, content: Any, labels: NDArray[Any] | None, label_key: Any
    ) -> tuple[Any, NDArray[np.bool_]]:
        widest = max(tensors_in(content), key=Tensor.dim, default=np.empty(0))
        shape = tuple((widest if labels is None else labels).shape[:2])
        if len(shape) < 2 or (labels is not None and labels.size != math.prod(shape)):
            raise tcpr.InputError(
                f"the labels must be one per item, or one list per query, but part "
                f"{label_key!r} has shape {getattr(labels, 'shape', None)}. Name the labels with label_key."
            )
        taken = [label_key, *([] if self.qid_key is False else [_own_key(content, self.qid_key)])]
        key, real = find_padding(content, shape, _own_key(content, self.mask_key), taken)
        if real is not None:
            return key, real
        if self.mask_key is not None:
            raise tcpr.InputError(
                f"mask_key={self.mask_key!r} is neither a mask of shape {shape} nor list lengths, in a batch "
                f"with {listing(content)}. Name the part that marks the real items."
            )
        blank = blank_tails(content, shape)
        if labels is None:
            return None, ~blank
        grades = labels.reshape(shape).astype(np.float64)
        coded = tails(np.isin(grades, (-1, -100)))
        padding = tails(np.isnan(grades)) | (coded & blank)
        # Zeros alone may be an item, and -1 alone a label.
        if (blank & ~padding).any() or ((coded & ~padding).any() and (grades[~coded] >= 0).all()):
            raise tcpr.InputError(
                "some lists end in what may be padding, but the batch has no mask. Add a Boolean "
                "mask of shape (lists, items), named 'mask' or by mask_key, that is True for real items."
            )
        return None, ~padding

    def _queries(
        self, content: Any, shape: tuple[int, ...], keys: dict[str, Any], real: NDArray[np.bool_] | None
    ) -> tuple[Any, NDArray[Any] | None]:
        if self.qid_key is False:
            return None, None
        key = _own_key(content, self.qid_key)
        for name in [key] if key is not None else _present(content, QUERY_NAMES):
            ids = _find(content, name)
            if ids is not None and (spread := _for_each_row(ids, shape)) is not None:
                return name, spread
            if key is not None or ids is None or ids.ndim < 2:  # Otherwise they are the tokens of a query.
                found = "missing" if ids is None else f"of shape {ids.shape}"
                raise tcpr.InputError(
                    f"the query ids {name!r} are {found} in a batch of {shape[0]:,} rows with "
                    f"{listing(content)}. Name one id for each row with qid_key, or pass qid_key=False."
                )
        taken = (*keys.values(), *self.inputs)
        places = [at for at in parts_of(content) if isinstance(at, int) and at not in taken]
        after_label = [at for at in places if isinstance(keys["label"], int) and at > keys["label"]]
        if self.label_key is not None:
            after_label += [at for at in places if at not in after_label]
        for name in (*_present(content, _LIKELY_QUERY_NAMES), *after_label):
            ids = _find(content, name)
            spread = None if ids is None or ids.dtype.kind == "b" else _for_each_row(ids, shape)
            if spread is not None and not _holds_fractions(spread, shape) and _one_a_list(spread, real):
                return name, spread
        return None, None


def is_among(name: str, names: tuple[str, ...]) -> bool:
    """Tell whether `name` is one of `names`, capitals and underscores aside."""
    return _plain(name) in map(_plain, names)


def listing(content: Any) -> str:
    """Name the parts of a batch."""
    keys = list(parts_of(content))
    return f"the parts {', '.join(map(repr, keys))}" if keys else "no parts"


def _own_key(content: Any, key: Key | None) -> Any:
    """Turn a position, which may count from the end, into the key that the batch has there."""
    keys = list(parts_of(content))
    return keys[key] if isinstance(key, int) and key not in keys and -len(keys) <= key < len(keys) else key


def _find(content: Any, key: Any) -> NDArray[Any] | None:
    """Return a part as an array. A name is also looked for one level down, as in (features, {"y": y})."""
    parts = parts_of(content)
    found = parts.get(key)
    if found is None and isinstance(key, str):
        inner = (parts_of(part).get(key) for part in parts.values())
        found = next((each for each in inner if each is not None), getattr(content, key, None))
    if is_sparse(found):
        return None
    return as_array(found) if isinstance(found, Tensor | np.ndarray | str | int) or is_column(found) else None


def _present(content: Any, names: tuple[str, ...]) -> list[str]:
    """Return those of `names` that the batch has, in that order, as it spells them."""
    parts = parts_of(content)
    keys = [*parts, *(key for part in parts.values() for key in parts_of(part))]
    if type(content) in (list, tuple) and all(isinstance(key, int) for key in keys):
        return []
    spelt = {_plain(key): key for key in reversed(keys) if isinstance(key, str)}
    candidates = (name if name in keys else spelt.get(_plain(name), name) for name in names)
    there = (name for name in candidates if name in keys or hasattr(content, name))
    return [name for name in there if _find(content, name) is not None]


def _first_present(content: Any, names: tuple[str, ...]) -> str | None:
    return next(iter(_present(content, names)), None)


def _plain(name: str) -> str:
    return name.lower().replace("_", "")


def _row_count(content: Any, labels: NDArray[Any] | None) -> int:
    counts = row_counts(content)
    if labels is not None and labels.ndim and labels.size == len(labels):
        return len(labels)  # The features may have time first, or be the nodes of graphs.
    if not counts:
        raise tcpr.InputError(
            f"its batches are of type {type(content).__name__}, whose rows cannot be counted. Yield tuples, "
            "dicts or dataclasses of tensors."
        )
    return counts[0]


def _for_each_row(ids: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any] | None:
    """Spread ids over the rows: one for the batch, for each list or for each row."""
    if ids.size == math.prod(shape):
        return ids.reshape(shape)
    if ids.size == 1 or (len(shape) == 2 and ids.size == shape[0] == len(ids)):
        return np.broadcast_to(ids.reshape(-1, *[1] * (len(shape) - 1)), shape)
    return None


def _one_a_list(ids: NDArray[Any], real: NDArray[np.bool_] | None) -> bool:
    """Tell ids of padded lists from those of their items, such as documents or positions."""
    if real is None:
        return True
    firsts = np.take_along_axis(ids, real.argmax(axis=1)[:, None], axis=1)
    return bool((ids == firsts)[real].all())


def _is_mask(values: NDArray[Any] | None) -> bool:
    return values is not None and values.dtype == bool and values.ndim > 1 and values.shape[1] > 1


def _holds_fractions(values: NDArray[Any] | None, shape: tuple[int, ...]) -> bool:
    fits = values is not None and values.dtype.kind == "f" and values.size == math.prod(shape)
    return values is not None and fits and bool((values != np.round(values)).any())
