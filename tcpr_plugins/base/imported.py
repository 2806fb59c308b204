"""Test for another library's class without importing that library."""

import sys


def is_instance(value: object, module: str, name: str) -> bool:
    """Test whether `value` is an instance of `module.name`, without importing `module`.

    Args:
        value: Any object.
        module: The module that exports the class.
        name: The class's name.

    Returns:
        Whether `value` is of that class.

    >>> tcpr.is_instance(np.ones(2), "numpy", "ndarray"), tcpr.is_instance([], "catboost", "Pool")
    (True, False)
    """
    kind = getattr(sys.modules.get(module), name, None)
    return isinstance(kind, type) and isinstance(value, kind)
