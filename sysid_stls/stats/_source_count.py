"""How many point sources the data support, by F-tests between fits with more and more of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from scipy.special import chdtri, fdtrc

_FALSE_ALARMS = 0.01


class Fit(Protocol):
    """What a test needs to know of a fit."""

    @property
    def cost(self) -> float:
        """The sum of squared residuals."""

    @property
    def freedom(self) -> float:
        """The number of real equations less the number of real parameters."""


@dataclass(frozen=True)
class SourceTest:
    """`looks` counts the distinct places where a new source could have fitted noise.

    Each belief is a noise variance and the degrees of freedom that it is worth beside the
    residual's own. A gain counts if it is significant under any of them. If the beliefs
    `are_guesses`, one is dropped where the larger fit's residual contradicts it.
    """

    looks: float
    beliefs: Sequence[tuple[float, float]]
    least_variance: float
    are_guesses: bool = False

    def count(self, fits: Sequence[Fit]) -> int:
        """Return the index of the first fit that no later one improves on significantly.

        Later fits matter beyond the next: one of many equal sources explains little by itself.
        """
        return next(
            index
            for index, fit in enumerate(fits)
            if not any(
                self._improves(fit, larger, added)
                for added, larger in enumerate(fits[index + 1 :], start=1)
            )
        )

    def _improves(self, smaller: Fit, larger: Fit, added: int) -> bool:
        spent = max(smaller.freedom - larger.freedom, 1)
        gain = max(smaller.cost - larger.cost, 0) / spent
        level = _FALSE_ALARMS / math.prod(max(self.looks / (i + 1), 1) for i in range(added))
        for believed, worth in self.beliefs:
            plausible = believed * chdtri(max(larger.freedom, 1), _FALSE_ALARMS)
            if worth and self.are_guesses and larger.cost > plausible:
                continue
            if (freedom := larger.freedom + worth) > 0:
                variance = max((larger.cost + worth * believed) / freedom, self.least_variance)
                if fdtrc(spent, freedom, gain / variance) < level:
                    return True
        return False
