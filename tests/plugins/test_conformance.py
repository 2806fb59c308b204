"""Each faulty adapter here breaks a rule, and the check must say which."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest

import tcpr_plugins as tcpr

WEIGHTS = np.array([1.0, 2.0, 4.0])
FRAME = pd.DataFrame(np.random.default_rng(0).random((20, 3)), columns=["a", "b", "c"])
EXPECTED = FRAME.to_numpy() @ WEIGHTS


def sound(X):
    return np.asarray(tcpr.align_columns(X, ["a", "b", "c"])) @ WEIGHTS


def overwrites(X):
    scores = sound(X)
    X["scored"] = True
    return scores


def draws(X):
    np.random.random()  # noqa: NPY002
    return sound(X)


def noisy(X):
    return sound(X) + 1e-9 * np.random.default_rng().random(len(X))


def backwards(X):
    return -sound(X)


def centred(X):
    return sound(X) - sound(X).mean() + EXPECTED.mean()


def sorts(X):
    return sound(X.sort_index())


def positional(X):
    return np.asarray(X) @ WEIGHTS


def pads(X):
    return sound(X.reindex(columns=["a", "b", "c"], fill_value=0))


class SharedBuffer:
    def __call__(self, X):
        self.rows = X
        time.sleep(0.01)
        return sound(self.rows)


@dataclass
class Model:
    algorithm: tcpr.ValueAlgorithm


class Adapter:
    @tcpr.hookimpl
    def tcpr_value_algorithm(self, model, options):
        if not isinstance(model, Model):
            return None
        tcpr.adapter_options("the toy", options)
        return model.algorithm


class Lenient:
    @tcpr.hookimpl
    def tcpr_value_algorithm(self, model):
        return sound if isinstance(model, Model) else None


class Greedy:
    @tcpr.hookimpl
    def tcpr_value_algorithm(self, options):
        tcpr.adapter_options("the toy", options)
        return sound


class GreedyReader(Adapter):
    @tcpr.hookimpl
    def tcpr_load_model(self, path):
        return Model(tcpr.ValueAlgorithm(backwards))


def check(function, path=None, **fields):
    tcpr.check_adapter(Model(tcpr.ValueAlgorithm(function, **fields)), FRAME.copy(), EXPECTED, path=path)


def test_sound_adapters_pass(register):
    register(Adapter())
    check(sound, n_features=3, feature_names=("a", "b", "c"))
    check(centred, pool_level=True)
    tcpr.check_adapter(sound, FRAME, EXPECTED)


@pytest.mark.parametrize(
    ("function", "rule"),
    [
        (overwrites, "leave its input alone"),
        (backwards, "give the expected scores"),
        (noisy, "the same scores each time"),
        (draws, "global random state"),
        (centred, "in any batch"),
        (sorts, "at any position"),
        (positional, "reordered columns"),
        (pads, "lacks a column"),
        (lambda X: sound(X), "survive pickling"),
        (SharedBuffer(), "from threads"),
    ],
)
def test_a_faulty_function_is_caught(register, function, rule):
    register(Adapter())
    with pytest.raises(AssertionError, match=rule):
        check(function)


class Counting:
    calls = 0

    def __call__(self, X):
        self.calls += 1
        return sound(X)

    def state(self):
        return self.calls

    def address(self):
        return id(self)


@pytest.mark.parametrize(
    ("read", "fault"),
    [
        (lambda model: model.state, "differs after predicting"),
        (lambda model: model.address, "differs after pickling"),
        (lambda model: partial(list, [sound]), "plain data or None as its fingerprint: it holds a function"),
        (lambda model: partial(int, "x"), "as its fingerprint: it raised ValueError"),
    ],
)
def test_a_faulty_fingerprint_is_caught(register, read, fault):
    register(Adapter())
    model = Counting()
    with pytest.raises(AssertionError, match=fault):
        check(model, fingerprint=read(model))


def test_a_fingerprint_that_leaves_out_an_option_is_caught(register):
    class Forgetful:
        @tcpr.hookimpl
        def tcpr_value_algorithm(self, model, options):
            if not isinstance(model, Model):
                return None
            chosen = tcpr.adapter_options("the toy", options, reverse=False, threads=1)
            return tcpr.ValueAlgorithm(backwards if chosen["reverse"] else sound, fingerprint=WEIGHTS.copy)

    register(Forgetful())
    tcpr.check_adapter(Model(None), FRAME, EXPECTED, threads=2)
    with pytest.raises(AssertionError, match="reverse changes the scores, and not the fingerprint"):
        tcpr.check_adapter(Model(None), FRAME, -EXPECTED, reverse=True)


def test_a_false_description_is_caught(register):
    register(Adapter())
    with pytest.raises(AssertionError, match="n_features is 2, with 3 names"):
        check(sound, n_features=2, feature_names=("a", "b", "c"))


@pytest.mark.parametrize(
    ("plugin", "rule"), [(Lenient, "unknown options"), (Greedy, "other libraries' models")]
)
def test_a_faulty_hook_is_caught(register, plugin, rule):
    register(plugin())
    with pytest.raises(AssertionError, match=rule):
        check(sound)


def test_every_broken_rule_is_listed_and_no_other(register, tmp_path):
    register(GreedyReader())
    with pytest.raises(AssertionError, match=r"(?s)other libraries' files.*from the saved file") as caught:
        check(sound, path=tmp_path)
    assert str(caught.value).count("It must") == 2


def test_scores_that_could_hide_faults_are_refused():
    with pytest.raises(tcpr.InputError, match="distinct"):
        tcpr.check_adapter(sound, FRAME, np.zeros(20))
    with pytest.raises(tcpr.InputError, match="expected has 5 rows but X has 20"):
        tcpr.check_adapter(sound, FRAME, EXPECTED[:5])
