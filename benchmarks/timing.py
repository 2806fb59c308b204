"""Timing, for the benchmarks of speed."""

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


def quickest(*jobs: Job, repeats: int, clock: Clock, prepare: Job = lambda: None) -> list[float]:
    """Return each job's quickest run. They take turns, so that a slow spell falls on all alike.

    `prepare` comes before every run, and is not timed.
    """
    times = np.empty((repeats, len(jobs)))
    for turn, number in np.ndindex(times.shape):
        prepare()
        times[turn, number] = elapsed(jobs[number], clock)
    return times.min(axis=0).tolist()
