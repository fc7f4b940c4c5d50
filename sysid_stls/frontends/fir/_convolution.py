"""Penalised least squares for the input of a known filter, by banded Cholesky factorisation.

    minimise ‖w (h * u - y)‖² + λ ‖Δᵏ u‖²

The output runs over the whole of the convolution, and w is 0 wherever it was not measured. This is
Tikhonov regularisation: (Hᵀ W² H + λ ΔᵏᵀΔᵏ) u = Hᵀ W² y, whose matrix has the bandwidth of h.

λ is chosen to make y most likely, if Δᵏu is white with variance σ² / λ and the noise has σ². With m
measured outputs, n inputs and the normal matrix N, minus twice the log likelihood is

    cost / σ² + (m - k) log σ² + log det N - (n - k) log λ.

An unknown σ² is replaced by its best value, cost / (m - k), which gives Wahba's generalised
maximum likelihood (1985).

With a noisy h, the input is the X of ``A X ≈ B``, and is as long as the record. We turn the usual
elimination round: the point is the corrected response ĥ, and the input is a banded least-squares
solution for it. With U and H the convolution matrices of u and ĥ, N the normal matrix, and
C = Hᵀ W² U, the Gauss-Newton matrix is Uᵀ W² U - Cᵀ N⁻¹ C + I / σ².
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import (
    LinAlgError,
    cho_solve_banded,
    cholesky_banded,
    convolution_matrix,
    solve_triangular,
)
from scipy.optimize import brentq, minimize_scalar
from scipy.signal import fftconvolve

from sysid_stls._checks import Array
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._objective import LocalModel
from sysid_stls.stats._levels import chi_square

_BLOCK = 64
_DECADES = np.arange(-13, 10, 1.5)
# Twice the log likelihood ratio at which one parameter is significant.
_LIKELY, _CERTAIN = chi_square(1, 0.05), chi_square(1)
_REFUSED = 1e100


@dataclass(frozen=True)
class Convolution:
    """One filter and the output that it must explain."""

    taps: Array
    output: Array
    weights: Array  # w, inverse standard deviations
    differences: int  # k

    @property
    def unknowns(self) -> int:
        return len(self.output) - len(self.taps) + 1

    @cached_property
    def data_band(self) -> Array:
        """Hᵀ W² H in lower band form."""
        return _gram_band(self.taps, self.weights**2)

    @cached_property
    def penalty_band(self) -> Array:
        """ΔᵏᵀΔᵏ in lower band form."""
        order = self.differences
        stencil = np.diff(np.eye(order + 1), order)[:, 0]
        return _gram_band(stencil, np.pad(np.ones(self.unknowns - order), order))

    def solve(self, penalty: float) -> "Inversion":
        """Return the input for this λ, or raise ``LinAlgError`` if it is not determined."""
        band = np.zeros((max(len(self.taps), self.differences + 1), self.unknowns), order="F")
        band[: len(self.taps)] = self.data_band
        band[: self.differences + 1] += penalty * self.penalty_band
        diagonal = band[0].copy()
        root = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        inversion = Inversion(self, penalty, root, diagonal, np.zeros(self.unknowns))
        # The second pass wins back digits that the normal equations lose.
        for _ in range(2):
            u = inversion.u - inversion.apply_inverse(inversion.gradient())
            inversion = Inversion(self, penalty, root, diagonal, u)
        return inversion


@dataclass(frozen=True)
class Inversion:
    """An input, with the Cholesky factor and the diagonal of the normal matrix N."""

    problem: Convolution
    penalty: float
    root: Array
    diagonal: Array
    u: Array

    @cached_property
    def residual(self) -> Array:
        """The weighted misfit of the output."""
        problem = self.problem
        return problem.weights * (np.convolve(self.u, problem.taps) - problem.output)

    @property
    def misfit(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def cost(self) -> float:
        return self.misfit + self.penalty * float(
            np.sum(np.diff(self.u, self.problem.differences) ** 2)
        )

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.root[0]).sum())

    def gradient(self) -> Array:
        """Return half the gradient of the cost with respect to the input."""
        problem, order = self.problem, self.problem.differences
        rough = (-1) ** order * np.diff(np.pad(np.diff(self.u, order), order), order)
        return np.correlate(problem.weights * self.residual, problem.taps) + self.penalty * rough

    def apply_inverse(self, right: Array) -> Array:
        """Return N⁻¹ @ right."""
        return cho_solve_banded((self.root, True), right, check_finite=False)

    def variances(self) -> Array:
        """Return the diagonal of N⁻¹, without the rest of it.

        In blocks as wide as the band, the factor has diagonal blocks D and blocks E below them.
        The diagonal blocks of the inverse then follow backwards: P = D⁻ᵀ (I + Eᵀ P_next E) D⁻¹.
        """
        height, size = self.root.shape
        block = max(height, _BLOCK)
        variances, later = np.empty(size), np.zeros((0, 0))
        for start in reversed(range(0, size, block)):
            band = self.root[:, start : start + block]
            width = band.shape[1]
            columns = np.zeros((2 * block, width))
            columns[np.arange(height)[:, None] + np.arange(width), np.arange(width)] = band
            inverse = solve_triangular(columns[:width], np.eye(width), lower=True)
            below = columns[width : width + len(later)] @ inverse
            later = inverse.T @ inverse + below.T @ later @ below
            variances[start : start + width] = later.diagonal()
        return variances


def _gram_band(taps: Array, squared_weights: Array) -> Array:
    size = len(squared_weights) - len(taps) + 1
    band = np.zeros((len(taps), size))
    for depth in range(min(len(taps), size)):
        products = taps[depth:] * taps[: len(taps) - depth]
        band[depth, : size - depth] = np.correlate(squared_weights[depth:], products)[
            : size - depth
        ]
    return band


def most_likely_penalty(problem: Convolution, *, noise_is_known: bool) -> tuple[float, bool]:
    """Return λ, and whether the data tell their noise from the input at all."""
    order, unit = problem.differences, float(problem.data_band[0].max())
    measured = np.count_nonzero(problem.weights) - order

    def deviance(decade: float) -> float:
        penalty = unit * 10**decade
        try:
            inversion = problem.solve(penalty)
        except LinAlgError:
            return _REFUSED
        cost = max(inversion.cost, np.finfo(float).tiny)
        fit = cost if noise_is_known else measured * np.log(cost)
        return fit + inversion.log_determinant - (problem.unknowns - order) * np.log(penalty)

    coarse = [deviance(decade) for decade in _DECADES]
    best = int(np.argmin(coarse))
    bounds = _DECADES[max(best - 1, 0)], _DECADES[min(best + 1, len(coarse) - 1)]
    found = minimize_scalar(deviance, bounds=bounds, options={"xatol": 0.02})
    has_spare_outputs = np.count_nonzero(problem.weights) > problem.unknowns
    if not (noise_is_known or has_spare_outputs or coarse[0] > found.fun + _CERTAIN):
        return unit * 10 ** _DECADES[0], False
    decade, limit = found.x, found.fun + _LIKELY
    if coarse[-1] <= limit < coarse[0]:
        # No input shows. The likeliest λ would claim that there is none, with tiny error bars.
        decade = brentq(lambda decade: deviance(decade) - limit, _DECADES[0], decade, xtol=0.02)
    return unit * 10**decade, True


def spare_equations(inversion: Inversion) -> float:
    """Return the measured outputs less the effective number of unknowns, n - λ trace(N⁻¹ΔᵀΔ)."""
    problem = inversion.problem
    spare = float(np.count_nonzero(problem.weights) - problem.unknowns)
    if inversion.penalty:
        # The trace is the slope of log det N against log λ.
        more, less = (problem.solve(inversion.penalty * np.exp(step)) for step in (0.02, -0.02))
        spare += (more.log_determinant - less.log_determinant) / 0.04
    return spare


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
        gradient = inversion.gradient()
        size = np.abs(problem.taps).sum() * np.abs(inversion.u).max()
        rounding = float(np.sum((10 * EPS * size * problem.weights) ** 2))
        unsolved = abs(float(gradient @ inversion.apply_inverse(gradient)))
        return unsolved + rounding + float(np.sqrt(rounding * self.cost))

    @cached_property
    def _derivatives(self) -> tuple[Array, Array, Array]:
        """The Gauss-Newton matrix, half the gradient, and minus the derivative of the input."""
        inversion, problem = self.inversion, self.inversion.problem
        weights = problem.weights[:, None]
        direct = (
            weights * convolution_matrix(inversion.u, len(self.point)) * self.objective.deviations
        )
        coupling = fftconvolve(weights * direct, problem.taps[::-1, None], "valid", axes=0)
        sensitivity = inversion.apply_inverse(coupling)
        # The difference is positive semidefinite but for rounding.
        values, vectors = np.linalg.eigh(direct.T @ direct - coupling.T @ sensitivity)
        gram = (vectors * (1 + np.maximum(values, 0))) @ vectors.T
        return gram, direct.T @ inversion.residual + self.point, sensitivity

    def linearise(self, *, exact: bool) -> LocalModel:
        gram, gradient, _ = self._derivatives
        return LocalModel.from_gram(gram, gradient, lambda step: self.point + step)

    @property
    def covariance(self) -> Array:
        """The covariance of the point, at the stated noise."""
        return np.linalg.inv(self._derivatives[0])

    def input_variances(self, covariance: Array) -> Array:
        """Return what this covariance of the point adds to the variance of each input sample."""
        sensitivity = self._derivatives[2]
        return np.einsum("ti,ti->t", sensitivity @ covariance, sensitivity)
