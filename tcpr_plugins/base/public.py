"""The name that a public class goes by, wherever its file is."""

from collections.abc import Callable
from types import FunctionType
from typing import Any, Self, TypeVar

_Value = TypeVar("_Value")


class _Home(str):
    """A class's `__module__`, which reads as its package and, as a key of `sys.modules`, finds its file.

    Pickles and tracebacks write the text, so they stay valid when files move. `inspect` looks the name up
    instead, and would search the package's `__init__.py` for the class in vain.
    """

    defined_in: str

    def __new__(cls, package: str, defined_in: str) -> Self:
        self = super().__new__(cls, package)
        self.defined_in = defined_in
        return self

    def __hash__(self) -> int:
        return hash(self.defined_in)

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.defined_in)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def publish(package: str) -> Callable[[_Value], _Value]:
    """Make pickles, tracebacks and `help` show a class or function under the package that exports it.

    Args:
        package: That package's name.

    Returns:
        A decorator. `inspect.getsource` still finds what it decorates.

    >>> tcpr.publish("tcpr_catboost")(lambda: None).__module__
    'tcpr_catboost'
    """

    def rename(value: Any) -> Any:
        if isinstance(value, FunctionType):
            value.__module__ = package
        elif isinstance(value, type):
            line = vars(value).get("__firstlineno__")  # Python 3.13 drops it when the module is set.
            value.__module__ = _Home(package, value.__module__)
            if line is not None:
                setattr(value, "__firstlineno__", line)  # noqa: B010
        return value

    return rename
