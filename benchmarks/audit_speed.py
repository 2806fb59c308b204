"""An audit of 8 score columns and 2 million rows, in argsorts of one column for each student."""

import time
from collections.abc import Callable

import numpy as np
from timing import quickest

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

    def audit() -> None:
        tcpr.DistillationCalibrator(teacher, None, progress=False).audit(students)

    with tcpr.collected_warnings():
        [auditing] = quickest(audit, repeats=4, clock=clock)
    [sorting] = quickest(lambda: np.argsort(teacher), repeats=4, clock=clock)
    return auditing / sorting / STUDENTS


if __name__ == "__main__":
    print(f"{argsorts_a_student():.2f} argsorts a student")
