"""One event loop for all of a process's async teachers, on a thread of its own.

The caller's loop, if there is one, is blocked while we wait, so it cannot serve. A new loop for each batch
would break HTTP clients, whose connections belong to the loop that opened them.
"""

import asyncio
import contextvars
import inspect
import os
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from tcpr_plugins.base.errors import InputError

_THREAD = "tcpr judge loop"
_IDLE_SECONDS = 5.0
_loops: dict[int, asyncio.AbstractEventLoop] = {}  # By process id, since a fork copies no thread.


class Outcome(NamedTuple):
    """What a call returned or raised. Raised on the loop, a KeyboardInterrupt would stop the loop itself."""

    value: Any = None
    error: BaseException | None = None

    def result(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


def submit(work: Callable[[Any], Awaitable[Any]], argument: Any) -> "Future[Outcome]":
    """Start `work(argument)` on the loop."""
    if threading.current_thread().name == _THREAD:
        raise InputError(
            "An async teacher cannot call a Judge, because that would block. Await the Judge's ask function "
            "instead."
        )
    return asyncio.run_coroutine_threadsafe(_outcome(work, argument), _loop())


def awaited(output: Any) -> Any:
    """Wait for an awaitable, or collect an async generator."""

    future = submit(resolved, output)
    try:
        return future.result().result()
    finally:
        future.cancel()


async def resolved(output: Any) -> Any:
    """Await an awaitable, and collect an async generator. Anything else is returned as it is."""
    if inspect.isasyncgen(output):
        return [each async for each in output]
    return await output if inspect.isawaitable(output) else output


class Threads:
    """Daemon threads for a plain function. With the standard pool, a hung call would block Python's exit."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._idle = threading.Semaphore(0)

    async def call(self, function: Callable[[Any], Any], argument: Any) -> Any:
        """Run on an idle thread, or else on a new one."""
        loop, context = asyncio.get_running_loop(), contextvars.copy_context()
        done: asyncio.Future[Outcome] = loop.create_future()

        def run() -> None:
            try:
                outcome = Outcome(context.run(function, argument))
            except BaseException as error:
                outcome = Outcome(error=error)
            self._idle.release()
            loop.call_soon_threadsafe(deliver, outcome)

        def deliver(outcome: Outcome) -> None:
            if not done.cancelled():
                done.set_result(outcome)

        if not self._idle.acquire(blocking=False):
            threading.Thread(target=self._work, daemon=True).start()
        self._jobs.put(run)
        return (await done).result()

    def _work(self) -> None:
        while True:
            try:
                job = self._jobs.get(timeout=_IDLE_SECONDS)
            except Empty:
                if self._idle.acquire(blocking=False):  # Otherwise a job is counting on this thread.
                    return
            else:
                job()


async def _outcome(work: Callable[[Any], Awaitable[Any]], argument: Any) -> Outcome:
    try:
        return Outcome(await work(argument))
    except BaseException as error:
        if (task := asyncio.current_task()) and task.cancelling():
            raise
        return Outcome(error=error)


def _loop() -> asyncio.AbstractEventLoop:
    if (pid := os.getpid()) not in _loops:
        loop = asyncio.new_event_loop()
        if _loops.setdefault(pid, loop) is loop:
            threading.Thread(target=_serve, args=(loop,), name=_THREAD, daemon=True).start()
        else:
            loop.close()
    return _loops[pid]


def _serve(loop: asyncio.AbstractEventLoop) -> None:
    asyncio.set_event_loop(loop)
    while True:
        with suppress(KeyboardInterrupt, SystemExit):  # From a task that the user's code started.
            loop.run_forever()
