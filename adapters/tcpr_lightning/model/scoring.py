"""Score rows with a torch module, leaving no trace on it. Needs torch alone."""

import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.utils import data

import tcpr_plugins as tcpr
from tcpr_lightning.batch.dataloader import in_dataset_order
from tcpr_lightning.batch.iterate import Batch, batches_of
from tcpr_lightning.batch.labels import BatchFormat
from tcpr_lightning.batch.row_order import LostBySampler
from tcpr_lightning.batch.tensors import as_array, map_tensors
from tcpr_lightning.model.arguments import Form, forward_forms, step_forms, whole_batch_forms
from tcpr_lightning.model.batch_hooks import Route, has_own_step
from tcpr_lightning.model.call import Caller
from tcpr_lightning.model.eval_mode import evaluating
from tcpr_lightning.model.fingerprint import scoring_content
from tcpr_lightning.model.reading import SCORES_ONLY, Reading
from tcpr_lightning.state import is_own

ScoreFunction = Callable[[Any, Any], Any]

# Modes and random states are put back afterwards, so one thread finishing would turn dropout on in another.
_one_at_a_time = threading.RLock()
# Modules whose predict_step ranks as their forward does. To compare them costs a call, so it is done once.
_found_to_agree: WeakValueDictionary[int, nn.Module] = WeakValueDictionary()


def module_algorithm(model: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm:
    """Return a module, or a method of one, as a value algorithm that follows the weights as they change."""
    module, method = (model, None) if isinstance(model, nn.Module) else (model.__self__, model)
    defaults = {"batch_size": 1024, "feature_names": None} | ({} if method else {"score_fn": None})
    adapter = "a torch module's method" if method else "a torch module"
    chosen = tcpr.adapter_options(adapter, options, **defaults)
    scorer = replace(Scorer.parse(**{"score_fn": None, **chosen}), method=method)
    width = getattr(module, "n_features", None)
    return tcpr.ValueAlgorithm(
        partial(scorer, module),
        description=type(module).__name__ if method is None else method.__name__,
        n_features=width if isinstance(width, int) else None,
        feature_names=scorer.feature_names,
        unbatched=partial(replace(scorer, batch_size=None), module),
        fingerprint=partial(scorer.fingerprint, module),
        former_fingerprint=partial(scorer.fingerprint, module, former=True),
        recipe=partial(tcpr.value_algorithm, model, **options),
    )


@dataclass(frozen=True)
class Scorer:
    """How to get scores from a module. Released pickles name this class.

    Attributes:
        score_fn: `score_fn(module, batch)` gives a batch's scores. None calls the module on the batch's X.
        batch_size: The rows in one call, unless they come from a DataLoader. None means all of them.
        feature_names: The module's columns in order, by which a data frame's are picked.
        method: A bound method of the module, to call in its place.
    """

    score_fn: ScoreFunction | None
    batch_size: int | None
    feature_names: tuple[str, ...] | None
    method: Any = None

    @classmethod
    def parse(cls, score_fn: Any, batch_size: Any, feature_names: Any) -> Self:
        """Check the options."""
        if score_fn is not None and not callable(score_fn):
            raise tcpr.InputError(f"score_fn must be a function of (module, batch), not {score_fn!r}.")
        if feature_names is not None and (
            isinstance(feature_names, str) or not isinstance(feature_names, Iterable)
        ):
            raise tcpr.InputError(f"feature_names must be a list of column names, not {feature_names!r}.")
        return cls(
            score_fn,
            None if batch_size is None else tcpr.check_integer("batch_size", batch_size),
            None if feature_names is None else tuple(map(str, feature_names)),
        )

    def __call__(self, module: nn.Module, X: Any) -> Any:
        with _one_at_a_time, evaluating(module), tcpr.warning_once(set()):
            if self.method is not None and (output := self._on_rows_as_given(X)) is not None:
                return output
            try:
                return self._scores_of(module, X)
            except LostBySampler:
                return self._scores_of(module, in_dataset_order(X))

    def fingerprint(self, module: nn.Module, *, former: bool = False) -> Any | None:
        """Return all that decides the scores, or None if it cannot be read whole."""
        with _one_at_a_time, evaluating(module) as may_differ:
            content = scoring_content(module, self.score_fn or self.method, former=former)
            if may_differ:
                content = map_tensors(lambda tensor: tensor.detach().to("cpu", copy=True), content)
        # The batch size counts, since a module may score a row by the others in its batch.
        return None if content is None else [content, self.batch_size, self.feature_names]

    def batches(self, name: str, X: Any) -> Iterable[Batch]:
        """Return the rows of `X` in batches."""
        return batches_of(name, self._aligned(X), self.batch_size)

    def reading(self, name: str, route: Route, batch_format: BatchFormat = SCORES_ONLY) -> Reading:
        """Return a pass that scores the batches that it is given. The module must be in evaluation mode."""
        call = Caller(
            route.module,
            partial(self._forms, route),
            by_score_fn=self.score_fn is not None,
            contexts=route.contexts,
            on_first=None if route.as_predict else partial(self._check_first_batch, name, route),
        )
        return Reading(name, batch_format, route, call)

    def _scores_of(self, module: nn.Module, X: Any) -> NDArray[np.float64]:
        found = self.reading("X", Route(module)).read(self.batches("X", X))
        found.advise_on_order()
        return np.asarray([] if found.scores is None else found.scores, np.float64)

    def _aligned(self, X: Any) -> Any:
        if self.feature_names is None or tcpr.column_names(X) is None:
            return X
        return tcpr.align_columns(X, self.feature_names)

    def _forms(self, route: Route, batch: Batch) -> list[Form]:
        module = route.module
        if self.score_fn is not None:
            return whole_batch_forms(partial(self.score_fn, module), batch)
        by_step = step_forms(module, batch, route.dataloader_idx, restore=route.trainer is None)
        if self.method is not None:
            return by_step if _is_step(self.method) else forward_forms(self.method, batch)
        if not has_own_step(module):
            return forward_forms(module, batch)
        return by_step if route.as_predict else [*forward_forms(module, batch), *by_step]

    def _on_rows_as_given(self, X: Any) -> Any:
        """Call a method as its author would: it may want an array, a frame or texts. None if it fails."""
        if _is_step(self.method) or isinstance(X, data.DataLoader | data.Dataset):
            return None
        rows = self._aligned(X)
        with suppress(RuntimeError, TypeError, ValueError, AttributeError):
            output = self.method(rows.detach().clone() if isinstance(rows, Tensor) else rows)
            return as_array(output) if isinstance(output, Tensor) else output
        return None

    def _check_first_batch(
        self, name: str, route: Route, batch: Batch, real: NDArray[np.bool_] | None, scores: NDArray[Any]
    ) -> None:
        """Warn if `predict_step` and `forward` rank a batch differently, since either may be meant."""
        route.advise(name, batch)
        module = route.module
        if self.score_fn or self.method or not (has_own_step(module) and is_own(module, "forward")):
            return
        if _found_to_agree.get(id(module)) is module:
            return
        by_step = Caller(module, partial(step_forms, module), contexts=route.contexts)
        try:
            theirs = by_step(batch, real).astype(np.float64)
        except Exception:  # The user did not ask for this call, so it must not end the run.
            return
        if theirs.size != scores.size or not np.isfinite(theirs).all():
            return
        in_our_order = theirs[np.lexsort((theirs, scores))]
        if not (np.diff(in_our_order) < -1e-4 * np.ptp(theirs)).any():
            if np.unique(scores).size >= 8:
                _found_to_agree[id(module)] = module
            return
        or_method = "" if route.trainer else ", as does passing model.forward or model.predict_step"
        tcpr.warn(
            f"{type(module).__name__}'s predict_step and forward give different rankings, and "
            "forward is used. To use predict_step, pass score_fn=lambda module, batch: "
            f"module.predict_step(batch, 0). Passing any score_fn silences this{or_method}.",
            "step_differs",
        )


def _is_step(method: Any) -> bool:
    return bool(method == getattr(method.__self__, "predict_step", None))
