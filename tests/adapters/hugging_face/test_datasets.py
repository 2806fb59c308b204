"""Hugging Face datasets, their columns, and a real Trainer's output, wherever rows, labels or scores go."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

import tcpr_plugins as tcpr
from tests.adapters.models import FRAME, QID, Y, lightgbm_model, xgboost_model
from tests.adapters.pickles import private_names
from tests.messages import refuses

datasets = pytest.importorskip("datasets")
transformers = pytest.importorskip("transformers")

TABLE = FRAME.assign(y=Y, qid=[f"q{query}" for query in QID])
DATA = datasets.Dataset.from_pandas(TABLE)
CHEAP = TABLE["clicks"].to_numpy()
TOKENS = np.random.default_rng(0).integers(13, size=(len(Y), 6))
TOKENISED = datasets.Dataset.from_dict({"input_ids": TOKENS})


def search(teacher, pool, student=CHEAP, **options):
    return tcpr.top_k(teacher, student, pool, k=100, progress=False, **options)


def test_columns_serve_as_scores_labels_and_query_ids():
    shuffled = DATA.shuffle(seed=0)
    table = shuffled.to_pandas()
    expected = tcpr.RerankDepth.from_scores(table["clicks"], table["y"], qid=table["qid"], k=3, recall=0.8)
    for data in (shuffled, shuffled.with_format("numpy"), shuffled.with_format("torch")):
        found = tcpr.RerankDepth.from_scores(data["clicks"], data["y"], qid=data["qid"], k=3, recall=0.8)
        assert found.to_frame().equals(expected.to_frame())
    assert_array_equal(search(DATA["y"], None, DATA["clicks"]).rows, search(Y, None).rows)
    assert_array_equal(search(Y, None, DATA.select_columns("clicks")).rows, search(Y, None).rows)


def test_it_is_told_which_column_and_which_split():
    with pytest.raises(tcpr.InputError, match="y_cal is a Dataset with the columns"):
        tcpr.from_scores(CHEAP, DATA, CHEAP)
    splits = DATA.train_test_split(0.5, seed=0)
    with refuses("splits"):
        search(len, splits, CHEAP[:200])
    with refuses("splits"):
        tcpr.rank_intervals(len, splits, Y[:2], DATA)


def doubled(batch):
    return {name: [2 * value for value in batch[name]] for name in FRAME.columns[::-1]}


@pytest.mark.parametrize("make", [lightgbm_model, xgboost_model, Ridge])
def test_a_model_finds_its_columns_by_name(make):
    model = make().fit(FRAME, Y)
    score, rows = tcpr.value_algorithm(model), np.array([7, 3, 3])
    for data in (
        DATA.select_columns(DATA.column_names[::-1]),
        DATA.with_format("torch", columns=list(FRAME)),
    ):
        assert_allclose(score(data), score(FRAME))
        assert_allclose(score(tcpr.take_rows(data, rows)), score(FRAME)[rows])
    assert_array_equal(search(model, DATA).rows, search(model, FRAME).rows)
    assert_allclose(score(DATA.with_transform(doubled)), score(2 * FRAME))
    with refuses("missing_columns"):
        score(DATA.with_format("numpy", columns=["clicks"]))
    assert DATA.format["type"] is None


def test_a_model_without_names_takes_columns_in_the_calibration_order_or_a_column_of_vectors():
    model, features = lightgbm_model().fit(FRAME.to_numpy(), Y), DATA.select_columns(list(FRAME))
    expected = tcpr.rank_intervals(model, FRAME, Y, FRAME).upper
    reordered = features.select_columns(list(FRAME)[::-1])
    vectors = datasets.Dataset.from_dict({"vector": FRAME.to_numpy()})["vector"]
    for rows in ((features, reordered), (vectors, vectors)):
        assert_array_equal(tcpr.rank_intervals(model, rows[0], DATA["y"], rows[1]).upper, expected)


def test_a_pool_level_function_gets_both_datasets_as_one():
    ranks = tcpr.value_algorithm(lambda rows: pd.Series(list(rows["y"])).rank().to_numpy(), pool_level=True)
    found = tcpr.rank_intervals(ranks, DATA.select(range(200)), Y[:200], DATA.select(range(200, 400)))
    assert_array_equal(found.upper, tcpr.rank_intervals(ranks, TABLE[:200], Y[:200], TABLE[200:]).upper)


TEACHERS = {
    "names": (None, lambda rows: np.column_stack([rows[name] for name in rows if name == "y"])),
    "length": (None, lambda rows: np.array(rows["y"]) * (len(rows) == DATA.num_columns)),
    "json": (None, lambda rows: json.loads(json.dumps(rows))["y"]),
    "pop": (None, lambda rows: rows.pop("y")),
    "list": (None, lambda rows: rows["y"] if isinstance(rows["y"], list) else None),
    "keywords": (None, lambda rows: (lambda y, **others: y)(**rows)),
    "items": (None, lambda rows: dict(rows.items())["y"] if "y" in rows else None),
    "arithmetic": ("numpy", lambda rows: 2 * rows["y"]),
    "frame": ("pandas", lambda rows: rows.y),
}


@pytest.mark.parametrize("kind", TEACHERS)
def test_a_teacher_gets_the_dict_of_columns_that_a_dataset_gives(kind):
    form, teacher = TEACHERS[kind]
    assert_array_equal(search(teacher, DATA.with_format(form)).rows, search(Y, None).rows)


def test_a_copy_of_a_batch_is_an_ordinary_dict():
    batch = tcpr.take_rows(DATA, np.array([5, 2]))
    assert private_names(batch) == set()
    for twin in (copy.deepcopy(batch), pickle.loads(pickle.dumps(batch))):
        assert (type(twin), twin) == (dict, DATA[[5, 2]])
    with pytest.raises(KeyError, match="from_dict"):
        batch[0]


def test_a_pickled_audit_still_reads_its_rows_by_name():
    model = Ridge().fit(FRAME, Y)
    audit, expected = (tcpr.DistillationCalibrator(model, X, 50, progress=False) for X in (DATA, FRAME))
    assert private_names(audit) == set()
    assert_allclose(pickle.loads(pickle.dumps(audit)).teacher_scores, expected.teacher_scores)


def read_y(rows):
    return rows if isinstance(rows, list) else rows["y"]


@pytest.mark.parametrize("part", [lambda data: data, lambda data: data["y"], lambda data: {"y": data["y"]}])
def test_a_cache_knows_the_rows_wherever_they_are_stored(part, tmp_path):
    def paid(data):
        return search(read_y, part(data), cache=tmp_path / "cache", teacher_name="y").paid

    assert paid(DATA) > 0
    DATA.to_parquet(tmp_path / "data.parquet")
    assert paid(datasets.Dataset.from_parquet(str(tmp_path / "data.parquet"), cache_dir=str(tmp_path))) == 0
    with pytest.raises(tcpr.InputError, match="other data"):
        paid(DATA.shuffle(seed=0))


def trainer_of(folder, labels=1, **arguments):
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=13, num_labels=labels, initializer_range=0.3, **sizes)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = transformers.BertForSequenceClassification(config).eval()
        quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True, "per_device_eval_batch_size": 128}
        return transformers.Trainer(model, transformers.TrainingArguments(folder, **quiet, **arguments))


def test_a_trainer_s_predict_is_a_model_and_its_output_a_column(tmp_path):
    trainer = trainer_of(tmp_path)
    logits = trainer.model(torch.tensor(TOKENS)).logits.detach().numpy()[:, 0]
    expected, output = search(logits, None).rows, trainer.predict(TOKENISED)

    def own(batch):
        return trainer.predict(datasets.Dataset.from_dict(batch))

    for teacher in (trainer.predict, own, output, trainer.model):
        assert set(search(teacher, TOKENISED).rows) == set(expected)
    with_text = TOKENISED.add_column("text", ["a"] * len(Y)).with_format("torch")
    assert set(search(trainer.predict, with_text).rows) == set(expected)
    assert_array_equal(search(Y, None, output).rows, search(Y, None, output.predictions).rows)
    assert_allclose(tcpr.from_scores(output, output, output).scores, logits, atol=1e-5)
    with refuses("labels_or_predictions"):
        tcpr.from_scores(CHEAP, output._replace(label_ids=Y), CHEAP)


def test_a_trainer_s_several_outputs_or_shuffled_rows_are_refused(tmp_path):
    trainer = trainer_of(tmp_path, labels=2)
    with refuses("several_predictions"):
        tcpr.value_algorithm(trainer.predict)(TOKENISED.select(range(4)))
    newer = hasattr(trainer.args, "train_sampling_strategy")
    grouping = {"train_sampling_strategy": "group_by_length"} if newer else {"group_by_length": True}
    with refuses("shuffling_trainer"):
        tcpr.value_algorithm(trainer_of(tmp_path, **grouping).predict)
