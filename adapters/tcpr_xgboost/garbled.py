"""What is left of pandas' non-ASCII labels in an XGBoost model.

XGBoost 3.2 joins the labels as bytes, but cuts them apart by their lengths in characters. So the pieces
are shifted from the first such label on, and the end is lost: two thirds, in Chinese. Labels from polars are
stored whole.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

Labels = list[bytes | int]


def as_stored_from_pandas(labels: list[Any]) -> list[Any]:
    """Return the pieces that XGBoost would make of these labels."""
    if not all(isinstance(label, bytes) for label in labels):
        return labels
    joined, cuts = b"".join(labels), accumulate((len(label.decode()) for label in labels), initial=0)
    return [joined[start:stop] for start, stop in pairwise(cuts)]


def beyond_ascii(stored: Labels) -> list[bytes]:
    """Return the pieces that are not ASCII. If there are none, the labels are whole."""
    return [piece for piece in stored if isinstance(piece, bytes) and not piece.isascii()]


def are_garbled(stored: Labels, given: Sequence[Any] = ()) -> bool:
    """Tell pieces from labels, by their own look or by that of the labels `given` for the same column."""
    if not (foreign := beyond_ascii(stored)):
        return False
    if len(set(stored)) < len(stored) or any(
        piece.decode(errors="ignore").encode() != piece for piece in foreign
    ):
        return True
    # The cuts may all fall between characters. The first such piece is then the start of its label.
    start = foreign[0]
    return start not in given and any(isinstance(label, bytes) and label.startswith(start) for label in given)


def recovered(stored: Labels) -> Labels:
    """Return the first labels, as many as garbled pieces still hold whole."""
    pieces = [piece for piece in stored if isinstance(piece, bytes)]
    text, cuts = b"".join(pieces).decode(errors="ignore"), accumulate(map(len, pieces), initial=0)
    return [text[start:stop].encode() for start, stop in pairwise(cuts) if stop <= len(text)]


def ambiguous_label(stored: Labels, given: Sequence[Any]) -> str | None:
    """Return a given label that has one code if the stored labels are whole, and another if not."""
    foreign = beyond_ascii(stored)
    if not foreign or foreign[0] in given:  # Garbled, the first such piece would be no label.
        return None
    whole, garbled = (
        {label: code for code, label in enumerate(each)} for each in (stored, recovered(stored))
    )
    differing = (
        label for label in given if label in whole and garbled.get(label, whole[label]) != whole[label]
    )
    return next((label.decode() for label in differing), None)
