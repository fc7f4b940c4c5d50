"""The fit of the exact array response, for the core's optimiser.

The signals are projected out, so a point holds only the directions and the array's errors. With
white noise this is the deterministic maximum-likelihood estimate, which does not mind coherent
sources (Stoica and Nehorai, 1989). The Jacobian is that of variable projection (Kaufman, 1975).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.frontends.doa._array import AntennaArray, normal_equations, rank_one_gram
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._objective import LocalModel
from sysid_stls.stats._covariance import Covariance

_COINCIDENT = 1e-6


@dataclass(frozen=True)
class ExactResponse:
    """‖(I - A A⁺) data‖² + variance ‖errors‖², where `variance` is that of the noise's real part.

    `data` is antennas × columns, with the same outer product as the `snapshots` that it stands for.
    """

    array: AntennaArray
    data: Array
    snapshots: int
    variance: float
    visible_only: bool

    def evaluate(self, point: Array) -> "ExactEvaluation":
        return ExactEvaluation(self, point)

    def freedom(self, sources: int) -> int:
        """Count the real equations that are left over."""
        return 2 * self.snapshots * (len(self.data) - sources) - sources


class ExactEvaluation:
    """The residual at one set of directions."""

    def __init__(self, objective: ExactResponse, point: Array) -> None:
        self.objective, self.point = objective, point
        self.directions, self.errors = np.split(point, [len(point) - objective.array.error_count])
        self.steering, self.slopes = objective.array.response(self.directions, self.errors)
        self.basis, self.triangle = np.linalg.qr(self.steering)
        pivots = np.abs(self.triangle.diagonal())
        if not (pivots > _COINCIDENT * pivots.max(initial=0)).all():
            raise LinAlgError("two directions coincide")
        self.coordinates = self.basis.conj().T @ objective.data
        self.residual = objective.data - self.basis @ self.coordinates
        self.misfit = float(np.vdot(self.residual, self.residual).real)
        self.cost = self.misfit + objective.variance * float(self.errors @ self.errors)
        condition = pivots.max(initial=1) / pivots.min(initial=np.inf) + 1
        rounding = 10 * EPS * condition * float(np.linalg.norm(objective.data))
        self.error = rounding * (rounding + np.sqrt(self.misfit))

    def unexplained(self, columns: Array) -> Array:
        """Return the part of each column that the present sources cannot produce."""
        return columns - self.basis @ (self.basis.conj().T @ columns)

    def _derivatives(self, signals: Array) -> tuple[Array, Array]:
        """Return Kaufman's Jacobian, whose gradient is exact, as rank-one factors."""
        array = self.objective.array
        left, right = array.derivatives(self.steering, self.slopes, self.directions, signals)
        return self.unexplained(left), right

    def _normal_equations(self) -> tuple[Array, Array]:
        """Return those of the misfit alone."""
        signals = np.linalg.solve(self.triangle, self.coordinates)
        return normal_equations(*self._derivatives(signals), self.residual)

    @property
    def _units(self) -> Array:
        """A step of length 1 is half a beam, or a few deviations of the array's errors."""
        half_beam = min(0.5 / self.objective.array.aperture, 0.5)
        return np.repeat([half_beam, 5.0], [len(self.directions), len(self.errors)])

    def linearise(self, *, exact: bool) -> LocalModel:
        objective, sources, units = self.objective, len(self.directions), self._units
        gram, pull = self._normal_equations()
        gram[sources:, sources:] += objective.variance * np.eye(len(self.errors))
        pull[sources:] -= objective.variance * self.errors
        limit = objective.array.limit if objective.visible_only else np.inf
        at_endfire = np.flatnonzero(np.abs(self.directions) >= limit)
        outward = np.diag(np.sign(self.point))[at_endfire]

        def move(step: Array) -> Array:
            point = self.point + units * step
            point[:sources] = point[:sources].clip(-limit, limit)
            return point

        model = LocalModel.from_gram(gram * units * units[:, None], -pull * units, move)
        return replace(model, bounds=outward)

    def evidence(self, variances: Array) -> tuple[float, float]:
        """Return the likeliest of these noise variances, and a misfit that is as likely.

        The array's errors are integrated out, or they would explain one snapshot with no noise at
        all. The misfit is that of a calibrated array with the same likelihood.
        """
        sources = len(self.directions)
        gram, pull = self._normal_equations()
        pull += gram[:, sources:] @ self.errors
        total = self.misfit + (2 * pull - gram[:, sources:] @ self.errors)[sources:] @ self.errors
        # The directions are free, so only what they cannot imitate counts.
        inverse = np.linalg.pinv(gram[:sources, :sources], hermitian=True)
        imitation = gram[sources:, :sources] @ inverse
        total -= pull[:sources] @ inverse @ pull[:sources]
        squares, axes = np.linalg.eigh(
            gram[sources:, sources:] - imitation @ gram[:sources, sources:]
        )
        pulls = (pull[sources:] - imitation @ pull[:sources]) @ axes
        freedom, spread = self.objective.freedom(sources), variances[:, None] + squares.clip(0)
        costs = np.maximum(total - (pulls**2 / spread).sum(axis=1), 0) / variances
        scores = (
            costs + np.log(spread / variances[:, None]).sum(axis=1) + freedom * np.log(variances)
        )
        return float(variances[scores.argmin()]), freedom * float(
            np.exp(scores.min() / freedom - 1)
        )

    def direction_variances(self, variance: float) -> Array:
        """Return the variance of each direction, for this variance of the noise's real part.

        The fitted signals hold some noise, which JᵀJ counts as information and the true Hessian H
        does not, so the covariance is H⁻¹ JᵀJ H⁻¹. It matters at a low signal-to-noise ratio.
        """
        free = replace(self.objective, visible_only=False).evaluate(self.point)
        classical, units = Covariance.classical(free.linearise(exact=True)), np.diag(self._units)
        axes = units @ classical.root
        noise = np.sqrt(2 * variance * self.objective.snapshots) * np.linalg.inv(self.triangle)
        false_information = rank_one_gram(*self._derivatives(noise))
        hessian = np.eye(axes.shape[1]) - axes.T @ false_information @ axes
        covariance = classical.sandwich(self.objective.freedom(len(self.directions)), hessian)
        return variance * covariance.stderr(units[: len(self.directions)]) ** 2
