"""Stable continuous-time systems with a triangular A, and square roots of their Gramians.

With A triangular, A P + P Aᴴ + B Bᴴ = 0 is solved from the last state up (Bartels and Stewart,
1972), and for the root of P directly (Hammarling, 1982). No Gramian is ever formed: its rounding
errors would hide whatever is below 1e-8 of the response.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from sysid_stls._checks import Array

_LEAF = 40
_LARGEST_DENSE_ROTATION = 100
_UNDERFLOW = 1e-250


@dataclass(frozen=True)
class TriangularSystem:
    """C (sI - A)⁻¹ B with a complex upper triangular A. ``rotation @ x`` is the real state."""

    A: Array
    B: Array
    C: Array
    rotation: Any = None

    @classmethod
    def from_schur(cls, A: Array, B: Array, C: Array) -> "TriangularSystem":
        """Convert a real system whose A is upper triangular but for 2 × 2 blocks."""
        triangle, rotation = triangularise(A)
        return cls(triangle, rotation.conj().T @ B, C @ rotation, rotation)

    @cached_property
    def dual(self) -> "TriangularSystem":
        """The transposed system, with its states reversed so that A is upper triangular again."""
        return TriangularSystem(self.A.T[::-1, ::-1].copy(), self.C.T[::-1], self.B.T[:, ::-1])

    @cached_property
    def controllability_factor(self) -> Array:
        """U, where U Uᴴ is the controllability Gramian."""
        return normalise(self.A, self.B)[0]

    @cached_property
    def observability_factor(self) -> Array:
        """L, where Lᴴ L is the observability Gramian."""
        return self.dual.controllability_factor.T[:, ::-1].copy()

    @cached_property
    def norm(self) -> float:
        """The H2 norm."""
        return float(np.linalg.norm(self.observability_factor @ self.B))

    def split(self, A: Array, B: Array) -> tuple[Array, Array]:
        """Project the system on the orthonormal responses of a triangular input-normal pair.

        Returns Ĉ and B̃ in C (sI - self.A)⁻¹ self.B = Ĉ (sI - A)⁻¹ B + C (sI - self.A)⁻¹ B̃ Θ(s).
        The two terms are orthogonal, and Θ = I - Bᴴ (sI - A)⁻¹ B is all-pass.
        """
        overlap = sylvester(self.A, A, self.B @ B.conj().T)
        return self.C @ overlap, self.B - overlap @ B

    def distance(self, other: "TriangularSystem") -> float:
        """Return the H2 norm of the difference, from amplitudes and not from energies."""
        factor, normal = normalise(other.A, other.B)
        best, rest = self.split(normal_triangle(other.A.diagonal(), normal), normal)
        parts = (
            np.linalg.norm(self.observability_factor @ rest),
            np.linalg.norm(best - other.C @ factor),
        )
        return float(np.hypot(*parts))


def triangularise(A: Array) -> tuple[Array, Any]:
    """Return Gᴴ A G and the unitary G that makes the 2 × 2 blocks of a real A triangular."""
    first = np.flatnonzero(A.diagonal(-1))
    second = first + 1
    a, b, c, d = A[first, first], A[first, second], A[second, first], A[second, second]
    root = np.sqrt(((a - d) / 2) ** 2 + b * c + 0j)
    top = (a - d) / 2 + root
    length = np.hypot(np.abs(top), c)
    rotation: Any = np.eye(len(A), dtype=complex)
    rotation[first, first], rotation[second, second] = top / length, top.conj() / length
    rotation[second, first], rotation[first, second] = c / length, -c / length
    if len(A) > _LARGEST_DENSE_ROTATION:
        rotation = scipy.sparse.csr_array(rotation)
    triangle = np.triu(rotation.conj().T @ A @ rotation)
    # Written out, the real part of a lightly damped pole keeps all its digits.
    triangle[first, first], triangle[second, second] = (a + d) / 2 + root, (a + d) / 2 - root
    return triangle, rotation


def sylvester(left: Array, right: Array, constant: Array) -> Array:
    """Solve ``left X + X rightᴴ + constant = 0`` for upper triangular matrices, by halving."""
    rows, columns = constant.shape
    if not constant.size:
        return constant
    if max(rows, columns) <= _LEAF:
        solution, scale, moved = scipy.linalg.lapack.ztrsyl(left, right, constant, tranb="C")
        # LAPACK moves poles that are tiny beside the largest entry; smaller blocks keep them.
        if not moved or constant.size == 1:
            return solution * (-1 / scale)
    half = max(rows, columns) // 2
    head, tail = slice(half), slice(half, None)
    if rows >= columns:
        last = sylvester(left[tail, tail], right, constant[tail])
        first = sylvester(left[head, head], right, constant[head] + left[head, tail] @ last)
        return np.concatenate([first, last])
    last = sylvester(left, right[tail, tail], constant[:, tail])
    first = sylvester(
        left, right[head, head], constant[:, head] + last @ right[head, tail].conj().T
    )
    return np.concatenate([first, last], axis=1)


def normal_triangle(poles: Array, B: Array) -> Array:
    """Return the upper triangular A with these poles and A + Aᴴ + B Bᴴ = 0."""
    A = np.triu(B @ -B.conj().T)
    A.flat[:: len(A) + 1] = poles
    return A


def normalise(A: Array, B: Array) -> tuple[Array, Array]:
    """Return the triangular root U of the controllability Gramian, and U⁻¹ B, with no inversion.

    This is Hammarling's method (1982), by halving. A state that is not reached gets zeros.
    """
    factor, normal = np.zeros(A.shape, complex), np.zeros(B.shape, complex)
    turned = np.zeros(A.shape, complex)  # U⁻¹ A U

    def fill(start: int, stop: int, drive: Array) -> None:
        if stop - start == 1:
            turned[start, start] = pole = A[start, start]
            if not pole.real < 0:
                raise scipy.linalg.LinAlgError("a pole is not stable")
            size = scipy.linalg.blas.dznrm2(drive[0]) / (-2 * pole.real) ** 0.5
            if size > _UNDERFLOW:
                factor[start, start], normal[start] = size, drive[0] / size
            return
        half = (stop - start) // 2
        head, tail = slice(start, start + half), slice(start + half, stop)
        fill(tail.start, stop, drive[half:])
        adjoint = normal[tail].conj().T
        constant = A[head, tail] @ factor[tail, tail] + drive[:half] @ adjoint
        factor[head, tail] = corner = sylvester(A[head, head], turned[tail, tail], constant)
        fill(start, head.stop, drive[:half] - corner @ normal[tail])
        turned[head, tail] = -normal[head] @ adjoint

    if len(A):
        fill(0, len(A), B.astype(complex))
    return factor, normal


def graded_schur(A: Array) -> tuple[Array, Array]:
    """Return the real Schur form and its basis.

    With the fast states first, the QR algorithm keeps more digits of the slow poles.
    """
    sizes = np.frexp(np.abs(A).max(axis=0) + np.abs(A).max(axis=1))[1]
    order = np.argsort(-sizes, kind="stable")
    if not np.isfinite(A).all():
        raise scipy.linalg.LinAlgError("the matrix is not finite")
    triangle, _, _, _, basis, _, info = scipy.linalg.lapack.dgees(
        lambda *_: 0, A[order][:, order], lwork=64 * len(A)
    )
    if info:
        raise scipy.linalg.LinAlgError("the Schur form was not found")
    return triangle, basis[np.argsort(order)]


def to_continuous(A: Array, B: Array) -> tuple[Array, Array]:
    """Map a discrete pair to the continuous one that has the same H2 norm with any C."""
    identity = np.eye(len(A))
    mapped = np.linalg.solve(A + identity, np.hstack([A - identity, np.sqrt(2) * B]))
    return mapped[:, : len(A)], mapped[:, len(A) :]


def to_discrete(A: Array, B: Array) -> tuple[Array, Array]:
    """Undo `to_continuous`; the matrices may be stacked."""
    identity = np.eye(A.shape[-1])
    mapped = np.linalg.solve(identity - A, np.concatenate([identity + A, np.sqrt(2) * B], axis=-1))
    return mapped[..., : len(identity)], mapped[..., len(identity) :]
