"""The Schur form of a dense model that is stiff, or whose mass matrix is singular.

The QR algorithm finds every pole to the rounding error of the fastest, which loses the slow ones
of a fine mesh. With T = (σE - A)⁻¹ E and b = (σE - A)⁻¹ B the response is C (I + (s - σ) T)⁻¹ b,
and T has the eigenvalue 1 / (σ - λ) for each pole λ (Ericsson and Ruhe, 1980). With σ midway on a
logarithmic scale, the slowest and the fastest pole each lose only half the digits between them.
The eigenvalues at 0 are the algebraic equations, and add to D. For the others, the Schur form S of
T gives A = σI - S⁻¹, which is a Schur form again.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._parts import ModelParts
from sysid_stls.lti._pencil import Pencil, dense, factorised, generic
from sysid_stls.lti._schur import schur_form, schur_poles
from sysid_stls.lti._split import minimal_part, separated
from sysid_stls.lti._stability import is_one_pole
from sysid_stls.lti._state_space import StateSpace

_BEYOND = 1e4  # with a singular mass, a pole so far beyond the fastest equation is at infinity
_RESOLVED = 1e3 * EPS  # the rounding in an eigenvalue of T, as a share of 1 / σ
_UNDAMPED = 1e-9  # a damping ratio far below any material's
_UNCERTAIN = 0.1  # a pole that the last digits can move by this share of itself may be at 0
_NO_FEEDTHROUGH = 1e-9  # of the gain at σ
_MOST_REPEATS = 6
# From index 2 the inverse of P grows a hundredfold over two decades; up to index 1 it does not.
_GROWTH = 30


def infinite_point(model: Pencil) -> float:
    """Return an s or z beyond which only the algebraic equations respond."""
    return _BEYOND * (1.0 if model.static.is_discrete else model.fastest)


def check_index(model: Pencil) -> None:
    """Refuse equations that have no unique solution, or that differentiate their inputs."""
    sizes, load = [], generic(model.size)
    for point in infinite_point(model) * np.array([0.0137, 1.37]):
        try:
            state = factorised(model.matrix(point))(np.hstack([load, model.B]))
            growth = (model.magnitude(point) @ np.abs(state[:, 0])).max()
        except LinAlgError:
            growth = np.inf
        if not growth < 0.01 / EPS:
            raise InputError(
                "the equations of system have no unique solution at any frequency: the mass matrix "
                "and the others are singular together. Remove unused states and double equations."
            )
        sizes.append([np.abs(x).max() for x in (state[:, 0], model.readout(point) @ state[:, 1:])])
    if (np.array(sizes[1]) > _GROWTH * np.array(sizes[0])).any():
        raise InputError(
            "the mass matrix is singular, and the equations have index 2 or more, as with rigid "
            "constraints or incompressible flow. Only index 1 is reduced: eliminate the "
            "constraints first, or replace them with stiff springs."
        )


class ShiftInverted:
    """The finite poles of `model`, which is `origin` or its projection on the columns `basis`."""

    def __init__(
        self, model: Pencil, shift: float, origin: Pencil, basis: Array | None = None
    ) -> None:
        self._model, self._shift, self._origin, self._basis = model, shift, origin, basis
        point = model.static.points(shift)
        inverse = schur_form(_inverted(model, point))[0]
        least = _RESOLVED / point
        if origin.has_singular_mass:
            least = max(least, 1 / infinite_point(origin))
        finite, infinite = separated(inverse, np.abs(schur_poles(inverse)) > least)
        added = infinite.C @ infinite.B * origin.has_singular_mass
        added[np.abs(added) < _NO_FEEDTHROUGH * np.abs(inverse.C) @ np.abs(inverse.B)] = 0
        reciprocal = np.linalg.inv(finite.A)
        # Pivoting stays within the 2 × 2 blocks, so this clears only rounding errors.
        reciprocal = (
            np.triu(reciprocal)
            + np.diag(reciprocal.diagonal(-1), -1)[: finite.order, : finite.order]
        )
        A = point * np.eye(finite.order) - reciprocal
        self.system = replace(finite, A=A, B=reciprocal @ finite.B, D=model.static.D + added)
        self.rates = self.system.rates(schur_poles(self.system))
        self.at_zero = self._at_zero()

    @property
    def slowest(self) -> float:
        """The modulus of the slowest pole that is not an integrator."""
        return float(np.abs(self.rates[~self.at_zero]).min(initial=self._origin.fastest))

    @property
    def is_stable(self) -> Array:
        """Which states are stable by more than rounding errors."""
        speeds, shift = np.abs(self.rates), self._shift
        rounding = _RESOLVED * (shift + speeds**2 / shift)
        if self.system.is_discrete:
            rounding = np.full(len(speeds), _RESOLVED * self._origin.fastest)
        margin = np.maximum(_UNDAMPED * speeds, rounding)
        return np.asarray((-self.rates.real > margin) & ~self.at_zero)

    def parts(self, *, without: Array | None = None) -> ModelParts:
        """Return the stable part and the kept one, less the states that are marked `without`."""
        system, stable = self.system, self.is_stable
        if without is not None:
            system, stable = separated(system, ~without)[0], stable[~without]
        head, kept = separated(system, stable)
        return ModelParts(head, minimal_part(kept, system))

    def _at_zero(self) -> Array:
        """Return which poles are integrators to rounding error. They are the slowest."""
        speeds = np.abs(self.rates)
        ranking, count = np.argsort(speeds, kind="stable"), 0
        unit = self._origin.fastest if self.system.is_discrete else self._shift
        # The QR algorithm scatters a repeated integrator, but keeps its polynomial.
        for size in range(1, min(_MOST_REPEATS, len(speeds)) + 1):
            cluster = self.rates[ranking[:size]] / unit
            if np.abs(cluster.sum()) < _RESOLVED and is_one_pole(cluster, False):
                count = size
        while count < len(speeds) and self._is_uncertain(speeds[ranking[count]]):
            count += 1
        return speeds <= speeds[ranking[count - 1]] if count else np.zeros(len(speeds), bool)

    def _is_uncertain(self, speed: float) -> bool:
        """Whether the last digits of the matrices decide the response at this distance from 0."""
        point = self.system.points(speed * (0.6 + 0.8j))
        try:
            solver = factorised(self._model.matrix(point))
        except LinAlgError:
            return True
        right = solver(generic(self._model.size))
        right /= np.linalg.norm(right)
        left = solver(right.conj(), True)  # so that leftᵀ P right = 1
        change = np.abs(left.T) @ (self._model.magnitude(point) @ np.abs(right))
        if self._basis is not None:
            left, right = (
                self._basis @ v.real + 1j * (self._basis @ v.imag) for v in (left, right)
            )
            change += np.abs(left.T) @ (self._origin.magnitude(point) @ np.abs(right))
        return not EPS * change.item() < _UNCERTAIN


def shift_inverted(model: Pencil) -> ModelParts:
    """Return the parts of a whole model, which is made dense."""
    whole = replace(model, terms=tuple(map(dense, model.terms)))
    rough = ShiftInverted(whole, middle(model, 1e-8 * model.fastest), model)
    fastest = np.abs(rough.rates).max(initial=rough.slowest)
    return ShiftInverted(whole, middle(model, rough.slowest, fastest), model).parts()


def middle(model: Pencil, slowest: float, fastest: float = np.inf) -> float:
    """Return a shift between two poles, with an odd factor so that it is at no unstable one."""
    if model.static.is_discrete:
        return 0.2137 * model.fastest
    return float(1.137 * np.sqrt(slowest * min(fastest, model.fastest)))


def _inverted(model: Pencil, point: float) -> StateSpace:
    """Return T, b and C as the A, B and C of a model."""
    matrix, size = model.matrix(point), model.size
    solver = factorised(matrix)

    def solve(*blocks: Array) -> Array:
        first = solver(right := np.hstack(blocks))
        return np.asarray(first + solver(right - matrix @ first))

    if len(model.terms) == 2:
        whole = solve(model.terms[1], model.B)
    else:
        K, D, M = model.terms
        # The velocities have solves of their own: σ times the positions, less I, would cancel.
        positions = solve(point * M + D, M, model.B)
        whole = np.vstack([positions, np.hstack([solve(-K), point * positions[:, size:]])])
    T, b = np.hsplit(whole, [model.order])
    return replace(model.static, A=T, B=b, C=np.hstack(model.readouts))
