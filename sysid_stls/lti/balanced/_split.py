"""Splitting a model into its stable part, in Schur form, and the part that must be kept."""

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.core.h2._triangular import graded_schur, triangularise
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._state_space import StateSpace

# A pole is marginal if a change of this share of ‖A‖ can put it on the edge of stability.
_MARGIN = 10 * EPS
# The rounding that a model's poles may carry from earlier work, as a share of the fastest.
_INHERITED = 1e3 * EPS
_MOST_REPEATS = 6
_HIDDEN = 1e-10
_SAME_RESPONSE = 1e-8


def schur_form(system: StateSpace) -> tuple[StateSpace, list[slice]]:
    """Return the model with A in real Schur form, and the groups of states that form loops.

    Only states in one loop are mixed, so the units of one subsystem cannot spoil another.
    """
    if not system.order:
        return system, []
    # SciPy numbers the groups so that each one depends only on those with lower numbers.
    groups = scipy.sparse.csgraph.connected_components(system.A != 0, connection="strong")[1]
    system = system.part(np.argsort(-groups, kind="stable"))
    stops = np.cumsum(np.bincount(groups)[::-1])
    loops = list(map(slice, [0, *stops], stops))
    A, _, _, scales, _ = scipy.linalg.lapack.dgebal(system.A, scale=1, permute=0)
    B, C = system.B / scales[:, None], system.C * scales
    for loop in loops:
        if loop.stop - loop.start > 1:
            block, _, _, scales, _ = scipy.linalg.lapack.dgebal(A[loop, loop], scale=1, permute=0)
            triangle, basis = graded_schur(block)
            left, right = basis.T / scales, scales[:, None] * basis
            A[loop], B[loop] = left @ A[loop], left @ B[loop]
            A[:, loop], C[:, loop] = A[:, loop] @ right, C[:, loop] @ right
            A[loop, loop] = triangle
    return replace(system, A=A, B=B, C=C), loops


def split_stable(system: StateSpace) -> tuple[StateSpace, StateSpace]:
    """Return the stable part, with D, and the rest: unstable, integrating and undamped poles."""
    system, loops = schur_form(system)
    stable = stable_states(system, loops)
    count = int(stable.sum())
    head, tail = slice(count), slice(count, None)
    if 0 < count < system.order:
        A, basis, *_, info = scipy.linalg.lapack.dtrsen(
            stable, system.A, np.eye(system.order), job="N"
        )
        link, scale, clash = scipy.linalg.lapack.dtrsyl(
            A[head, head], A[tail, tail], -A[head, tail], isgn=-1
        )
        if info or clash:
            raise InputError(
                "the stable poles of system cannot be told from the others in double precision; "
                "give its integrators and undamped modes as a separate model."
            )
        B, C, A[head, tail] = basis.T @ system.B, system.C @ basis, 0
        B[head] -= link @ B[tail] / scale
        C[:, tail] += C[:, head] @ link / scale
        system = replace(system, A=A, B=B, C=C)
    return system.part(head), _without_hidden(replace(system.part(tail), D=0 * system.D), system)


def stable_states(system: StateSpace, loops: list[slice]) -> Array:
    """Return which states of a Schur form are stable by more than rounding errors."""
    triangle = triangularise(system.A)[0]
    poles = triangle.diagonal()
    if system.is_discrete:
        edges, margins, fastest = np.exp(1j * np.angle(poles)), 1 - np.abs(poles), 1.0
    else:
        edges, margins, fastest = 1j * poles.imag, -poles.real, np.abs(poles).max(initial=0)
    stable = margins > _INHERITED * fastest
    for loop in loops:
        block = triangle[loop, loop]
        if len(block) > 1 and stable[loop].any():
            noise = _MARGIN * np.linalg.norm(block)
            doubtful = stable[loop] & ~(margins[loop] > noise * _conditions(block))
            for state in loop.start + np.flatnonzero(doubtful):
                stable[state] = not _can_move(block, poles[state], edges[state], noise)
    # Earlier rounding scatters a repeated integrator to both sides of the edge, and the model may
    # since have been made triangular, as our own results are.
    for state in np.flatnonzero((margins < 0) & (margins > -0.01 * fastest)):
        nearest = np.argsort(np.abs(poles - poles[state]))
        for cluster in (nearest[:count] for count in range(2, _MOST_REPEATS + 1)):
            if stable[cluster].any() and _is_one_pole(poles[cluster] / fastest, system.is_discrete):
                stable[cluster] = False
    first = np.flatnonzero(system.A.diagonal(-1))
    stable[first] = stable[first + 1] = stable[first] & stable[first + 1]
    return stable


def _is_one_pole(cluster: Array, is_discrete: bool) -> bool:
    """Whether poles have, to rounding error, the polynomial of one repeated pole on the edge."""
    centre = cluster.mean()
    edge = np.exp(1j * np.angle(centre)) if is_discrete else 1j * centre.imag
    return bool(np.abs(np.poly(cluster - edge)[1:]).max() < _INHERITED)


def _conditions(triangle: Array) -> Array:
    """Return the condition number of each eigenvalue on the diagonal."""
    vectors = np.triu(np.linalg.eig(triangle)[1])
    inverse, singular = scipy.linalg.lapack.ztrtri(vectors)
    with np.errstate(all="ignore"):
        return np.full(len(vectors), np.inf) if singular else np.linalg.norm(inverse, axis=1)


def _can_move(triangle: Array, pole: complex, edge: complex, noise: float) -> bool:
    """Whether a change of size `noise` can put a pole at the edge, and at points on the way.

    The condition number alone overstates how far a repeated pole can move.
    """
    way = edge + np.array([0, 0.29, 0.62]) * (pole - edge)
    return all(_is_near_pole(triangle, point, noise) for point in way)


def _is_near_pole(triangle: Array, point: complex, noise: float) -> bool:
    """Whether ``triangle - point`` is within `noise` of singular, by inverse iteration."""
    shifted = np.array(triangle, order="F")
    shifted[np.diag_indices_from(shifted)] -= point
    vector = np.exp(1j * np.arange(len(shifted)) ** 2) / np.sqrt(len(shifted))
    for transpose in (0, 2):
        vector, singular = scipy.linalg.lapack.ztrtrs(shifted, vector, trans=transpose)
        growth = scipy.linalg.blas.dznrm2(vector)
        if singular or not growth * noise < 1:
            return True
        vector /= growth
    return False


def _without_hidden(kept: StateSpace, whole: StateSpace) -> StateSpace:
    """Drop the states that are not reached or not seen, if the response confirms it."""
    if not kept.order:
        return kept
    smaller = _reached(_reached(kept, whole).transposed(), whole.transposed()).transposed()
    if smaller.order == kept.order:
        return kept
    poles = np.linalg.eigvals(whole.A)
    for pole in np.linalg.eigvals(kept.A):
        gaps = np.abs(poles - pole)
        distinct = gaps[gaps > 1e-6 * (np.linalg.norm(kept.A) + _HIDDEN * np.linalg.norm(whole.A))]
        reach = distinct.min() if len(distinct) else np.linalg.norm(whole.A) or 1.0
        point = pole + (0.3 + 0.2j) * reach
        before, after, total = (
            part.C @ np.linalg.solve(point * np.eye(part.order) - part.A, part.B)
            for part in (kept, smaller, whole)
        )
        size = np.minimum.outer(np.abs(total).max(axis=1), np.abs(total).max(axis=0))
        if (np.abs(before - after) > _SAME_RESPONSE * size).any():
            return kept
    return smaller


def _reached(system: StateSpace, whole: StateSpace) -> StateSpace:
    """Return the part that the inputs reach, by the orthogonal staircase."""
    sizes = np.linalg.norm(whole.B, axis=0)
    basis, fresh = np.zeros((system.order, 0)), system.B / np.where(sizes > 0, sizes, 1)
    while fresh.size and basis.shape[1] < system.order:
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, strengths, _ = np.linalg.svd(fresh, full_matrices=False)
        directions = directions[:, strengths > _HIDDEN]
        basis = np.hstack([basis, directions])
        fresh = system.A @ directions / (np.linalg.norm(whole.A) or 1.0)
    return system if basis.shape[1] >= system.order else system.projected(basis.T, basis)
