"""The terms of the Gaussian likelihood that the squared prediction errors leave out.

Minimising over an unknown initial state, or a missing output, drops the logarithm of a
determinant. Without it, a fit gains by making those unknowns absorb as much noise as they can.

- For the initial state it is -Σ log(1 - λᵢλⱼ), over the poles of the predictor F, as in the exact
  likelihood of a moving average (Box, Jenkins and Reinsel, Time Series Analysis, chapter 7). It is
  also a barrier that keeps the predictor stable.
- For a lone missing output it is the logarithm of the energy with which that sample shows in the
  prediction errors. Each gap is counted as one such sample.

Each function returns its term, and the gradient with respect to the predictor [F K; C W].
"""

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.linalg._recursion import has_died

_DOUBLINGS = 60  # 2⁶⁰ samples outlast any stable pole


def of_initial_state(F: Array) -> tuple[float, Array]:
    """The term is -Σⱼ log det(I - λⱼF), whose gradient needs no eigenvectors."""
    poles = np.linalg.eigvals(F)
    if not np.abs(poles).max(initial=0) < 1:
        raise LinAlgError("the predictor is unstable")
    scaled = poles[:, None, None]
    gradient = 2 * (scaled * np.linalg.inv(np.eye(len(F)) - scaled * F)).sum(axis=0).real.T
    return float(-np.log(np.abs(1 - np.outer(poles, poles))).sum()), gradient


def of_gaps(F: Array, K: Array, C: Array, W: Array, gaps: Array) -> tuple[float, Array]:
    """Return the term for so many `gaps` in each output, with the gradient as [dF dK; dC 0]."""
    observability, direct = _gramian(F.T, C.T @ C), (W**2).sum(axis=0)
    energies = direct + np.einsum("ij,ij->j", K, observability @ K)
    weighted = K * gaps / energies
    controllability = _gramian(F, weighted @ K.T)
    gradient = np.block(
        [
            [observability @ F @ controllability, observability @ weighted],
            [C @ controllability, 0 * W],
        ]
    )
    return float(gaps @ np.log(energies / direct)), 2 * gradient


def _gramian(F: Array, Q: Array) -> Array:
    """Sum Fᵗ Q Fᵗᵀ by doubling, which is quick for a small and stable F."""
    for _ in range(_DOUBLINGS):
        if has_died(F):
            break
        Q, F = Q + F @ Q @ F.T, F @ F
    return Q
