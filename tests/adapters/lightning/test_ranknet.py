import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import rankdata

import tcpr_plugins as tcpr
from tcpr_lightning import RankNet
from tcpr_lightning.ranknet import ordered_pairs
from tests.adapters.lightning.trainers import (
    both_packages,
    fit,
    lightning_noise,
    loader,
    make_trainer,
    same_weights,
)
from tests.training.data import POOL, synthetic

pytestmark = lightning_noise


def identity_net(**options):
    model = RankNet(1, hidden=(), **options)
    torch.nn.init.ones_(model.layers[0].weight)
    return model


@settings(deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2)), max_size=14))
def test_pairs_are_those_of_a_double_loop(rows):
    labels, queries = np.array(rows, dtype=int).reshape(-1, 2).T
    better, worse, total = ordered_pairs(labels, queries, 1000, seed=0)
    expected = [
        (i, j) for i, a in enumerate(rows) for j, b in enumerate(rows) if a[1] == b[1] and a[0] > b[0]
    ]
    assert sorted(zip(better, worse, strict=True)) == expected
    assert total == len(expected)
    better, worse, _ = ordered_pairs(labels, queries, 3, seed=0)
    assert len(better) == min(3, total)
    assert set(zip(better, worse, strict=True)) <= set(expected)


def test_loss_worked_by_hand():
    X, y = torch.tensor([[2.0], [0.0], [1.0], [5.0]]), torch.tensor([1, 0, 1, 0])
    margins = np.array([2, -3, 1, -4])
    step = identity_net().training_step
    assert step((X, y)).item() == pytest.approx(np.log1p(np.exp(-margins)).mean())
    for qid in (torch.tensor([7, 7, 3, 3]), ("b", "b", "a", "a")):
        assert step((X, y, qid)).item() == pytest.approx(np.log1p(np.exp(-margins[[0, 3]])).mean())


def test_a_sample_of_pairs_estimates_the_loss():
    batch = torch.as_tensor(POOL.X_train[:, :1]), torch.as_tensor(POOL.y_train)
    exact, sampled = (identity_net(max_pairs=most).training_step(batch).item() for most in (10**6, 8000))
    assert sampled != exact
    assert sampled == pytest.approx(exact, rel=0.03)


def test_a_batch_of_five_billion_pairs_needs_little_memory():
    X, y, _ = synthetic(100_000)
    model = RankNet(5)
    tracemalloc.start()
    model.training_step((torch.as_tensor(X), torch.as_tensor(y))).backward()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 200e6
    assert model.layers[0].weight.grad.abs().sum() > 0


def test_batches_with_no_pair_leave_the_weights_alone():
    X, y = torch.as_tensor(POOL.X_train[:8]), torch.arange(8.0)
    empty = [(X, torch.ones(8)), (X[:1], y[:1]), (X, y, torch.arange(8))]
    models = RankNet(5), RankNet(5)
    for model, batches in zip(models, ([(X, y)], [(X, y), *empty]), strict=True):
        trainer = make_trainer(max_epochs=1)
        trainer.fit(model, *(torch.utils.data.DataLoader(each, batch_size=None) for each in (batches, empty)))
        assert trainer.callback_metrics["val_loss"] == 0
    assert same_weights(*models)
    assert not same_weights(models[0], RankNet(5))


@pytest.mark.parametrize("seed", [0, 1])
def test_learns_the_papers_data_nearly_as_well_as_the_true_signal(seed):
    X, y, signal = synthetic(4000, seed)
    model = RankNet(5, seed=seed)
    make_trainer(max_epochs=30, limit_val_batches=0).fit(model, loader(X[:1000], y[:1000]))
    learnt, best = (
        np.abs(rankdata(scores[1000:]) - rankdata(y[1000:])).mean()
        for scores in (tcpr.value_algorithm(model)(X), signal)
    )
    assert learnt <= 1.1 * best


@both_packages
def test_trains_and_reloads_under_either_package(package, tmp_path):
    model = RankNet(np.int64(5), hidden=np.array([4, 3]), lr=np.float64(0.01))
    trainer = fit(model, package=package, logger=package.loggers.CSVLogger(tmp_path))
    assert {"train_loss", "val_loss"} <= set(trainer.callback_metrics)
    trainer.save_checkpoint(tmp_path / "net.ckpt")
    assert torch.load(tmp_path / "net.ckpt", weights_only=True)["hyper_parameters"]["hidden"] == (4, 3)
    loaded = RankNet.load_from_checkpoint(tmp_path / "net.ckpt")
    assert loaded.hparams.lr == 0.01
    for twin in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert same_weights(model, twin)
    batches = loader(POOL.X_test, POOL.y_test)
    assert trainer.test(model, batches, verbose=False)[0]["test_loss"] > 0
    np.testing.assert_array_equal(
        torch.cat(trainer.predict(model, batches)), tcpr.value_algorithm(model)(batches)
    )


@both_packages
def test_trains_without_a_validation_loader(package):
    model = RankNet(5)
    make_trainer(package=package, max_epochs=1).fit(model, loader(POOL.X_train, POOL.y_train))
    assert not same_weights(model, RankNet(5))


@pytest.mark.filterwarnings("ignore:.*(jit|TorchScript|torchscript).*deprecated")
def test_exports_to_torchscript():
    model = RankNet(5)
    scripted, eager = (tcpr.value_algorithm(each)(POOL.X_test) for each in (model.to_torchscript(), model))
    np.testing.assert_allclose(scripted, eager, atol=1e-6)


def test_default_is_five_layers_of_ten_from_a_private_generator():
    state = torch.get_rng_state()
    model = RankNet(5)
    assert [layer.out_features for layer in model.layers[::2]] == [10, 10, 10, 10, 10, 1]
    assert torch.equal(state, torch.get_rng_state())
    assert same_weights(model, RankNet(5))
    assert not same_weights(model, RankNet(5, seed=1))
    assert not same_weights(RankNet(5, seed=None), RankNet(5, seed=None))


@pytest.mark.parametrize(
    "options", [{"n_features": 0}, {"hidden": 10}, {"hidden": (3, 0)}, {"lr": -1}, {"max_pairs": 0}]
)
def test_bad_arguments(options):
    with pytest.raises(tcpr.InputError, match=next(iter(options))):
        RankNet(**{"n_features": 5} | options)


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (torch.ones(2, 5), "batch must be"),
        ((torch.ones(2, 4), torch.ones(2)), "5 features"),
        ((torch.ones(2, 5), torch.ones(3)), "y has shape"),
        ((torch.ones(2, 5), torch.tensor([1, torch.nan])), "NaN"),
        ((torch.ones(2, 5), torch.ones(2), torch.ones(1)), "qid has shape"),
    ],
)
def test_bad_batches(batch, message):
    with pytest.raises(tcpr.InputError, match=message):
        RankNet(5).training_step(batch)
