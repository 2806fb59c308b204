"""A pool whose rows are their own positions, and a judge that counts how often it is asked about each."""

import threading
from collections import Counter

import numpy as np

import tcpr_plugins as tcpr

SIZE = 400
ROWS = np.arange(SIZE)
TRUTH, _NOISE = np.random.default_rng(0).normal(size=(2, SIZE))
STUDENT = TRUTH + 0.3 * _NOISE
AGAIN = 16  # The rows that a Judge asks about a second time.


class Ask:
    """Gives the truth, or `answer(row, tries at this row, calls in all)` unless that is `...`."""

    def __init__(self, answer=lambda row, tries, calls: ...):
        self.answer, self.asked, self._lock = answer, Counter(), threading.Lock()

    def __call__(self, row):
        with self._lock:
            self.asked[int(row)] += 1
            counts = self.asked[int(row)], self.asked.total()
        answer = self.answer(int(row), *counts)
        if isinstance(answer, BaseException):
            raise answer
        return TRUTH[row] if answer is ... else answer


def calibrator(judge, budget=100, **keywords):
    return tcpr.DistillationCalibrator(judge, ROWS, budget, **{"progress": False, **keywords})


def find(judge, **keywords):
    return tcpr.top_k(judge, STUDENT, ROWS, **{"k": 100, "progress": False, **keywords})
