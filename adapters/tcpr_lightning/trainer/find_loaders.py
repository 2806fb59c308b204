"""Get hold of the trainer's validation and test loaders, without disturbing its own use of them."""

import random
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Self

import numpy as np
import torch
from torch.utils import data

import tcpr_plugins as tcpr
from tcpr_lightning.batch.iterate import Batch, digest, is_stream, loader_batches
from tcpr_lightning.copies import CannotCopy, isolated
from tcpr_lightning.state import Restoring, is_own


@dataclass(frozen=True)
class Loader:
    """One of the trainer's loaders.

    Attributes:
        source: A DataLoader, or any iterable of batches.
        number: Its `dataloader_idx`, or None if it is the only one.
        limit: The trainer's `limit_val_batches` or `limit_test_batches`.
    """

    name: str
    source: Any
    number: int | None
    limit: int | float

    @property
    def length(self) -> int | None:
        """Its number of batches, unless it is a stream or does not say."""
        with suppress(TypeError, NotImplementedError):
            return None if is_stream(self.source) else len(self.source)
        return None

    @property
    def endless(self) -> bool:
        """Whether it may have no end, so that the batches within the limit are all that it has."""
        return isinstance(self.limit, int) and self.length is None

    def copy(self, trainer: Any) -> Self:
        """Return it on an isolated copy of its data, or raise `CannotCopy`."""
        return replace(self, source=isolated(self.source, shared_with(trainer)))

    def batches(self) -> Iterator[Batch]:
        """Go through all its rows. Call this on a copy."""
        plain = isinstance(self.source, data.DataLoader)
        batches = loader_batches(self.name, self.source, None) if plain else map(Batch, self.source)
        return islice(batches, int(self.limit) if self.endless and self.limit else None)


def shared_with(trainer: Any) -> list[Any]:
    """Return what a copy of the data may point to. A dataset may use the model, and must see it learn."""
    module = trainer.lightning_module
    return [trainer, *module.modules(), *module.parameters(), *module.buffers()]


def loader_in_use(trainer: Any, stage: str, choices: tuple[Any, Any]) -> Loader | None:
    """Return the chosen loader among those that Lightning reads in this stage."""
    loop = trainer.fit_loop.epoch_loop.val_loop if stage == "fit" else getattr(trainer, f"{stage}_loop")
    loaders = loop._combined_loader  # `trainer.val_dataloaders` may be those of an earlier call.
    if loaders is None:  # The first validation is some epochs away.
        owner = loop._data_source.instance
        with suppress(CannotCopy), Restoring(trainer.lightning_module, trainer.datamodule):
            passed = not hasattr(owner, "prepare_data")
            loaders = owner if passed else _called(_twin(trainer, owner, {}), "val_dataloader")
    return _chosen(trainer, stage == "test", loaders, choices)


def other_loader(trainer: Any, stage: str, choices: tuple[Any, Any], earlier: Loader | None) -> Loader | None:
    """Return a copy of the test loader or, under `test`, of the validation loader (else `earlier`)."""
    tests, failure = stage != "test", None
    owner = (
        trainer.test_loop if tests else trainer.validate_loop
    )._data_source.instance  # Or passed loaders.
    hook = "test_dataloader" if tests else "val_dataloader"
    if tests and trainer.limit_test_batches == 0:
        return None
    try:
        with Restoring(trainer.lightning_module, trainer.datamodule):
            loaders = _asked_for(trainer, owner, hook, stage) if hasattr(owner, "prepare_data") else owner
        if found := _chosen(trainer, tests, loaders, choices):
            return found.copy(trainer)  # Again, since a closure may have handed out the user's own dataset.
    except CannotCopy as error:
        failure = error
    try:
        if earlier and not tests:
            return earlier.copy(trainer)
    except CannotCopy as error:
        failure = error
    if failure:
        tcpr.warn(
            f"RankIntervalCallback does without {hook}, because {failure}. It splits the "
            f"{'validation' if tests else 'test'} rows in half instead. To use both, pass them: "
            "RankIntervalCallback(validation_loader, None, test_loader).",
            "no_other_loader",
            hook=hook,
        )
    return None


def _asked_for(trainer: Any, owner: Any, hook: str, stage: str) -> Any:
    """Return the loaders of another stage from a copy of their owner, which is set up for it if need be."""
    if not (is_own(owner, hook) or hook in vars(owner)):
        return None
    generators: dict[int, Any] = {}
    twin, failure = _twin(trainer, owner, generators), "it gives the training rows"
    in_use = "test_dataloader" if stage == "test" else "val_dataloader"
    try:
        loaders = _called(twin, hook)
        # One attribute may hold the rows of whichever stage was set up last.
        if not is_own(owner, "setup") or _glimpse(twin, hook) != _glimpse(twin, "train_dataloader"):
            return loaders
    except CannotCopy as error:
        if isinstance(error.__cause__, NotImplementedError):
            return None
        failure = str(error)
    if owner is trainer.lightning_module:
        raise CannotCopy(f"{failure} as it stands, and a LightningModule's setup is never run again")
    original = _glimpse(twin, in_use)
    for wanted in ("fit", "validate") if stage == "test" else ("test",):
        try:
            _called(twin := _twin(trainer, owner, generators), "setup", wanted)
            loaders = _called(twin, hook)
        except CannotCopy as error:
            failure = str(error)
            continue
        # A second copy draws on from where the first one stopped, so a random split comes out differently.
        _called(second := _twin(trainer, owner, generators), "setup", wanted)
        steady = _glimpse(second, hook) == _glimpse(twin, hook)
        if steady and _glimpse(second, in_use) != original:
            _called(second, "setup", stage)
        if steady and _glimpse(second, in_use) == original:
            return loaders
        raise CannotCopy(f"setup({wanted!r}) splits the data anew, which could bring in training rows")
    raise CannotCopy(failure)


def _twin(trainer: Any, owner: Any, generators: dict[int, Any]) -> Any:
    twin = object.__new__(type(owner))
    generators[id(owner)] = twin
    vars(twin).update(isolated(vars(owner), shared_with(trainer), generators))
    return twin


def _called(twin: Any, hook: str, *stage: str) -> Any:
    try:
        loaders = twin.setup(stage=stage[0]) if stage else getattr(twin, hook)()
        if not stage and not (_listed(loaders) and all(map(_has_rows, _listed(loaders).values()))):
            raise ValueError("it has no rows")
    except Exception as error:  # Whatever the user's code raises for data that is not set up.
        raise CannotCopy(f"{hook} fails ({type(error).__name__}: {error})") from error
    return loaders


def _glimpse(twin: Any, hook: str) -> list[Any]:
    """Return enough of a hook's rows to tell one split from another, and leave no trace of reading them."""
    seen: list[Any] = []
    with suppress(Exception), Restoring(twin, budget=0):
        for seed in (random.seed, np.random.seed, torch.default_generator.manual_seed):
            seed(0)
        for loader in _listed(_called(twin, hook)).values():
            dataset: Any = getattr(loader, "dataset", loader)
            with Restoring(dataset, budget=0):
                if not isinstance(loader, data.DataLoader) or is_stream(loader):
                    seen.append(digest(list(islice(dataset, 2))))
                else:
                    rows = getattr(loader.sampler, "indices", range(len(dataset)))
                    seen.append([len(rows), *(digest(dataset[at]) for at in rows[:: len(rows) // 8 + 1])])
    return seen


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


def _chosen(trainer: Any, tests: bool, loaders: Any, choices: tuple[Any, Any]) -> Loader | None:
    kind, option = (
        ("test loader", "test_dataloader_idx") if tests else ("validation loader", "dataloader_idx")
    )
    listed, choice = _listed(loaders), choices[tests]
    if not (keys := list(listed)):
        return None
    if choice is None and len(keys) > 1:
        raise tcpr.InputError(
            f"The trainer has {len(keys)} {kind}s, and RankIntervalCallback needs one. Pick it with "
            f"{option}={keys[0]!r}, or any of {keys}; for several, add a callback each."
        )
    number = keys.index(choice) if choice in keys else choice or 0
    if not isinstance(number, int) or not 0 <= number < len(keys):
        raise tcpr.InputError(f"{option}={choice!r} names none of the trainer's {kind}s. Choose from {keys}.")
    limit = trainer.limit_test_batches if tests else trainer.limit_val_batches
    if len(keys) == 1:
        return Loader(f"the {kind}", listed[keys[0]], None, limit)
    return Loader(f"{kind} {keys[number]!r}", listed[keys[number]], number, limit)
