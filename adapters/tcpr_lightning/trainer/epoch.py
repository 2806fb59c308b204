"""Score rows during one of Lightning's validation or test epochs, and leave no trace."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypeVar

from torch import Tensor
from torch.nn.parameter import is_lazy

import tcpr_plugins as tcpr
from tcpr_lightning.batch.labels import BatchFormat
from tcpr_lightning.batch.tensors import map_tensors
from tcpr_lightning.model.batch_hooks import is_lightning_module
from tcpr_lightning.model.eval_mode import flags_off
from tcpr_lightning.model.scoring import Scorer
from tcpr_lightning.state import Restoring

_Result = TypeVar("_Result")


@dataclass
class Epoch:
    """What the callback does in an epoch. Every process does it, in case the module waits for the others.

    It scores as a batch starts, because the step may change its batch. It cannot score before the first
    batch or after the last, when callbacks that average weights may have swapped them.

    Attributes:
        said: The warnings given so far.
        trying: This is a trial run before training, which needs only a few scores.
    """

    trainer: Any
    scorer: Scorer
    batch_format: BatchFormat
    said: set[str]
    trying: bool

    def __post_init__(self) -> None:
        self.module = self.trainer.lightning_module
        self._parts = list(self.module.modules())
        self._loggers = [part for part in self._parts if is_lightning_module(part)]
        # A step may ask the DataModule for random draws, such as negative examples.
        self._restoring = Restoring(self.module, *Restoring(self.trainer.datamodule).generators())
        self._begun = self._skipped = False
        self._waiting: Any = None
        self._error: Exception | None = None

    def start_batch(self, content: Any, dataloader_idx: int | None) -> None:
        """Take a batch that is on its way to the step."""
        if not self._begun:  # The first step may fill a cache, draw lazy weights, or sync DDP's buffers.
            self._waiting = map_tensors(Tensor.clone, content), dataloader_idx
        elif self._error is None and not self._skipped:
            try:
                self._see(content, dataloader_idx)
            except Exception as error:  # Held until the other processes are there to hear of it.
                self._error = error
        self._begun = True

    def end_batch(self) -> None:
        """Take the batch that had to wait for its step, if one did."""
        if waiting := self._waiting:
            self._waiting, self._skipped = None, self.trying and has_lazy_weights(self.module)
            self.start_batch(*waiting)

    def result(self) -> Any:
        """Return this process's part of the report, or None if the module cannot be tried yet."""
        if self._error is not None:
            raise self._error
        return None if self._skipped else self._result()

    @contextmanager
    def untraced(self, *loaders: Any) -> Iterator[None]:
        """Mute `log`, and afterwards restore the module; for a pass of our own, the DataModule too."""
        others = (self.trainer.datamodule, *loaders)
        with (
            Restoring(self.module) if loaders else self._restoring,
            Restoring(*others) if loaders else nullcontext(),
            flags_off(self._parts),
            warning_once(self.trainer, self.said),
        ):
            for part in self._loggers:
                vars(part)["log"] = lambda *arguments, **keywords: None
            yield
            for part in self._loggers:  # Restoring would do this too, but slowly.
                del vars(part)["log"]

    def check_large_tensors(self) -> None:
        """Warn if a tensor that is too large to save at every batch has changed since the first one."""
        if self._restoring.missed_a_change():
            with warning_once(self.trainer, self.said):
                tcpr.warn(
                    "A large tensor of the module changed during validation, and RankIntervalCallback could "
                    "not restore it. If forward or predict_step changes it, the callback's extra calls have "
                    "changed it too. Use RankIntervalMetric instead.",
                    "module_changed",
                )

    def _see(self, content: Any, dataloader_idx: int | None) -> None:
        raise NotImplementedError

    def _result(self) -> Any:
        raise NotImplementedError


def has_lazy_weights(module: Any) -> bool:
    """Tell whether a first call would draw the module's initial weights."""
    return any(map(is_lazy, chain(module.parameters(), module.buffers())))


def warning_once(trainer: Any, said: set[str]) -> Any:
    """Give each warning of a block once a run, on the first process."""
    return tcpr.warning_once(said) if trainer.is_global_zero else tcpr.collected_warnings()


def on_every_process(trainer: Any, work: Callable[[], _Result]) -> list[_Result]:
    """Run `work` and share all results. If any process fails, all raise, so none is left waiting."""
    if trainer.world_size == 1:
        return [work()]
    result, error = None, None
    try:
        result = work()
    except Exception as caught:
        error = caught
    ours = result, error and f"{type(error).__name__}: {error}"
    outcomes = [trainer.strategy.broadcast(ours, src=rank) for rank in range(trainer.world_size)]
    for rank, (_, failure) in enumerate(outcomes):
        if failure:
            raise error or RuntimeError(f"RankIntervalCallback failed on process {rank}. {failure}")
    return [result for result, _ in outcomes]
