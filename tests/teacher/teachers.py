"""A small pool whose rows know their positions, and a teacher that keeps a record of its calls."""

import numpy as np

import tcpr_plugins as tcpr

SIZE = 1000
X = np.column_stack([np.arange(SIZE), np.random.default_rng(0).normal(size=(SIZE, 2))])
X.flags.writeable = False
TRUTH = X[:, 1]
STUDENTS = {"near": TRUTH + 0.02 * X[:, 2]}


class Teacher:
    """Scores a row by its second column. On call number `fail_at` it returns `failure(scores)` instead."""

    def __init__(self, fail_at=None, failure=None):
        self.batches, self.fail_at, self.failure = [], fail_at, failure

    def __call__(self, rows):
        self.batches.append(rows[:, 0].astype(int).tolist())
        return self.failure(rows[:, 1].copy()) if len(self.batches) == self.fail_at else rows[:, 1]

    @property
    def seen(self):
        return [row for batch in self.batches for row in batch]


def calibrator(teacher=None, budget=200, **keywords):
    keywords = {"batch_size": 50, **({"teacher_name": "big"} if "cache" in keywords else {}), **keywords}
    return tcpr.DistillationCalibrator(teacher or Teacher(), X, budget, **keywords)


def raising(error):
    def failure(scores):
        raise error

    return failure
