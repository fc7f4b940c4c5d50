"""Symmetric band matrices, held in LAPACK's lower form: ``band[d, j]`` is entry (j + d, j)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cho_solve_banded, lapack

from sysid_stls._checks import Array

_PANEL = 64
_CHUNK_ENTRIES = 1 << 20


def convolution_gram(taps: Array, used: Array) -> Array:
    """Return HᵀH for these rows of the full convolution matrix H.

    Column j of the band is the sum of h[s] h[s - d] over the lags s whose row j + s is used. Away
    from gaps those are the first or the last few lags, so the sum is a cumulative one.
    """
    length = len(taps)
    earlier = sliding_window_view(np.pad(taps, (length - 1, 0)), length)[:, ::-1]
    products, sums = taps[:, None] * earlier, np.zeros((2 * length + 2, length))
    for lag in range(length):  # quicker than cumsum along this axis
        np.add(sums[lag], products[lag], out=sums[lag + 1])
        np.add(sums[length + 1 + lag], products[-1 - lag], out=sums[length + 2 + lag])
    before, columns = np.r_[0, np.cumsum(used)], np.arange(len(used) - length + 1)
    counts = before[columns + length] - before[columns]
    are_first = before[columns + counts] - before[columns] == counts
    are_last = before[columns + length - counts] == before[columns]
    band = sums[np.where(are_first, counts, length + 1 + counts)]
    near_gaps, windows = np.flatnonzero(~(are_first | are_last)), sliding_window_view(used, length)
    for chunk in np.array_split(near_gaps, 1 + len(near_gaps) * length // _CHUNK_ENTRIES):
        band[chunk] = windows[chunk].astype(float) @ products
    return band.T


def run_ends(taps: Array, used: Array) -> tuple[Array, Array]:
    """Return G and the signs J for which HᵀH = N has N[1:, 1:] - N[:-1, :-1] = G J Gᵀ."""
    changes = np.diff(used.astype(int))
    rows, columns = np.flatnonzero(changes), np.arange(len(used) - len(taps))
    lags = (rows - columns[:, None]).clip(-1, len(taps))
    return np.append(taps, 0)[lags], changes[rows]


def inverse_generators(root: Array, G: Array, signs: Array) -> tuple[Array, Array]:
    """Return X and Y such that N⁻¹[i, j] - N⁻¹[i - 1, j - 1] = X[i] · Y[j], with zeros outside.

    Let A = N[1:, 1:] and B = N[:-1, :-1]. Their inverses are N⁻¹ less the outer product of its
    first or its last column, and A - B = G J Gᵀ gives A⁻¹ - B⁻¹ = -A⁻¹ G J Gᵀ B⁻¹ (Kailath, Kung
    and Morf, J. Math. Anal. Appl. 68, 1979).
    """
    size, rank = root.shape[1], len(signs)
    right = np.zeros((size, 2 + 2 * rank))
    right[0, 0] = right[-1, 1] = 1
    right[1:, 2 : 2 + rank] = right[:-1, 2 + rank :] = G
    solved = cho_solve_banded((root, True), right, check_finite=False)
    first, last, by_a, by_b = np.split(solved, [1, 2, 2 + rank], axis=1)
    by_a, by_b = by_a - first * by_a[0] / first[0], by_b - last * by_b[-1] / last[-1]
    first, by_a = (np.pad(part, ((0, 1), (0, 0))) for part in (first, by_a))
    last, by_b = (np.pad(part, ((1, 0), (0, 0))) for part in (last, by_b))
    left = np.hstack([first / first[0], -last / last[-1], -by_a * signs])
    return left, np.hstack([first, last, by_b])


def inverse_band(root: Array, depth: int) -> Array:
    """Return the first `depth` diagonals of N⁻¹, from the band of N's Cholesky factor.

    This is Takahashi's recurrence, a panel of columns at a time from the last. If the factor has D
    on the panel's diagonal and E below it, and P is the inverse's block on the rows of E, then the
    inverse has -P E D⁻¹ below the panel, and D⁻ᵀ (I + Eᵀ P E) D⁻¹ on its diagonal.
    """
    height, size = root.shape
    span = -(-max(height - 1, 1) // _PANEL) * _PANEL
    # Row and column i of P are held at i modulo the span, so that P is never moved.
    later, band = np.zeros((span, span)), np.empty((depth, size))
    for start in reversed(range(0, size, _PANEL)):
        width, place = min(_PANEL, size - start), start % span
        # Reading rows back one entry shorter than they were written skews the band into place.
        rows = np.zeros((_PANEL, span + _PANEL + 1))
        rows[:width, :height], rows[width:, 0] = root[:, start : start + width].T, 1
        panel = rows.ravel()[:-_PANEL].reshape(_PANEL, -1).T
        panel[size - start :, :width] = 0
        inverse = lapack.dtrtri(panel[:_PANEL], lower=True)[0]
        reach = np.roll(panel[_PANEL:] @ inverse, place + _PANEL, axis=0)
        below = -(later @ reach)
        own = inverse.T @ inverse - reach.T @ below
        # The recurrence takes P as symmetric, and would amplify any other part.
        own = (own + own.T) / 2
        near = np.vstack([own, below[(place + _PANEL) % span :][:depth]])
        for lag in range(depth):
            band[lag, start : start + width] = near.diagonal(-lag)[:width]
        slot = slice(place, place + _PANEL)
        below[slot] = own
        later[:, slot], later[slot] = below, below.T
    return band
