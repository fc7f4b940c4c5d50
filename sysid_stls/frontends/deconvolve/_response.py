"""Correcting a noisy impulse response, by structured total least squares.

The input is the X of ``A X ≈ B``, and is as long as the record. We turn the usual elimination
round: the point is the corrected response ĥ, and the input is a banded least-squares solution for
it. With U and H the convolution matrices of u and ĥ, N the normal matrix, and C = Hᵀ W² U, the
Gauss-Newton matrix is Uᵀ W² U - Cᵀ N⁻¹ C + I / σ², less what any offset or level absorbs.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import convolution_matrix
from scipy.signal import fftconvolve

from sysid_stls._checks import Array
from sysid_stls.frontends.deconvolve._convolution import Convolution, Inversion
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._objective import LocalModel


@dataclass(frozen=True)
class ResponseCost:
    """The cost of correcting ``measured.taps``, whose noise has these standard deviations."""

    measured: Convolution
    deviations: Array
    penalty: float

    def evaluate(self, point: Array) -> "ResponseEvaluation":
        """Evaluate at corrections in units of their standard deviations."""
        problem = replace(self.measured, taps=self.measured.taps + self.deviations * point)
        return ResponseEvaluation(self, point, problem.solve(self.penalty))


@dataclass(frozen=True)
class ResponseEvaluation:
    """The cost at one corrected response."""

    objective: ResponseCost
    point: Array
    inversion: Inversion

    @property
    def cost(self) -> float:
        return self.inversion.cost + float(self.point @ self.point)

    @property
    def error(self) -> float:
        inversion, problem = self.inversion, self.inversion.problem
        gradient = problem.gradient(inversion.penalised, inversion.residual, inversion.penalty)
        size = np.abs(problem.taps).sum() * np.abs(inversion.u).max()
        rounding = float(np.sum((10 * EPS * size * problem.weights) ** 2))
        unsolved = abs(float(gradient @ inversion.apply_inverse(gradient)))
        return unsolved + rounding + float(np.sqrt(rounding * self.cost))

    @cached_property
    def _derivatives(self) -> tuple[Array, Array, Array]:
        """The Gauss-Newton matrix, half the gradient, and minus the estimates' derivative."""
        inversion, problem = self.inversion, self.inversion.problem
        weights = problem.weights[:, None]
        direct = (
            weights * convolution_matrix(inversion.u, len(self.point)) * self.objective.deviations
        )
        coupling = fftconvolve(weights * direct, problem.taps[::-1, None], "valid", axes=0)
        sensitivity = inversion.apply_inverse(coupling)
        estimates, residuals = inversion.free_terms
        shared = residuals.T @ direct
        absorbed = coupling.T @ sensitivity + shared.T @ shared
        sensitivity = np.pad(sensitivity, ((0, 1), (0, 0))) + estimates @ shared
        # The difference is positive semidefinite but for rounding.
        values, vectors = np.linalg.eigh(direct.T @ direct - absorbed)
        gram = (vectors * (1 + np.maximum(values, 0))) @ vectors.T
        return gram, direct.T @ inversion.residual + self.point, sensitivity

    def linearise(self, *, exact: bool) -> LocalModel:
        gram, gradient, _ = self._derivatives
        return LocalModel.from_gram(gram, gradient, lambda step: self.point + step)

    @property
    def covariance(self) -> Array:
        """The covariance of the point, at the stated noise."""
        return np.linalg.inv(self._derivatives[0])

    def added_variances(self, covariance: Array) -> Array:
        """Return what this covariance of the point adds to `Inversion.variances`."""
        sensitivity = self._derivatives[2]
        return np.einsum("ti,ti->t", sensitivity @ covariance, sensitivity)
