"""The one error and the one warning that users meet."""

import difflib
import inspect
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_WARNINGS_LOCK = threading.RLock()  # catch_warnings swaps state that all threads share.


class InputError(ValueError):
    """Bad input. The message names the argument, the cause and the cure."""


class CalibrationWarning(UserWarning):
    """The call went through, but its result deserves a second look."""


def warn(message: str) -> None:
    """Raise a `CalibrationWarning` that points at the nearest line outside the `tcpr_*` packages."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("tcpr_"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, CalibrationWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Hold back calibration's warnings, and list their texts once the block has ended."""
    texts: list[str] = []
    with _WARNINGS_LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibrationWarning)
        yield texts
    for each in caught:
        if issubclass(each.category, CalibrationWarning):
            texts.append(str(each.message))
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


@contextmanager
def blaming(role: str) -> Iterator[None]:
    """Say in any error which of the audit's models it came from."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{role}: {str(error).removeprefix('model: ')}") from error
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
