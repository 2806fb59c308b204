"""sentence-transformers' CrossEncoder, on a real BERT of a few thousand weights that is built here."""

import copy
import importlib
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import tcpr_plugins as tcpr
from tcpr_plugins.inputs.fingerprint import fingerprint
from tests.adapters.models import lightgbm_model
from tests.adapters.pickles import private_names
from tests.messages import refuses, warns
from tests.processes import run_code

CrossEncoder = pytest.importorskip("sentence_transformers").CrossEncoder
datasets = pytest.importorskip("datasets")
transformers = pytest.importorskip("transformers")

WORDS = ["red", "green", "blue", "cat", "dog", "fish", "runs", "sleeps"]
_rng = np.random.default_rng(0)
QID = np.arange(600) // 20
_QUERIES = [" ".join(_rng.choice(WORDS, 2)) for _ in range(30)]
POOL = [(_QUERIES[query], " ".join(_rng.choice(WORDS, _rng.integers(3, 12)))) for query in QID]
PAIRS = POOL[::15]
FRAME = pd.DataFrame(PAIRS, columns=["query", "document"])


def save_bert(folder, labels=1, words=WORDS):
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *words]
    (folder / "vocab.txt").write_text("\n".join(tokens))
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.BertConfig(
        vocab_size=len(tokens), max_position_embeddings=32, num_labels=labels, initializer_range=0.3, **sizes
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        transformers.BertForSequenceClassification(config).save_pretrained(folder)
    transformers.BertTokenizerFast.from_pretrained(folder).save_pretrained(folder)
    return folder


def load(folder, kind=CrossEncoder, **options):
    return kind(str(folder), device="cpu", local_files_only=True, **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return save_bert(tmp_path_factory.mktemp("bert"))


@pytest.fixture(scope="module")
def encoder(folder):
    return load(folder)


def logits(encoder, pairs=PAIRS, **options):
    return copy.deepcopy(encoder).predict(pairs, activation_fn=torch.nn.Identity(), **options)


def digest(model, **options):
    content = tcpr.value_algorithm(model, **options).fingerprint()
    return None if content is None else fingerprint(content)


def assert_scores(model, X, expected, **options):
    assert_allclose(tcpr.value_algorithm(model, **options)(X), expected, atol=1e-5)


@pytest.mark.parametrize("X", [PAIRS, FRAME], ids=["list", "frame"])
def test_it_conforms_and_gives_logits(encoder, X):
    tcpr.check_adapter(encoder, X, logits(encoder), tolerance=1e-5)


FORMS = {
    "tuple": tuple(PAIRS),
    "lists": [list(pair) for pair in PAIRS],
    "array": np.array(PAIRS),
    "array of objects": np.array(PAIRS, object),
    "series": pd.Series(PAIRS, index=range(100, 140)),
    "records": FRAME.iloc[:, ::-1].to_dict("records"),
    "dataset": torch.utils.data.Subset(PAIRS, range(len(PAIRS))),
    "unnamed columns": pd.DataFrame(PAIRS),
    "other names": FRAME.set_axis(["b", "a"], axis="columns").assign(qid=1),
    "query second": FRAME.iloc[:, ::-1],
    "wider frame": FRAME.assign(qid="q", docno="d", bm25=0.5),
    "categories": FRAME.astype("category"),
    "polars": pl.from_pandas(FRAME),
    "polars series": pl.Series([list(pair) for pair in PAIRS]),
    "arrow": pa.table(FRAME),
    "arrow batch": pa.RecordBatch.from_pandas(FRAME),
    "arrow array": pa.array(PAIRS),
    "dict of columns": {"docno": ["D1"] * len(PAIRS), **FRAME.iloc[:, ::-1].to_dict("list")},
    "hugging face": datasets.Dataset.from_pandas(FRAME.iloc[:, ::-1].assign(label=1)),
    "hugging face arrays": datasets.Dataset.from_pandas(FRAME).with_format("numpy"),
    "hugging face column": datasets.Dataset.from_dict({"pair": PAIRS})["pair"],
    "beside ids": FRAME.set_axis(["query", "body"], axis="columns").assign(docno="D1", queryId="q1"),
    "glue": FRAME.set_axis(["question1", "question2"], axis="columns"),
    "tokenizer's names": FRAME.set_axis(["text", "text_pair"], axis="columns"),
    "shop": FRAME.set_axis(["search_term", "product_title"], axis="columns"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_pairs_scores_alike_in_batches_of_any_size(encoder, form):
    expected = logits(encoder)
    assert_scores(encoder, FORMS[form], expected)
    for rows in (np.array([7]), np.array([5, 2])):
        assert_scores(encoder, tcpr.take_rows(FORMS[form], rows), expected[rows])


def test_columns_can_be_named(encoder):
    X = FRAME.set_axis(["b", "a"], axis="columns").assign(text="red")
    assert_scores(encoder, X, logits(encoder), feature_names=["b", "a"], batch_size=7)
    with pytest.raises(tcpr.InputError, match="feature_names="):
        tcpr.value_algorithm(encoder)(X)


@pytest.mark.parametrize(
    "names",
    [
        ["query", "docno"],
        ["qid", "query", "docno"],
        ["qid", "docno", "text"],
        ["qid", "query", "docno", "score", "rank"],
        ["query_id", "text"],
        ["query", "corpus-id"],
        ["query", "docId"],
        ["passage", "search_term"],
        ["text", "keywords"],
        ["title", "text"],
        ["a", "user_query"],
        ["query", "question"],
        ["query", "rewritten_query"],
        ["qid", "query", "query_0"],
        ["qid", "docno", "score", "query_0", "query"],
    ],
    ids=" ".join,
)
def test_names_that_show_ids_or_another_order_are_refused(encoder, names):
    frame = pd.DataFrame(dict.fromkeys(names, FRAME["document"]))
    for X in (frame, frame.to_dict("list"), frame.to_dict("records")):
        with refuses("unclear_pair", columns=names):
            tcpr.value_algorithm(encoder)(X)
    assert tcpr.value_algorithm(encoder, feature_names=names[-2:])(frame).size == len(frame)


def test_values_that_look_like_ids_or_swapped_get_a_warning(encoder):
    score, ids = tcpr.value_algorithm(encoder), [f"FT91-{row}" for row in range(len(FRAME))]
    for X in (FRAME.assign(document=ids), list(zip(FRAME["query"], ids, strict=True))):
        with warns("ids_as_text", role="document"):
            score(X)
    with warns("ids_as_text", role="query"):
        score(pd.DataFrame({"topic": ids, "text": FRAME["document"]}))
    swapped = FRAME.iloc[:, ::-1].set_axis(["a", "b"], axis="columns")
    with warns("swapped_pair"):
        score(swapped)
    score(FRAME.assign(query=ids))
    tcpr.value_algorithm(encoder, feature_names=["a", "b"])(swapped)


def test_a_dict_needs_both_columns_whole(encoder):
    with pytest.raises(tcpr.InputError, match="2 queries but 1 documents"):
        tcpr.value_algorithm(encoder)({"query": ["a", "b"], "text": ["c"]})
    with pytest.raises(tcpr.InputError, match=r"lacks.*'title'"):
        tcpr.value_algorithm(encoder, feature_names=["query", "title"])({"query": ["a"], "text": ["c"]})


def test_a_dataset_is_a_pool_with_a_cache(encoder, tmp_path):
    def search():
        pool = datasets.Dataset.from_pandas(pd.DataFrame(POOL, columns=["query", "passage"]))
        return tcpr.top_k(encoder, np.arange(len(POOL)), pool, k=200, cache=tmp_path, progress=False)

    best = search()
    assert_allclose(best.scores, logits(encoder, POOL)[best.rows], atol=1e-5)
    assert search().paid == 0


def test_its_fingerprint_outlasts_saving_and_loading(folder, tmp_path):
    model = load(folder)
    first = digest(model)
    model.predict(PAIRS)
    model.save_pretrained(str(tmp_path))
    assert digest(model) == digest(load(tmp_path)) == first is not None


def test_logits_tell_apart_what_the_sigmoid_ties(folder):
    sure = load(folder)
    sure.model.classifier.bias.data += 30
    assert np.unique(sure.predict(PAIRS)).size == 1
    assert np.unique(tcpr.value_algorithm(sure)(PAIRS)).size == len(PAIRS)


def test_its_bound_predict_gives_its_own_numbers(encoder):
    assert_scores(encoder.predict, FRAME, encoder.predict(PAIRS))
    assert_scores(encoder, FRAME, encoder.predict(PAIRS), output="prediction")
    assert digest(encoder.predict) == digest(encoder, output="prediction") != digest(encoder)


def test_the_model_is_left_as_it_was(encoder):
    model = copy.deepcopy(encoder).train()
    assert_scores(model, PAIRS, logits(encoder))
    assert all(part.training for part in model.modules())
    assert_array_equal(model.predict(PAIRS), encoder.predict(PAIRS))


def test_an_activation_of_the_user_s_is_kept(folder):
    model = load(folder, activation_fn=torch.nn.Softshrink(0.2))
    assert_scores(model, PAIRS, model.predict(PAIRS))


def test_an_overridden_predict_is_never_bypassed(folder, encoder):
    class Reversed(CrossEncoder):
        def predict(self, pairs, **options):
            return 1 - super().predict(pairs, **options)

    class PerWord(CrossEncoder):
        def predict(self, pairs, **options):
            return super().predict(pairs, **options) / [len(document.split()) for _, document in pairs]

    class NoOptions(CrossEncoder):
        def predict(self, pairs):
            return -super().predict(pairs)

    assert_scores(load(folder, Reversed), PAIRS, 1 - logits(encoder))
    assert_scores(load(folder, NoOptions), FRAME, -encoder.predict(PAIRS))
    per_word = load(folder, PerWord)
    with pytest.raises(tcpr.InputError, match=r"Pass model\.predict"):
        tcpr.value_algorithm(per_word)(PAIRS)
    assert_scores(per_word.predict, PAIRS, per_word.predict(PAIRS))
    assert digest(per_word) is None


def test_score_fn_hands_the_module_to_the_torch_adapter(encoder):
    assert_scores(encoder, torch.ones(3, 2), [2, 2, 2], score_fn=lambda module, batch: batch.sum(1))


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (["red cat", "dog"], {}, "row 0 has length 1"),
        ([("a", "b", "c")], {}, "row 0 has length 3"),
        ("red cat", {}, "X is a str"),
        (np.ones((3, 2)), {}, "query of row 0 .* not text"),
        ([("red", "cat"), ("red", None)], {}, "document of row 1 is None"),
        (FRAME.astype("string").shift(1), {}, "query of row 0 .* not text"),
        (FRAME[["query"]], {}, "reads two"),
        (FRAME, {"feature_names": "query"}, "feature_names must"),
        (FRAME, {"feature_names": ["query", "title"]}, "lacks .*'title'"),
        (PAIRS, {"batch_size": 0}, "batch_size"),
        (PAIRS, {"output": "logit"}, "output must"),
        (PAIRS, {"prompt_name": "none such"}, "prompt_name"),
    ],
)
def test_bad_input_is_refused(encoder, X, options, message):
    with pytest.raises(tcpr.InputError, match=message):
        tcpr.value_algorithm(encoder, **options)(X)


def test_what_gives_no_single_score_for_a_pair_is_refused(encoder, tmp_path):
    with pytest.raises(tcpr.InputError, match="3 outputs"):
        tcpr.value_algorithm(load(save_bert(tmp_path, labels=3)))
    with pytest.raises(tcpr.InputError, match="Pass the model itself"):
        tcpr.value_algorithm(encoder.rank)


def test_the_fingerprint_outlasts_use_saving_and_pickling(folder, tmp_path):
    model = load(folder)
    first = digest(model)
    model.predict(PAIRS)
    assert digest(model, batch_size=3) == first is not None
    assert private_names(tcpr.value_algorithm(model.predict)) == set()
    model.save_pretrained(str(tmp_path))
    assert digest(load(tmp_path)) == digest(pickle.loads(pickle.dumps(model))) == first


def test_the_fingerprint_follows_all_that_changes_the_scores(folder, encoder, tmp_path):
    retrained, from_the_left = load(folder), load(folder, max_length=8)
    retrained.model.classifier.weight.data[0, 0] += 1
    from_the_left.tokenizer.truncation_side = "left"
    models = [
        encoder,
        retrained,
        load(folder, max_length=8),
        from_the_left,
        load(folder, config_kwargs={"num_attention_heads": 4}),
        load(folder, activation_fn=torch.nn.Softshrink(0.2)),
        load(folder, activation_fn=torch.nn.Softshrink(0.3)),
        load(save_bert(tmp_path, words=WORDS[::-1])),
        tcpr.value_algorithm(encoder, feature_names=["document", "query"]),
    ]
    scores = {tcpr.value_algorithm(model)(FRAME).tobytes() for model in models}
    assert len(set(map(digest, models)) - {None}) == len(scores) == len(models)


def test_a_prompt_counts_however_it_is_given(folder, encoder):
    if not hasattr(encoder, "prompts"):
        pytest.skip("this version of sentence-transformers gives a CrossEncoder no prompts")
    prompted = load(folder, prompts={"pets": "cat dog "}, default_prompt_name="pets")
    expected = logits(encoder, prompt="cat dog ")
    assert np.abs(expected - logits(encoder)).max() > 0.01
    assert_scores(prompted, PAIRS, expected)
    assert_scores(encoder, PAIRS, expected, prompt="cat dog ")
    assert digest(prompted) == digest(prompted, prompt_name="pets") == digest(encoder, prompt="cat dog ")
    assert digest(prompted) != digest(encoder)


def test_nothing_vouches_for_the_user_s_own_code(folder):
    hooked, patched, squared = load(folder), load(folder), load(folder)
    hooked.model.classifier.register_forward_hook(lambda module, inputs, output: -output)
    patched.model.classifier.forward = lambda pooled: pooled[:, :1]
    del squared.activation_fn
    squared.activation_fn = lambda scores: scores**2
    assert [digest(model) for model in (hooked, patched, squared)] == [None] * 3


def test_it_is_a_model_for_pools_and_for_queries(encoder):
    scores = tcpr.value_algorithm(encoder)(POOL)
    y = scores + np.random.default_rng(1).normal(0, 0.05, scores.size)
    pool = tcpr.rank_intervals(encoder, POOL[:300], y[:300], POOL[300:])
    assert_allclose(pool.scores, scores[300:], atol=1e-5)
    calibrated = tcpr.calibrate_queries(encoder, POOL, y, qid=QID)
    assert_allclose(calibrated.predict(FRAME, group=[40]).scores, logits(encoder), atol=1e-5)
    depth = tcpr.RerankDepth.from_scores(scores, y, qid=QID, k=3).depth
    assert tcpr.rerank_depth(encoder, POOL, y, qid=QID, k=3).depth == depth


def test_an_audit_of_a_lightgbm_student_pays_the_teacher_once(folder, tmp_path, monkeypatch):
    X = pd.DataFrame(POOL, columns=["query", "text"])
    for word in WORDS:
        X[word] = (X["query"] + " " + X["text"]).str.count(word)
    truth = logits(load(folder), POOL)
    student = lightgbm_model(n_estimators=40).fit(X[WORDS], truth)
    paid, adapter = [], importlib.import_module("tcpr_sentence_transformers.scoring")
    as_pairs = adapter.as_pairs
    monkeypatch.setattr(adapter, "as_pairs", lambda X, names: paid.append(len(X)) or as_pairs(X, names))

    def audit(teacher):
        calibrator = tcpr.DistillationCalibrator(teacher, X, 250, cache=tmp_path / "cache", progress=False)
        found = calibrator.audit({"trees": student}, tolerance=0.5)["trees"]
        assert_allclose(calibrator.teacher_scores, truth[calibrator.sampled], atol=1e-5)
        assert_array_equal(found.intervals.scores, student.predict(X[WORDS])[calibrator.unsampled])
        return found.max_rank_error

    assert audit(load(folder)) == audit(load(folder)) < len(X) / 2
    assert sum(paid) == 250
    with pytest.raises(tcpr.InputError, match="another teacher"):
        audit(load(folder, max_length=8))


def test_the_library_is_not_imported_for_other_models():
    code = """
        import sys, tcpr_plugins as tcpr
        tcpr.value_algorithm(sorted)
        assert tcpr.plugin_manager().has_plugin("sentence-transformers")
        print({"sentence_transformers", "transformers", "torch"} & sys.modules.keys())
    """
    assert run_code(code) == "set()\n"


def test_columns_named_for_their_text_are_found_in_any_order(encoder):
    frame = FRAME.set_axis(["query_text", "doc_text"], axis=1)[["doc_text", "query_text"]]
    assert_scores(encoder, frame, logits(encoder))
    assert_scores(encoder, frame.assign(clicks=1.0), logits(encoder))
