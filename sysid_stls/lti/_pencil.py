"""A model as its equations were assembled, P(s) x = B u, and direct solves of them.

P(s) is s E - A, or s² M + s D + K. No matrix is inverted, and a sparse one stays sparse. Iterative
refinement makes a solve exact for entries that differ from those given only in their
last digits (Skeel, 1980), so it can judge a Schur form, which is exact only beside the largest.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._state_space import StateSpace

Matrix = Any  # an array, or a SciPy sparse array
Solver = Callable[..., Array]  # solve(right side, transposed=False)

# Sparse arithmetic pays only for a matrix that is at least so large and so empty.
_SPARSE_FROM, _SPARSE_SHARE = 300, 0.05
_WORST_MASS = 1e13  # a condition number that leaves three digits
_PIVOT_SHARE = 0.01  # a diagonal pivot of this share of its column is taken, which limits fill
_KINEMATIC_SHARE = 0.25
_REFINEMENTS = 2
_SCALING_SWEEPS = 4
_LOPSIDED = 16  # rows and columns whose scales differ by less are scaled alike


@dataclass(frozen=True)
class DirectSolve:
    """The response at one complex frequency, less D, and the size of its rounding error."""

    rate: complex
    response: Array
    noise: float


@dataclass(frozen=True, eq=False)
class Pencil:
    """Σ sᵏ terms[k] x = B u and y = Σ sᵏ readouts[k] x + D u, of degree 1 or 2."""

    terms: tuple[Matrix, ...]
    B: Array
    readouts: tuple[Array, ...]
    static: StateSpace  # has no states: it holds D, dt and the labels
    repeated: int = 0  # first-order equations in a model of degree 2, which `order` counts twice

    @classmethod
    def of(
        cls, terms: Sequence[Matrix], B: Array, readouts: Sequence[Array], static: StateSpace
    ) -> "Pencil":
        """Return the model with all its terms sparse, or all dense, whichever is faster."""
        size = len(B)
        filled = max(t.nnz if scipy.sparse.issparse(t) else np.count_nonzero(t) for t in terms)
        is_sparse = size >= _SPARSE_FROM and filled < _SPARSE_SHARE * size**2
        convert = scipy.sparse.csc_array if is_sparse else dense
        return cls(tuple(map(convert, terms)), B, tuple(readouts), static)

    @classmethod
    def first_order(
        cls, A: Matrix, B: Array, C: Array, static: StateSpace, mass: Matrix = None
    ) -> "Pencil":
        """Return E x' = A x + B u; of degree 2 if many of its equations say that q' = v.

        The velocities v are then eliminated. That halves the work, and a projection keeps its form.
        """
        E = scipy.sparse.eye_array(len(B), format="csr") if mass is None else mass
        spent, positions, velocities, ratios = _kinematics(A, E, B)
        if static.is_discrete or not len(positions) > _KINEMATIC_SHARE * len(B):
            return cls.of([-A, E], B, [C], static)
        # The state is (S₀ + s S₁) z, and a velocity's equation takes the place of its position's.
        others = np.setdiff1d(np.arange(len(B)), np.r_[positions, velocities])
        identity = scipy.sparse.eye_array(len(B), format="csc")
        moving = np.r_[velocities, others]
        rows = positions if np.array_equal(spent, velocities) else moving
        S0 = identity[:, np.r_[positions, others]]
        S1 = identity[:, moving] @ scipy.sparse.diags_array(np.r_[ratios, 0.0 * others])
        A, E = (scipy.sparse.csr_array(matrix)[rows] for matrix in (A, E))
        model = cls.of([-A @ S0, E @ S0 - A @ S1, E @ S1], B[rows], [C @ S0, C @ S1], static)
        return replace(model, repeated=len(others))

    @property
    def size(self) -> int:
        """The number of equations."""
        return len(self.B)

    @property
    def order(self) -> int:
        """The number of states in first-order form."""
        return self.size * (len(self.terms) - 1)

    def matrix(self, point: complex) -> Matrix:
        """Return P at this s or z."""
        return _polynomial(self.terms, point)

    def readout(self, point: complex) -> Array:
        return np.asarray(_polynomial(self.readouts, point))

    def slope(self, point: complex) -> Matrix:
        """Return the derivative of P."""
        return _polynomial([power * term for power, term in enumerate(self.terms)][1:], point)

    def magnitude(self, point: complex) -> Matrix:
        """Return the size of the terms that each entry of P is summed from."""
        return _polynomial([abs(term) for term in self.terms], abs(point))

    def solve(self, rate: complex) -> tuple[DirectSolve, Solver, Array, Array]:
        """Return the response, a solver for P, and P⁻¹ B and P⁻ᵀ Cᵀ."""
        point = self.static.points(rate)
        solver, C = factorised(self.matrix(point)), self.readout(point)
        right, left = solver(self.B), solver(C.T, True)
        for _ in range(_REFINEMENTS):
            # Term by term, since summing P rounds every element of a uniform mesh the same way.
            right += solver(self.B - _polynomial([term @ right for term in self.terms], point))
        # Each entry's last digit moves the response by left · entry · right, independently.
        x, y = (np.sum(np.abs(side) ** 2, axis=1) for side in (right, left))
        noise = EPS * np.sqrt(y @ (self.magnitude(point) ** 2 @ x))
        return DirectSolve(rate, C @ right, float(noise)), solver, right, left

    def projected(self, basis: Array) -> "Pencil":
        """Return the Galerkin projection on these columns."""
        terms = tuple(basis.T @ (term @ basis) for term in self.terms)
        return Pencil(terms, basis.T @ self.B, tuple(C @ basis for C in self.readouts), self.static)

    def scaled(self, inputs: Array | float, outputs: Array | float) -> "Pencil":
        """Return diag(outputs) G diag(inputs)."""
        readouts = tuple(np.reshape(outputs, (-1, 1)) * C for C in self.readouts)
        return Pencil(self.terms, self.B * inputs, readouts, self.static.scaled(inputs, outputs))

    def equilibrated(self) -> "Pencil":
        """Return the model in units that give its rows and columns one size (Ruiz, 2001)."""
        sizes = self.magnitude(self.static.points(1e-6 * self.fastest))
        rows, columns = np.ones((2, self.size))
        for _ in range(_SCALING_SWEEPS):
            scaled = _scaled(sizes, rows, columns)
            rows, columns = rows / _largest(scaled, 1) ** 0.5, columns / _largest(scaled, 0) ** 0.5
        if (rows / columns).max() < _LOPSIDED * (rows / columns).min():
            rows = columns = np.sqrt(rows * columns)  # which keeps a model dissipative
        rows, columns = 2.0 ** np.round(np.log2([rows, columns]))
        terms = tuple(_scaled(term, rows, columns) for term in self.terms)
        readouts = tuple(C * columns for C in self.readouts)
        return Pencil(terms, rows[:, None] * self.B, readouts, self.static)

    @cached_property
    def fastest(self) -> float:
        """The rough modulus of the fastest pole: that of the fastest equation on its own."""
        if self.static.is_discrete:
            return np.pi / (self.static.dt or 1)
        sizes = np.array([abs(term).sum(axis=1) for term in self.terms])
        degrees = len(sizes) - 1 - np.argmax(sizes[::-1] > 0, axis=0)
        leading = sizes[degrees, np.arange(self.size)]
        speeds = [
            (size[has] / leading[has]) ** (1 / (degrees[has] - power))
            for power, size in enumerate(sizes)
            for has in [(degrees > power) & (leading > 0)]
        ]
        return float(np.concatenate(speeds).max(initial=0)) or 1.0

    @cached_property
    def has_singular_mass(self) -> bool:
        """Whether the highest term is singular to rounding error, whatever the units."""
        mass, ones = self.terms[-1], np.ones(self.size)
        mass = _scaled(mass, 1 / _largest(abs(mass), 1), ones)
        mass = _scaled(mass, ones, 1 / _largest(abs(mass), 0))
        try:
            return not np.abs(factorised(mass)(generic(self.size))).max() < _WORST_MASS
        except LinAlgError:
            return True

    def explicit(self) -> StateSpace:
        """Return the dense x' = A x + B u. The mass must be invertible."""
        *rest, mass = map(dense, self.terms)
        last = factorised(mass)(np.hstack([*(-term for term in rest), self.B]))
        top = np.eye(self.order - self.size, last.shape[1], self.size)
        A, B = np.hsplit(np.vstack([top, last]), [self.order])
        return replace(self.static, A=A, B=B, C=np.hstack(self.readouts))


def dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)


def generic(size: int) -> Array:
    """Return a fixed column that no structure of a model makes special."""
    return np.random.default_rng(0).standard_normal((size, 1))


def factorised(matrix: Matrix) -> Solver:
    """Return a solver for the matrix and its transpose, or raise ``LinAlgError``."""
    if not scipy.sparse.issparse(matrix):
        rows = 2.0 ** -np.frexp(_largest(np.abs(matrix), 1))[1][:, None]
        factor, pivots, info = scipy.linalg.get_lapack_funcs("getrf", [matrix])(rows * matrix)
        if info:
            raise LinAlgError("the matrix is singular")

        def solve(right: Array, transposed: bool = False) -> Array:
            right = right if transposed else rows * right
            found = scipy.linalg.lu_solve((factor, pivots), right, transposed, check_finite=False)
            return np.asarray(rows * found if transposed else found)

        return solve
    # Where the diagonal serves as pivots, an order for symmetric patterns has half the fill.
    settings: dict[str, Any] = {}
    if (np.abs(matrix.diagonal()) >= _PIVOT_SHARE * _largest(abs(matrix), 0)).all():
        settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": _PIVOT_SHARE**2}
        settings["options"] = {"SymmetricMode": True}
    try:
        lu = scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix), **settings)
    except RuntimeError as error:
        raise LinAlgError(str(error)) from None
    return lambda right, transposed=False: lu.solve(right.astype(matrix.dtype), "NT"[transposed])


def _kinematics(A: Matrix, E: Matrix, B: Array) -> tuple[Array, Array, Array, Array]:
    """Return the equations that say r q' = v for two states q and v; and q, v and r."""
    A, E, half = scipy.sparse.csr_array(A), scipy.sparse.csr_array(E), len(B) // 2
    # Symmetric first-order forms say N q' = N v, with the stiffness or the mass as N.
    halves = [np.arange(half), np.arange(half, 2 * half)] if 0 < 2 * half == len(B) else []
    for rows, (q, v) in itertools.product(halves, [halves, halves[::-1]]):
        left, right = E[rows], A[rows]
        rest = left[:, v], right[:, q], left[:, q] - right[:, v]
        has_more = B[rows].any() or any(part.count_nonzero() for part in rest)
        if not has_more and abs(left).sum(axis=1).all():
            return rows, q, v, np.ones(half)
    counts = [np.ravel((matrix != 0).sum(axis=1)) for matrix in (A, E)]
    is_simple = (counts[0] == 1) & (counts[1] == 1) & (E.diagonal() != 0) & ~B.any(axis=1)
    candidates = np.flatnonzero(is_simple)
    rows, velocities, entries = scipy.sparse.find(A[candidates])
    positions = candidates[rows]
    is_own = ~is_simple[velocities] & (np.bincount(velocities, minlength=1)[velocities] == 1)
    positions = positions[is_own]
    return positions, positions, velocities[is_own], E.diagonal()[positions] / entries[is_own]


def _polynomial(terms: Sequence[Matrix], point: complex) -> Matrix:
    return sum((point**power * term for power, term in enumerate(terms[1:], 1)), start=terms[0])


def _scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    if not scipy.sparse.issparse(matrix):
        return rows[:, None] * matrix * columns
    diagonal = scipy.sparse.diags_array
    return scipy.sparse.csc_array(diagonal(rows) @ matrix @ diagonal(columns))


def _largest(sizes: Matrix, axis: int) -> Array:
    """Return the largest entry of each row or column, or 1 if it is empty."""
    largest = dense(sizes.max(axis=axis)).ravel()
    return np.where(largest > 0, largest, 1.0)
