"""The cost for one real right-hand side, from a few small sums over the rows.

With wᵢ = 1 / Qᵢ and yᵢ = wᵢ rᵢ, every derivative is a weighted sum of dᵢᵀdᵢ or of Vᵢ. Taking the
sums block by block stores nothing of the data's length, which makes it several times faster than
the general case. Where such sums keep too few digits, the general case answers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._objective import LocalModel
from sysid_stls.regression._cost import Evaluated, RowEvaluation, evaluate_rows
from sysid_stls.regression._noise import gram
from sysid_stls.regression._problem import RegressionProblem

_NEGLIGIBLE_ERROR = 1e-10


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
