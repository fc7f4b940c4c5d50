"""Square-root balancing of a stable model (Tombs and Postlethwaite, 1987).

With Gramians U Uᵀ and Lᵀ L, and the SVD L U = W Σ Vᵀ, the state Σ^(-1/2) Wᵀ L x makes both equal to
Σ, the Hankel singular values. Dropping states changes the gain at any frequency by at most twice
the sum of their values (Glover, 1984). Residualising them has the same bound, and keeps the static
gain (Liu and Anderson, 1989).
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.linalg._gramians import TriangularSystem, to_continuous
from sysid_stls.lti._schur import schur_form
from sysid_stls.lti._stability import is_stable
from sysid_stls.lti._state_space import StateSpace

# Hankel singular values below this share of the terms that they are summed from are rounding.
_NEGLIGIBLE = 5e-14
_TIED = 1e-8


def continuous_pair(system: StateSpace) -> tuple[Array, Array]:
    """Return the continuous A and B that have this model's H2 norm with any C."""
    return to_continuous(system.A, system.B) if system.is_discrete else (system.A, system.B)


def continuous_equivalent(system: StateSpace) -> TriangularSystem:
    """Return a continuous system with the H2 norm of a Schur form, less its D."""
    return TriangularSystem.from_schur(*continuous_pair(system), system.C)


class Balancing:
    """The balanced realisation of a stable model whose A is in real Schur form."""

    def __init__(self, system: StateSpace) -> None:
        self.system = system
        self.continuous = observed = continuous_equivalent(system)
        if system.is_discrete:
            C = to_continuous(system.A.T, system.C.T)[1].T
            observed = replace(observed, C=C @ observed.rotation)
        self._controllability = _real_root(
            (observed.rotation @ self.continuous.controllability_factor).conj().T
        ).T
        self._observability = _real_root(observed.observability_factor @ observed.rotation.conj().T)
        self._left, self.singular_values, self._right = _svd(
            self._observability @ self._controllability
        )
        terms = np.abs(self._observability) @ np.abs(self._controllability)
        self._noise = _NEGLIGIBLE * scipy.linalg.norm(terms.ravel())
        self.minimal_order = int((self.singular_values > self._noise).sum())

    @cached_property
    def _balanced(self) -> StateSpace:
        count = self.minimal_order
        scales = self.singular_values[:count] ** -0.5
        left = (self._left[:, :count] * scales).T @ self._observability
        return self.system.projected(left, self._controllability @ (self._right[:count].T * scales))

    def error_bound(self, order: int) -> float:
        """Return the bound on the largest gain of the error: twice the values left out."""
        return 2 * float(self.singular_values[order:].sum())

    def h2_error(self, model: StateSpace) -> float:
        """Return a stable model's relative H2 error. In discrete time the norm includes D."""
        distance = self.continuous.distance(continuous_equivalent(schur_form(model)[0]))
        change = np.linalg.norm(model.D - self.system.D)
        if change and not model.is_discrete:
            return np.inf
        return self.relative(float(np.hypot(distance, change)), self.continuous.norm)

    def relative(self, error: float, norm: float) -> float:
        """Return `error` over the norm of the whole response, given that of the part after D."""
        whole = np.hypot(norm, np.linalg.norm(self.system.D) * self.system.is_discrete)
        # If every state is hidden, both are nothing but rounding errors.
        return float(error / whole) if self.minimal_order and whole else 0.0

    def tied_states(self, order: int) -> Array:
        """Return the states whose equal singular values a cut at `order` would part."""
        values = self.singular_values[: self.minimal_order]
        if not 0 < order < len(values) or values[order] < (1 - _TIED) * values[order - 1]:
            return np.zeros(0, int)
        return np.flatnonzero(np.abs(values - values[order]) <= 2 * _TIED * values[order])

    def truncated(self, order: int, *, match_gain: bool = False) -> StateSpace:
        """Return a stable model of this order, or of the nearest lower order that gives one."""
        order = min(order, self.minimal_order)
        balanced = self._balanced
        if len(tied := self.tied_states(order)):
            # Any rotation of these states is balanced too. Special ones, which the SVD is apt to
            # return, leave a pole on the edge or a state that is not reached.
            rotation = np.eye(balanced.order)
            mixing = np.random.default_rng(0).standard_normal((len(tied), len(tied)))
            rotation[np.ix_(tied, tied)] = np.linalg.qr(mixing)[0]
            balanced = balanced.projected(rotation.T, rotation)
        while True:
            model = _residualised(balanced, order) if match_gain else balanced.part(slice(order))
            if is_stable(model):
                return model
            order -= 1


def _real_root(root: Array) -> Array:
    """Return a real square R with Rᵀ R = rootᴴ root, which must be real."""
    return np.asarray(np.linalg.qr(np.vstack([root.real, root.imag]), "r"))


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the SVD, after a pivoted QR that lets small values of a graded matrix keep digits."""
    if not matrix.size:
        return matrix, np.zeros(0), matrix
    rows = np.argsort(-np.abs(matrix).max(axis=1), kind="stable")
    basis, triangle, columns = scipy.linalg.qr(matrix[rows], pivoting=True)
    try:
        left, values, right = scipy.linalg.svd(triangle)
    except scipy.linalg.LinAlgError:
        left, values, right = scipy.linalg.svd(triangle, lapack_driver="gesvd")
    return (basis @ left)[np.argsort(rows)], values, right[:, np.argsort(columns)]


def _residualised(system: StateSpace, order: int) -> StateSpace:
    """Replace the states past `order` by their steady values, which keeps the static gain."""
    whole = np.block([[system.A, system.B], [system.C, system.D]])
    weak = np.arange(order, system.order)
    rows, columns = np.delete(whole, weak, axis=0), np.delete(whole, weak, axis=1)
    rest = system.is_discrete * np.eye(len(weak)) - system.A[order:, order:]
    kept = np.delete(rows, weak, axis=1) + rows[:, weak] @ np.linalg.solve(rest, columns[weak])
    (A, B), (C, D) = (np.hsplit(half, [order]) for half in np.vsplit(kept, [order]))
    return replace(system, A=A, B=B, C=C, D=D)
