"""What the Lightning metric and callback add to an epoch of validation, in CPU time on one thread."""

import contextlib
import io
import logging
import time
import warnings
from collections.abc import Callable
from typing import Any

import lightning
import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tcpr_lightning import RankIntervalCallback, RankIntervalMetric

ROWS, FEATURES, TURNS = 20_000, 20, 15

torch.manual_seed(0)
X = torch.randn(ROWS, FEATURES)
WEIGHTS = torch.randn(FEATURES)
y = X @ WEIGHTS + 0.5 * torch.randn(ROWS)
QID = torch.arange(ROWS) // 20


class Network(lightning.LightningModule):
    """Times each validation, from before its first hook to after its last."""

    def __init__(self, metric: RankIntervalMetric | None) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(FEATURES, 64), nn.ReLU(), nn.Linear(64, 1), nn.Flatten(0))
        self.metric = metric

    def forward(self, rows: torch.Tensor) -> Any:
        return self.layers(rows)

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
        self.seconds = time.process_time() - self.start


def validation(way: str, batches: DataLoader[Any]) -> Callable[[], float]:
    """Return a function that runs one epoch, and gives its seconds."""
    trainer = lightning.Trainer(
        accelerator="cpu",
        callbacks=[RankIntervalCallback()] if way == "callback" else [],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    network = Network(RankIntervalMetric() if way == "metric" else None)
    network.layers.load_state_dict(TRAINED.state_dict())

    def epoch() -> float:
        with contextlib.redirect_stdout(io.StringIO()):
            trainer.validate(network, batches, verbose=False)
        return network.seconds

    return epoch


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    TRAINED = Network(None).layers
    optimizer = torch.optim.SGD(TRAINED.parameters(), 0.01)
    for _ in range(200):
        optimizer.zero_grad()
        nn.functional.mse_loss(TRAINED(fresh := torch.randn(256, FEATURES)), fresh @ WEIGHTS).backward()
        optimizer.step()
    print(f"An epoch on {ROWS:,} validation rows, with no test loader. Medians of {TURNS} ratios:")
    print(f"{'rows':<16}{'batch':>6}{'alone ms':>10}{'metric':>8}{'callback':>10}")
    for name, columns in (("one list", (X, y)), ("1,000 queries", (X, y, QID))):
        for batch_size in (64, 256, 1024):
            batches = DataLoader(TensorDataset(*columns), batch_size)
            epochs = [validation(way, batches) for way in ("metric", "alone", "callback")]
            metric, alone, callback = np.array([[epoch() for epoch in epochs] for _ in range(TURNS + 1)])[
                1:
            ].T
            ratios = f"{np.median(metric / alone):>8.2f}{np.median(callback / alone):>10.2f}"
            print(f"{name:<16}{batch_size:>6}{1000 * np.median(alone):>10.0f}{ratios}")
