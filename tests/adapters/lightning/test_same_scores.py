"""Our scores against the user's own route, for seeded models, wrappers and forms of input."""

import copy
import pickle
import warnings
from collections import UserDict, namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import lightning.pytorch as pl
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pack_sequence, pad_sequence
from torch.utils.data import DataLoader, TensorDataset, default_collate

import tcpr_plugins as tcpr
from tcpr_lightning import RankIntervalCallback
from tests.adapters.lightning.trainers import fit, lightning_noise, loader, make_trainer, same_weights
from tests.messages import codes, warns
from tests.training.data import POOL

pytestmark = lightning_noise
X = torch.as_tensor(POOL.X_test[:37])
Y = torch.as_tensor(POOL.y_test[:37])


def seeded(make, seed=0):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return make()


def own_route(module, *inputs, **named):
    with torch.no_grad():
        return module.eval()(*inputs, **named).double().numpy().ravel()


def assert_close(scores, expected):
    np.testing.assert_allclose(scores, expected, rtol=1e-5, atol=1e-6)


class Merging(nn.Module):
    """Folds an adapter into its weights for evaluation, as LoRA layers do, and turns its noise off."""

    def __init__(self):
        super().__init__()
        self.base, self.delta = nn.Linear(5, 1), nn.Parameter(100 * torch.randn(1, 5))
        self.merged, self.noise = False, 1.0

    def train(self, mode=True):
        if mode == self.merged:
            self.base.weight.data += -self.delta.data if mode else self.delta.data
        self.merged, self.noise = not mode, float(mode)
        return super().train(mode)

    def forward(self, x):
        return self.base(x) / 100 + self.noise * torch.randn(len(x), 1)


class InPlace(nn.Linear):
    def forward(self, x):
        return super().forward(x.sub_(1))


class Backwards:
    def __iter__(self):
        return iter(range(36, -1, -1))


def layers():
    return nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Tanh(), nn.Linear(8, 1))


MODELS = {"layers": layers, "merging": Merging, "in place": lambda: InPlace(5, 1)}
WRAPPERS = {
    "bare": lambda module: module,
    "nested": nn.Sequential,
    "parallel": nn.DataParallel,
    "bound forward": lambda module: module.forward,
    "bound call": lambda module: module.__call__,
    "pickled": lambda module: pickle.loads(pickle.dumps(tcpr.value_algorithm(module))),
    "score_fn": lambda module: tcpr.value_algorithm(
        module, score_fn=lambda m, batch: m(batch if torch.is_tensor(batch) else batch[0]), batch_size=8
    ),
}
INPUTS = {
    "tensor": X,
    "float64": X.double().numpy(),
    "frame": pd.DataFrame(X.double().numpy()),
    "dataset": TensorDataset(X.double(), Y),
    "shuffled": DataLoader(TensorDataset(X, Y), 8, shuffle=True),
    "own sampler": DataLoader(TensorDataset(X, Y), 8, sampler=Backwards()),
    "own collate": DataLoader(TensorDataset(X, Y), 8, collate_fn=lambda items: default_collate(items)),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("model", MODELS)
def test_every_model_wrapper_and_input_gives_the_modules_own_scores(model, wrapper):
    module = seeded(MODELS[model], seed=len(wrapper))
    untouched, expected = copy.deepcopy(module), own_route(copy.deepcopy(module), X.clone())
    for rows in INPUTS.values():
        assert_close(tcpr.value_algorithm(WRAPPERS[wrapper](module))(rows), expected)
    assert same_weights(module, untouched)
    assert all(part.training for part in module.modules())
    assert getattr(module, "noise", 1) == 1
    np.testing.assert_array_equal(X, POOL.X_test[:37])


@pytest.mark.parametrize("kind", ["script", "trace", "frozen", "quantised", "exported"])
def test_converted_modules_take_float64_rows(kind):
    module = seeded(layers).eval()
    with warnings.catch_warnings(action="ignore"):  # Torch is phasing some of these out.
        converted = {
            "script": lambda: torch.jit.script(module),
            "trace": lambda: torch.jit.trace(module, X),
            "frozen": lambda: torch.jit.freeze(torch.jit.script(module)),
            "quantised": lambda: torch.ao.quantization.quantize_dynamic(module),
            "exported": lambda: torch.export.export(module, (X,)).module(),
        }[kind]()
        assert_close(tcpr.value_algorithm(converted)(X.double().numpy()), converted(X).detach().ravel())


@pytest.mark.parametrize(
    "convert", [np.asarray, pd.DataFrame, torch.as_tensor, lambda rows: DataLoader(rows, 4)]
)
def test_large_ids_among_floats_are_not_rounded(convert):
    class LastDigit(nn.Linear):
        def forward(self, x):
            return x[:, 0] % 10 + 0 * super().forward(x[:, 1:].float())[:, 0]

    rows = np.column_stack([10.0**9 + np.arange(10), np.ones(10)])
    assert tcpr.value_algorithm(LastDigit(1, 1))(convert(rows)).tolist() == list(range(10))


@dataclass(frozen=True)
class Frozen:
    user: torch.Tensor
    item: torch.Tensor
    label: torch.Tensor


class Encoding(UserDict):
    def doubled(self):
        return 2 * self["user"]


class Towers(nn.Linear):
    def forward(self, user, item):
        return super().forward(user) - item


Named = namedtuple("Named", ["item", "user", "label"])
BATCHES = {
    "tuple": lambda user, item, label: (user, item, label),
    "nested tuple": lambda user, item, label: ((user, item), label),
    "dict and label": lambda user, item, label: ({"item": item, "user": user}, label),
    "dict": dict,
    "own mapping": Encoding,
    "named tuple": Named,
    "dataclass": Frozen,
    "object": SimpleNamespace,
}


@pytest.mark.parametrize("kind", BATCHES)
def test_several_inputs_in_any_batch_and_its_type_is_kept(kind):
    def collate(items):
        user, item, label = default_collate(items)
        return BATCHES[kind](user=user, item=item, label=label)

    module, types = seeded(lambda: Towers(5, 1)), []
    rows = DataLoader(TensorDataset(X.double(), X[:, :1].double(), Y), 8, collate_fn=collate)
    assert_close(tcpr.value_algorithm(module)(rows), own_route(module, X, X[:, :1]))
    noting = tcpr.value_algorithm(
        module, score_fn=lambda _, batch: types.append(type(batch)) or torch.ones(8)
    )
    noting(DataLoader(rows.dataset, 8, sampler=range(8), collate_fn=collate))
    assert types == [type(next(iter(rows)))]


def test_a_dict_of_columns_and_a_model_that_returns_its_loss_when_given_labels():
    class Encoder(nn.Module):
        def forward(self, ids=None, attention_mask=None, labels=None):
            logits = (ids * attention_mask).sum(1, keepdim=True)
            return {"logits": logits} if labels is None else logits.sum()

    columns = {"ids": np.arange(12).reshape(6, 2), "attention_mask": np.tri(6, 2), "labels": np.ones(6)}
    assert tcpr.value_algorithm(Encoder(), batch_size=4)(columns).tolist() == [0, 5, 9, 13, 17, 21]


def test_an_optional_input_that_may_be_in_the_batch_is_warned_of():
    class Masked(nn.Module):
        def forward(self, x, mask=None):
            return (x if mask is None else x * mask).sum(1)

    tcpr.value_algorithm(Masked())(loader(X, Y))
    with pytest.warns(tcpr.CalibrationWarning, match=r"given no 'mask'.*module\(batch\[0\], batch\[2\]\)"):
        tcpr.value_algorithm(Masked())(loader(X, Y, X > -9))
    with warns("unused_input", parameter="mask"):
        tcpr.value_algorithm(Masked())({"x": X, "item_mask": X > 0})


@pytest.mark.parametrize("count", [1, 2, 3, 6])
def test_text_pairs_reach_the_module_whole_however_it_takes_them(count):
    class OfPairs(nn.Module):
        def forward(self, pairs):
            return torch.tensor([len(document) - len(query) for query, document in pairs])

    class OfColumns(nn.Module):
        def forward(self, queries, documents):
            return OfPairs()(zip(queries, documents, strict=True))

    pairs = [("q" * (row + 1), "d" * 3 * (row + 1)) for row in range(count)]
    algorithms = [
        tcpr.value_algorithm(OfPairs(), batch_size=4),
        tcpr.value_algorithm(OfColumns(), batch_size=4),
        tcpr.value_algorithm(OfPairs(), batch_size=4, score_fn=lambda module, batch: module(batch)),
        tcpr.value_algorithm(OfColumns(), batch_size=4, score_fn=lambda module, batch: module(*batch)),
    ]
    for algorithm in algorithms:
        for rows in (pairs, pd.DataFrame(pairs), np.array(pairs)):
            assert algorithm(rows).tolist() == [2 * (row + 1) for row in range(count)]


def test_a_module_is_never_silently_given_the_queries_without_their_documents():
    class OfTexts(nn.Module):
        def forward(self, texts):
            return torch.tensor([len(text) for text in texts])

    algorithm = tcpr.value_algorithm(OfTexts())
    with pytest.raises(tcpr.InputError, match=r"module\(list\(zip\(batch\[0\], batch\[1\]"):
        algorithm(DataLoader([("a query", "its document")] * 5, 5))
    for batch_size in (2, 5):  # A second column of single words may be ids or labels.
        with warns("first_texts_only"):
            scores = algorithm(DataLoader([("a" * size, f"doc{size}") for size in range(5)], batch_size))
        assert scores.tolist() == [0, 1, 2, 3, 4]


SEQUENCES = seeded(
    lambda: [(torch.randn(length), length % 2) for length in torch.randint(1, 9, (37,)).tolist()]
)


def longest_first(items):
    items.sort(key=lambda item: -len(item[0]))
    return [values for values, _ in items], torch.tensor([label for _, label in items])


def padded(items, **options):
    values, labels = longest_first(items)
    return pad_sequence(values, **{"batch_first": True} | options), labels


def packed(items):
    return pack_sequence([values[:, None] for values in longest_first(items)[0]])


COLLATIONS = {
    "padded": (padded, lambda batch: batch[0].sum(1)),
    "no labels": (lambda items: padded(items)[0], lambda batch: batch.sum(1)),
    "padded with 9": (lambda items: padded(items, padding_value=9.0), lambda b: (b[0] * (b[0] != 9)).sum(1)),
    "time first": (lambda items: padded(items, batch_first=False), lambda batch: batch[0].sum(0)),
    "packed": (packed, lambda batch: torch.nn.utils.rnn.pad_packed_sequence(batch)[0].sum((0, 2))),
    "ragged": (longest_first, lambda batch: torch.stack([values.sum() for values in batch[0]])),
    "shuffled": (
        lambda items: pad_sequence([items[at][0] for at in torch.randperm(len(items))], batch_first=True),
        lambda batch: batch.sum(1),
    ),
}


@pytest.mark.parametrize("batch_size", [2, 8])
@pytest.mark.parametrize("kind", COLLATIONS)
def test_scores_follow_the_dataset_behind_a_collate_fn_that_reorders(kind, batch_size):
    collate, total = COLLATIONS[kind]
    algorithm = tcpr.value_algorithm(nn.Identity(), score_fn=lambda _, batch: total(batch))
    with warns("collate_reorders"):
        scores = algorithm(DataLoader(SEQUENCES, batch_size, collate_fn=collate))
    assert_close(scores, [values.sum() for values, _ in SEQUENCES])


def test_whole_lists_that_are_joined_longest_first_keep_their_rows():
    rows = DataLoader(SEQUENCES, 8, collate_fn=lambda items: torch.cat(longest_first(items)[0]))
    with warns("collate_reorders"):
        assert_close(tcpr.value_algorithm(nn.Identity())(rows), torch.cat([each for each, _ in SEQUENCES]))


def test_a_collate_fn_that_keeps_the_order_is_not_warned_of():
    def collate(items):
        values = pad_sequence([each[:, None] for each, _ in items], batch_first=True)
        return pack_padded_sequence(values, [len(each) for each, _ in items], True, enforce_sorted=False)

    algorithm = tcpr.value_algorithm(nn.Identity(), score_fn=lambda _, batch: COLLATIONS["packed"][1](batch))
    assert_close(
        algorithm(DataLoader(SEQUENCES, 8, collate_fn=collate)), [each.sum() for each, _ in SEQUENCES]
    )


@pytest.mark.parametrize("labelled", [False, True])
def test_a_reordering_that_cannot_be_traced_is_refused(labelled):
    def collate(items):
        values, labels = default_collate(sorted(items, key=lambda item: item[0][0]))
        return (values - values.mean(0), labels > 0.5)[: 1 + labelled]

    with pytest.raises(tcpr.InputError, match="cannot be traced"):
        tcpr.value_algorithm(nn.Linear(5, 1))(DataLoader(TensorDataset(X, Y), 8, collate_fn=collate))


def test_lists_whose_sampler_cannot_be_traced_are_scored_in_the_order_of_the_dataset():
    lists = [{"items": X[start : start + 4], "grades": Y[start : start + 4]} for start in range(0, 36, 4)]
    batches = DataLoader(lists, batch_sampler=[[7, 2, 5], [8, 0, 3], [6, 4, 1]])
    module = nn.Linear(5, 1)
    algorithm = tcpr.value_algorithm(module, score_fn=lambda net, batch: net(batch["items"])[:, :3].flatten())
    assert_close(algorithm(batches), own_route(module, X[:36].reshape(9, 4, 5)[:, :3]))


def test_averaged_weights_take_the_inputs_that_their_module_does():
    module = torch.optim.swa_utils.AveragedModel(nn.Bilinear(5, 5, 1))
    assert_close(tcpr.value_algorithm(module)(loader(X, -X, Y)), own_route(module, X, -X))


def test_the_score_fn_that_is_shown_hands_over_no_labels():
    with pytest.raises(tcpr.InputError, match=r"module\(batch\['a'\]\)\.$"):
        tcpr.value_algorithm(nn.Linear(5, 1))(DataLoader([{"label": 1, "a": row, "b": row} for row in X], 8))


def test_a_samplers_batches_are_kept_in_any_order_and_a_repeated_one_counts_once():
    class Centred(nn.Module):
        def forward(self, x):
            return x[:, 0] - x[:, 0].mean()

    queries = [list(range(36, 20, -1)), list(range(0, 21, 2)), list(range(1, 21, 2))]
    expected = np.empty(37)
    for rows in queries:
        expected[rows] = Centred()(X[rows])
    rows = DataLoader(TensorDataset(X), batch_sampler=[*queries, queries[0]])
    assert_close(tcpr.value_algorithm(Centred())(rows), expected)


@pytest.mark.parametrize("telling", ["mask", "padding", "lengths", "score_fn"])
def test_padded_lists_give_their_real_items(telling):
    sizes = torch.tensor([3, 6, 1, 6, 4, 2])
    real, module = torch.arange(6) < sizes[:, None], seeded(lambda: nn.Linear(5, 1))
    lists = X[:36].reshape(6, 6, 5) * real[..., None]
    rows = loader(lists, {"padding": ~real, "lengths": sizes}.get(telling, real), batch_size=4)
    options = {"score_fn": lambda m, batch: m(batch[0])[batch[1]]} if telling == "score_fn" else {}
    assert_close(tcpr.value_algorithm(module, **options)(rows), own_route(module, lists[real]))


def test_a_method_gets_the_rows_as_they_are_in_evaluation_mode():
    class OfFrames(nn.Dropout):
        def predict(self, frame):
            return self(torch.tensor(frame["a"].to_numpy()))

    assert tcpr.value_algorithm(OfFrames().predict)(pd.DataFrame({"a": [1.0] * 30})).tolist() == [1] * 30


class Plain(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = seeded(lambda: nn.Linear(5, 1))

    def forward(self, x):
        return self.layer(x + torch.zeros(5))[:, 0]  # Zeros in the default dtype, which a precision may set.

    def training_step(self, batch):
        return (self(batch[0]) - batch[1]).square().mean()

    def validation_step(self, batch):
        pass

    def predict_step(self, batch):
        return self(batch[0])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05)


class Before(Plain):
    def on_before_batch_transfer(self, batch, dataloader_idx):
        return batch[0].flip(1), batch[1]


class During(Plain):
    def transfer_batch_to_device(self, batch, device, dataloader_idx):
        return batch[0].abs_(), batch[1]


class After(Plain):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] + (torch.rand(()) if self.trainer.training else batch[0].roll(1, 1)), batch[1]


class Distance(Plain):
    def predict_step(self, batch, batch_idx):
        return -self(batch[0])


def predicted(trainer, module, rows):
    return torch.cat(trainer.predict(module, rows)).double().numpy()


CAL, TEST = loader(POOL.X_cal, POOL.y_cal), loader(POOL.X_test, POOL.y_test)


class Data(pl.LightningDataModule):
    def train_dataloader(self):
        return loader(POOL.X_train, POOL.y_train)

    def val_dataloader(self):
        return CAL

    def test_dataloader(self):
        return TEST

    predict_dataloader = test_dataloader


@pytest.mark.filterwarnings("ignore:You have overridden")
@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-true", "bf16-mixed"])
@pytest.mark.parametrize("kind", [Plain, Before, During, After])
def test_both_kinds_of_callback_score_as_trainer_predict(kind, precision):
    module, own, given = kind(), RankIntervalCallback(), RankIntervalCallback(CAL, None, TEST)
    trainer = make_trainer(own, given, precision=precision, max_epochs=1)
    with tcpr.collected_warnings():  # Of ties, in 16 bits.
        trainer.fit(module, Data())
    expected = predicted(trainer, module, TEST)
    np.testing.assert_array_equal(own.intervals.scores, expected)
    np.testing.assert_array_equal(own.y_test, POOL.y_test)
    if precision == "bf16-mixed":  # Rows that are passed are scored in the weights' own 32 bits.
        expected = predicted(make_trainer(), module, TEST)
    np.testing.assert_array_equal(given.intervals.scores, expected)
    if precision != "bf16-true":
        assert_close(tcpr.value_algorithm(module)(TEST), expected)


def test_a_data_modules_hook_is_used_by_the_callback_and_warned_of_elsewhere():
    class Scaling(Data):
        on_before_batch_transfer = Before.on_before_batch_transfer

    module, callback = Plain(), RankIntervalCallback()
    trainer = make_trainer(callback, max_epochs=1)
    trainer.fit(module, Scaling())
    assert_close(callback.intervals.scores, torch.cat(trainer.predict(module, Scaling())))
    with warns("data_hooks_skipped"):
        tcpr.value_algorithm(module)(TEST)


def test_hooks_that_cannot_be_honoured_are_not_passed_over_in_silence():
    class Sorting(Plain):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [2 * part[batch[0][:, 0].argsort()] for part in batch]

    class Weighting(Plain):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            rows, weights = batch
            return rows * weights[:, None], weights

    with warns("hooks_skipped"):
        fit(Before(), RankIntervalCallback(*POOL.labelled), max_epochs=1)
    with warns("hook_needs_trainer"):
        tcpr.value_algorithm(After())(TEST)
    with pytest.raises(tcpr.InputError, match="X_test: on_before_batch_transfer fails"):
        fit(Weighting(), RankIntervalCallback(CAL, None, loader(POOL.X_test)))
    with pytest.raises(tcpr.InputError, match="moves or drops the rows"):
        fit(Sorting(), RankIntervalCallback(CAL, None, TEST))
    with pytest.raises(tcpr.InputError, match="moves or drops the rows"):
        tcpr.value_algorithm(Sorting())(loader(POOL.X_test))


@pytest.mark.parametrize("batches", [loader(X), DataLoader(X, 8), DataLoader([{"x": row} for row in X], 8)])
def test_hooks_that_want_labels_serve_unlabelled_batches(batches):
    class Scaling(Plain):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            if isinstance(batch, dict):
                return {"x": batch["x"] ** 3, "y": batch["y"].float()}
            return batch[0] ** 3, batch[1].float()

    module = Scaling()
    assert_close(tcpr.value_algorithm(module)(batches), own_route(module, X**3))


HARMLESS_HOOKS = {
    "sorts": lambda batch: [part[batch[0][:, 0].argsort()] for part in batch],
    "drops": lambda batch: [part[batch[0][:, 0] > batch[0][:, 0].min()] for part in batch],
    "flips the labels": lambda batch: [batch[0], *(1 - part for part in batch[1:])],
}


@pytest.mark.parametrize("hook", HARMLESS_HOOKS)
@pytest.mark.parametrize("parts", [1, 2])
def test_hooks_that_change_no_input_leave_each_row_its_score(hook, parts):
    class Hooked(Plain):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return HARMLESS_HOOKS[hook](batch)

    module, batches = Hooked(), loader(*(X, torch.arange(37) % 2)[:parts], batch_size=8)
    assert_close(tcpr.value_algorithm(module)(batches), own_route(module, X))


def test_a_predict_step_that_contradicts_forward():
    module, own = Distance(), RankIntervalCallback()
    trainer = make_trainer(own, RankIntervalCallback(CAL, None, TEST), max_epochs=1)
    with tcpr.collected_warnings() as caught:
        trainer.fit(module, Data())
    assert codes(caught).count("step_differs") == 1
    expected = predicted(trainer, module, TEST)
    assert_close(own.intervals.scores, expected)
    assert_close(tcpr.value_algorithm(module.predict_step)(TEST), expected)
    assert_close(tcpr.value_algorithm(module.predict_step)(POOL.X_test), expected)
    assert_close(tcpr.value_algorithm(module.forward)(TEST), -expected)
    with warns("step_differs"):
        assert_close(tcpr.value_algorithm(module)(TEST), -expected)


@pytest.mark.skipif(not hasattr(pl.callbacks, "WeightAveraging"), reason="needs Lightning 2.6")
def test_averaged_weights_are_reported_whatever_the_order_of_the_callbacks():
    ours = [RankIntervalCallback(*rows) for rows in ((), POOL.labelled, (), POOL.labelled)]
    averaging = pl.callbacks.WeightAveraging(avg_fn=torch.optim.swa_utils.get_ema_avg_fn(0.5))
    make_trainer(*ours[:2], averaging, *ours[2:]).fit(module := Plain(), Data())
    for callback in ours:
        assert_close(callback.intervals.scores, own_route(module, torch.as_tensor(POOL.X_test)))
