"""Kung's realisation (1978), also known as ERA, with no Hankel matrix formed."""

import numpy as np
import scipy.fft

from sysid_stls._checks import Array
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
        samples, outputs, inputs = markov.shape
        self._samples, self._outputs = samples, outputs
        rows, capacity = hankel_shape(*markov.shape)
        self.capacity = min(capacity, largest_order)
        self._length = scipy.fft.next_fast_len(samples, real=True)
        self._spectrum = scipy.fft.rfft(markov, self._length, axis=0)
        width = min(largest_order + _SPARE_DIRECTIONS, rows * outputs)
        right = np.random.default_rng(0).standard_normal(((samples + 1 - rows) * inputs, width))
        for _ in range(_POWER_STEPS + 1):
            left = np.linalg.qr(self._product(self._spectrum, right))[0]
            right, triangle = np.linalg.qr(self._product(self._spectrum.mT, left))
        turn, self.singular_values, _ = np.linalg.svd(triangle.T, full_matrices=False)
        self._directions = left @ turn

    def _product(self, spectrum: Array, vectors: Array) -> Array:
        blocks = vectors.reshape(-1, spectrum.shape[2], vectors.shape[1])
        spread = spectrum @ scipy.fft.rfft(blocks, self._length, axis=0).conj()
        product = scipy.fft.irfft(spread, self._length, axis=0)[: self._samples + 1 - len(blocks)]
        return product.reshape(-1, vectors.shape[1])

    def model(self, order: int) -> StateSpace:
        """Return A and C, from the shift invariance of the leading directions."""
        basis, outputs = self._directions[:, :order], self._outputs
        A = np.linalg.lstsq(basis[:-outputs], basis[outputs:])[0]
        return StateSpace(A, np.zeros((order, 0)), basis[:outputs], np.zeros((outputs, 0)))
