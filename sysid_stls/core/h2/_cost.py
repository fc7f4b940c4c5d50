"""The block-Hankel cost of a model's whole impulse response, in closed form.

This is the problem of Markovsky, Van Huffel and Pintelon (2005), section 6.2, as the horizon
grows without end. For a given `NormalPair` the best C is a projection, and what is left of the
full model is C (sI - A)⁻¹ B̃ Θ(s) with an all-pass Θ. So the residual is the finite matrix L B̃, for
a root L of the observability Gramian, and a tiny error keeps its digits.

A step Z adds Ĉ (sI - Â)⁻¹ Z Θ(s) to the reduced model. Θ drops out of every inner product, so
JᵀJ is the reduced model's observability Gramian, the same for each input.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.core.h2._pair import NormalPair
from sysid_stls.linalg._gramians import TriangularSystem, normal_triangle, normalise, sylvester
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._objective import LocalModel

_RANK_LIMIT = 1e-15


@dataclass(frozen=True)
class H2Cost:
    """The squared H2 distance from `full` to the best model on a pair."""

    full: TriangularSystem

    @cached_property
    def rounding(self) -> float:
        """The size of the rounding error in the residual."""
        return (
            2
            * EPS
            * float(np.linalg.norm(np.abs(self.full.observability_factor) @ np.abs(self.full.B)))
        )

    def evaluate(self, point: NormalPair) -> "H2Evaluation":
        triangular_C, rest = self.full.split(*point.triangular[:2])
        residual = self.full.observability_factor @ rest
        cost = float(np.vdot(residual, residual).real)
        if not np.isfinite(cost):
            raise scipy.linalg.LinAlgError("the cost overflows")
        return H2Evaluation(self, point, cost, triangular_C, rest)


@dataclass(frozen=True)
class H2Evaluation:
    """The cost at one pair."""

    objective: H2Cost
    point: NormalPair
    cost: float
    triangular_C: Array  # the best C, for the triangular state
    rest: Array  # B̃

    @property
    def C(self) -> Array:
        """The best C."""
        return (self.triangular_C @ self.point.triangular[2].conj().T).real

    @property
    def error(self) -> float:
        poles, rounding = self.point.poles, self.objective.rounding
        # Rounding a lightly damped pole detunes it.
        detuning = 2 * EPS * np.linalg.norm(self.triangular_C * (np.abs(poles) / poles.real))
        return float(2 * rounding * self.cost**0.5 + rounding**2 + detuning**2)

    def tangent(self) -> tuple[Array, Array, Array]:
        """Return Σ, Vᵀ and P, where a step Z of B adds ‖Σ Vᵀ Z - P‖² - ‖P‖² to the cost.

        Z is in units of the pair's `step_scales`.
        """
        pair, full = self.point, self.objective.full.dual
        triangle, _, rotation = pair.triangular
        # Transposed, the tangent responses are Zᵀ times `factor` times orthonormal ones.
        dual = triangle.T[::-1, ::-1]
        factor, normal = normalise(dual, self.triangular_C.T[::-1])
        overlap = sylvester(
            full.A, normal_triangle(dual.diagonal(), normal), full.B @ normal.conj().T
        )
        wanted = overlap[::-1].T @ self.rest
        jacobian = (rotation.conj() @ factor[::-1]).T * pair.step_scales
        left, values, right = np.linalg.svd(np.vstack([jacobian.real, jacobian.imag]), False)
        return values, right, left.T @ np.vstack([wanted.real, wanted.imag])

    def linearise(self, *, exact: bool) -> LocalModel:
        pair, scales = self.point, self.point.step_scales
        values, right, targets = self.tangent()
        # However it is damped, each row of the step is parallel to its row of `targets`. So one
        # coordinate per state is enough, for any number of inputs.
        sizes = np.linalg.norm(targets, axis=1)
        units = targets / np.where(sizes > 0, sizes, 1)[:, None]
        seen = values > _RANK_LIMIT * values[0]

        def move(step: Array) -> NormalPair:
            return pair.moved(scales[:, None] * (right.T * step) @ units)

        return LocalModel(values * seen, np.eye(pair.order), -sizes * seen, move)
