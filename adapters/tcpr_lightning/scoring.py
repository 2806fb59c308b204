"""Score rows with a torch module, leaving no trace on it. Needs torch alone."""

import random
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

import tcpr_plugins as tcpr
from tcpr_lightning.batches import as_array, batches_of, inputs_of, map_tensors

ScoreFunction = Callable[[Any, Any], Any]

# Modes and random states are put back afterwards, so one thread finishing would turn dropout on in another.
_one_at_a_time = threading.RLock()


def module_algorithm(module: nn.Module, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm:
    """Return `module` as a value algorithm, which follows its weights as they change."""
    scorer = Scorer.parse(
        **tcpr.adapter_options("a torch module", options, score_fn=None, batch_size=1024, feature_names=None)
    )
    width = getattr(module, "n_features", None)
    return tcpr.ValueAlgorithm(
        partial(scorer, module),
        description=type(module).__name__,
        n_features=width if isinstance(width, int) else None,
        feature_names=scorer.feature_names,
        unbatched=partial(replace(scorer, batch_size=None), module),
    )


@dataclass(frozen=True)
class Scorer:
    """How to get scores from a module.

    Attributes:
        score_fn: `score_fn(module, batch)` gives a batch's scores. None calls the module on the batch's X.
        batch_size: The rows in one call, unless they come from a DataLoader. None means all of them.
        feature_names: The module's columns in order, by which a data frame's are picked.
    """

    score_fn: ScoreFunction | None
    batch_size: int | None
    feature_names: tuple[str, ...] | None

    @classmethod
    def parse(cls, score_fn: Any, batch_size: Any, feature_names: Any) -> Self:
        """Check the options."""
        if score_fn is not None and not callable(score_fn):
            raise tcpr.InputError(f"score_fn must be a function of (module, batch), not {score_fn!r}.")
        if feature_names is not None and (
            isinstance(feature_names, str) or not isinstance(feature_names, Iterable)
        ):
            raise tcpr.InputError(f"feature_names must be a list of column names, not {feature_names!r}.")
        return cls(
            score_fn,
            None if batch_size is None else tcpr.check_integer("batch_size", batch_size),
            None if feature_names is None else tuple(map(str, feature_names)),
        )

    def __call__(self, module: nn.Module, X: Any) -> NDArray[np.float64]:
        with _one_at_a_time, isolated_random_state():
            return self.score(module, self.batches("X", X))

    def batches(self, name: str, X: Any) -> Iterable[Any]:
        """Return the rows of `X` in batches, in row order."""
        if self.feature_names is not None and tcpr.column_names(X) is not None:
            X = tcpr.align_columns(X, self.feature_names)
        return batches_of(name, X, self.batch_size)

    def score(self, module: nn.Module, batches: Iterable[Any]) -> NDArray[np.float64]:
        """Return the scores of all the batches, finite or not."""
        device, dtype = _placement(module)
        with torch.no_grad(), _evaluating(module):
            parts = [self._score_batch(module, batch, device, dtype) for batch in batches]
        return np.concatenate(parts, dtype=np.float64) if parts else np.empty(0)

    def _score_batch(
        self, module: nn.Module, batch: Any, device: torch.device | None, dtype: torch.dtype | None
    ) -> NDArray[Any]:
        def place(tensor: Tensor) -> Tensor:
            return tensor.to(device=device, dtype=dtype if tensor.is_floating_point() else None)

        function: Callable[[Any], Any] = module if self.score_fn is None else partial(self.score_fn, module)
        inputs = inputs_of(batch)
        given = map_tensors(place, inputs if self.score_fn is None else batch)
        try:
            output = function(given)
        except RuntimeError as error:
            if isinstance(error, NotImplementedError) and "forward" in str(error):
                raise tcpr.InputError(
                    f"model: {type(module).__name__} has no forward method. Pass score_fn(module, batch)."
                ) from error
            if not isinstance(given, Tensor) or given.is_floating_point():
                raise
            # Only the module knows whether integers are ids to look up or features to multiply.
            output = function(given.to(dtype or torch.float64))
        return _one_score_a_row(module, output, len(inputs) if isinstance(inputs, Tensor) else None)


@contextmanager
def isolated_random_state() -> Iterator[None]:
    """Undo whatever a dataset or a module draws from the global generators."""
    # Asking for the state of a GPU that is not in use would start it.
    gpus = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []  # type: ignore[no-untyped-call]
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with torch.random.fork_rng(devices=gpus):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    # Flag by flag: train() would thaw frozen layers, and an overridden eval() may rewrite weights.
    modes = [(part, part.training) for part in module.modules() if hasattr(part, "training")]
    try:
        for part, _ in modes:
            part.training = False
        yield
    finally:
        for part, mode in modes:
            part.training = mode


def _placement(module: nn.Module) -> tuple[torch.device | None, torch.dtype | None]:
    tensors = list(chain(module.parameters(), module.buffers()))
    dtype = next((tensor.dtype for tensor in tensors if tensor.is_floating_point()), None)
    return (tensors[0].device if tensors else None), dtype


def _one_score_a_row(module: nn.Module, output: Any, rows: int | None) -> NDArray[Any]:
    found = f"a {type(output).__name__}"
    if isinstance(output, Tensor | np.ndarray):
        scores = np.atleast_1d(as_array(output))
        if scores.size == len(scores) and rows in (None, len(scores)) and scores.dtype.kind in "biuf":
            return scores.reshape(-1)
        found = f"shape {tuple(output.shape)}"
    raise tcpr.InputError(
        f"model: {type(module).__name__} gave {found} for a batch{f' of {rows:,} rows' if rows else ''}, not "
        "one score for each row. Pass score_fn(module, batch) to pick the scores out."
    )
