import copy
import pickle
import warnings

import pytest

import tcpr_plugins as tcpr
from tcpr_plugins.base.messages import for_command_line, option
from tests.messages import refuses, warns


def test_a_message_is_text_that_keeps_its_code():
    message = tcpr.Message("3 rows {are} short.", "short", rows=3)
    for same in (pickle.loads(pickle.dumps(message)), copy.deepcopy(message), tcpr.Message(message)):
        assert (same, same.code, same.fields) == ("3 rows {are} short.", "short", {"rows": 3})
    with warns("short", rows=3):
        tcpr.warn(message.reworded("Too short."))


def test_a_warning_carries_the_code():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tcpr.warn("Short.", "short", rows=3)
    [warning] = [each.message for each in caught]
    assert (str(warning), warning.code, warning.fields) == ("Short.", "short", {"rows": 3})


def test_blame_replaces_the_model_by_its_role_and_keeps_the_code():
    with refuses("unfitted", trees=0) as caught, tcpr.blaming("teacher"):
        raise tcpr.InputError("it is not fitted.", code="unfitted", about="model", trees=0)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (str(error), error.code, error.about) == ("teacher: it is not fitted.", "unfitted", "teacher")


def test_blame_leaves_a_users_words_alone():
    with pytest.raises(tcpr.InputError, match=r"^teacher: model: mine$"), tcpr.blaming("teacher"):
        raise tcpr.InputError("model: mine")


def test_options_are_written_as_the_caller_types_them():
    def written():
        return [option("top_k"), option("ties", "random"), option("y_is_rank", True), option("k", 10)]

    with for_command_line():
        assert written() == ["--top-k", "--ties random", "--y-is-rank", "--k 10"]
    assert written() == ["top_k", "ties='random'", "y_is_rank=True", "k=10"]
