"""Kung's realisation (1978), also known as ERA, with no Hankel matrix formed."""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.linalg._hankel import hankel_svd
from sysid_stls.lti._state_space import StateSpace

_SPARE_DIRECTIONS = 10
_POWER_STEPS = 2


def hankel_shape(samples: int, outputs: int, inputs: int) -> tuple[int, int]:
    """Return the number of block rows that shows the highest order, and that order."""
    # One block row goes to the shift, and the rest should be square.
    above = samples * inputs // (inputs + outputs)
    order, rows = max((min(n * outputs, (samples - n) * inputs), n + 1) for n in (above, above + 1))
    return rows, order


class Kung:
    """The leading part of the SVD of a nearly square block-Hankel matrix, by FFT products."""

    def __init__(self, markov: Array, largest_order: int) -> None:
        self._outputs = markov.shape[1]
        rows, capacity = hankel_shape(*markov.shape)
        self.capacity = min(capacity, largest_order)
        self._directions, self.singular_values = hankel_svd(
            markov, rows, largest_order + _SPARE_DIRECTIONS, power_steps=_POWER_STEPS
        )

    def model(self, order: int) -> StateSpace:
        """Return A and C, from the shift invariance of the leading directions."""
        basis, outputs = self._directions[:, :order], self._outputs
        A = np.linalg.lstsq(basis[:-outputs], basis[outputs:])[0]
        return StateSpace(A, np.zeros((order, 0)), basis[:outputs], np.zeros((outputs, 0)))
