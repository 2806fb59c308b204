"""What the Lightning metric and callback add to an epoch of validation, in CPU time on one thread."""

import contextlib
import io
import logging
import time
import warnings
from typing import Any

import lightning
import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tcpr_lightning import RankIntervalCallback, RankIntervalMetric

ROWS, FEATURES, EPOCHS, TURNS = 20_000, 20, 3, 3

torch.manual_seed(0)
X = torch.randn(ROWS, FEATURES)
y = X @ torch.randn(FEATURES) + 0.5 * torch.randn(ROWS)
QID = torch.arange(ROWS) // 20


class Network(lightning.LightningModule):
    """Times each validation, from before its first hook to after its last."""

    def __init__(self, metric: RankIntervalMetric | None) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(FEATURES, 64), nn.ReLU(), nn.Linear(64, 1), nn.Flatten(0))
        self.metric = metric
        self.seconds: list[float] = []

    def forward(self, rows: torch.Tensor) -> Any:
        return self.layers(rows)

    def training_step(self, batch: Any) -> Any:
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def on_validation_model_eval(self) -> None:
        self.start = time.process_time()
        self.eval()

    def validation_step(self, batch: Any) -> None:
        scores = self(batch[0])
        self.log("loss", nn.functional.mse_loss(scores, batch[1]))
        if self.metric is not None:
            self.metric.update(scores, *batch[1:])

    def on_validation_epoch_end(self) -> None:
        if self.metric is not None:
            self.log_dict(self.metric.compute())
            self.metric.reset()

    def on_validation_end(self) -> None:
        self.seconds.append(time.process_time() - self.start)

    def configure_optimizers(self) -> Any:
        return torch.optim.SGD(self.parameters(), 0.05)


def epochs(way: str, rows: TensorDataset, batch_size: int) -> list[float]:
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=EPOCHS,
        limit_train_batches=10,
        num_sanity_val_steps=0,
        callbacks=[RankIntervalCallback()] if way == "callback" else [],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    network = Network(RankIntervalMetric() if way == "metric" else None)
    with contextlib.redirect_stdout(io.StringIO()):
        trainer.fit(network, DataLoader(rows, 256), DataLoader(rows, batch_size))
    return network.seconds


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for package in ("lightning", "lightning.pytorch", "pytorch_lightning"):
        logging.getLogger(package).setLevel(logging.ERROR)
    print(f"An epoch on {ROWS:,} validation rows, with no test loader. The quickest of {EPOCHS * TURNS}:")
    print(f"{'rows':<16}{'batch':>6}{'alone ms':>10}{'metric':>8}{'callback':>10}")
    for name, columns in (("one list", (X, y)), ("1,000 queries", (X, y, QID))):
        for batch_size in (64, 256, 1024):
            ways = ("alone", "metric", "callback")
            times = [[epochs(way, TensorDataset(*columns), batch_size) for way in ways] for _ in range(TURNS)]
            alone, metric, callback = np.min(times, axis=(0, 2))
            ratios = f"{metric / alone:>8.2f}{callback / alone:>10.2f}"
            print(f"{name:<16}{batch_size:>6}{1000 * alone:>10.0f}{ratios}")
