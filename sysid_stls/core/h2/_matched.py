"""The H2 cost among the models that have the full one's static gain, and its D.

On a `NormalPair` the static gain is C X, with X = -A⁻¹ B = Q R. The responses are orthonormal, so
the least change of the best C that meets the gain G₀ is ρ Qᵀ, where ρ = (G₀ - C X) R⁻¹, and it adds
‖ρ‖² to the cost. A step Z changes the gain by -C A⁻¹ Z Θ(0), which gives ρ's rows of the Jacobian.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.core.h2._cost import H2Cost, H2Evaluation
from sysid_stls.core.h2._pair import NormalPair
from sysid_stls.linalg._gramians import TriangularSystem
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._objective import LocalModel

_DEPENDENT = 1e-12  # an input direction this weak is a combination of the others


class MatchedCost:
    """The squared H2 distance from `full` to the best model on a pair that has its static gain."""

    def __init__(self, full: TriangularSystem) -> None:
        self._free = H2Cost(full)
        steady = (full.rotation @ scipy.linalg.solve_triangular(-full.A, full.B)).real
        sizes = np.linalg.norm(steady, axis=0)
        sizes[sizes == 0] = 1
        independent = scipy.linalg.orth((steady / sizes).T, _DEPENDENT)
        self.directions = np.diag(1 / sizes)
        if independent.shape[1] < len(sizes):
            # The optimum then has no response, and so no gain, at right angles to these.
            self.directions = np.linalg.qr(independent * sizes[:, None])[0]
        self.gain = (full.C @ full.rotation.conj().T).real @ steady @ self.directions

    @property
    def fewest(self) -> int:
        """The lowest order that can have any static gain: one state for each independent input."""
        return int(self.directions.shape[1])

    def corrected(self, A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
        """Return the nearest C that has the gain; and ρ, and the input directions times R⁻¹."""
        steady = np.linalg.solve(-A, B @ self.directions)
        basis, triangle = np.linalg.qr(steady)
        inverse = np.linalg.inv(triangle)
        miss = (self.gain - C @ steady) @ inverse
        if not np.abs(miss).max() < 1 / EPS:
            raise scipy.linalg.LinAlgError("the pair cannot have the static gain")
        return C + miss @ basis.T, miss, self.directions @ inverse

    def evaluate(self, point: NormalPair) -> "MatchedEvaluation":
        free = self._free.evaluate(point)
        return MatchedEvaluation(point, free, *self.corrected(point.A, point.B, free.C))


@dataclass(frozen=True)
class MatchedEvaluation:
    """The cost at one pair."""

    point: NormalPair
    free: H2Evaluation
    C: Array
    miss: Array  # ρ
    whitening: Array

    @property
    def cost(self) -> float:
        return self.free.cost + float(np.sum(self.miss**2))

    @property
    def error(self) -> float:
        steady = np.abs(np.linalg.solve(self.point.A, self.point.B))
        rounding = 10 * EPS * np.linalg.norm(np.abs(self.C) @ steady @ np.abs(self.whitening))
        return self.free.error + float(rounding * (rounding + 2 * np.linalg.norm(self.miss)))

    def linearise(self, *, exact: bool) -> LocalModel:
        pair, scales = self.point, self.point.step_scales
        values, right, targets = replace(
            self.free, triangular_C=self.C @ pair.triangular[2]
        ).tangent()
        identity = np.eye(pair.B.shape[1])
        all_pass = identity + pair.B.T @ np.linalg.solve(pair.A, pair.B)  # Θ(0)
        outputs = np.linalg.solve(-pair.A.T, self.C.T).T * scales
        blocks = [
            (np.kron(values[:, None] * right, identity), targets),
            (np.kron(outputs, (all_pass @ self.whitening).T), self.miss),
        ]
        rows = np.vstack([np.column_stack([J, -wanted.ravel()]) for J, wanted in blocks])
        return LocalModel.from_rows(
            [rows], lambda step: pair.moved(scales[:, None] * step.reshape(pair.B.shape))
        )
