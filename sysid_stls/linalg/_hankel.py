"""The leading part of a block-Hankel matrix's SVD, without forming the matrix.

Block (i, j) of H is h[i + j], so H v is a correlation of h with v, which the FFT does in
O(N log N). Subspace iteration from a random block needs only such products (Halko, Martinsson and
Tropp, SIAM Review 53, 2011, algorithm 4.4): with Q an orthonormal basis of (H Hᴴ)^q H Ω, the SVD
of the small matrix Qᴴ H gives that of H.
"""

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from sysid_stls._checks import Array

_DENSE_ROWS = 3  # for each vector wanted; up to this, a dense SVD is as quick, and exact


def hankel_svd(
    blocks: Array, rows: int, count: int, *, power_steps: int, centred: bool = False
) -> tuple[Array, Array]:
    """Return up to `count` left singular vectors and values, of which the last few are rough.

    `blocks` is samples × height × width, real or complex, and H has `rows` block rows. If
    `centred`, the mean block column is taken out of H, which removes a constant from h.
    """
    samples, height, width = blocks.shape
    columns = samples + 1 - rows

    def centre(by_column: Array) -> Array:
        return by_column - by_column.mean(axis=0) if centred else by_column

    if rows * height <= _DENSE_ROWS * count:
        windows = centre(sliding_window_view(blocks, rows, axis=0))
        matrix = windows.transpose(3, 1, 0, 2).reshape(rows * height, -1)
        left, values, _ = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        return left[:, :count], values[:count]

    is_real = not np.iscomplexobj(blocks)
    size = scipy.fft.next_fast_len(samples, real=is_real)
    fft, inverse = (scipy.fft.rfft, scipy.fft.irfft) if is_real else (scipy.fft.fft, scipy.fft.ifft)
    spectrum = fft(blocks, size, axis=0)

    def correlate(spectrum: Array, vectors: Array) -> Array:
        """Return the sum over j of h[i + j] conj(vectors[j]), by block i."""
        products = spectrum @ fft(vectors, size, axis=0).conj()
        return inverse(products, size, axis=0)[: samples + 1 - len(vectors)]

    def orthonormal(by_block: Array) -> tuple[Array, Array]:
        flat = by_block.reshape(-1, by_block.shape[2])
        basis, triangle = scipy.linalg.qr(flat, mode="economic", check_finite=False)
        return basis.reshape(*by_block.shape[:2], -1), triangle

    right = np.random.default_rng(0).standard_normal((columns, width, count))  # results repeat
    for _ in range(power_steps + 1):
        left = orthonormal(correlate(spectrum, centre(right)))[0]
        right, triangle = orthonormal(centre(correlate(spectrum.mT, left)))
    turn, values, _ = np.linalg.svd(triangle.T, full_matrices=False)
    return left.reshape(rows * height, -1) @ turn, values
