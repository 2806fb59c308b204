"""Hypothesis strategies that damage a good file. TCPR_FUZZ=50 runs fifty times the examples."""

import copy
import os

from hypothesis import strategies as st

ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    2**31,
    10**30,
    0.5,
    float("inf"),
    float("nan"),
    "",
    "x",
    "-1",
    "9" * 12,
    [],
    [0],
    {},
]
ODD_BYTES = [b"", b"\0", b"\xff", b"\x7f", b"\n", b" ", b'"', b"-", b"0", b"1", b"9" * 12, b"[", b"=", b"."]


def examples(count):
    return count * int(os.environ.get("TCPR_FUZZ", "1"))


@st.composite
def damaged(draw, content):
    """Replace, insert or cut bytes in up to three places."""
    places = draw(st.randoms(use_true_random=True))  # Hypothesis's own integers would favour the start.
    for _ in range(draw(st.integers(1, 3))):
        at, length = (
            places.randrange(len(content) + 1),
            places.choice([0, 1, 1, 1, 1, 1, 1, 2, 20, len(content)]),
        )
        content = content[:at] + places.choice(ODD_BYTES) + content[at + length :]
    return content


@st.composite
def with_one_value_changed(draw, document):
    """Replace or delete one value anywhere in a JSON document."""
    document, places = copy.deepcopy(document), draw(st.randoms(use_true_random=True))
    holder, key = places.choice(list(_slots(document)))
    if places.random() < 0.1:
        del holder[key]
    else:
        holder[key] = places.choice(ODD_VALUES)
    return document


def _slots(holder):
    for key in holder if isinstance(holder, dict) else range(min(len(holder), 3)):
        yield holder, key
        if isinstance(holder[key], dict | list):
            yield from _slots(holder[key])
