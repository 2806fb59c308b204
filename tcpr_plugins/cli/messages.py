"""What every command does alike: messages, summaries and the exit status."""

import json
import math
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import typer

from tcpr_plugins.base.errors import InputError, listening
from tcpr_plugins.base.messages import for_command_line
from tcpr_plugins.base.version import __version__
from tcpr_plugins.io.text import printable

NOT_CERTIFIED = 1
BAD_INPUT = 2
FAILED = 3
INTERRUPTED = 130
CLOSED_PIPE = 141
TERMINATED = 143

_warned: ContextVar[list[str]] = ContextVar("warned")


class NotCertified(SystemExit):
    """The only way to exit with status 1."""

    def __init__(self) -> None:
        super().__init__(NOT_CERTIFIED)


def say(message: str) -> None:
    """Print a message on standard error. A job is not lost because nobody reads that."""
    with suppress(OSError):
        typer.echo(printable(message), err=True)


def print_summary(command: str, summary: Mapping[str, Any]) -> None:
    """Print a command's summary as JSON, with the warnings given so far."""
    whole = {"command": command, "version": __version__, **summary, "warnings": _warned.get([])}
    print(json.dumps(_plain(whole), indent=2, allow_nan=False), flush=True)


@contextmanager
def guarded() -> Iterator[None]:
    """Turn each warning and failure into one message, and keep status 1 for a verdict."""
    try:
        with for_command_line(), _plain_warnings(), _tidy_termination():
            yield
    except typer.Exit:
        raise
    except KeyboardInterrupt:
        raise typer.Exit(INTERRUPTED) from None
    except BrokenPipeError:
        _discard_output()
        raise typer.Exit(CLOSED_PIPE) from None
    except Exception as error:
        if os.environ.get("TCPR_TRACEBACK"):
            sys.excepthook(type(error), error, error.__traceback__)
        status, message = _explain(error)
        say(f"Error: {message}")
        if isinstance(error, OSError):
            _discard_output()
        raise typer.Exit(status) from None


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, OSError):
        return FAILED, f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}."
    if isinstance(error, MemoryError):
        return FAILED, "out of memory."
    return FAILED, f"unexpected {type(error).__name__}: {error}. Set TCPR_TRACEBACK=1 to see the traceback."


def _discard_output() -> None:
    """Point standard output at nothing, or Python would fail once more in flushing it on exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _plain_warnings() -> Iterator[None]:
    seen: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := str(message)) not in seen:
            seen.append(text)
            say(f"Warning: {text}")

    token = _warned.set(seen)
    try:
        with warnings.catch_warnings(), listening(show):
            warnings.simplefilter("always", UserWarning)  # Other libraries' warnings read the same way.
            warnings.showwarning = show
            yield
    finally:
        _warned.reset(token)


@contextmanager
def _tidy_termination() -> Iterator[None]:
    """Unwind on SIGTERM, as a CI job's timeout sends it, so that no half-written scratch file stays."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: sys.exit(TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _plain(value: Any) -> Any:
    """Return what JSON can hold: no NumPy types, no paths, and null for NaN and infinity."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
