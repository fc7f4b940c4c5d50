"""Kernels in closed form: generalised total least squares, and weighted least squares.

If all rows of D have the covariance V, the cost is the trace of (Kᴴ V K)⁻¹ Kᴴ Dᴴ D K. The least
generalised singular vectors of D and a root of V minimise it (Van Huffel and Vandewalle, 1989).
"""

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.linalg._qr import triangular_factor
from sysid_stls.regression._problem import RegressionProblem, equilibrated, orthonormal

_TIE = 1e-14


def balanced_gtls(problem: RegressionProblem) -> Array:
    """Return the GTLS kernel of the balanced rows: the optimum if all Vᵢ are proportional."""
    return _gtls(problem, problem.triangle, problem.pooled_root)


def mean_gtls(problem: RegressionProblem) -> Array:
    """Return the paper's start, the GTLS kernel for the mean of the covariances."""
    root = problem.noise.pooled_root(np.ones(problem.rows))
    return _gtls(problem, triangular_factor([problem.data.T]), root)


def wls(problem: RegressionProblem) -> Array:
    """Return the kernel of least squares, with each row weighted by its noise in B."""
    width, steps = problem.width, problem.steps_in_x
    variances = np.broadcast_to(problem.noise.variances[-width:].sum(axis=0), problem.rows)
    factors = problem.balance
    if variances.any():
        factors = np.maximum(variances, variances[variances > 0].min()) ** -0.5
    triangle = triangular_factor([(problem.data * factors).T])
    particular = problem.space @ np.linalg.pinv(problem.space[-width:])
    fit = np.linalg.lstsq(triangle @ steps, triangle @ particular)[0]
    return orthonormal(particular - steps @ fit)


def _gtls(problem: RegressionProblem, triangle: Array, root: Array) -> Array:
    """Return the least generalised singular vectors of the data and the noise's root.

    They come from an orthonormal basis of the two stacked, so the root is never inverted.
    """
    width, space = problem.width, problem.space
    if not problem.unknowns:
        return space
    stacked, norms = equilibrated(triangle @ space, root @ space)
    basis, factor = np.linalg.qr(stacked)
    _, levels, right = np.linalg.svd(basis[: len(triangle)])
    if levels[-width] > np.sqrt(0.5):  # cosines crowd near 1, where their sines are well apart
        _, sines, right = np.linalg.svd(basis[len(triangle) :])
        levels, right = -sines[::-1], right[::-1]
    vectors = space @ (np.linalg.solve(factor, right.conj().T) / norms[:, None])
    excess = levels - levels[-width]
    if excess[-width - 1] > _TIE:
        return orthonormal(vectors[:, -width:])
    return _break_tie(problem, vectors[:, excess < -_TIE], vectors[:, np.abs(excess) <= _TIE])


def _break_tie(problem: RegressionProblem, needed: Array, tied: Array) -> Array:
    """Among equally good kernels, choose the one with the largest part in B, for the smallest X."""
    width, transform = problem.width, problem.transform
    vectors = np.hstack([needed, tied])
    basis, factor = np.linalg.qr(transform @ vectors)
    count = needed.shape[1]
    uncovered = np.linalg.qr(basis[-width:, :count], "complete")[0][:, count:]
    strongest = np.linalg.svd(uncovered.conj().T @ basis[-width:, count:])[2][: width - count]
    chosen = vectors @ np.linalg.inv(factor)[:, count:] @ strongest.conj().T
    return orthonormal(np.hstack([needed, chosen]))
