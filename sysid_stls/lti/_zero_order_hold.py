"""Sampling a continuous-time model with a zero-order hold, and the inverse.

The top rows of exp(dt [A B; 0 0]) are the discrete [A B] (Van Loan, 1978); a logarithm undoes it.
"""

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, spell
from sysid_stls.linalg._logarithm import logarithm


def sampled(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Return the discrete-time A and B."""
    joined = np.vstack([np.hstack([A, B]), np.zeros((B.shape[1], sum(B.shape)))])
    top = scipy.linalg.expm(dt * joined)[: len(A)]
    return top[:, : len(A)], top[:, len(A) :]


def unsampled(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Return the continuous-time A and B whose frequencies are below the Nyquist frequency."""
    poles = np.linalg.eigvals(A)
    on_cut = (poles.real <= 1e-10) & (np.abs(poles.imag) <= 1e-8)
    if on_cut.any():
        raise InputError(
            f"No real continuous-time model has the sampled pole {poles[on_cut][0].real:.4g}, "
            "which is at or left of 0 on the real axis. Such a pole often stands in for a dead "
            f"time or for noise: try {spell('delay', 'auto')}, a lower order, or faster sampling."
        )
    scale = np.where(B.any(axis=0), np.abs(B).max(axis=0), 1)
    joined = np.eye(sum(B.shape))
    joined[: len(A)] = np.hstack([A, B / scale])
    top = logarithm(joined)[: len(A)] / dt
    A_c, B_c = top[:, : len(A)], top[:, len(A) :]
    if not np.allclose(np.hstack(sampled(A_c, B_c, dt)), joined[: len(A)], rtol=1e-6, atol=1e-6):
        raise InputError(
            "The zero-order hold cannot be inverted accurately, since a pole is close to the "
            "negative real axis. Try a lower order, or faster sampling."
        )
    return A_c, B_c * scale
