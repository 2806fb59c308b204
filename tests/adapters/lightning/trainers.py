"""Tiny Lightning runs."""

import lightning.pytorch
import pytest
import pytorch_lightning
import torch
from torch.utils.data import DataLoader, TensorDataset

from tcpr_lightning import RankNet
from tests.training.data import POOL

# Lightning's advice on workers, devices and the like, and its use of a torch class that is deprecated.
lightning_noise = pytest.mark.filterwarnings(
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning",
    "ignore::lightning_fabric.utilities.warnings.PossibleUserWarning",
    "ignore:.*LeafSpec.*",
)
both_packages = pytest.mark.parametrize(
    "package", [lightning.pytorch, pytorch_lightning], ids=lambda package: package.__name__
)


def net():
    """A RankNet that ranks well from its first epoch."""
    return RankNet(5, hidden=(16,), lr=0.05)


def loader(*arrays, batch_size=64, **options):
    return DataLoader(TensorDataset(*map(torch.as_tensor, arrays)), batch_size=batch_size, **options)


def make_trainer(*callbacks, package=lightning.pytorch, **options):
    defaults = {
        "max_epochs": 2,
        "accelerator": "cpu",
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": any(isinstance(each, package.callbacks.Checkpoint) for each in callbacks),
    }
    return package.Trainer(callbacks=list(callbacks), **defaults | options)


def validation_loader():
    return loader(POOL.X_train[:7], POOL.y_train[:7])


def fit(model, *callbacks, ckpt_path=None, **options):
    trainer = make_trainer(*callbacks, **options)
    trainer.fit(
        model, loader(POOL.X_train, POOL.y_train, shuffle=True), validation_loader(), ckpt_path=ckpt_path
    )
    return trainer


def same_weights(first, second):
    return all(map(torch.equal, first.state_dict().values(), second.state_dict().values()))
