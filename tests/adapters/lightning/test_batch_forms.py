"""Batches and steps as users write them, on the trainer's own data."""

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import tcpr_plugins as tcpr
from tcpr_lightning import RankIntervalCallback
from tests.adapters.lightning.test_own_data import CAL, TEST, TRAIN, data_module, net
from tests.adapters.lightning.trainers import lightning_noise, loader, make_trainer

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
    with pytest.warns(tcpr.CalibrationWarning, match="Part 2 .* not taken for query ids"):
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
    with pytest.warns(tcpr.CalibrationWarning, match="trains on the rows of the validation loader") as caught:
        make_trainer(RankIntervalCallback()).fit(net(), data_module(TRAIN, TEST))
    assert sum("trains on" in str(each.message) for each in caught) == 1
    make_trainer(RankIntervalCallback()).fit(net(), data_module(CAL, TEST))
