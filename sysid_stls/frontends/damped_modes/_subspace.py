"""Starts from the shift invariance of a Hankel matrix's leading left singular vectors.

The matrix is not formed unless it is small: a product with it is a correlation, done by FFT.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from sysid_stls._checks import Array
from sysid_stls.core.kernel._parse import with_placeholders
from sysid_stls.core.poles._cost import PoleCost
from sysid_stls.core.poles._groups import off_zero
from sysid_stls.linalg._qr import triangular_factor

_LONGEST_WHOLE = 8192
_VIEW_SAMPLES = 4096
_DECIMATION = 16
_MOST_CHANNELS = 6
_SPARE_VECTORS = 6
_POWER_STEPS = 1


class Subspace:
    """The poles of any order up to `rank`, from a stretch of means of `stride` samples each.

    `reach` is where the stretch ends in the record.
    """

    def __init__(self, values: Array, rank: int, *, offset: bool, reach: int, stride: int = 1):
        self.reach, self.stride = reach, stride
        self._is_real = not np.iscomplexobj(values)
        if values.shape[1] > _MOST_CHANNELS:  # any mix of channels has the same poles
            values = values @ np.linalg.eigh(values.conj().T @ values)[1][:, -_MOST_CHANNELS:]
        rows = min(max(len(values) // 2, rank + 1), len(values) - offset)
        vectors = _leading_vectors(values, rows, min(rank, rows - 1), offset)
        self.rank = vectors.shape[1]
        self._gram = vectors[:-1].conj().T @ vectors[:-1]
        self._cross = vectors[:-1].conj().T @ vectors[1:]

    def poles(self, order: int) -> Array:
        """Return `order` poles, or `rank` if that is fewer."""
        shift = np.linalg.lstsq(self._gram[:order, :order], self._cross[:order, :order])[0]
        poles = off_zero(np.linalg.eigvals(shift))
        if self.stride == 1:
            return poles
        if self._is_real:  # a negative pole has no root that is real
            poles = np.where(poles.imag == 0, np.abs(poles), poles)
        return poles ** (1 / self.stride)


def subspaces(objective: PoleCost, rank: int) -> list[Subspace]:
    """Return views of a record: all of a short one, or a long one at several time scales.

    Gaps are filled with zeros, which suits fast modes, and with lines, which suits slow ones.
    The longest stretch without a gap is a view too.
    """
    values, missing, offset = objective.values, objective.missing, objective.offset
    fillings = [values]
    if missing.any():
        fillings = [with_placeholders(values, missing, in_time=way) for way in (False, True)]
    views = [
        Subspace(part, rank, offset=offset, reach=len(part) * stride, stride=stride)
        for filled in fillings
        for part, stride in _time_scales(filled)
    ]
    if missing.any():
        edges = np.flatnonzero(np.r_[True, missing.any(axis=1), True])
        longest = np.diff(edges).argmax()
        start, stop = edges[longest], edges[longest + 1] - 1
        stop = min(stop, start + _LONGEST_WHOLE)
        if stop - start > rank + 3:
            views.append(Subspace(values[start:stop], rank, offset=offset, reach=stop))
    return views


def _time_scales(values: Array) -> Iterator[tuple[Array, int]]:
    if len(values) <= _LONGEST_WHOLE:
        yield values, 1
        return
    stride, widest = 1, len(values) // _VIEW_SAMPLES
    while True:
        count = _VIEW_SAMPLES if stride < widest else len(values) // stride
        yield values[: count * stride].reshape(count, stride, -1).mean(axis=1), stride
        if stride == widest:
            return
        stride = min(stride * _DECIMATION, widest)


def _leading_vectors(values: Array, rows: int, rank: int, offset: bool) -> Array:
    """Return left singular vectors of the channels' Hankel matrices, set side by side.

    Taking each row's mean out removes an offset, and keeps the span of the other modes.
    """
    columns, width = len(values) - rows + 1, rank + _SPARE_VECTORS

    def centred(by_column: Array) -> Array:
        return by_column - by_column.mean(axis=-1, keepdims=True) if offset else by_column

    if rows <= 3 * width:
        matrix = centred(sliding_window_view(values, columns, axis=0)).reshape(rows, -1)
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")[0][:, :rank]

    is_real = not np.iscomplexobj(values)
    size = scipy.fft.next_fast_len(len(values), real=is_real)
    fft, inverse = (scipy.fft.rfft, scipy.fft.irfft) if is_real else (scipy.fft.fft, scipy.fft.ifft)
    spectra = fft(values.T, size)

    def range_of(probes: Array) -> Array:
        """Return an orthonormal basis of H probesᴴ, for probes × channels × columns."""
        products = inverse((spectra * fft(probes, size).conj()).sum(axis=1), size)[:, :rows]
        return scipy.linalg.qr(products.T, mode="economic", check_finite=False)[0]

    def seen_from(basis: Array) -> Array:
        """Return basisᴴ H."""
        return centred(inverse(spectra * fft(basis.T, size).conj()[:, None], size)[..., :columns])

    # Subspace iteration from a fixed random block, so that results repeat.
    probes = np.random.default_rng(0).standard_normal((width, values.shape[1], columns))
    basis = range_of(centred(probes))
    for _ in range(_POWER_STEPS):
        basis = range_of(seen_from(basis))
    triangle = triangular_factor([seen_from(basis).reshape(width, -1).conj().T])
    return basis @ np.linalg.svd(triangle.conj().T)[0][:, :rank]
