"""The principal logarithm of a matrix, by inverse scaling and squaring.

Square roots of the Schur form T are taken until T = I + X is near the identity, and then
log(I + X) = ∫₀¹ X (I + t X)⁻¹ dt is summed by Gauss-Legendre quadrature, which is its Padé
approximant (Higham, Functions of Matrices, 2008, chapter 11).

SciPy's `logm` warns of errors that are far too small to matter to a fitted model, and its warning
cannot be held back without changing the filters of the whole process.
"""

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array

# With ‖X‖ below 0.25, eight nodes are exact to double precision.
_NEAR_IDENTITY = 0.25
_NODES = 8
# Each root halves the logarithm, so more would leave none of its digits.
_MOST_ROOTS = 60


def logarithm(matrix: Array) -> Array:
    """Return the logarithm of a real matrix that has no eigenvalue on the closed negative axis."""
    balanced, (scale, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    T, Z = scipy.linalg.schur(balanced, output="complex")
    identity, roots, eigenvalues = np.eye(len(T)), 0, T.diagonal()
    while np.linalg.norm(T - identity, 1) > _NEAR_IDENTITY and roots < _MOST_ROOTS:
        T, roots = _triangular_root(T), roots + 1
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    X = T - identity
    terms = [scipy.linalg.solve_triangular(identity + (node + 1) / 2 * X, X) for node in nodes]
    log = 2.0 ** (roots - 1) * np.tensordot(weights, terms, 1)
    np.fill_diagonal(log, np.log(eigenvalues))  # T − I has cancelled some of their digits
    return np.asarray(scale[:, None] * (Z @ log @ Z.conj().T).real / scale)


def _triangular_root(T: Array) -> Array:
    """Solve U² = T column by column."""
    U = np.diag(np.sqrt(T.diagonal()))
    for j in range(1, len(T)):
        U[:j, j] = scipy.linalg.solve_triangular(U[:j, :j] + U[j, j] * np.eye(j), T[:j, j])
    return U
