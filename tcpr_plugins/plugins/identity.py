"""The digest by which a teacher's cache knows a model."""

from collections.abc import Callable, Mapping
from typing import Any

from tcpr_plugins.inputs.fingerprint import fingerprint
from tcpr_plugins.plugins.algorithms import ValueAlgorithm


def teacher_fingerprint(algorithm: ValueAlgorithm) -> str | None:
    """Return the digest of what the adapter says decides the scores, or None if it cannot be read whole."""
    return _digest(algorithm, algorithm.fingerprint)


def has_fingerprint(algorithm: ValueAlgorithm, stored: str) -> bool:
    """Tell whether a stored digest is this model's, as its adapter takes it today or took it earlier."""
    return any(
        _digest(algorithm, read) == stored for read in (algorithm.fingerprint, algorithm.former_fingerprint)
    )


def _digest(algorithm: ValueAlgorithm, read: Callable[[], Any] | None) -> str | None:
    content = read() if read else None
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
