"""The fit of the exact path-loss law, for the core's optimiser.

A point is the sources' positions. Their powers are projected out by non-negative least squares, so
the Jacobian is that of variable projection (Kaufman, 1975) on the powers that are above 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError
from scipy.optimize import nnls

from sysid_stls._checks import Array
from sysid_stls.frontends.spectrum_sensing._scene import Scene
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._objective import LocalModel
from sysid_stls.stats._covariance import Covariance


@dataclass(frozen=True)
class ExactLaw:
    """`whitening` has a matrix for each receiver, and `target` is the whitened band powers.

    `allowed` is sources × bands, and marks the bands that each source may use.
    """

    scene: Scene
    whitening: Array
    target: Array
    allowed: Array

    def evaluate(self, point: Array) -> "LawEvaluation":
        return LawEvaluation(self, point)


class LawEvaluation:
    """The best powers and the residual at one set of positions."""

    def __init__(self, objective: ExactLaw, point: Array) -> None:
        self.objective, self.point = objective, point
        source, band = np.nonzero(objective.allowed)
        gains = objective.scene.gains(point)
        design = (objective.whitening[:, :, band] * gains[:, None, source]).reshape(-1, len(band))
        units = np.abs(design).max(axis=0)
        units[units == 0] = 1
        design /= units
        try:
            amounts = nnls(design, objective.target, maxiter=30 * len(band))[0]
        except RuntimeError:
            raise LinAlgError("the powers do not settle") from None
        self.powers = np.zeros(objective.allowed.shape)
        self.powers[source, band] = amounts / units
        self.design, self.amounts = design[:, amounts > 0], amounts[amounts > 0]
        self.residual = self.design @ self.amounts - objective.target
        self.cost = float(self.residual @ self.residual)
        rounding = 100 * EPS * float(np.linalg.norm(objective.target))
        # The gradient comes from differences, so it hides gains below about 1e-12 of the cost.
        self.error = rounding * (rounding + np.sqrt(self.cost)) + 1e-14 * self.cost

    @property
    def freedom(self) -> int:
        """The number of equations that are left over."""
        return len(self.residual) - self.point.size - len(self.amounts)

    @property
    def bands(self) -> Array:
        """Mark the bands that each source uses; one with no power yet may use any."""
        used = self.powers > 0
        return used | ~used.any(axis=1, keepdims=True)

    @property
    def variance(self) -> float:
        """The factor of the stated noise variances, which count as four residuals."""
        return (self.cost + 4) / (max(self.freedom, 0) + 4)

    @cached_property
    def _by_position(self) -> Array:
        """The residual's derivative by each coordinate, in pitches, with the powers held."""
        scene = self.objective.scene
        spectra = self.objective.whitening @ self.powers.T
        slopes = scene.pitch * scene.slopes(self.point)
        return (spectra[..., None] * slopes[:, None]).reshape(len(self.residual), -1)

    def linearise(self, *, exact: bool) -> LocalModel:
        scene, point = self.objective.scene, self.point
        basis = np.linalg.qr(self.design)[0]
        jacobian = self._by_position - basis @ (basis.T @ self._by_position)
        sides = (1 * (point >= scene.limits[1]) - (point <= scene.limits[0])).ravel()

        def move(step: Array) -> Array:
            return (point + scene.pitch * step.reshape(point.shape)).clip(*scene.limits)

        model = LocalModel.from_rows([np.column_stack([jacobian, self.residual])], move)
        return replace(model, bounds=np.diag(sides)[sides != 0])

    def deviations(self, *, positions_known: bool = False) -> tuple[Array, Array]:
        """Return the standard errors of the positions and of the powers, at the stated noise."""
        by_position = self._by_position[:, : 0 if positions_known else None]
        jacobian = np.hstack([by_position, self.design])
        units = np.linalg.norm(jacobian, axis=0)
        units[units == 0] = 1
        rows = np.column_stack([jacobian / units, self.residual])
        errors = Covariance.classical(LocalModel.from_rows([rows], np.copy)).stderr(
            np.diag(1 / units)
        )
        places, amounts = np.split(errors, [by_position.shape[1]])
        powers = np.zeros(self.powers.shape)
        powers[self.powers > 0] = self.powers[self.powers > 0] * amounts / self.amounts
        return self.objective.scene.pitch * places.reshape(-1, self.point.shape[1]), powers
