"""What a training callback's report costs at n = 2,000 and m = 8,000, in CPU time on one thread."""

import logging
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import lightgbm
import lightning
import numpy as np
import torch
import xgboost
from timing import elapsed
from torch.utils.data import DataLoader, TensorDataset

import tcpr_lightgbm
import tcpr_lightning
import tcpr_plugins as tcpr
import tcpr_xgboost

TRAIN, N, M, FEATURES = 20_000, 2_000, 8_000, 20
EPOCHS, ROUNDS = 12, 300

rng = np.random.default_rng(0)
X = rng.normal(size=(TRAIN + N + M, FEATURES)).astype(np.float32)
y = X @ rng.normal(size=FEATURES) + 0.5 * rng.normal(size=len(X))
X_train, X_cal, X_test = np.split(X, [TRAIN, TRAIN + N])
y_train, y_cal, y_test = np.split(y, [TRAIN, TRAIN + N])


def milliseconds(work: Callable[..., Any], *arguments: Any) -> float:
    return 1000 * elapsed(lambda: work(*arguments), time.process_time)


class Timed(tcpr_lightning.RankIntervalCallback):
    """Times both hooks of a report, logging included, and beside them the bare scoring of the same rows."""

    def __init__(self, *rows: Any, **options: Any) -> None:
        super().__init__(*rows, **options)
        self.reports: list[float] = []
        self.scorings: list[float] = []

    def on_validation_batch_end(self, *arguments: Any, **named: Any) -> None:
        self.reports.append(milliseconds(super().on_validation_batch_end, *arguments))

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self.reports[-1] += milliseconds(super().on_validation_epoch_end, trainer, pl_module)
        self.scorings.append(milliseconds(tcpr.value_algorithm(pl_module), X[TRAIN:]))

    @property
    def beyond(self) -> float:
        """What a report takes beyond scoring the rows."""
        return float(statistics.median(np.subtract(self.reports, self.scorings)))


def train_ranknet(*callbacks: Timed) -> float:
    """Return the time of an epoch without the callbacks."""
    for package in ("lightning", "lightning.pytorch", "pytorch_lightning"):
        logging.getLogger(package).setLevel(logging.ERROR)
    rows = TensorDataset(torch.as_tensor(X_train), torch.as_tensor(y_train))
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=EPOCHS,
        limit_val_batches=1,
        num_sanity_val_steps=0,
        callbacks=list(callbacks),
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    loaders = DataLoader(rows, 256, shuffle=True), DataLoader(rows, 256)
    total = milliseconds(trainer.fit, tcpr_lightning.RankNet(FEATURES), *loaders)
    return (total - sum(sum(case.reports) + sum(case.scorings) for case in callbacks)) / EPOCHS


def report_ratio() -> float:
    """Return what a report with test labels takes beyond scoring the rows, over that scoring."""
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"):
        train_ranknet(case := Timed(X_cal, y_cal, X_test, y_test))
    return case.beyond / statistics.median(case.scorings)


def lightning_table() -> None:
    cases = {
        "no test labels": Timed(X_cal, y_cal, X_test),
        "test labels": Timed(X_cal, y_cal, X_test, y_test),
        "test labels, confidence 0.95": Timed(X_cal, y_cal, X_test, y_test, confidence=0.95),
        "test labels, value score": Timed(X_cal, y_cal, X_test, y_test, score="value"),
    }
    epoch = train_ranknet(*cases.values())
    print(f"A RankNet epoch on {TRAIN:,} rows takes {epoch:.0f} ms. Medians over {EPOCHS} epochs:")
    print(f"{'report':<30}{'scoring ms':>12}{'beyond it ms':>14}{'in scorings':>13}{'of an epoch':>13}")
    for name, case in cases.items():
        scoring, beyond = statistics.median(case.scorings), case.beyond
        print(f"{name:<30}{scoring:>12.1f}{beyond:>14.1f}{beyond / scoring:>13.2f}{beyond / epoch:>13.1%}")


def train_lightgbm(*callbacks: Any) -> Any:
    params = {"num_threads": 1, "verbosity": -1}
    return lightgbm.train(params, lightgbm.Dataset(X_train, y_train), ROUNDS, callbacks=list(callbacks))


def train_xgboost(*callbacks: Any) -> Any:
    return xgboost.train(
        {"nthread": 1}, xgboost.DMatrix(X_train, y_train, nthread=1), ROUNDS, callbacks=callbacks
    )


def booster_table() -> None:
    print(f"\n{ROUNDS} rounds with a report every 10:")
    print(f"{'library':<12}{'alone ms':>10}{'with reports ms':>17}{'ratio':>8}")
    for name, train, kind in (
        ("LightGBM", train_lightgbm, tcpr_lightgbm.RankIntervalCallback),
        ("XGBoost", train_xgboost, tcpr_xgboost.RankIntervalCallback),
    ):
        callback = kind(X_cal, y_cal, X_test, y_test, verbose=False)
        alone, monitored = milliseconds(train), milliseconds(train, callback)
        print(f"{name:<12}{alone:>10.0f}{monitored:>17.0f}{monitored / alone:>8.2f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"):
        lightning_table()
        booster_table()
