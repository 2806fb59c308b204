"""The method of docs/top-k.md, written from that page in the plainest way."""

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


def at_most(c, given, n, others):
    ways = sum(math.comb(given, a) * math.comb(others - given, n - a) for a in range(min(c, n) + 1))
    return Fraction(ways, math.comb(others, n))


class SlowSearch:
    def __init__(self, teacher, student, k, recall, confidence, seed):
        size = len(teacher)
        keys = random_stream(seed, "top k ties").random(size)
        self.k, self.h, self.size = k, allowed_misses(k, recall), size
        self.looks = looks(size, k, recall, confidence)
        self.by_student = sorted(range(size), key=lambda row: (-student[row], keys[row]))
        self.by_teacher = sorted(range(size), key=lambda row: (-teacher[row], -student[row], keys[row]))
        order = tcpr.sample_positions(size, size - 1, seed).tolist()
        order += set(range(size)) - set(order)
        self.sample = [row for row in order if row not in self.by_student[:k]]

    def at(self, d, n):
        """Return the answer, the number of calls, and whether the answer is certified."""
        head = set(self.by_student[:d])
        scored = head | set(self.sample[:n])
        ranked = [row for row in self.by_teacher if row in scored]
        hits = set(ranked[: self.k - self.h - 1]) - head
        passes = any(n_c <= n and len(hits & set(self.sample[:n_c])) <= c for c, n_c in self.looks)
        return ranked[: self.k], len(scored), passes or self.size - len(scored) <= self.h
