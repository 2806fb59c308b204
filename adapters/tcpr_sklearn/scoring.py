"""Score rows with a scikit-learn estimator, pipeline or parameter search."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import tcpr_plugins as tcpr
from tcpr_sklearn.columns import call_aligned, columns_of
from tcpr_sklearn.fingerprint import fitted_content

METHODS = ("decision_function", "predict_proba", "predict_log_proba", "predict", "score_samples")
_ROWS_PROBED = 16


@dataclass(frozen=True)
class Scorer:
    """One method of an estimator. It holds the name, since not every bound method can be pickled."""

    estimator: Any
    method: str
    # The classifier has a `predict` of the user's. To pass that by is safe only if it still gives labels.
    probe: bool = False

    def __call__(self, X: Any) -> Any:
        if self.probe:
            self._check_labels(tcpr.take_rows(X, np.arange(min(tcpr.count_rows(X) or 0, _ROWS_PROBED))))
        output = self._call(self.method, X)
        if self.method.endswith("_proba") and getattr(output, "shape", ())[1:] == (2,):
            return np.asarray(output)[:, 1]
        return output

    def fingerprint(self) -> Any | None:
        """Return the fitted state and the method, or None if the estimator holds code of the user's."""
        return fitted_content([self.estimator, self.method])

    def _call(self, method: str, X: Any) -> Any:
        own = method in _own_methods(self.estimator)
        with _as_input_error(self.estimator):
            return call_aligned(getattr(self.estimator, method), self.estimator, X, reads_others=own)

    def _check_labels(self, X: Any) -> None:
        if not np.isin(self._call("predict", X), self.estimator.classes_).all():
            raise tcpr.InputError(
                f"{type(self.estimator).__name__} overrides predict to return something other than class "
                "labels, so it is unclear which method gives the scores. Pass model.predict or "
                f"model.{self.method}.",
                about="model",
            )


@dataclass(frozen=True)
class PipelineScorer:
    """A pipeline's transformers, and then its last step as that step's own adapter scores it."""

    transformers: tuple[Any, ...]
    last: Callable[[Any], Any]

    def __call__(self, X: Any) -> Any:
        return call_aligned(self._score, self.transformers[0], X)

    def _score(self, X: Any) -> Any:
        for transformer in self.transformers:
            with _as_input_error(transformer):
                X = transformer.transform(X)
        return self.last(X)


def estimator_algorithm(model: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm | None:
    """Choose the method that gives `model`'s scores, looking through pipelines and searches."""
    if not _own_methods(model) and (algorithm := _inner_algorithm(model, options)):
        return algorithm
    _check_fitted(model)
    if (method := _scoring_method(model)) is None:
        return None
    own = _own_methods(model)
    probe = "predict" in own and method not in own and _classes(model) is not None
    return _algorithm(model, Scorer(model, method, probe), options)


def method_algorithm(model: Any, method: str, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm:
    """Call the method that the user named, with the columns in order."""
    _check_fitted(model)
    if method == "predict" and _classes(model) is not None and not _predicts_its_own_way(model):
        raise tcpr.InputError(
            "a classifier's predict gives labels, not scores. Pass the classifier itself.", about="model"
        )
    bound = getattr(model, method)
    algorithm = _algorithm(bound, Scorer(model, method), options)
    # A pickle finds a bound method again by its name.
    return algorithm if getattr(bound, "__name__", None) == method else replace(algorithm, recipe=None)


def _algorithm(given: Any, scorer: Scorer, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm:
    model = scorer.estimator
    name = type(model).__name__
    tcpr.adapter_options(name, options)
    width, names = columns_of(model)
    return tcpr.ValueAlgorithm(
        scorer,
        name,
        width,
        names,
        details={"method": scorer.method},
        fingerprint=scorer.fingerprint,
        recipe=partial(tcpr.value_algorithm, given),
    )


def _inner_algorithm(model: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm | None:
    """Adapt the estimator that `model` hands its rows on to, if it is such a wrapper."""
    if _is_pipeline(model):
        return _pipeline_algorithm(model, options)
    if tcpr.is_instance(model, "sklearn.frozen", "FrozenEstimator"):
        return tcpr.value_algorithm(model.estimator, **options)
    if not tcpr.is_instance(model, "sklearn.model_selection._search", "BaseSearchCV"):
        return None
    if not hasattr(model, "best_estimator_"):
        raise tcpr.InputError(
            f"this {type(model).__name__} is not fitted, or kept no model. Fit it with refit=True.",
            about="model",
        )
    return tcpr.value_algorithm(model.best_estimator_, **options)


def _pipeline_algorithm(pipeline: Any, options: Mapping[str, Any]) -> tcpr.ValueAlgorithm | None:
    steps = [step for _, step in pipeline.steps if step is not None and not isinstance(step, str)]
    if not steps:
        raise tcpr.InputError("this Pipeline has no steps. End it with a fitted model.", about="model")
    if _is_unknown(steps[-1], options):
        return None
    last = tcpr.value_algorithm(steps[-1], **options)
    transformers = tuple(step for step in steps[:-1] if not _is_sampler(step))
    if not transformers:
        return last
    width, names = columns_of(transformers[0])
    # The last step goes in as it was adapted, which leaves out what a wrapper kept from training.
    adapted = _pipeline_of([*transformers, last])
    return replace(
        last,
        function=PipelineScorer(transformers, last.function),
        unbatched=None if last.unbatched is None else PipelineScorer(transformers, last.unbatched),
        description=f"Pipeline ending in {last.description}",
        n_features=width,
        feature_names=names,
        fingerprint=partial(_pipeline_fingerprint, transformers, last.fingerprint),
        former_fingerprint=last.former_fingerprint
        and partial(_pipeline_fingerprint, transformers, last.former_fingerprint),
        recipe=partial(tcpr.value_algorithm, adapted),
    )


def _is_unknown(step: Any, options: Mapping[str, Any]) -> bool:
    """Tell another library's model that has no adapter, and so is left to the pipeline's own methods."""
    if tcpr.is_instance(step, "sklearn.base", "BaseEstimator") or not hasattr(step, "predict"):
        return False
    with tcpr.collected_warnings():
        found = tcpr.plugin_manager().hook.tcpr_value_algorithm(model=step, options=options)
    # Being callable does not make it known: the pipeline would not call it.
    return found is None or getattr(found, "function", None) is step


def _is_sampler(step: Any) -> bool:
    """The samplers of imbalanced-learn act in training only."""
    return hasattr(step, "fit_resample") and not hasattr(step, "transform")


def _pipeline_of(steps: list[Any]) -> Any:
    from sklearn.pipeline import Pipeline

    return Pipeline([(str(position), step) for position, step in enumerate(steps)])


def _pipeline_fingerprint(transformers: tuple[Any, ...], last: Callable[[], Any] | None) -> list[Any] | None:
    parts = [fitted_content(transformers), last() if last else None]
    return None if any(part is None for part in parts) else parts


def _own_methods(model: Any) -> set[str]:
    return tcpr.overridden_methods(model, "sklearn", "imblearn", "lightgbm", "xgboost") & set(METHODS)


def _predicts_its_own_way(model: Any) -> bool:
    """Tell whether the user has rewritten `predict`, here or in the estimator that this one ends in."""
    if "predict" in _own_methods(model):
        return True
    inner = model.steps[-1][1] if _is_pipeline(model) else getattr(model, "best_estimator_", None)
    return inner is not None and _predicts_its_own_way(inner)


def _is_pipeline(model: Any) -> bool:
    return tcpr.is_instance(model, "sklearn.pipeline", "Pipeline")


def _scoring_method(model: Any) -> str | None:
    name, classes = type(model).__name__, _classes(model)
    if classes is not None:
        if isinstance(classes, list) or len(classes) != 2 or getattr(model, "multilabel_", False):
            raise tcpr.InputError(
                f"this {name} is not a two-class classifier with one output, so it has no single "
                "score for a row. Pass a function that combines its outputs, such as the expected grade.",
                about="model",
            )
        # Margins first: probabilities round to 0 and 1, which ties the items at both ends.
        candidates: tuple[str, ...] = ("decision_function", "predict_proba")
    elif hasattr(model, "fit_predict") and not tcpr.is_instance(model, "sklearn.base", "OutlierMixin"):
        raise tcpr.InputError(
            f"{name} predicts clusters, whose numbers have no order. Pass a function that scores rows.",
            about="model",
        )
    else:
        candidates = ("decision_function", "predict", "score_samples")
        if tcpr.is_instance(model, "sklearn.base", "RegressorMixin"):
            candidates = ("predict",)
        elif tcpr.is_instance(model, "sklearn.base", "TransformerMixin"):
            candidates = ("decision_function", "predict")
    offered, own = [method for method in candidates if hasattr(model, method)], _own_methods(model)
    # What the user has rewritten comes first, for the others may know nothing of it.
    return next((method for method in offered if method in own), offered[0] if offered else None)


def _classes(model: Any) -> Any | None:
    return getattr(model, "classes_", None)


def _check_fitted(model: Any) -> None:
    from sklearn.exceptions import NotFittedError
    from sklearn.utils.validation import check_is_fitted

    # Other people's estimators need not mark themselves as fitted in the way that this check looks for.
    if type(model).__module__.startswith("sklearn.") and hasattr(model, "fit"):
        try:
            check_is_fitted(model)
        except NotFittedError as error:
            raise tcpr.InputError(
                f"this {type(model).__name__} is not fitted. Call fit first.", about="model"
            ) from error


@contextmanager
def _as_input_error(estimator: Any) -> Iterator[None]:
    try:
        yield
    except tcpr.InputError:
        raise
    except Exception as error:
        from_member = tcpr.is_instance(error, "lightgbm.basic", "LightGBMError")
        if not (from_member or isinstance(error, ValueError | TypeError | LookupError | AttributeError)):
            raise
        raise tcpr.InputError(f"X: {type(estimator).__name__} cannot take these rows: {error}") from error
