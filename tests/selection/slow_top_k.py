"""The methods of docs/proofs/search.md, written from that page in the plainest way."""

import functools
import math
from fractions import Fraction

import tcpr_plugins as tcpr
from tcpr_plugins.base.streams import random_stream


def allowed_misses(k, recall):
    return math.floor((1 - Fraction(str(recall))) * k)


def looks(size, k, recall, confidence, students=1):
    h, others = allowed_misses(k, recall), size - k
    if others <= h:
        return [(0, 0)]
    allowances = [0] + [2**power for power in range(30) if 2**power <= min(k, others) - h - 1]
    left, found = (1 - Fraction(str(confidence))) / students, []
    for c in allowances:
        share = 1 if c == allowances[-1] else Fraction(3, 4) if c == 0 else Fraction(1, 3)
        risk, left = share * left, (1 - share) * left
        found.append((c, next(n for n in range(others + 1) if at_most(c, h + 1 + c, n, others) <= risk)))
    return found


@functools.cache
def match_looks(size, found, recall, confidence):
    r, left, planned = Fraction(str(recall)), 1 - Fraction(str(confidence)), []
    h = math.floor(found * (1 - r) / r)
    for c in (0, 2, 8, 32, 128, 512):
        risk = left * (Fraction(3, 4) if c == 0 else Fraction(1, 3))
        left -= risk
        if c <= found and h + 1 + c <= size:
            planned.append((c, next(n for n in range(size + 1) if at_most(c, h + 1 + c, n, size) <= risk)))
    return h, planned


def at_most(c, given, n, others):
    ways = sum(math.comb(given, a) * math.comb(others - given, n - a) for a in range(min(c, n) + 1))
    return Fraction(ways, math.comb(others, n))


def orders(teacher, student, seed):
    """Return all the rows in the student's order, in the teacher's, and in the sample's."""
    size = len(teacher)
    keys = random_stream(seed, "top k ties").random(size)
    by_student = sorted(range(size), key=lambda row: (-student[row], keys[row]))
    by_teacher = sorted(range(size), key=lambda row: (-teacher[row], -student[row], keys[row]))
    drawn = tcpr.sample_positions(size, size - 1, seed).tolist()
    return by_student, by_teacher, drawn + list(set(range(size)) - set(drawn))


class SlowSearch:
    def __init__(self, teacher, student, k, recall, confidence, seed, max_score=None):
        self.k, self.h, self.size = k, allowed_misses(k, recall), len(teacher)
        self.looks = looks(self.size, k, recall, confidence)
        self.by_student, self.by_teacher, drawn = orders(teacher, student, seed)
        self.sample = [row for row in drawn if row not in self.by_student[:k]]
        self.highest = {row for row in drawn if teacher[row] == max_score}

    def at(self, d, n):
        """Return the answer, the number of calls, and whether the answer is certified."""
        head = set(self.by_student[:d])
        scored = head | set(self.sample[:n])
        ranked = [row for row in self.by_teacher if row in scored]
        hits = set(ranked[: self.k - self.h - 1]) - head
        passes = any(n_c <= n and len(hits & set(self.sample[:n_c])) <= c for c, n_c in self.looks)
        is_certain = len(head & self.highest) >= self.k - self.h or self.size - len(scored) <= self.h
        return ranked[: self.k], len(scored), passes or is_certain


class SlowSelect:
    def __init__(self, teacher, student, at_least, recall, confidence, seed):
        self.size, self.levels = len(teacher), (recall, confidence)
        self.by_student, by_teacher, self.sample = orders(teacher, student, seed)
        self.matches = [row for row in by_teacher if teacher[row] >= at_least]

    def at(self, d, n):
        head = set(self.by_student[:d])
        scored = head | set(self.sample[:n])
        found = [row for row in self.matches if row in scored]
        h, planned = match_looks(self.size, len(found), *self.levels)
        hits = set(found) - head
        passes = any(n_c <= n and len(hits & set(self.sample[:n_c])) <= c for c, n_c in planned)
        return found, len(scored), passes or self.size - len(scored) <= h
