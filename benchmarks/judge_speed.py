"""How busy a search keeps a judge's workers: its time over calls x latency / concurrency."""

import asyncio
import tempfile
import time

import numpy as np
from timing import elapsed

import tcpr_plugins as tcpr

SIZE, K, LATENCY, WORKERS = 20_000, 500, 0.1, 32
TRUTH, NOISE = np.random.default_rng(0).normal(size=(2, SIZE))


def measure(name: str, *, is_async: bool, varies: bool = False) -> None:
    """Search with a cache, against a judge that only waits."""
    waits = np.random.default_rng(1).uniform(0.5, 1.5, SIZE) if varies else np.ones(SIZE)
    asked = []

    def ask(row: int) -> float:
        asked.append(row)
        time.sleep(LATENCY * waits[row])
        return TRUTH[row]

    async def ask_later(row: int) -> float:
        asked.append(row)
        await asyncio.sleep(LATENCY * waits[row])
        return TRUTH[row]

    judge = tcpr.Judge(ask_later if is_async else ask, "judge", concurrency=WORKERS)
    with tempfile.TemporaryDirectory() as cache:
        search = {"student": TRUTH + 0.5 * NOISE, "X": np.arange(SIZE), "k": K, "progress": False}
        alone = tcpr.top_k(TRUTH, **search).calls  # This compiles the kernels too.
        seconds = elapsed(lambda: tcpr.top_k(judge, cache=cache, **search), time.perf_counter)
    ratio = seconds / (len(asked) * LATENCY / WORKERS)
    print(f"| {name} | {len(asked):,} | {alone:,} | {seconds:.1f} | {ratio:.2f} |")


if __name__ == "__main__":
    print("| ask | calls | calls with one worker | seconds | over the ideal |\n|---|---|---|---|---|")
    measure("async", is_async=True)
    measure("plain", is_async=False)
    measure("async, 50 to 150 ms", is_async=True, varies=True)
