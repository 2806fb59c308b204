"""Private random streams, one for each purpose."""

import zlib

import numpy as np

#: The names of the random streams. Keys that the two shared would tie new queries to the threshold.
CALIBRATION, NEW = "calibration queries", "new queries"


def random_stream(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """Return the generator for one use of `seed`.

    Streams of different purposes are independent of each other and of `default_rng(seed)`. That matters:
    tie-breaking keys that shared a stream with the caller's own split would depend on that split.
    """
    spawn_key = (zlib.crc32(purpose.encode()), index)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=spawn_key)))
