"""An audit of 8 score columns and 2 million rows, in argsorts of one column for each student."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import tcpr_plugins as tcpr

ROWS, STUDENTS = 2_000_000, 8


def argsorts_a_student(clock: Callable[[], float] = time.perf_counter) -> float:
    """Return the quickest of a few whole audits, over the quickest argsort, over the number of students."""
    rng = np.random.default_rng(0)
    teacher = rng.normal(size=ROWS)
    students = {
        f"noise {noise:.3f}": teacher + noise * rng.normal(size=ROWS)
        for noise in np.geomspace(0.01, 1, STUDENTS)
    }

    def quickest(job: Callable[[], Any]) -> float:
        times = []
        for _ in range(4):
            start = clock()
            job()
            times.append(clock() - start)
        return min(times)

    with tcpr.collected_warnings():
        audit = quickest(lambda: tcpr.DistillationCalibrator(teacher, None, progress=False).audit(students))
    return audit / quickest(lambda: np.argsort(teacher)) / STUDENTS


if __name__ == "__main__":
    print(f"{argsorts_a_student():.2f} argsorts a student")
