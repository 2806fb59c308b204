"""Call a module on batch after batch, converting its input only if the module requires it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import chain, product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.utils import data

import tcpr_plugins as tcpr
from tcpr_lightning.batch.iterate import Batch, row_counts
from tcpr_lightning.batch.labels import LABEL_NAMES, QUERY_NAMES, is_among
from tcpr_lightning.batch.padding import find_padding
from tcpr_lightning.batch.tensors import (
    REFUSALS,
    as_array,
    is_column,
    is_text,
    map_tensors,
    moved_to,
    parts_of,
    tensors_in,
)
from tcpr_lightning.model.arguments import Form, are_text_pairs, count_inputs

Context = Callable[[], AbstractContextManager[Any]]

_SCORE_NAMES = ("scores", "score", "logits", "logit", "preds", "pred", "predictions", "prediction", "y_hat")


class _RejectedRows(tcpr.InputError, RuntimeError):
    """Torch refused the rows. Callers may be catching its RuntimeError."""


@dataclass
class _NotScores(Exception):
    """The call returned `found`, not one score for each row. The index `pick` might select the scores."""

    found: str
    pick: str = "[:, 0]"


@dataclass(frozen=True)
class _Attempt:
    form: Form
    context: Context
    dtype: torch.dtype | None  # None leaves every tensor's as it is.


class Caller:
    """Finds the call that works on the first batch, and reuses it."""

    def __init__(
        self,
        module: nn.Module,
        forms: Callable[[Batch], list[Form]],
        *,
        by_score_fn: bool = False,
        contexts: Sequence[Context] = (nullcontext,),
        on_first: Callable[..., None] | None = None,
    ) -> None:
        self._name, self._forms, self._contexts = type(module).__name__, forms, contexts
        self._by_score_fn, self._inputs, self._on_first = by_score_fn, count_inputs(module), on_first
        tensors = list(chain(module.parameters(), module.buffers()))
        self._device = tensors[0].device if tensors else None
        # The widest first, which loses least. Quantised and frozen modules show no weights.
        dtypes = dict.fromkeys(tensor.dtype for tensor in tensors if tensor.is_floating_point())
        self._dtypes = [*sorted(dtypes, key=lambda each: -each.itemsize), torch.float32, torch.float64]
        self._chosen: _Attempt | None = None

    def __call__(self, batch: Batch, real: NDArray[np.bool_] | None = None) -> NDArray[Any]:
        """Return one score for each row, or for each `real` item of a batch of padded lists."""
        if self._chosen is None and batch.listed and batch.rows == len(parts_of(batch.content)):
            # With as many rows as parts, a function that took the one for the other would go unnoticed.
            listed = [*batch.listed, batch.listed[0]]
            if batch.content is not batch.listed:
                return self(Batch(data.default_collate(listed), len(listed), listed=listed))[:-1]
        failures: list[Exception] = []
        for attempt in self._attempts(batch):
            try:
                scores = self._scores(self._output(attempt, batch), batch, real)
            except torch.cuda.OutOfMemoryError:
                raise
            except (*REFUSALS, _NotScores) as error:
                failures.append(error)
                continue
            if self._chosen is None and attempt.form.advice:
                tcpr.warn(attempt.form.advice)
            if self._chosen is None and self._on_first:
                self._on_first(batch, real, scores)
            self._chosen = attempt
            return scores
        raise self._explained(failures, batch)

    def _attempts(self, batch: Batch) -> Iterator[_Attempt]:
        if self._chosen is not None:
            yield self._chosen
        forms = self._forms(batch) if self._chosen is None else [self._chosen.form]
        for form, context in product(forms, self._contexts):
            tensors = tensors_in(form.pick(batch))
            own = {tensor.dtype for tensor in tensors if _may_be_cast(tensor, len(tensors))}
            casts = [dtype for dtype in dict.fromkeys(self._dtypes) if own - {dtype}]
            if own and own <= {torch.uint8, torch.int8, torch.int16}:  # Too narrow for an embedding.
                casts.insert(0, torch.int64)
            attempts = (_Attempt(form, context, dtype) for dtype in (None, *casts))
            yield from (attempt for attempt in attempts if attempt != self._chosen)

    def _output(self, attempt: _Attempt, batch: Batch) -> Any:
        arguments = attempt.form.pick(batch)
        count = len(tensors_in(arguments)) if attempt.dtype else 0

        def placed(tensor: Tensor) -> Tensor:
            # Always a copy: a module may work in place, even on its way to refusing the input.
            return tensor.to(self._device, attempt.dtype if _may_be_cast(tensor, count) else None, copy=True)

        arguments = moved_to(self._device, map_tensors(placed, arguments))
        with attempt.context():
            if isinstance(arguments, dict):
                output = attempt.form.function(**arguments)
            else:
                output = attempt.form.function(*arguments)
        return _without_echoes(output, arguments)

    def _scores(self, output: Any, batch: Batch, real: NDArray[np.bool_] | None) -> NDArray[Any]:
        named = [part for name, part in parts_of(output).items() if name in _SCORE_NAMES]
        output = named[0] if len(named) == 1 else output
        if not (isinstance(output, Tensor | np.ndarray | float) or is_column(output)):
            raise _NotScores(f"a {type(output).__name__}", f"[{next(iter(parts_of(output)), 0)!r}]")
        scores = np.atleast_1d(as_array(output))
        shape = scores.shape
        if scores.dtype.kind not in "biuf":
            raise _NotScores(f"values of type {scores.dtype}")
        if real is None and batch.rows is None and scores.ndim > 1 and scores.size == shape[0] * shape[1]:
            real = find_padding(batch.content, shape[:2])[1] if shape[1] > 1 else None
        if real is not None:
            if _squeezed(shape) in (_squeezed(real.shape), (real.size,)):
                return scores.reshape(real.shape)[real]
            fits = scores.size == real.sum()
            if not fits and _squeezed(shape) == real.shape[:1]:
                raise tcpr.InputError(
                    f"the labels were read as lists of shape {real.shape}, but there is one score for each "
                    "list. If each list is really a single item, the wrong part was taken for the labels: "
                    "name them with label_key."
                )
        else:
            fits = self._may_have(batch, scores.size)
        if not fits or scores.size != len(scores):
            raise _NotScores(f"shape {shape}")
        return scores.reshape(-1)

    def _may_have(self, batch: Batch, count: int) -> bool:
        """Tell whether the batch may have `count` rows."""
        if batch.rows is not None:
            return count == batch.rows
        counts = row_counts(batch.content) + ([batch.layout.items] if batch.layout else [])
        if count in counts or not counts:
            return True
        # A score_fn may pick the real items out of padded lists.
        shapes = [tensor.shape for tensor in tensors_in(batch.content) if tensor.ndim > 1]
        lists = [
            shape for shape in shapes if len(shape) > 2 or [each[:2] for each in shapes].count(shape) > 1
        ]
        return self._by_score_fn and any(shape[0] < count <= shape[0] * shape[1] for shape in lists)

    def _explained(self, failures: list[Exception], batch: Batch) -> Exception:
        """Return the most useful error. Errors about dtypes come last, since other dtypes were tried."""
        error = min(failures, key=lambda each: not isinstance(each, _NotScores) and _is_about_dtype(each))
        example = _example(batch.content, self._inputs)
        cure = f"Pass a score_fn that returns the scores, such as score_fn={example}"
        if isinstance(error, _NotScores):
            rows = batch.rows or next(iter(row_counts(batch.content)), None)
            size = f" of {rows:,} rows" if rows else ""
            found = f"gave {error.found} for a batch{size}, not one score for each row."
            if self._by_score_fn:
                return tcpr.InputError(f"score_fn {found} Return a vector, with no padding in it.")
            return tcpr.InputError(f"{self._name} {found} {cure}{error.pick}.", about="model")
        if self._by_score_fn or isinstance(error, tcpr.InputError):
            return error
        if isinstance(error, NotImplementedError) and "forward" in str(error):
            explained = tcpr.InputError(f"{self._name} has no forward method. {cure}.", about="model")
        else:
            kind = _RejectedRows if isinstance(error, RuntimeError) else tcpr.InputError
            explained = kind(
                f"{self._name} gives no scores for {_described(batch.content)} "
                f"({type(error).__name__}: {error}). Check that the input is what the model expects. {cure}.",
                about="model",
            )
        explained.__cause__ = error
        return explained


def _without_echoes(output: Any, arguments: Any) -> Any:
    """Return the one new part of an output that hands back some of its batch, as in `return scores, y`."""
    if not isinstance(output, tuple | list | dict) or len(parts := parts_of(output)) < 2:
        return output
    given = tensors_in(arguments)[1:]  # The first may be scores that were worked out beforehand.
    new = [part for part in parts.values() if not is_text(part) and all(part is not each for each in given)]
    return new[0] if len(new) == 1 and not any(name in _SCORE_NAMES for name in parts) else output


def _may_be_cast(tensor: Tensor, tensors: int) -> bool:
    """Only the module knows whether integers are ids to look up or, as its one input, features."""
    return tensor.is_floating_point() or tensors == 1


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _is_about_dtype(error: Exception) -> bool:
    return any(words in str(error) for words in ("dtype", "scalar type", "the type", "same type"))


def _described(content: Any) -> str:
    if isinstance(content, Tensor):
        return f"a tensor of shape {tuple(content.shape)}"
    names = [name for name in parts_of(content) if isinstance(name, str)]
    return f"a {type(content).__name__}" + (f" with {', '.join(names)}" if names else "")


def _example(content: Any, count: int) -> str:
    """Return a score_fn for batches like this one, to be edited."""
    keys = [key for key in parts_of(content) if not is_among(str(key), (*LABEL_NAMES, *QUERY_NAMES))][:count]
    if count == 1 and are_text_pairs(content):
        return "lambda module, batch: module(list(zip(batch[0], batch[1])))"
    by_key = hasattr(content, "keys")
    inputs = [f"batch[{key!r}]" if by_key or isinstance(key, int) else f"batch.{key}" for key in keys]
    return f"lambda module, batch: module({', '.join(inputs) or 'batch'})"
