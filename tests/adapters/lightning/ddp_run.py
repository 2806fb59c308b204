"""The distributed runs of test_ddp.py: `python -m tests.adapters.lightning.ddp_run FOLDER [START_METHOD]`."""

import json
import sys
from pathlib import Path

import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, default_collate

import tcpr_plugins as tcpr
from tcpr_lightning import RankIntervalCallback, RankIntervalMetric, RankNet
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


class Chatty(RankNet):
    """Its forward waits for the other process, and each process's buffer drifts as it trains."""

    def __init__(self):
        super().__init__(5, hidden=(16,), lr=0.05)
        self.register_buffer("drift", torch.zeros(()))
        self.plain, self.by_id = RankIntervalMetric(prefix="plain"), RankIntervalMetric(prefix="by_id")

    def forward(self, X):
        if self.training:
            self.drift += 1 + self.global_rank
        if self._trainer is not None:
            self.log("mean", X.mean(), sync_dist=True)
            self.all_gather(X.mean())
        return super().forward(X) + self.drift

    def validation_step(self, batch):
        scores, y, ids, mask = self(batch[0]), batch[1], batch[2], batch[3] if batch[1].ndim > 1 else None
        self.plain.update(scores, y, mask=mask)
        self.by_id.update(scores, y, mask=mask, row_ids=ids)

    def on_validation_epoch_end(self):
        for metric in (self.plain, self.by_id):
            if not self.trainer.sanity_checking:
                self.log_dict(metric.compute(), sync_dist=True)
            metric.reset()


class Shard(IterableDataset):
    def __iter__(self):
        clicks = torch.arange(148) % 4 < 2  # Each process gets the same labels.
        return iter(list(zip(ROWS[0], clicks, strict=False))[torch.distributed.get_rank() :: 2])


ROWS = tuple(map(torch.as_tensor, (POOL.X_cal[:149], POOL.y_cal[:149], range(149))))
LISTS = *(part[:148].unflatten(0, (37, 4)) for part in ROWS[:2]), torch.arange(37)
LISTS += (torch.arange(4) < 3 + torch.arange(37)[:, None] % 2,)


def watched(folder):
    """Both processes' shares, with one padded row or list, against a single process's figures."""
    found = {}
    for name, columns in (("rows", ROWS), ("lists", LISTS)):
        states = []
        for callbacks in ([], [RankIntervalCallback(qid_key=False if name == "rows" else None)]):
            torch.manual_seed(0)
            trainer = make_trainer(*callbacks, devices=2, strategy=LocalDDP(folder), max_epochs=1)
            trainer.fit(
                model := Chatty(), loader(POOL.X_train, POOL.y_train), loader(*columns, batch_size=16)
            )
            logged = {key: value.item() for key, value in trainer.callback_metrics.items()}
            states.append([[each.tolist() for each in model.state_dict().values()], logged["mean"]])
        model.trainer, alone = None, RankIntervalMetric(sync_on_compute=False)
        alone.update(model.eval()(columns[0]), columns[1], mask=columns[3] if name == "lists" else None)
        found[name] = {
            "alone": {key: value.item() for key, value in alone.compute().items()},
            "logged": logged,
        }
        found[name] |= {
            "states": states,
            "tested": [callbacks[0].test_rows.tolist(), alone.test_rows.tolist()],
        }
    for name, rows in (("replicas", loader(*ROWS[:2])), ("shards", DataLoader(Shard(), 16))):
        callback = RankIntervalCallback(qid_key=False)
        trainer = make_trainer(callback, devices=2, strategy=LocalDDP(folder), use_distributed_sampler=False)
        trainer.validate(
            RankNet(5),
            DataLoader(rows.dataset, 16, collate_fn=lambda items: default_collate(items)[:2]),
            verbose=False,
        )
        found[name] = len(callback.intervals)
    lonely = RankIntervalMetric()
    if trainer.is_global_zero:
        lonely.update(ROWS[1], ROWS[1], indexes=[f"q{row // 5}" for row in range(149)])
    return found | {"lonely": lonely.compute()["tcpr_fcp"].item()}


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
    found["own"], found["watched"] = on_own_data(folder), watched(folder)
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
