"""Local coordinates for state-space models.

Steps are orthogonal to the changes of basis, which leave the cost as it is. So there is no
canonical form, any order works, and the coordinates are well conditioned near any minimal model.
See McKelvey, Helmersson and Ribarits, "Data driven local coordinates for multivariable linear
systems and their application to system identification", Automatica 40 (2004).
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.core._seams import Parameterisation, Tangent
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._state_space import StateSpace

# States weaker than this share of the strongest are not scaled up any further.
_WEAKEST = 1e-14
# A time constant of 100 samples. Beyond it, a pole needs care in the steps and in sampling JᵀJ.
SLOW_POLE = 0.99
_HIGH_ORDER = 12  # from here, factorising the n² changes of basis takes most of a step's time
_ORTHOGONAL = 1e-6  # a cosine that leaves a step as well conditioned as 0 would
_TOUCHING = 1e-9  # how far rounding leaves a clipped pole from its bound
_TRACKED = 0.1  # of the distance to the next pole: one that moved less is still the same pole


@dataclass(frozen=True)
class ModelStructure:
    """Which parts of a model are fitted."""

    feedthrough: bool = True
    offset: bool = True
    from_rest: bool = False  # the initial state is zero, not free
    held_inputs: tuple[int, ...] = ()  # from rest: inputs whose offsets are not fitted
    max_radius: float | None = None  # a bound on the poles
    dynamics: bool = True  # A and C
    family: Parameterisation | None = None  # of A, B, C and D; None for a black box


def balancing(observability: Array, controllability: Array) -> tuple[Array, Array, Array]:
    """Return T, T⁻¹ and the common diagonal that T gives to two Gramians, largest first."""
    left, right = _root(observability), _root(controllability)
    U, values, Vt = np.linalg.svd(left.T @ right)
    scale = values**-0.5
    return (left @ U * scale).T, right @ Vt.T * scale, values


def _root(gramian: Array) -> Array:
    squares, vectors = np.linalg.eigh(gramian)
    return vectors * np.sqrt(np.maximum(squares, _WEAKEST * squares[-1] or 1.0))


@dataclass(frozen=True)
class BlackBox:
    """The parameterisation by all models of one order."""

    structure: ModelStructure

    def tangent(self, system: StateSpace, offsets: Array, bases: tuple[Array, Array]) -> Tangent:
        return LocalCoordinates(system.projected(*bases), self.structure, offsets, bases)


class LocalCoordinates(Tangent):
    """The black box's tangent, in which [A B; C D] is linear in a step."""

    def __init__(
        self,
        model: StateSpace,
        structure: ModelStructure,
        offsets: Array,
        bases: tuple[Array, Array],
    ) -> None:
        super().__init__(model, _matrix_changes(model, structure), offsets, bases)
        self._structure = structure

    def move(self, step: Array) -> StateSpace:
        moved, limit = self._shifted(step), self._structure.max_radius
        return moved if limit is None else moved.clipped(limit)

    def active_bounds(self) -> Array:
        limit = (self._structure.max_radius or np.inf) - _TOUCHING
        if self.model.radius < limit:
            return np.zeros((0, len(self.matrices)))
        poles, slopes = self.pole_slopes
        return (poles.conj()[:, None] * slopes).real[(np.abs(poles) >= limit) & (poles.imag >= 0)]

    def corrected_move(self, step: Array) -> StateSpace:
        """Move, and put the slow poles where the linear model expects them.

        The cost is so sensitive to them that their second-order drift would keep all steps tiny.
        """
        if self.model.radius > SLOW_POLE and self._structure.dynamics:
            poles, slopes = self.pole_slopes
            expected, moved = poles + slopes @ step, np.linalg.eigvals(self._shifted(step).A)
            drifts = moved[np.abs(expected[:, None] - moved).argmin(axis=1)] - expected
            gaps = np.sort(np.abs(expected[:, None] - np.r_[expected, np.inf]), axis=1)[:, 1]
            slow = (np.abs(poles) > SLOW_POLE) & (np.abs(drifts) < _TRACKED * gaps)
            if slow.any():
                step = step - np.linalg.lstsq(slopes[slow], drifts[slow], EPS**0.4)[0].real
        return self.move(step)

    def _shifted(self, step: Array) -> StateSpace:
        model, n, change = self.model, self.model.order, np.tensordot(step, self.matrices, 1)
        inputs, outputs = self.moved_offsets(step)
        A, B = model.A + change[:n, :n], model.B + change[:n, n:]
        C, D = model.C + change[n:, :n], model.D + change[n:, n:]
        return StateSpace(A, B, C, D, input_offset=inputs, output_offset=outputs)


def _matrix_changes(model: StateSpace, structure: ModelStructure) -> Array:
    """Return an orthonormal basis for the changes of [A B; C D] that alter the model."""
    (n, m), p = model.B.shape, len(model.C)
    free = np.zeros((n + p, n + m), bool)
    free[:, :n], free[:n, n:], free[n:, n:] = structure.dynamics, True, structure.feedthrough
    if structure.dynamics and n >= _HIGH_ORDER and (modal := _by_modes(model, free)) is not None:
        return modal
    basis = np.eye(free.sum())
    if structure.dynamics:
        # The change of basis I + E adds [EA - AE, EB; -CE, 0], here for each unit matrix E.
        orbit, index = np.zeros((n, n, n + p, n + m)), np.arange(n)
        orbit[index, :, index] = np.hstack([model.A, model.B])
        orbit[:, index, :, index] -= np.vstack([model.A, model.C]).T
        reflectors, factors, _ = scipy.linalg.lapack.dgeqrt(
            min(n * n, 32), orbit[:, :, free].reshape(n * n, -1).T
        )
        basis = scipy.linalg.lapack.dgemqrt(reflectors, factors, basis[:, n * n :])[0]
    changes = np.zeros((basis.shape[1], *free.shape))
    changes[:, free] = basis.T
    return changes


def _by_modes(model: StateSpace, free: Array) -> Array | None:
    """Return the same basis in time n⁴ and not n⁶, or None if the poles are nearly defective.

    A change is orthogonal to all changes of basis if dA Aᵀ - Aᵀ dA = Cᵀ dC - dB Bᵀ. Among the
    eigenvectors of Aᵀ, that gives the entries of dA off the diagonal. The diagonal is free, and
    its equations are n conditions on dB and dC.
    """
    A, B, C, n = model.A, model.B, model.C, model.order

    def right_side(changes: Array) -> Array:
        return C.T @ changes[:, n:, :n] - changes[:, :n, n:] @ B.T

    poles, vectors = np.linalg.eig(A.T)
    inverse, gaps = np.linalg.pinv(vectors), poles - poles[:, None]
    if np.count_nonzero(gaps) < n * (n - 1):
        return None
    places = free.copy()
    places[:n, :n] = False
    changes = np.zeros((places.sum(), *free.shape))
    changes[:, places] = np.eye(len(changes))
    modal = inverse @ right_side(changes) @ vectors
    diagonals = modal.diagonal(axis1=1, axis2=2)
    allowed = np.linalg.svd(diagonals.real + diagonals.imag)[0][:, n:].T
    changes[:, :n, :n] = (vectors @ (modal / np.where(gaps, gaps, np.inf)) @ inverse).real
    projectors = np.zeros((n, *free.shape))
    outer = vectors.T[:, :, None] * inverse[:, None, :]
    projectors[:, :n, :n] = outer.real + outer.imag
    changes = np.concatenate([np.tensordot(allowed, changes, 1), projectors])
    changes[:, free] = np.linalg.qr(changes[:, free].T)[0].T
    dA = changes[:, :n, :n]
    defect = np.abs(dA @ A.T - A.T @ dA - right_side(changes)).max()
    return changes if defect < _ORTHOGONAL else None


def offset_changes(model: StateSpace, structure: ModelStructure) -> Array:
    """Return an orthonormal basis for the changes of the two offsets that alter the fit."""
    (n, m), p = model.B.shape, len(model.C)
    if not structure.offset:
        return np.zeros((0, m + p))
    if structure.from_rest:
        return np.delete(np.eye(m + p), list(structure.held_inputs), axis=0)
    # A free initial state absorbs any move from one equilibrium (x, u, y) to another.
    balance = np.hstack([model.A - np.eye(n), model.B])
    at_rest = np.linalg.qr(balance.T, "complete")[0][:, n:]
    equilibria = np.vstack([at_rest[n:], np.hstack([model.C, model.D]) @ at_rest])
    return np.linalg.qr(equilibria, "complete")[0][:, m:].T
