"""The free choices of the adaptive method.

They are valid if made from the levels and the sizes of the pool and band, never from how many of a band's
items were sampled, and if no own bound gets a level of 1/2 or more.
benchmarks/tuning.py measures these choices against their neighbours.
"""

import math
from typing import NamedTuple


class Tuning(NamedTuple):
    """How delta is split, and how the screen is set.

    Attributes:
        grid_share: The share of delta for the adapted envelope.
        screen_share: The share for the screen. What is left goes to the named envelope.
        items_a_cut: The adapted envelope tests at one rank for this many calibration items.
        slack_scale: Multiplies `slack`, which must stay within 1/4 so that a larger alpha never allows
            fewer misses.
        reserve_scale: Multiplies `reserve`, which must stay within `screen_share` so that it never makes a
            threshold infinite.
        tail_scale: Multiplies `tail`.
        main_share: The share of the reserve that pays for the main check.
        swap_share: The share of an own bound's level that goes to the swap test, and not the sign test.
        backstop_swap_share: The same in the backstop, which binds only for models that are nearly exact.
    """

    grid_share: float = 0.15
    screen_share: float = 0.6
    items_a_cut: int = 4
    slack_scale: float = 1.0
    reserve_scale: float = 1.0
    tail_scale: float = 1.0
    main_share: float = 0.8
    swap_share: float = 0.1
    backstop_swap_share: float = 0.7

    @property
    def named_share(self) -> float:
        return 1 - self.grid_share - self.screen_share

    def grid_points(self, n: int) -> int:
        """The number of ranks at which the adapted envelope tests."""
        return max(1, n // self.items_a_cut)

    def slack(self, n: float) -> float:
        """With a confidence: the share of the tail's items that may break their own bounds."""
        return self.slack_scale * min(0.1, 1.3 / math.sqrt(n))

    def reserve(self, n: float, test_share: float) -> float:
        """Without one: about the share of alpha that pays for those that do.

        With few test items the envelope is narrow already, and the screen is worth less.
        """
        return self.reserve_scale * min(0.25, math.cbrt(2 / n)) * math.sqrt(math.sqrt(test_share))

    def tail(self, n: float, alpha: float) -> float:
        """Without one: the share of the list, worst ranked first, that nearly always holds every miss."""
        return min(1.0, self.tail_scale * (1.7 * alpha + 2 * math.sqrt(alpha / n)))


ADAPTIVE = Tuning()

#: The paper's way: all of delta goes to the named envelope.
UNSPLIT = Tuning(grid_share=0, screen_share=0)
