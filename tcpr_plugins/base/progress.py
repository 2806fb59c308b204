"""A progress bar for long jobs."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Protocol

_LOG_EVERY = 30.0  # Seconds.


class Advance(Protocol):
    """Is told how many more steps are done, and perhaps a few words on how the job is going."""

    def __call__(self, steps: int, status: str = "", /) -> None: ...


def on_terminal() -> bool:
    """Tell whether a person is watching standard error."""
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # There is none, or it is closed.
        return False


def say(message: str) -> None:
    """Write to a notebook or a log too, unlike a progress bar. A job is not lost if nobody reads it."""
    with suppress(OSError, ValueError):
        print(message, file=sys.stderr, flush=True)


@contextmanager
def progress(description: str, total: int, *, show: bool = True, log: bool = True) -> Iterator[Advance]:
    """Yield `advance`. The bar is drawn on standard error, and only if that is a terminal.

    With `log`, a job that gives a status has it printed at the end, and now and then if there is no bar.
    """
    done, latest, said, said_at = 0, "", "", time.monotonic()

    def say_status() -> None:
        nonlocal said, said_at
        if show and log and latest != said:
            say(f"{description}: {done:,} rows done; {latest}.")
            said, said_at = latest, time.monotonic()

    def advance(steps: int, status: str = "") -> None:
        nonlocal done, latest
        done, latest = done + steps, status or latest
        if draw:
            draw(steps, latest)
        elif status and time.monotonic() - said_at >= _LOG_EVERY:
            say_status()

    try:
        with _bar(description, total) if show and on_terminal() else nullcontext() as draw:
            yield advance
    finally:
        say_status()


@contextmanager
def _bar(description: str, total: int) -> Iterator[Advance]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TextColumn

    columns = (*Progress.get_default_columns(), TextColumn("{task.fields[status]}"))
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(description), total=total, status="")
        yield lambda steps, status="": bar.update(task, advance=steps, status=status)
