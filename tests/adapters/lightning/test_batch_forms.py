"""Batches and steps as users write them, on the trainer's own data."""

from functools import partial

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, default_collate

import tcpr_plugins as tcpr
from tcpr_lightning import RankIntervalCallback
from tests.adapters.lightning.test_own_data import CAL, TEST, TRAIN, data_module, net
from tests.adapters.lightning.trainers import lightning_noise, loader, make_trainer
from tests.messages import warns

pytestmark = lightning_noise
X = torch.randn(400, 3, generator=torch.Generator().manual_seed(0))
Y, QID = X[:, 0] + 0.3 * X[:, 1], torch.arange(400) // 10


class FirstColumn(pl.LightningModule):
    def forward(self, rows):
        return rows[..., 0]

    def validation_step(self, batch, batch_idx):
        pass


def validated(module, batches, **options):
    callback = RankIntervalCallback(**options)
    make_trainer(callback).validate(module, batches, verbose=False)
    return callback


def assert_ranked_within_queries(callback):
    assert isinstance(callback.intervals, tcpr.QueryIntervals)
    np.testing.assert_array_equal(callback.intervals.scores, X[callback.test_rows, 0])
    np.testing.assert_array_equal(callback.y_test, Y[callback.test_rows])
    assert callback.intervals.upper.max() == 10


@pytest.mark.parametrize("names", [("X", "Y", "QID"), ("features", "Label", "queryId")])
def test_dicts_with_other_spellings_and_other_parts(names):
    rows = [dict(zip(names, row, strict=True), docno="d", weight=1.0) for row in zip(X, Y, QID, strict=True)]
    assert_ranked_within_queries(validated(FirstColumn(), DataLoader(rows, 64)))


@pytest.mark.parametrize(
    "output",
    [lambda scores, y, qid: (scores, y), lambda scores, y, qid: (qid, y, scores)],
    ids=["first", "last"],
)
def test_a_predict_step_that_hands_back_labels_with_its_scores(output):
    class Echoing(FirstColumn):
        def predict_step(self, batch, batch_idx):
            return output(self(batch[0]), *batch[1:])

    assert_ranked_within_queries(validated(Echoing(), loader(X, Y, QID)))


@pytest.mark.parametrize("ids", [torch.arange(400), torch.arange(400) % 10], ids=["documents", "positions"])
def test_the_ids_of_the_items_in_lists_are_not_query_ids(ids):
    lists = loader(X.reshape(40, 10, 3), Y.reshape(40, 10), ids.reshape(40, 10), batch_size=8)
    assert_ranked_within_queries(validated(FirstColumn(), lists))


def test_whole_weights_are_not_query_ids():
    with warns("weights_or_ids"):
        callback = validated(FirstColumn(), loader(X, Y, 1 + torch.arange(400) % 3))
    assert isinstance(callback.intervals, tcpr.RankIntervals)


def test_features_that_are_taken_for_labels_ask_for_label_key():
    class IdsFirst(FirstColumn):
        def predict_step(self, batch, batch_idx):
            return self(batch[1])

    with pytest.raises(tcpr.InputError, match="name them with label_key"):
        validated(IdsFirst(), loader(QID, X, Y))
    assert_ranked_within_queries(validated(IdsFirst(), loader(QID, X, Y), label_key=2, qid_key=0))


def test_calibrating_on_the_training_rows_is_warned_of_once():
    with warns("trained_on_calibration") as caught:
        make_trainer(RankIntervalCallback()).fit(net(), data_module(TRAIN, TEST))
    assert len(caught) == 1
    make_trainer(RankIntervalCallback()).fit(net(), data_module(CAL, TEST))


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support", "ignore:Sparse invariant checks")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr], ids=str)
def test_sparse_batches_keep_their_rows_and_labels(layout):
    class OfSparseRows(FirstColumn):
        def forward(self, rows):
            return rows.to_dense()[:, 0]

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch

    def sorted_and_sparse(items):
        rows, *others = default_collate(sorted(items, key=lambda item: item[0][1]))
        return rows.to_sparse(layout=layout), *others

    batches = loader(X, Y, QID, collate_fn=sorted_and_sparse)
    assert_ranked_within_queries(validated(OfSparseRows(), batches))
    with warns("collate_reorders"):
        scores = tcpr.value_algorithm(OfSparseRows())(loader(X, collate_fn=sorted_and_sparse))
    np.testing.assert_array_equal(scores, X[:, 0])


def test_a_predict_step_that_gathers_its_outputs_gathers_none_of_ours():
    class Gathering(FirstColumn):
        def predict_step(self, batch, batch_idx):
            self.outputs.append(self(batch[0]))
            return self.outputs[-1]

    module = Gathering()
    module.outputs = []
    assert_ranked_within_queries(validated(module, loader(X, Y, QID)))
    tcpr.value_algorithm(module)(loader(X))
    assert module.outputs == []


def test_a_predict_step_that_was_not_asked_for_may_fail():
    class Writing(FirstColumn):
        def predict_step(self, batch, batch_idx):
            raise FileNotFoundError("predictions/")

    np.testing.assert_array_equal(tcpr.value_algorithm(Writing())(X), X[:, 0])


def test_a_predict_step_that_turns_dropout_on_leaves_forward_without_it():
    class Sampling(FirstColumn):
        def forward(self, rows):
            return self.dropout(rows)[:, 0]

        def predict_step(self, batch, batch_idx):
            self.dropout.train()
            return self(batch[0])

    module = Sampling()
    module.dropout = torch.nn.Dropout()
    with warns("step_differs"):
        np.testing.assert_array_equal(tcpr.value_algorithm(module)(loader(X)), X[:, 0])


def test_jagged_batches_are_scored():
    class OfSequences(torch.nn.Module):
        def forward(self, sequences):
            return torch.stack([each[0] for each in sequences.unbind()])

    sequences = [row[: 1 + at % 3] for at, row in enumerate(X[:40])]
    batches = DataLoader(sequences, 8, collate_fn=partial(torch.nested.nested_tensor, layout=torch.jagged))
    np.testing.assert_array_equal(tcpr.value_algorithm(OfSequences())(batches), X[:40, 0])
