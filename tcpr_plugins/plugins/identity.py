"""The digest by which a teacher's cache knows a model."""

from collections.abc import Mapping
from typing import Any

from tcpr_plugins.inputs.fingerprint import fingerprint
from tcpr_plugins.plugins.algorithms import ValueAlgorithm


def teacher_fingerprint(algorithm: ValueAlgorithm) -> str | None:
    """Return the digest of what the adapter says decides the scores, or None if it cannot be read whole."""
    content = algorithm.fingerprint() if algorithm.fingerprint else None
    try:
        if content is None or _holds_code(content):
            return None
        return fingerprint([content, algorithm.returns_ranks, algorithm.pool_level])
    except (TypeError, RecursionError):
        return None


def _holds_code(content: Any) -> bool:
    """A function has only its name to be known by, and all lambdas share one."""
    if isinstance(content, Mapping):
        content = list(content.values())
    return any(map(_holds_code, content)) if isinstance(content, list | tuple) else callable(content)
