"""What a promise of recall allows, and the samples that can keep it. docs/proofs/search.md has the proofs."""

import functools
import math
from bisect import bisect_left
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from tcpr_plugins.core.hypergeometric import count_law
from tcpr_plugins.core.levels import exact

_FIRST_SHARE = Fraction(3, 4)  # Of the risk. Most searches end at the first look, and all pay for it.
_LATER_SHARE = Fraction(1, 3)  # Of what the looks before have left.


class Look(NamedTuple):
    """A search may stop if its first `sampled` random rows hold no more than `hits` hits."""

    hits: int
    sampled: int


def allowed_misses(k: int, recall: float) -> int:
    """Return how many of the true top k an answer may lack."""
    return math.floor((1 - exact(recall)) * k)


def looks(size: int, k: int, recall: float, confidence: float, students: int = 1) -> list[Look]:
    """Return the looks of a search, whose sample comes from the rows beyond the student's first k.

    The student may be any one of `students`, chosen after seeing the sample.
    """
    misses, others = allowed_misses(k, recall), size - k
    most = min(k - misses - 1, others - misses - 1)
    allowances = [0, *(2**power for power in range(max(most, 0).bit_length()))]
    left, found = (1 - exact(confidence)) / students, []
    for hits in allowances:
        risk = left if hits == allowances[-1] else left * (_LATER_SHARE if hits else _FIRST_SHARE)
        found.append(Look(hits, _least_sample(others, misses, hits, risk)))
        left -= risk
    return found


def least_calls(size: int, k: int, recall: float, confidence: float, students: int = 1) -> int:
    """Return the fewest rows that a search for the top k scores. A perfect student needs just these."""
    return k + min(look.sampled for look in looks(size, k, recall, confidence, students))


def provable_misses(found: int, recall: float) -> int:
    """Return how many matches may be lacking once `found` are known, however many the pool has."""
    return math.floor(found * (1 - exact(recall)) / exact(recall))


def match_looks(size: int, found: int, recall: float, confidence: float, students: int = 1) -> Iterator[Look]:
    """Yield the looks of a search that has found this many matches, the smallest sample first.

    Its sample comes from the whole pool. A look's risk never depends on `found`, as the proof requires.
    """
    misses, left = provable_misses(found, recall), (1 - exact(confidence)) / students
    hits = 0
    while hits == 0 or hits <= min(found, size - misses - 1):
        risk = left * (_LATER_SHARE if hits else _FIRST_SHARE)
        yield Look(hits, _least_sample(size, misses, hits, risk))
        hits, left = max(2, 4 * hits), left - risk


def least_match_calls(size: int, matches: int, recall: float, confidence: float, students: int = 1) -> int:
    """Return the mean cost of a search for so many matches, if it scored just those and one look's sample."""
    sampled = next(match_looks(size, matches, recall, confidence, students)).sampled
    return matches + round(sampled * (size - matches) / size)


@functools.lru_cache(maxsize=4096)  # Each step of a search for matches asks again.
def _least_sample(size: int, misses: int, hits: int, risk: Fraction) -> int:
    """Return the least sample that holds over `hits` of `misses + 1 + hits` given rows, but for `risk`."""
    given = misses + 1 + hits

    def is_enough(sampled: int) -> bool:
        counts, mass = count_law(sampled, size - sampled, given)
        chance = float(mass[counts <= hits].sum())
        if not math.isclose(chance, risk, rel_tol=1e-9):
            return chance < risk
        ways = sum(math.comb(sampled, a) * math.comb(size - sampled, given - a) for a in range(hits + 1))
        return ways <= risk * math.comb(size, given)

    # A sample that leaves out only `misses` rows cannot overlook more.
    return bisect_left(range(max(size - misses, 0)), True, key=is_enough)
