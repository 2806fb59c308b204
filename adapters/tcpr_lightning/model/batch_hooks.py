"""What Lightning does between a loader and a step: the batch hooks and the precision. It is not imported."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

import tcpr_plugins as tcpr
from tcpr_lightning.batch.collate import ignores_order
from tcpr_lightning.batch.iterate import Batch, digest, row_counts
from tcpr_lightning.batch.labels import BatchFormat
from tcpr_lightning.batch.tensors import (
    REFUSALS,
    as_array,
    comparable,
    map_tensors,
    of_type,
    parts_of,
    tensors_in,
)
from tcpr_lightning.model.call import Context
from tcpr_lightning.state import is_own

Hooks = Callable[[Any], Any]
_BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


def is_lightning_module(module: Any) -> bool:
    """Tell whether `module` is a LightningModule of either package."""
    packages = ("lightning.pytorch", "pytorch_lightning")
    return any(tcpr.is_instance(module, package, "LightningModule") for package in packages)


def trainer_of(module: Any) -> Any:
    """Return the trainer that a module is attached to, if any."""
    with suppress(RuntimeError):
        return module.trainer if is_lightning_module(module) else None


def has_own_step(module: Any) -> bool:
    """Tell whether the user wrote a `predict_step`."""
    return is_lightning_module(module) and is_own(module, "predict_step")


@dataclass(frozen=True)
class Route:
    """The way from a loader to a module.

    Attributes:
        module: Any torch module. Only a LightningModule has hooks.
        trainer: The trainer that is running it, if one is.
        as_predict: Score as `trainer.predict` does, rather than as `module.eval()(batch)` does.
        dataloader_idx: What the hooks are told.
        applied: The batches are Lightning's own, and have been through the hooks.
    """

    module: Any
    trainer: Any = None
    as_predict: bool = False
    dataloader_idx: int = 0
    applied: bool = False

    @cached_property
    def hooks(self) -> list[str]:
        """The batch hooks that the user wrote."""
        owners = (self.module, getattr(self.trainer, "datamodule", None))
        own = [name for name in _BATCH_HOOKS if any(is_own(owner, name) for owner in owners)]
        return own if is_lightning_module(self.module) else []

    @property
    def narrows(self) -> bool:
        """Whether the trainer rounds every float in a batch to 16 bits, labels included."""
        return self.trainer is not None and str(self.trainer.precision).endswith("16-true")

    @property
    def contexts(self) -> list[Context]:
        """The precision to score in, and the one to fall back on if the module needs it."""
        trainer = self.trainer or trainer_of(self.module)
        if trainer is None:
            return [nullcontext]
        in_a_step = trainer.precision_plugin.predict_step_context
        mixed = str(trainer.precision).endswith("mixed")  # Autocast would round the scores, and so tie them.
        return [in_a_step] if self.as_predict or (self.trainer and not mixed) else [nullcontext, in_a_step]

    def inputs_and_labels(self, given: Batch, batch_format: BatchFormat) -> tuple[Batch, Any]:
        """Return the batch to score, and the content to read labels from."""
        if self.applied:
            return given, given.content
        if not self.as_predict:
            return self._prepared_in_order(given), given.content
        batch = self._prepared(given)
        if not self.hooks:
            return batch, given.content
        content = (self._prepared(given, converted=False) if self.narrows else batch).content
        return batch, content if batch_format.has_labels(content) else given.content  # Hooks may drop them.

    def _prepared(self, batch: Batch, *, converted: bool = True) -> Batch:
        """Return a loader's batch as a step would get it. Slices of an array do not go through the hooks."""
        content = self._converted(batch.content) if converted else batch.content
        if batch.rows is None and self.hooks:
            content = self._hooked(content)
        return batch if content is batch.content else replace(batch, content=content)

    def _prepared_in_order(self, batch: Batch) -> Batch:
        """Return the batch as a step would get it, but with every row in its place."""
        prepared = self._prepared(batch)
        if batch.rows is not None or not self.hooks:
            return prepared
        unhooked = self._converted(batch.content)
        if _only_rearranged(unhooked, prepared.content):
            return replace(batch, content=unhooked)
        if _moves_rows(self._hooked, unhooked, prepared.content):
            raise tcpr.InputError(
                f"{' or '.join(self.hooks)} moves or drops the rows of a batch as it changes them, so scores "
                "and labels no longer line up. Do that in forward and undo it there, or use "
                "RankIntervalCallback() with no rows."
            )
        return prepared

    def advise(self, name: str, batch: Batch) -> None:
        """Warn of hooks that this batch does not go through."""
        datamodule = getattr(trainer_of(self.module), "datamodule", None)
        theirs = [hook for hook in _BATCH_HOOKS if is_own(datamodule, hook)]
        if batch.rows is not None and self.hooks:
            tcpr.warn(
                f"{name} is not a DataLoader, so its rows do not go through {self.hooks[0]}. If that "
                "prepares the model's input, the scores are wrong: pass a DataLoader of them.",
                "hooks_skipped",
                name=name,
            )
        elif self.trainer is None and theirs:
            tcpr.warn(
                f"{name} does not go through {theirs[0]} of {type(datamodule).__name__}. If that prepares "
                "the model's input, the scores are wrong: call it in a score_fn(module, batch).",
                "data_hooks_skipped",
            )

    def _converted(self, content: Any) -> Any:
        return content if self.trainer is None else self.trainer.precision_plugin.convert_input(content)

    def _call_hooks(self, content: Any) -> Any:
        module, index = self.module, self.dataloader_idx
        content = map_tensors(Tensor.clone, content)  # They may work in place.
        if self.trainer is not None:
            owner = self.trainer.datamodule if is_own(self.trainer.datamodule, _BATCH_HOOKS[0]) else module
            content = owner.on_before_batch_transfer(content, index)
            return self.trainer.strategy.batch_to_device(content, dataloader_idx=index)
        content = module.on_before_batch_transfer(content, index)
        content = module.transfer_batch_to_device(content, module.device, index)
        return module.on_after_batch_transfer(content, index)

    def _hooked(self, content: Any) -> Any:
        try:
            hooked = self._call_hooks(content)
        except REFUSALS as error:
            if "not attached to a `Trainer`" in str(error):
                tcpr.warn(
                    f"{self.hooks[-1]} needs a trainer and the module has none, so it is skipped. If it "
                    "prepares the input outside training, the scores are wrong: set module.trainer.",
                    "hook_needs_trainer",
                )
                return content
            missing_key = error.args[0] if isinstance(error, KeyError) and error.args else None
            if (retried := _with_dummy_labels(self._call_hooks, content, missing_key)) is not None:
                return retried
            raise tcpr.InputError(
                f"{' or '.join(self.hooks)} fails on these batches ({type(error).__name__}: {error}). "
                "Give them the parts that the validation batches have."
            ) from error
        if isinstance(content, Tensor) and isinstance(hooked, tuple | list):
            # Hooks that want (X, y) may have taken the first two rows for those.
            retried = _with_dummy_labels(self._call_hooks, content)
            return hooked if retried is None else retried
        return hooked


def _with_dummy_labels(hooks: Hooks, content: Any, missing_key: Any = None) -> Any | None:
    """Put an unlabelled batch through hooks that want labels. None if they fail, or the labels matter."""
    try:
        rows = torch.arange(row_counts(content)[0])
        first, second = (
            _call_with_labels(hooks, content, missing_key, labels) for labels in (rows * 0, 1 - rows % 2)
        )
    except REFUSALS:
        return None
    return first if digest(first) == digest(second) else None


def _call_with_labels(hooks: Hooks, content: Any, key: Any, labels: Tensor) -> Any:
    if isinstance(content, Mapping):
        result = hooks(of_type(content, {**content, key: labels}))
        return of_type(result, {name: part for name, part in result.items() if name != key})
    inputs = list(content) if isinstance(content, tuple | list) else [content]
    result = hooks([*inputs, labels])
    if not isinstance(result, tuple | list) or len(result) != len(inputs) + 1:
        raise TypeError("the labels cannot be taken out again")
    return list(result[:-1]) if isinstance(content, tuple | list) else result[0]


def _only_rearranged(before: Any, after: Any) -> bool:
    """Tell whether the hooks moved or dropped whole rows, and changed no value."""
    ours, theirs = _rows(before), _rows(after)
    return bool(theirs) and ours != theirs and Counter(theirs) <= Counter(ours)


def _rows(content: Any) -> list[tuple[bytes, ...]]:
    tensors = tensors_in(comparable(content))
    if len({tensor.shape[:1] for tensor in tensors}) != 1 or tensors[0].ndim == 0:
        return []
    return list(zip(*([row.tobytes() for row in as_array(each)] for each in tensors), strict=True))


def _moves_rows(hooks: Hooks, before: Any, after: Any) -> bool:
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
