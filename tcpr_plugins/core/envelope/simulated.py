"""The paper's two simulated envelopes.

Each path has its own seed, and is drawn again instead of stored. So memory is bounded, and the result is the
same on any number of threads. The simulation only proposes a band: its true coverage is then computed, and
it is widened until that reaches 1 - delta.
"""

import math
import threading
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.arrays import BoolArray, IntArray
from tcpr_plugins.base.errors import InputError
from tcpr_plugins.base.progress import progress
from tcpr_plugins.base.streams import random_stream
from tcpr_plugins.base.threads import thread_count
from tcpr_plugins.core.envelope.exact import Envelope, exact_envelope, linear_envelope, measured_envelope
from tcpr_plugins.core.envelope.path_draws import Batch, depths, deviations, draw_paths, leaves, tally
from tcpr_plugins.core.levels import exact

MAX_POOL = 2**24  # Rank draws scale 40 random bits within 64.
MAX_SIMULATIONS = 5_000_000
MAX_WORK = 2 * 10**10  # simulations * (n + pool / 64): a few minutes.
_BATCH_CELLS = 2**19
_HISTOGRAM_CELLS = 2**22


def simulated_linear_envelope(n: int, m: int, delta: float, simulations: int, seed: int) -> Envelope:
    """Return the narrowest band of the theoretical one's shape that holds 1 - delta of the paths."""
    paths = _Paths(n, m, simulations, seed)
    largest = np.sort(paths.map(lambda batch: deviations(batch, m), "Simulating paths"))
    half_width = largest[simulations - 1 - math.floor(exact(delta) * simulations)] + 1e-12
    step = max(0.25 / (m + 1), half_width / 4096)
    return _first_covering(lambda steps: linear_envelope(n, m, half_width + steps * step), delta)


def simulated_quantile_envelope(n: int, m: int, delta: float, simulations: int, seed: int) -> Envelope:
    """Return the innermost empirical quantiles that hold 1 - delta of the paths: the paper's Algorithm 2.

    A path's depth is the innermost pair of order statistics that holds it at every r.
    """
    paths, ranks = _Paths(n, m, simulations, seed), np.arange(1, n + 1)
    window = exact_envelope(n, m, min(delta, max(0.01 / simulations, 1e-9)))
    floors, width = window.lower - ranks, int((window.upper - window.lower).max()) + 1
    shift = max(0, math.ceil(math.log2(n * width / _HISTOGRAM_CELLS)))
    pilot = exact_envelope(n, m, min(4 * delta, 0.9))
    edges = (np.stack([pilot.lower, pilot.upper]) - ranks).astype(np.int32)
    depth, strays = _depth_table(paths, floors, shift, ((width - 1) >> shift) + 1, edges)

    def measure(batch: Batch) -> IntArray:
        return depths(batch, floors, shift, depth)

    # A path inside the pilot band is at least as deep as its edges, so the strays usually settle the level.
    allowed = math.floor(exact(delta) * simulations)
    found = np.sort(paths.map(measure, "Choosing the quantile", strays)) if strays.sum() > allowed else None
    if found is None or found[allowed] > measure(edges).min():
        found = np.sort(paths.map(measure, "Choosing the quantile"))
    level = int(found[allowed])

    def widened(steps: int) -> Envelope:
        """Step out through the order statistics, in whole bins, and past the extremes rank by rank."""
        deep, margin = depth >= max(1, level - steps), max(0, steps + 1 - level)
        first, last = deep.argmax(axis=1), depth.shape[1] - deep[:, ::-1].argmax(axis=1)
        base = ranks + floors
        return measured_envelope(base + (first << shift) - margin, base + (last << shift) - 1 + margin, m)

    return _first_covering(widened, delta)


class _Paths:
    """A fixed sample of paths that can be walked more than once."""

    def __init__(self, n: int, m: int, simulations: int, seed: int) -> None:
        work = n + (n + m) // 64
        if n + m > MAX_POOL or simulations > MAX_SIMULATIONS or simulations * work > MAX_WORK:
            raise InputError(
                f"{simulations:,} simulations at n={n:,}, m={m:,} are above the limit: a pool of "
                f"{MAX_POOL:,} items and, at this size, {min(MAX_SIMULATIONS, MAX_WORK // work):,} "
                "simulations. Use the 'exact' envelope, which is the quantile envelope without simulation."
            )
        self.n, self.m, self.count = n, m, simulations
        self._batch_size = max(1, min(_BATCH_CELLS // work, 4096))
        self._states = random_stream(seed, "simulation").integers(2**64, size=simulations, dtype=np.uint64)

    def map(
        self, job: Callable[[Batch], NDArray[Any]], description: str, chosen: BoolArray | None = None
    ) -> NDArray[Any]:
        """Join the answers of `job`, one for each path, over all the paths or the `chosen` ones."""
        states = self._states if chosen is None else self._states[chosen]
        batches = np.array_split(states, -(-states.size // self._batch_size))
        results = []
        pool = ThreadPoolExecutor(thread_count())
        try:
            with progress(description, states.size, show=states.size * self.n > 10**8) as advance:
                for result in pool.map(lambda batch: job(draw_paths(self.n, self.m, batch)), batches):
                    results.append(result)
                    advance(len(result))
        finally:
            pool.shutdown(cancel_futures=True)  # On Ctrl-C, wait only for the batches in hand.
        return np.concatenate(results)


def _depth_table(
    paths: _Paths, floors: IntArray, shift: int, bins: int, edges: Batch
) -> tuple[Batch, BoolArray]:
    """For each r and bin, the fewer of the draws up to it and from it on; and which paths leave `edges`."""
    by_thread: defaultdict[int, Batch] = defaultdict(lambda: np.zeros((paths.n, bins), np.int32))

    def count(batch: Batch) -> BoolArray:
        tally(batch, floors, shift, by_thread[threading.get_ident()])
        return leaves(batch, edges[0], edges[1])

    strays = paths.map(count, "Simulating paths")
    counts = by_thread.popitem()[1]
    while by_thread:
        counts += by_thread.popitem()[1]
    below = np.cumsum(counts, axis=1, dtype=np.int32)
    counts += paths.count - below
    return np.minimum(below, counts, out=below), strays


def _first_covering(widened: Callable[[int], Envelope], delta: float) -> Envelope:
    """Return the envelope, among ever wider ones, that first has a true coverage of 1 - delta."""
    short, enough = -1, 0
    while (best := widened(enough)).coverage < 1 - delta:
        short, enough = enough, 2 * enough + 1
    while enough - short > 1:
        middle = (short + enough) // 2
        if (trial := widened(middle)).coverage >= 1 - delta:
            enough, best = middle, trial
        else:
            short = middle
    return best
