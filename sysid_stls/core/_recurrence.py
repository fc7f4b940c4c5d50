"""A Hankel or Toeplitz matrix of rank r with more than r + 1 columns.

Its rank is r when its signal obeys a recurrence of order r, however many columns it has (Heinig
and Rost, Algebraic Methods for Toeplitz-like Matrices and Operators, 1984). So the problem is
solved with r + 1 columns, where the recurrence is x. Each later column of B is one more step of
that recurrence, so X = [x, M x, M² x, ...] for the companion matrix M whose last column is x.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sysid_stls._checks import Array
from sysid_stls.stats._covariance import mapped_covariance


def extended_solution(x: Array, covariance: Array, width: int) -> tuple[Array, Array]:
    """Return X with `width` columns, and the covariance of ``X.ravel()``, from those of x."""
    identity = np.eye(len(x))
    companion = np.hstack([identity[:, 1:], x])
    columns, slopes = [x[:, 0]], [identity]
    while len(columns) < width:
        slopes.append(companion @ slopes[-1] + columns[-1][-1] * identity)
        columns.append(companion @ columns[-1])
    sensitivity = np.stack(slopes, axis=1).reshape(-1, len(x))
    return np.transpose(columns), mapped_covariance(sensitivity, covariance)


def extended_matrix(matrix: Array, columns: int, block_rows: int, *, is_toeplitz: bool) -> Array:
    """Return the matrix of the same signals with more columns, and so fewer rows."""
    order = slice(None, None, -1 if is_toeplitz else 1)
    blocks = matrix[:, order].reshape(-1, block_rows, matrix.shape[1])
    signals = np.vstack([blocks[:, :, 0], blocks[-1, :, 1:].T])
    return np.array(sliding_window_view(signals, columns, axis=0).reshape(-1, columns)[:, order])
