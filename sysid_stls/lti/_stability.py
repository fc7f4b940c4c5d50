"""Stability: of a model fitted to data, and of one that is given.

A fit is kept within `stable_radius`, unless `instability_is_evident`. That is a likelihood-ratio
test of the bound on the poles, whose statistic is about χ² with one degree of freedom.

A given model has no noise, so the only doubt is rounding. A pole is stable if no perturbation of
A at that level moves it to the boundary. The eigenvalue's condition number settles most poles, and
the pseudospectrum the rest (Trefethen and Embree, Spectra and Pseudospectra, 2005).
"""

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.linalg._gramians import triangularise
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._schur import schur_form
from sysid_stls.lti._state_space import StateSpace

# χ² with one degree of freedom at levels of 0.05 % and 5 %, rounded. A rough model leaves more
# than chance does, so the second applies only if stability also costs a large share of the fit.
_EVIDENT, _EVIDENT_IF_COSTLY = 12, 4
_COSTLY = 1.25
# A pole is marginal if a change of this share of ‖A‖ can put it on the edge of stability.
_MARGIN = 10 * EPS
# The rounding that a model's poles may carry from earlier work, as a share of the fastest.
_INHERITED = 1e3 * EPS
_MOST_REPEATS = 6


def stable_radius(samples: int) -> float:
    """Return a radius below 1 at which a pole still acts as an integrator over the record."""
    return 1 - min(1e-6, 0.01 / samples)


def instability_is_evident(evidence: float, cost_ratio: float = 1) -> bool:
    """Whether an unstable fit beats the best stable one by more than chance explains.

    `evidence` is the stable fit's extra cost in noise variances, and `cost_ratio` is its cost over
    the unstable one's.
    """
    return bool(evidence > (_EVIDENT_IF_COSTLY if cost_ratio > _COSTLY else _EVIDENT))


def is_stable(system: StateSpace) -> bool:
    """Whether every pole is stable by more than rounding errors."""
    return bool(stable_states(*schur_form(system)).all())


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
            if stable[cluster].any() and is_one_pole(poles[cluster] / fastest, system.is_discrete):
                stable[cluster] = False
    first = np.flatnonzero(system.A.diagonal(-1))
    stable[first] = stable[first + 1] = stable[first] & stable[first + 1]
    return stable


def is_one_pole(cluster: Array, is_discrete: bool) -> bool:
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
