"""Threads for work that releases the GIL. Each call has its own, so a forked process inherits none."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from tcpr_plugins.base.errors import InputError

_MAX_THREADS = 4
_ITEMS_A_PART = 2**19


def thread_count() -> int:
    """Return TCPR_NUM_THREADS, or else the number of cores that this process may use, up to four."""
    asked = os.environ.get("TCPR_NUM_THREADS", "")
    if not asked:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return min(cores, _MAX_THREADS)
    if not asked.isdecimal() or int(asked) < 1:
        raise InputError(f"TCPR_NUM_THREADS must be a positive integer, not {asked!r}.")
    return int(asked)


def in_parts(job: Callable[[slice], object], size: int) -> None:
    """Run `job` on slices that cover `size` items, on several threads if there are millions."""
    if size < 2 * _ITEMS_A_PART or (threads := thread_count()) == 1:
        job(slice(0, size))
        return
    parts = (slice(start, start + _ITEMS_A_PART) for start in range(0, size, _ITEMS_A_PART))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(job, parts))
