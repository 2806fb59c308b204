"""The rule: with the callback or without, fit, validate and test go the same, bit for bit."""
# ruff: noqa: NPY002

import gc
import itertools
import pickle
import random
import threading
from collections import Counter, OrderedDict, deque
from dataclasses import dataclass

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, Subset, random_split
from torchmetrics import MeanAbsoluteError, MeanSquaredError, MetricCollection, R2Score, SpearmanCorrCoef

import tcpr_plugins as tcpr
from tcpr_lightning import RankIntervalCallback, RankIntervalMetric, state
from tests.adapters.lightning.trainers import lightning_noise, make_trainer
from tests.messages import codes
from tests.training.data import synthetic

pytestmark = [lightning_noise, pytest.mark.filterwarnings("ignore:.*Spearman", "ignore:You have overridden")]
X, Y = (torch.as_tensor(each).float() for each in synthetic(144)[:2])
PARTS = range(48), range(48, 96), range(96, 144)
GLOBAL_NOISE = random.Random()


def plain(value):
    """Whatever `value` holds, in a form that is equal only if every bit is."""
    if isinstance(value, torch.Tensor | np.ndarray):
        return value.shape, torch.as_tensor(value).detach().numpy().tobytes()
    if isinstance(value, torch.Generator):
        return plain(value.get_state())
    if isinstance(value, np.random.Generator | random.Random):
        return pickle.dumps(value)
    if isinstance(value, Slotted | itertools.count | OrderedDict):
        return repr(value)
    if isinstance(value, dict):
        return {key: plain(part) for key, part in value.items() if key not in ("trainer", "_trainer")}
    if isinstance(value, list | tuple | deque):
        return [plain(part) for part in value]
    if isinstance(value, nn.Module | Dataset | pl.LightningDataModule | Tally | Rotating):
        return plain(vars(value))
    return value if isinstance(value, int | float | str | bytes | None) else type(value).__name__


class Tally:
    def __init__(self):
        self.calls, self.recent = Counter(), deque(maxlen=3)


@dataclass(slots=True)
class Slotted:
    calls: int = 0


class Stateless(pl.LightningModule):
    """It keeps every batch that a step gets, and the global generators' next numbers."""

    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(5, 4), nn.BatchNorm1d(4).eval(), nn.Dropout(0.1), nn.Linear(4, 1))
        self.steps = []

    def forward(self, rows):
        return self.body(rows)[:, 0]

    def training_step(self, batch):
        self.steps.append(repr([plain(batch), random.random(), np.random.normal(), torch.rand(()).item()]))
        self.log("loss", loss := (self(batch[0]) - batch[1]).square().mean())
        return loss

    validation_step = test_step = training_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


class Stateful(Stateless):
    """Each call moves a buffer, large and small tensors, weights, containers and every kind of generator."""

    def __init__(self):
        super().__init__()
        self.register_buffer("level", torch.zeros(()))
        self.register_buffer("queue", torch.zeros(20_000))
        self.table, self.scale = nn.Embedding(8, 3, max_norm=1.0), nn.Parameter(torch.ones(()))
        self.calls, self.tally, self.total, self.rng = 0, Tally(), np.zeros(2), np.random.default_rng(0)
        self.slotted, self.warm_up, self.bins = Slotted(), itertools.count(), [[0] for _ in range(40)]
        self.by_use = OrderedDict.fromkeys(range(3))

    def forward(self, rows):
        self.calls += 1
        self.level.add_(rows.mean())
        self.queue[self.calls] = rows.sum()
        self.scale.data.mul_(0.99)
        self.total += 1
        self.slotted.calls += 1
        self.bins[next(self.warm_up) % 40][0] += 1
        self.by_use.move_to_end(self.calls % 3)
        self.tally.calls[len(rows)] += 1
        self.tally.recent.append(self.calls)
        self.last = rows.sub_(0.01).sum()
        noise = (
            self.rng.normal() + random.random() + np.random.normal() + torch.rand(()) + GLOBAL_NOISE.random()
        )
        looked_up = self.table((3 * rows[:1, 0]).long() % 8).sum()
        return super().forward(rows) * self.scale.clone() + 0.01 * (noise + looked_up + self.level)


class SharedStep(Stateless):
    """One step serves all, and logs, updates metrics, gathers outputs and switches dropout on."""

    def __init__(self):
        super().__init__()
        self.error, self.order, self.outputs = MeanSquaredError(), SpearmanCorrCoef(), []

    def predict_step(self, batch):
        self.body[2].train()
        return self.validation_step(batch)

    def validation_step(self, batch):
        self.training_step(batch)
        scores = self(batch[0])
        self.outputs.append(scores)
        self.error(scores, batch[1])
        self.order.update(scores, batch.pop())
        self.log_dict({"error": self.error, "order": self.order, "mean": scores.mean()})
        return scores

    test_step = validation_step


class Rows(Dataset):
    def __len__(self):
        return len(X)

    def __getitem__(self, row):
        return X[row], Y[row]


class Changing(Rows):
    """It draws from its own generator and its file's, counts its reads, and wears its rows down in place."""

    def __init__(self):
        self.X, self.reads, self.rng = X.clone(), 0, torch.Generator().manual_seed(0)

    def __getitem__(self, row):
        self.reads += 1
        self.X[row] *= 0.99
        return self.X[row] + 0.01 * (torch.rand(5, generator=self.rng) + GLOBAL_NOISE.random()), Y[row]


class Uncopyable(Rows):
    def __init__(self):
        self.lock, self.reads, self.rng = threading.Lock(), 0, np.random.default_rng(0)

    def __getitem__(self, row):
        self.reads += 1
        return X[row] + 0.01 * self.rng.random(), Y[row]


class Rotating:
    """A sampler that starts one row later on each pass."""

    def __init__(self):
        self.passes = 0

    def __len__(self):
        return 48

    def __iter__(self):
        self.passes += 1
        return iter(np.roll(range(48), self.passes).tolist())


class Data(pl.LightningDataModule):
    def __init__(self, rows=Rows, options=dict):
        super().__init__()
        self.rows, self.options, self.asked = rows(), options(), []
        self.parts = [Subset(self.rows, part) for part in PARTS]

    def loader(self, part):
        self.asked.append(part)
        return DataLoader(self.parts[part], 20, **self.options)

    def train_dataloader(self):
        return self.loader(0)

    def val_dataloader(self):
        return self.loader(1)

    def test_dataloader(self):
        return self.loader(2)


class Staged(Data):
    """Its setup works on the data in place, and its batch hook has a generator and a counter."""

    def __init__(self):
        super().__init__(Changing)
        self.parts, self.generator, self.batches = {}, torch.Generator().manual_seed(1), 0

    def setup(self, stage):
        for part in (2,) if stage == "test" else (0, 1):
            self.rows.X[PARTS[part].start : PARTS[part].stop] -= 0.1
            self.parts[part] = Subset(self.rows, PARTS[part])

    def on_before_batch_transfer(self, batch, dataloader_idx):
        self.batches += 1
        return [batch[0] + 0.01 * torch.rand((), generator=self.generator), batch[1]]


class Splitting(Data):
    def __init__(self):
        super().__init__()
        self.generator = torch.Generator().manual_seed(1)

    def setup(self, stage):
        self.parts = random_split(self.rows, [48] * 3, self.generator)


def own_collate():
    rng = np.random.default_rng(0)
    return {
        "collate_fn": lambda items: [part + rng.random() for part in torch.utils.data.default_collate(items)]
    }


SETUPS = {
    "plain": (Data, {}),
    "dataset": (lambda: Data(Changing), {}),
    "dataset, cut short": (lambda: Data(Changing), {"limit_val_batches": 2, "limit_test_batches": 0.7}),
    "uncopyable, drop_last": (lambda: Data(Uncopyable, lambda: {"drop_last": True}), {}),
    "sampler": (lambda: Data(Changing, lambda: {"sampler": Rotating()}), {"num_sanity_val_steps": 0}),
    "generator": (
        lambda: Data(options=lambda: {"shuffle": True, "generator": torch.Generator().manual_seed(0)}),
        {"val_check_interval": 2, "reload_dataloaders_every_n_epochs": 1},
    ),
    "collate": (lambda: Data(options=own_collate), {}),
    "staged": (Staged, {"num_sanity_val_steps": 0, "check_val_every_n_epoch": 2}),
    "splitting": (Splitting, {}),
}


def run(make_module, make_data, options, make_callbacks):
    """Return all that can be seen after each of fit, validate and test."""
    pl.seed_everything(0, verbose=False)
    GLOBAL_NOISE.seed(0)
    module, data = make_module(), make_data()
    trainer, seen = make_trainer(*(callbacks := make_callbacks(data)), **options), []
    for stage in (trainer.fit, trainer.validate, trainer.test):
        stage(module, datamodule=data, **({} if stage == trainer.fit else {"verbose": False}))
        logged = {name: value for name, value in trainer.callback_metrics.items() if "tcpr" not in name}
        streams = [
            torch.get_rng_state(),
            random.getstate(),
            np.random.get_state()[1].astype(int),
            GLOBAL_NOISE,
        ]
        seen.append(plain({"module": module, "data": data, "logged": logged, "streams": streams}))
    assert all(
        [entry["stage"] for entry in each.history][-3:] == ["fit", "validate", "test"] for each in callbacks
    )
    return seen


def both_kinds(data):
    given = (DataLoader(Subset(data.rows, part), 20) for part in PARTS[1:])
    return [RankIntervalCallback(), RankIntervalCallback(next(given), None, next(given))]


def assert_no_trace(make_module, make_data, options, make_callbacks=both_kinds):
    with tcpr.collected_warnings():
        ours = run(make_module, make_data, options, make_callbacks)
    assert ours == run(make_module, make_data, options, lambda data: [])


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):  # Which `seed_everything` sets.
        monkeypatch.setenv(name, "0")


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("module", [Stateful, SharedStep])
def test_the_callback_leaves_no_trace(module, setup):
    assert_no_trace(module, *SETUPS[setup])


@pytest.mark.skipif(torch.multiprocessing.get_start_method() != "fork", reason="workers would start slowly")
@pytest.mark.filterwarnings("ignore:.*multi-threaded")
@pytest.mark.parametrize("options", [{"limit_val_batches": 2}, {"val_check_interval": 2}], ids=str)
def test_persistent_workers_go_on_as_they_would(options):
    workers = {"num_workers": 1, "persistent_workers": True}
    options = options | {"num_sanity_val_steps": 0}
    assert_no_trace(
        Stateless, lambda: Data(Changing, workers.copy), options, lambda _: [RankIntervalCallback()]
    )


def test_lazy_layers_draw_their_weights_when_they_would():
    class Lazy(Stateless):
        def __init__(self):
            super().__init__()
            self.body[0] = nn.LazyLinear(4)

    assert_no_trace(Lazy, Data, {})


def test_a_modules_setup_is_never_called_and_its_hooks_change_nothing():
    class OwnData(Stateless):
        def setup(self, stage):
            self.steps.append(stage)
            self.parts = {
                part: Subset(Changing(), PARTS[part]) for part in ((2,) if stage == "test" else (0, 1))
            }
            if stage == "fit":
                nn.init.ones_(self.body[0].weight)

        asked = ()
        train_dataloader, val_dataloader = Data.train_dataloader, Data.val_dataloader
        test_dataloader = Data.test_dataloader

        def loader(self, part):
            self.asked += (part,)
            return DataLoader(self.parts[part], 20)

    assert_no_trace(OwnData, lambda: None, {}, lambda _: [RankIntervalCallback()])


def test_what_a_class_holds_is_left_alone_too():
    def make_data():
        class Caching(Rows):
            cache, reads = {}, 0

            def __getitem__(self, row):
                Caching.reads += 1
                return self.cache.setdefault(row, X[row] + torch.rand(5)) + Caching.reads / 1000, Y[row]

        class Shared(Data):
            shift = torch.zeros(20_000)

            def setup(self, stage):
                self.shift += 1 + (stage == "test")
                self.shifted = self.shift.sum().item()

        return Shared(Caching)

    assert_no_trace(Stateless, make_data, {})


def test_no_copy_runs_a_destructor(tmp_path):
    class Owning(Rows):
        def __del__(self):
            (tmp_path / "cache").unlink(missing_ok=True)

    (tmp_path / "cache").touch()
    data = Data()
    data.kept = Owning()
    given = RankIntervalCallback(DataLoader(data.kept, 20), None, DataLoader(data.kept, 20))
    with tcpr.collected_warnings():
        make_trainer(callback := RankIntervalCallback(), given).fit(Stateless(), data)
    gc.collect()
    assert (tmp_path / "cache").exists()
    np.testing.assert_array_equal(callback.y_test, Y[96:])


def own_rows(data):
    return [RankIntervalCallback()]


class Late(Stateless):
    """Only an epoch's last batch, which is shorter, changes weights, a large buffer and BatchNorm."""

    def __init__(self):
        super().__init__()
        self.register_buffer("queue", torch.zeros(500_000))

    def forward(self, rows):
        if len(rows) < 20 and not self.training:
            self.queue[-1] += 1
            self.body[0].weight.data.mul_(0.9)
            self.body[1].train()
            self.body[2].p *= 0.9
        return super().forward(rows)


class Collecting(Stateless):
    """Its metrics share their state in a group, and `forward` updates them."""

    def __init__(self):
        super().__init__()
        errors = {"mse": MeanSquaredError(), "rmse": MeanSquaredError(False), "mae": MeanAbsoluteError()}
        self.metrics = MetricCollection({**errors, "r2": R2Score(), "ranks": RankIntervalMetric()})

    def predict_step(self, batch):
        self.metrics.update(scores := self(batch[0]), batch[1])
        return scores

    def validation_step(self, batch):
        self.metrics(self.predict_step(batch), batch[1])

    def on_validation_epoch_end(self):
        with tcpr.collected_warnings():
            self.log_dict({name.replace("tcpr", "own"): at for name, at in self.metrics.compute().items()})
        self.metrics.reset()


@pytest.mark.parametrize("setup", ["plain", "generator"])
@pytest.mark.parametrize("module", [Late, Collecting])
def test_later_batches_and_metric_collections_leave_no_trace(module, setup):
    assert_no_trace(module, *SETUPS[setup])


def test_a_later_change_to_a_tensor_too_large_to_save_is_warned_of(monkeypatch):
    monkeypatch.setattr(state, "SMALL_BUDGET", 2**16)
    for module, count in ((Late(), 1), (Stateful(), 0)):
        with tcpr.collected_warnings() as advice:
            make_trainer(RankIntervalCallback()).validate(module, Data(), verbose=False)
        assert codes(advice).count("module_changed") == count
    assert_no_trace(Stateful, Data, {}, own_rows)  # Its large buffer changes in the first batch too.


@pytest.mark.skipif(not hasattr(pl.callbacks, "WeightAveraging"), reason="needs a newer Lightning")
@pytest.mark.parametrize("first", [True, False])
def test_averaged_weights_and_batch_norm_are_scored_and_left_alone(first):
    class Normalising(Stateless):
        def __init__(self):
            super().__init__()
            self.body[1].train()

        def validation_step(self, batch):
            self.scores = self(X[96:])

    def trained(*ours):
        pl.seed_everything(0, verbose=False)
        averaging = pl.callbacks.WeightAveraging(avg_fn=torch.optim.swa_utils.get_ema_avg_fn(0.5))
        callbacks = [*ours, averaging] if first else [averaging, *ours]
        with tcpr.collected_warnings():
            make_trainer(*callbacks, val_check_interval=2).fit(module := Normalising(), Data())
        return module

    module = trained(callback := RankIntervalCallback())
    assert plain(module) == plain(trained())
    np.testing.assert_allclose(callback.intervals.scores, module.scores, atol=1e-6)


@pytest.mark.parametrize("chosen", [0, 1])
def test_several_loaders_leave_no_trace(chosen):
    class Several(Data):
        def val_dataloader(self):
            return [self.loader(0), self.loader(1)]

        def test_dataloader(self):
            return [self.loader(2), self.loader(0)]

    class Numbered(Stateful):
        def validation_step(self, batch, batch_idx, dataloader_idx):
            self.training_step(batch)

        test_step = validation_step

    def callbacks(data):
        return [RankIntervalCallback(dataloader_idx=chosen, test_dataloader_idx=0)]

    assert_no_trace(Numbered, lambda: Several(Changing, lambda: {"drop_last": bool(chosen)}), {}, callbacks)


@pytest.mark.parametrize("kind", ["tensor", "array"])
@pytest.mark.parametrize("in_data_module_too", [False, True])
def test_what_a_worker_writes_to_a_shared_cache_is_not_undone(kind, in_data_module_too, tmp_path):
    data = Data()
    data.rows.cache = cache = (
        torch.zeros(3).share_memory_() if kind == "tensor" else np.memmap(tmp_path / "c", "f4", "w+", shape=3)
    )
    if in_data_module_too:
        data.__dict__ = {"cache": cache, **vars(data)}
    with state.Restoring(data):
        cache[1] = 1  # As a worker that is fetching ahead would, while the callback reads the test loader.
    assert cache[1] == 1


def test_draws_from_the_data_modules_generator_are_undone():
    class Sampling(Stateless):
        def forward(self, rows):
            return super().forward(rows) + torch.rand((), generator=self.trainer.datamodule.generator)

    assert_no_trace(Sampling, Splitting, {}, own_rows)


def test_missing_values_are_no_change_to_write_back():
    missing = torch.full((1,), torch.nan).expand(3)  # Like read-only memory, it cannot be written to.
    with state.Restoring(missing):
        pass
    assert missing.isnan().all()


@pytest.mark.parametrize("before", range(4))
def test_numpys_spare_normal_number_is_restored_at_every_use(before):
    def draws(block):
        np.random.seed(0)
        for step in range(4):
            yield np.random.normal(size=before * step % 4).tolist()
            if block:
                with block:
                    np.random.normal()

    assert list(draws(state.Restoring())) == list(draws(None))


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("other", [torch.ones(3), torch.ones(5), torch.ones(3).double()], ids=str)
def test_a_tensor_pointed_at_other_data_is_pointed_back_and_that_data_is_left_alone(other, inference):
    weight = nn.Parameter(torch.zeros(3))
    address = weight.data_ptr()
    with torch.inference_mode(inference), state.Restoring(weight):
        weight.data = other
    assert other.eq(1).all()
    assert (weight.tolist(), weight.data_ptr(), weight.dtype) == ([0, 0, 0], address, torch.float32)
    weight.square().sum().backward()


def test_expanded_reversed_and_resized_values_are_restored():
    expanded, reversed_, resized = torch.zeros(2, 1).expand(2, 3), np.arange(3)[::-1], torch.zeros(2)
    with state.Restoring(expanded, reversed_, resized):
        expanded.fill_(1)
        reversed_ += 1
        resized.resize_(50).fill_(1)
    assert (expanded.sum(), reversed_.tolist(), resized.tolist()) == (0, [2, 1, 0], [0, 0])


def test_a_total_that_joined_a_graph_is_restored():
    total = torch.zeros(())
    with state.Restoring(total):
        total += torch.ones((), requires_grad=True)
    assert total == 0


def test_settings_that_answer_to_any_attribute_can_be_held():
    class Dotted(dict):
        __getattr__ = dict.__getitem__

    class Lenient:
        def __getattr__(self, name):
            return None

    class Configured(Stateless):
        defaults = Dotted(size=1)

        def __init__(self):
            super().__init__()
            self.settings = Lenient()

    assert_no_trace(Configured, Data, {}, own_rows)


def test_a_long_dict_that_grows_stays_in_step_with_its_counter():
    class Numbering(Stateless):
        def __init__(self):
            super().__init__()
            self.slots, self.used = {str(slot): slot for slot in range(2000)}, 2000

        def forward(self, rows):
            for key in set(rows[:, 0].tolist()) - self.slots.keys():
                self.slots[key], self.used = self.used, self.used + 1
            return super().forward(rows)

    assert_no_trace(Numbering, Data, {}, own_rows)
