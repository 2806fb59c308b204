"""Read a torch module's weights for a fingerprint, without importing torch."""

import sys
from collections.abc import Mapping
from typing import Any


def module_weights(module: Any) -> dict[str, Any] | None:
    """Return a torch module's parameters and buffers, as plain data for a fingerprint.

    The module's code and settings also affect its scores, so the adapter must add those itself.

    Args:
        module: A `torch.nn.Module`.

    Returns:
        The module's state by name, including the buffers that `state_dict` leaves out. The tensors are not
        copied. None if some values cannot be read, as in a lazy, sharded or offloaded module.

    >>> import torch
    >>> list(tcpr.module_weights(torch.nn.Linear(2, 1)))
    ['weight', 'bias']
    """
    is_lazy = sys.modules["torch"].nn.parameter.is_lazy
    if any(map(is_lazy, (*module.parameters(), *module.buffers()))):
        return None  # `state_dict` may raise on these.
    state = {**module.state_dict(), **dict(module.named_buffers())}
    try:
        return {name: _plain(value) for name, value in state.items()}
    except TypeError:
        return None


def _plain(value: Any) -> Any:
    torch = sys.modules["torch"]
    # By exact type, since a subclass of Tensor may keep its values anywhere.
    if type(value) in (torch.Tensor, torch.nn.Parameter) and not value.is_meta:
        return value
    if isinstance(value, str | bytes | int | float | None):
        return value
    if isinstance(value, torch.dtype):
        return str(value)
    if isinstance(value, list | tuple):
        return [_plain(member) for member in value]
    if isinstance(value, Mapping):
        return [_plain(pair) for pair in value.items()]
    if isinstance(value, torch.ScriptObject) and hasattr(value, "__getstate__"):  # Packed, quantised weights.
        return _plain(value.__getstate__())
    raise TypeError(f"a {type(value).__name__} has no plain content")
