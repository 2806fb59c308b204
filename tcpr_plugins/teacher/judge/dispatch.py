"""Keep a judge's workers busy with some rows, and tell the rows that it refuses from an outage.

This runs on the caller's thread. A worker gets its next rows only once its last answer is saved, so a crash
loses no more than the calls in flight.
"""

import itertools
import random
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, Protocol

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.messages import counted
from tcpr_plugins.base.progress import Advance
from tcpr_plugins.inputs.rows import rows_at
from tcpr_plugins.teacher.answers import Answers, read_answer, read_answers
from tcpr_plugins.teacher.batch_watch import BatchWatch
from tcpr_plugins.teacher.book import FAILED, ScoreBook
from tcpr_plugins.teacher.judge import service as calling
from tcpr_plugins.teacher.judge.loop import Outcome, submit
from tcpr_plugins.teacher.judge.rows import row_at
from tcpr_plugins.teacher.judge.service import Call, Service, Tally

_RUN_OF_FAILURES = 8  # Calls without a score, after which no new row is asked about until one gets a score.
_PROBES = 4
_REFUSALS_A_WORKER = 4  # Last tries get one more worker each time that this many have failed in a row.
_TICK = 0.25  # Seconds between updates of the progress while no answer comes.


class Settings(Protocol):
    """The part of a `Judge` that is read here."""

    @property
    def concurrency(self) -> int: ...
    @property
    def retries(self) -> int: ...
    @property
    def on_failure(self) -> str: ...
    @property
    def scale(self) -> tuple[float, float] | None: ...
    @property
    def rows_per_call(self) -> int | None: ...


class Hooks(NamedTuple):
    """How the dispatcher's owner takes part.

    Attributes:
        watch: Orders the rows of each call, and is shown their scores.
        is_whole: Tells whether a call holds whole queries, or the whole pool.
        advance: Is told how many more rows are done, and the tally.
        no_score: Builds the error for a place, from the answer about it.
    """

    watch: BatchWatch
    is_whole: Callable[[IntArray], bool]
    advance: Advance
    no_score: Callable[[int, str], InputError]


class _Request(NamedTuple):
    call: Call
    places: IntArray
    number: int
    is_last_try: bool


class Caller:
    """Turns rows into calls, and their outcomes into answers."""

    save_seconds = 0.0  # The time that the last save took.

    def __init__(self, judge: Settings, service: Callable[[], Service], rows: Any, lowest: float) -> None:
        self.judge, self.tally = judge, Tally()
        self._service, self._rows, self._lowest = service, rows, lowest

    @property
    def service(self) -> Service:
        """Looked up at each use, because the process may have forked since the last."""
        return self._service()

    def given(self, places: IntArray) -> Any:
        """Return what `ask` takes."""
        return rows_at(self._rows, places) if self.judge.rows_per_call else row_at(self._rows, int(places[0]))

    def read(self, call: Call, count: int, output: Any) -> Answers:
        if not self.judge.rows_per_call:
            answers = read_answer(output)
        elif (
            output is None
            or (count > 1 and isinstance(output, str))
            or (isinstance(output, list) and not output)
        ):
            answers = Answers(np.full(count, np.nan), [output] * count)
        else:
            answers = read_answers("the output of the judge's ask", output, call.given, count)
        low, high = self.judge.scale or (np.nextafter(self._lowest, 0), np.inf)
        return answers._replace(
            scores=np.where((low <= answers.scores) & (answers.scores <= high), answers.scores, np.nan)
        )

    def ask_once(self, asked: Sequence[tuple[Any, int]]) -> list[FloatArray]:
        """Make a call for each (given, number of rows), and keep nothing."""
        calls = [Call(given, self.tally) for given, _ in asked]
        futures = [submit(self.service.answer, call) for call in calls]
        try:
            outputs = [future.result().result() for future in futures]
        finally:
            for future in futures:
                future.cancel()
        return [self.read(*each).scores for each in zip(calls, [n for _, n in asked], outputs, strict=True)]


class Dispatcher:
    """Gets an answer into the book for each of some rows.

    A row without a score is asked about again. Where failures are kept, each must be the row's own:

    - not another row's, so its last tries share no call;
    - not an outage's, so the judge must be seen to give a score before the last try, and again after it;
    - not overload's, so last tries wait for all other calls, and go one at a time while any of them succeed;
    - not a rate limit's, so once any retry has got a score, a failed last try counts only after a pause.
    """

    def __init__(self, caller: Caller, book: ScoreBook, hooks: Hooks) -> None:
        self._caller, self._judge, self._book, self._hooks = caller, caller.judge, book, hooks
        self._todo: deque[int] = deque()
        self._alone: deque[int] = deque()
        self._last: list[int] = []  # In random order, so that the first few are like the rest.
        self._random = random.Random(0)
        self._unsure: dict[int, float] = {}  # Failed a hasty last try, which may yet have to be repeated.
        # Last tries that followed no pause: the call's number if it had others beside it, and else 0.
        self._hasty: dict[int, int] = {}
        self._tries: Counter[int] = Counter()
        self._waiting: dict[int, tuple[int, float]] = {}  # The calls made before each failure, and its time.
        self._second_chance: set[int] = set()
        self._in_flight: dict[Future[Outcome], _Request] = {}
        self._finished: SimpleQueue[Future[Outcome]] = SimpleQueue()
        self._made = self._asked = self._rescued_at = 0
        self._done: list[int] = []
        self._stop: Callable[[], BaseException] | None = None  # Builds the error, once the rest is saved.

    def run(self, places: IntArray) -> int:
        """Return how many of the rows were asked about."""
        self._todo.extend(places.tolist())
        try:
            while self._in_flight or (not self._stop and (self._is_busy() or self._unsure)):
                if self._stop:
                    self._wind_down()
                else:
                    self._fill()
                if self._in_flight:
                    self._collect(_TICK)
                elif self._waiting:
                    self._probe()
                elif not self._is_busy():
                    while self._unsure:
                        self._move_on(*self._unsure.popitem())
                self._save()
        except KeyboardInterrupt:
            self._collect(0)
            self._save()
            raise
        finally:
            for future in self._in_flight:
                future.cancel()
        if self._stop:
            raise self._stop()
        return self._asked

    def _is_busy(self) -> bool:
        return bool(self._todo or self._alone or self._last or self._waiting)

    def _fill(self) -> None:
        workers = self._judge.concurrency
        while len(self._in_flight) < workers and len(self._waiting) < max(_RUN_OF_FAILURES, workers):
            width = 1 + self._caller.service.refusals // _REFUSALS_A_WORKER
            if self._alone:
                self._send([self._alone.popleft()])
            elif self._todo:
                count = min(self._judge.rows_per_call or 1, len(self._todo))
                self._send([self._todo.popleft() for _ in range(count)])
            elif (
                self._last
                and len(self._in_flight) < width
                and all(f.is_last_try for f in self._in_flight.values())
            ):
                self._send_last(self._last.pop(), is_alone=width == 1)
            else:
                return

    def _send_last(self, place: int, *, is_alone: bool) -> None:
        service = self._caller.service
        if is_alone and service.is_flaky and service.refusals:
            time.sleep(calling.FIRST_WAIT)
        else:
            self._hasty[place] = 0 if is_alone else self._made + 1
        self._send([place], is_last_try=True)

    def _send(self, wanted: list[int], *, is_last_try: bool = False) -> None:
        places = np.array(wanted)
        is_known = ~np.isnan(self._book.scores[places])  # Another process may have paid meanwhile.
        self._done += places[is_known].tolist()
        if is_known.all():
            return
        places = places[~is_known]
        places = places[self._hooks.watch.order(places)]
        new = sum(place not in self._tries for place in places.tolist())
        self._made, self._asked = self._made + 1, self._asked + new
        self._caller.tally.retries += new < places.size
        call = Call(self._caller.given(places), self._caller.tally)
        future = submit(self._caller.service.answer, call)
        self._in_flight[future] = _Request(call, places, self._made, is_last_try)
        future.add_done_callback(self._finished.put)

    def _wind_down(self) -> None:
        """Wait for the attempts that are being paid for, and for no other."""
        for future, flight in self._in_flight.items():
            flight.call.is_last_attempt = True
            if not flight.call.is_asking:
                future.cancel()

    def _collect(self, timeout: float) -> None:
        until = None
        with suppress(Empty):
            while self._in_flight:
                future = self._finished.get(
                    timeout=timeout if until is None else max(until - time.monotonic(), 0)
                )
                flight = self._in_flight.pop(future)
                # Answers that come within a save's time share one, which is no slower than two.
                until = until or time.monotonic() + min(timeout, self._caller.save_seconds)
                if future.cancelled():
                    continue
                try:
                    self._take(
                        flight, self._caller.read(flight.call, flight.places.size, future.result().result())
                    )
                except BaseException as error:
                    self._halt(flight, error)

    def _halt(self, flight: _Request, error: BaseException) -> None:
        if not isinstance(error, Exception):  # Ctrl-C does not wait for the calls in flight.
            raise error
        if not self._stop:
            if not isinstance(error, InputError):
                row = self._book.positions(flight.places)[0]
                error.add_note(f"The judge gave up on row {row} of X, after {self._caller.tally}.")
            self._stop = lambda: error

    def _take(self, flight: _Request, answers: Answers) -> None:
        places, is_good = flight.places, ~np.isnan(answers.scores)
        seconds = flight.call.seconds / places.size
        if places.size > 1:
            self._hooks.watch.observe(places, answers.scores, whole=self._hooks.is_whole(places))
        if flight.is_last_try and is_good.any():
            self._caller.service.refusals, self._rescued_at = 0, self._made
        elif flight.is_last_try:
            self._caller.service.refusals += 1
        if is_good.any():
            self._caller.service.is_flaky |= any(place in self._tries for place in places[is_good].tolist())
            self._enter(places[is_good], answers.scores[is_good], seconds)
            self._caller.service.probe_row = [self._caller.given(places[is_good][:1])]
            self._release(flight.number)
        for at in np.flatnonzero(~is_good).tolist():
            place, retries = int(places[at]), self._judge.retries
            self._tries[place] += 1
            # Even with no retries, a row that shared its call or may be ranked last gets a try of its own.
            if places.size > 1 or (self._judge.on_failure == "last" and not flight.is_last_try):
                self._tries[place] = min(self._tries[place], retries)
            if self._judge.on_failure == "raise" and self._tries[place] > retries:
                self._stop = self._stop or partial(self._hooks.no_score, place, answers.quoted(at))
            elif self._judge.on_failure == "raise" or is_good.any() or self._tries[place] < retries:
                self._move_on(place, seconds)
            else:
                self._waiting[place] = self._made, seconds

    def _release(self, number: int) -> None:
        """Call `number` got a score, so the judge worked after the failures that came before it began."""
        for place, (made, seconds) in list(self._waiting.items()):
            if made < number:
                del self._waiting[place]
                if place in self._hasty:
                    self._unsure[place] = seconds
                else:
                    self._move_on(place, seconds)

    def _move_on(self, place: int, seconds: float) -> None:
        if self._hasty.pop(place, np.inf) <= self._rescued_at and self._caller.service.is_flaky:
            self._tries[place] = self._judge.retries  # The load may be why this one failed.
        left = self._judge.retries + 1 - self._tries[place]
        if left == 0:
            self._caller.tally.failures += 1
            self._enter(np.array([place]), np.array([FAILED]), seconds)
        elif left == 1 and self._judge.on_failure == "last":
            self._last.insert(self._random.randint(0, len(self._last)), place)
        else:
            (self._alone if left <= 2 else self._todo).appendleft(place)

    def _enter(self, places: IntArray, scores: FloatArray, seconds: float) -> None:
        is_first = np.isnan(self._book.scores[places])
        self._book.enter(places[is_first], scores[is_first], seconds)
        self._done += places.tolist()

    def _save(self) -> None:
        done = np.array(self._done, np.int64)
        if done.size:
            start = time.monotonic()
            self._book.save(done)
            self._caller.save_seconds = time.monotonic() - start
        self._done = []
        self._hooks.advance(done.size, str(self._caller.tally))

    def _probe(self) -> None:
        """Ask about a row that has had a score. If the judge cannot score that either, it is down."""
        scored = self._book.scored()
        pool = scored if scored.size else np.arange(self._book.kept.size)
        spread = pool[np.linspace(pool.size - 1, 0, _PROBES).astype(np.int64)]
        probe_rows = self._caller.service.probe_row or [self._caller.given(each) for each in spread[:, None]]
        for attempt, given in zip(range(_PROBES), itertools.cycle(probe_rows)):
            time.sleep(calling.FIRST_WAIT * attempt)
            if not np.isnan(self._caller.ask_once([(given, 1)])[0][0]):
                self._caller.service.probe_row = [given]
                for place in self._waiting.keys() - self._second_chance if attempt else ():
                    # It was down for a moment, so that failure may not have been the row's.
                    self._tries[place] = min(self._tries[place], self._judge.retries)
                    self._second_chance.add(place)
                self._release(self._made + 1)
                return
        control = "other rows"
        if scored.size or self._caller.service.probe_row:
            control = "a row that it had scored before"
        raise InputError(
            f"The judge failed to score {counted(len(self._waiting), 'row')}, and then also failed on "
            f"{control}. It seems to be down, so the rows are not recorded as failed. Check that ask "
            "returns a number within the scale, and run again. If you use a cache, the scores so far are "
            "saved.",
            code="outage",
            rows=len(self._waiting),
        )
