"""A model in real Schur form, on which stability, Gramians and responses are computed."""

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph

from sysid_stls._checks import Array
from sysid_stls.linalg._gramians import TriangularSystem, graded_schur, triangularise
from sysid_stls.lti._state_space import StateSpace

_CHUNK_ENTRIES = 1 << 19
_BLOCK = 24  # rows, within which the substitution goes one by one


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


def schur_poles(system: StateSpace) -> Array:
    """Return each state's pole, for a model in real Schur form."""
    return np.array(triangularise(system.A)[0].diagonal())


def frequency_response(
    model: StateSpace, omega: Array, rows: list[int], columns: list[int]
) -> Array:
    """Return these outputs' response to these inputs at `omega` in radians."""
    D = model.D[np.ix_(rows, columns)]
    chosen = replace(model, B=model.B[:, columns], C=model.C[rows], D=D)
    return np.asarray(response_at(chosen, 1j * omega) + D)


def response_at(model: StateSpace, rates: Array) -> Array:
    """Return the response, less D, at complex frequencies in radians (Laub, 1981)."""
    if model.B.shape[1] > len(model.C):
        return response_at(model.transposed(), rates).mT
    response = np.zeros((len(rates), *model.D.shape), complex)
    if not model.order:
        return response
    below = model.A.diagonal(-1) != 0
    if np.tril(model.A, -2).any() or (below[1:] & below[:-1]).any():
        model = schur_form(model)[0]
    form = TriangularSystem.from_schur(model.A, model.B, model.C)
    points, chunk = model.points(rates), max(_CHUNK_ENTRIES // max(form.B.size, 1), 1)
    for start in range(0, len(points), chunk):
        states = _solve_shifted(form.A, form.B, points[start : start + chunk])
        response[start : start + chunk] = np.tensordot(form.C, states, 1).swapaxes(0, 1)
    return response


def _solve_shifted(triangle: Array, B: Array, points: Array) -> Array:
    """Return (point - triangle)⁻¹ B as states × points × inputs, by one back substitution."""
    gaps = points - triangle.diagonal()[:, None]
    gaps = np.repeat(np.where(gaps == 0, 1e-16 * points, gaps), B.shape[1], axis=1)
    states = np.tile(B + 0j, len(points))
    for stop in range(len(B), 0, -_BLOCK):
        start = max(stop - _BLOCK, 0)
        states[start:stop] += triangle[start:stop, stop:] @ states[stop:]
        for row in range(stop - 1, start - 1, -1):
            states[row] += triangle[row, row + 1 : stop] @ states[row + 1 : stop]
            np.divide(states[row], gaps[row], out=states[row], where=gaps[row] != 0)
    return states.reshape(len(B), len(points), B.shape[1])
