"""Banded LU factorisation of the augmented system, which does not square the condition of G.

    [αW  Gᴴ] [ Δp ]   [0]
    [G   0 ] [-αy] = [r]

Corrections and multipliers are interleaved in time, so the matrix is banded. A missing sample
has weight 0, and an exact one is not an unknown.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, get_lapack_funcs

from sysid_stls._checks import Array
from sysid_stls.core.kernel._affine_matrix import AffineMatrix, mean_rows
from sysid_stls.core.kernel._factorisation import Projection, RowSource
from sysid_stls.core.kernel._structured_matrix import StructuredMatrix

# α is best near the smallest singular value of G (Björck), which is small wherever Cholesky fails.
_ALPHA = 1e-9
# Holds a missing sample that the data do not determine near its placeholder, and changes the cost
# only by its square. Rounding errors still blow such a sample up, until the solution is refined.
_MISSING_WEIGHT = 1e-16
_REFINEMENTS = 2


@dataclass(frozen=True)
class _Layout:
    """Where each unknown and equation sits in the system, and G's entries by those places.

    Unknowns are in units of their standard deviation, so that W holds only ones and zeros.
    """

    samples: list[Array]  # per signal; -1 if exact
    units: list[Array]
    equations: Array  # rows × d
    g_entries: tuple[Array, Array, Array]  # rows, columns, values


class AugmentedSystem:
    """The factorised augmented system of one record at one kernel.

    The rows marked in `skipped` are left out: the kernel itself must satisfy them.
    """

    def __init__(
        self, record: StructuredMatrix, kernel: Array, skipped: Array | None = None
    ) -> None:
        self._kernel = kernel
        if isinstance(record, AffineMatrix):
            self._layout = layout = _affine_layout(record, kernel)
        else:
            self._layout = layout = _lagged_layout(record, kernel)
        self._size = 1 + max(int(p.max(initial=0)) for p in [layout.equations, *layout.samples])
        self._weights = np.zeros(self._size)
        for missing, places in zip(record.missing_masks(), layout.samples, strict=True):
            self._weights[places[places >= 0]] = np.where(missing, _MISSING_WEIGHT, 1)[places >= 0]
        self._is_skipped = np.zeros(self._size, bool)
        if skipped is not None:
            self._is_skipped[layout.equations[skipped]] = True
        self._factor(*layout.g_entries)

    def _factor(self, rows: Array, columns: Array, entries: Array) -> None:
        row_norms = np.sqrt(np.bincount(rows, np.abs(entries) ** 2, self._size))
        row_norms[self._is_skipped] = np.inf
        self._row_norms = row_norms[self._layout.equations.ravel(), None]
        if not self._row_norms.all():
            raise LinAlgError("an equation holds no sample that may be corrected")
        entries = entries / row_norms[rows]
        self._reach = reach = int(np.abs(rows - columns).max(initial=0))
        band = np.zeros((3 * reach + 1, self._size), entries.dtype, order="F")
        band[2 * reach] = _ALPHA * self._weights + self._is_skipped
        band[2 * reach + rows - columns, columns] = entries
        band[2 * reach + columns - rows, rows] = entries.conj()
        self._matrix = None
        if (self._weights == _MISSING_WEIGHT).any():
            diagonals = band[reach:].copy(), np.arange(reach, -reach - 1, -1)
            self._matrix = sparse.dia_array(diagonals, shape=(self._size, self._size))
        factor = get_lapack_funcs("gbtrf", (band,))
        self._lu, self._pivots, info = factor(band, reach, reach, overwrite_ab=True)
        if info:
            raise LinAlgError("the augmented system is singular")

    def _solve(self, right: Array, *, refine: bool = False) -> Array:
        full = np.zeros((self._size, right.shape[1]), np.result_type(self._lu, right), order="F")
        full[self._layout.equations.ravel()] = right / self._row_norms
        solve = partial(
            get_lapack_funcs("gbtrs", (self._lu, full)), self._lu, self._reach, self._reach
        )
        if not refine or self._matrix is None:
            return solve(full, self._pivots, overwrite_b=True)[0]
        solution = solve(full, self._pivots)[0]
        for _ in range(_REFINEMENTS):
            solution += solve(full - self._matrix @ solution, self._pivots)[0]
        return solution

    def _correct(self, record: StructuredMatrix, *, refine: bool) -> tuple[list[Array], Array]:
        layout = self._layout
        solution = self._solve(record.times(self._kernel).reshape(-1, 1), refine=refine)[:, 0]
        pairs = zip(layout.samples, layout.units, strict=True)
        corrections = [np.where(places >= 0, solution[places] * unit, 0) for places, unit in pairs]
        scale = -_ALPHA * self._row_norms.reshape(layout.equations.shape)
        return corrections, solution[layout.equations] / scale

    def project(self, record: StructuredMatrix) -> Projection:
        corrections, multipliers = self._correct(record, refine=True)
        # Corrected data should need no second correction, so its size shows the rounding error.
        second, _ = self._correct(record.minus(corrections), refine=False)
        error = 2 * abs(record.inner(corrections, second)) + record.inner(second, second)
        return Projection(record.inner(corrections, corrections), error, multipliers, corrections)

    def whiten(self, source: RowSource, rows: int) -> Iterator[Array]:
        yield self._solve(source(0, rows))[self._weights == 1]


@dataclass(frozen=True)
class TransientSystem:
    """An augmented system that is factorised for each use, so that only one is held at a time."""

    record: StructuredMatrix
    kernel: Array
    skipped: Array

    def project(self, record: StructuredMatrix) -> Projection:
        return AugmentedSystem(self.record, self.kernel, self.skipped).project(record)

    def whiten(self, source: RowSource, rows: int) -> Iterator[Array]:
        return AugmentedSystem(self.record, self.kernel, self.skipped).whiten(source, rows)


def _lagged_layout(record: StructuredMatrix, kernel: Array) -> _Layout:
    samples, equations = _interleave(record, kernel.shape[1])
    all_units = _units(record)
    rows, columns, entries = [], [], []
    for taps, places, units in zip(record.taps(kernel), samples, all_units, strict=True):
        for lag, tap in enumerate(taps):
            time, channel = np.nonzero(places[lag : lag + record.rows] >= 0)
            rows.append(equations[time].ravel())
            columns.append(np.repeat(places[time + lag, channel], tap.shape[1]))
            entries.append((units[time + lag, channel, None] * tap[channel]).ravel())
    g_entries = np.concatenate(rows), np.concatenate(columns), np.concatenate(entries)
    return _Layout(samples, all_units, equations, g_entries)


def _affine_layout(record: AffineMatrix, kernel: Array) -> _Layout:
    width = kernel.shape[1]
    g = record.g_matrix(kernel).tocoo()
    times = np.r_[mean_rows(record.basis, record.columns), np.arange(g.shape[0]) // width]
    places = np.argsort(np.argsort(times, kind="stable"))
    samples, equations = places[: g.shape[1]], places[g.shape[1] :]
    # A missing sample is scaled to move the equations as much as the noisiest sample does.
    sizes = np.sqrt(np.bincount(g.col, np.abs(g.data) ** 2, g.shape[1]))
    largest = sizes[~record.free].max(initial=0) or 1.0
    units = np.where(record.free, largest / np.where(sizes > 0, sizes, largest), 1)
    g_entries = equations[g.row], samples[g.col], g.data * units[g.col]
    return _Layout([samples], [units], equations.reshape(-1, width), g_entries)


def _interleave(record: StructuredMatrix, width: int) -> tuple[list[Array], Array]:
    """Number the samples (-1 if exact) and the equations in order of time.

    Each equation goes in the middle of the samples that it holds, which halves the bandwidth.
    """
    lags = max(signal.lags for signal in record.signals)
    ends = np.cumsum([signal.channels for signal in record.signals])
    used = np.zeros((record.rows + lags - 1, ends[-1] + width), bool)
    slots = []
    for signal, end in zip(record.signals, ends, strict=True):
        first = (lags - signal.lags) // 2
        slots.append(np.s_[first : first + len(signal.values), end - signal.channels : end])
        used[slots[-1]] = signal.variances > 0
    equations = np.s_[(lags - 1) // 2 : (lags - 1) // 2 + record.rows, ends[-1] :]
    used[equations] = True
    places = np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1)
    return [places[slot] for slot in slots], places[equations]


def _units(record: StructuredMatrix) -> list[Array]:
    """Return each sample's standard deviation.

    A missing sample borrows the largest in the record, relative to the size of its channel.
    """
    deviations = [np.sqrt(np.where(np.isinf(s.variances), 0, s.variances)) for s in record.signals]
    borrowed = [np.ones(1)] * len(deviations)
    if record.missing:
        sizes = [np.abs(signal.values).mean(axis=0) for signal in record.signals]
        sizes = [np.where(size > 0, size, 1) for size in sizes]
        share = max((own / size).max() for own, size in zip(deviations, sizes, strict=True))
        borrowed = [(share or 1) * size for size in sizes]
    return [
        np.broadcast_to(np.where(own > 0, own, other), signal.values.shape)
        for own, other, signal in zip(deviations, borrowed, record.signals, strict=True)
    ]
