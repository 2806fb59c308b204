"""Find what a user has changed in a library's model, before an adapter goes round it."""

import inspect
from typing import Any


def overridden_methods(model: Any, *libraries: str) -> set[str]:
    """Return the names of the library methods that are overridden in the model's class or on the model.

    Args:
        model: An instance of one of their classes, or of a subclass.
        *libraries: The names of top-level packages.

    Returns:
        The names. Methods that the library does not define are not included.

    >>> from sklearn.linear_model import Ridge
    >>> class Clipped(Ridge):
    ...     def predict(self, X):
    ...         return super().predict(X).clip(0)
    >>> tcpr.overridden_methods(Clipped(), "sklearn")
    {'predict'}
    """

    def is_theirs(thing: Any) -> bool:
        return str(getattr(thing, "__module__", None)).partition(".")[0] in libraries

    replaced, seen = set(), set(getattr(model, "__dict__", ()))
    for kind in type(model).__mro__:
        if not is_theirs(kind):
            # scikit-learn puts descriptors of its own on every subclass.
            seen.update(
                name for name, member in vars(kind).items() if callable(member) or not is_theirs(member)
            )
            continue
        for name, member in vars(kind).items():
            patched = inspect.isfunction(member) and not is_theirs(member)
            if inspect.isroutine(member) and not name.startswith("__") and (name in seen or patched):
                replaced.add(name)
    return replaced
