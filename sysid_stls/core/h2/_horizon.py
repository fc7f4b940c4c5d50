"""The block-Hankel cost of a model's impulse response up to a horizon, over stable models.

The best fit to a short response can be unstable. A slight penalty on the reduced model's whole
energy, which on a `NormalPair` is ‖C‖², is a barrier that keeps the minimum among stable ones.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.core.h2._pair import NormalPair
from sysid_stls.core.h2._quadrature import Panels, Samples
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._objective import LocalModel

_COMPLEX_STEP = 1e-30
_CHUNK_ENTRIES = 1 << 20


@dataclass(frozen=True)
class HorizonCost:
    """‖target - response‖² + ‖barrier · C‖² at the nodes of `grid`, for the best C."""

    grid: Panels | Samples
    target: Array
    barrier: float

    def evaluate(self, point: NormalPair) -> "HorizonEvaluation":
        identity = np.eye(len(point.poles))
        responses = self.grid.responses(point.A, point.B, identity)
        basis, triangle = np.linalg.qr(np.hstack([responses, self.barrier * identity]).T)
        target = np.pad(self.target, ((0, 0), (0, point.order)))
        shares = target @ basis
        C = scipy.linalg.solve_triangular(triangle, shares.T, check_finite=False).T
        if not np.isfinite(C).all():
            raise scipy.linalg.LinAlgError("the cost overflows")
        return HorizonEvaluation(self, point, C, basis, shares @ basis.T - target)


@dataclass(frozen=True)
class HorizonEvaluation:
    """The cost at one pair."""

    objective: HorizonCost
    point: NormalPair
    C: Array
    basis: Array
    residual: Array

    @property
    def cost(self) -> float:
        return float(np.vdot(self.residual, self.residual))

    @property
    def error(self) -> float:
        rounding = 10 * EPS * self.objective.grid.size**0.5 * np.linalg.norm(self.C)
        return float(rounding * (rounding + self.cost**0.5))

    def linearise(self, *, exact: bool) -> LocalModel:
        pair, grid = self.point, self.objective.grid
        # The response moves only within the range of C.
        outputs, C = np.linalg.qr(self.C)
        changes, turns = _coordinates(pair, grid)
        rows = np.zeros((len(changes) + 1, len(C), len(self.basis)))
        chunk = max(1, _CHUNK_ENTRIES // (pair.order * len(self.basis)))
        for start in range(0, len(changes), chunk):
            # An imaginary step gives derivatives with no cancellation (Squire and Trapp, 1998).
            Z, S = (1j * _COMPLEX_STEP * part[start : start + chunk] for part in (changes, turns))
            slopes = grid.responses(pair.A + S - Z @ pair.B.T, pair.B + Z, C).imag / _COMPLEX_STEP
            rows[start : start + len(Z), :, : -pair.order] = slopes
        rows -= rows @ self.basis @ self.basis.T
        rows[-1] = outputs.T @ self.residual

        def move(step: Array) -> NormalPair:
            turned = NormalPair(pair.A + np.tensordot(step, turns, 1), pair.B)
            return turned.moved(np.tensordot(step, changes, 1))

        return LocalModel.from_rows([rows.reshape(len(rows), -1).T], move)


def _coordinates(pair: NormalPair, grid: Panels | Samples) -> tuple[Array, Array]:
    """Return what each coordinate adds to B, and the skew matrix that it adds to A.

    The first kind spans every change, but retunes a mode by no more than its damping in one step.
    The second is there for modes that outlast the horizon.
    """
    rates = grid.resolution(pair.poles)
    lasting = -pair.poles.real < rates
    first, second = np.nonzero(np.triu(np.outer(lasting, lasting), 1))
    count = pair.B.size + len(first)
    changes = np.eye(count, pair.B.size).reshape(-1, *pair.B.shape) * pair.step_scales[:, None]
    turns = np.zeros((count, *pair.A.shape))
    turns[np.arange(pair.B.size, count), first, second] = np.sqrt(rates[first] * rates[second])
    return changes, turns - turns.mT
