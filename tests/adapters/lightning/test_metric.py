import copy
import pickle

import numpy as np
import pytest
import torch
from torchmetrics import MetricCollection
from torchmetrics.retrieval import RetrievalNormalizedDCG

import tcpr_plugins as tcpr
from tcpr_lightning import RankIntervalCallback, RankIntervalMetric, RankNet
from tests.adapters.lightning.test_own_data import FORMS, QUERIES, TRAIN, Fixed, data_module, validated
from tests.adapters.lightning.trainers import both_packages, lightning_noise, loader, make_trainer
from tests.adapters.pickles import private_names
from tests.messages import warns
from tests.training.data import assert_same_intervals, synthetic

pytestmark = lightning_noise
_, Y, SCORES = map(torch.as_tensor, synthetic(600))
QID = torch.arange(600) // 10


def figures(entry):
    return {name: np.float32(value) for name, value in entry.items() if name.startswith("tcpr_")}


def computed(*batches, **options):
    metric = RankIntervalMetric(**options)
    for batch in batches:
        metric.update(**batch) if isinstance(batch, dict) else metric.update(*batch)
    return figures(metric.compute())


class Handing(RankNet):
    def __init__(self):
        super().__init__(5, hidden=(16,), lr=0.05)
        self.ranks = RankIntervalMetric(prefix="own", top_k=2, recall=0.8, relevant=0.4, alpha=0.2)

    def validation_step(self, batch):
        self.ranks.update(self(batch[0]), batch[1], indexes=batch[2])

    def on_validation_epoch_end(self):
        if not self.trainer.sanity_checking:
            self.log_dict(self.ranks.compute())
        self.ranks.reset()


@both_packages
def test_it_logs_the_callbacks_figures_at_every_epoch(package):
    model, callback = Handing(), RankIntervalCallback(top_k=2, recall=0.8, relevant=0.4, alpha=0.2)
    trainer = make_trainer(callback, package=package)
    with tcpr.collected_warnings():
        trainer.fit(model, TRAIN, loader(*QUERIES[0]))
    assert list(map(figures, model.ranks.monitor.history)) == list(map(figures, callback.history))
    assert callback.intervals.relevant == callback.rerank_depth.relevant == 0.4
    np.testing.assert_array_equal(model.ranks.test_rows, callback.test_rows)
    for name in ("relative_length", "fcp", "oracle_ratio", "depth"):
        assert trainer.callback_metrics[f"own_{name}"] == trainer.callback_metrics[f"tcpr_{name}"]
    assert not any("ranks" in name for name in model.state_dict())


@pytest.mark.parametrize("tested", [False, True])
@pytest.mark.parametrize("form", ["rows", "tuple", "dict", "padded"])
def test_every_form_gives_the_callbacks_intervals(form, tested):
    make = (lambda X, y, qid: loader(X, y)) if form == "rows" else FORMS[form][0]
    loaders, model, metric = [make(*rows) for rows in QUERIES[: 1 + tested]], Fixed(), RankIntervalMetric()
    for test, batches in enumerate(loaders):
        for batch in batches:
            rows, *others = (batch["x"], batch["label"], batch["qid"]) if form == "dict" else batch
            names = ("target", "mask" if form == "padded" else "indexes")
            metric.update(model(rows), **dict(zip(names, others, strict=False)), test=bool(test))
    callback = validated(data_module(*loaders), model)
    assert figures(metric.compute()) == figures(callback.history[0])
    assert_same_intervals(metric.monitor.intervals, callback.intervals)


def test_test_rows_need_no_labels_and_tied_ones_are_the_monitors():
    scores, y = SCORES.round(decimals=1), (3 * Y).round()
    found = computed((scores[:200], y[:200]), {"preds": scores[200:], "test": True}, alpha=0.2)
    assert found == figures(
        tcpr.Monitor(y[:200], y[:200], y[200:], alpha=0.2).measure(scores[:200], scores[200:])
    )
    assert found["tcpr_fcp_bound"] == pytest.approx(0.2)


def test_the_split_keeps_the_guarantee_on_rows_that_come_sorted():
    fcps = []
    for seed in range(30):
        _, y, scores = synthetic(300, seed)
        fcps.append(computed((scores[y.argsort()], np.sort(y)), seed=seed)["tcpr_fcp"])
    assert 0.01 < np.mean(fcps) <= 0.1


@pytest.mark.parametrize("shape", [(600,), (60, 10)])
def test_row_ids_undo_shuffling_and_repeats(shape):
    scores, y = SCORES.reshape(shape), Y.reshape(shape)
    drawn = torch.randperm(shape[0] + 7, generator=torch.Generator().manual_seed(0)) % shape[0]
    batches = [{"preds": scores[ids], "target": y[ids], "row_ids": 2**60 + ids} for ids in drawn.split(16)]
    assert computed(*batches) == computed((scores, y))


def test_it_joins_a_collection_and_is_called_like_any_metric():
    grades = (3 * Y).round().clamp(0).long()
    ours = {"a": RankIntervalMetric(), "b": RankIntervalMetric(alpha=0.3, prefix="loose")}
    collection = MetricCollection({"ndcg": RetrievalNormalizedDCG(), **ours}).clone(prefix="val_").half()
    with tcpr.collected_warnings():
        for feed in (collection, collection.update, collection.update):
            for rows in torch.arange(600).split(100):
                feed(SCORES[rows], grades[rows], indexes=QID[rows])
            found = collection.compute()
            collection.reset()
            assert found["val_tcpr_fcp"] == computed((SCORES, grades, QID))["tcpr_fcp"]
            assert found["val_loose_fcp"] == computed((SCORES, grades, QID), alpha=0.3)["tcpr_fcp"]
            assert 0.9 < found["val_ndcg"] <= 1


def test_it_keeps_no_hold_on_its_input_and_pickles_with_its_rows():
    metric, scores = RankIntervalMetric(), SCORES.clone().requires_grad_()
    metric.update(scores, Y)
    scores.data.zero_()
    for twin in (metric, copy.deepcopy(metric), pickle.loads(pickle.dumps(metric))):
        assert figures(twin.compute()) == computed((SCORES, Y))
    assert private_names(metric) == set()


def test_a_sanity_check_of_one_query_and_a_diverged_model_do_not_end_the_run():
    with warns("too_few_to_split"):
        assert computed((SCORES[:10], Y[:10], QID[:10])) == {}
    with warns("diverged"):
        assert computed((SCORES * torch.nan, Y))["tcpr_relative_length"] == 1


MISTAKES = {
    "target must hold a number": [(SCORES.reshape(300, 2), Y[:300])],
    "preds must hold": [(SCORES.reshape(30, 10, 2), Y)],
    "target is None": [(SCORES,)],
    "indexes must hold an id": [(SCORES, Y, QID[1:])],
    "mask must hold": [{"preds": SCORES, "target": Y, "mask": Y[1:] > 0}],
    "row_ids must hold a whole number": [{"preds": SCORES, "target": Y, "row_ids": Y}],
    "one id to different rows": [{"preds": SCORES, "target": Y, "row_ids": QID}],
    "indexes came with some batches": [(SCORES, Y), (SCORES, Y, QID)],
    "no rows to calibrate on": [{"preds": SCORES, "test": True}],
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(tcpr.InputError, match=message):
        computed(*MISTAKES[message])
