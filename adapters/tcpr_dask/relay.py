"""Carry a model's advice from the workers, whose warnings nobody sees, back to the caller."""

from collections.abc import Mapping, Sequence

import tcpr_plugins as tcpr

_MOST_NOTES = 5


def summarised(heard: Mapping[str, Sequence[tcpr.Message]]) -> list[tcpr.Message]:
    """Turn the messages heard in each place into a few notes: one for each code and column."""
    kinds: dict[object, dict[str, tcpr.Message]] = {}
    for place, messages in heard.items():
        for message in messages:
            kind = (message.code or str(message), message.fields.get("column"))
            kinds.setdefault(kind, {}).setdefault(place, message)
    notes = []
    for (place, first), *others in (kind.items() for kind in list(kinds.values())[:_MOST_NOTES]):
        more = f" Other partitions with the same warning: {len(others):,}." if others else ""
        notes.append(tcpr.Message(first.reworded(f"{place}: {first}{more}"), places=1 + len(others)))
    return notes
