"""Models that tell on themselves, for worker processes to import."""

import os
import time
from pathlib import Path


class Logged:
    """Writes down which process unpickles it."""

    def __init__(self, log):
        self.log = log

    def __call__(self, rows):
        return rows[:, 0]

    def __setstate__(self, state):
        vars(self).update(state)
        with open(self.log, "a") as file:
            print(os.getpid(), file=file)


class Stalling:
    """The first time that it meets the row `trigger`, it names its process and waits to be killed."""

    def __init__(self, folder, trigger):
        self.marker, self.trigger = Path(folder) / "stalled", trigger

    def __call__(self, rows):
        if self.trigger in rows[:, 0] and not self.marker.exists():
            self.marker.with_suffix(".new").write_text(str(os.getpid()))
            self.marker.with_suffix(".new").rename(self.marker)
            time.sleep(60)
        return rows[:, 0]


def by_process(rows):
    """Differs from one process to the next, by too little to see in the intervals."""
    return rows[:, 0] + 1e-13 * os.getpid()
