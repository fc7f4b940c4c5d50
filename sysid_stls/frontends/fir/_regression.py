"""The regression of one output on exact lagged inputs, whose matrix A is never formed.

Column j of A is a_j[t] = m[t] u[t - j], where m is 1 on the rows that are used and else 0. Delayed
by a sample it becomes column j + 1, but for the rows at which m changes. So for any stationary
noise covariance Σ, the matrix S = AᵀΣA has a low displacement rank (Kailath, Kung and Morf, J.
Math. Anal. Appl. 68, 1979):

    S[i + 1, j + 1] - S[i, j] = e_iᵀ Σ c_j + c_iᵀ Σ e_j,

with e_j[t] = (m[t] - m[t - 1]) u[t - 1 - j] and c_j[t] = (m[t] + m[t - 1]) u[t - 1 - j] / 2. The
first row is a correlation, and the rest take lags² operations for each end of a run of rows.

A symmetric matrix is held as its lower triangle, in Fortran order, so that LAPACK works in place.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft
from scipy.linalg import blas
from scipy.signal import fftconvolve, oaconvolve

from sysid_stls._checks import Array
from sysid_stls.linalg._correlation import lagged_products
from sysid_stls.stats._residuals import colouring

_CHUNK_ENTRIES = 1 << 19
_BLOCK = 256
# The noise's autocovariance is kept until it falls to this share of the variance, or for this long.
_NEGLIGIBLE_CORRELATION, _LONGEST_CORRELATION = 1e-6, 4096
_WHITE = np.ones(1)


@dataclass(frozen=True)
class LaggedRegression:
    """The rows [1, u[t], u[t - 1], ...], whose 1 is there only with an `offset`."""

    u: Array  # samples × inputs, finite
    used: Array  # m; false for the first lags - 1 samples
    lags: int
    offset: bool

    @property
    def unknowns(self) -> int:
        return self.offset + self.lags * self.u.shape[1]

    def times(self, coefficients: Array) -> Array:
        """Return the model's output at every sample, as if the inputs had been zero before."""
        taps = coefficients[self.offset :].reshape(self.lags, -1)
        response = oaconvolve(self.u, taps, axes=0)[: len(self.u)].sum(axis=1)
        return response + coefficients[: self.offset].sum()

    def adjoint_times(self, series: Array) -> Array:
        """Return Aᵀ series."""
        series = np.where(self.used, series, 0)
        products = lagged_products(series[:, None], self.u, self.lags - 1)
        return np.r_[[series.sum()][: self.offset], products.ravel()]

    def gram(self, autocovariance: Array = _WHITE) -> Array:
        """Return AᵀΣA, for a Σ whose rows are this sequence of odd length."""
        inputs, first = self.u.shape[1], self.offset + self.u.shape[1]
        gram = np.zeros((self.unknowns, self.unknowns), order="F")
        leading = [np.ones(len(self.u))] * self.offset + list(self.u.T)
        for index, column in enumerate(leading):
            spread = oaconvolve(column * self.used, autocovariance, "same")
            gram[index:, index] = self.adjoint_times(spread)[index:]
        self._add_displacement(gram, autocovariance)
        for index in range(first, self.unknowns):
            gram[index:, index] += gram[index - inputs : -inputs, index - inputs]
        return gram

    def _add_displacement(self, gram: Array, autocovariance: Array) -> None:
        if self.lags == 1:
            return
        reach, earlier = len(autocovariance) // 2, self.lags - 1
        padded = np.pad(self.used.astype(float), (reach + 1, reach + 1))
        steps = np.diff(padded)[reach:]
        means = sliding_window_view((padded[1:] + padded[:-1]) / 2, len(autocovariance))
        inputs = np.pad(self.u, ((reach + earlier, reach), (0, 0)))
        windows = sliding_window_view(inputs, earlier + 2 * reach, axis=0).mT
        ends = np.flatnonzero(steps)
        chunks = min(len(ends), 1 + len(ends) * windows[0].size // _CHUNK_ENTRIES)
        for chunk in np.array_split(ends, chunks):
            near, weights = windows[chunk], (means[chunk] * autocovariance)[:, ::-1, None]
            e = near[:, reach : reach + earlier] * steps[chunk, None, None]
            c = fftconvolve(near, weights, "valid", axes=1) if reach else near * weights
            front = ((0, 0), (self.offset + self.u.shape[1], 0))
            e, c = (np.pad(part[:, ::-1].reshape(len(chunk), -1), front).T for part in (e, c))
            blas.dsyr2k(1.0, e, c, beta=1.0, c=gram, lower=True, overwrite_c=True)


def autocovariance_of(whitening: Array) -> Array:
    """Return the two-sided autocovariance of the noise that this filter of one channel whitens."""
    power = np.abs(colouring(whitening, 4 * _LONGEST_CORRELATION)[:, 0, 0]) ** 2
    values = irfft(power)[:_LONGEST_CORRELATION]
    values = values[: np.flatnonzero(np.abs(values) > _NEGLIGIBLE_CORRELATION * values[0])[-1] + 1]
    return np.r_[values[:0:-1], values]


def symmetrised(lower: Array) -> Array:
    """Copy the lower triangle into the upper one, in place."""
    for start in range(0, len(lower), _BLOCK):
        own, later = slice(start, start + _BLOCK), slice(start + _BLOCK, None)
        lower[own, own] = np.tril(lower[own, own]) + np.tril(lower[own, own], -1).T
        lower[own, later] = lower[later, own].T
    return lower
