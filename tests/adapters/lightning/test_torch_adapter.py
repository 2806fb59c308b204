import pickle
import random
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from scipy import sparse
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from torch import nn
from torch.utils import data

import tcpr_plugins as tcpr
from tests.processes import run_code
from tests.training.data import POOL

X = POOL.X_test[:23]
NAMES = list("abcde")
ROWS = data.TensorDataset(torch.as_tensor(X), torch.arange(23))
NET = nn.Sequential(nn.Linear(5, 4), nn.Dropout(), nn.Tanh(), nn.Linear(4, 1))
EXPECTED = NET[3](NET[0](torch.as_tensor(X)).tanh()).detach().numpy()[:, 0]


class Stream(data.IterableDataset):
    def __init__(self, shuffle=False):
        self.shuffle = shuffle

    def __iter__(self):
        return (ROWS[row] for row in (torch.randperm(23) if self.shuffle else range(23)))


class Buckets:
    def __iter__(self):
        return iter([range(22, 9, -1), range(10)])


def assert_scores(scores, expected=EXPECTED):
    assert scores.dtype == np.float64
    np.testing.assert_allclose(scores, expected, atol=1e-6)


CONTAINERS = {
    "float64": X.astype(np.float64),
    "big-endian": X.astype(">f4"),
    "negative stride": X[::-1].copy()[::-1],
    "tensor": torch.tensor(X, requires_grad=True),
    "lists": X.tolist(),
    "list of tensors": list(torch.as_tensor(X)),
    "pandas": pd.DataFrame(X),
    "nullable pandas": pd.DataFrame(X).astype("Float64"),
    "polars": pl.DataFrame(X),
    "arrow": pa.table(dict(zip(NAMES, X.T, strict=True))),
    "sparse": sparse.coo_array(X),
    "dataset": ROWS,
    "stream": Stream(),
    "stream that drops": data.DataLoader(Stream(), batch_size=5, drop_last=True),
    "shuffling": data.DataLoader(ROWS, batch_size=5, shuffle=True, drop_last=True),
    "sharding": data.DataLoader(ROWS, 5, sampler=data.DistributedSampler(ROWS, num_replicas=2, rank=1)),
    "custom batches": data.DataLoader(ROWS, batch_sampler=Buckets()),
    "batches as the sampler": data.DataLoader(
        ROWS, batch_size=None, sampler=data.BatchSampler(data.RandomSampler(ROWS), 5, drop_last=True)
    ),
    "ready batches": data.DataLoader(list(torch.as_tensor(X).split(5)), batch_size=None, shuffle=True),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_is_scored_in_row_order(kind):
    assert_scores(tcpr.value_algorithm(NET, batch_size=11)(CONTAINERS[kind]))


def test_a_subset_sampler_keeps_the_order_of_its_indices():
    sampler = data.SubsetRandomSampler([9, 2, 14, 5, 1])
    for each in (sampler, DistributedSamplerWrapper(sampler, num_replicas=2, rank=0)):
        assert_scores(
            tcpr.value_algorithm(NET)(data.DataLoader(ROWS, 2, sampler=each)), EXPECTED[sampler.indices]
        )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (Stream(shuffle=True), "another order"),
        (data.DataLoader(ROWS, sampler=data.WeightedRandomSampler([1.0] * 23, 5)), "leaves rows out"),
        (pd.DataFrame({"a": ["x"]}), "rows of numbers"),
        (np.ma.masked_less(X, 0), "masked"),
        (3.0, "single value"),
    ],
)
def test_rows_that_cannot_be_matched_to_scores_are_refused(rows, message):
    with pytest.raises(tcpr.InputError, match=message):
        tcpr.value_algorithm(NET)(rows)


def test_feature_names_pick_the_columns():
    frame = pd.DataFrame(X, columns=NAMES)[NAMES[::-1]]
    assert_scores(tcpr.value_algorithm(NET, feature_names=NAMES)(frame))


def test_batches_run_without_gradients_and_modes_are_restored_even_on_failure():
    net = nn.Sequential(nn.BatchNorm1d(5).eval(), nn.BatchNorm1d(5), nn.Linear(5, 1))
    modes, calls = [part.training for part in net.modules()], []
    net.register_forward_hook(lambda _, x, out: calls.append((len(out), out.requires_grad, net[1].training)))
    tcpr.value_algorithm(net, batch_size=11)(X)
    assert calls == [(11, False, False), (11, False, False), (1, False, False)]
    with pytest.raises(RuntimeError):
        tcpr.value_algorithm(net)(X[:, :3])
    assert [part.training for part in net.modules()] == modes


def test_global_generators_the_loader_and_the_input_are_untouched():
    def noisy(module, batch):
        return batch[0].relu_().sum(1) + torch.rand(()) + random.random() + np.random.rand()  # noqa: NPY002

    generator, rows = torch.Generator(), X.copy()

    def states():
        numpy_state = np.random.get_state()  # noqa: NPY002
        return (
            torch.get_rng_state().tolist(),
            generator.get_state().tolist(),
            random.getstate(),
            numpy_state[2],
        )

    before = states()
    tcpr.value_algorithm(NET, score_fn=noisy)(data.DataLoader(ROWS, 5, shuffle=True, generator=generator))
    tcpr.value_algorithm(nn.Sequential(nn.ReLU(inplace=True), NET))(rows)
    assert states() == before
    np.testing.assert_array_equal(rows, POOL.X_test[:23])


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_input_takes_the_modules_dtype(dtype):
    net = nn.Linear(5, 1).to(dtype)
    assert_scores(tcpr.value_algorithm(net)(X), net(torch.as_tensor(X).to(dtype)).detach().double()[:, 0])


def test_input_goes_to_the_modules_device():
    devices = []

    def score_fn(module, batch):
        devices.append(batch.device.type)
        return torch.zeros(len(batch))

    tcpr.value_algorithm(nn.Linear(5, 1, device="meta"), score_fn=score_fn)(X)
    assert devices == ["meta"]


def test_texts_reach_the_module_as_a_list():
    class Length(nn.Module):
        def forward(self, texts):
            return torch.tensor([len(text) for text in texts])

    assert_scores(tcpr.value_algorithm(Length(), batch_size=2)(["one", "three", "four"]), [3, 5, 4])


def test_integers_serve_as_ids_or_as_features():
    table, counts = nn.Embedding(4, 1), np.arange(10).reshape(2, 5)
    assert_scores(tcpr.value_algorithm(table)(np.int16([3, 0])), table.weight.detach()[[3, 0], 0])
    assert_scores(tcpr.value_algorithm(NET)(counts), tcpr.value_algorithm(NET)(counts.astype(float)))


@pytest.mark.parametrize("module", [nn.Linear(5, 2), nn.Flatten(0), nn.LSTM(5, 1), nn.Module()])
def test_a_module_without_one_score_a_row_is_pointed_to_score_fn(module):
    with pytest.raises(tcpr.InputError, match="score_fn"):
        tcpr.value_algorithm(module)(X)


@pytest.mark.parametrize("options", [{"batch_size": 0}, {"score_fn": 1}, {"feature_names": "a"}, {"size": 1}])
def test_bad_options(options):
    with pytest.raises(tcpr.InputError, match=next(iter(options))):
        tcpr.value_algorithm(NET, **options)


def test_keeps_the_rules_for_adapters():
    tcpr.check_adapter(NET, X, EXPECTED, tolerance=1e-5)
    tcpr.check_adapter(NET, pd.DataFrame(X, columns=NAMES), EXPECTED, tolerance=1e-5, feature_names=NAMES)


def test_the_function_pickles():
    assert_scores(pickle.loads(pickle.dumps(tcpr.value_algorithm(NET)))(X))


def test_frameworks_are_imported_on_first_use_and_torch_alone_is_enough():
    script = """
import sys
import time
from concurrent.futures import ThreadPoolExecutor
import tcpr_plugins as tcpr, tcpr_lightning, tcpr_lightgbm, tcpr_xgboost
tcpr.value_algorithm(sum)
frameworks = {"lightning", "pytorch_lightning", "lightgbm", "xgboost"}
assert not {"torch", *frameworks} & set(sys.modules)
sys.modules.update(dict.fromkeys(frameworks))
import torch
assert tcpr.value_algorithm(torch.nn.Identity())([2.0, 1.0]).tolist() == [2, 1]
for package in (tcpr_lightning, tcpr_lightgbm, tcpr_xgboost):
    try:
        package.RankIntervalCallback
    except ImportError as error:
        assert isinstance(error.__cause__, ImportError)
        print(error)
"""
    printed = run_code(script)
    for extra in ("lightning", "lightgbm", "xgboost"):
        assert f"tcpr-plugins[{extra}]" in printed


def test_a_pool_level_module_sees_all_the_rows_at_once():
    shares = tcpr.value_algorithm(nn.Softmax(dim=0), pool_level=True)(torch.zeros(3000, 1))
    assert shares.sum() == pytest.approx(1)


def test_a_record_batch_is_matched_by_name():
    backwards = pa.RecordBatch.from_pandas(pd.DataFrame(X, columns=NAMES)[NAMES[::-1]])
    assert_scores(tcpr.value_algorithm(NET, feature_names=NAMES)(backwards))


class Centred(nn.Module):
    def forward(self, rows):
        return rows[:, 0] - rows[:, 0].mean()


def test_a_pool_level_module_still_gets_its_pipelines_transformers():
    pipeline = Pipeline([("negate", FunctionTransformer(np.negative)), ("module", Centred())])
    scores = tcpr.value_algorithm(pipeline, pool_level=True, batch_size=4)(X)
    assert_scores(scores, X[:, 0].mean() - X[:, 0])


def test_a_pool_level_teacher_gets_each_query_in_one_call():
    rows = POOL.X_test[:60]
    teacher = tcpr.value_algorithm(Centred(), pool_level=True, batch_size=4)
    calibrator = tcpr.DistillationCalibrator(teacher, rows, budget=20, group=[10] * 6)
    sampled = rows[calibrator.sampled, 0].reshape(2, 10)
    assert_scores(calibrator.teacher_scores, (sampled - sampled.mean(axis=1, keepdims=True)).ravel())


def test_threads_do_not_switch_dropout_back_on_for_each_other():
    class Slow(nn.Dropout):
        def forward(self, rows):
            time.sleep(0.002)
            return super().forward(rows)[:, 0]

    algorithm = tcpr.value_algorithm(module := Slow(), batch_size=4)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda size: algorithm(np.ones((size, 1))), [4, 40, 12] * 3))
    assert (np.concatenate(found) == 1).all()
    assert module.training
