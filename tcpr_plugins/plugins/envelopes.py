"""Envelopes by name: asked of the plugins, checked, and remembered."""

import threading
from typing import Any

import numpy as np
from cachetools import LRUCache, cached

from tcpr_plugins.base.arrays import IntArray, frozen
from tcpr_plugins.base.checks import as_scores, check_integer, check_level
from tcpr_plugins.base.errors import InputError, unknown_name
from tcpr_plugins.core.envelope.exact import Envelope, measured_envelope
from tcpr_plugins.core.levels import SMALLEST_DELTA
from tcpr_plugins.plugins.builtin import ENVELOPES, SEEDLESS_ENVELOPES, tcpr_envelope
from tcpr_plugins.plugins.registry import plugin_manager

MAX_CALIBRATION = 1_000_000
MAX_POOL = 10**12
_MAX_CALIBRATION_UNLESS_EXACT = 100_000  # Measuring a band with a corner at every rank costs n ** 1.5.
_CACHE_BYTES = 64 * 2**20


def envelope(
    n: int, m: int, delta: float = 0.02, kind: str = "exact", simulations: int = 100_000, seed: int = 0
) -> Envelope:
    """Bound the pool ranks of n calibration items among n + m, from the sizes alone.

    Args:
        n: The number of calibration items.
        m: The number of test items.
        delta: The largest chance allowed that any bound fails.
        kind: "exact", "quantile", "linear", "theoretical", or a plugin's.
        simulations: The number of simulations for "quantile" and "linear".
        seed: The random seed for those simulations.

    Returns:
        Read-only bounds by calibration rank, and their true coverage, which is at least 1 - delta.

    >>> bounds = tcpr.envelope(3, 6, delta=0.2)
    >>> bounds.lower.tolist(), bounds.upper.tolist(), round(bounds.coverage, 3)
    ([1, 2, 5], [5, 8, 9], 0.905)
    """
    n, m, delta = check_integer("n", n), check_integer("m", m), check_level("delta", delta)
    simulations, seed = check_integer("simulations", simulations), check_integer("seed", seed, minimum=0)
    if not isinstance(kind, str):
        raise InputError(f"kind must be a name, not {kind!r}.")
    return named_envelope(n, m, delta, kind, simulations, seed)


def named_envelope(
    n: int, m: int, delta: float, kind: str, simulations: int, seed: int, *, quick: bool = False
) -> Envelope:
    """Do what `envelope` does, for checked arguments. If `quick`, it may be a little wider."""
    check_sizes(n, m, kind)
    if delta < SMALLEST_DELTA:
        raise InputError(
            f"delta is too small: the envelope's failure probability would be {delta:g}, and the minimum is "
            f"{SMALLEST_DELTA:g}. Raise delta, or ask for a less strict guarantee."
        )
    if kind in SEEDLESS_ENVELOPES:
        simulations, seed = 1, 0
    providers = tuple(plugin_manager().hook.tcpr_envelope.get_hookimpls())
    return _checked_envelope(providers, kind, n, m, delta, simulations, seed, quick)


def check_sizes(n: int, m: int, kind: str) -> None:
    """Refuse sizes above the limits before any work is done."""
    limit = MAX_CALIBRATION if kind == "exact" else _MAX_CALIBRATION_UNLESS_EXACT
    if n > limit:
        other = "" if kind == "exact" else ", or use the 'exact' envelope"
        raise InputError(
            f"There are {n:,} calibration items, and the limit for the {kind!r} envelope is {limit:,}. "
            f"Calibrate on a random sample of them{other}."
        )
    if n + m > MAX_POOL:
        raise InputError(f"The pool has {n + m:,} items, and the limit is {MAX_POOL:,}. Split the pool.")


def check_envelope_name(kind: str) -> None:
    """Refuse a name that nobody can supply. With another plugin present, only asking for it would tell."""
    if kind not in ENVELOPES and len(plugin_manager().hook.tcpr_envelope.get_hookimpls()) == 1:
        raise unknown_name("envelope", kind, ENVELOPES)


def clear_envelope_cache() -> None:
    """Forget every envelope, so that a benchmark can time a first call."""
    _checked_envelope.cache_clear()


@cached(LRUCache(_CACHE_BYTES, getsizeof=lambda found: 2 * found.lower.nbytes + 1024), lock=threading.Lock())
def _checked_envelope(
    providers: tuple[Any, ...],
    kind: str,
    n: int,
    m: int,
    delta: float,
    simulations: int,
    seed: int,
    quick: bool,
) -> Envelope:
    """`providers` is only part of the cache's key: registering a plugin may change what a name means."""
    options = {"simulations": simulations, "seed": seed, "quick": quick}
    offered = plugin_manager().hook.tcpr_envelope(kind=kind, n=n, m=m, delta=delta, options=options)
    if offered is None:
        raise unknown_name("envelope", kind, ENVELOPES)
    if [provider.function for provider in providers] == [tcpr_envelope]:
        found = offered  # The built-in envelopes come tight and measured.
    else:
        lower, upper = (_bounds(kind, offered, side, n, m) for side in ("lower", "upper"))
        found = measured_envelope(lower, upper, m)
    if found.coverage < 1 - delta - 1e-12:  # A coverage of exactly 1 - delta may round to just under it.
        raise InputError(
            f"The {kind!r} envelope has a coverage of {found.coverage:.6g} at n={n}, m={m}, below the "
            f"1 - delta = {1 - delta:g} that the guarantee needs. Widen it, or use the 'exact' envelope."
        )
    return Envelope(frozen(found.lower), frozen(found.upper), max(found.coverage, 1 - delta))


def _bounds(kind: str, offered: Any, side: str, n: int, m: int) -> IntArray:
    name = f"The {kind!r} envelope's {side}"
    bounds = as_scores(name, getattr(offered, side, None))
    if bounds.size != n:
        raise InputError(f"{name} has {bounds.size} bounds. It needs one for each of {n} calibration items.")
    rounded = np.ceil(bounds) if side == "lower" else np.floor(bounds)
    return np.clip(rounded, 0, n + m + 1).astype(np.int64)
