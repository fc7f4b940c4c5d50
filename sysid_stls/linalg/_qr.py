"""The triangular factor of a tall matrix, a block of rows at a time."""

from collections.abc import Iterable

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array

EPS = float(np.finfo(float).eps)


def triangular_factor(blocks: Iterable[Array]) -> Array:
    """Return the square R of a QR factorisation of the matrix whose rows are `blocks`."""
    triangle = None
    for block in blocks:
        if triangle is None:
            triangle = np.zeros((block.shape[1], block.shape[1]), block.dtype)
        stacked = np.empty((len(triangle) + len(block), len(triangle)), block.dtype, order="F")
        stacked[: len(triangle)], stacked[len(triangle) :] = triangle, block
        # The recursive geqrt is several times faster than geqrf on tall, thin matrices.
        factor = scipy.linalg.get_lapack_funcs("geqrt", (stacked,))
        triangle = np.triu(factor(min(32, len(triangle)), stacked, True)[0][: len(triangle)])
    if triangle is None:
        raise ValueError("there are no rows to factorise")
    return triangle
