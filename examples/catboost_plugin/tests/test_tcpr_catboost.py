"""Run with the plugin installed: nothing here imports it, so only its entry point can bring it in."""

import catboost
import numpy as np
import pandas as pd
import pytest

import tcpr_plugins as tcpr

SMALL = {"iterations": 20, "depth": 3, "thread_count": 1, "verbose": False, "allow_writing_files": False}

rng = np.random.default_rng(0)
X = pd.DataFrame({"clicks": rng.random(900), "age": rng.random(900), "shop": rng.choice(list("abc"), 900)})
y = (2 * X["clicks"] - X["age"] + (X["shop"] == "b") + rng.normal(0, 0.1, 900)).to_numpy()


def fit_ranker(rows, **options):
    ranker = catboost.CatBoostRanker(loss_function="QueryRMSE", learning_rate=0.3, **SMALL)
    return ranker.fit(rows[:300], y[:300], group_id=np.arange(300) // 30, **options)


@pytest.fixture(scope="module")
def ranker():
    return fit_ranker(X, cat_features=["shop"])


def test_conforms_on_a_frame_and_from_a_file(ranker, tmp_path):
    ranker.save_model(tmp_path / "ranker.cbm")
    tcpr.check_adapter(ranker, X, ranker.predict(X), path=tmp_path / "ranker.cbm")


def test_conforms_on_an_array_with_fewer_trees():
    rows = X[["clicks", "age"]].to_numpy().copy()
    ranker = fit_ranker(rows)
    tcpr.check_adapter(ranker, rows, ranker.predict(rows, ntree_end=5), iterations=5)


def test_a_classifier_gives_margins():
    model = catboost.CatBoostClassifier(**SMALL).fit(X, y > 1, cat_features=["shop"])
    tcpr.check_adapter(model, X, model.predict(X, prediction_type="RawFormulaVal"))


def test_the_fingerprint_follows_the_trees(ranker):
    models = ranker, fit_ranker(X, cat_features=["shop"]), fit_ranker(X[::-1], cat_features=["shop"])
    first, same, other = (tcpr.value_algorithm(model).fingerprint() for model in models)
    assert first == same != other


def test_intervals_cover(ranker):
    result = tcpr.rank_intervals(ranker, X[300:600], y[300:600], X[600:], alpha=0.1, confidence=0.99)
    evaluation = result.evaluate(y[600:])
    assert evaluation.fcp <= 0.1
    assert evaluation.relative_length < 0.6


def test_refusals(ranker, tmp_path):
    with pytest.raises(tcpr.InputError, match="not fitted"):
        tcpr.value_algorithm(catboost.CatBoostRanker())
    with pytest.raises(tcpr.InputError, match="several outputs"):
        tcpr.value_algorithm(catboost.CatBoostClassifier(**SMALL).fit(X[["clicks"]], X["shop"]))
    with pytest.raises(tcpr.InputError, match="from 1 to the model's 20"):
        tcpr.value_algorithm(ranker, iterations=21)
    file = tmp_path / "ranker.cbm"
    ranker.save_model(file)
    content = file.read_bytes()
    for end in range(4, len(content), len(content) // 100):
        file.write_bytes(content[:end])
        with pytest.raises(tcpr.InputError, match="damaged"):
            tcpr.value_algorithm(file)
