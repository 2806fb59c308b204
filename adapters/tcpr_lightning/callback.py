"""Rank intervals while a Lightning module trains."""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

import tcpr_plugins as tcpr
from tcpr_lightning.bases import Callback, LightningModule
from tcpr_lightning.batch.labels import BatchFormat
from tcpr_lightning.model.batch_hooks import has_own_step
from tcpr_lightning.model.scoring import ScoreFunction, Scorer
from tcpr_lightning.sides import check_prefix, set_sides
from tcpr_lightning.state import Restoring
from tcpr_lightning.trainer import checks
from tcpr_lightning.trainer.epoch import Epoch, on_every_process, warning_once
from tcpr_lightning.trainer.find_loaders import Loader, loader_in_use, other_loader
from tcpr_lightning.trainer.given_rows import GivenRows, HeldOut, read_given_rows
from tcpr_lightning.trainer.loggers import send_figure
from tcpr_lightning.trainer.validation_rows import check_labels, sides_of
from tcpr_lightning.trainer.watch import OwnRows, merged

Trainer: TypeAlias = Any  # Of either package.


@tcpr.publish("tcpr_lightning")
@tcpr.shows_options(tcpr.Monitor)
class RankIntervalCallback(tcpr.Monitor, Callback):
    """Report the test rows' rank intervals after each validation epoch, `validate` and `test`.

    By default it calibrates on the validation loader, and the rows of the test loader get the intervals.
    Without a test loader, it splits the validation rows at random, keeping queries whole.

    It logs `tcpr_relative_length`, `tcpr_fcp` and `tcpr_oracle_ratio`. Without test labels, `tcpr_fcp_bound`
    replaces the last two. If the scores are NaN, those two are skipped, or logged at their worst value if
    another callback monitors them. A resumed run continues the history, unless `prefix`, `alpha`,
    `confidence`, `method`, `score` or the number of rows passed has changed.

    It calls the module a second time on each batch, and then restores the module and the random state, so
    training is unchanged. The Lightning guide lists the few side effects that cannot be undone.

    Args:
        X_cal: Calibration rows: an array, tensor, frame, Dataset or DataLoader. None takes the trainer's.
        y_cal: Their labels, in the order of the dataset. None reads them from the batches, and the test
            labels too if there are any.
        X_test: Test rows, if `X_cal` is given.
        y_test: Their labels, if known.
        label_key: The key, attribute or position of the labels in a batch. By default a usual name such as
            "y", "label" or "relevance", or the part of a tuple that follows the module's inputs.
        qid_key: The same for query ids: by default a name such as "qid", or the part after the labels.
            False ranks all rows as one list. If you pass `X_cal`, ids are read only if you name them here.
        mask_key: The same for the mask, or the lengths, of padded lists of shape (lists, items). Without
            either, trailing items with all-zero features and the label -1 count as padding.
        dataloader_idx: The position or key of the validation loader to use, if there are several.
        test_dataloader_idx: The same for test loaders.
        score_fn: `score_fn(module, batch)` returns a batch's scores. By default the trainer's batches go to
            your `predict_step`, if you wrote one. Otherwise the module is called on the batch's inputs.
        batch_size: The number of rows in one call. A DataLoader keeps its own batch size.
        feature_names: The module's columns in order, to pick from frames. By default those of `X_cal`.
        prefix: Replaces "tcpr" in the logged names. A second callback with the same prefix adds "_2".
        log_figures: Send each report's plot to the TensorBoard, Weights & Biases, MLflow or Comet logger.

    Attributes:
        test_rows: The positions, in their loader's dataset, of the rows in `intervals`. None if you passed
            the rows yourself, or if the loader shuffles and cannot be copied.

    >>> X = np.random.default_rng(0).normal(size=(1000, 2)).astype("float32")
    >>> import lightning, tcpr_lightning, torch
    >>> batches = torch.utils.data.DataLoader(list(zip(X, X[:, 0] + 0.1 * X[:, 1])), 100)
    >>> callback = tcpr_lightning.RankIntervalCallback()
    >>> trainer = lightning.Trainer(callbacks=[callback], logger=False, enable_progress_bar=False)
    >>> figures = trainer.validate(tcpr_lightning.RankNet(2), batches, verbose=False)  # doctest: +ELLIPSIS
    RankIntervalCallback: With no other loader, it splits the validation loader at random: 500 rows ...
    >>> figures[0]["tcpr_fcp"] < 0.2
    True
    """

    # Defaults for a callback that was pickled without these.
    test_rows: NDArray[np.intp] | None = None
    _format = BatchFormat()
    _label_part: Any = None
    _twin = 1
    # These last for one run, and are not pickled.
    _validation: Loader | None = None
    _other: Loader | None = None
    _epoch: Epoch | None = None
    _columns: list[Any] | None = None

    def __init__(
        self,
        X_cal: tcpr.Rows | None = None,
        y_cal: tcpr.Labels | None = None,
        X_test: tcpr.Rows | None = None,
        y_test: tcpr.Labels | None = None,
        *,
        label_key: str | int | None = None,
        qid_key: str | int | bool | None = None,
        mask_key: str | int | None = None,
        dataloader_idx: int | str | None = None,
        test_dataloader_idx: int | str | None = None,
        score_fn: ScoreFunction | None = None,
        batch_size: int | None = 1024,
        feature_names: Sequence[str] | None = None,
        prefix: str = "tcpr",
        log_figures: bool = False,
        qid_cal: tcpr.Ids | None = None,
        qid_test: tcpr.Ids | None = None,
        new_queries: bool | None = None,
        top_k: int | None = None,
        recall: float = 0.9,
        relevant: float | None = None,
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
        bands: Sequence[int] | tcpr.Bands | None = None,  # Or LightningCLI would turn ranks into floats.
        seed: int = 0,
        simulations: int = 100_000,
    ) -> None:
        if log_figures and importlib.util.find_spec("matplotlib") is None:
            raise ImportError("log_figures needs Matplotlib. Install the extra: tcpr-plugins[plot].")
        if feature_names is None and (names := tcpr.column_names(X_cal)) is not None:
            feature_names = [str(name) for name in names]
        self._scorer = Scorer.parse(score_fn, batch_size, feature_names)
        self._format = BatchFormat(label_key, qid_key, mask_key)
        self._prefix, self._log_figures, self._logged_as = check_prefix(prefix), log_figures, prefix
        self._choices, self._declared_new = (dataloader_idx, test_dataloader_idx), new_queries
        self._stage, self._tried, self._said = "", False, set[str]()
        options = tcpr.keywords_for(tcpr.Monitor, locals())
        given = {"X_cal": X_cal, "X_test": X_test, "y_cal": y_cal}
        given |= {name: options.pop(name) for name in ("y_test", "qid_cal", "qid_test")}
        self._held_out: tuple[HeldOut, ...] = ()
        if all(value is None for value in given.values()):
            super().__init__(None, None, None, **options)
            return
        if self._choices != (None, None):
            raise tcpr.InputError(
                "dataloader_idx picks one of the trainer's loaders, so do not pass it along with X_cal."
            )
        self._held_out, columns, self._label_part = read_given_rows(self._scorer, self._format, **given)
        cal, test = self._held_out
        super().__init__(X_cal=cal.sized, X_test=test.sized, **options | columns)
        cal.check_order("y_cal", y_cal)
        test.check_order("y_test", y_test)

    @cached_property  # Lightning asks for it at every hook.
    def state_key(self) -> str:
        # Keeps a history from being continued on other rows or at other levels.
        return checks.StateKey(self._settings + ("" if self._twin == 1 else f" {self._twin}"), self)

    @property
    def _settings(self) -> str:
        sizes = [len(rows.sized) for rows in self._held_out]
        levels = [getattr(self.options, name) for name in ("alpha", "confidence", "method", "score")]
        return f"RankIntervalCallback{[self._prefix, *sizes, *levels]}"

    def __getstate__(self) -> dict[str, Any]:
        # Lightning lends a callback the module's `log`, which would take the module along.
        passing = ("log", "log_dict", "state_key", "_validation", "_other", "_epoch", "_columns", "_before")
        state = {name: value for name, value in vars(self).items() if name not in passing}
        plain = {"_scorer": vars(self._scorer), "_format": vars(self._format)}
        return state | plain | {"_held_out": [vars(rows) for rows in self._held_out]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_said": set(), **state})
        if isinstance(state["_scorer"], dict):
            self._scorer, self._format = Scorer(**state["_scorer"]), BatchFormat(**state["_format"])
            self._held_out = tuple(HeldOut(**rows) for rows in state["_held_out"])

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        # Testing the best checkpoint must not cut the history back to that epoch.
        if not (self._stage in ("validate", "test", "predict") and self.history):
            super().load_state_dict(state_dict)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        states = checkpoint.get("callbacks", {})
        for key in [key for key in states if isinstance(key, checks.StateKey)]:
            states[str.__str__(key)] = states.pop(key)  # A weights-only checkpoint holds no class of ours.

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        checks.check_strategy(trainer)
        self._stage, self._tried = str(getattr(stage, "value", stage)), False
        self._reorders: dict[int, bool | None] = {}
        ours = [each for each in trainer.callbacks if isinstance(each, RankIntervalCallback)]
        number = [each for each in ours if each._prefix == self._prefix].index(self) + 1
        self._logged_as = self._prefix if number == 1 else f"{self._prefix}_{number}"
        self._twin = [each for each in ours if each._settings == self._settings].index(self) + 1
        vars(self).pop("state_key", None)
        if stage == "fit" and any(entry["step"] > trainer.global_step for entry in self.history):
            self.reset()  # A new run. If it resumes, the checkpoint's history is loaded next.

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._stage, self._other, self._epoch = "", None, None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        with warning_once(trainer, self._said):
            checks.advise_on_the_run(trainer, self._log_figures)
        if self._tried or not trainer.enable_validation:
            return
        # There was no sanity check. The trainer's own data is read once more only to save several epochs.
        self._start(trainer, pl_module, trying=True)
        if checks.can_score_yet(pl_module) and (self._held_out or trainer.check_val_every_n_epoch != 1):
            with checks.as_if_validating(trainer):
                self._finish(trainer, pl_module)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._before = dict(trainer.callback_metrics)
        self._start(trainer, pl_module, trying=trainer.sanity_checking)

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int | None = None
    ) -> None:
        if self._epoch:
            self._epoch.start_batch(batch, dataloader_idx)

    def on_validation_batch_end(self, *arguments: Any, **keywords: Any) -> None:
        if self._epoch:
            self._epoch.end_batch()

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish(trainer, pl_module)

    on_test_start, on_test_batch_start = on_validation_start, on_validation_batch_start
    on_test_batch_end, on_test_epoch_end = on_validation_batch_end, on_validation_epoch_end

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._validation and self._stage == "fit" and not trainer.sanity_checking:
            with warning_once(trainer, self._said):
                checks.advise_on_choosing(trainer, self._validation, self._logged_as, self._before)

    def _start(self, trainer: Trainer, module: LightningModule, *, trying: bool) -> None:
        """Get ready for an epoch. Every process asks for the loaders, since a DataModule may wait for all."""
        common = trainer, self._scorer, self._format, self._said, trying
        if self._held_out:
            self._epoch, self._tried = GivenRows(*common, self._held_out, self._label_part), True
            return
        with warning_once(trainer, self._said):
            if self._scorer.score_fn is None:
                checks.advise_on_predict_hooks(module)
            current = loader_in_use(trainer, self._stage, self._choices)
            live = bool(self._tried and self._other and self._other.live)
            if live or not self._tried or trainer.reload_dataloaders_every_n_epochs:
                # `trainer.test(model, loader)` forgets the validation loader of `fit`, so that is kept.
                self._other = other_loader(trainer, self._stage, self._choices, self._validation, live)
        self._validation, self._tried = self._validation if self._stage == "test" else current, True
        self._epoch = OwnRows(*common, current, self._other, self._reorders) if current else None

    def _finish(self, trainer: Trainer, module: LightningModule) -> None:
        """Gather the rows of all processes and, unless this was a trial run, report on the first process."""
        epoch, self._epoch = self._epoch, None
        if epoch is None:
            return
        with _pointing_to_the_metric():
            shares = on_every_process(trainer, epoch.result)
        reports = trainer.is_global_zero and None not in shares
        outcome = on_every_process(trainer, lambda: reports and self._report(epoch, shares))[0]
        if not outcome:
            return
        self.history, self.intervals, self.rerank_depth, self.test_rows, rows = outcome
        watched = {getattr(callback, "monitor", None) for callback in trainer.callbacks}
        for key, value in self.history[-1].items():
            name = key.replace("tcpr", self._logged_as, 1)
            if not key.startswith("tcpr_") or (math.isnan(value) and name not in watched):
                continue
            if math.isnan(value):
                # NaN would end the run, and the last epoch's value could pass for this one's. So: the worst.
                value = 1.0 if key == "tcpr_fcp" else float(rows)
            # Every process logs, or one that watches the metric would fail. Unlike a mean, max cannot round.
            module.log(name, value, prog_bar=True, sync_dist=True, reduce_fx="max", add_dataloader_idx=False)

    def _report(self, epoch: Epoch, shares: list[Any]) -> tuple[Any, ...] | None:
        trainer = epoch.trainer
        with tcpr.warning_once(self._said):
            scores = shares[0] if self._held_out else self._use_rows(epoch, shares)
        if epoch.trying:
            return None
        position = {"stage": self._stage, "epoch": trainer.current_epoch, "step": trainer.global_step}
        if self._stage == "fit" and self.history and position.items() <= self.history[-1].items():
            self.history.pop()  # Older versions of Lightning validate the same step again on resuming.
        if not self.update(*scores, **position)["diverged"] and self._log_figures:
            with Restoring():
                send_figure(trainer, f"{self._logged_as}_intervals", self.intervals, self.y_test)
        return self.history, self.intervals, self.rerank_depth, self.test_rows, sum(map(len, scores))

    def _use_rows(self, epoch: Epoch, shares: list[Any]) -> list[Any]:
        """Make the trainer's rows the monitor's rows, and return their scores."""
        roles = ("other", "current") if self._stage == "test" else ("current", "other")
        with _pointing_to_the_metric():
            found = [
                merged([share[role] for share in shares])
                for role in roles
                if all(role in share for share in shares)
            ]
            first, second = found[0][0], found[1][0] if found[1:] else None
            check_labels(first, by_forward=self._scorer.score_fn is None and not has_own_step(epoch.module))
            if epoch.trainer.sanity_checking:
                return []
            cal, test, origin = sides_of(first, second, self.options.seed)
        split = origin.code == "split"
        new = True if cal.qid is not None and (split or first.keys["qid"] is None) else self._declared_new
        with tcpr.blaming("RankIntervalCallback (its calibration and test rows come from the trainer)"):
            self._columns = set_sides(self, cal, test, new, self._columns)
        self.test_rows = test.positions if found[0 if split else 1][1] else None
        if self._validation and self._stage == "fit" and not split:
            checks.advise_on_training_rows(epoch.trainer, self._validation)
        if origin.code not in self._said:
            self._said.add(origin.code)
            print(f"RankIntervalCallback: {origin}")
        return [cal.scores, test.scores]


@contextmanager
def _pointing_to_the_metric() -> Iterator[None]:
    try:
        yield
    except tcpr.InputError as error:
        error.args = (f"{error} You can also pass the scores and labels to a RankIntervalMetric instead.",)
        raise
