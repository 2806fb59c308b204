"""The four hooks. For each, the first answer that is not None wins."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pluggy

if TYPE_CHECKING:
    from tcpr_plugins.core.envelope.exact import Envelope
    from tcpr_plugins.core.scores import ConformityScore

hookspec = pluggy.HookspecMarker("tcpr")
hookimpl = pluggy.HookimplMarker("tcpr")


@hookspec(firstresult=True)
def tcpr_value_algorithm(model: Any, options: Mapping[str, Any]) -> Callable[[Any], Any] | None:
    """Return a function from rows to scores (higher is better), or None if `model` is not yours.

    Return a `ValueAlgorithm` to describe the model too. Raise `InputError` for a model that is yours but
    has no single score for a row, and for `options` that you do not know.
    """


@hookspec(firstresult=True)
def tcpr_load_model(path: Path) -> Any | None:
    """Return the model saved at `path`, or None if the file's format is not yours."""


@hookspec(firstresult=True)
def tcpr_envelope(kind: str, n: int, m: int, delta: float, options: Mapping[str, Any]) -> Envelope | None:
    """Return the envelope named `kind`, or None if the name is not yours.

    `options` holds `simulations`, `seed` and `quick`, which means that speed matters more than the last 1% of
    the width. The answer must depend on the arguments alone. Only its `lower` and `upper` are read: tcpr
    computes the coverage itself, and raises an error if it is below 1 - delta.
    """


@hookspec(firstresult=True)
def tcpr_conformity_score(name: str) -> ConformityScore | None:
    """Return the error measure called `name`, or None if the name is not yours."""
