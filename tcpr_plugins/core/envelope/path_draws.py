"""Random paths of calibration ranks, and the statistics that the simulated envelopes need of them.

A path is held as u_r = S_r - r, the number of test items above the r-th calibration item. A batch is an
array with one path in each row.
"""

import numpy as np
from numpy.typing import NDArray

from tcpr_plugins.base.arrays import BoolArray, FloatArray, IntArray
from tcpr_plugins.base.jit import kernel

Batch = NDArray[np.int32]

_DE_BRUIJN = np.uint64(0x03F79D71B4CB0A89)
_BIT_INDEX = np.argsort([((1 << bit) * int(_DE_BRUIJN)) % 2**64 >> 58 for bit in range(64)])


@kernel
def draw_paths(n: int, m: int, states: NDArray[np.uint64]) -> Batch:
    """Draw a uniform path from each state: the paper's Algorithm 1, without its sorts.

    Floyd's algorithm marks n of the n + m ranks in a bit set, which is then read in order. The generator
    is SplitMix64.
    """
    one = np.uint64(1)
    words = np.zeros((n + m + 63) // 64, np.uint64)
    batch = np.empty((states.size, n), np.int32)
    for path, state in enumerate(states):
        for top in range(m, n + m):
            state += np.uint64(0x9E3779B97F4A7C15)
            bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            bits ^= bits >> np.uint64(31)
            pick = ((bits >> np.uint64(24)) * np.uint64(top + 1)) >> np.uint64(40)
            if (words[pick >> np.uint64(6)] >> (pick & np.uint64(63))) & one:
                pick = np.uint64(top)
            words[pick >> np.uint64(6)] |= one << (pick & np.uint64(63))
        r = 0
        for index in range(words.size):
            word, words[index] = words[index], 0
            while word:
                rest = word & (word - one)
                bit = _BIT_INDEX[((word ^ rest) * _DE_BRUIJN) >> np.uint64(58)]
                batch[path, np.uint64(r)] = 64 * index + bit - r
                word, r = rest, r + 1
    return batch


@kernel
def tally(batch: Batch, floors: IntArray, shift: int, counts: Batch) -> None:
    """Add the paths to one histogram for each r, whose bins start at `floors` and are 2 ** shift wide."""
    last = counts.shape[1] - 1
    for block in range(0, batch.shape[1], 16):
        for path in range(batch.shape[0]):
            for r in range(np.uint64(block), np.uint64(min(block + 16, batch.shape[1]))):
                counts[r, np.uint64(min(max((batch[path, r] - floors[r]) >> shift, 0), last))] += 1


@kernel
def leaves(batch: Batch, lower: Batch, upper: Batch) -> BoolArray:
    """Tell which paths leave lower..upper."""
    found = np.empty(batch.shape[0], np.bool_)
    for path in range(batch.shape[0]):
        outside = False
        for r in range(batch.shape[1]):
            outside |= (batch[path, r] < lower[r]) | (batch[path, r] > upper[r])
        found[path] = outside
    return found


@kernel
def depths(batch: Batch, floors: IntArray, shift: int, depth: Batch) -> IntArray:
    """Return each path's least `depth` over r, in the bins of `tally`."""
    last = depth.shape[1] - 1
    least = np.full(batch.shape[0], np.iinfo(np.int32).max, np.int64)
    for r in range(batch.shape[1]):
        for path in range(batch.shape[0]):
            least[path] = min(least[path], depth[r, min(max((batch[path, r] - floors[r]) >> shift, 0), last)])
    return least


@kernel
def deviations(batch: Batch, m: int) -> FloatArray:
    """Return each path's largest |u_r / (m + 1) - r / n|."""
    n = batch.shape[1]
    largest = np.empty(batch.shape[0])
    for path in range(batch.shape[0]):
        worst = 0
        for r in range(n):
            worst = max(worst, abs(batch[path, r] * n - (r + 1) * (m + 1)))
        largest[path] = worst / (n * (m + 1))
    return largest
