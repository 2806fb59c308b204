"""Find the trainer's validation and test loaders, without disturbing its own use of them."""

import dis
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, Self

import numpy as np
import torch
from torch.utils import data

import tcpr_plugins as tcpr
from tcpr_lightning.batch.iterate import Batch, digest, is_stream, loader_batches
from tcpr_lightning.copies import CannotCopy, isolated, twin_of
from tcpr_lightning.state import SMALL_BUDGET, Restoring, is_own


@dataclass(frozen=True)
class Loader:
    """One of the trainer's loaders.

    Attributes:
        source: A DataLoader, or any iterable of batches.
        number: Its `dataloader_idx`, or None if it is the only one.
        limit: The trainer's `limit_val_batches` or `limit_test_batches`.
        live: It needs no `setup`, so it can be asked for at every epoch and follow changes to the data.
    """

    name: str
    source: Any
    number: int | None
    limit: int | float
    live: bool = False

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
            loaders = owner if passed else _called(twin_of(owner, shared_with(trainer), {}), "val_dataloader")
    return _chosen(trainer, stage == "test", loaders, choices)


def other_loader(trainer: Any, stage: str, choices: Any, earlier: Loader | None, live: bool) -> Loader | None:
    """Return a copy of the test loader or, under `test`, of the validation loader (else `earlier`)."""
    tests, failure = stage != "test", None
    hook, loop = (
        ("test_dataloader", trainer.test_loop) if tests else ("val_dataloader", trainer.validate_loop)
    )
    loaders = owner = loop._data_source.instance
    if tests and trainer.limit_test_batches == 0:
        return None
    try:
        if hasattr(owner, "prepare_data"):  # Otherwise the loaders were passed to the trainer.
            loaders, live = _loaders_from_copy(trainer, owner, hook, stage, live=live)
        if found := _chosen(trainer, tests, loaders, choices):
            # Copied again, since a closure may have handed out the user's own dataset.
            return replace(found.copy(trainer), live=live)
    except CannotCopy as error:
        failure = error
    try:
        if earlier and not tests:
            return earlier.copy(trainer)
    except CannotCopy as error:
        failure = error
    if failure:
        tcpr.warn(
            f"RankIntervalCallback cannot use {hook}, because {failure}. It splits the "
            f"{'validation' if tests else 'test'} rows in half instead. To use both loaders, pass them: "
            "RankIntervalCallback(validation_loader, None, test_loader).",
            "no_other_loader",
            hook=hook,
        )
    return None


def _loaders_from_copy(trainer: Any, owner: Any, hook: str, stage: str, *, live: bool) -> tuple[Any, bool]:
    """Return another stage's loaders from a copy of their owner, and whether they needed no `setup`."""
    if not (is_own(owner, hook) or hook in vars(owner)):
        return None, False
    new_twin, module = partial(twin_of, owner, shared_with(trainer), {}), trainer.lightning_module
    with Restoring(module, owner):
        twin, loaders, failure = new_twin(), None, "it returns training rows"
        try:
            loaders = _called(twin, hook)
        except CannotCopy as error:
            if isinstance(error.__cause__, NotImplementedError):
                return None, False
            failure = str(error)
        if loaders is not None and (live or not is_own(owner, "setup")):
            return loaders, True
        # Without a new setup, it may give the rows of whichever stage was set up last.
        training, current = _sample_rows(twin, "train_dataloader"), _sample_rows(twin, hook)
        if owner is module:
            failure += ", and the callback never calls a LightningModule's setup"
        elif loaders is None or _reads_stage(owner.setup):
            try:
                prepared, rows = _set_up(new_twin, hook, stage)
                if rows != current and not _overlap(rows, training):
                    return prepared, False
                failure = "it returns training rows"
            except CannotCopy as error:
                failure = str(error)
        if loaders is None or _overlap(current, training):
            raise CannotCopy(failure)
        return loaders, True


def _set_up(new_twin: Callable[[], Any], hook: str, stage: str) -> tuple[Any, list[Any]]:
    """Return the loaders of a copy that is set up for them, if it splits the data as the original did."""
    in_use = "test_dataloader" if stage == "test" else "val_dataloader"
    original = _sample_rows(second := new_twin(), in_use)
    for wanted in ("fit", "validate") if stage == "test" else ("test",):
        try:
            _called(twin := new_twin(), "setup", wanted)
            loaders = _called(twin, hook)
            break
        except CannotCopy:
            if wanted != "fit":
                raise
    # The second copy draws on from where the first one stopped, so a random split comes out differently.
    _called(second, "setup", wanted)
    steady = (rows := _sample_rows(twin, hook)) == _sample_rows(second, hook)
    if steady and _sample_rows(second, in_use) != original:
        _called(second, "setup", stage)
    if not steady or _sample_rows(second, in_use) != original:
        raise CannotCopy(f"setup({wanted!r}) splits the data differently, which could mix in training rows")
    return loaders, rows


def _reads_stage(setup: Any) -> bool:
    """Tell whether `setup` may behave differently for different stages."""
    code = getattr(setup, "__code__", None)
    named = code and [step.argval for step in dis.get_instructions(code)]
    return not named or "stage" not in setup.__code__.co_varnames or "'stage'" in repr(named)


def _called(twin: Any, hook: str, *stage: str) -> Any:
    try:
        if stage:
            return twin.setup(stage=stage[0])
        with _same_draws():
            loaders = getattr(twin, hook)()
        if not (_listed(loaders) and all(map(_has_rows, _listed(loaders).values()))):
            raise ValueError("it has no rows")
    except Exception as error:  # Whatever the user's code raises for data that is not set up.
        left_out = next((each for each in vars(twin).values() if isinstance(each, CannotCopy)), None)
        raise CannotCopy(left_out or f"{hook} fails ({type(error).__name__}: {error})") from error
    return loaders


@contextmanager
def _same_draws(*roots: Any) -> Iterator[None]:
    """Make random code draw the same rows each time, from a seed that no user would choose."""
    with Restoring(*roots, budget=SMALL_BUDGET):
        for seed in (random.seed, np.random.seed, torch.default_generator.manual_seed):
            seed(918_273_645)
        yield


def _sample_rows(twin: Any, hook: str) -> list[tuple[Any, Any]]:
    """Return, for each of a hook's loaders, a few rows of the dataset behind it, and its positions."""
    seen: list[tuple[Any, Any]] = []
    with suppress(Exception):
        for loader in _listed(_called(twin, hook)).values():
            dataset: Any = getattr(loader, "dataset", loader)
            with _same_draws(dataset):
                if not isinstance(loader, data.DataLoader) or is_stream(loader):
                    seen.append((digest(list(islice(dataset, 2))), [0]))
                    continue
                rows = np.asarray(getattr(loader.sampler, "indices", np.arange(len(dataset))))
                while isinstance(dataset, data.Subset):
                    rows, dataset = np.asarray(dataset.indices)[rows], dataset.dataset
                size = len(dataset)
                seen.append(
                    ([size, *(digest(dataset[at]) for at in range(0, size, size // 8 + 1))], rows.tolist())
                )
    return seen


def _overlap(first: list[tuple[Any, Any]], second: list[tuple[Any, Any]]) -> bool:
    return any(
        ours[0] == theirs[0] and not set(ours[1]).isdisjoint(theirs[1]) for ours in first for theirs in second
    )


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
    kind, option = f"{'test' if tests else 'validation'} loader", f"{'test_' * tests}dataloader_idx"
    listed, choice = _listed(loaders), choices[tests]
    if not (keys := list(listed)):
        return None
    if choice is None and len(keys) > 1:
        raise tcpr.InputError(
            f"The trainer has {len(keys)} {kind}s, and RankIntervalCallback needs one. Pick it with "
            f"{option}={keys[0]!r}, or any of {keys}. To use several, add one callback for each."
        )
    number = keys.index(choice) if choice in keys else choice or 0
    if not isinstance(number, int) or not 0 <= number < len(keys):
        raise tcpr.InputError(f"{option}={choice!r} names none of the trainer's {kind}s. Choose from {keys}.")
    limit = trainer.limit_test_batches if tests else trainer.limit_val_batches
    if len(keys) == 1:
        return Loader(f"the {kind}", listed[keys[0]], None, limit)
    return Loader(f"{kind} {keys[number]!r}", listed[keys[number]], number, limit)
