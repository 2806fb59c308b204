"""Carry a model's advice from the workers, whose warnings nobody sees, back to the caller."""

import re
from collections.abc import Mapping, Sequence

_MOST_NOTES = 5


def summarised(heard: Mapping[str, Sequence[str]]) -> list[str]:
    """Turn the messages heard in each place into a few notes, one for all that differ only in numbers."""
    kinds: dict[str, list[str]] = {}
    for place, messages in heard.items():
        for message in dict.fromkeys(messages):
            kinds.setdefault(re.sub(r"[\d,]+", "", message), []).append(f"{place}: {message}")
    return [
        first + (f" Likewise in {len(others):,} more partition(s)." if others else "")
        for first, *others in list(kinds.values())[:_MOST_NOTES]
    ]
