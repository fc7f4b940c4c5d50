"""Local coordinates for state-space models.

Steps are orthogonal to the changes of basis, which leave the cost as it is. So there is no
canonical form, any order works, and the coordinates are well conditioned near any minimal model.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._record import Trajectory
from sysid_stls.lti._state_space import StateSpace

# States weaker than this share of the strongest are not scaled up any further.
_WEAKEST = 1e-14
_SLOW = 0.01


@dataclass(frozen=True)
class ModelStructure:
    """Which parts of a model are fitted."""

    feedthrough: bool = True
    offset: bool = True
    from_rest: bool = False  # the initial state is zero, not free
    held_inputs: tuple[int, ...] = ()  # from rest: inputs whose offsets are not fitted
    max_radius: float | None = None  # a bound on the poles
    dynamics: bool = True  # A and C


def balancing(observed: Array, reached: Array) -> tuple[Array, Array, Array]:
    """Return T, T⁻¹ and the common diagonal that T gives to two Gramians, strongest first."""
    left, right = _root(observed), _root(reached)
    U, strengths, Vt = np.linalg.svd(left.T @ right)
    scale = strengths**-0.5
    return (left @ U * scale).T, right @ Vt.T * scale, strengths


def _root(gramian: Array) -> Array:
    squares, vectors = np.linalg.eigh(gramian)
    return vectors * np.sqrt(np.maximum(squares, _WEAKEST * squares[-1] or 1.0))


class LocalCoordinates:
    """The models near one, as a linear function of a step, in the basis ``to_basis @ x``."""

    def __init__(
        self, model: StateSpace, structure: ModelStructure, to_basis: Array, from_basis: Array
    ) -> None:
        self.model = model.projected(to_basis, from_basis)
        self._freedom, self._to_basis, self.basis = structure, to_basis, from_basis
        matrices, offsets = (
            _matrix_changes(self.model, structure),
            _offset_changes(model, structure),
        )
        # Row k of each is what coordinate k adds to [A B; C D], and to the two offsets.
        self.matrices = np.concatenate([matrices, np.zeros((len(offsets), *matrices.shape[1:]))])
        self.offsets = np.vstack([np.zeros((len(matrices), offsets.shape[1])), offsets])

    def move(self, step: Array) -> StateSpace:
        """Return the model at `step`, within the bound on the poles."""
        moved, limit = self._shifted(step), self._freedom.max_radius
        return moved if limit is None else moved.clipped(limit)

    def steer(self, step: Array) -> StateSpace:
        """Move, and put the slow poles where the linear model expects them.

        The cost is so sensitive to them that their second-order drift would keep all steps tiny.
        """
        if self.model.radius > 1 - _SLOW and self._freedom.dynamics:
            poles, slopes = self.pole_slopes
            expected, moved = poles + slopes @ step, np.linalg.eigvals(self._shifted(step).A)
            drifts = moved[np.abs(expected[:, None] - moved).argmin(axis=1)] - expected
            gaps = np.sort(np.abs(expected[:, None] - np.r_[expected, np.inf]), axis=1)[:, 1]
            steered = (np.abs(poles) > 1 - _SLOW) & (np.abs(drifts) < 0.1 * gaps)
            if steered.any():
                step = step - np.linalg.lstsq(slopes[steered], drifts[steered], 1e-6)[0].real
        return self.move(step)

    def in_first_basis(self, model: StateSpace) -> StateSpace:
        """Return a model of this coordinates in the basis that `changes` refers to."""
        return model.projected(self.basis, self._to_basis)

    def _shifted(self, step: Array) -> StateSpace:
        model, n, m = self.model, *self.model.B.shape
        change, shift = np.tensordot(step, self.matrices, 1), step @ self.offsets
        return StateSpace(
            model.A + change[:n, :n],
            model.B + change[:n, n:],
            model.C + change[n:, :n],
            model.D + change[n:, n:],
            input_offset=model.input_offset + shift[:m],
            output_offset=model.output_offset + shift[m:],
        )

    def changes(self, record: Trajectory, model: StateSpace) -> Array:
        """Return each coordinate's [dA dB; dC dD] over all drivers, at a model of this coordinates.

        The model and the changes are in the first basis.
        """
        n, m = model.B.shape
        drivers = self.matrices[:, :, n:] @ record.centring(model.input_offset)
        changes = np.concatenate([self.matrices[:, :, :n] @ self._to_basis, drivers], axis=2)
        changes[:, :n] = self.basis @ changes[:, :n]
        if len(self.offsets) and self._freedom.offset:
            levels = np.eye(changes.shape[2])[n + m + record.level_of_input]
            changes -= (np.vstack([model.B, model.D]) * self.offsets[:, None, :m]) @ levels
            changes[:, n:, n + m] += self.offsets[:, m:]
        return changes

    @cached_property
    def pole_slopes(self) -> tuple[Array, Array]:
        """The poles, and their derivatives as poles × coordinates."""
        n = self.model.order
        poles, left, right = scipy.linalg.eig(self.model.A, left=True)
        slopes = np.einsum("ip,kip->pk", left.conj(), self.matrices[:, :n, :n] @ right)
        overlap = np.einsum("ip,ip->p", left.conj(), right)
        return poles, slopes / np.where(np.abs(overlap) > 1e-100, overlap, 1e-100)[:, None]


def _matrix_changes(model: StateSpace, structure: ModelStructure) -> Array:
    """Return an orthonormal basis for the changes of [A B; C D] that alter the model."""
    (n, m), p = model.B.shape, len(model.C)
    free = np.zeros((n + p, n + m), bool)
    free[:, :n], free[:n, n:], free[n:, n:] = structure.dynamics, True, structure.feedthrough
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


def _offset_changes(model: StateSpace, structure: ModelStructure) -> Array:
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
