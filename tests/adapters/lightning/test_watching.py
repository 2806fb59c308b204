"""Which rows the callback takes from Lightning's own pass, which from a copy, and when it does without."""

import multiprocessing
import threading
from collections import Counter

import numpy as np
import pytest
import torch
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, TensorDataset, random_split

import tcpr_plugins as tcpr
from tcpr_lightning import RankIntervalCallback, copies
from tests.adapters.lightning.test_own_data import CAL, TEST, TRAIN, Fixed, Staged, data_module, validated
from tests.adapters.lightning.trainers import lightning_noise, loader, make_trainer, net
from tests.messages import codes, warns
from tests.training.data import POOL, assert_same_intervals

pytestmark = [lightning_noise, pytest.mark.filterwarnings("ignore:.*multi-threaded", "ignore:.*will create")]
X, Y = torch.as_tensor(POOL.X_cal), torch.as_tensor(POOL.y_cal)
EVERYTHING = TensorDataset(*map(torch.as_tensor, (POOL.X_train, POOL.y_train)))
READS = Counter()  # Copies count here too.


class Counted(Dataset):
    def __init__(self, locked=False):
        self.lock = threading.Lock() if locked else None

    def __len__(self):
        return 150

    def __getitem__(self, row):
        READS[row] += 1
        return X[row], Y[row]


def assert_splits_all_rows(callback):
    expected = validated(CAL)
    np.testing.assert_array_equal(callback.test_rows, expected.test_rows)
    assert_same_intervals(callback.intervals, expected.intervals)


@pytest.mark.parametrize(
    ("options", "test"),
    [
        ({"batch_size": 64}, None),
        ({"batch_size": 50, "drop_last": True}, None),
        ({"batch_sampler": [list(range(149, 70, -1)), list(range(71))]}, None),
        ({"batch_size": 64, "shuffle": True}, TEST),
    ],
    ids=["in turn", "nothing to drop", "own batches", "shuffled"],
)
def test_each_validation_row_is_read_once_an_epoch(options, test):
    READS.clear()
    model, callback = net(), RankIntervalCallback()
    make_trainer(callback, num_sanity_val_steps=0).fit(
        model, data_module(DataLoader(Counted(), **options), test)
    )
    assert dict.fromkeys(range(150), 2) == READS
    tested = callback.test_rows
    rest = np.setdiff1d(range(150), tested)
    rows = POOL.unlabelled if test else (X[rest], Y[rest], X[tested])
    assert_same_intervals(callback.intervals, tcpr.rank_intervals(model, *rows))


@pytest.mark.parametrize(
    ("limit", "options"), [(1, {}), (0.5, {}), (1.0, {"drop_last": True}), (1.0, {"shuffle": True})], ids=str
)
def test_a_pass_that_is_cut_short_or_shuffled_gives_way_to_a_copy(limit, options):
    trainer = make_trainer(callback := RankIntervalCallback(), limit_val_batches=limit)
    trainer.validate(Fixed(), DataLoader(Counted(), 64, **options), verbose=False)
    assert_splits_all_rows(callback)


def test_the_first_rows_of_a_loader_that_cannot_be_copied_never_calibrate_for_the_test_loader():
    trainer = make_trainer(callback := RankIntervalCallback(), limit_val_batches=2)
    with warns("pass_cut_short"):
        trainer.validate(Fixed(), data_module(DataLoader(Counted(locked=True), 64), TEST), verbose=False)
    assert len(callback.intervals) == 64
    np.testing.assert_array_equal(callback.y_test, Y[callback.test_rows])


def test_rows_whose_order_is_unknown_have_no_positions():
    callback = validated(DataLoader(Counted(locked=True), 64, shuffle=True))
    assert (len(callback.intervals), callback.test_rows) == (75, None)


def test_a_test_loader_that_cannot_be_copied_is_left_unread_unless_it_is_passed():
    READS.clear()
    locked = DataLoader(Counted(locked=True), 64)
    with warns("no_other_loader", hook="test_dataloader"):
        assert len(validated(data_module(TEST, locked)).intervals) == 100
    assert not READS
    make_trainer(callback := RankIntervalCallback(TEST, None, locked)).validate(Fixed(), CAL, verbose=False)
    assert len(callback.intervals) == 150


def test_a_copy_has_a_limit_and_shares_what_is_read_only(monkeypatch):
    monkeypatch.setattr(copies, "MAX_BYTES", 3000)
    with warns("no_other_loader") as advice:
        assert_splits_all_rows(validated(data_module(CAL, TEST)))
    assert "RankIntervalCallback(validation_loader, None, test_loader)" in advice[0]
    stored = np.broadcast_to(0.0, 10**6)
    assert copies.isolated([stored])[0] is stored


class SplitByStage(Staged):
    """Each stage draws a split of its own, so the test stage's would hold training rows."""

    def __init__(self, source):
        super().__init__()
        self.source, self.own = source, torch.Generator()

    def setup(self, stage):
        generator = {"global": torch.default_generator, "own": self.own, "seeded": torch.Generator()}[
            self.source
        ]
        parts = [DataLoader(part, 64) for part in random_split(EVERYTHING, [96, 80, 80], generator)]
        vars(self).update(
            {"held_out": parts[2]} if stage == "test" else {"training": parts[0], "validation": parts[1]}
        )


@pytest.mark.parametrize("stage", ["fit", "test"])
@pytest.mark.parametrize("source", ["global", "own", "seeded"])
def test_a_split_that_the_copy_would_draw_differently_is_not_used(source, stage):
    data = SplitByStage(source)
    with tcpr.collected_warnings() as advice:
        getattr(make_trainer(callback := RankIntervalCallback(), max_epochs=1), stage)(net(), datamodule=data)
    assert ("no_other_loader" in codes(advice), len(callback.intervals)) == (
        (False, 80) if source == "seeded" else (True, 40)
    )


def test_a_random_validation_split_does_not_keep_a_fixed_test_set_out():
    class Usual(Staged):
        def setup(self, stage):
            if stage == "fit":
                self.training, self.validation = (
                    DataLoader(part, 64) for part in random_split(EVERYTHING, [128, 128])
                )
            else:
                self.held_out = TEST

    make_trainer(callback := RankIntervalCallback(), max_epochs=1).fit(net(), Usual())
    np.testing.assert_array_equal(callback.y_test, POOL.y_test)


def test_a_copy_that_splits_otherwise_than_the_original_is_not_used():
    class Folds(Staged):
        fold = 0

        def setup(self, stage):
            self.fold += 1
            parts = [
                DataLoader(Subset(EVERYTHING, range((at + self.fold) % 4, 256, 4)), 64) for at in range(3)
            ]
            self.training, self.validation = parts[:2]
            if stage == "test":
                self.held_out = parts[2]

    with tcpr.collected_warnings() as advice:
        make_trainer(callback := RankIntervalCallback(), max_epochs=1).fit(net(), Folds())
    assert "no_other_loader" in codes(advice)
    assert len(callback.intervals) == 32


def test_the_same_users_and_labels_with_other_items_are_other_rows():
    class Recommender(Fixed):
        def forward(self, user, item):
            return self.layer(item)

    users, clicks = torch.arange(150) // 10, (torch.arange(150) % 10 == 0).float()
    data = data_module(loader(users, X, clicks), loader(users, POOL.X_test[:150], clicks))
    with tcpr.collected_warnings():
        assert len(validated(data, Recommender(), qid_key=0, new_queries=True).intervals) == 150


def test_a_shuffled_validation_loader_is_known_among_the_test_loaders():
    assert len(validated(data_module(loader(X, Y, shuffle=True), CAL)).intervals) == 75


class Restarting:
    def __len__(self):
        return 5

    def __iter__(self):
        self.at = 0
        return self

    def __next__(self):
        self.at += 30
        if self.at > 150:
            raise StopIteration
        return X[self.at - 30 : self.at], Y[self.at - 30 : self.at]


class Stream(IterableDataset):
    def __init__(self, shards):
        self.shards = shards

    def __iter__(self):
        worker = torch.utils.data.get_worker_info()
        rows = slice(worker.id, None, worker.num_workers) if self.shards else slice(None)
        return zip(X[rows], Y[rows], strict=True)


LOADERS = {
    "restarting": Restarting,
    "sharded by worker": lambda: DataLoader(Stream(shards=True), 64, num_workers=1),
    "repeated by each worker": lambda: DataLoader(Stream(shards=False), 64, num_workers=2),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_loaders_of_other_kinds_give_each_row_once(kind):
    assert_splits_all_rows(validated(LOADERS[kind]()))
    np.testing.assert_array_equal(validated(data_module(TEST, LOADERS[kind]())).y_test, Y)


def test_a_first_query_of_one_document_does_not_hide_that_the_batches_are_lists():
    ends = np.cumsum([1, 5, 7, 11] * 6)
    queries = [(X[start:end], Y[start:end]) for start, end in zip([0, *ends], ends, strict=False)]
    callback, qid = validated(DataLoader(queries, 1)), np.searchsorted(ends, range(144), "right")
    assert_same_intervals(callback.intervals, validated(loader(X[:144], Y[:144], qid)).intervals)


def test_batches_that_do_not_reach_a_callback_as_they_are_come_from_a_copy():
    class Fetching(Fixed):
        def validation_step(self, dataloader_iter):
            next(dataloader_iter)

    class Unlabelling(Fixed):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[:1]

    with pytest.warns(UserWarning, match="dataloader_iter"):
        assert_splits_all_rows(validated(CAL, Fetching()))
    assert_splits_all_rows(validated(CAL, Unlabelling()))
    assert_splits_all_rows(validated(CombinedLoader([TRAIN, CAL], "max_size"), dataloader_idx=1))


def test_a_batch_that_cannot_be_read_fails_in_the_sanity_check_and_points_to_the_metric():
    class Idle(Fixed):
        def training_step(self, batch):
            raise AssertionError("training began")

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    for batches in (loader(X), loader(X[:, :4], Y)):
        with pytest.raises(tcpr.InputError, match="RankIntervalMetric"):
            make_trainer(RankIntervalCallback()).fit(Idle(), TRAIN, batches)


def test_a_batch_with_its_own_to_method_is_moved_and_the_original_is_not():
    class Interaction:
        def __init__(self, rows):
            self.columns = {"x": torch.stack(rows)}

        def to(self, device):
            self.columns = {name: part.to(device) for name, part in self.columns.items()}
            return self

    batches, devices = [Interaction(list(X[:4]))], []
    algorithm = tcpr.value_algorithm(
        torch.nn.Linear(5, 1, device="meta"),
        score_fn=lambda _, batch: devices.append(batch.columns["x"].device.type) or torch.zeros(4),
    )
    algorithm(DataLoader(batches, None))
    assert (devices, batches[0].columns["x"].device.type) == (["meta"], "cpu")


def test_the_dataset_that_training_was_split_from_is_not_tested():
    class OneDataset(Staged):
        def setup(self, stage):
            self.held_out = TEST if stage == "test" else DataLoader(EVERYTHING, 64)
            if stage == "fit":
                self.training, self.validation = (
                    DataLoader(part, 64) for part in random_split(EVERYTHING, [128, 128])
                )

    make_trainer(callback := RankIntervalCallback(), max_epochs=1).fit(net(), OneDataset())
    np.testing.assert_array_equal(callback.y_test, POOL.y_test)


def test_a_seeded_shuffle_that_is_made_twice_is_not_used():
    class Reshuffling(Staged):
        order = np.arange(256)

        def setup(self, stage):
            np.random.default_rng(0).shuffle(self.order)
            parts = [DataLoader(Subset(EVERYTHING, self.order[at::3].tolist()), 64) for at in range(3)]
            if stage == "fit":
                self.training, self.validation = parts[:2]
            else:
                self.held_out = parts[2]

    with tcpr.collected_warnings() as advice:
        make_trainer(callback := RankIntervalCallback(), max_epochs=1).fit(net(), Reshuffling())
    assert ("no_other_loader" in codes(advice), len(callback.intervals)) == (True, 42)


def test_the_test_rows_follow_changes_that_training_makes_to_them():
    class Rescaling(type(net())):
        def on_train_epoch_start(self):
            self.trainer.datamodule.held_out.dataset.tensors[1].add_(1)

    data = Staged()
    data.held_out = loader(X, Y.clone())
    data.setup = lambda stage: vars(data).update(training=TRAIN, validation=TEST)
    with tcpr.collected_warnings():
        make_trainer(callback := RankIntervalCallback()).fit(Rescaling(5), data)
    np.testing.assert_array_equal(callback.y_test, Y + 1 + 1)


@pytest.mark.parametrize("convert", [np.array, torch.tensor])
def test_a_copy_keeps_views_and_does_without_what_the_loader_does_not_need(convert):
    class Viewing(Staged):
        def __init__(self):
            super().__init__()
            self.all, self.lock = convert(POOL.y_test), threading.Lock()
            self.tail = self.all[51:]

        def setup(self, stage):
            self.validation = CAL
            if stage == "test":
                self.all += 1
                self.held_out = loader(POOL.X_test[51:], self.tail)

    np.testing.assert_array_equal(validated(data := Viewing()).y_test, POOL.y_test[51:] + 1)
    np.testing.assert_array_equal(data.all, POOL.y_test)


@pytest.mark.parametrize("rows", [(), (CAL, None, TEST)], ids=["own", "given"])
def test_a_cache_that_the_first_step_fills_is_there_for_every_score(rows):
    class Caching(Fixed):
        def forward(self, x):
            return x @ self.cache

        def validation_step(self, batch):
            self.cache = self.layer.weight[0]

    make_trainer(callback := RankIntervalCallback(*rows)).validate(
        Caching(), data_module(CAL, TEST), verbose=False
    )
    assert_same_intervals(callback.intervals, validated(data_module(CAL, TEST)).intervals)


def test_a_cache_that_is_filled_for_each_loader_is_there_for_the_chosen_one():
    class Caching(Fixed):
        def forward(self, x):
            return x @ self.cache

        def validation_step(self, batch, batch_idx, dataloader_idx):
            self.cache = self.layer.weight[0] * dataloader_idx

    assert_splits_all_rows(validated([TEST, CAL], Caching(), dataloader_idx=1))


def test_a_handle_on_state_in_another_process_is_not_copied():
    ours, theirs = multiprocessing.Pipe()
    with ours, theirs, pytest.raises(copies.CannotCopy, match="share its Connection"):
        copies.isolated([ours])
