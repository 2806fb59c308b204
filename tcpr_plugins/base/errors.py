"""The one error and the one warning that users meet."""

import difflib
import inspect
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from tcpr_plugins.base.messages import Message

_HOOK_LOCK = threading.Lock()
_listener: ContextVar[Callable[[Message], None] | None] = ContextVar("listener", default=None)


class InputError(ValueError):
    """Bad input. The message names the argument, the cause and the fix.

    Attributes:
        code: The kind of error, as in `Message`. It is empty for errors that programs do not need to tell
            apart.
        fields: The values that the message reports, by name.
        about: The argument that the message starts with. `blaming` replaces "model" by the model's role.
    """

    def __init__(self, *args: Any, code: str = "", about: str = "", **fields: Any) -> None:
        message = Message(args[0] if args else "", code, **fields)
        self.code, self.fields, self.about = message.code, message.fields, about
        super().__init__(*((f"{about}: {message}",) if about else args))


class CalibrationWarning(UserWarning):
    """The call succeeded, but something about its input or result needs checking.

    Attributes:
        code: The kind of warning, as in `Message`.
        fields: The values that the message reports, by name.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        message = Message(args[0] if args else "")
        self.code, self.fields = message.code, message.fields


def warn(message: str, code: str = "", **fields: Any) -> None:
    """Issue a `CalibrationWarning` that points at the nearest line outside the `tcpr_*` packages.

    Args:
        message: The cause and the fix. A `Message` keeps its own code and fields.
        code: A fixed name for this kind of warning, which programs can test for.
        **fields: The values that the message reports.

    >>> with tcpr.collected_warnings() as advice:
    ...     tcpr.warn("The model is untrained.", "untrained")
    >>> advice, advice[0].code
    (['The model is untrained.'], 'untrained')
    """
    message = Message(message, code, **fields)
    if (hear := _listener.get()) is not None:
        hear(message)
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("tcpr_", "contextlib")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, CalibrationWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[Message]]:
    """Collect this thread's `CalibrationWarning`s in a list instead of showing them.

    Yields:
        The list, which grows as warnings are issued.

    >>> with tcpr.collected_warnings() as advice:
    ...     result = tcpr.from_scores([1, 2], [1, 2], [3])
    >>> advice[0].startswith("Too few calibration items")
    True
    """
    texts: list[Message] = []
    with listening(texts.append):
        yield texts


@contextmanager
def warning_once(said: set[str]) -> Iterator[None]:
    """Collect the block's `CalibrationWarning`s and, if the block succeeds, issue only the new ones.

    Args:
        said: The warnings issued so far; this set is updated. Add a code to it to silence that code. Warnings
            that differ only in their numbers count as repeats.

    >>> with tcpr.warning_once({"untrained"}):
    ...     tcpr.warn("The model is untrained.", "untrained")
    """
    with collected_warnings() as advice:
        yield
    for message in advice:
        names = [value for value in message.fields.values() if isinstance(value, str | tuple)]
        if said.isdisjoint((message.code, key := repr([message.code or message, *names]))):
            said.add(key)
            warn(message)


@contextmanager
def listening(hear: Callable[[Message], None]) -> Iterator[None]:
    """Send this thread's `CalibrationWarning`s to `hear`.

    `warnings.catch_warnings` cannot serve: it swaps state that all threads share, and Dask scores on several.
    """
    with _HOOK_LOCK:  # For a plugin that calls `warnings.warn` itself. The hook passes all else on.
        if getattr(warnings.showwarning, "func", None) is not _show:
            warnings.showwarning = partial(_show, warnings.showwarning)
    token = _listener.set(hear)
    try:
        yield
    finally:
        _listener.reset(token)


def _show(
    usual: Callable[..., None], message: Any, category: type[Warning], *rest: Any, **named: Any
) -> None:
    if (hear := _listener.get()) is not None and issubclass(category, CalibrationWarning):
        hear(Message(str(message), getattr(message, "code", ""), **getattr(message, "fields", {})))
    else:
        usual(message, category, *rest, **named)


@contextmanager
def blaming(role: str) -> Iterator[None]:
    """Add the name of the responsible argument or model to any error raised in the block.

    Args:
        role: The name, which goes at the start of the message.

    >>> with tcpr.blaming("X_test"):
    ...     raise tcpr.InputError("it is empty.")
    Traceback (most recent call last):
    tcpr_plugins.InputError: X_test: it is empty.
    """
    try:
        yield
    except InputError as error:
        text = str(error)[len("model: ") :] if error.about == "model" else str(error)
        raise InputError(Message(text, error.code, **error.fields), about=role) from error
    except Exception as error:
        error.add_note(f"Raised by {role}.")
        raise


def unknown_name(what: str, name: object, known: Iterable[str]) -> InputError:
    """Build the error for a name that is not among `known`, with the nearest one as a hint."""
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    choices = f"Choose from: {', '.join(names)}." if names else "There are none to choose from."
    return InputError(f"Unknown {what} {name!r}.{hint} {choices}")
