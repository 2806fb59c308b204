import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata

import tcpr_plugins as tcpr
from tests.adapters.models import ARRAY, Y, lightgbm_model


def test_a_callable_gets_its_input_untouched_and_gives_float64():
    rows, seen = ["a", "bbb"], []
    scores = tcpr.value_algorithm(lambda X: seen.append(X) or [len(row) for row in X])(rows)
    assert seen[0] is rows
    assert (scores.dtype, scores.tolist()) == (np.float64, [1, 3])


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ([1.0], "has 1 rows but its input has 2"),
        ([1.0, np.nan], "NaN"),
        ([1.0, np.inf], "infinite"),
        (np.eye(2), "1-D"),
        (["a", "b"], "real numbers"),
        (None, "is None"),
    ],
)
def test_bad_output_is_refused(output, message):
    with pytest.raises(tcpr.InputError, match=f"The output of <lambda>.*{message}"):
        tcpr.value_algorithm(lambda X: output)([0, 0])


@pytest.mark.parametrize("bare", [2, 2.0, np.float32(2), np.array(2.0)], ids=repr)
def test_a_bare_number_is_the_score_of_a_single_row(bare):
    algorithm = tcpr.value_algorithm(lambda X: bare)
    assert algorithm(["one row"]).tolist() == [2]
    with pytest.raises(tcpr.InputError, match="is a single"):
        algorithm(["two", "rows"])


def test_a_copy_with_another_function_is_not_vouched_for():
    original = tcpr.value_algorithm(lightgbm_model().fit(ARRAY, Y))
    assert replace(original, description="renamed").fingerprint() == original.fingerprint()
    changed = pickle.loads(pickle.dumps(replace(original, function=partial(np.sum, axis=1))))
    assert changed.fingerprint is None
    assert np.array_equal(changed(ARRAY), ARRAY.sum(axis=1))


def test_a_reused_output_buffer_does_not_change_earlier_scores():
    buffer = np.empty(2)
    algorithm = tcpr.value_algorithm(lambda X: np.add(X, 0, out=buffer))
    first, _ = algorithm([1, 2]), algorithm([3, 4])
    assert first.tolist() == [1, 2]


@pytest.mark.parametrize("model", [object(), None, {"weights": 1}, pd.DataFrame])
def test_a_model_that_nobody_accepts_gets_the_adapters_and_the_extras(model):
    with pytest.raises(
        tcpr.InputError, match=r"Adapters present: .*lightgbm.*xgboost.*tcpr-plugins\[lightgbm\]"
    ):
        tcpr.value_algorithm(model)


def test_a_path_must_exist_and_be_of_a_known_format(tmp_path):
    with pytest.raises(tcpr.InputError, match="there is no file"):
        tcpr.value_algorithm(str(tmp_path / "absent.txt"))
    with pytest.raises(tcpr.InputError, match="no plugin reads"):
        tcpr.value_algorithm(tmp_path)


def test_options_are_never_ignored():
    for model in (len, tcpr.value_algorithm(len)):
        with pytest.raises(tcpr.InputError, match="iterations"):
            tcpr.value_algorithm(model, iterations=3)
    assert tcpr.adapter_options("toy", {"b": 3}, a=1, b=2) == {"a": 1, "b": 3}
    with pytest.raises(tcpr.InputError, match="Did you mean 'depth'"):
        tcpr.adapter_options("toy", {"dept": 3}, depth=1)


def test_a_hook_that_returns_false_is_reported(register):
    class Plugin:
        @tcpr.hookimpl
        def tcpr_value_algorithm(self):
            return False

    register(Plugin())
    with pytest.raises(tcpr.InputError, match="returned False"):
        tcpr.value_algorithm(len)


def test_an_algorithm_that_returns_ranks_is_called_once_on_the_whole_pool():
    sizes = []

    def ranks(X):
        sizes.append(len(X))
        return rankdata(-X[:, 0])

    result = tcpr.rank_intervals(
        tcpr.value_algorithm(ranks, returns_ranks=True), ARRAY[:150], Y[:150], ARRAY[150:]
    )
    by_scores = tcpr.from_scores(ARRAY[:150, 0], Y[:150], ARRAY[150:, 0])
    assert sizes == [400]
    assert np.array_equal([result.lower, result.upper], [by_scores.lower, by_scores.upper])
