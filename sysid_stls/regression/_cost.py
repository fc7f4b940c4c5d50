"""The EW-TLS cost f0 = Σ rᵢ Qᵢ⁻¹ rᵢᴴ of Markovsky et al. (2006), (14), and its derivatives.

A point is a kernel K, an orthonormal basis of the columns of [X; -I], so that a vertical line is
a point like any other. For the row dᵢ, the residual is rᵢ = dᵢ K and its covariance Qᵢ = Kᴴ Vᵢ K.
A step Z, flattened by rows, changes the kernel by T Z, for a basis T.

For one real right-hand side, every derivative is a sum of dᵢᵀdᵢ or of Vᵢ, weighted through
wᵢ = 1 / Qᵢ and yᵢ = wᵢ rᵢ. Taking the sums block by block stores nothing of the data's length,
which is several times faster. Where such sums keep too few digits, the general case answers.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._objective import LocalModel
from sysid_stls.regression._noise import gram, squared
from sysid_stls.regression._problem import RegressionProblem, orthonormal

_NEGLIGIBLE_ERROR = 1e-10


def evaluate_rows(problem: RegressionProblem, point: Array) -> "RowEvaluation":
    """Evaluate the cost, or raise ``LinAlgError`` where it is not defined."""
    with np.errstate(all="ignore"):
        axes, whitener = whiten(problem.noise.times(point))
        residual = _row_products(point.T @ problem.data, whitener)
        cost = float(np.vdot(residual, residual).real)
    return RowEvaluation(problem, point, cost, residual, whitener, axes)


def whiten(spread: Array) -> tuple[Array, Array]:
    """Turn each Gᵢ K into orthonormal Uᵢ = Gᵢ K Wᵢ in place. Return U and W; Qᵢ⁻¹ = Wᵢ Wᵢᴴ."""
    width = spread.shape[1]
    whitener = np.zeros((width, width, *spread.shape[2:]), spread.dtype)
    for column in range(width):
        axis = spread[:, column]
        whitener[column, column] = 1
        for earlier in 2 * list(range(column)):  # twice, to stay orthogonal if Qᵢ is near singular
            share = np.einsum("q...,q...->...", spread[:, earlier].conj(), axis)
            axis -= share * spread[:, earlier]
            whitener[:, column] -= share * whitener[:, earlier]
        inverse = 1 / np.sqrt(np.einsum("q...,q...->...", axis.conj(), axis).real)
        axis *= inverse
        whitener[:, column] *= inverse
    return spread, whitener


def _row_products(vectors: Array, matrices: Array) -> Array:
    """Return vᵢ Mᵢ for each row i."""
    return np.einsum("a...,ab...->b...", vectors, matrices)


def _kronecker_rows(left: Array, right: Array) -> Array:
    """Return the matrix that takes Z to every leftᵢ Z rightᵢ, stacked."""
    return (left[:, None, None] * right).reshape(len(left) * len(right), -1).T


def _gram(rows: Array) -> Array:
    return rows.conj().T @ rows


@dataclass(frozen=True)
class Evaluated(ABC):
    """The cost at one kernel: the core's `Evaluation`, and what else a regression needs."""

    problem: RegressionProblem
    point: Array
    cost: float

    def __post_init__(self) -> None:
        if not np.isfinite(self.cost):
            raise LinAlgError("a row's noise cannot explain its residual")

    @property
    @abstractmethod
    def error(self) -> float:
        """An estimate of the rounding error in `cost`."""

    @property
    @abstractmethod
    def is_accurate(self) -> bool:
        """Whether the cost has three digits, or else the data fit to nearly all of theirs."""

    @property
    @abstractmethod
    def gauss_newton(self) -> LocalModel:
        """The model with J at the corrected data, for which Jᴴ F is the exact gradient."""

    @abstractmethod
    def corrections(self) -> Array:
        """Return what to subtract from the data, (15), in a new array."""

    @abstractmethod
    def gradient(self, basis: Array) -> Array:
        """Return half the gradient of the cost with respect to a step."""

    @abstractmethod
    def fixed_point_matrix(self) -> Array:
        """Return G of (20), and its vectorised form for several right-hand sides."""

    @abstractmethod
    def hessian(self) -> Array:
        """Return half the Hessian; for complex data, its part that is a Hermitian form."""

    @abstractmethod
    def noise_in_gram(self) -> Array:
        """Return the part of JᴴJ that is, on average, due to unit noise in the corrected data."""

    @cached_property
    def tangents(self) -> Array:
        """An orthonormal basis of the allowed changes that are orthogonal to the kernel."""
        space = self.problem.space
        complete = np.linalg.qr(space.conj().T @ self.point, "complete")[0]
        return space @ complete[:, self.problem.width :]

    def linearise(self, *, exact: bool) -> LocalModel:
        """Return Newton's model where it is convex, since with much noise JᴴJ is far too large."""
        return self._model(self.hessian(), 1e-6) or self.gauss_newton

    def _model(self, curvature: Array, least_ratio: float = 1e-3) -> LocalModel | None:
        """Return the model, unless it is ill-conditioned or lost in rounding."""
        model = LocalModel.from_gram(curvature, self.gradient(self.tangents), self._move)
        floor = max(least_ratio * model.singular_values.max(), np.sqrt(EPS * self.cost), EPS)
        return model if model.singular_values.min() > floor else None

    def _move(self, step: Array) -> Array:
        return orthonormal(self.point + self.tangents @ step.reshape(-1, self.problem.width))


@dataclass(frozen=True)
class RowEvaluation(Evaluated):
    """The general case, from each row's whitened residual."""

    residual: Array  # Fᵢ = rᵢ Wᵢ
    whitener: Array  # Wᵢ
    axes: Array  # Uᵢ

    @cached_property
    def residual_rounding(self) -> Array:
        """A bound on the rounding error in `residual`."""
        sizes = (4 * EPS * np.abs(self.point.T)) @ self.problem.magnitudes
        return _row_products(sizes, np.abs(self.whitener))

    @cached_property
    def error(self) -> float:
        rounding = self.residual_rounding
        return float(np.vdot(rounding, rounding + 2 * np.abs(self.residual)))

    @cached_property
    def multipliers(self) -> Array:
        """The rows yᵢ = rᵢ Qᵢ⁻¹."""
        return _row_products(self.residual, self.whitener.swapaxes(0, 1).conj())

    def corrections(self) -> Array:
        white = _row_products(self.residual, self.axes.swapaxes(0, 1).conj())
        return self.problem.noise.colour(white)

    @cached_property
    def corrected(self) -> Array:
        return self.problem.data - self.corrections()

    def gradient(self, basis: Array) -> Array:
        return (basis.conj().T @ (self.corrected.conj() @ self.multipliers.T)).ravel()

    def fixed_point_matrix(self) -> Array:
        basis = self.problem.steps_in_x
        rows = _kronecker_rows(basis.T @ self.problem.data, self.whitener)
        return _gram(rows) - self._noise_form(basis, self.multipliers[:, None].conj())

    def _noise_form(self, basis: Array, right: Array) -> Array:
        """Return the matrix of the quadratic form Σ ‖Gᵢ T Z rightᵢ‖² in Z."""
        size, width = basis.shape[1], len(right)
        form = np.empty((size, width, size, width), self.residual.dtype)
        for first, second in np.ndindex(width, width):
            weights = np.einsum("cm,cm->m", right[first].conj(), right[second])
            total = self.problem.noise.total(np.broadcast_to(weights, self.problem.rows))
            form[:, first, :, second] = basis.conj().T @ total @ basis
        return form.reshape(size * width, size * width)

    @cached_property
    def _couplings(self) -> list[Array]:
        """The covariance of each whitened residual with the noise along the tangents."""
        noise = self.problem.noise
        return [self.tangents.T @ noise.colour(axis.conj()) for axis in self.axes.swapaxes(0, 1)]

    @cached_property
    def _jacobian(self) -> Array:
        return _kronecker_rows(self.tangents.T @ self.corrected, self.whitener)

    def noise_in_gram(self) -> Array:
        form = self._noise_form(self.tangents, self.whitener)
        repeats = self.problem.rows // self.whitener.shape[-1]
        for coupling in self._couplings:
            form -= repeats * _gram(_kronecker_rows(coupling, self.whitener))
        return form

    def hessian(self) -> Array:
        multipliers = self.multipliers[:, None].conj()
        turning = np.vstack([_kronecker_rows(part, multipliers) for part in self._couplings])
        if np.iscomplexobj(turning):
            gram = _gram(self._jacobian) + _gram(turning)
        else:
            gram = _gram(self._jacobian - turning)
        return gram - self._noise_form(self.tangents, multipliers)

    @cached_property
    def gauss_newton(self) -> LocalModel:
        jacobian = self._jacobian
        return self._model(_gram(jacobian)) or LocalModel.from_rows(
            [np.column_stack([jacobian, self.residual.ravel()])], self._move
        )

    @property
    def is_accurate(self) -> bool:
        if self.error <= 1e-3 * self.cost:
            return True
        return bool((squared(self.residual) <= 1e12 * self.residual_rounding**2).all())


def evaluate_moments(problem: RegressionProblem, point: Array) -> "MomentEvaluation":
    """Evaluate the cost, or raise ``LinAlgError`` where it is not defined."""
    kernel, cost = point[:, 0], 0.0
    pull, (data_sum, noise_sum) = np.zeros(len(kernel)), np.zeros((2, len(kernel), len(kernel)))
    with np.errstate(all="ignore"):
        for _, data, noise in problem.blocks:
            residual, weights = kernel @ data, 1 / noise.variances_of(point)[0]
            multipliers = residual * weights
            cost += float(multipliers @ residual)
            pull += np.vecdot(data, multipliers)
            data_sum += gram(data, weights)
            noise_sum += noise.total(multipliers * multipliers)
    return MomentEvaluation(problem, point, cost, pull, data_sum, noise_sum)


@dataclass(frozen=True)
class MomentEvaluation(Evaluated):
    """The cost at one real kernel of one column."""

    pull: Array  # Σ yᵢ dᵢ
    data_sum: Array  # Σ wᵢ dᵢᵀ dᵢ
    noise_sum: Array  # Σ yᵢ² Vᵢ

    @cached_property
    def _general(self) -> RowEvaluation:
        return evaluate_rows(self.problem, self.point)

    @cached_property
    def error(self) -> float:
        rounding = 4 * EPS * np.abs(self.point[:, 0]) @ np.sqrt(self.data_sum.diagonal())
        bound = float(rounding * (rounding + 2 * np.sqrt(self.cost)))
        return bound if bound < _NEGLIGIBLE_ERROR * self.cost else self._general.error

    @property
    def is_accurate(self) -> bool:
        return self.error < _NEGLIGIBLE_ERROR * self.cost or self._general.is_accurate

    def corrections(self) -> Array:
        kernel, corrections = self.point[:, 0], np.empty_like(self.problem.data)
        for rows, data, noise in self.problem.blocks:
            multipliers = kernel @ data / noise.variances_of(self.point)[0]
            shares = noise.covariances(np.eye(len(kernel)), kernel)
            np.multiply(shares, multipliers, out=corrections[:, rows])
        return corrections

    def gradient(self, basis: Array) -> Array:
        return basis.T @ (self.pull - self.noise_sum @ self.point[:, 0])

    def fixed_point_matrix(self) -> Array:
        basis = self.problem.steps_in_x
        return basis.T @ (self.data_sum - self.noise_sum) @ basis

    def hessian(self) -> Array:
        return self._curvatures[1] - self.tangents.T @ self.noise_sum @ self.tangents

    def noise_in_gram(self) -> Array:
        return self._curvatures[2]

    @cached_property
    def gauss_newton(self) -> LocalModel:
        return self._model(self._curvatures[0]) or self._general.gauss_newton

    @cached_property
    def _curvatures(self) -> Array:
        """JᵀJ, the same for data that are corrected twice over, and the noise in JᵀJ."""
        kernel, tangents = self.point[:, 0], self.tangents
        sums = np.zeros((3, tangents.shape[1], tangents.shape[1]))
        noise_sum = np.zeros_like(self.noise_sum)
        for _, data, noise in self.problem.blocks:
            weights = 1 / noise.variances_of(self.point)[0]
            if noise.is_shared:
                weights = np.broadcast_to(weights, data.shape[1])
            regressions = noise.covariances(tangents, kernel) * weights
            sums[2] -= gram(regressions)
            along, correction = tangents.T @ data, regressions
            correction *= kernel @ data
            for total in sums[:2]:
                along -= correction
                total += gram(along, weights)
            noise_sum += noise.total(weights)
        sums[2] += tangents.T @ noise_sum @ tangents
        return sums
