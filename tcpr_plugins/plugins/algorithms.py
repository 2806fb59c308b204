"""A model as a checked function from rows to scores, which is what an adapter returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from tcpr_plugins.base.aliases import Rows
from tcpr_plugins.base.arrays import FloatArray
from tcpr_plugins.base.checks import as_scores, check_same_length
from tcpr_plugins.base.errors import InputError, unknown_name
from tcpr_plugins.inputs.rows import count_rows


@dataclass(frozen=True, eq=False)
class ValueAlgorithm:
    """A model as a function: `f(X)` gives one finite float64 score for each row, higher being better.

    Attributes:
        function: The unchecked scoring function.
        description: A few words that name the model in messages and reports.
        n_features: The width of the input, if the model fixes it.
        feature_names: The model's columns in order, if it has names for them.
        pool_level: A row's score depends on the other rows, so the whole pool must go in one call.
        returns_ranks: `function` returns ranks, 1 the best. They are negated to give scores.
        details: Plain facts from the adapter, such as the number of boosting rounds used.
        unbatched: Takes the place of a `function` that works in batches, once `pool_level` is set.
        fingerprint: Called only for a teacher's cache. It returns everything that decides the scores, the
            adapter's options included, as plain data (strings, bytes, numbers, arrays, tensors, and lists
            and dicts of them) that is the same after predicting; or None if that cannot be read whole.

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


def raw_output(algorithm: ValueAlgorithm, X: Rows) -> Any:
    """Return what the model gives for `X`, unchecked and with ranks not yet negated."""
    if algorithm.pool_level and algorithm.unbatched:
        return algorithm.unbatched(X)
    return algorithm.function(X)


def adapter_options(adapter: str, options: Mapping[str, Any], /, **defaults: Any) -> dict[str, Any]:
    """Return `defaults` updated by `options`, refusing an option that `adapter` does not have.

    Args:
        adapter: Its name, for the error.
        options: What the caller passed.
        **defaults: Every option that it has.

    Returns:
        A value for each option.

    >>> tcpr.adapter_options("mine", {"rounds": 5}, rounds=None, raw=True)
    {'rounds': 5, 'raw': True}
    """
    for name in options:
        if name not in defaults:
            raise unknown_name(f"option for {adapter}:", name, defaults)
    return {**defaults, **options}
