"""A model as a checked function from rows to scores, which is what an adapter returns."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from tcpr_plugins.base.aliases import Rows
from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.checks import as_scores, check_same_length
from tcpr_plugins.base.errors import InputError, collected_warnings, unknown_name
from tcpr_plugins.base.hugging_face import plain_values, rows_for
from tcpr_plugins.inputs.rows import count_rows, in_row_order

# The fields that describe one `function`, and are dropped if it is replaced.
_TIED_TO_FUNCTION = ("fingerprint", "former_fingerprint", "recipe")
# A plugin may give its fingerprint among its details. These others then count too.
_SCORING_DETAILS = ("fingerprint", "rounds", "output", "absent", "method")


@dataclass(frozen=True, eq=False)
class ValueAlgorithm:
    """A model as a function: `f(X)` gives one finite float64 score for each row, higher being better.

    Attributes:
        function: The unchecked scoring function.
        description: A few words that name the model in messages and reports.
        n_features: The width of the input, if the model fixes it.
        feature_names: The model's columns in order, if it has names for them.
        pool_level: True if a row's score depends on the other rows, so that the whole pool must go in one
            call.
        returns_ranks: True if `function` returns ranks, where 1 is the best. They are negated to give scores.
        details: Plain facts from the adapter. LightGBM and XGBoost give `rounds` (the boosting rounds used),
            `total_rounds`, `output` (the kind of score), `absent` (what an absent sparse entry means) and
            `categories`. XGBoost adds `trained_with_missing`, a guess from the first splits at whether the
            training data had missing values. scikit-learn gives `method`, the method that is called.
        unbatched: A version of `function` that scores all the rows at once. It is used if `pool_level` is
            set.
        fingerprint: A function that identifies the model for a teacher's cache. It returns everything that
            affects the scores, including the adapter's options, as plain data: strings, bytes, numbers,
            arrays, tensors, and lists and dicts of them. Predicting must not change that data. It returns
            None if any part cannot be read. It defaults to `details["fingerprint"]`, if there is one.
        recipe: A function that rebuilds this object, such as `partial(value_algorithm, model, **options)`. A
            pickle stores it instead of the other functions, and so does not depend on the adapter's private
            classes.
        former_fingerprint: What `fingerprint` returned in an earlier release of the adapter, if that has
            changed. It lets a cache from that release still recognise the model.

    A copy made by `dataclasses.replace` with another `function` inherits no fingerprint and no recipe.

    >>> tcpr.ValueAlgorithm(lambda rows: [len(row) for row in rows], "length")(["a", "abc"]).tolist()
    [1.0, 3.0]
    """

    function: Callable[[Any], Any]
    description: str = "model"
    n_features: int | None = None
    feature_names: tuple[str, ...] | None = None
    pool_level: bool = False
    returns_ranks: bool = False
    details: Mapping[str, Any] = field(default_factory=dict)
    unbatched: Callable[[Any], Any] | None = None
    fingerprint: Callable[[], Any] | None = None
    recipe: Callable[[], "ValueAlgorithm"] | None = field(default=None, repr=False)
    former_fingerprint: Callable[[], Any] | None = field(default=None, repr=False, kw_only=True)
    _original: Mapping[str, Any] | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        own = vars(self)  # The class is frozen.
        if self._original is None:
            if self.fingerprint is None and self.details.get("fingerprint") is not None:
                own["fingerprint"] = partial(list, [self.details.get(key) for key in _SCORING_DETAILS])
        elif self._original["function"] is not self.function:
            own.update({name: None for name in _TIED_TO_FUNCTION if own[name] is self._original[name]})
        own["_original"] = {name: getattr(self, name) for name in ("function", *_TIED_TO_FUNCTION)}

    def __call__(self, X: Rows) -> FloatArray:
        rows = count_rows(X)
        if rows == 0:
            raise InputError("X has no rows. Pass at least one item.")
        name = f"The output of {self.description}"
        scores = as_scores(name, raw_output(self, X))
        if rows is not None:
            check_same_length(name, scores.size, "its input", rows)
        # A copy, since a model may write each answer into the same buffer.
        return -scores if self.returns_ranks else scores.copy()

    def __getstate__(self) -> dict[str, Any]:
        remade = ("function", "unbatched", "fingerprint", "former_fingerprint") if self.recipe else ()
        return {name: value for name, value in vars(self).items() if name not in (*remade, "_original")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "function" not in state:
            with collected_warnings():  # They were given when the model was first adapted.
                state = {**vars(state["recipe"]()), **state}
        vars(self).update(state, _original=None)
        self.__post_init__()


def raw_output(algorithm: ValueAlgorithm, X: Rows) -> Any:
    """Return what the model gives for `X`, in row order, unchecked and with ranks not yet negated."""
    function = algorithm.unbatched if algorithm.pool_level and algorithm.unbatched else algorithm.function
    name = f"The output of {algorithm.description}"
    output = plain_values(name, function(rows_for(function, X)))
    # Many models squeeze their output, which leaves no axis for a single row.
    bare = isinstance(output, numbers.Number) or getattr(output, "shape", None) == ()
    if bare and count_rows(X) == 1:
        return [output.item() if hasattr(output, "item") else output]
    return in_row_order(X, name, output)


def refuse_pairwise(name: str, function: Callable[..., Any]) -> None:
    """Refuse a function that needs two rows."""
    try:
        parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return
    required = [
        each.name for each in parameters if each.default is each.empty and each.kind < each.VAR_POSITIONAL
    ]
    if len(required) == 2:
        raise InputError(
            f"{name} takes two arguments, {required[0]} and {required[1]}, but is called with one. If they "
            "are a query and a document, write a function that takes one row and unpacks it. A pairwise "
            "judge, which says which of two rows is better, cannot be used directly, because a score is "
            "needed for each row. Have it compare each row with a fixed set of reference rows and return "
            "the number of wins. For rank intervals, you can instead sort a random sample with it, and pass "
            "the positions to from_scores as y_cal with y_is_rank=True.",
            code="pairwise_judge",
        )


def adapter_options(adapter: str, options: Mapping[str, Any], /, **defaults: Any) -> dict[str, Any]:
    """Return `defaults` updated by `options`, refusing an option that `adapter` does not have.

    Args:
        adapter: The adapter's name, for the error message.
        options: What the caller passed.
        **defaults: Every option of the adapter, with its default.

    Returns:
        A value for each option.

    >>> tcpr.adapter_options("mine", {"rounds": 5}, rounds=None, raw=True)
    {'rounds': 5, 'raw': True}
    """
    for name in options:
        if name not in defaults:
            raise unknown_name(f"option for {adapter}:", name, defaults)
    return {**defaults, **options}
