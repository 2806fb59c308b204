"""Say a thing once, though it is found in every batch or at every epoch."""

import re
from typing import Any

import tcpr_plugins as tcpr


def is_news(message: str, said: set[str]) -> bool:
    """Tell whether `message`, its counts aside, is not among those `said`; and add it to them."""
    gist = re.sub(r"\d[\d,]*", "", message)
    news = gist not in said
    said.add(gist)
    return news


class WarningOnce:
    """Hold back the warnings of a block, and then give those that are news.

    It is a class because a generator's warnings would point at contextlib, not at the caller.
    """

    def __init__(self, said: set[str], *, aloud: bool = True) -> None:
        self._said, self._aloud, self._collecting = said, aloud, tcpr.collected_warnings()

    def __enter__(self) -> None:
        self._advice = self._collecting.__enter__()

    def __exit__(self, *failure: Any) -> None:
        self._collecting.__exit__(None, None, None)
        for message in self._advice:
            if failure[0] is None and is_news(message, self._said) and self._aloud:
                tcpr.warn(message)
