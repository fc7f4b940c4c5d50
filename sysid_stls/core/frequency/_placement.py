"""Poles that lie where the measured frequencies cannot vouch for them."""

from typing import NamedTuple

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.frequency._sections import LEAST_DAMPING

# A decade beyond the band, a pole acts on it much as a constant, a slope or an integrator does.
_FAR_RATIO = 10
_FAR_WIDTHS = 100  # the same for a narrow band, in its widths
# A peak this much narrower than its distance to a sample turns no measured phase by 0.06 degrees.
_UNSEEN_WIDTH = 1e-3


class Placement(NamedTuple):
    """Marks on the poles. An undamped one is not far."""

    is_above: Array
    is_below: Array
    is_far: Array
    is_undamped: Array
    is_unstable: Array  # by enough for the samples to show it

    @classmethod
    def of(cls, poles: Array, omega: Array) -> "Placement":
        """Take poles and rising angular frequencies, in the core's plane."""
        size = np.abs(poles)
        distance = np.array([np.hypot(omega - abs(p.imag), p.real).min() for p in poles])
        is_above, is_below = size > _FAR_RATIO * omega[-1], size < omega[0] / _FAR_RATIO
        is_far = is_above | is_below | (distance > _FAR_WIDTHS * (np.ptp(omega) or np.inf))
        width = np.maximum(_UNSEEN_WIDTH * distance, 10 * LEAST_DAMPING * size)
        is_undamped = (np.abs(poles.real) < width) & (poles.imag != 0) & ~is_far
        return cls(is_above, is_below, is_far, is_undamped, poles.real > width)
