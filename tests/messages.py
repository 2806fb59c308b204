"""Expect a warning or an error by its code and fields, whatever its words."""

from contextlib import contextmanager

import pytest

import tcpr_plugins as tcpr


def codes(messages):
    return [message.code for message in messages]


def shows(result, text):
    """Whether the result prints these words, however it wraps them."""
    return " ".join(text.split()) in " ".join(repr(result).split())


def has(message, code, **fields):
    return message.code == code and all(message.fields.get(name) == fields[name] for name in fields)


@contextmanager
def warns(code, /, **fields):
    """The block gives this warning, and none of ours with another code. Yields the messages."""
    with tcpr.collected_warnings() as heard:
        yield heard
    seen = [(message.code, message.fields, str(message)) for message in heard]
    assert set(codes(heard)) == {code}, seen
    assert any(has(message, code, **fields) for message in heard), seen


@contextmanager
def refuses(code, /, **fields):
    """The block raises this `InputError`. Yields what `pytest.raises` does."""
    with pytest.raises(tcpr.InputError) as caught:
        yield caught
    assert has(caught.value, code, **fields), (caught.value.code, caught.value.fields, str(caught.value))
