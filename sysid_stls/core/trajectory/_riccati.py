"""Steady Kalman gains for noise of given variances on the inputs, and unit noise on the outputs."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.lti._state_space import StateSpace

# A mode that grows by less than this over the record is simply run forward.
_TAME_GROWTH = 100.0
_DOUBLINGS = 50  # 2⁵⁰ samples, which outlast any pole that differs from 1 in double precision


class KalmanGains(NamedTuple):
    """ξ[t+1] = F ξ + B u + K (y - D u) and e = W (y - D u - C ξ), at state covariance P."""

    P: Array
    K: Array
    W: Array
    F: Array


def tame_radius(samples: int) -> float:
    """Return the largest pole that can be simulated forward without losing digits."""
    return float(_TAME_GROWTH ** (1 / samples))


def kalman_step(plant: StateSpace, P: Array, variances: Array) -> tuple[KalmanGains, Array]:
    """Return the gains at covariance P, and the next P."""
    A, B, C, D = plant.matrices
    noisy_D, seen = D * variances, C @ P
    innovation = seen @ C.T + noisy_D @ D.T + np.eye(len(C))
    W = innovation**-0.5 if len(C) == 1 else np.linalg.inv(np.linalg.cholesky(innovation))
    K = (W @ (seen @ A.T + noisy_D @ B.T)).T @ W
    F, leak = A - K @ C, B - K @ D
    return KalmanGains(P, K, W, F), F @ P @ F.T + (leak * variances) @ leak.T + K @ K.T


def steady_covariance(plant: StateSpace, variances: Array, samples: int) -> Array:
    """Return a fixed point of the Riccati recursion whose filter does not blow up."""
    if variances.any():
        return _by_doubling(plant, variances)
    limit = tame_radius(samples) ** 2
    triangle, basis, wild = scipy.linalg.schur(plant.A, sort=lambda re, im: re**2 + im**2 > limit)
    if not wild:
        return np.zeros_like(plant.A)
    # Without process noise P lives on the unstable modes, where P⁻¹ is a backward Gramian.
    backward, basis = np.linalg.inv(triangle[:wild, :wild]), basis[:, :wild]
    seen = plant.C @ basis @ backward
    information = seen.T @ seen
    for _ in range(_DOUBLINGS):
        information = information + backward.T @ information @ backward
        backward = backward @ backward
        if np.abs(backward).max() < 1e-10:
            break
    return basis @ np.linalg.solve(information, basis.T)


def _by_doubling(plant: StateSpace, variances: Array) -> Array:
    """Run the Riccati recursion from P = 0, doubling its span of time at each step.

    See Anderson, "Second-order convergent algorithms for the steady-state Riccati equation" (1978).
    """
    (_, _, W, F), P = kalman_step(plant, np.zeros_like(plant.A), variances)
    information = plant.C.T @ W.T @ W @ plant.C
    for _ in range(_DOUBLINGS):
        damped = np.linalg.inv(np.eye(len(P)) + P @ information)
        P = P + F @ damped @ P @ F.T
        information = information + F.T @ information @ damped @ F
        F = F @ damped @ F
        if np.abs(F).max() < 1e-9:
            return (P + P.T) / 2
    raise LinAlgError("the Riccati recursion does not settle")
