"""Banded Cholesky factorisation of Γ (Markovsky, Van Huffel and Pintelon, 2005, section 5).

Where Γ is block-Toeplitz, the columns of its factor converge. We factor until they have settled
and repeat the last, so the factor's time and memory do not grow with the record.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import LinAlgError, get_lapack_funcs

from sysid_stls._checks import Array
from sysid_stls.core.kernel._factorisation import Projection, RowSource
from sysid_stls.core.kernel._structured_matrix import StructuredMatrix

_FIRST_ROWS = 128
_SETTLED = 1e-13
_CHUNK_EQUATIONS = 4096


class BandedCholesky:
    """Γ = L Lᴴ, with L held in chunks of LAPACK's lower band form; the last chunk repeats.

    A stationary record's factor also serves every shorter record with the same noise.
    """

    def __init__(self, record: StructuredMatrix, kernel: Array) -> None:
        self._kernel = kernel
        self._width = width = kernel.shape[1]
        lags = max(signal.lags for signal in record.signals if signal.variances.any())
        self._chunk_rows = max(2 * lags, _CHUNK_EQUATIONS // width)
        chunk = self._chunk_rows * width
        if record.is_stationary:
            band = _settled_factor(_gamma_columns(record, kernel, lags, 1), record.rows, chunk)
        else:
            band = _factor(_gamma_columns(record, kernel, lags, record.rows))
        self._bands = [band[:, start : start + chunk] for start in range(0, band.shape[1], chunk)]
        self._corners = [_corner(part) for part in self._bands if part.shape[1] == chunk]

    def project(self, record: StructuredMatrix) -> Projection:
        residual = record.times(self._kernel)
        whitened = list(self.whiten(lambda a, b: residual[a:b].reshape(-1, 1), record.rows))
        cost = float(sum(np.vdot(part, part).real for part in whitened))
        multipliers = self._solve_adjoint(whitened).reshape(residual.shape)
        corrections = record.spread(self._kernel, multipliers)
        # If L Lᴴ = Γ + E, the two costs differ by yᴴEy, which is the first-order error of each.
        error = abs(record.inner(corrections, corrections) - cost)
        return Projection(cost, error, multipliers, corrections)

    def whiten(self, source: RowSource, rows: int) -> Iterator[Array]:
        solved = None
        for index, start in enumerate(range(0, rows, self._chunk_rows)):
            right = np.array(source(start, min(start + self._chunk_rows, rows)), order="F")
            if solved is not None:
                corner = self._corners[min(index, len(self._corners)) - 1]
                right[: len(corner)] -= corner[: len(right)] @ solved[len(solved) - len(corner) :]
            solved = self._solve_chunk(index, right, "N")
            yield solved

    def _solve_adjoint(self, chunks: list[Array]) -> Array:
        """Solve Lᴴ y = f, overwriting the chunks of f."""
        for index in reversed(range(len(chunks))):
            right = chunks[index]
            if index + 1 < len(chunks):
                corner = self._corners[min(index, len(self._corners) - 1)]
                later = chunks[index + 1][: len(corner)]
                right[len(right) - len(corner) :] -= corner[: len(later)].conj().T @ later
            chunks[index] = self._solve_chunk(index, right, "C")
        return np.concatenate(chunks)

    def _solve_chunk(self, index: int, right: Array, transpose: str) -> Array:
        band = self._bands[min(index, len(self._bands) - 1)][:, : len(right)]
        solve = get_lapack_funcs("tbtrs", (band, right))
        return solve(band, right, uplo="L", trans=transpose, overwrite_b=True)[0]


def _gamma_columns(record: StructuredMatrix, kernel: Array, lags: int, rows: int) -> Array:
    """Return the first `rows` block columns of Γ in lower band form; (3.6) with variances."""
    width = kernel.shape[1]
    below = np.zeros((rows, lags + 1, width, width), kernel.dtype)  # Γ[t + k, t]
    for signal, taps in zip(record.signals, record.taps(kernel), strict=True):
        if not signal.variances.any():
            continue
        variances = np.broadcast_to(signal.variances, signal.values.shape)
        for lag in range(signal.lags):
            # Sample t + lag meets tap `lag` in row t, and tap `lag - k` in row t + k.
            products = np.einsum("kci,cj->ckij", taps[lag::-1], taps[lag].conj())
            terms = variances[lag : lag + rows] @ products.reshape(signal.channels, -1)
            below[:, : lag + 1] += terms.reshape(rows, lag + 1, width, width)
    stacked = below.reshape(rows, -1, width)
    band = np.stack([stacked[:, j : j + lags * width, j] for j in range(width)], axis=1)
    return band.reshape(rows * width, -1).T


def _factor(band: Array) -> Array:
    factor, info = get_lapack_funcs("pbtrf", (band,))(band, lower=True, overwrite_ab=True)
    if info:
        raise LinAlgError("Γ is not positive definite in floating point")
    return factor


def _repeat(block_column: Array, times: int) -> Array:
    return np.tile(block_column.T, (times, 1)).T


def _settled_factor(block_column: Array, rows: int, chunk: int) -> Array:
    """Factor a block-Toeplitz Γ in full, or up to a last chunk in which nothing changes."""
    height, width = block_column.shape
    lags = height // width
    tried = _FIRST_ROWS + 3 * lags
    while 6 * tried < rows:
        # The last block columns are cut short by the matrix's end.
        head = _factor(_repeat(block_column, tried))[:, : (tried - lags) * width]
        last, earlier = head[:, -width:], head[:, (tried // 2) * width :][:, :width]
        if (np.abs(last - earlier) <= _SETTLED * np.abs(last).max(axis=0)).all():
            repeats = (-head.shape[1] % chunk + chunk) // width
            return np.vstack([head.T, _repeat(last, repeats).T]).T
        tried *= 4
    return _factor(_repeat(block_column, rows))


def _corner(band: Array) -> Array:
    """Return the triangle of L that links a chunk's last unknowns to the next chunk."""
    reach = len(band) - 1
    column = np.arange(reach)
    depth = reach + column[:, None] - column
    return np.where(depth <= reach, band[np.minimum(depth, reach), column - reach], 0)
