"""Subspace and kernel estimates of A and C, from the triangular factor of a block-Hankel matrix.

The factor comes from the signals' correlations where noise makes that safe, and otherwise from a QR
factorisation, a chunk of rows at a time. So memory is linear in the record's length.

A horizon of some samples says little about a pole near 1. So the delay 1/z can be replaced by
the all-pass (1/z - a) / (1 - a/z). That keeps the order, moves a pole at a to 0, and stretches
the horizon by (1 + a) / (1 - a).
See Van Overschee and De Moor, Subspace Identification for Linear Systems (1996).
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack

from sysid_stls._checks import Array
from sysid_stls.linalg._correlation import lagged_products
from sysid_stls.linalg._qr import triangular_factor
from sysid_stls.linalg._recursion import simulate

_CHUNK_ROWS = 2048
_RIDGE = 1e-10  # of the largest entry: above rounding, and below any measured noise
_GRAM_LIMIT = 1e-10  # a reciprocal condition number that leaves the factor six digits
_ROUGH_RIDGE = 1e-13  # just enough for the Cholesky factor to exist
_LONGEST_HORIZON = 1000  # the factor then takes minutes


def longest_horizon(lengths: Sequence[int], channels: int) -> int:
    """Return the longest horizon at which the Hankel matrix has no fewer rows than columns."""
    horizon = 0
    while sum(max(n - 2 * horizon - 2, 0) for n in lengths) >= 2 * (horizon + 1) * channels:
        horizon += 1
        if horizon >= _LONGEST_HORIZON:
            break
    return horizon


def shortest_horizon(order: int, outputs: int) -> int:
    """Return the shortest horizon that can show `order` states."""
    return -(-order // outputs) + 1


class HankelData:
    """The triangular factor of 2 · horizon lags of records, each samples × (inputs, outputs).

    A `rough` factor is always quick, and misses what is a million times weaker than the signals.
    """

    def __init__(
        self,
        records: Sequence[Array],
        inputs: int,
        horizon: int,
        *,
        warp: float = 0.0,
        remove_constant: bool = True,
        rough: bool = False,
    ) -> None:
        self.horizon, self._inputs, self._warp = horizon, inputs, warp
        channels, lags = records[0].shape[1], 2 * horizon
        self._columns = np.arange(lags * channels).reshape(lags, channels)
        self._outputs, kept = channels - inputs, lags * channels
        records = [record for record in records if len(record) >= lags]
        triangle = None
        if not warp:
            gram = np.asarray(
                sum(_centred_gram(record, lags, remove_constant) for record in records)
            )
            triangle = _by_cholesky(gram, rough=rough)
        if triangle is None:
            triangle = triangular_factor(
                triangular_factor(_rows(record, lags, warp, remove_constant))[-kept:, -kept:]
                for record in records
            )
        self._triangle = triangle

    def _factor(self, *columns: Array) -> Array:
        """Factorise some of the columns; a small ridge keeps a poor input from breaking it."""
        chosen = self._triangle[:, np.concatenate([part.ravel() for part in columns])]
        ridge = _RIDGE * (np.abs(chosen).max() or 1.0) * np.eye(chosen.shape[1])
        return triangular_factor([np.vstack([chosen, ridge])])

    def subspace(self, horizon: int, *, oblique: bool) -> tuple[Array, Array]:
        """Return the directions of the extended observability matrix, and their singular values.

        N4SID takes them from the oblique projection of future outputs on the past, along future
        inputs (Van Overschee and De Moor). MOESP first removes the future inputs from the past.
        """
        past, future = self._columns[:horizon], self._columns[horizon : 2 * horizon]
        u_future, y_future = future[:, : self._inputs], future[:, self._inputs :]
        triangle = self._factor(u_future, past, y_future)
        first, last = u_future.size, u_future.size + past.size
        projection = triangle[first:last, last:]
        if oblique:
            weights = np.linalg.solve(triangle[first:last, first:last], projection)
            projection = triangle[:last, first:last] @ weights
        return np.linalg.svd(projection.T, full_matrices=False)[:2]

    def dynamics(self, directions: Array, order: int) -> tuple[Array, Array]:
        """Return A and C from the shift invariance of the leading directions."""
        basis, outputs = directions[:, :order], self._outputs
        return self._unwarp(np.linalg.lstsq(basis[:-outputs], basis[outputs:])[0]), basis[:outputs]

    def kernel_dynamics(self, lag: int, *, total: bool) -> tuple[Array, Array]:
        """Return A and C of order lag · outputs, from a total or ordinary least-squares kernel."""
        columns, outputs = self._columns[: lag + 1], self._outputs
        u, y = columns[:, : self._inputs], columns[:, self._inputs :]
        triangle = self._factor(u, y)[u.size :, u.size :]
        if total:
            kernel = np.linalg.svd(triangle)[2][-outputs:]
            recursion = -np.linalg.lstsq(kernel[:, -outputs:], kernel[:, :-outputs])[0]
        else:
            recursion = np.linalg.lstsq(triangle[:, :-outputs], triangle[:, -outputs:])[0].T
        A = np.eye(lag * outputs, k=outputs)
        A[-outputs:] = recursion
        return self._unwarp(A), np.eye(outputs, lag * outputs)

    def _unwarp(self, A: Array) -> Array:
        identity = np.eye(len(A))
        return np.linalg.solve(identity + self._warp * A, A + self._warp * identity)


def _centred_gram(record: Array, lags: int, remove_constant: bool) -> Array:
    """Return HᵀH for the Hankel matrix H. But for the record's ends, it is block-Toeplitz."""
    if remove_constant:  # first roughly, so that no digits cancel
        record = record - np.ones(len(record)) @ record / len(record)
    ahead, index = lagged_products(record, record, lags - 1), np.arange(lags)
    both_ways = np.concatenate([ahead, ahead[:0:-1].mT])
    gram = both_ways[index[:, None] - index].swapaxes(1, 2).reshape(ahead[..., 0].size, -1)
    ends = np.vstack([record[1 - lags :], 0 * record[: lags - 1], record[: lags - 1]])
    overhang = sliding_window_view(ends, lags, axis=0).mT.reshape(-1, len(gram))
    gram -= overhang.T @ overhang
    if remove_constant:
        sums = np.tile(np.ones(len(record)) @ record, lags) - overhang.sum(axis=0)
        gram -= np.outer(sums, sums) / (len(record) - lags + 1)
    return gram


def _by_cholesky(gram: Array, *, rough: bool) -> Array | None:
    """Return the triangular factor, unless too little noise leaves it too few digits."""
    size = np.linalg.norm(gram, 1)
    triangle, failed = lapack.dpotrf(gram + rough * _ROUGH_RIDGE * size * np.eye(len(gram)))
    is_accurate = not failed and (rough or lapack.dpocon(triangle, size)[0] > _GRAM_LIMIT)
    return triangle if is_accurate else None


def _rows(record: Array, lags: int, warp: float, remove_constant: bool) -> Iterator[Array]:
    """Yield rows of the Hankel matrix, oldest lag first, behind the columns to project out."""
    if warp:
        impulse = np.eye(len(record), 1)
        transients, *channels = (_laguerre(x, lags, warp) for x in [impulse[:, 0], *record.T])
        windows = np.stack(channels, axis=2)
    else:
        windows = sliding_window_view(record, lags, axis=0).mT
        transients = np.zeros((len(windows), 0))
    for start in range(0, len(windows), _CHUNK_ROWS):
        part = windows[start : start + _CHUNK_ROWS]
        constant = np.ones((len(part), int(remove_constant)))
        yield np.hstack([constant, transients[start:][: len(part)], part.reshape(len(part), -1)])


def _laguerre(signal: Array, lags: int, warp: float) -> Array:
    """Pass a signal along a chain of all-passes; the prefilter keeps white noise uncorrelated."""
    index, gain = np.arange(lags), 1 - warp**2
    A = np.tril(gain * (-warp) ** np.abs(index[:, None] - index - 1), -1) + warp * np.eye(lags)
    B = np.sqrt(gain) * (-warp) ** index[:, None]
    # Low-passed signals need fewer rows; a stride within the filters' memory loses nothing.
    stride = max(1, int(0.5 / (1 - warp)))
    return simulate(A, B, A[::-1], B[::-1], signal[:, None])[::stride]
