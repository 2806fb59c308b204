"""One call to a judge: its turn under the rate limit, its timeout, and its retries if it raises."""

import asyncio
import inspect
import math
import os
import random
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from tcpr_plugins.base.errors import InputError
from tcpr_plugins.teacher.judge.loop import Threads, resolved

if TYPE_CHECKING:
    from tenacity import RetryCallState

FIRST_WAIT, _LONGEST_BACKOFF = 0.5, 30.0  # Seconds.
_LONGEST_PAUSE = 900.0  # A longer Retry-After is a spent quota, and the user would rather be told.


@dataclass
class Tally:
    """What progress shows."""

    calls: int = 0
    retries: int = 0
    failures: int = 0

    def __str__(self) -> str:
        return f"{self.calls:,} calls, {self.retries:,} retries, {self.failures:,} failures"


@dataclass(eq=False)
class Call:
    """What `ask` is given, and how the call is going.

    Attributes:
        given: A row, or rows.
        tally: Counts its attempts.
        is_asking: An attempt is under way, and so is being paid for.
        is_last_attempt: The run is stopping.
        seconds: The time that the answer took.
    """

    given: Any
    tally: Tally
    is_asking: bool = False
    is_last_attempt: bool = False
    seconds: float = 0.0
    _answered_before: int = field(default=0, init=False)
    _excused: int = field(default=0, init=False)


class Service:
    """What all the calls of one `Judge` share in one process. Its coroutines run on the one loop.

    Attributes:
        probe_row: A row that has had a score, as `ask` takes it, by which to tell an outage from a refusal.
        refusals: How many last tries in a row have confirmed that their row gets no score.
        is_flaky: A row that got no score has had one on a later try.
    """

    def __init__(
        self,
        ask: Callable[[Any], Any],
        concurrency: int,
        per_minute: float | None,
        retries: int,
        timeout: float | None,
    ) -> None:
        from aiolimiter import AsyncLimiter

        self.pid = os.getpid()
        self.probe_row: list[Any] = []
        self.refusals, self.is_flaky = 0, False
        self._ask, self._retries, self._timeout = ask, retries, timeout
        self._workers, self._threads = asyncio.Semaphore(concurrency), Threads()
        # One call at a time, evenly spaced: services enforce a limit over less than a minute.
        self._limiter = AsyncLimiter(1, 60 / per_minute) if per_minute else None
        self._paused_until, self._answered, self._jitter = 0.0, 0, random.Random()

    async def answer(self, call: Call) -> Any:
        """Return what `ask` returns, or raise what it last raised."""
        import tenacity

        def count_retry(state: "RetryCallState") -> None:
            call.tally.retries += 1

        retrying = tenacity.AsyncRetrying(
            retry=tenacity.retry_if_exception(_is_worth_retrying),
            stop=lambda state: self._gives_up(call, state),
            wait=self._backoff,
            before_sleep=count_retry,
            reraise=True,
        )
        async with self._workers:
            call._answered_before = self._answered
            return await retrying(self._attempt, call)

    async def _attempt(self, call: Call) -> Any:
        await self._turn()
        # A copy, so that an `ask` that writes into its row changes neither X nor its own retry.
        given = call.given.copy() if isinstance(call.given, dict | np.ndarray) else call.given
        call.is_asking, start = True, time.perf_counter()
        call.tally.calls += 1
        try:
            async with asyncio.timeout(self._timeout) as limit:
                answer = await self._awaited(given)
        except Exception as error:
            call.is_asking = False
            if limit.expired():
                raise TimeoutError(f"ask did not answer within timeout={self._timeout:g} seconds.") from error
            if 0 < (pause := retry_after(error) or 0) <= _LONGEST_PAUSE:  # It is meant for all workers.
                self._paused_until = max(self._paused_until, time.monotonic() + pause)
            raise
        call.seconds = time.perf_counter() - start
        self._answered += 1
        return answer

    async def _awaited(self, given: Any) -> Any:
        is_async = inspect.iscoroutinefunction(self._ask)
        return await resolved(self._ask(given) if is_async else await self._threads.call(self._listed, given))

    def _listed(self, given: Any) -> Any:
        answer = self._ask(given)
        return list(answer) if isinstance(answer, Iterator) else answer

    async def _turn(self) -> None:
        while True:
            if (pause := self._paused_until - time.monotonic()) > 0:
                await asyncio.sleep(pause)
            if self._limiter:
                await self._limiter.acquire()
            if self._paused_until <= time.monotonic():
                return

    def _gives_up(self, call: Call, state: "RetryCallState") -> bool:
        error = state.outcome.exception() if state.outcome else None
        pause = retry_after(error)
        if error and pause is not None and pause > _LONGEST_PAUSE:
            error.add_note(
                f"The service asks for a pause of {pause / 60:,.0f} minutes. Run again after that."
            )
            return True
        # While other calls get through, being told to wait is only bad luck in the queue.
        if self._retries and pause is not None and self._answered > call._answered_before:
            call._excused += 1
        call._answered_before = self._answered
        return call.is_last_attempt or state.attempt_number - call._excused > self._retries

    def _backoff(self, state: "RetryCallState") -> float:
        import tenacity

        if state.outcome and retry_after(state.outcome.exception()):
            return self._jitter.uniform(0, FIRST_WAIT)  # `_turn` waits out the pause.
        # tenacity's own jitter would draw from the global random state.
        longest = tenacity.wait_exponential(FIRST_WAIT, _LONGEST_BACKOFF)(state)
        return self._jitter.uniform(longest / 2, longest)


def retry_after(error: BaseException | None) -> float | None:
    """Return the seconds that an error, or one that caused it, says to wait. Clients differ on where."""
    for _ in range(5):
        if error is None:
            break
        headers: dict[str, Any] = {}
        for holder in (getattr(error, "response", None), error):
            with suppress(AttributeError):
                headers |= {str(name).lower(): value for name, value in holder.headers.items()}  # type: ignore[union-attr]
        for value, unit in (
            (headers.get("retry-after-ms"), 1e-3),
            (headers.get("retry-after"), 1),
            (getattr(error, "retry_after", None), 1),
        ):
            if value is not None and math.isfinite(seconds := _seconds(value)):
                return max(seconds * unit, 0.0)
        error = error.__cause__ or error.__context__
    return None


def _seconds(value: Any) -> float:
    """Read a number of seconds, or an HTTP date. Anything else is NaN."""
    with suppress(TypeError, ValueError):
        return float(value)
    with suppress(TypeError, ValueError, OverflowError):
        when = parsedate_to_datetime(str(value))
        return when.replace(tzinfo=when.tzinfo or UTC).timestamp() - time.time()
    return math.nan


def _is_worth_retrying(error: BaseException) -> bool:
    return isinstance(error, Exception) and not isinstance(error, InputError)
