"""Solved pools as plain data, their arrays joined end to end."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tcpr_plugins.core.scores import Items
from tcpr_plugins.pool.calibration_set import Sample
from tcpr_plugins.pool.in_memory import SolvedPool

_CALIBRATION = ("scores", "labels", "predicted_ranks", "keyed_ranks", "places", "lower", "upper")
_TEST = ("scores", "predicted_ranks", "lower", "upper")


def pools_content(pools: Sequence[SolvedPool]) -> dict[str, Any]:
    """Return the pools' part of the content of `rank_intervals`."""
    test = zip(*((*pool.test, pool.lower, pool.upper) for pool in pools), strict=True)
    return {
        "n": np.array([pool.n for pool in pools]),
        "m": np.array([pool.m for pool in pools]),
        "delta": np.array([pool.sample.delta for pool in pools]),
        "thresholds": np.stack([pool.thresholds for pool in pools]),
        "calibration": {
            name: np.concatenate([getattr(pool.sample, name) for pool in pools]) for name in _CALIBRATION
        },
        "test": {name: np.concatenate(parts) for name, parts in zip(_TEST, test, strict=True)},
    }


def pools_from_content(content: dict[str, Any]) -> tuple[SolvedPool, ...]:
    """Undo `pools_content`."""
    samples = _cut(content["calibration"], _CALIBRATION, content["n"])
    tests = _cut(content["test"], _TEST, content["m"])
    return tuple(
        SolvedPool(
            number,
            Sample(**sample, delta=float(content["delta"][number])),
            content["thresholds"][number],
            Items(test["scores"], test["predicted_ranks"]),
            test["lower"],
            test["upper"],
        )
        for number, (sample, test) in enumerate(zip(samples, tests, strict=True))
    )


def _cut(columns: dict[str, Any], names: tuple[str, ...], sizes: Any) -> list[dict[str, Any]]:
    if any(columns[name].shape != (sizes.sum(),) for name in names):
        raise ValueError("its arrays differ in length")
    stops = np.cumsum(sizes)
    return [
        {name: columns[name][stop - size : stop] for name in names}
        for size, stop in zip(sizes, stops, strict=True)
    ]
