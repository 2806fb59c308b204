"""Rank intervals while a Lightning module trains."""

from __future__ import annotations

import importlib.util
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

import tcpr_plugins as tcpr
from tcpr_lightning.bases import Callback, LightningModule
from tcpr_lightning.batch.labels import BatchFormat
from tcpr_lightning.model.batch_hooks import Route
from tcpr_lightning.model.eval_mode import flags_off, isolated_random_state
from tcpr_lightning.model.scoring import ScoreFunction, Scorer
from tcpr_lightning.trainer.checks import (
    StateKey,
    advise_on_choosing,
    advise_on_predict_hooks,
    advise_on_training_rows,
    as_if_validating,
    can_score_yet,
    check_strategy,
    on_first_process,
)
from tcpr_lightning.trainer.find_loaders import Loader, held_out_loader, validation_loader
from tcpr_lightning.trainer.given_rows import HeldOut, read_given_rows
from tcpr_lightning.trainer.loggers import figure_writer, send_figure
from tcpr_lightning.trainer.validation_rows import OwnData, read_own_data

Trainer: TypeAlias = Any  # Of either package.


@tcpr.publish("tcpr_lightning")
@tcpr.shows_options(tcpr.Monitor)
class RankIntervalCallback(tcpr.Monitor, Callback):
    """Report the test rows' rank intervals after each validation epoch, `validate` and `test`.

    With no rows, the validation loader calibrates and the DataModule's test loader is tested. Without a test
    loader the validation rows are split at random, by whole queries if they have ids.

    It logs `tcpr_relative_length` and, given test labels, `tcpr_fcp` and `tcpr_oracle_ratio`; without them,
    `tcpr_fcp_bound`. Training goes exactly as it would without the callback.

    Args:
        X_cal: Calibration rows: an array, tensor, frame, Dataset or DataLoader. None takes the trainer's.
        y_cal: Their labels, in the order of the dataset. None takes them from the batches, for the test rows
            too if their batches have any.
        X_test: Test rows, if `X_cal` is given.
        y_test: Their labels, if known.
        label_key: The key, attribute or position of the labels in a batch. By default a usual name such as
            "y", "label" or "relevance", or the part of a tuple that follows the module's inputs.
        qid_key: The same for query ids: by default "qid", "query_id" or the like, or the part after the
            labels. False ranks all rows as one list. Rows that are passed use the batches' ids only if named.
        mask_key: The same for the mask, or the lengths, of padded lists of shape (lists, items).
        dataloader_idx: The position or key of the validation loader to use, if there are several.
        test_dataloader_idx: The same for test loaders.
        score_fn: `score_fn(module, batch)` gives a batch's scores. By default the trainer's own data goes to
            the module's `predict_step`, if it has one; otherwise the module is called on the batch's inputs.
        batch_size: The rows in one call, unless they come from a DataLoader.
        feature_names: The module's columns in order, to pick from frames. By default those of `X_cal`.
        prefix: Replaces "tcpr" in what is logged. A trainer's second callback of one prefix adds "_2".
        log_figures: Send each report's plot to the TensorBoard, Weights & Biases, MLflow or Comet logger.

    Attributes:
        test_rows: On the trainer's own data, the positions among their loader's rows of those that
            `intervals` is about. Otherwise None.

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
    _loaders: tuple[Loader | None, Loader | None] = (None, None)
    _columns: list[Any] | None = None
    _pending: Any = None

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
        if not isinstance(prefix, str) or not re.fullmatch(r"[\w/-]+", prefix):
            raise tcpr.InputError(f"prefix must be a name such as 'tcpr' or 'strict', not {prefix!r}.")
        if log_figures and importlib.util.find_spec("matplotlib") is None:
            raise ImportError("log_figures needs Matplotlib. Install the extra: tcpr-plugins[plot].")
        if feature_names is None and (names := tcpr.column_names(X_cal)) is not None:
            feature_names = [str(name) for name in names]
        self._scorer = Scorer.parse(score_fn, batch_size, feature_names)
        self._format = BatchFormat(label_key, qid_key, mask_key)
        self._prefix, self._log_figures, self._logged_as = prefix, log_figures, prefix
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
                "dataloader_idx picks one of the trainer's loaders. Pass it, or rows; not both."
            )
        self._held_out, columns, self._label_part = read_given_rows(self._scorer, self._format, **given)
        cal, test = self._held_out
        super().__init__(X_cal=cal.sized, X_test=test.sized, **options | columns)
        cal.check_order("y_cal", y_cal)
        test.check_order("y_test", y_test)

    @property
    def state_key(self) -> str:
        # Keeps a history from being continued on other rows or at other levels.
        return StateKey(self._settings + ("" if self._twin == 1 else f" {self._twin}"), self)

    @property
    def _settings(self) -> str:
        sizes = [len(rows.sized) for rows in self._held_out]
        levels = [getattr(self.options, name) for name in ("alpha", "confidence", "method", "score")]
        return f"RankIntervalCallback{[self._prefix, *sizes, *levels]}"

    def __getstate__(self) -> dict[str, Any]:
        # Lightning lends a callback the module's `log`, which would take the module along.
        passing = ("log", "log_dict", "_loaders", "_columns", "_pending")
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
        for key in [key for key in states if isinstance(key, StateKey)]:
            states[str.__str__(key)] = states.pop(key)  # A weights-only checkpoint holds no class of ours.

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        check_strategy(trainer)
        self._stage, self._tried, self._pending = str(getattr(stage, "value", stage)), False, None
        ours = [each for each in trainer.callbacks if isinstance(each, RankIntervalCallback)]
        number = [each for each in ours if each._prefix == self._prefix].index(self) + 1
        self._logged_as = self._prefix if number == 1 else f"{self._prefix}_{number}"
        self._twin = [each for each in ours if each._settings == self._settings].index(self) + 1
        if stage == "fit" and any(entry["step"] > trainer.global_step for entry in self.history):
            self.reset()  # A new run. If it resumes, the checkpoint's history is loaded next.

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._stage = ""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._try_out(trainer, pl_module)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._find_loaders(trainer)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._find_loaders(trainer)

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        # Only between batches are the weights sure to be those that are validated. Callbacks that average
        # them swap theirs in as the epoch starts and out as it ends, before or after this one's turn.
        if self._pending is None and trainer.is_global_zero and not trainer.sanity_checking:
            try:
                self._pending = self._scores(trainer, pl_module)
            except Exception as error:  # Held until the other processes are there to hear of it.
                self._pending = error

    on_test_batch_start = on_validation_batch_start

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            self._try_out(trainer, pl_module)
        else:
            self._log_report(trainer, pl_module)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._log_report(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        calibrating = self._loaders[0]
        if calibrating and self._stage == "fit" and trainer.is_global_zero and not trainer.sanity_checking:
            with tcpr.warning_once(self._said):
                advise_on_choosing(trainer, calibrating, self._logged_as)
                advise_on_training_rows(trainer, calibrating, self._loaders[1])

    def _find_loaders(self, trainer: Trainer) -> None:
        """Every process asks, since a DataModule may wait for all of them."""
        if self._held_out:
            return
        validation, test = self._loaders
        hushed = tcpr.warning_once(self._said) if trainer.is_global_zero else tcpr.collected_warnings()
        with isolated_random_state(), hushed:
            found = validation_loader(trainer, self._stage, self._choices[0])
            if not self._tried:
                test = held_out_loader(trainer, self._stage, self._choices[1])
        # `trainer.test(model, loader)` forgets the loaders of `fit`.
        self._loaders, self._tried = (found or (validation if self._stage == "test" else None), test), True

    def _try_out(self, trainer: Trainer, module: LightningModule) -> None:
        """Find out before the first step what would otherwise go wrong after the first epoch."""
        if self._tried:
            return
        if trainer.enable_validation:
            self._find_loaders(trainer)
        self._tried = True
        on_first_process(trainer, lambda: self._rehearse(trainer, module))

    def _rehearse(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.enable_validation:
            tcpr.warn(
                "RankIntervalCallback reports after each validation epoch, and this run has none. Give fit a "
                "validation loader and the module a validation_step, and keep limit_val_batches above 0.",
                "no_validation",
            )
        if self._log_figures and not any(map(figure_writer, trainer.loggers)):
            tcpr.warn("log_figures is set, but no logger takes figures. Add TensorBoard.", "no_figure_logger")
        if self._held_out or (trainer.enable_validation and self._loaders[0]):
            with as_if_validating(trainer):
                self._scores(trainer, module, batches=1 if can_score_yet(trainer, module) else 0)

    def _scores(self, trainer: Trainer, module: LightningModule, batches: int | None = None) -> list[Any]:
        """Return the calibration and test rows' scores; or just try the first `batches` of each."""
        route = Route(module, trainer, as_predict=not self._held_out)
        # Lightning has called `eval` itself whenever these scores count.
        with isolated_random_state(), flags_off(module.modules()), tcpr.warning_once(self._said):
            if self._held_out:
                self._held_out[0].check_inputs(self._scorer, module, self._label_part)
                return [rows.scores(self._scorer, route, self._format, batches) for rows in self._held_out]
            loaders = [loader for loader in self._loaders if loader is not None]
            if self._scorer.score_fn is None:
                advise_on_predict_hooks(module)
            found = read_own_data(loaders, self._scorer, route, self._format, self.options.seed, batches)
            self._take_up(found)
        return [found.cal.scores, found.test.scores]

    def _take_up(self, found: OwnData) -> None:
        """Make these the rows to report on, unless they already are."""
        cal, test = found.cal, found.test
        columns: list[Any] = [cal.labels, cal.qid, test.labels, test.qid, test.positions]
        if self._columns is None or not all(map(np.array_equal, columns, self._columns)):
            new = found.new_queries or self._declared_new
            with tcpr.blaming("RankIntervalCallback, whose cal rows and test rows are the trainer's"):
                self.set_rows(
                    cal.positions, cal.labels, test.positions, test.labels,
                    qid_cal=cal.qid, qid_test=test.qid, new_queries=new,
                )  # fmt: skip
            self._columns, self.test_rows = columns, test.positions
            if new is None and found.shares_queries:
                tcpr.warn(
                    "The validation and test loaders share query ids, so each query is ranked as one list "
                    "with its rows from both. If they number different queries alike, pass new_queries=True; "
                    "if not, new_queries=False silences this.",
                    "shared_query_ids",
                )
        if (origin := repr([found.origin.code, found.origin.fields])) not in self._said:
            self._said.add(origin)
            print(f"RankIntervalCallback: {found.origin}")

    def _log_report(self, trainer: Trainer, module: LightningModule) -> None:
        outcome = on_first_process(trainer, lambda: self._update(trainer, module))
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

    def _update(self, trainer: Trainer, module: LightningModule) -> tuple[Any, ...]:
        scores, self._pending = self._pending, None
        if isinstance(scores, Exception):
            raise scores
        scores = scores or self._scores(trainer, module)  # A resumed epoch may have no batch left.
        position: dict[str, Any] = {
            "stage": self._stage,
            "epoch": trainer.current_epoch,
            "step": trainer.global_step,
        }
        if self._stage == "fit" and self.history and position.items() <= self.history[-1].items():
            self.history.pop()  # Older versions of Lightning validate the same step again on resuming.
        entry = self.update(*scores, **position)
        if self._log_figures and not entry["diverged"]:
            with isolated_random_state():
                send_figure(trainer, f"{self._logged_as}_intervals", self.intervals, self.y_test)
        return self.history, self.intervals, self.rerank_depth, self.test_rows, sum(map(len, scores))
