"""Rank intervals while a Lightning module trains."""

from __future__ import annotations

import importlib.util
import math
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, TypeVar

from torch.nn.parameter import is_lazy

import tcpr_plugins as tcpr
from tcpr_lightning.bases import Callback
from tcpr_lightning.figures import figure_writer
from tcpr_lightning.held_out import HeldOut
from tcpr_lightning.scoring import ScoreFunction, Scorer, isolated_random_state

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer

_Result = TypeVar("_Result")
_SHARDING_STRATEGIES = {"FSDPStrategy", "XLAFSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"}


@tcpr.shows_options(tcpr.Monitor)
class RankIntervalCallback(tcpr.Monitor, Callback):
    """Report the test rows' rank intervals after each validation epoch, `validate` and `test`.

    It logs `tcpr_relative_length` and, given test labels, `tcpr_fcp` and `tcpr_oracle_ratio`; without them,
    `tcpr_fcp_bound`. Training goes exactly as it would without the callback.

    Args:
        X_cal: Calibration rows: an array, tensor, frame, Dataset or DataLoader.
        y_cal: Their labels, in the order of the dataset. None takes the y of batches `(X, y, ...)`, for the
            test rows too if their batches have one.
        X_test: Test rows.
        y_test: Their labels, if known.
        score_fn: `score_fn(module, batch)` gives a batch's scores. None calls the module on the batch's X.
        batch_size: The rows in one call, unless they come from a DataLoader.
        feature_names: The module's columns in order, to pick from frames. By default those of `X_cal`.
        prefix: Replaces "tcpr" in what is logged. A trainer's second callback of one prefix adds "_2".
        log_figures: Send each report's plot to the loggers that take figures.

    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> y = X[:, 0] + 0.1 * X[:, 1]
    >>> import lightning, tcpr_lightning, torch
    >>> callback = tcpr_lightning.RankIntervalCallback(X[400:700], y[400:700], X[700:])
    >>> trainer = lightning.Trainer(callbacks=[callback], logger=False, enable_progress_bar=False)
    >>> batches = torch.utils.data.DataLoader(list(zip(X[:400].astype('float32'), y[:400])), 100)
    >>> "tcpr_relative_length" in trainer.validate(tcpr_lightning.RankNet(2), batches, verbose=False)[0]
    True
    """

    __module__ = "tcpr_lightning"  # What pickles name.

    def __init__(
        self,
        X_cal: tcpr.Rows,
        y_cal: tcpr.Labels,
        X_test: tcpr.Rows,
        y_test: tcpr.Labels | None = None,
        *,
        score_fn: ScoreFunction | None = None,
        batch_size: int | None = 1024,
        feature_names: Sequence[str] | None = None,
        prefix: str = "tcpr",
        log_figures: bool = False,
        qid_cal: tcpr.Ids | None = None,
        qid_test: tcpr.Ids | None = None,
        new_queries: bool | None = None,
        folder: tcpr.FilePath | None = None,
        verbose: bool = False,
        alpha: float = 0.1,
        confidence: float | None = None,
        method: str = "adaptive",
        score: str = "rank",
        envelope: str = "exact",
        delta: float | None = None,
        ties: str = "model",
        y_is_rank: bool = False,
        bands: tcpr.Bands | None = None,
        seed: int = 0,
        simulations: int = 100_000,
    ) -> None:
        if not isinstance(prefix, str) or not re.fullmatch(r"[\w/-]+", prefix):
            raise tcpr.InputError(f"prefix must be a name such as 'tcpr' or 'strict', not {prefix!r}.")
        if log_figures and importlib.util.find_spec("matplotlib") is None:
            raise ImportError("log_figures needs Matplotlib. Install the extra: tcpr-plugins[plot].")
        if feature_names is None and (columns := tcpr.column_names(X_cal)) is not None:
            feature_names = [str(name) for name in columns]
        self._scorer = Scorer.parse(score_fn, batch_size, feature_names)
        apart = y_cal is not None or y_test is not None or qid_cal is not None
        cal = HeldOut.read("X_cal", X_cal, self._scorer, order_matters=apart)
        test = HeldOut.read("X_test", X_test, self._scorer, order_matters=apart)
        if y_cal is None:
            y_cal, y_test = cal.labels, test.labels if y_test is None else y_test
        super().__init__(cal.sized, y_cal, test.sized, **tcpr.keywords_for(tcpr.Monitor, locals()))
        cal.check_order("y_cal", y_cal)
        test.check_order("y_test", y_test)
        self._held_out, self._prefix, self._log_figures = (cal, test), prefix, log_figures
        self._stage, self._tried, self._logged_as = "", False, prefix

    @property
    def state_key(self) -> str:
        # Tells two callbacks of a trainer apart, and keeps a history from being continued at other levels.
        sizes = [len(rows.sized) for rows in self._held_out]
        settings = [getattr(self.options, name) for name in ("alpha", "confidence", "method", "score")]
        return f"RankIntervalCallback{[self._prefix, *sizes, *settings]}"

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        # Testing the best checkpoint must not cut the history back to that epoch.
        if not (self._stage in ("validate", "test", "predict") and self.history):
            super().load_state_dict(state_dict)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if _SHARDING_STRATEGIES & {kind.__name__ for kind in type(trainer.strategy).__mro__}:
            raise tcpr.InputError(
                f"strategy: {type(trainer.strategy).__name__} may spread the weights over processes, and the "
                "callback scores on one. Use DDP, or calibrate the saved model after training."
            )
        self._stage, self._tried = str(getattr(stage, "value", stage)), False
        twins = [each for each in _callbacks(trainer) if getattr(each, "_prefix", None) == self._prefix]
        number = twins.index(self) + 1
        self._logged_as = self._prefix if number == 1 else f"{self._prefix}_{number}"
        if stage == "fit" and any(entry["step"] > trainer.global_step for entry in self.history):
            self.reset()  # A new run. If it resumes, the checkpoint's history is loaded next.

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._stage = ""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _on_first_process(trainer, lambda: self._try_out(trainer, pl_module))

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            _on_first_process(trainer, lambda: self._try_out(trainer, pl_module))

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._report(trainer, pl_module)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._report(trainer, pl_module)

    def _try_out(self, trainer: Trainer, module: LightningModule) -> None:
        """Find out before the first step what would otherwise go wrong after the first epoch."""
        if self._tried:
            return
        self._tried = True
        if not trainer.enable_validation:
            tcpr.warn(
                "RankIntervalCallback reports after each validation epoch, and this run has none. Give fit a "
                "validation loader and the module a validation_step, and keep limit_val_batches above 0."
            )
        if self._log_figures and not any(map(figure_writer, trainer.loggers)):
            tcpr.warn("log_figures is set, but no logger takes figures. Add one, such as TensorBoardLogger.")
        if any(map(is_lazy, chain(module.parameters(), module.buffers()))):
            return  # A first call would draw the initial weights.
        for rows in self._held_out:
            try:
                with isolated_random_state():
                    self._scorer.score(module, islice(rows.batches(self._scorer), 1))
            except (RuntimeError, TypeError, ValueError, LookupError) as error:
                raise tcpr.InputError(
                    f"{rows.name}: {type(module).__name__} cannot score these rows ({error}). Pass them as "
                    "the module takes them in training, or pass score_fn(module, batch)."
                ) from error

    def _report(self, trainer: Trainer, module: LightningModule) -> None:
        self.history, self.intervals = _on_first_process(trainer, lambda: self._update(trainer, module))
        watched = {getattr(callback, "monitor", None) for callback in _callbacks(trainer)}
        for key, value in self.history[-1].items():
            name = key.replace("tcpr", self._logged_as, 1)
            if not key.startswith("tcpr_") or (math.isnan(value) and name not in watched):
                continue
            if math.isnan(value):
                # NaN would end the run, and the last epoch's value could pass for this one's. So: the worst.
                value = 1.0 if key == "tcpr_fcp" else float(sum(len(rows.sized) for rows in self._held_out))
            # Every process logs, or one that watches the metric would fail. Unlike a mean, max cannot round.
            module.log(name, value, prog_bar=True, sync_dist=True, reduce_fx="max", add_dataloader_idx=False)

    def _update(self, trainer: Trainer, module: LightningModule) -> tuple[list[dict[str, Any]], Any]:
        position: dict[str, Any] = {
            "stage": self._stage,
            "epoch": trainer.current_epoch,
            "step": trainer.global_step,
        }
        if self._stage == "fit" and self.history and position.items() <= self.history[-1].items():
            self.history.pop()  # Older versions of Lightning validate the same step again on resuming.
        with isolated_random_state():
            scores = [self._scorer.score(module, rows.batches(self._scorer)) for rows in self._held_out]
            entry = self.update(*scores, **position)
            if self._log_figures and not entry["diverged"]:
                self._send_figure(trainer)
        return self.history, self.intervals

    def _send_figure(self, trainer: Trainer) -> None:
        from matplotlib.figure import Figure

        writers = list(filter(None, map(figure_writer, trainer.loggers)))
        if writers and self.intervals is not None:
            figure = Figure(figsize=(6.4, 5.2), layout="constrained")
            self.intervals.plot(self.y_test, ax=figure.add_subplot())
            for write in writers:
                write(f"{self._logged_as}_intervals", figure, trainer.global_step)


def _on_first_process(trainer: Trainer, work: Callable[[], _Result]) -> _Result:
    """Do `work` once, on unsharded rows, and give every process its result or its failure."""
    if trainer.world_size == 1:
        return work()
    outcome: Any = None
    if trainer.is_global_zero:
        try:
            outcome = None, work()
        except Exception as error:
            trainer.strategy.broadcast((f"{type(error).__name__}: {error}", None))
            raise
    failure, result = trainer.strategy.broadcast(outcome)
    if failure is not None:
        raise RuntimeError(f"RankIntervalCallback failed on the first process. {failure}")
    return result  # type: ignore[no-any-return]


def _callbacks(trainer: Any) -> list[Any]:
    return list(trainer.callbacks)
