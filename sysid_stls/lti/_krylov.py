"""Projection of a large model on a rational Krylov space, with shifts that follow the error.

If the columns of V span P(σ)⁻¹ B and P(σ)⁻ᵀ Cᵀ, the model VᵀPV has the same response and slope at
σ, and each further solve with the same factors matches two more derivatives (Grimme, 1997). With
one basis on both sides a dissipative model stays stable, and a second-order one keeps its form.

Real shifts first cover the poles' range. The error is then estimated at every frequency, as the
change that the last solves of all shifts made, which overstates it. The next shift goes on the
axis where that is largest, and its first solve gives the true error there.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._progress import Tick, no_tick
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._parts import EVERYWHERE, Band, ModelParts, resolving_frequencies, sizes_of
from sysid_stls.lti._pencil import DirectSolve, Pencil
from sysid_stls.lti._schur import response_at
from sysid_stls.lti._shift_invert import ShiftInverted, infinite_point, middle

MOST_STATES = 800
_MOST_ENTRIES = 100_000_000  # in the basis: 0.8 GB
_MOST_SHIFTS = 80
_STRIDE = 100.0  # between real shifts
_MOST_DIRECTIONS = 6  # of the inputs, and of the outputs, at one shift
_SOLVES, _LONGEST_CHAIN, _SHORTEST_CHAIN = 16, 6, 3  # a factorisation costs some 30 solves
_DEPENDENT = 1e-11  # a direction with less than this left outside the basis is mostly rounding
_CONFIRMED = 1e-3  # a true pole moves by less than this share when the last solves are left out
_GRADED = 1e8  # a projected stiffness of this condition costs the slow modes half their digits
_NOISE = 10  # standard deviations of rounding that no further shift can remove
_CHEAP, _GROWTH, _MOST_AT_ONCE = 100, 1.4, 10  # states; the basis over the last assessed; shifts
_COMPARABLE = 100  # an error this far below the worst may go with that one's shift
_PATIENCE = 8  # assessments, within which the error must fall unless the basis grows


@dataclass(frozen=True)
class KrylovProjection:
    """A projected model, and an estimate of its relative error beyond rounding."""

    parts: ModelParts
    error: float
    worst: Array  # frequencies in radians, well apart, with the largest error first


class KrylovBasis:
    """A basis that grows until the projection is as accurate as asked, within `band`."""

    def __init__(self, model: Pencil, band: Band = EVERYWHERE, tick: Tick = no_tick) -> None:
        self._model, self._band, self._tick = model, band, tick
        degree = len(model.terms) - 1
        room = min(MOST_STATES // degree, max(_MOST_ENTRIES // model.size, 100), model.size)
        self._columns = np.empty((model.size, room), order="F")  # only what is used takes memory
        self._count = 0
        self._terms = [np.zeros((0, 0))] * len(model.terms)
        self._early: list[Array] = []  # the coordinates of all but each shift's last solves
        self._solves: list[DirectSolve] = []
        self._lowest = shift = model.fastest / 7.3
        if model.has_singular_mass:
            self._add(float(model.static.rates(np.array(infinite_point(model))).real), 2)
        while True:
            self._add(shift)
            self._lowest = shift
            slowest = self._poles().slowest
            if shift < 10 * slowest or shift < EPS * model.fastest:
                break
            shift = (
                max(shift / _STRIDE, 2 * slowest) if shift < _STRIDE * slowest else shift / _STRIDE
            )
        self._grade()
        self._found = self._assess()

    def _grade(self) -> None:
        """Turn a stiff model's basis so that its smooth shapes have columns of their own.

        As sums of rough columns, they would be lost in the rounding of the projected stiffness.
        """
        _, stiffnesses, shapes = np.linalg.svd(self._terms[0])
        if self._count and stiffnesses[0] > _GRADED * stiffnesses[-1]:
            self._basis[:] = self._basis @ shapes.T
            self._early = [shapes[:, : len(early)] @ early for early in self._early]
            self._terms = list(self._model.projected(self._basis).terms)

    def refined(self, target: float) -> KrylovProjection:
        """Add shifts until the error is below `target`, or as far as they help."""
        history: list[tuple[int, float]] = []
        while self._found.error > target and not self._is_exhausted(history):
            history.append((self._count, self._found.error))
            # An assessment costs the cube of the basis, so a large one grows by several shifts.
            enough = min(_GROWTH * self._count, self._columns.shape[1])
            for omega in self._found.worst:
                self._add(1j * omega, previous=self._found.parts)
                if self._count >= enough or self._count < _CHEAP:
                    break
            self._found = self._assess()
        return self._found

    def _is_exhausted(self, history: list[tuple[int, float]]) -> bool:
        if self._count == self._columns.shape[1] or len(self._solves) >= _MOST_SHIFTS:
            return True
        if len(history) < _PATIENCE:
            return False
        count, error = history[-_PATIENCE]
        return self._count < count + 2 * _PATIENCE and self._found.error > error / 2

    def _add(self, rate: complex, length: int = 0, previous: ModelParts | None = None) -> None:
        """Factorise at one shift, and add the solves. `previous` shows the wrong directions."""
        model = self._model
        try:
            solve, solver, right, left = model.solve(rate)
        except LinAlgError:  # the shift is a pole
            solve, solver, right, left = model.solve(rate := 1.01 * rate + 0.01 * abs(rate))
        self._solves.append(solve)
        if max(solve.response.shape) > _MOST_DIRECTIONS:
            missed = solve.response
            if previous is not None:
                missed = missed + model.static.D - previous.response(np.array([rate]))[0]
            outputs, _, inputs = np.linalg.svd(missed, full_matrices=False)
            right = right @ inputs[:_MOST_DIRECTIONS].conj().T
            left = left @ outputs[:, :_MOST_DIRECTIONS].conj()
        width = max(right.shape[1], left.shape[1])
        length = length or int(np.clip(_SOLVES // width, _SHORTEST_CHAIN, _LONGEST_CHAIN))
        slope, chains = model.slope(model.static.points(rate)), []
        for block, transposed in (right, False), (left, True):
            chain = [_complement(block, [])]
            while len(chain) < length and chain[-1].size:
                load = (slope.T if transposed else slope) @ chain[-1]
                chain.append(_complement(solver(load, transposed), chain))
            chains.append(chain)
        del solver  # the factors may be the largest thing in memory
        early = self._include([block for chain in chains for block in chain[: length - 1]])
        self._early.append(self._basis.T @ early)
        self._include([block for chain in chains for block in chain[length - 1 :]])
        self._tick()

    @property
    def _basis(self) -> Array:
        return self._columns[:, : self._count]

    def _include(self, blocks: list[Array]) -> Array:
        """Extend the basis and the projected terms to span these vectors; return them as real."""
        vectors = np.hstack([self._columns[:, :0], *blocks])
        if np.iscomplexobj(vectors):
            vectors = np.hstack([vectors.real, vectors.imag])
        old = self._count
        fresh = _complement(vectors, [self._basis], normalise=False)
        fresh = fresh[:, : self._columns.shape[1] - old]
        self._count += fresh.shape[1]
        self._columns[:, old : self._count] = fresh
        for power, term in enumerate(self._model.terms):
            below = (term.T @ fresh).T @ self._columns[:, :old]
            self._terms[power] = np.hstack(
                [np.vstack([self._terms[power], below]), self._basis.T @ (term @ fresh)]
            )
        return vectors

    def _projected(self) -> Pencil:
        model, basis = self._model, self._basis
        readouts = tuple(C @ basis for C in model.readouts)
        return Pencil(tuple(self._terms), basis.T @ model.B, readouts, model.static)

    def _poles(self) -> ShiftInverted:
        shift = middle(self._model, self._lowest)
        return ShiftInverted(self._projected(), shift, self._model, self._basis)

    def _assess(self) -> KrylovProjection:
        model, poles = self._model, self._poles()
        early = np.hstack([np.pad(x, ((0, self._count - len(x)), (0, 0))) for x in self._early])
        smaller = self._projected().projected(_complement(early, [], normalise=False))
        rough = ShiftInverted(smaller, middle(model, self._lowest), model)
        # Unless the model is dissipative, the projection has false unstable poles, which wander.
        # Their response is orthogonal to every stable one, so dropping them lowers the error.
        moves = np.abs(poles.rates[:, None] - rough.rates).min(axis=1, initial=np.inf)
        is_false = ~poles.is_stable & ~poles.at_zero & (moves > _CONFIRMED * np.abs(poles.rates))
        parts = poles.parts(without=is_false)

        band = EVERYWHERE if is_false.any() else self._band
        omega = resolving_frequencies(poles.rates[~poles.at_zero], model.static)
        edges = [edge for edge in band if 0 < edge < omega[-1]]
        omega = np.r_[omega[(band[0] < omega) & (omega < band[1])], edges or omega[-1:]]
        response = parts.response(1j * omega)
        gaps = sizes_of(response - response_at(rough.system, 1j * omega) - rough.system.D)
        errors = gaps / parts.scale(1j * omega, response - model.static.D, self._band)

        direct, noise = parts.mismatches(self._solves, model.static.D, self._band)
        rates = np.array([solve.rate for solve in self._solves], complex)
        # Rounding moves the poles by about the same distance at every frequency.
        lowest = np.argmin(np.abs(rates))
        drift = noise[lowest] * min(parts.distances(rates)[lowest], model.fastest)
        errors -= _NOISE * drift / np.maximum(parts.distances(1j * omega), EPS * omega)
        counts = (np.abs(rates) <= band[1]) & (np.abs(rates) >= band[0])
        errors = np.r_[errors, (direct - _NOISE * noise)[counts]]
        omega = np.r_[omega, np.minimum(np.abs(rates), omega[-1])[counts]]
        return KrylovProjection(parts, max(float(errors.max()), 0.0), _peaks(omega, errors))


def _peaks(omega: Array, errors: Array) -> Array:
    """Return the frequencies of the largest errors, so far apart that each needs its own shift."""
    ranking = np.argsort(omega)
    omega, errors = omega[ranking], errors[ranking]
    found: list[int] = []
    least = min(errors.max(), errors.max() / _COMPARABLE)
    while errors.max() >= least and len(found) < _MOST_AT_ONCE:
        found.append(index := int(np.argmax(errors)))
        errors[max(index - _LONGEST_CHAIN, 0) : index + _LONGEST_CHAIN + 1] = -np.inf
    return np.asarray(omega[found])


def _complement(vectors: Array, bases: list[Array], *, normalise: bool = True) -> Array:
    """Return orthonormal columns for what the vectors add to these orthonormal bases."""
    if normalise:
        lengths = np.linalg.norm(vectors, axis=0)
        vectors = vectors[:, lengths > 0] / lengths[lengths > 0]
    # The second pass removes what rounding left of the bases in the weak directions.
    for least in (_DEPENDENT, 0.5):
        for basis in bases:
            vectors = vectors - basis @ (basis.conj().T @ vectors)
        directions, strengths, _ = np.linalg.svd(vectors, full_matrices=False)
        vectors = directions[:, strengths > least]
    return vectors
