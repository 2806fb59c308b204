"""An audit's depth, written from docs/proofs/audits.md alone, in whole numbers and fractions."""

import math
from fractions import Fraction
from math import comb


def at_most(count, given, n, size):
    """The chance that a sample of n holds at most `count` of some `given` rows."""
    ways = sum(comb(given, held) * comb(size - given, n - held) for held in range(min(count, n) + 1))
    return Fraction(ways, comb(size, n))


def slow_rule(size, n, k, recall, risk):
    h = math.floor((1 - Fraction(str(recall))) * k)
    c = -1
    while at_most(c + 1, h + 1, n, size) <= risk * 3 / 4:
        c += 1
    z = 0
    while 1 - at_most(z, k - h - 1, n, size) > risk / 4:
        z += 1
    return None if c < 0 else (min(z + c + 1, n), c)


def slow_depth(teacher, student, sampled, k, recall, confidence, students=1, keys=None):
    """`keys` has the sampled rows' keys under ties="random", the lowest being preferred."""
    risk = (1 - Fraction(str(confidence))) / (2 * students)
    if (rule := slow_rule(len(teacher), len(sampled), k, recall, risk)) is None:
        return None
    watched, c = rule
    merit = dict(zip(sampled, student[sampled] if keys is None else -keys, strict=True))
    best = sorted(sampled, key=lambda row: (teacher[row], merit[row]), reverse=True)[:watched]
    ends = [sum(score >= student[row] for score in student) for row in best]
    return max(k, sorted(ends, reverse=True)[c])
