"""The point of the H2 costs: a real pair (A, B) with A + Aᵀ + B Bᵀ = 0.

The rows of exp(At) B are then orthonormal, and span the left kernel's complement in the
block-Hankel matrix. Every such pair is stable, any order exists, and repeated poles are no
special case, so the optimiser needs no constraint.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.linalg._gramians import graded_schur, normal_triangle, normalise, triangularise
from sysid_stls.linalg._qr import EPS


@dataclass(frozen=True)
class NormalPair:
    """An input-normal pair, with A in real Schur form."""

    A: Array
    B: Array

    @classmethod
    def empty(cls, inputs: int) -> "NormalPair":
        return cls(np.zeros((0, 0)), np.zeros((0, inputs)))

    @classmethod
    def nearest(cls, A: Array, B: Array) -> "NormalPair":
        """Return a pair that is nearly normal in Schur form, and normal to the last digit."""
        triangle, basis = graded_schur(A)
        B = basis.T @ B
        products = B @ B.T
        A = np.triu(-products)
        A.flat[:: len(A) + 1] /= 2
        first = np.flatnonzero(triangle.diagonal(-1))
        A[first + 1, first] = triangle[first + 1, first]
        A[first, first + 1] -= triangle[first + 1, first]
        return cls(A, B)

    @classmethod
    def spanning(cls, A: Array, B: Array) -> "NormalPair":
        """Return the normal pair whose responses span those of any stable, reachable pair."""
        if not len(A):
            return cls(A, B)
        schur, basis = graded_schur(A)
        triangle, rotation = triangularise(schur)
        factor, normal = normalise(triangle, rotation.conj().T @ (basis.T @ B))
        # The Gramian is real, so its complex root is a real one times a unitary matrix.
        factor = rotation @ factor
        halves = scipy.linalg.rq(np.hstack([factor.real, factor.imag]), mode="economic")[1]
        unitary = halves[:, : len(A)] + 1j * halves[:, len(A) :]
        turned = unitary @ normal_triangle(triangle.diagonal(), normal) @ unitary.conj().T
        return cls.nearest(turned.real, (unitary @ normal).real)

    @property
    def order(self) -> int:
        return len(self.A)

    @cached_property
    def triangular(self) -> tuple[Array, Array, Any]:
        """The complex triangular A, its B, and the rotation to the real state."""
        triangle, rotation = triangularise(self.A)
        poles = triangle.diagonal()
        if not (-poles.real > 8 * EPS * np.abs(poles)).all():
            raise scipy.linalg.LinAlgError("a pole is on the imaginary axis")
        return triangle, rotation.conj().T @ self.B, rotation

    @property
    def poles(self) -> Array:
        return self.triangular[0].diagonal()

    @property
    def step_scales(self) -> Array:
        """The size of a change in each row of B that changes the responses by about 1."""
        return np.sqrt(-2 * self.poles.real)

    def moved(self, change: Array) -> "NormalPair":
        """Add `change` to B, and feed it back into A so that the pair stays normal.

        To first order (sI - A)⁻¹ B gains (sI - A)⁻¹ change Θ(s), which is orthogonal to it. Every
        later term also begins with (sI - A)⁻¹ change, so a long step in a weakly observed state
        does not disturb the strong ones.
        """
        return self.nearest(self.A - change @ (self.B + change / 2).T, self.B + change)

    def extended(self, pole: complex, direction: Array) -> "NormalPair":
        """Add a real pole, or a complex one and its conjugate, driven by ``direction @ Θ``."""
        if pole.imag:
            A = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
            new = self.spanning(A, np.array([direction.real, direction.imag]))
        else:
            real = (direction / direction[np.abs(direction).argmax()]).real
            new = self.spanning(np.array([[pole.real]]), real[None])
        A = scipy.linalg.block_diag(new.A, self.A) if self.order else new.A
        A[: new.order, new.order :] = -new.B @ self.B.T
        return NormalPair(A, np.vstack([new.B, self.B]))

    def removals(self, C: Array) -> list[tuple[float, "NormalPair"]]:
        """Return the pair without each real pole or complex couple, and the energy that C loses."""
        found = []
        for start in np.flatnonzero(np.r_[True, self.A.diagonal(-1) == 0]):
            # No state depends on the first block, so it can be cut off.
            size = 2 if start + 1 < self.order and self.A[start + 1, start] else 1
            A, basis, info = scipy.linalg.lapack.dtrexc(self.A, np.eye(self.order), start + 1, 1)
            if not info:
                rest = NormalPair(A[size:, size:], basis[:, size:].T @ self.B)
                found.append((float(np.linalg.norm(C @ basis[:, :size]) ** 2), rest))
        return found
