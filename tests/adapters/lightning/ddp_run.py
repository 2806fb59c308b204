"""The distributed runs of test_ddp.py: `python -m tests.adapters.lightning.ddp_run FOLDER [START_METHOD]`."""

import json
import sys
from pathlib import Path

import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import DataLoader, DistributedSampler

import tcpr_plugins as tcpr
from tcpr_lightning import RankIntervalCallback, RankNet
from tests.adapters.lightning.trainers import fit, loader, make_trainer
from tests.training.data import POOL


class LocalDDP(DDPStrategy):
    """The processes meet through a file, since torch's TCP store would listen on every interface."""

    def __init__(self, folder, **options):
        super().__init__(**options)
        self.store = (folder / "store").as_uri()

    def setup_distributed(self):
        self.set_world_ranks()
        if not torch.distributed.is_initialized():
            torch.distributed.init_process_group("gloo", self.store, world_size=2, rank=self.global_rank)
        super().setup_distributed()


def train(folder, callback, name, **options):
    watchers = ModelCheckpoint(folder / name, monitor="tcpr_fcp", save_last=True), EarlyStopping("tcpr_fcp")
    model = RankNet(5, hidden=(16,), lr=0.05)
    return fit(model, callback, *watchers, devices=2, strategy=LocalDDP(folder, **options)), model


def failing(module, X):
    if module.current_epoch == 1:
        raise OSError("the disk is gone")
    return module(X)


def diverging(module, X):
    return module(X) * torch.nan


class Data(LightningDataModule):
    """Both loaders have an odd number of rows, which Lightning pads to share them out."""

    def train_dataloader(self):
        return loader(POOL.X_train, POOL.y_train)

    def val_dataloader(self):
        return loader(POOL.X_cal[:149], POOL.y_cal[:149])

    def test_dataloader(self):
        return loader(POOL.X_test, POOL.y_test)


def on_own_data(folder):
    callback, model = RankIntervalCallback(), RankNet(5, hidden=(16,), lr=0.05)
    trainer = make_trainer(callback, devices=2, strategy=LocalDDP(folder))
    trainer.fit(model, Data())
    expected = tcpr.rank_intervals(model, POOL.X_cal[:149], POOL.y_cal[:149], POOL.X_test)
    found = {"expected": expected.lower.tolist(), "fit": callback.intervals.lower.tolist()}
    trainer.test(model, Data(), verbose=False)
    found["test"] = callback.intervals.lower.tolist()
    trainer.validate(model, Data().val_dataloader(), verbose=False)
    return found | {"split": [len(callback.intervals), len(set(callback.test_rows))]}


def one_of_two_processes(folder):
    rows = loader(POOL.X_test, POOL.y_test).dataset
    shard = DataLoader(rows, 64, sampler=DistributedSampler(rows, num_replicas=2, rank=0))
    callback = RankIntervalCallback(loader(POOL.X_cal, POOL.y_cal, shuffle=True), None, shard, folder=folder)
    trainer, model = train(folder, callback, "plain")
    torch.save(model.state_dict(), folder / f"weights{trainer.global_rank}.pt")
    found = {"history": callback.history, "lower": callback.intervals.lower.tolist(), "errors": []}
    found["logged"] = {name: value.item() for name, value in trainer.callback_metrics.items()}
    found["nan_epochs"] = train(folder, RankIntervalCallback(*POOL.labelled, score_fn=diverging), "nan")[
        0
    ].current_epoch
    for broken in (
        RankIntervalCallback(*POOL.labelled, score_fn=failing),
        RankIntervalCallback(POOL.X_cal[:, :4], *POOL.labelled[1:]),
    ):
        try:
            train(folder, broken, "broken")
        except Exception as error:
            found["errors"].append(str(error))
    found["own"] = on_own_data(folder)
    (folder / f"process{trainer.global_rank}.json").write_text(json.dumps(found))


def launcher(folder, start_method):
    callback = RankIntervalCallback(*POOL.labelled)
    trainer, _ = train(folder, callback, "plain", start_method=start_method)
    found = {"at_first": list(callback.history), "logged": trainer.callback_metrics["tcpr_fcp"].item()}
    trainer_state = torch.load(trainer.checkpoint_callback.best_model_path)
    callback.load_state_dict(trainer_state["callbacks"][callback.state_key])
    (folder / "launcher.json").write_text(json.dumps({**found, "restored": callback.history}))


if __name__ == "__main__":
    (launcher if sys.argv[2:] else one_of_two_processes)(Path(sys.argv[1]), *sys.argv[2:])
