"""What the callback refuses, or warns of, in a trainer's set-up."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from torch.utils import data

import tcpr_plugins as tcpr
from tcpr_lightning.state import is_own
from tcpr_lightning.trainer.epoch import has_lazy_weights
from tcpr_lightning.trainer.find_loaders import Loader
from tcpr_lightning.trainer.loggers import figure_writer

_SHARDING_STRATEGIES = {"FSDPStrategy", "XLAFSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"}
_PREDICT_HOOKS = (
    "on_predict_model_eval",
    "on_predict_start",
    "on_predict_epoch_start",
    "on_predict_batch_start",
)


class StateKey(str):
    """A callback's key in a checkpoint, which is never equal to another callback's.

    A trainer refuses two equal keys as it is built, before the callbacks can see each other and number
    themselves. Yet the text must be the same in the run that resumes, so it cannot hold an object's id.
    """

    owner: int

    def __new__(cls, text: str, owner: object = None) -> Self:
        key = super().__new__(cls, text)
        key.owner = id(owner)
        return key

    def __eq__(self, other: object) -> bool:
        return str.__eq__(self, other) is True and getattr(other, "owner", self.owner) == self.owner

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str.__str__(self),)

    __hash__ = str.__hash__


def check_strategy(trainer: Any) -> None:
    """Refuse a strategy under which the module cannot be called directly."""
    if _SHARDING_STRATEGIES & {kind.__name__ for kind in type(trainer.strategy).__mro__}:
        raise tcpr.InputError(
            f"strategy: {type(trainer.strategy).__name__} may spread the weights over processes, and the "
            "callback calls the module itself. Use DDP, or RankIntervalMetric."
        )


def can_score_yet(module: Any) -> bool:
    """Tell whether the module may be tried before its first step, with no sanity check to prepare it."""
    prepares = any(is_own(module, hook) for hook in ("on_validation_start", "on_validation_epoch_start"))
    return not prepares and not has_lazy_weights(module)


@contextmanager
def as_if_validating(trainer: Any) -> Iterator[None]:
    """Keep hooks that ask `trainer.training` from augmenting batches, and drawing random numbers for it."""
    stage = trainer.state.stage
    try:
        trainer.validating = True
        yield
    finally:
        trainer.state.stage = stage


def advise_on_the_run(trainer: Any, log_figures: bool) -> None:
    """Warn if there will be no report, or nowhere to send its plot."""
    if not trainer.enable_validation:
        tcpr.warn(
            "RankIntervalCallback reports after each validation epoch, and this run has none. Give fit a "
            "validation loader and the module a validation_step, and keep limit_val_batches above 0.",
            "no_validation",
        )
    if log_figures and not any(map(figure_writer, trainer.loggers)):
        tcpr.warn("log_figures is set, but no logger accepts plots. Add TensorBoard.", "no_figure_logger")


def advise_on_predict_hooks(module: Any) -> None:
    """Warn of what `trainer.predict` would do to the module and a validation epoch does not."""
    if hooks := [name for name in _PREDICT_HOOKS if is_own(module, name)]:
        tcpr.warn(
            f"RankIntervalCallback scores during validation, so {hooks[0]} is not called. If it changes the "
            "scores, do the same in a score_fn(module, batch). Passing any score_fn silences this.",
            "predict_hook_skipped",
        )


def advise_on_choosing(trainer: Any, calibrating: Loader, prefix: str, earlier: dict[str, Any]) -> None:
    """Warn if an epoch is chosen by a figure of the calibration rows. `earlier` is from before validation."""
    logged = {name for name, value in trainer.callback_metrics.items() if value is not earlier.get(name)}
    watched = [(each, getattr(each, "monitor", None)) for each in trainer.callbacks]
    # A scheduler that waits for a plateau lets those labels into the weights.
    watched += [
        (each.scheduler, each.monitor) for each in trainer.lr_scheduler_configs if each.reduce_on_plateau
    ]
    for watcher, metric in watched:
        if not isinstance(metric, str) or not (metric in logged or metric.startswith(("val", f"{prefix}_"))):
            continue
        _, numbered, number = metric.rpartition("/dataloader_idx_")
        if not numbered or number == str(calibrating.number or 0):
            tcpr.warn(
                f"{type(watcher).__name__} monitors {metric}, but {calibrating.name} is also used for "
                "calibration, so the chosen epoch's intervals have no guarantee. Recalibrate that model "
                "on labelled rows that played no part in choosing it, with "
                "tcpr.rank_intervals or tcpr.calibrate_queries.",
                "chosen_on_calibration",
                metric=metric,
            )
            return


def advise_on_training_rows(trainer: Any, calibrating: Loader) -> None:
    """Warn if the model trains on the calibration rows. That makes them unlike a test loader's."""
    training = _whole_dataset(trainer.train_dataloader)
    if training is not None and _whole_dataset(calibrating.source) is training:
        tcpr.warn(
            f"The model trains on the calibration rows ({calibrating.name}), so the intervals have "
            "no guarantee. Validate on rows that are kept out of training.",
            "trained_on_calibration",
        )


def _whole_dataset(loader: Any) -> Any | None:
    """Return the dataset that a loader goes through all of. Other samplers may share one out."""
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    whole = type(sampler) in (data.SequentialSampler, data.RandomSampler, data.DistributedSampler)
    return loader.dataset if whole else None
