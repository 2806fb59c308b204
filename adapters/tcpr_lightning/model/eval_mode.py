"""Put a module in evaluation mode for a while, and leave no trace on it."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from torch import nn

from tcpr_lightning.state import Restoring, is_own


@contextmanager
def evaluating(module: nn.Module) -> Iterator[bool]:
    """Do `module.eval()`, and afterwards undo exactly that. Yields whether undoing it may change weights."""
    overriding = [part for part in module.modules() if is_own(part, "train") or is_own(part, "eval")]
    training = [part for part in overriding if part.training]
    # Merging an adapter into the weights, and taking it out again, rounds them.
    with flags_off(module.modules(), now=not overriding), Restoring(*training, budget=math.inf):
        if overriding:
            with suppress(NotImplementedError):  # An exported module has its mode built in.
                module.eval()
        try:
            yield bool(training)
        finally:
            for part in training:
                with suppress(NotImplementedError):
                    part.train()


@contextmanager
def flags_off(parts: Iterable[nn.Module], *, now: bool = True) -> Iterator[None]:
    """Clear each `training` flag, and restore them one by one: `train()` would thaw frozen layers."""
    modes = [(part, part.training) for part in parts if hasattr(part, "training")]
    try:
        for part, mode in modes:
            if mode and now:
                part.training = False
        yield
    finally:
        for part, mode in modes:
            if part.training != mode:
                part.training = mode
