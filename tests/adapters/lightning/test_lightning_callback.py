import pickle

import lightning.pytorch as pl
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

import tcpr_plugins as tcpr
from tcpr_lightning import RankIntervalCallback
from tests.adapters.lightning.trainers import (
    both_packages,
    fit,
    lightning_noise,
    loader,
    make_trainer,
    net,
    same_weights,
    validation_loader,
)
from tests.messages import warns
from tests.training.data import POOL, assert_same_intervals

pytestmark = lightning_noise
LENGTH = "tcpr_relative_length"


class Regressor(pl.LightningModule):
    """It has no forward, draws random numbers as it trains, and keeps one BatchNorm frozen."""

    def __init__(self, first=None):
        super().__init__()
        layers = first or nn.Linear(5, 8), nn.BatchNorm1d(8).eval(), nn.BatchNorm1d(8), nn.Dropout(0.1)
        self.body = nn.Sequential(*layers, nn.Linear(8, 1))

    def training_step(self, batch):
        return (self.body(batch[0])[:, 0] - batch[1]).square().mean()

    def validation_step(self, batch):
        pass

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.05)


class Shuffled(IterableDataset):
    def __init__(self, X, y):
        self.X, self.y = X, y

    def __iter__(self):
        return ((self.X[row], self.y[row]) for row in torch.randperm(len(self.y)).tolist())


def positions(callback):
    return [(entry["stage"], entry["epoch"], entry["step"]) for entry in callback.history]


@both_packages
def test_reports_after_validation_validate_and_test_but_not_the_sanity_check(package):
    model, callback = net(), RankIntervalCallback(*POOL.labelled)
    trainer = fit(model, callback, package=package)
    expected = tcpr.rank_intervals(model, *POOL.unlabelled)
    assert_same_intervals(callback.intervals, expected)
    evaluation = expected.evaluate(POOL.y_test)
    figures = {f"tcpr_{name}": evaluation[name] for name in ("relative_length", "fcp", "oracle_ratio")}
    found = [dict(trainer.callback_metrics), dict(trainer.progress_bar_metrics), callback.history[-1]]
    found += trainer.validate(model, validation_loader(), verbose=False)
    found += trainer.test(model, validation_loader(), verbose=False)
    for metrics in found:
        assert {name: float(metrics[name]) for name in metrics if "tcpr" in name} == pytest.approx(figures)
    assert positions(callback) == [("fit", 0, 4), ("fit", 1, 8), ("validate", 2, 8), ("test", 2, 8)]


@both_packages
def test_it_may_be_passed_bare(package):
    callback = RankIntervalCallback(*POOL.unlabelled)
    assert callback in package.Trainer(callbacks=callback, logger=False).callbacks


def test_without_labels_only_the_bound_is_logged():
    metrics = fit(net(), RankIntervalCallback(*POOL.unlabelled, alpha=0.25)).callback_metrics
    assert {name for name in metrics if "tcpr" in name} == {LENGTH, "tcpr_fcp_bound"}
    assert metrics["tcpr_fcp_bound"] == 0.25


def test_several_validations_an_epoch_on_several_loaders():
    callback = RankIntervalCallback(*POOL.unlabelled)
    trainer = make_trainer(callback, max_epochs=1, val_check_interval=2)
    trainer.fit(net(), loader(POOL.X_train, POOL.y_train), [validation_loader(), validation_loader()])
    assert positions(callback) == [("fit", 0, 2), ("fit", 0, 4)]
    assert LENGTH in trainer.callback_metrics


@pytest.mark.parametrize(("validation", "limit"), [(None, 1.0), (validation_loader(), 0)])
def test_a_run_without_validation_is_warned_about(validation, limit):
    trainer = make_trainer(RankIntervalCallback(*POOL.unlabelled), max_epochs=1, limit_val_batches=limit)
    with warns("no_validation"):
        trainer.fit(net(), loader(POOL.X_train, POOL.y_train), validation)


@pytest.mark.parametrize("lazy", [False, True])
def test_trained_weights_are_bit_identical(lazy):
    def score_fn(module, batch):
        return module.body(batch[0]) + 1e-3 * torch.rand(())

    def trained(monitored):
        torch.manual_seed(0)
        model = Regressor(nn.LazyLinear(8) if lazy else None)
        cal, test = loader(POOL.X_cal, POOL.y_cal, shuffle=True), loader(POOL.X_test)
        callbacks = [RankIntervalCallback(cal, None, test, score_fn=score_fn)] if monitored else []
        fit(model, *callbacks, max_epochs=3)
        assert all(len(callback.history) == 3 for callback in callbacks)
        assert not model.body[1].training
        return model

    assert same_weights(trained(True), trained(False))


def test_shuffling_loaders_and_reordered_frames_give_the_figures_of_arrays():
    cal = loader(POOL.X_cal, POOL.y_cal, shuffle=True, drop_last=True)
    test = loader(POOL.X_test, POOL.y_test, shuffle=True, drop_last=True)
    frames = pd.DataFrame(POOL.X_cal, columns=list("abcde")), pd.DataFrame(POOL.X_test, columns=list("abcde"))
    dicts = DataLoader([{"x": x, "label": y} for x, y in zip(POOL.X_cal, POOL.y_cal, strict=True)], 64, True)
    callbacks = [
        RankIntervalCallback(*POOL.labelled, prefix="arrays"),
        RankIntervalCallback(cal, None, test, prefix="own_labels"),
        RankIntervalCallback(cal, POOL.y_cal, test, POOL.y_test, prefix="given_labels"),
        RankIntervalCallback(frames[0], POOL.y_cal, frames[1].iloc[:, ::-1], POOL.y_test, prefix="frames"),
        RankIntervalCallback(
            dicts,
            None,
            POOL.X_test,
            POOL.y_test,
            score_fn=lambda module, batch: module(batch["x"] if isinstance(batch, dict) else batch),
        ),
    ]
    stream = RankIntervalCallback(Shuffled(POOL.X_cal, POOL.y_cal), None, test, prefix="stream")
    fit(net(), *callbacks, stream)
    for callback in (*callbacks[1:], stream):
        assert_same_intervals(callback.intervals, callbacks[0].intervals)
        assert callback.history == callbacks[0].history


def test_labels_that_would_be_parted_from_their_rows_are_refused():
    cal = loader(POOL.X_cal, POOL.y_cal, shuffle=True)
    with pytest.raises(tcpr.InputError, match="y_cal holds the labels of X_cal in another order"):
        RankIntervalCallback(cal, torch.cat([y for _, y in cal]), POOL.X_test)
    with pytest.raises(tcpr.InputError, match="another order, on each pass"):
        RankIntervalCallback(Shuffled(POOL.X_cal, POOL.y_cal), POOL.y_cal, POOL.X_test)
    with pytest.raises(tcpr.InputError, match="y_cal is None"):
        RankIntervalCallback(loader(POOL.X_cal), None, POOL.X_test)
    with pytest.raises(tcpr.InputError, match="y_cal has 149 rows"):
        RankIntervalCallback(cal, POOL.y_cal[1:], POOL.X_test)


@pytest.mark.parametrize("sanity_steps", [0, 2])
def test_a_wrong_shape_fails_before_the_first_step(sanity_steps):
    model, callback = net(), RankIntervalCallback(POOL.X_cal, POOL.y_cal, POOL.X_test[:, :4])
    with pytest.raises(tcpr.InputError, match=r"X_test: .* 5 features"):
        fit(model, callback, num_sanity_val_steps=sanity_steps)
    assert same_weights(model, net())


@pytest.mark.parametrize("options", [{"alpha": 0}, {"prefix": ""}, {"score_fn": 1}, {"period": 2}])
def test_bad_options(options):
    with pytest.raises(tcpr.InputError, match=next(iter(options))):
        RankIntervalCallback(*POOL.labelled, **options)


def test_drives_checkpoints_and_early_stopping_from_last_in_the_list(tmp_path):
    callback = RankIntervalCallback(*POOL.labelled)
    best = ModelCheckpoint(tmp_path, filename="{epoch}-{tcpr_relative_length:.3f}", monitor=LENGTH)
    model = net()
    trainer = fit(model, EarlyStopping(LENGTH, patience=2), best, callback, max_epochs=50)
    lengths = [entry[LENGTH] for entry in callback.history]
    assert len(lengths) == np.argmin(lengths) + 3
    assert [path.name for path in tmp_path.iterdir()] == [
        f"epoch={np.argmin(lengths)}-{LENGTH}={min(lengths):.3f}.ckpt"
    ]
    trainer.test(model, validation_loader(), ckpt_path="best", verbose=False)
    assert [entry[LENGTH] for entry in callback.history] == [*lengths, min(lengths)]


@pytest.mark.parametrize("watched", [LENGTH, "tcpr_fcp", "tcpr_oracle_ratio"])
def test_divergence_warns_and_neither_ends_the_run_nor_wins_a_checkpoint(watched, tmp_path):
    def score_fn(module, X):
        return module(X) * (1 if module.current_epoch == 1 else torch.nan)

    callback, best = (
        RankIntervalCallback(*POOL.labelled, score_fn=score_fn),
        ModelCheckpoint(tmp_path, monitor=watched),
    )
    with warns("diverged") as caught:
        fit(net(), callback, best, EarlyStopping(watched), max_epochs=4)
    assert len(caught) == 3
    assert [entry["diverged"] for entry in callback.history] == [True, False, True, True]
    assert "epoch=1" in best.best_model_path


def test_weights_that_turn_nan_log_no_fcp():
    model = net()
    nn.init.constant_(model.layers[0].weight, torch.nan)
    with warns("diverged"):
        trainer = fit(model, RankIntervalCallback(*POOL.labelled))
    assert trainer.current_epoch == 2
    assert {name: value for name, value in trainer.callback_metrics.items() if "tcpr" in name} == {LENGTH: 1}


@pytest.mark.filterwarnings("ignore:Checkpoint directory .* exists and is not empty")
@pytest.mark.parametrize("interval", [1.0, 2])
def test_two_histories_survive_a_weights_only_checkpoint(interval, tmp_path):
    def run(epochs, **options):
        callbacks = [RankIntervalCallback(*POOL.labelled, alpha=np.float64(alpha)) for alpha in (0.1, 0.3)]
        saver = ModelCheckpoint(tmp_path)
        trainer = fit(net(), *callbacks, saver, max_epochs=epochs, val_check_interval=interval, **options)
        assert trainer.callback_metrics[LENGTH] > trainer.callback_metrics["tcpr_2_relative_length"]
        return callbacks, saver.best_model_path

    before, path = run(2)
    assert torch.load(path, weights_only=True)["callbacks"][before[0].state_key]["version"] == 1
    after, _ = run(3, ckpt_path=path)
    for old, new in zip(before, after, strict=True):
        assert new.history[: len(old.history)] == old.history
        assert [entry["step"] for entry in new.history] == (
            [4, 8, 12] if interval == 1 else [2, 4, 6, 8, 10, 12]
        )


def test_a_new_run_starts_a_new_history_and_the_callback_pickles():
    callback = RankIntervalCallback(loader(POOL.X_cal, POOL.y_cal), None, POOL.X_test)
    fit(net(), callback)
    fit(net(), callback, max_epochs=1)
    twin = pickle.loads(pickle.dumps(callback))
    assert positions(twin) == [("fit", 0, 4)]
    assert_same_intervals(twin.intervals, callback.intervals)


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_precisions(precision):
    model, callback = (
        Regressor(),
        RankIntervalCallback(*POOL.labelled, score_fn=lambda module, X: module.body(X)),
    )
    torch.manual_seed(0)
    for layer in model.body[::4]:
        layer.reset_parameters()
    trainer = make_trainer(callback, precision=precision)
    trainer.fit(model, loader(POOL.X_train, POOL.y_train), validation_loader())
    assert_same_intervals(callback.intervals, tcpr.rank_intervals(model.body, *POOL.unlabelled))
    assert (np.unique(callback.intervals.scores).size == 201) == (precision != "bf16-true")


def test_writes_files_and_sends_figures_and_metrics_to_tensorboard(tmp_path):
    callback = RankIntervalCallback(*POOL.labelled, folder=tmp_path / "intervals", log_figures=True)
    loggers = [pl.loggers.TensorBoardLogger(tmp_path), pl.loggers.CSVLogger(tmp_path, "csv")]
    fit(net(), callback, logger=loggers)
    events = EventAccumulator(loggers[0].log_dir).Reload()
    assert [image.step for image in events.Images("tcpr_intervals")] == [4, 8]
    lengths = pytest.approx([entry[LENGTH] for entry in callback.history])
    assert [scalar.value for scalar in events.Scalars(LENGTH)] == lengths
    assert pd.read_csv(f"{loggers[1].log_dir}/metrics.csv")[LENGTH].dropna().tolist() == lengths
    assert_same_intervals(
        tcpr.load(tmp_path / "intervals" / "stage=fit-epoch=1-step=8.npz"), callback.intervals
    )


def test_figures_with_nowhere_to_go_are_warned_about():
    with warns("no_figure_logger"):
        fit(net(), RankIntervalCallback(*POOL.labelled, log_figures=True), max_epochs=1)


def test_query_ids_follow_the_rows_of_a_shuffling_loader():
    shared = {"qid_cal": np.arange(150) % 2, "qid_test": np.arange(201) % 2}
    qid_cal, qid_test = np.arange(150) // 5, 100 + np.arange(201) // 5
    rows = loader(POOL.X_cal, POOL.y_cal, shuffle=True), None, loader(POOL.X_test, POOL.y_test, shuffle=True)
    partly = RankIntervalCallback(*rows, **shared)
    unseen = RankIntervalCallback(*rows, qid_cal=qid_cal, qid_test=qid_test, prefix="new")
    model = net()
    fit(model, partly, unseen)
    assert_same_intervals(partly.intervals, tcpr.rank_intervals(model, *POOL.unlabelled, **shared))
    calibrated = tcpr.calibrate_queries(model, POOL.X_cal, POOL.y_cal, qid=qid_cal)
    assert_same_intervals(unseen.intervals, calibrated.predict(POOL.X_test, qid=qid_test))


def test_a_strategy_that_shards_weights_is_refused():
    class Sharding(pl.strategies.SingleDeviceStrategy):
        pass

    Sharding.__name__ = "FSDPStrategy"
    with pytest.raises(tcpr.InputError, match="Use DDP"):
        fit(net(), RankIntervalCallback(*POOL.labelled), strategy=Sharding("cpu"))
