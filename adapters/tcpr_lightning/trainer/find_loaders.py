"""Get hold of the trainer's validation and test loaders, without disturbing its own use of them."""

import dis
import pickle
import random
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch.utils import data

import tcpr_plugins as tcpr
from tcpr_lightning.batch.iterate import Batch, is_stream, loader_batches
from tcpr_lightning.batch.tensors import stand_in
from tcpr_lightning.model.eval_mode import is_own


@dataclass(frozen=True)
class Loader:
    """One of the trainer's loaders.

    Attributes:
        name: What to call it.
        source: A DataLoader, or any iterable of batches.
        number: Its `dataloader_idx`.
        limit: The trainer's `limit_val_batches` or `limit_test_batches`.
    """

    name: str
    source: Any
    number: int
    limit: int | float

    def batches(self) -> Iterable[Batch]:
        """Return all its batches; but of a stream, which may have no end, only those within the limit."""
        plain = isinstance(self.source, data.DataLoader)
        batches = loader_batches(self.name, self.source, None) if plain else map(Batch, self.source)
        endless = is_stream(self.source) or not hasattr(self.source, "__len__")
        return islice(batches, self.limit if endless and isinstance(self.limit, int) and self.limit else None)


def validation_loader(trainer: Any, stage: str, choice: int | str | None) -> Loader | None:
    """Return the chosen validation loader, if the trainer has any."""
    loop = trainer.fit_loop.epoch_loop.val_loop if stage == "fit" else trainer.validate_loop
    loaders = _in_use(loop) if stage != "test" else None
    if loaders is None:
        loaders = _asked_for(loop, ("fit", "validate") if stage == "test" else ())
    return _chosen("validation loader", loaders, "dataloader_idx", choice, trainer.limit_val_batches)


def held_out_loader(trainer: Any, stage: str, choice: int | str | None) -> Loader | None:
    """Return the chosen test loader, if the trainer has any."""
    if trainer.limit_test_batches == 0:
        return None
    loop = trainer.test_loop
    loaders = _in_use(loop) if stage == "test" else _asked_for(loop, ("test",))
    return _chosen("test loader", loaders, "test_dataloader_idx", choice, trainer.limit_test_batches)


def _in_use(loop: Any) -> Any:
    # `trainer.val_dataloaders` may be those of an earlier call, or of the other loop.
    return getattr(loop._combined_loader, "iterables", None)


def _asked_for(loop: Any, stages: tuple[str, ...]) -> Any:
    """Return the loaders that a loop has not taken up yet, setting up for `stages` if they need it."""
    owner, hook = loop._data_source.instance, loop._data_source.name
    if not hasattr(owner, "prepare_data"):
        return owner  # Loaders that were passed to the trainer.
    if not hasattr(owner, hook) or not (is_own(owner, hook) or hook in vars(owner)):
        return None
    if not stages:
        return getattr(stand_in(owner), hook)()
    as_it_is, failure = _loaded(stand_in(owner), hook)
    if as_it_is is not None and not _reads_stage(owner.setup):
        return as_it_is
    for stage in stages:
        # A second `setup` may split the data afresh, so it is never run on the user's own object.
        before = _random_state()
        loaders, failure = _loaded(stand_in(owner), hook, stage)
        if as_it_is is not None and (loaders is None or _random_state() != before):
            return as_it_is  # Another random split would put training rows among these.
        if loaders is not None:
            return loaders
    if failure is not None and not isinstance(failure, NotImplementedError):
        tcpr.warn(
            f"{type(owner).__name__}.{hook} fails, even after setup({stages[0]!r}), so RankIntervalCallback "
            f"does without it ({type(failure).__name__}: {failure}).",
            "loader_fails",
            hook=hook,
        )
    return None


def _loaded(owner: Any, hook: str, stage: str | None = None) -> tuple[Any, Exception | None]:
    """Return the loaders that `hook` gives, if they have rows, and the error if it raises one."""
    try:
        if stage is not None:
            owner.setup(stage=stage)
        loaders = getattr(owner, hook)()
        listed = _listed(loaders).values()
        return loaders if listed and all(map(_has_rows, listed)) else None, None
    except Exception as error:  # Whatever the user's code raises for data that is not set up.
        return None, error


def _reads_stage(setup: Any) -> bool:
    """Tell whether `setup` can do anything else for one stage than it has done for another."""
    code = getattr(setup, "__code__", None)
    if code is None or "stage" not in code.co_varnames[: code.co_argcount]:
        return True
    named = (step.argval for step in dis.get_instructions(code))
    return any(name == "stage" or (isinstance(name, tuple) and "stage" in name) for name in named)


def _random_state() -> bytes:
    numpy_state = np.random.get_state()  # noqa: NPY002
    return pickle.dumps([torch.get_rng_state().tolist(), numpy_state, random.getstate()])


def _has_rows(loader: Any) -> bool:
    if not isinstance(loader, data.DataLoader) or is_stream(loader):
        return loader is not None
    return loader.dataset is not None and len(loader) > 0


def _listed(loaders: Any) -> dict[Any, Any]:
    """Return loaders by key or position, in the order in which Lightning numbers them."""
    loaders = getattr(loaders, "iterables", loaders)  # A CombinedLoader.
    if isinstance(loaders, Mapping):
        return dict(loaders)
    if isinstance(loaders, list | tuple):
        return dict(enumerate(loaders))
    return {} if loaders is None else {0: loaders}


def _chosen(
    kind: str, loaders: Any, option: str, choice: int | str | None, limit: int | float
) -> Loader | None:
    listed = _listed(loaders)
    keys = list(listed)
    if not keys:
        return None
    if choice is None and len(keys) > 1:
        raise tcpr.InputError(
            f"The trainer has {len(keys)} {kind}s, and RankIntervalCallback needs one. Pick it with "
            f"{option}={keys[0]!r}, or any of {keys}; for several, add a callback each."
        )
    number = keys.index(choice) if choice in keys else choice or 0
    if not isinstance(number, int) or not 0 <= number < len(keys):
        raise tcpr.InputError(f"{option}={choice!r} names none of the trainer's {kind}s. Choose from {keys}.")
    name = f"the {kind}" if len(keys) == 1 else f"{kind} {keys[number]!r}"
    source = listed[keys[number]]
    if isinstance(source, Iterator):
        raise tcpr.InputError(
            f"{name.capitalize()} is a {type(source).__name__}, which can be read only once, and "
            "RankIntervalCallback would use it up. Make it a DataLoader."
        )
    return Loader(name, source, number, limit)
