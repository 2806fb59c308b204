"""Timing, for the benchmarks of speed."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

Clock = Callable[[], float]
Job = Callable[[], Any]


def elapsed(job: Job, clock: Clock) -> float:
    """Return the seconds that one run takes."""
    start = clock()
    job()
    return clock() - start


def seconds(job: Job, repeats: int = 3) -> float:
    """Return the median CPU time, after one run that compiles and warms up."""
    times = [elapsed(job, time.process_time) for _ in range(repeats + 1)]
    return float(np.median(times[1:]))


def quickest(*jobs: Job, repeats: int, clock: Clock, prepare: Job = lambda: None) -> list[float]:
    """Return each job's quickest run. They take turns, so that a slow spell falls on all alike.

    `prepare` comes before every run, and is not timed.
    """
    times = np.empty((repeats, len(jobs)))
    for turn, number in np.ndindex(times.shape):
        prepare()
        times[turn, number] = elapsed(jobs[number], clock)
    return times.min(axis=0).tolist()
