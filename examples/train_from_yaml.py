"""Train a ranker on generated queries from a YAML file, with rank intervals at every epoch.

python examples/train_from_yaml.py fit --config examples/train_from_yaml.yaml
"""

import lightning
import torch
from lightning.pytorch.cli import LightningCLI
from torch.utils.data import DataLoader, TensorDataset

from tcpr_lightning import RankNet


class Searches(lightning.LightningDataModule):
    """Queries of 30 documents each, in batches (features, label, query id) of 10 whole queries."""

    def __init__(self, queries: int = 200) -> None:
        super().__init__()
        self.queries = queries

    def searches(self, part: int) -> DataLoader:
        rows, random = 30 * self.queries, torch.Generator().manual_seed(part)
        X = torch.randn(rows, 4, generator=random)
        relevance = X[:, 0] + X[:, 1] * X[:, 2] - X[:, 3].abs() + 0.2 * torch.randn(rows, generator=random)
        qid = part * self.queries + torch.arange(rows) // 30
        return DataLoader(TensorDataset(X, relevance, qid), batch_size=300)

    def train_dataloader(self) -> DataLoader:
        return self.searches(0)

    def val_dataloader(self) -> DataLoader:  # These queries are used for calibration.
        return self.searches(1)

    def test_dataloader(self) -> DataLoader:  # These get the intervals.
        return self.searches(2)


if __name__ == "__main__":
    LightningCLI(RankNet, Searches, save_config_callback=None)
