"""Ask about some rows again, and tell rounding, noise, dependence on the batch and another teacher apart."""

import math
from collections.abc import Callable, Iterable
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np

from tcpr_plugins.base.arrays import FloatArray, IntArray

# A row's score in single precision depends a little on the batch that it comes in.
_ROUNDING = 1e-4  # Of the scores' spread.
_LAST_DIGITS = 1e-6  # Of the score itself.
_COARSE_ROUNDING = 0.05  # Of their standard deviation: the most that half precision is taken to explain.
_FALSE_ALARM = 1e-3
_NOISE_RATIO = 3.0  # Of squared moves. It is 1 for the same teacher, and more for rows chosen as the best.
_MANY_ROWS = 10  # Among so many, one stray old answer is forgiven.

#: Asks the teacher about the chosen rows, and returns their scores.
Ask = Callable[[], FloatArray]


class Comparison(NamedTuple):
    """Why the scores differ, which of them do, and what they are now."""

    cause: Literal["rounding", "noise", "batch", "teacher"]
    changed: IntArray
    fresh: FloatArray


def rows_to_check(known: FloatArray, count: int) -> IntArray:
    """Choose `count` of the scores: first the best, then as many others at even steps.

    The best decide a top k, and tell two teachers apart when both give most rows the lowest grade.
    """
    count = min(count, known.size)
    best = np.argsort(-known, kind="stable")[: (count + 1) // 2]
    others = np.delete(np.arange(known.size), best)
    steps = np.linspace(others.size - 1, 0, count - best.size).round().astype(np.int64)
    return np.concatenate([best, others[steps]])


def changes(old: FloatArray, new: FloatArray, known: FloatArray) -> FloatArray:
    """Return how far each score has moved, or 0 if rounding explains it. `known` gives the scores' spread."""
    distinct = np.unique(known)
    limit = _LAST_DIGITS * np.abs(old) + _ROUNDING * np.median(np.abs(distinct - np.median(distinct)))
    if step := _half_precision_step(distinct) or _half_precision_step(new[~np.isnan(new)]):
        limit += 4 * step * np.abs(old) + min(16 * step, _COARSE_ROUNDING) * known.std()
    moved = np.abs(new - old)
    return np.where(np.isnan(new) != np.isnan(old), np.inf, np.where(moved > limit, moved, 0.0))


def compare(
    old: FloatArray, known: FloatArray, ask: Ask, ask_otherwise: Ask | None, *, cached: bool, noisy: bool
) -> Comparison:
    """Ask once, and if a score has moved, up to twice more to find out why.

    Args:
        old: The scores of the rows that `rows_to_check` chose.
        known: All the scores.
        ask: Always uses the same batches.
        ask_otherwise: Uses other batches. None if a row can be asked about in only one way.
        cached: The old scores are from another run, and so may be another teacher's.
        noisy: The teacher's answers are known to vary.
    """
    fresh = ask()
    moved = changes(old, fresh, known)
    found = Comparison("rounding", np.flatnonzero(moved), fresh)
    if not moved.any():
        return found
    second, third = ask(), (ask_otherwise or ask)()
    repeated, rearranged = changes(fresh, second, known), changes(fresh, third, known)
    coarse = _COARSE_ROUNDING * known.std()
    if not repeated.any() and rearranged.max() <= coarse:
        # Half precision inside a model, hidden by a last step in single precision.
        if moved.max() <= coarse and ask_otherwise and (rearranged.any() or not cached):
            return found
        if cached and not noisy:
            return found._replace(cause="teacher")
    elif ask_otherwise and _clearly_larger(rearranged, repeated):
        return found._replace(cause="batch")
    if cached and not _within_noise(old, [fresh, second, third], known):
        return found._replace(cause="teacher")
    # The best rows were chosen partly for their noise, so they would move further even for the same teacher.
    fair = slice((old.size + 1) // 2 if repeated.any() else 0, None)
    if _clearly_larger(moved[fair], repeated[fair], steady=not repeated.any()):
        return found._replace(cause="batch" if ask_otherwise and not cached else "teacher")
    return found._replace(cause="noise")


def _within_noise(old: FloatArray, new: list[FloatArray], known: FloatArray) -> bool:
    """Tell whether the old scores are about as near to the new ones as those are to each other."""

    def squares(pairs: Iterable[tuple[FloatArray, FloatArray]]) -> FloatArray:
        moves = np.array([changes(one, other, known) for one, other in pairs])
        return np.asarray((np.nan_to_num(moves, posinf=np.ptp(known)) ** 2).mean(axis=0))

    excess = squares((old, each) for each in new) - _NOISE_RATIO * squares(combinations(new, 2))
    return bool(excess.sum() - max(excess.max(), 0) * (old.size >= _MANY_ROWS) <= 0)


def _clearly_larger(moves: FloatArray, noise: FloatArray, *, steady: bool = True) -> bool:
    """Apply a sign test. It takes fewer rows if there is no noise at all."""
    more, fewer = int(np.count_nonzero(moves > noise)), int(np.count_nonzero(moves < noise))
    if steady and not noise.any():
        return more >= min(7, max(4, 0.75 * moves.size))
    from scipy.special import bdtr

    return more > 0 and bool(bdtr(fewer, more + fewer, 0.5) <= _FALSE_ALARM)


def _half_precision_step(scores: FloatArray) -> float:
    """Return the relative step of bfloat16 or float16, if one of them holds these scores, and else 0."""
    if np.all(scores * 8 % 1 == 0):  # Grades fit any precision.
        return 0.0
    mantissas = np.frexp(scores)[0]
    return next((math.ldexp(2, -bits) for bits in (8, 11) if np.all(np.ldexp(mantissas, bits) % 1 == 0)), 0.0)
