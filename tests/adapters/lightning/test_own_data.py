"""The callback with no rows, on the trainer's own data."""

import pickle
from dataclasses import dataclass

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, default_collate, random_split

import tcpr_plugins as tcpr
from tcpr_lightning import RankIntervalCallback, RankNet
from tests.adapters.lightning.test_same_scores import seeded
from tests.adapters.lightning.trainers import (
    both_packages,
    lightning_noise,
    loader,
    make_trainer,
    net,
    same_weights,
)
from tests.messages import codes, warns
from tests.test_public_api import private_names
from tests.training.data import POOL, assert_same_intervals, synthetic

pytestmark = lightning_noise
TRAIN, CAL, TEST = (
    loader(POOL.X_train, POOL.y_train),
    loader(*POOL.labelled[:2]),
    loader(*POOL.labelled[2:]),
)


def data_module(validation, test=None, package=pl):
    class Data(package.LightningDataModule):
        def train_dataloader(self):
            return TRAIN

        def val_dataloader(self):
            return validation

    if test is not None:
        Data.test_dataloader = lambda self: test
    return Data()


class Staged(pl.LightningDataModule):
    def setup(self, stage):
        if stage == "fit":
            self.training, self.validation = TRAIN, CAL
        if stage == "test":
            self.held_out = TEST

    def train_dataloader(self):
        return self.training

    def val_dataloader(self):
        return self.validation

    def test_dataloader(self):
        return self.held_out


class OneAttribute(Staged):
    """Its test loader works before it is set up for testing, but on the training rows."""

    def setup(self, stage):
        self.training = self.held_out = TEST if stage == "test" else TRAIN
        self.validation = CAL


@both_packages
def test_validation_calibrates_and_the_test_loader_is_tested(package, capsys):
    model, callback = net(), RankIntervalCallback()
    trainer, data = make_trainer(callback, package=package), data_module(CAL, TEST, package)
    trainer.fit(model, data)
    expected = tcpr.rank_intervals(model, *POOL.unlabelled)
    assert_same_intervals(callback.intervals, expected)
    assert trainer.callback_metrics["tcpr_fcp"] == pytest.approx(expected.evaluate(POOL.y_test).fcp)
    for run in (trainer.validate, trainer.test):
        assert "tcpr_fcp" in run(model, data, verbose=False)[0]
        assert_same_intervals(callback.intervals, expected)
    assert [entry["stage"] for entry in callback.history] == ["fit", "fit", "validate", "test"]
    (said,) = capsys.readouterr().out.splitlines()
    assert "calibrates on the validation loader (150 rows) and tests the test loader (201 rows)" in said


@pytest.mark.parametrize("kind", [Staged, OneAttribute])
@pytest.mark.parametrize("stage", ["fit", "test"])
def test_loaders_that_are_not_set_up_for_this_stage(kind, stage):
    model, callback, data = net(), RankIntervalCallback(), kind()
    with tcpr.collected_warnings():  # Of an untrained model.
        getattr(make_trainer(callback, max_epochs=1), stage)(model, datamodule=data)
        assert_same_intervals(callback.intervals, tcpr.rank_intervals(model, *POOL.unlabelled))
    assert stage == "test" or data.training is TRAIN


def test_plain_loaders_are_split_and_a_later_test_loader_is_tested(capsys):
    model, callback = net(), RankIntervalCallback(seed=3)
    trainer = make_trainer(callback)
    trainer.fit(model, TRAIN, loader(POOL.X_cal, POOL.y_cal, shuffle=True, drop_last=True))
    tested = callback.test_rows
    rest = np.setdiff1d(np.arange(150), tested)
    assert 60 < tested.mean() < 90
    expected = tcpr.rank_intervals(model, POOL.X_cal[rest], POOL.y_cal[rest], POOL.X_cal[tested], seed=3)
    assert_same_intervals(callback.intervals, expected)
    assert capsys.readouterr().out.count("at random: 75 rows calibrate, and 75 rows are tested") == 1
    trainer.test(model, TEST, verbose=False)
    assert_same_intervals(callback.intervals, tcpr.rank_intervals(model, *POOL.unlabelled, seed=3))


def test_a_test_loader_of_the_validation_rows_is_not_tested_against_itself():
    callback = RankIntervalCallback()
    make_trainer(callback).fit(net(), data_module(CAL, loader(POOL.X_cal, POOL.y_cal, batch_size=7)))
    assert len(callback.intervals) == 75


def test_an_unlabelled_test_loader_logs_the_bound():
    trainer = make_trainer(RankIntervalCallback())
    trainer.fit(net(), data_module(CAL, loader(POOL.X_test)))
    assert "tcpr_fcp_bound" in trainer.callback_metrics


def grouped(seed, first_id):
    sizes = np.random.default_rng(seed).integers(4, 12, 40)
    X, y, _ = synthetic(1000)
    rows = slice(500 * seed, 500 * seed + sizes.sum())
    return X[rows], y[rows], np.repeat(first_id + np.arange(40), sizes)


QUERIES = grouped(0, 2**53), grouped(1, 2**60)


@dataclass
class Rows:
    features: torch.Tensor
    relevance: torch.Tensor
    query_id: torch.Tensor


def flat(make):
    return lambda *arrays: loader(*arrays, collate_fn=lambda items: make(*default_collate(items)))


def lists(make, longest_first=False):
    def collate(queries):
        queries = sorted(queries, key=lambda query: -len(query[0]) * longest_first)
        X, y = (pad_sequence([query[at] for query in queries], batch_first=True) for at in (0, 1))
        sizes = torch.tensor([len(query[0]) for query in queries])
        return make(
            X, y, torch.stack([query[2][0] for query in queries]), torch.arange(y.shape[1]) < sizes[:, None]
        )

    def make_loader(X, y, qid):
        queries = [[torch.as_tensor(each[qid == one]) for each in (X, y, qid)] for one in np.unique(qid)]
        return DataLoader(queries, 16, collate_fn=collate)

    return make_loader


class Stream(IterableDataset):
    def __init__(self, *arrays):
        self.arrays = arrays

    def __iter__(self):
        return zip(*self.arrays, strict=True)


def by_label(X, y, qid):
    return [each[y.argsort()] for each in (X, y, qid)]


FORMS = {
    "tuple": (loader, {}),
    "positions": (flat(lambda X, y, qid: (X, qid, y)), {"label_key": -1, "qid_key": 1}),
    "dict": (flat(lambda X, y, qid: {"qid": list(map(str, qid.tolist())), "x": X, "label": y[:, None]}), {}),
    "keys": (
        flat(lambda X, y, qid: {"x": X, "gain": y, "user": qid}),
        {"label_key": "gain", "qid_key": "user"},
    ),
    "nested": (flat(lambda X, y, qid: (X, {"y": y, "qid": qid})), {}),
    "dataclass": (flat(Rows), {}),
    "sorted": (flat(by_label), {}),
    "stream": (lambda *arrays: DataLoader(Stream(*arrays), 64), {}),
    "a query a batch": (
        lambda X, y, qid: DataLoader(
            loader(X, y, qid).dataset,
            batch_sampler=[np.flatnonzero(qid == one) for one in np.unique(qid)[::-1]],
        ),
        {},
    ),
    "padded": (lists(lambda X, y, qid, real: (X, y, real)), {}),
    "padded, longest first": (lists(lambda X, y, qid, real: (X, y, real), longest_first=True), {}),
    "sizes": (lists(lambda X, y, qid, real: {"x": X[real], "y": y[real], "group": real.sum(1)}), {}),
    "padded, mask first": (lists(lambda X, y, qid, real: (X, real, y, qid)), {}),
    "padded dict": (lists(lambda X, y, qid, real: {"x": X, "y": y, "qid": qid, "mask": real.float()}), {}),
    "padding mask": (lists(lambda X, y, qid, real: {"x": X, "y": y, "padding_mask": ~real}), {}),
    "lengths": (lists(lambda X, y, qid, real: (X, y, real.sum(1))), {}),
    "mask_key": (lists(lambda X, y, qid, real: {"x": X, "y": y, "ok": real}), {"mask_key": "ok"}),
    "padded with -1": (lists(lambda X, y, qid, real: (X, y.masked_fill(~real, -1))), {}),
}


class Fixed(pl.LightningModule):
    """A good ranker that has no predict_step."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(5, 1)
        self.layer.weight.data = torch.as_tensor(
            np.linalg.lstsq(POOL.X_train, POOL.y_train - 0.5, None)[0]
        ).float()[None]

    def forward(self, x):
        return self.layer(x)

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        pass


def validated(data, model=None, **options):
    callback = RankIntervalCallback(**options)
    make_trainer(callback).validate(model or Fixed(), data, verbose=False)
    return callback


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_batch_gives_the_intervals_of_the_arrays(form):
    make, options = FORMS[form]
    model, (cal, test) = Fixed(), QUERIES
    if form == "keys":
        options = options | {"score_fn": lambda module, batch: module(batch["x"])}
    callback = validated(data_module(make(*cal), make(*test)), model, top_k=2, **options)
    expected = tcpr.calibrate_queries(model, *cal[:2], qid=cal[2]).predict(test[0], qid=test[2])
    assert_same_intervals(callback.intervals, expected)
    assert callback.history[0]["tcpr_fcp"] == expected.evaluate(test[1]).fcp
    assert callback.history[0]["tcpr_depth"] == tcpr.rerank_depth(model, *cal[:2], qid=cal[2], k=2).depth


@pytest.mark.parametrize("form", ["tuple", "padded"])
def test_one_loader_is_split_by_whole_queries(form):
    model, (X, y, qid) = Fixed(), QUERIES[0]
    callback = validated(FORMS[form][0](X, y, qid), model, bands=(3,), alpha=0.2)
    tested = np.isin(np.arange(len(y)), callback.test_rows)
    assert len(set(qid[tested])) == len(set(qid[~tested])) == 20
    calibrated = tcpr.calibrate_queries(
        model, X[~tested], y[~tested], qid=qid[~tested], bands=(3,), alpha=0.2
    )
    assert_same_intervals(callback.intervals, calibrated.predict(X[tested], qid=qid[tested]))


@pytest.mark.parametrize("third", [np.arange(150), np.ones(150), np.linspace(1, 2, 150)])
def test_row_numbers_and_weights_are_not_taken_for_query_ids(third):
    assert isinstance(validated(loader(POOL.X_cal, POOL.y_cal, third)).intervals, tcpr.RankIntervals)


def test_ids_that_both_loaders_use_are_warned_of():
    (X, y, qid), test = QUERIES
    data = data_module(loader(X, y, qid), loader(*test[:2], test[2] - 2**60 + 2**53))
    with tcpr.collected_warnings() as advice:
        validated(data)
    assert "shared_query_ids" in codes(advice)
    assert isinstance(validated(data, new_queries=True).intervals, tcpr.QueryIntervals)


def test_ids_that_start_again_in_each_batch_are_warned_of():
    make = lists(lambda X, y, qid, real: (X[real], y[real], real.nonzero()[:, 0]))
    with tcpr.collected_warnings() as advice:
        validated(make(*QUERIES[0]))
    assert "ids_restart" in codes(advice)


def test_labels_follow_the_inputs_of_a_module_that_has_two():
    class Towers(Fixed):
        def forward(self, x, offset):
            return self.layer(x)[:, 0] + offset

    rows = loader(POOL.X_cal, np.zeros(150), POOL.y_cal)
    callback = validated(rows, Towers())
    np.testing.assert_array_equal(callback.y_test, POOL.y_cal[callback.test_rows])
    with pytest.raises(tcpr.InputError, match="label_key=2"):
        make_trainer(RankIntervalCallback(rows, None, rows)).validate(Towers(), rows, verbose=False)


@pytest.mark.parametrize("dtype", [torch.bool, torch.float32])
@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1)])
def test_a_module_that_takes_the_mask_gets_it_and_not_the_labels(order, dtype):
    class Listwise(Fixed):
        def forward(self, x, mask):
            return self.layer(x)[..., 0] * mask

    make = lists(lambda X, y, qid, real: [(X, y, real.to(dtype))[at] for at in order])
    model, (cal, test) = Listwise(), QUERIES
    callback = validated(data_module(make(*cal), make(*test)), model)
    np.testing.assert_allclose(
        callback.intervals.scores, tcpr.value_algorithm(model.layer)(test[0]), atol=1e-6
    )
    np.testing.assert_array_equal(callback.y_test, test[1])


@pytest.mark.parametrize("sanity_steps", [0, 2])
def test_a_module_may_get_ready_to_score_as_validation_starts(sanity_steps):
    class Indexing(RankNet):
        def on_validation_epoch_start(self):
            self.offset = 1

        def predict_step(self, batch):
            return self(batch[0]) + self.offset

    trainer = make_trainer(callback := RankIntervalCallback(), num_sanity_val_steps=sanity_steps)
    trainer.fit(Indexing(5, hidden=(16,), lr=0.05), TRAIN, CAL)
    assert len(callback.history) == 2


def test_a_scheduler_that_watches_the_calibration_rows_is_warned_of():
    class Patient(RankNet):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)
            return {"optimizer": optimizer, "lr_scheduler": scheduler, "monitor": "val_loss"}

    with warns("chosen_on_calibration", metric="val_loss"):
        make_trainer(RankIntervalCallback()).fit(Patient(5, hidden=(16,), lr=0.05), TRAIN, CAL)


def test_predict_step_may_want_no_labels_and_may_return_a_dict():
    class Predicting(Fixed):
        forward = None

        def predict_step(self, batch, batch_idx, dataloader_idx=0):
            return {"scores": self.layer(batch) + dataloader_idx, "size": len(batch)}

    model = Predicting()
    for loaders, choice in (([TEST, CAL], 1), ({"a": TEST, "b": CAL}, "b")):
        callback = validated(loaders, model, dataloader_idx=choice)
        expected = tcpr.value_algorithm(model.layer)(POOL.X_cal[callback.test_rows]) + 1
        np.testing.assert_allclose(callback.intervals.scores, expected, atol=1e-6)


X, Y, QID = QUERIES[0]
GRADES = (3 * Y).round().astype(int)
MISTAKES = {
    "cannot find the labels.*label_key": (loader(X), None, {}),
    "label_key='gain'.*'qid', 'x', 'label'": (FORMS["dict"][0](X, Y, QID), None, {"label_key": "gain"}),
    "query ids 'user' are missing": (CAL, None, {"qid_key": "user"}),
    "may be part 1 or part 2": (loader(X, QID, Y), None, {}),
    "label_key=1 or label_key=2": (loader(X, QID, GRADES), None, {}),
    "2 validation loaders.*dataloader_idx=0": ([CAL, CAL], None, {}),
    "dataloader_idx=2 names none": ([CAL, CAL], None, {"dataloader_idx": 2}),
    "2 test loaders.*test_dataloader_idx": (CAL, [TEST, TEST], {}),
    "test loader have none": (loader(X, Y, QID), TEST, {}),
    "the test loader: .*score_fn": (CAL, loader(POOL.X_test[:, :4], POOL.y_test), {}),
    "has no mask": (lists(lambda X, y, qid, real: (X, y))(X, Y, QID), None, {}),
    "lengths or their query ids": (
        lists(lambda X, y, _, real: (X + torch.arange(y.shape[1])[:, None], y, real.sum(1)))(X, Y, QID),
        None,
        {},
    ),
    "y_cal.*NaN": (loader(X, np.where(QID[-1] == QID, np.nan, Y)), TEST, {}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_fail_before_the_first_step(message):
    class Untrainable(Fixed):
        def training_step(self, batch):
            raise AssertionError("training began")

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    validation, test, options = MISTAKES[message]
    # With these settings the trainer has not asked for its validation loader when training starts.
    trainer = make_trainer(RankIntervalCallback(**options), num_sanity_val_steps=0, check_val_every_n_epoch=2)
    with pytest.raises(tcpr.InputError, match=message):
        trainer.fit(Untrainable(), data_module(validation, test))


@pytest.mark.parametrize("options", [{"label_key": 1.5}, {"qid_key": True}, {"y_cal": [1]}, {"alpha": 2}])
def test_bad_options_fail_at_once(options):
    with pytest.raises(tcpr.InputError, match=r"label_key|qid_key|X_cal is None|alpha"):
        RankIntervalCallback(**options)


@pytest.mark.parametrize(
    ("metric", "warnings"), [("val_loss", 1), ("tcpr_fcp", 1), ("train_loss", 0), (None, 0)]
)
def test_choosing_an_epoch_on_the_calibration_rows_is_warned_of_once(metric, warnings, tmp_path):
    watchers = [ModelCheckpoint(tmp_path, monitor=metric), *([EarlyStopping(metric)] if metric else [])]
    with tcpr.collected_warnings() as advice:
        make_trainer(RankIntervalCallback(), *watchers).fit(net(), TRAIN, CAL)
    assert codes(advice).count("chosen_on_calibration") == warnings


def test_choosing_on_another_loader_is_not_warned_of():
    stopping = EarlyStopping("val_loss/dataloader_idx_0")
    make_trainer(RankIntervalCallback(dataloader_idx=1), stopping).fit(net(), TRAIN, [TEST, CAL])


@pytest.mark.parametrize("staged", [False, True])
def test_weights_are_bit_identical_and_a_random_split_is_not_drawn_again(staged):
    class Splitting(Staged):
        def setup(self, stage):
            if stage in ("fit", "test"):
                self.split()

        def split(self):
            parts = random_split(TensorDataset(*map(torch.as_tensor, synthetic(500)[:2])), [200, 150, 150])
            self.training, self.validation, self.held_out = (DataLoader(part, 64, True) for part in parts)

    if not staged:
        Splitting.setup = lambda self, stage: self.split()

    def trained(*callbacks):
        model, data = net(), Splitting()
        seeded(lambda: make_trainer(*callbacks, max_epochs=3).fit(model, data))
        return model, data

    model, data = trained(callback := RankIntervalCallback())
    assert same_weights(model, trained()[0])
    np.testing.assert_array_equal(callback.y_test, data.held_out.dataset[:][1])


@pytest.mark.filterwarnings("ignore:Checkpoint directory .* exists and is not empty")
def test_two_equal_callbacks_resume_their_own_histories(tmp_path):
    def run(epochs, path=None):
        callbacks, saver = [RankIntervalCallback(seed=seed) for seed in (0, 1)], ModelCheckpoint(tmp_path)
        make_trainer(*callbacks, saver, max_epochs=epochs).fit(net(), TRAIN, CAL, ckpt_path=path)
        return [callback.history for callback in callbacks], saver.best_model_path

    whole, _ = run(3)
    _, path = run(2)
    assert {type(key) for key in torch.load(path, weights_only=True)["callbacks"]} == {str}
    assert run(3, path)[0] == whole
    assert whole[0] != whole[1]


def test_rows_that_are_passed_warn_of_unused_ids_and_use_named_ones():
    model, (cal, test) = Fixed(), QUERIES
    for form in ("tuple", "dict", "dataclass", "padded"):
        rows = FORMS[form][0](*cal), None, FORMS[form][0](*test)
        with warns("unused_query_ids"):
            RankIntervalCallback(*rows)
        RankIntervalCallback(*rows, qid_key=False)
    expected = tcpr.calibrate_queries(model, *cal[:2], qid=cal[2]).predict(test[0], qid=test[2])
    padded = FORMS["padded"][0]
    callbacks = [
        RankIntervalCallback(loader(*cal), None, loader(*test), qid_key=2),
        RankIntervalCallback(
            flat(by_label)(*cal), None, flat(by_label)(*test), qid_cal=cal[2], qid_test=test[2]
        ),
        RankIntervalCallback(padded(*cal), cal[1], padded(*test), qid_cal=cal[2], qid_test=test[2]),
    ]
    make_trainer(*callbacks).validate(model, CAL, verbose=False)
    for callback in callbacks:
        assert_same_intervals(callback.intervals, expected)


def test_pickles_name_public_classes_only_and_go_on_working():
    stream = Stream(POOL.X_cal, POOL.y_cal)
    callbacks = [
        RankIntervalCallback(*rows) for rows in ((), POOL.labelled, (CAL, None, TEST), (stream, None, TEST))
    ]
    make_trainer(*callbacks, max_epochs=1).fit(model := net(), data_module(CAL, TEST))
    assert (
        private_names([callbacks, tcpr.value_algorithm(model), tcpr.value_algorithm(model.forward)]) == set()
    )
    twins = pickle.loads(pickle.dumps(callbacks))
    make_trainer(*twins).validate(model, data_module(CAL, TEST), verbose=False)
    for twin in twins:
        assert len(twin.history) == 2
        assert_same_intervals(twin.intervals, callbacks[0].intervals)
