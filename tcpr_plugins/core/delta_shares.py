"""How the adaptive method spends delta. Any choice made from the levels and sizes alone is valid.

benchmarks/tuning.py measures these choices against their neighbours.
"""

import math
from typing import NamedTuple


class Tuning(NamedTuple):
    """The free choices of the adaptive method.

    Attributes:
        grid_share: The share of delta for the adapted envelope.
        screen_share: The share for the screen. What is left goes to the named envelope.
        grid_points: The number of ranks at which the adapted envelope tests.
        slack: The share of the deciding items that may fail the screen; at most 1/4, so that a
            larger alpha never allows fewer misses.
    """

    grid_share: float
    screen_share: float
    grid_points: int
    slack: float

    @property
    def named_share(self) -> float:
        return 1 - self.grid_share - self.screen_share


#: The paper's way: all of delta goes to the named envelope.
UNSPLIT = Tuning(0, 0, 0, 0)


def tuning(n: int, screened: bool) -> Tuning:
    """Return the choices for n calibration items."""
    points = max(1, n // 4)
    if screened:
        return Tuning(0.15, 0.6, points, min(0.1, 1.3 / math.sqrt(n)))
    return Tuning(0.5, 0, points, 0)
