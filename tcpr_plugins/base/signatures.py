"""Public calls spell out their options. These helpers keep that from meaning copies of code and text."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

from tcpr_plugins.base.errors import unknown_name

_Call = TypeVar("_Call", bound=Callable[..., Any])
_ENTRY = re.compile(r"^    (\w+): .*(?:\n        .*)*", re.MULTILINE)
_ARGS = re.compile(r"^Args:(?:\n    .*)*", re.MULTILINE)


def shows_options(
    *described_in: Any, tolerates: Callable[[str, Any], bool] = lambda name, value: False
) -> Callable[[_Call], _Call]:
    """Decorate a public function or class, so that a misspelt keyword raises `InputError`.

    Args:
        *described_in: Functions or classes whose docstrings describe the parameters that this one's `Args`
            leaves out. Their entries are copied into this docstring.
        tolerates: Given a keyword that the signature lacks and its value, says whether to ignore it. It may
            raise a more specific error instead.

    Returns:
        The decorator.

    >>> tcpr.shows_options(tcpr.Options)(lambda *, alpha=0.1: alpha)(alhpa=0.2)
    Traceback (most recent call last):
    tcpr_plugins.InputError: Unknown option 'alhpa'. Did you mean 'alpha'? Choose from: alpha.
    """

    def decorate(call: Any) -> Any:
        function = cast(Any, call).__init__ if isinstance(call, type) else call
        parameters = inspect.signature(function).parameters

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in sorted(keywords.keys() - parameters.keys()):
                if not tolerates(name, keywords.pop(name)):
                    raise unknown_name("option", name, _optional(function))
            return function(*arguments, **keywords)

        if isinstance(call, type):
            cast(Any, call).__init__ = checked
        else:
            call = checked
        call.__doc__ = _completed(call, list(parameters), described_in)
        return call

    return decorate


def keywords_for(call: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the optional arguments of `call`, to pass them on.

    Args:
        call: A function or class.
        given: Values by name: usually the caller's `locals()`.

    Returns:
        The entries of `given` for which `call` has a parameter with a default.

    >>> tcpr.keywords_for(tcpr.Options, {"X": None, "alpha": 0.2})
    {'alpha': 0.2}
    """
    return {name: given[name] for name in _optional(call) if name in given}


@functools.cache
def _optional(call: Callable[..., Any]) -> tuple[str, ...]:
    parameters = inspect.signature(call).parameters.values()
    return tuple(each.name for each in parameters if each.default is not each.empty)


def _completed(call: Any, parameters: list[str], sources: tuple[Any, ...]) -> str | None:
    """Return the docstring with an entry in `Args` for each parameter, in the signature's order."""
    text = inspect.cleandoc(call.__doc__ or "")
    if (section := _ARGS.search(text)) is None:
        return cast(str | None, call.__doc__)
    entries: dict[str, str] = {}
    for source in (*reversed(sources), call):
        if found := _ARGS.search(inspect.cleandoc(source.__doc__ or "")):
            entries |= {entry[1]: entry[0] for entry in _ENTRY.finditer(found[0])}
    lines = "\n".join(["Args:", *(entries[name] for name in parameters if name in entries)])
    return text[: section.start()] + lines + text[section.end() :]
